"""Polynomial calculus in m = mu0(t) / mu0(1), the time scale on which every rate is constant.

A function is its values at Gauss-Legendre nodes in ``m ** (1 / 3)``, along the last axis. The root
spreads out the early times, when subjects with high rates pass through the first strata.
"""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_legendre

from recurx._core.types import Floats

_POWER = 3


class LegendreBasis:
    def __init__(self, size: int) -> None:
        nodes, weights = roots_legendre(size)
        root, degree = (nodes + 1) / 2, np.arange(size)
        self.m = root**_POWER
        at_nodes = legendre.legvander(nodes, size)
        self._to_values = at_nodes[:, :-1].T
        self._to_series = weights[:, None] * at_nodes[:, :-1] * (degree + 0.5)
        stretch = _POWER * root ** (_POWER - 1) / 2
        self._to_primitive = stretch[:, None] * legendre.legint(self._to_series, lbnd=-1, axis=1)
        self._primitive = self._to_primitive @ at_nodes.T
        # m d/dm keeps a polynomial's degree, so on Legendre series it is triangular.
        euler = np.triu(np.tile(2 * degree[:, None] + 1.0, size), 1) + np.diag(degree)
        self._euler = euler / _POWER

    def integral(self, values: Floats) -> Floats:
        """The integral from 0 to each node."""
        return values @ self._primitive

    def weights(self, ends: Floats, share: Floats) -> Floats:
        """Weights for the mean of an integral from 0 to a random end."""
        basis = legendre.legvander(2 * ends ** (1 / _POWER) - 1, len(self.m))
        return self._to_primitive @ (share @ basis)

    def chain(self, first: Floats, source: Floats) -> Floats:
        """From W_0, the bounded solutions of ``m W_k' = k (W_{k-1} - W_k) + source_k``.

        ``first`` is (arms, nodes), and ``source`` is (arms, k = 1, 2, ..., nodes). The equations
        are stiff, but each is solved exactly for the polynomial through its right-hand side.
        """
        from scipy.linalg.blas import dtrsm

        series = np.concatenate([first[:, None], source], axis=1) @ self._to_series
        system, diagonal = np.array(self._euler, order="F"), self._euler.diagonal()
        for k in range(1, series.shape[1]):
            np.fill_diagonal(system, diagonal + k)
            series[:, k] = dtrsm(1.0, system, (k * series[:, k - 1] + series[:, k]).T).T
        return series @ self._to_values


grid_of = cache(LegendreBasis)
