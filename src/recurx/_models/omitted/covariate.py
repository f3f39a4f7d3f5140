"""The distribution of the omitted covariate z in each arm.

A setting is a number, or an array with a value per time. The arm is the first axis of an answer.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit, logit

from recurx._core.types import Array, Floats, Ints
from recurx._errors import check_option

#: By kind of covariate, each setting's default and range.
SETTINGS = {
    "binary": {"prevalence": (0.5, "(0, 1)"), "odds_ratio": (1.0, "positive")},
    "normal": {
        "omitted_mean": (1.0, "any"),
        "omitted_shift": (0.0, "any"),
        "omitted_variance": (0.5, "positive"),
    },
}


def covariate_settings(omitted: str, *values: Any) -> dict[str, Any]:
    """Pick one kind's settings from all five, in order. Another kind's must be None."""
    check_option("omitted", omitted, SETTINGS)
    given = dict(zip([*SETTINGS["binary"], *SETTINGS["normal"]], values, strict=True))
    for kind, settings in SETTINGS.items():
        for name in settings:
            if kind != omitted and given[name] is not None:
                raise ValueError(f"{name} needs omitted={kind!r}; got omitted={omitted!r}.")
    return {
        name: default if given[name] is None else given[name]
        for name, (default, _) in SETTINGS[omitted].items()
    }


class Binary:
    """P(z = 1) is ``prevalence`` over two equal arms, whose odds are in ``odds_ratio``."""

    def __init__(self, prevalence: Any, odds_ratio: Any) -> None:
        # The odds solve a quadratic. Its root, written as an arcsinh, never cancels.
        half = np.log(odds_ratio) / 2
        balance = (prevalence - 0.5) * np.cosh(half) / np.sqrt(prevalence * (1 - prevalence))
        centre = np.arcsinh(balance) + logit(prevalence) / 2
        self.log_odds = np.array([centre - half, centre + half])
        self.present, self.absent = expit(self.log_odds), expit(-self.log_odds)

    def draw(self, rng: np.random.Generator, treated: Ints) -> Array:
        return rng.binomial(1, self.present[treated])

    def mean_risk(self, effect: float) -> Floats:
        """E exp(effect z)."""
        return self.absent + self.present * np.exp(effect)

    def risk_covariance(self, effect: float) -> Floats:
        """Cov{exp(effect z(s)), exp(effect z(t))} for a subject who stays at one quantile of z."""
        both = np.minimum(*_pairs(self.present)) * np.minimum(*_pairs(self.absent))
        return np.expm1(effect) ** 2 * both

    def nodes(self, effect: float, n_events: int) -> tuple[Floats, Floats]:
        """The values of ``effect * z``, and the logs of their probabilities."""
        return np.array([[0, effect]] * 2), log_expit(np.outer(self.log_odds, [-1, 1]))


@dataclass(frozen=True)
class Normal:
    """z is normal with the mean ``omitted_mean + omitted_shift * trt``."""

    omitted_mean: Any
    omitted_shift: Any
    omitted_variance: Any

    @property
    def means(self) -> Floats:
        return np.array([self.omitted_mean, self.omitted_mean + self.omitted_shift])

    def draw(self, rng: np.random.Generator, treated: Ints) -> Array:
        return rng.normal(self.means[treated], math.sqrt(self.omitted_variance))

    def mean_risk(self, effect: float) -> Floats:
        return np.exp(effect * self.means + np.square(effect) * self.omitted_variance / 2)

    def risk_covariance(self, effect: float) -> Floats:
        spread = effect * np.sqrt(self.omitted_variance)
        return np.multiply(*_pairs(self.mean_risk(effect))) * np.expm1(np.outer(spread, spread))

    def nodes(self, effect: float, n_events: int) -> tuple[Floats, Floats]:
        """The trapezoid rule, fine enough for the Poisson probability of ``n_events``.

        That probability is a peak of width ``n_events ** -0.5`` in the log rate, which would fall
        between Gauss-Hermite nodes. The square of the rate moves mass up by twice the spread.
        """
        spread = abs(effect) * math.sqrt(self.omitted_variance)
        score = np.arange(-7, 7 + 2 * spread, 0.9 / math.sqrt(1 + spread**2 * (n_events + 4)))
        log_share = -(score**2) / 2 - np.log(np.exp(-(score**2) / 2).sum())
        return effect * self.means[:, None] + spread * score, np.array([log_share] * 2)


Covariate = Binary | Normal
KINDS: dict[str, type[Covariate]] = {"binary": Binary, "normal": Normal}


def _pairs(values: Floats) -> tuple[Floats, Floats]:
    """Views that broadcast to (arms, times, times)."""
    return values.reshape(2, -1, 1), values.reshape(2, 1, -1)
