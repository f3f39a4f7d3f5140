/* The integral over z of exp{shape z - rate e^z + power dead z - hazard e^(power z)}, by subject. */
#ifndef RX_QUADRATURE_H
#define RX_QUADRATURE_H

#include "dispatch.h"

/* The nodes, in steps from the mode, run outwards from index RX_NODES / 2. */
#define RX_NODES 1024
#define RX_MOMENTS 15

/* out is (RX_MOMENTS, stride), the log, its 4 derivatives, and a triangle of second ones. */
RX_KERNEL(rx_frailty_integrals,
          (int64_t n, const double *count, const double *expected, const double *dead,
           const double *hazard, double k, double power, const double *node, const double *width,
           int64_t stride, double *out),
          (n, count, expected, dead, hazard, k, power, node, width, stride, out))

#endif
