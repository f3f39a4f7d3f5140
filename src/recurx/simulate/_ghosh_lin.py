"""A trial in which death stops the events, and Ghosh and Lin's (2002) model holds."""

import math

import numpy as np

from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._errors import check_count, check_numbers
from recurx.simulate._draws import Seed, poisson_events, unit_gamma


def terminal_trial(
    n: int,
    *,
    treatment_effect: float = math.log(0.75),
    death_effect: float = math.log(0.75),
    dropout_effect: float = 0.0,
    baseline_rate: float = 1.0,
    death_rate: float = 0.2,
    dropout_rate: float = 0.2,
    frailty_variance: float = 0.5,
    duration: float = 4.0,
    seed: Seed = None,
) -> EventData:
    """Simulate a trial whose events and deaths share a gamma frailty.

    The mean count by time t is ``exp(treatment_effect * trt)`` times ``baseline_rate / death_rate``
    times the controls' chance of having died by t.

    Args:
        n: The number of subjects. Each is treated with probability one half.
        treatment_effect: The log ratio of the mean counts.
        death_effect: The log ratio of the hazards of death, given the frailty.
        dropout_effect: The log ratio of the hazards of dropping out.
        baseline_rate: A control's rate of events at a frailty of 1.
        death_rate: A control's hazard of death at a frailty of 1.
        dropout_rate: A control's hazard of dropping out.
        frailty_variance: The variance of the frailty, whose mean is 1.
        duration: When the trial ends.
        seed: An integer, a ``SeedSequence`` or a ``Generator``.

    Returns:
        Data with deaths and the covariate ``trt``.

    Examples:
        >>> rx.simulate.terminal_trial(20, seed=0).columns
        ['id', 'exit', 'dies', 'trt']
    """
    check_count("n", n, 1)
    check_numbers(
        "any",
        treatment_effect=treatment_effect,
        death_effect=death_effect,
        dropout_effect=dropout_effect,
    )
    check_numbers("positive", baseline_rate=baseline_rate, duration=duration)
    check_numbers(
        "non-negative",
        death_rate=death_rate,
        dropout_rate=dropout_rate,
        frailty_variance=frailty_variance,
    )
    rng = np.random.default_rng(seed)
    trt, frailty = rng.integers(2, size=n), unit_gamma(rng, frailty_variance, n)
    hazard = death_rate * np.exp(death_effect * trt)
    with np.errstate(divide="ignore", over="ignore"):
        death = rng.standard_exponential(n) / (frailty * hazard)
        dropout = rng.standard_exponential(n) / (dropout_rate * np.exp(dropout_effect * trt))
    end = np.minimum(np.minimum(death, dropout), duration)

    def log_alive(exposure: Floats) -> Floats:
        """The log of the mean of the frailty times being alive, at a cumulative hazard."""
        if frailty_variance == 0:
            return -exposure
        return -(1 + 1 / frailty_variance) * np.log1p(frailty_variance * exposure)

    def offset(own_hazard: Floats, time: Floats) -> Floats:
        """The factor on a survivor's rate that makes up for its arm's mortality. It is monotone."""
        return np.exp(log_alive(death_rate * time) - log_alive(own_hazard * time))

    ceiling = np.maximum(offset(hazard, end), 1.0)
    expected = baseline_rate * frailty * np.exp(treatment_effect * trt) * ceiling * end
    owner, place = poisson_events(rng, expected, "n, baseline_rate, duration and the effects")
    time = place * end[owner]
    kept = rng.random(len(owner)) * ceiling[owner] < offset(hazard[owner], time)
    subjects = {"id": np.arange(n), "exit": end, "dies": death <= end, "trt": trt}
    return EventData.from_events(subjects, {"id": owner[kept], "time": time[kept]}, terminal="dies")
