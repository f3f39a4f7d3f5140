"""The designs of Lyu (2018, section 2.4): correlated gap times under an AFT model."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import logit, ndtri

from recurx._data.event_data import EventData
from recurx._errors import check_count, check_numbers, check_option
from recurx.simulate._draws import Seed, cut_follow_up

ERROR_MEAN = -1.0
#: The scale of a logistic distribution of variance 1.
LOGISTIC_SCALE = np.sqrt(3) / np.pi


def gap_times(
    n: int,
    *,
    effects: Sequence[float] = (0.5, 0.5),
    errors: str = "normal",
    correlation: float = 0.2,
    event_free: float = 0.25,
    seed: Seed = None,
) -> EventData:
    """Simulate ``log(gap) = effects[0] z1 + effects[1] z2 + error`` (Lyu 2018, equation 2.9).

    The errors have mean -1 and variance 1. Censoring is uniform from zero.

    Args:
        n: The number of subjects.
        effects: The coefficients of ``z1``, a fair coin, and ``z2``, uniform on (0, 1).
        errors: ``"normal"`` or ``"logistic"`` noise on top of a subject's normal frailty; or
            ``"ar1"``, a normal first-order autoregression from gap to gap.
        correlation: Between any two errors of a subject, or for ``"ar1"`` successive ones.
        event_free: The expected share of subjects without an event, from 0.01 to 0.99. It sets the
            length of the study.
        seed: An integer, a ``SeedSequence`` or a ``Generator``.

    Returns:
        Data with the covariates ``z1`` and ``z2``.

    Examples:
        >>> rx.simulate.gap_times(20, seed=0).columns
        ['id', 'start', 'stop', 'event', 'z1', 'z2']
    """
    check_count("n", n, 1)
    check_option("errors", errors, ("normal", "logistic", "ar1"))
    check_numbers("[0, 1)", correlation=correlation)
    check_numbers("any", event_free=event_free)
    if not 0.01 <= event_free <= 0.99:
        raise ValueError(f"event_free must be between 0.01 and 0.99; got {event_free!r}.")
    if np.shape(effects) != (2,) or not (np.abs(effects) <= 5).all():
        raise ValueError(f"effects must be two numbers between -5 and 5; got {effects!r}.")
    rng = np.random.default_rng(seed)
    z1, z2 = rng.integers(2, size=n), rng.random(n)
    duration = _duration(*effects, correlation if errors == "logistic" else 1.0, event_free)
    follow_up = duration * (1 - rng.random(n))
    location = ERROR_MEAN + effects[0] * z1 + effects[1] * z2
    carried = rng.standard_normal(n)
    subjects, now, owners, times = np.arange(n), np.zeros(n), [], []
    while size := len(subjects):
        noise = (
            rng.logistic(0, LOGISTIC_SCALE, size) if errors == "logistic" else rng.normal(size=size)
        )
        if errors == "ar1":
            error = carried = correlation * carried + np.sqrt(1 - correlation**2) * noise
        else:
            error = np.sqrt(correlation) * carried + np.sqrt(1 - correlation) * noise
        now = now + np.exp(location[subjects] + error)
        going = now < follow_up[subjects]
        subjects, now, carried = subjects[going], now[going], carried[going]
        owners.append(subjects)
        times.append(now)
    owner, start, stop, event = cut_follow_up(
        follow_up, np.concatenate(owners), np.concatenate(times)
    )
    rows = {"id": owner, "start": start, "stop": stop, "event": event}
    return EventData.from_intervals(rows | {"z1": z1[owner], "z2": z2[owner]})


@lru_cache
def _duration(first: float, second: float, normal_variance: float, event_free: float) -> float:
    """The tau at which ``P(gap > C) = E min(gap / tau, 1)`` is ``event_free``, by quadrature."""
    from scipy.optimize import brentq

    fine, coarse = (np.arange(200) + 0.5) / 200, (np.arange(10) + 0.5) / 10
    error = np.add.outer(
        np.sqrt(normal_variance) * ndtri(fine),
        np.sqrt(1 - normal_variance) * LOGISTIC_SCALE * logit(fine),
    )
    gap = np.exp(np.add.outer(np.add.outer([0.0, first], second * coarse), ERROR_MEAN + error))
    root = brentq(lambda x: np.minimum(gap * np.exp(-x), 1).mean() - event_free, -40, 40, xtol=1e-6)
    return float(np.exp(root))
