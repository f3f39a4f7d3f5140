"""A smooth baseline: the log rate is a natural cubic spline in the log of time plus a constant."""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.types import Bools, Floats, Ints
from recurx._rates.parametric import EventLogRates, ParametricBaseline, SpellIntegrals
from recurx._storage.values import stored

#: The most knots, and the events that each needs.
_KNOTS, _EVENTS_A_KNOT = 5, 20
#: Gauss's rule gets two nodes for each stretch this long in log time, up to so many.
_NARROW, _MOST_NODES = 0.05, 64
_gauss_rule = cache(np.polynomial.legendre.leggauss)


@stored("spline_baseline")
@dataclass(frozen=True)
class SplineBaseline(ParametricBaseline):
    """The coefficients are the log rate at the first knot, and at the others less that."""

    pole: float
    """The spline is in log(time - pole)."""
    knots: Floats

    @classmethod
    def of(cls, times: Floats, origin: float, n_events: int) -> "SplineBaseline":
        """With knots at quantiles of the event times, as many as ``n_events`` can bear."""
        pole = origin - (np.median(times) - origin) / 20
        shares = np.linspace(0.05, 0.95, np.clip(n_events // _EVENTS_A_KNOT, 2, _KNOTS))
        knots = np.unique(np.quantile(times, shares, method="nearest"))
        return cls(float(pole), np.log(knots - pole))

    @property
    def is_level(self) -> Bools:
        return np.arange(len(self.knots)) == 0

    @property
    def flat(self) -> Floats:
        return np.zeros(len(self.knots))

    def basis(self, time: Floats) -> Floats:
        return self._basis(np.log(time - self.pole))

    def log_rates(self, coef: Floats, sums: Floats) -> EventLogRates:
        value = (np.where(sums != 0, coef, 0.0) * sums).sum(axis=1)
        return EventLogRates(value, sums, np.zeros(sums.shape))

    def mesh(self, first: float, last: float) -> Floats:
        """Times between which `spans` are narrow, and so cheap."""
        low, high = np.log([first - self.pole, last - self.pole])
        return np.exp(np.arange(low, high, 0.9 * _NARROW)[1:]) + self.pole

    def spans(self, start: Floats, stop: Floats) -> Floats:
        """(nodes, spells, 1 + k): the weight of each node, and the basis there."""
        low, width = np.log(start - self.pole), np.log1p((stop - start) / (start - self.pole))
        needed = 2 * np.ceil(width.max(initial=_NARROW) / _NARROW)
        nodes, weights = _gauss_rule(int(min(_MOST_NODES, needed)))
        x = low + width * (nodes[:, None] + 1) / 2
        return np.dstack([np.exp(x) * width * weights[:, None] / 2, self._basis(x)])

    def integrals(self, coef: Floats, stratum: Ints, spans: Floats) -> SpellIntegrals:
        basis = spans[:, :, 1:]
        parts = spans[:, :, 0] * np.exp(np.einsum("qnk,nk->qn", basis, coef[stratum]))
        value = parts.sum(axis=0)
        shares = basis * (parts * ratio(1.0, value))[:, :, None]
        bend = shares.transpose(1, 2, 0) @ basis.transpose(1, 0, 2)
        return SpellIntegrals(value, shares.sum(axis=0), bend.reshape(len(value), -1))

    def curvature(self, slopes: Floats, bends: Floats | None) -> Floats:
        assert bends is not None
        return bends.reshape(len(slopes), len(self.knots), -1)

    @cached_property
    def _cardinal(self) -> Any:
        from scipy.interpolate import CubicSpline

        values = np.eye(len(self.knots))
        values[:, 0] = 1.0
        return CubicSpline(self.knots, values, bc_type="natural")

    def _basis(self, x: Floats) -> Floats:
        if len(self.knots) == 1:
            return np.ones((*x.shape, 1))
        inside = x.clip(self.knots[0], self.knots[-1])
        basis = self._cardinal(inside) + self._cardinal(inside, 1) * (x - inside)[..., None]
        basis[..., 0] = 1.0
        return basis
