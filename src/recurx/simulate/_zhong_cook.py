"""The trials of Zhong and Cook (2019), which have a prognostic covariate for a model to omit."""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import expm
from scipy.optimize import brentq

from recurx._core.types import Array, Floats, Ints
from recurx._data.event_data import EventData
from recurx._errors import check_count, check_numbers
from recurx._models.omitted.covariate import KINDS, SETTINGS, Covariate, covariate_settings
from recurx.simulate._draws import Seed, cut_follow_up, poisson_events, successive_gaps

#: Equation 18 is a dense matrix exponential with a row per state.
MAX_STATES = 500


def poisson_trial(
    n: int,
    *,
    treatment_effect: float = math.log(0.75),
    omitted_effect: float = math.log(1.5),
    omitted: str = "binary",
    prevalence: float | None = None,
    odds_ratio: float | None = None,
    omitted_mean: float | None = None,
    omitted_shift: float | None = None,
    omitted_variance: float | None = None,
    redraw_rate: float = 0.0,
    baseline_mean: float = 2.0,
    shape: float = 1.25,
    dropout: float = 0.2,
    seed: Seed = None,
) -> EventData:
    """Simulate a trial with Poisson events (Zhong and Cook 2019, sections 3.2 and 4.1).

    The rate is their equation 12, ``rho0(t) * exp(treatment_effect * trt + omitted_effect * z(t))``
    with a Weibull ``rho0``. The trial ends at time 1.

    Parameters
    ----------
    n
        The number of subjects. Each is treated with probability one half.
    treatment_effect, omitted_effect
        The log rate ratios of ``trt`` and ``z``.
    omitted
        The distribution of ``z``: ``"binary"`` or ``"normal"``.
    prevalence, odds_ratio
        For a binary ``z``: P(z = 1) over both arms (0.5 unless given), and its odds ratio with
        ``trt`` (1).
    omitted_mean, omitted_shift, omitted_variance
        For a normal ``z``: its mean in the control arm (1), what treatment adds to that (0), and
        its variance within an arm (0.5).
    redraw_rate
        Above 0, ``z`` is an external time-varying covariate, drawn afresh at this rate. It has the
        same distribution at all times, and within an arm the correlation exp(-redraw_rate * lag).
    baseline_mean, shape
        Without censoring, a subject with ``trt = z = 0`` expects ``baseline_mean * t**shape``
        events by time t.
    dropout
        The probability of leaving before time 1. The time to dropout is exponential.
    seed
        An integer, a ``SeedSequence`` or a ``Generator``.

    Returns
    -------
    EventData
        With the covariates ``trt`` and ``z``.

    Examples
    --------
    >>> rx.simulate.poisson_trial(20, seed=0).columns
    ['id', 'start', 'stop', 'event', 'trt', 'z']
    """
    check_numbers("positive", baseline_mean=baseline_mean, shape=shape)
    check_numbers("non-negative", redraw_rate=redraw_rate)
    law = _omitted_law(
        omitted, prevalence, odds_ratio, omitted_mean, omitted_shift, omitted_variance
    )
    rng = np.random.default_rng(seed)
    treated, follow_up = _enrol(rng, n, dropout)

    # z is constant on each spell, so the events of a spell are a Weibull process of their own.
    subject, place = poisson_events(rng, redraw_rate * follow_up, "n and redraw_rate")
    subject, begin, end, _ = cut_follow_up(follow_up, subject, place * follow_up[subject])
    z = law.draw(rng, treated[subject])
    risk = _relative_rate(treated[subject], z, treatment_effect, omitted_effect)
    low, width = begin**shape, end**shape - begin**shape
    spell, place = poisson_events(
        rng, baseline_mean * risk * width, "n, baseline_mean, treatment_effect and omitted_effect"
    )
    time = (low[spell] + place * width[spell]) ** (1 / shape)
    if not time.all():
        raise ValueError(f"shape is so small that event times round to 0; got {shape!r}.")
    spell, start, stop, event = cut_follow_up(end, spell, time)
    subject = subject[spell]
    return _trial_data(subject, np.maximum(start, begin[spell]), stop, event, treated, z[spell])


def markov_trial(
    n: int,
    *,
    treatment_effect: float = math.log(0.75),
    omitted_effect: float = math.log(1.5),
    omitted: str = "binary",
    prevalence: float | None = None,
    odds_ratio: float | None = None,
    omitted_mean: float | None = None,
    omitted_shift: float | None = None,
    omitted_variance: float | None = None,
    event_effect: float = math.log(1.05),
    max_steps: int = 6,
    max_events: int = 20,
    baseline_mean: float | None = None,
    initial_rate: float | None = None,
    dropout: float = 0.2,
    seed: Seed = None,
) -> EventData:
    """Simulate a trial in which each event alters the risk (Zhong and Cook 2019, section 4.2).

    After k events the intensity is ``initial_rate * exp(event_effect * min(k, max_steps))`` times
    ``exp(treatment_effect * trt + omitted_effect * z)``. The trial ends at time 1. Options not
    listed here are those of `poisson_trial`.

    Parameters
    ----------
    event_effect
        The log of the factor by which an event multiplies the intensity: the paper's alpha.
    max_steps
        How many events do so: the paper's K + 1.
    max_events
        Follow-up ends at this many events: the paper's absorbing state, K_m.
    baseline_mean, initial_rate
        Give one at most. The initial rate is otherwise the one at which a subject with
        ``trt = z = 0`` expects ``baseline_mean`` events (2 unless given) without censoring.

    Returns
    -------
    EventData
        With the covariates ``trt`` and ``z``.

    Examples
    --------
    >>> rx.simulate.markov_trial(20, seed=0).columns
    ['id', 'start', 'stop', 'event', 'trt', 'z']
    """
    steps = _intensity_steps(event_effect, max_steps, max_events)
    if initial_rate is None:
        baseline_mean = 2.0 if baseline_mean is None else baseline_mean
        check_numbers("positive", baseline_mean=baseline_mean)
        initial_rate = _initial_rate(baseline_mean, steps)
    elif baseline_mean is not None:
        raise ValueError("baseline_mean and initial_rate each fix the other; give only one.")
    check_numbers("positive", initial_rate=initial_rate)
    law = _omitted_law(
        omitted, prevalence, odds_ratio, omitted_mean, omitted_shift, omitted_variance
    )
    rng = np.random.default_rng(seed)
    treated, follow_up = _enrol(rng, n, dropout)
    z = law.draw(rng, treated)
    rate = initial_rate * _relative_rate(treated, z, treatment_effect, omitted_effect)

    rounds = successive_gaps(rng, follow_up, lambda subjects, k: rate[subjects] * steps[k])
    subject, time = (np.concatenate(parts) for parts in zip(*rounds, strict=True))
    seen = time < follow_up[subject]
    subject, start, stop, event = cut_follow_up(follow_up, subject[seen], time[seen])
    absorbed = np.bincount(subject) > max_events
    kept = event | ~absorbed[subject]
    subject = subject[kept]
    return _trial_data(subject, start[kept], stop[kept], event[kept], treated, z[subject])


def _omitted_law(omitted: str, *given: float | None) -> Covariate:
    settings = covariate_settings(omitted, *given)
    for name, value in settings.items():
        check_numbers(SETTINGS[omitted][name][1], **{name: value})
    return KINDS[omitted](**settings)


def _enrol(rng: np.random.Generator, n: int, dropout: float) -> tuple[Ints, Floats]:
    """Each subject's arm and censoring time."""
    check_count("n", n, 1)
    check_numbers("[0, 1)", dropout=dropout)
    treated = rng.integers(2, size=n)
    if dropout == 0:
        return treated, np.ones(n)
    return treated, np.minimum(rng.exponential(-1 / math.log1p(-dropout), n), 1)


def _relative_rate(
    treated: Ints, z: Array, treatment_effect: float, omitted_effect: float
) -> Floats:
    check_numbers("any", treatment_effect=treatment_effect, omitted_effect=omitted_effect)
    predictor = treatment_effect * treated + omitted_effect * z
    if predictor.max() > 500:
        raise ValueError(
            f"treatment_effect and omitted_effect give a rate ratio of exp({predictor.max():.0f}), "
            "which is too large to simulate."
        )
    return np.exp(predictor)


def _intensity_steps(event_effect: float, max_steps: int, max_events: int) -> tuple[float, ...]:
    """The intensity after 0, 1, ..., ``max_events`` events, relative to the first."""
    check_numbers("any", event_effect=event_effect)
    check_count("max_steps", max_steps, 0)
    check_count("max_events", max_events, 1)
    if max_events > MAX_STATES:
        raise ValueError(f"max_events must be at most {MAX_STATES}; got {max_events!r}.")
    log_steps = event_effect * np.minimum(np.arange(max_events), max_steps)
    # Beyond this, gaps come within rounding error of the times that they are added to.
    if abs(log_steps[-1]) > 15:
        raise ValueError(
            f"event_effect and max_steps multiply the intensity by exp({log_steps[-1]:.3g}); "
            "the limits are exp(-15) and exp(15)."
        )
    return (*np.exp(log_steps).tolist(), 0.0)


@lru_cache(maxsize=32)
def _initial_rate(baseline_mean: float, steps: tuple[float, ...]) -> float:
    """Solve for q0: the mean state at time 1 under P = exp(Q), equation 18, is as given."""
    max_events = len(steps) - 1
    if baseline_mean >= max_events:
        raise ValueError(
            f"baseline_mean must be below max_events, {max_events}; got {baseline_mean!r}."
        )
    intensities = np.diag(steps[:-1], 1) - np.diag(steps)

    def excess(rate: float) -> float:
        return expm(rate * intensities)[0] @ np.arange(len(steps)) - baseline_mean

    high = baseline_mean
    while excess(high) < 0:
        high *= 2
    return brentq(excess, 0, high)


def _trial_data(
    subject: Ints, start: Floats, stop: Floats, event: Array, treated: Ints, z: Array
) -> EventData:
    columns = {"id": subject, "start": start, "stop": stop, "event": event}
    return EventData.from_intervals(columns | {"trt": treated[subject], "z": z})
