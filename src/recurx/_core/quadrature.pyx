"""The joint frailty's integral for the subjects ``begin:end``. `frailty_integrals` drives it."""

from libc.stdint cimport int64_t

from recurx._core.cpu cimport level

cdef extern from "simd/quadrature.h" nogil:
    int RX_NODES, RX_MOMENTS
    void rx_frailty_integrals(int, int64_t, const double*, const double*, const double*,
                              const double*, double, double, const double*, const double*,
                              int64_t, double*)

NODES, MOMENTS = RX_NODES, RX_MOMENTS


def integrate(const double[::1] count, const double[::1] expected, const double[::1] dead,
              const double[::1] hazard, double shape, double power, const double[::1] node,
              const double[::1] width, double[:, ::1] out, int64_t begin, int64_t end):
    """Fill the columns ``begin:end`` of ``out``, without the gamma density's constant."""
    if end > begin:
        with nogil:
            rx_frailty_integrals(level(), end - begin, &count[begin], &expected[begin],
                                 &dead[begin], &hazard[begin], shape, power, &node[0], &width[0],
                                 out.shape[1], &out[0, begin])
