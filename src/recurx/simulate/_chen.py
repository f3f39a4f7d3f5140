"""Two dependent event processes: the designs of Chen (2019), sections 3.1.3 to 4.2.2."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from recurx._core.types import Array, Floats, Ints
from recurx._data.event_data import EventData
from recurx._errors import check_count, check_numbers, check_option
from recurx.simulate._draws import Seed, cut_follow_up, poisson_events, unit_gamma

_COVARIATES = ("uniform", "unit", "binary")


@dataclass(frozen=True)
class _PairCohort:
    """Subjects, and the rate ``factor * dmu0(t) + excess * dt`` of each of two event types."""

    rng: np.random.Generator
    exit: Floats
    """(2, n), like ``factor`` and ``excess``."""
    columns: dict[str, Array]
    factor: Floats
    excess: Floats
    baseline: float
    power: float

    @classmethod
    def draw(
        cls,
        n: int,
        margins: str,
        baseline: float,
        power: float | None,
        effects: Sequence[float] | None,
        covariate: str,
        censoring: Sequence[float] | None,
        shared_exit: bool,
        seed: Seed,
    ) -> "_PairCohort":
        check_count("n", n, 1)
        check_option("margins", margins, ("proportional", "additive"))
        check_option("covariate", covariate, _COVARIATES)
        additive = margins == "additive"
        power = (1.0 if additive else 2.0) if power is None else power
        check_numbers("positive", baseline=baseline, power=power)
        default = ((0.5, 1.0), (0.0, 5.0)) if additive else ((0.2, 0.4), (3.0, 4.0))
        beta = _two("effects", effects, default[0], "non-negative" if additive else "any")
        first, last = _two("censoring", censoring, default[1], "non-negative")
        if not (first <= last and last > 0):
            raise ValueError(f"censoring must be an earliest and a latest time; got {censoring!r}.")
        rng = np.random.default_rng(seed)
        exit = last - (last - first) * rng.random((1 if shared_exit else 2, n)) + np.zeros((2, n))
        if covariate == "binary":
            z = np.tile(rng.integers(2, size=n), (2, 1)).astype(np.float64)
        else:
            z = rng.random((2, n)) + (covariate == "uniform")
        linear = beta[:, None] * z
        factor, excess = (1 + 0 * z, linear) if additive else (np.exp(linear), 0 * z)
        columns = {"id": np.arange(n), "z1": z[0], "z2": z[1]}
        return cls(rng, exit, columns, factor, excess, baseline, power)

    def events(self, kind: int, frailty: Floats | float) -> tuple[Ints, Floats]:
        """A Poisson process with the type's rate times the frailty."""
        curved = self.power_law(kind, frailty * self.factor[kind] * self.baseline, self.power)
        return _pooled(curved, self.power_law(kind, frailty * self.excess[kind], 1.0))

    def power_law(self, kind: int, scale: Floats | float, power: float) -> tuple[Ints, Floats]:
        """A Poisson process with the mean ``scale * t^power``."""
        expected = scale * self.exit[kind] ** power
        subject, place = poisson_events(self.rng, expected, "n, the rates and censoring")
        return subject, self.exit[kind, subject] * place ** (1 / power)

    def thinned(
        self, events: tuple[Ints, Floats], chance: Callable[[Floats], Array]
    ) -> tuple[Ints, Floats]:
        kept = self.rng.random(len(events[1])) < chance(events[1])
        return events[0][kept], events[1][kept]

    def frailty(self, frailty_variance: float, shift: float) -> Floats:
        """A shifted gamma (equation 3.14) with mean 1."""
        check_numbers("non-negative", frailty_variance=frailty_variance)
        check_numbers("[0, 1)", shift=shift)
        gamma = unit_gamma(self.rng, frailty_variance / (1 - shift) ** 2, self.exit.shape[1])
        return shift + (1 - shift) * gamma

    def data(self, processes: Sequence[tuple[Ints, Floats]]) -> EventData:
        subject, time = _pooled(*processes)
        kind = np.repeat([0, 1], [len(each[0]) for each in processes])
        process, start, stop, event = cut_follow_up(self.exit.T.ravel(), 2 * subject + kind, time)
        columns = {name: values[process // 2] for name, values in self.columns.items()}
        columns |= {"start": start, "stop": stop, "event": event, "type": process % 2 + 1}
        return EventData.from_intervals(columns, event_type="type")


def _pooled(*processes: tuple[Ints, Floats]) -> tuple[Ints, Floats]:
    subjects, times = zip(*processes, strict=True)
    return np.concatenate(subjects), np.concatenate(times)


def _two(name: str, given: object, default: Sequence[float], kind: str) -> Floats:
    values = np.ravel(np.array(default if given is None else given, dtype=object)).tolist()
    if len(values) not in (1, 2):
        raise ValueError(f"{name} must be one number or two; got {given!r}.")
    for value in values:
        check_numbers(kind, **{name: value})
    return np.resize(np.array(values, dtype=np.float64), 2)


def shared_frailty_pair(
    n: int,
    *,
    frailty_variance: float | Sequence[float] = 0.5,
    margins: str = "proportional",
    baseline: float = 0.25,
    power: float | None = None,
    effects: Sequence[float] | None = None,
    covariate: str = "uniform",
    censoring: Sequence[float] | None = None,
    shared_exit: bool = False,
    seed: Seed = None,
) -> EventData:
    """Two processes that share a gamma frailty: rho = 1 + frailty_variance (proposition 1).

    Args:
        n: The number of subjects.
        frailty_variance: With a binary covariate, two give it at 0 and at 1 (scenario III).
        margins: ``"proportional"`` or ``"additive"``.
        baseline: The baseline mean is ``baseline * t^power``.
        power: By default 2 for proportional margins and 1 for additive ones.
        effects: Of ``z1`` on type 1 and of ``z2`` on type 2; by default (0.2, 0.4) or (0.5, 1).
        covariate: ``"uniform"`` on (1, 2) or ``"unit"`` on (0, 1), drawn for each type; or
            ``"binary"``, the same for both.
        censoring: The limits of a uniform exit time; by default (3, 4) or (0, 5).
        shared_exit: Whether a subject has one exit time. In the paper each type draws its own.
        seed: An integer, a ``SeedSequence`` or a ``Generator``.

    Returns:
        Event types 1 and 2, with the covariates ``z1`` and ``z2``.

    Examples:
        >>> rx.simulate.shared_frailty_pair(20, seed=0).event_types
        (1, 2)
    """
    cohort = _PairCohort.draw(
        n, margins, baseline, power, effects, covariate, censoring, shared_exit, seed
    )
    low, high = _two("frailty_variance", frailty_variance, (), "non-negative")
    frailty = cohort.frailty(low, 0.0)
    if low != high:
        if covariate != "binary":
            raise ValueError('Two values of frailty_variance need covariate="binary".')
        frailty = np.where(cohort.columns["z1"] == 0, frailty, cohort.frailty(high, 0.0))
    return cohort.data([cohort.events(kind, frailty) for kind in (0, 1)])


def piecewise_pair(
    n: int,
    *,
    frailty_variance: float | Sequence[float] = (0.25, 0.5),
    shift: float | Sequence[float] = 0.0,
    change: float | None = None,
    margins: str = "proportional",
    baseline: float = 0.25,
    power: float | None = None,
    effects: Sequence[float] | None = None,
    covariate: str = "uniform",
    censoring: Sequence[float] | None = None,
    shared_exit: bool = False,
    seed: Seed = None,
) -> EventData:
    """A frailty that is drawn anew at the time ``change`` (proposition 2).

    rho is 1 + ``frailty_variance[0]`` where s and t are both early, 1 + ``frailty_variance[1]``
    where both are late, and 1 elsewhere. ``shift`` is each frailty's least value. ``change`` is by
    default 2 for proportional margins and 2.5 for additive ones. The rest is as in
    `shared_frailty_pair`.

    Returns:
        The data, with two event types.

    Examples:
        >>> rx.simulate.piecewise_pair(20, seed=0).event_types
        (1, 2)
    """
    cohort = _PairCohort.draw(
        n, margins, baseline, power, effects, covariate, censoring, shared_exit, seed
    )
    at = (2.5 if margins == "additive" else 2.0) if change is None else change
    check_numbers("positive", change=at)
    settings = (
        _two("frailty_variance", frailty_variance, (), "non-negative"),
        _two("shift", shift, (), "[0, 1)"),
    )
    early, late = map(cohort.frailty, *settings)
    return cohort.data(
        [
            _pooled(
                cohort.thinned(cohort.events(kind, early), lambda t: t <= at),
                cohort.thinned(cohort.events(kind, late), lambda t: t > at),
            )
            for kind in (0, 1)
        ]
    )


def time_dependent_pair(
    n: int,
    *,
    frailty_variance: float = 0.5,
    shift: float = 0.0,
    margins: str = "proportional",
    baseline: float = 0.25,
    power: float | None = None,
    effects: Sequence[float] = (0.0, 0.0),
    covariate: str = "uniform",
    censoring: Sequence[float] | None = None,
    shared_exit: bool = False,
    seed: Seed = None,
) -> EventData:
    """rho = 1 + frailty_variance (0.9 - 0.15 s)(0.9 - 0.15 t): scenario II (proposition 3).

    Each type adds to a process with the shared frailty a private one, whose rate is
    1 / (0.9 - 0.15 t) - 1 times as high. With additive margins the model holds only without
    effects. The options are those of `piecewise_pair`.

    Returns:
        The data, with two event types.

    Examples:
        >>> rx.simulate.time_dependent_pair(20, seed=0).event_types
        (1, 2)
    """
    cohort = _PairCohort.draw(
        n, margins, baseline, power, effects, covariate, censoring, shared_exit, seed
    )
    if censoring is not None and np.max(censoring) >= 6:
        raise ValueError("censoring must end before time 6, where the private rate is infinite.")
    frailty = cohort.frailty(frailty_variance, shift)
    most = 1 / (0.9 - 0.15 * cohort.exit.max()) - 1
    return cohort.data(
        [
            _pooled(
                cohort.events(kind, frailty),
                cohort.thinned(
                    cohort.events(kind, most), lambda t: (1 / (0.9 - 0.15 * t) - 1) / most
                ),
            )
            for kind in (0, 1)
        ]
    )


def time_covariate_pair(
    n: int,
    *,
    frailty_variance: float = 0.5,
    private: float | None = None,
    margins: str = "proportional",
    baseline: float = 0.125,
    power: float | None = None,
    effects: Sequence[float] = (0.1, 0.2),
    covariate: str = "binary",
    censoring: Sequence[float] | None = None,
    shared_exit: bool = False,
    seed: Seed = None,
) -> EventData:
    """rho = 1 + frailty_variance f1(s, z1) f2(t, z2): scenario IV (equations 3.21 and 4.19).

    f is the share of a type's rate that carries the frailty. The rest is private: ``private * t``
    for additive margins (by default 0.5 t), and ``private`` for proportional ones (0.25), whose
    model then holds only roughly. The other options are those of `shared_frailty_pair`.

    Returns:
        The data, with two event types.

    Examples:
        >>> rx.simulate.time_covariate_pair(20, seed=0).event_types
        (1, 2)
    """
    cohort = _PairCohort.draw(
        n, margins, baseline, power, effects, covariate, censoring, shared_exit, seed
    )
    degree = 2 if margins == "additive" else 1
    rate = 0.25 * degree if private is None else private
    check_numbers("non-negative", private=rate)
    frailty = cohort.frailty(frailty_variance, 0.0)
    return cohort.data(
        [
            _pooled(cohort.events(kind, frailty), cohort.power_law(kind, rate / degree, degree))
            for kind in (0, 1)
        ]
    )
