"""The designs of Lyu (2018, sections 3.4 and 4.3): covariates seen at visits and at events."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.ordering import group_offsets, order_by, search_groups
from recurx._errors import check_count, check_numbers, check_option
from recurx.simulate._draws import Seed, poisson_events, unit_gamma

_DURATION, _CHANGE = 20, 10.0

#: A covariate's value for some subjects, each at a time.
_Path = Callable[[Ints, Floats], Floats]

_DESIGNS = {
    "continuous": {"z": 0.2},
    "binary": {"z": 0.5},
    "binary_and_fixed": {"z": 0.5, "w": 0.2},
    "two_schedules": {"z1": 0.2, "z2": 0.5},
}


def additive_visits(
    n: int,
    *,
    covariates: str = "continuous",
    trend: bool | Sequence[bool] = True,
    missed: float = 0.0,
    effects: Mapping[str, float] | None = None,
    seed: Seed = None,
) -> EventData:
    """Simulate the additive rates model with covariates seen at visits (Lyu 2018, section 3.4).

    The rate is 0.1, or 0.3 after time 10, plus the covariates' effects, plus a gamma frailty of
    mean 0.02 and variance 0.004. Follow-up is uniform on (0, 20). There is a visit at time 0 and
    one in each unit of time, and the covariates are also seen at each event.

    Args:
        n: The number of subjects.
        covariates: ``"continuous"``, a line ``z`` per subject with effect 0.2; ``"binary"``, a
            switching ``z`` with effect 0.5; ``"binary_and_fixed"``, which adds a normal ``w`` with
            effect 0.2; or ``"two_schedules"``, a continuous ``z1`` and a binary ``z2``, each with
            visits of its own.
        trend: Whether the covariates' means fall over time; for two schedules, one or a pair.
        missed: The probability of missing each visit after the first.
        effects: Other coefficients, by column. A rate below zero counts as zero.
        seed: An integer, a ``SeedSequence`` or a ``Generator``.

    Returns:
        The data, with their visits.

    Examples:
        >>> rx.simulate.additive_visits(20, seed=0).n_subjects
        20
    """
    check_count("n", n, 1)
    check_option("covariates", covariates, _DESIGNS)
    check_numbers("[0, 1)", missed=missed)
    beta = {**_DESIGNS[covariates], **(effects or {})}
    if len(beta) > len(_DESIGNS[covariates]):
        raise ValueError(f"effects may name only {', '.join(_DESIGNS[covariates])}.")
    check_numbers("any", **beta)
    if np.shape(trend) not in ((), (2,) if covariates == "two_schedules" else ()):
        raise ValueError(f"trend is True or False, or a pair for two schedules; got {trend!r}.")
    trends, rng = np.broadcast_to(trend, 2), np.random.default_rng(seed)
    exit_, paths = _DURATION * (1 - rng.random(n)), {}
    level = 0.02 * unit_gamma(rng, 10.0, n)
    fixed = {"w": rng.normal(1.5, np.sqrt(0.05), n)} if "w" in beta else {}
    if fixed:
        level += beta["w"] * fixed["w"]
    ceiling = level + 0.3
    if covariates in ("continuous", "two_schedules"):
        name = "z" if "z" in beta else "z1"
        paths[name], largest = _line(rng, exit_, 1.5, -0.05 * trends[0])
        ceiling += abs(beta[name]) * largest
    if covariates != "continuous":
        name = "z" if "z" in beta else "z2"
        paths[name] = _switching(rng, exit_, trends[1])
        ceiling += abs(beta[name])

    def rate(who: Ints, time: Floats) -> Floats:
        excess = sum(beta[name] * path(who, time) for name, path in paths.items())
        return np.where(time <= _CHANGE, 0.1, 0.3) + level[who] + excess

    events = _thinned(rng, exit_, np.maximum(ceiling, 0), rate)
    return _observed(rng, exit_, fixed, events, [{k: v} for k, v in paths.items()], missed)


def additive_multiplicative_visits(
    n: int,
    *,
    additive_effect: float = 0.2,
    multiplicative_effect: float = 0.5,
    frailty: str = "gamma",
    frailty_variance: float = 0.2,
    missed: float = 0.0,
    seed: Seed = None,
) -> EventData:
    """Simulate the additive-multiplicative model with visits (Lyu 2018, section 4.3).

    The rate is ``frailty * (gamma * z + exp(beta * x) * baseline)``, or zero if that is negative.
    The baseline is 0.3, or 0.5 after time 10. The column ``z`` is a falling line per subject, and
    ``x`` switches between 0 and 1. Follow-up and visits are those of `additive_visits`.

    Args:
        n: The number of subjects.
        additive_effect: gamma.
        multiplicative_effect: beta.
        frailty: ``"gamma"`` or ``"lognormal"``, with mean 1.
        frailty_variance: The paper uses 0.2 and 0.4.
        missed: The probability of missing each visit after the first.
        seed: An integer, a ``SeedSequence`` or a ``Generator``.

    Returns:
        The data, with their visits.

    Examples:
        >>> rx.simulate.additive_multiplicative_visits(20, seed=0).n_subjects
        20
    """
    check_count("n", n, 1)
    check_numbers(
        "any", additive_effect=additive_effect, multiplicative_effect=multiplicative_effect
    )
    check_numbers("non-negative", frailty_variance=frailty_variance)
    check_numbers("[0, 1)", missed=missed)
    check_option("frailty", frailty, ("gamma", "lognormal"))
    rng = np.random.default_rng(seed)
    exit_ = _DURATION * (1 - rng.random(n))
    if frailty == "gamma":
        scale = unit_gamma(rng, frailty_variance, n)
    else:
        log_variance = np.log1p(frailty_variance)
        scale = rng.lognormal(-log_variance / 2, np.sqrt(log_variance), n)
    (z, largest), x = _line(rng, exit_, 0.5, -0.05), _switching(rng, exit_, True)

    def rate(who: Ints, time: Floats) -> Floats:
        baseline = np.where(time <= _CHANGE, 0.3, 0.5)
        ratio = np.exp(multiplicative_effect * x(who, time))
        return scale[who] * (additive_effect * z(who, time) + ratio * baseline)

    ceiling = abs(additive_effect) * largest + 0.5 * np.exp(max(multiplicative_effect, 0))
    events = _thinned(rng, exit_, scale * ceiling, rate)
    return _observed(rng, exit_, {}, events, [{"z": z, "x": x}], missed)


def _line(
    rng: np.random.Generator, exit_: Floats, level: float, trend: float
) -> tuple[_Path, Floats]:
    """A line per subject, and its largest size during follow-up."""
    start = rng.normal(level, np.sqrt(0.05), len(exit_))
    slope = rng.normal(trend, np.sqrt(5e-4), len(exit_))
    largest = np.maximum(abs(start), abs(start + slope * exit_))
    return lambda who, time: start[who] + slope[who] * time, largest


def _switching(rng: np.random.Generator, exit_: Floats, trend: bool) -> _Path:
    """State 1 lasts xi on average. State 0 lasts 4 xi, or with a trend 6 xi if begun after 10."""
    n = len(exit_)
    first, pace = rng.random(n) < 0.2, unit_gamma(rng, 0.25, n)
    who, now, state, rounds = np.arange(n), np.zeros(n), first, []
    while len(who):
        mean = pace[who] * np.where(state, 1, np.where(trend & (now > _CHANGE), 6, 4))
        now = now + mean * rng.standard_exponential(len(who))
        going = now < exit_[who]
        who, now, state = who[going], now[going], ~state[going]
        rounds.append((who, now))
    owner, time = map(np.concatenate, zip(*rounds, strict=True))
    offsets, switches = group_offsets(owner, n), time[order_by(owner, n, time)]

    def path(who: Ints, time: Floats) -> Floats:
        count = search_groups(offsets, switches, who, time) - offsets[who]
        return ((first[who] + count) % 2).astype(np.float64)

    return path


def _thinned(
    rng: np.random.Generator, exit_: Floats, ceiling: Floats, rate: _Path
) -> tuple[Ints, Floats]:
    who, share = poisson_events(rng, ceiling * exit_, "n and the effects")
    time = share * exit_[who]
    kept = rng.random(len(who)) * ceiling[who] < rate(who, time)
    return who[kept], time[kept]


def _observed(
    rng: np.random.Generator,
    exit_: Floats,
    fixed: dict[str, Floats],
    events: tuple[Ints, Floats],
    schedules: list[dict[str, _Path]],
    missed: float,
) -> EventData:
    """The data, with all covariates seen at time 0 and at events, and each at its own visits."""
    n, paths = len(exit_), {name: path for each in schedules for name, path in each.items()}
    parts = [(np.arange(n), np.zeros(n), paths), (*events, paths)]
    for seen in schedules:
        time = np.arange(1, _DURATION + 1) - rng.random((n, _DURATION))
        kept = (time <= exit_[:, None]) & (rng.random(time.shape) >= missed)
        parts.append((np.nonzero(kept)[0].astype(np.int64), time[kept], seen))
    visits = {
        "id": np.concatenate([who for who, _, _ in parts]),
        "time": np.concatenate([when for _, when, _ in parts]),
    }
    for name, path in paths.items():
        visits[name] = np.concatenate(
            [path(who, t) if name in seen else np.full(len(t), np.nan) for who, t, seen in parts]
        )
    return EventData.from_events(
        {"id": np.arange(n), "exit": exit_, **fixed},
        {"id": events[0], "time": events[1]},
        visits=visits,
    )
