"""One setting of the calculator: the true process, and what an estimator tends to under it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss

from recurx._core.types import Floats
from recurx._errors import check_numbers
from recurx._models.omitted.covariate import KINDS, SETTINGS, Covariate


class Limit(NamedTuple):
    """The limit of the estimate, with the paper's A and B there, per subject."""

    value: float
    slope: float
    score_variance: float

    @property
    def naive_sd(self) -> float:
        return 1 / np.sqrt(self.slope)

    @property
    def robust_sd(self) -> float:
        return np.sqrt(self.score_variance) / self.slope


def _graded_rule(panels: int) -> tuple[Floats, Floats]:
    """Points and weights on (0, 1), crowded towards 0, where a Weibull mean is not smooth."""
    nodes, weights = leggauss(4)
    root = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    return root**3, 3 * root**2 * np.tile(weights, panels) / (2 * panels)


# Many short panels, since a user's baseline may have corners anywhere.
_TIMES, _WEIGHTS = _graded_rule(128)


@dataclass(frozen=True)
class Trial:
    """Equation 12 on (0, 1], with equal arms and exponential dropout."""

    treatment_effect: float
    omitted_effect: float
    omitted: str
    settings: dict[str, Any]
    """The covariate's, each a number or a function of time."""
    redraw_rate: float
    baseline: Callable[[Floats], Any]
    dropout: float

    @property
    def varies(self) -> bool:
        return self.redraw_rate > 0 or any(map(callable, self.settings.values()))

    def covariate(self, times: Floats | None = None) -> Covariate:
        """The distribution of a fixed z, or of z at each of ``times``."""
        if times is None:
            return KINDS[self.omitted](**self.settings)
        ranges = SETTINGS[self.omitted]
        paths = {
            name: _path(name, value, times, ranges[name][1])
            if callable(value)
            else np.full(len(times), value)
            for name, value in self.settings.items()
        }
        return KINDS[self.omitted](**paths)

    def baseline_mean(self, times: Floats) -> Floats:
        """mu0, at increasing times that end at 1."""
        mean = _path("baseline", self.baseline, np.append(0.0, times), "any")
        if abs(mean[0]) > 1e-12 * mean[-1] or not 0 < mean[-1] >= -1e12 * np.diff(mean).min():
            raise ValueError(
                "baseline must give the expected number of events by time t, not the rate: "
                "0 at time 0, never falling, and positive at time 1."
            )
        return np.maximum(mean[1:], 0)

    def observed(self, times: Floats) -> Floats:
        """G: the probability of being under observation."""
        return (1 - self.dropout) ** times

    def exposure(self) -> tuple[Floats, Floats]:
        """The distribution of mu0(C), for the censoring time C, as values and probabilities.

        An integral of ``G(t) f(mu0(t)) dmu0(t)`` is the mean of f's antiderivative over it, so the
        baseline needs neither a derivative nor an inverse. The last value is mu0(1).
        """
        leaving = -math.log1p(-self.dropout) * self.observed(_TIMES) * _WEIGHTS
        return self.baseline_mean(np.append(_TIMES, 1.0)), np.append(leaving, 1 - self.dropout)


def _path(name: str, function: Callable[[Floats], Any], times: Floats, kind: str) -> Floats:
    """Call a user's function of time, one time after another if it cannot take an array."""
    try:
        values = function(times.copy())
    except (TypeError, ValueError):
        values = [function(time) for time in times.tolist()]
    values = np.asarray(values)
    if values.dtype.kind not in "iuf" or values.shape not in ((), times.shape):
        raise ValueError(f"{name} must return one number for each time.")
    values = np.broadcast_to(values, times.shape).astype(np.float64)
    for j in (values.argmin(), values.argmax()):  # either finds a NaN
        check_numbers(kind, **{f"{name} at time {times[j]:.3g}": values[j].item()})
    return values
