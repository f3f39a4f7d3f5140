"""The design of Cai and Schaubel (2004, section 4): several types of event, one frailty."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from recurx._core.types import Array, Floats
from recurx._data.event_data import EventData
from recurx._errors import check_count, check_numbers, check_option
from recurx.simulate._draws import Seed, cut_follow_up, poisson_events, unit_gamma

LINKS: dict[str, Callable[[Floats], Floats]] = {
    "exp": np.exp,
    "linear": lambda x: 1 + x,
    "softplus": lambda x: np.logaddexp(0, x),
}


def multitype_poisson(
    n: int,
    *,
    baseline_rates: Sequence[float] = (0.25, 0.5),
    treatment_effect: float | Sequence[float] = math.log(2),
    link: str = "exp",
    frailty_variance: float = 1.0,
    duration: float = 5.0,
    censoring: str = "shared",
    increment_mean: float | None = None,
    increment_variance: float = 0.0,
    seed: Seed = None,
) -> EventData:
    """Simulate mixed Poisson processes of several types (Cai and Schaubel 2004, section 4).

    Given a subject's frailty Q, its type-k events have the constant rate
    ``Q * baseline_rates[k] * link(treatment_effect[k] * trt)``.

    Parameters
    ----------
    n
        The number of subjects. Every second one is treated.
    baseline_rates
        One rate per event type. The types are labelled 1, 2, ...
    treatment_effect
        One coefficient for all types, or one per type.
    link
        ``"exp"``, ``"linear"`` for 1 + x, or ``"softplus"`` for log(1 + e^x).
    frailty_variance
        The variance of the gamma frailty, whose mean is 1. The paper uses 0, 0.5, 1 and 2.
    duration
        Censoring times are uniform between 0 and this.
    censoring
        ``"shared"`` for one censoring time per subject; ``"by_type"`` for one per subject and type.
    increment_mean, increment_variance
        With a mean, each event has a gamma-distributed size, such as a cost.
    seed
        An integer, a ``SeedSequence`` or a ``Generator``.

    Returns
    -------
    EventData
        With the covariate ``trt``.

    Examples
    --------
    >>> rx.simulate.multitype_poisson(20, seed=0).event_types
    (1, 2)
    """
    check_count("n", n, 1)
    check_option("censoring", censoring, ("shared", "by_type"))
    check_numbers("positive", duration=duration)
    check_numbers(
        "non-negative", frailty_variance=frailty_variance, increment_variance=increment_variance
    )
    if increment_mean is not None:
        check_numbers("positive", increment_mean=increment_mean)
    elif increment_variance:
        raise ValueError("increment_variance needs an increment_mean.")
    rates = _rates_by_arm_and_type(baseline_rates, treatment_effect, link)
    n_types = rates.shape[1]

    rng = np.random.default_rng(seed)
    treated = np.arange(n) % 2
    frailty = unit_gamma(rng, frailty_variance, n)
    fraction = 1 - rng.random((n, n_types if censoring == "by_type" else 1))
    follow_up = np.broadcast_to(duration * fraction, (n, n_types)).ravel()
    expected = (frailty[:, None] * rates[treated]).ravel() * follow_up
    process, place = poisson_events(
        rng, expected, "n, baseline_rates, treatment_effect and duration"
    )
    process, start, stop, event = cut_follow_up(follow_up, process, place * follow_up[process])

    subject, event_type = np.divmod(process, n_types)
    columns: dict[str, Array] = {"id": subject, "start": start, "stop": stop, "event": event}
    columns |= {"type": event_type + 1, "trt": treated[subject]}
    if increment_mean is None:
        return EventData.from_intervals(columns, event_type="type")
    relative_size = unit_gamma(rng, increment_variance / increment_mean**2, len(event))
    columns["size"] = event * increment_mean * relative_size
    return EventData.from_intervals(columns, event_type="type", increment="size")


def _rates_by_arm_and_type(
    baseline_rates: Sequence[float], treatment_effect: float | Sequence[float], link: str
) -> Floats:
    check_option("link", link, LINKS)
    rates, effects = (np.ravel(values).tolist() for values in (baseline_rates, treatment_effect))
    if not rates:
        raise ValueError("baseline_rates must hold one rate per event type; got none.")
    if np.ndim(treatment_effect) and len(effects) != len(rates):
        raise ValueError(
            f"treatment_effect must be one number, or one for each of the {len(rates)} "
            f"baseline_rates; got {len(effects)}."
        )
    for rate in rates:
        check_numbers("positive", baseline_rates=rate)
    for effect in effects:
        check_numbers("any", treatment_effect=effect)
    with np.errstate(over="ignore"):
        relative = LINKS[link](np.outer([0.0, 1.0], effects))
    if not (relative > 0).all():
        raise ValueError(
            f"treatment_effect must keep the {link} link positive; got {treatment_effect!r}."
        )
    return relative * rates
