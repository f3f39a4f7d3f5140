"""A gamma frailty u, of mean 1 and variance theta, integrated out of events and a death.

    I = E u^(count + power dead) exp(-u expected - u^power hazard)

The rule is the trapezoid's in log u, centred and scaled at each subject's peak. Unlike Gauss and
Hermite's, it keeps its accuracy in the long left tail that a large theta gives.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from recurx._core import quadrature
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats

_STEPS = np.arange(quadrature.NODES, dtype=np.float64) - quadrature.NODES // 2
_STRETCH = np.exp(-(_STEPS + 10) / 4)
#: Nodes and widths. The left tail is exponential, unless a negative power cuts it off.
_STRETCHED, _EVEN = (_STEPS - 4 * _STRETCH, 1 + _STRETCH), (_STEPS, np.ones(len(_STEPS)))
_TRIANGLE = np.array([[0, 1, 2, 3], [1, 4, 5, 6], [2, 5, 7, 8], [3, 6, 8, 9]])


class FrailtyIntegrals(NamedTuple):
    """Per subject, log I and its derivatives in (expected, hazard, theta, power)."""

    value: Floats
    first: Floats
    """(4, subjects)"""
    triangle: Floats
    """(10, subjects)"""

    def second(self, i: int, j: int) -> Floats:
        return self.triangle[_TRIANGLE[i, j]]


def frailty_integrals(
    count: Floats, expected: Floats, dead: Floats, hazard: Floats, theta: float, power: float
) -> FrailtyIntegrals:
    """At theta = 0 the frailty is 1, and the derivatives in theta and the power are left at 0."""
    out = np.zeros((quadrature.MOMENTS, len(count)))
    found = FrailtyIntegrals(out[0], out[1:5], out[5:])
    if not theta:
        out[0], out[1:3] = -expected - hazard, -1.0
        return found
    k, (node, width) = 1 / theta, _EVEN if power < 0 else _STRETCHED
    kernel = partial(
        quadrature.integrate, count, expected, dead, hazard, k, power, node, width, out
    )
    run_chunks(kernel, len(count), CHUNK // 8)
    # Add the density's constant, and pass from its shape k to theta.
    out[0] += k * np.log(k) - gammaln(k)
    of_k, twice = found.first[2], found.second(2, 2)
    of_k += np.log(k) - digamma(k)
    twice[:] = k**4 * (twice + theta - polygamma(1, k)) + 2 * k**3 * of_k
    for row in (of_k, *(found.second(2, j) for j in (0, 1, 3))):
        row *= -(k**2)
    return found
