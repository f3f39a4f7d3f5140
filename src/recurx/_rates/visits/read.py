"""From the options for visits to a design and a source of means."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from recurx._core.smoothing import KERNEL_POWERS, GroupedTimes
from recurx._core.types import Bools, Floats, Ints
from recurx._data.design import Design
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._data.groups import dense_codes
from recurx._data.messages import counted, name_ids
from recurx._data.ordering import after, group_offsets, take
from recurx._data.sample import Sample
from recurx._data.spells import Spells
from recurx._errors import DataError, check_numbers, check_option, first_few
from recurx._rates.rate import Rate
from recurx._rates.two_part.averages import DesignRows, MeanSource, strata_of
from recurx._rates.two_part.parts import is_linear
from recurx._rates.visits import gaps
from recurx._rates.visits.attendance import Suspects, uneven_visits
from recurx._rates.visits.bandwidth import Span, choose_bandwidth, smallest_bandwidth
from recurx._rates.visits.imputed import Imputed, SpellSegments
from recurx._rates.visits.rate import VisitDesign, VisitRate
from recurx._rates.visits.records import VisitRecords, VisitValues
from recurx._rates.visits.schedules import KnownColumns, Schedule
from recurx._rates.visits.smoothed import Smoothed, Stationary

#: Builds the design at some sets of points; returns it with its rate and each set's rows.
Builder = Callable[[list[VisitValues]], tuple[Design, Rate, list[DesignRows]]]


@dataclass(frozen=True)
class VisitOptions:
    between_visits: str
    bandwidth: float | str
    kernel: str
    at_events: str
    regular: str | None
    visit_rate: str | None
    cross_moments: str = "centred"

    def __post_init__(self) -> None:
        methods = ("smooth", "carry_forward", "linear", "stationary")
        check_option("between_visits", self.between_visits, methods)
        check_option("kernel", self.kernel, KERNEL_POWERS)
        check_option("at_events", self.at_events, ("raise", "carry_forward"))
        check_option("cross_moments", self.cross_moments, ("centred", "published"))
        if isinstance(self.bandwidth, str):
            check_option("bandwidth, unless a number,", self.bandwidth, ("auto",))
        else:
            check_numbers("positive", bandwidth=self.bandwidth)
        if not (self.regular is None or isinstance(self.regular, str)):
            raise TypeError(f"regular is the name of a column of visits; got {self.regular!r}.")
        if not (self.visit_rate is None or isinstance(self.visit_rate, str)):
            raise TypeError(
                f'visit_rate is a formula, such as "ill + age"; got {self.visit_rate!r}.'
            )
        if self.visit_rate is not None and self.imputes:
            raise ValueError(
                "visit_rate weights the visits in a mean, which between_visits="
                f'"{self.between_visits}" does not take. Use between_visits="smooth".'
            )

    def records(self, formula: Formula, data: EventData) -> VisitRecords | None:
        """The columns of visits that the model's formula uses."""
        records = VisitRecords.used_by(formula, data)
        if records is None and self.visit_rate is not None:
            raise DataError(
                "visit_rate weights the visits at which covariates are seen, but the formula uses "
                "no column of visits=. Leave visit_rate out."
            )
        return records

    @property
    def imputes(self) -> bool:
        return self.between_visits in ("carry_forward", "linear")

    def trim(
        self,
        records: VisitRecords | None,
        of_rate: VisitRecords | None,
        missing: str,
        spells: Spells,
    ) -> Spells:
        """``of_rate`` are the columns of visits in ``visit_rate``."""
        if records and self.imputes:
            return records.from_first_values(spells, missing, ', or use between_visits="smooth"')
        if records and missing == "drop":
            spells = gaps.once_measured(records, spells, self.regular)
        if of_rate:
            spells = of_rate.from_first_values(spells, missing, ", or leave it out of visit_rate")
        return spells


class VisitFormula(NamedTuple):
    """``visit_rate``, and the columns of visits whose last values it uses."""

    formula: Formula
    records: VisitRecords | None

    @classmethod
    def of(cls, options: VisitOptions, data: EventData) -> "VisitFormula":
        formula = Formula(options.visit_rate or "1", data.columns)
        return cls(formula, VisitRecords.used_by(formula, data))


@dataclass(frozen=True)
class PreparedDesign:
    """A design with the source of its means, and what the summary says of it."""

    design: Design
    rate: Rate
    source: MeanSource
    facts: dict[str, object] = field(default_factory=dict)
    bandwidth: float | None = None
    search: pd.DataFrame | None = None
    floored: bool = False
    """Whether a smaller bandwidth would leave a window empty."""
    doubts: list[str] = field(default_factory=list)
    """Warnings, which the summary repeats."""
    notes: list[str] = field(default_factory=list)
    measured: list[tuple[Bools, Floats]] = field(default_factory=list)
    """Sets of the design's columns, each with the times at which the events' values were taken."""


def imputed(
    sample: Sample, records: VisitRecords, build: Builder, how: str, quadratic: bool
) -> PreparedDesign:
    """``quadratic`` promises that the equation needs only products of two interpolated values."""
    spells = sample.spells
    segments = SpellSegments.of(
        records, spells, 1 if how == "carry_forward" else 3 if quadratic else 7
    )
    places = segments.points(), (spells.event_spell, spells.event_time)
    design, rate, rows = build([records.at(spells, *each, how) for each in places])
    facts: dict[str, object] = {"between visits": how.replace("_", " ")}
    prepared = PreparedDesign(design, rate, Imputed(segments, *rows), facts)
    if gaps.changes_at_events(records, spells):
        prepared.doubts.append(
            f'With between_visits="{how}", events count with fresh values and everyone else with '
            "imputed ones. That biases the coefficients, and can make an effect out of a drift. "
            'Use between_visits="smooth".'
        )
    else:
        prepared.notes.append(
            "The coefficients are those of the imputed values, which may not be the current ones."
        )
    return prepared


class _Regular(NamedTuple):
    """The regular visits within follow-up, sorted by stratum and time."""

    spell: Ints
    record: Ints
    rank: Ints


class _SeenTogether(NamedTuple):
    """Some columns of the design, the visits that see them, and the data they are made of."""

    seen: Bools
    columns: list[int]
    names: list[str]


def averaged(
    sample: Sample,
    records: VisitRecords,
    build: Builder,
    options: VisitOptions,
    missing: str,
    variables: list[str],
    visit_rate: VisitFormula,
) -> PreparedDesign:
    """Means over the regular visits, smoothed or pooled. ``variables`` are the formula's."""
    spells, how = sample.spells, "measured" if options.at_events == "raise" else "carry_forward"
    visits = _regular_visits(sample, records, options.regular)
    every = np.arange(len(spells.start), dtype=np.int64)
    design, rate, (rows, at_events, at_spells) = build(
        [
            records.filled(visits.spell, visits.record),
            records.at(spells, spells.event_spell, spells.event_time, how),
            records.filled(every, None),
        ]
    )
    linear, pooled = is_linear(rate, design.offset), options.between_visits == "stationary"
    if pooled and not linear:
        raise ValueError('between_visits="stationary" is for the additive rates model only.')
    needs = _needs(design, records)
    varying = np.flatnonzero([len(names) > 0 for names in needs])
    fixed = np.setdiff1d(np.arange(len(needs)), varying) if linear else varying[:0]
    known = KnownColumns(at_spells.x.take(fixed, axis=1), fixed)
    given = {name: take(records.given[name], visits.record) for name in records.names}
    facts: dict[str, object] = {"between visits": options.between_visits}
    if linear and not pooled:
        groups = _by_schedule(needs, given)
    else:
        complete = _complete(sample, visits.spell, given, missing, facts)
        groups = [
            _SeenTogether(
                complete, np.setdiff1d(np.arange(len(needs)), fixed).tolist(), records.names
            )
        ]
    modelled = visit_rate.formula.variables
    if modelled:
        groups = _after_entry(sample, records, visits, groups, facts)
    schedules = [_schedule(sample, records, visits, rows, group, fixed) for group in groups]
    if modelled:
        schedules = _weighted(sample, schedules, visit_rate, facts)
    suspects = Suspects.of(sample, design, at_spells.x, records, variables, modelled)
    uneven = uneven_visits(sample, schedules, suspects, options.visit_rate)
    doubts, measured = [uneven] if uneven else [], [(np.ones(len(needs), bool), spells.event_time)]
    counts = [f"{len(each.spell):,} of {each.label}" for each in schedules]
    facts["regular visits"] = first_few(counts) if len(counts) > 1 else len(schedules[0].spell)
    elsewhere = np.count_nonzero(records.usable(options.regular)) - len(
        dense_codes(visits.record)[1]
    )
    if elsewhere:
        facts["visits outside follow-up, unused"] = int(elsewhere)
    if options.at_events == "carry_forward":
        share, stale = gaps.unmeasured(records, spells).mean(), np.array(list(map(bool, needs)))
        facts["values at events"] = f"carried forward where not measured ({share:.1%})"
        measured = [(stale, gaps.last_measured(records, spells)), (~stale, spells.event_time)]
        if share > gaps.MANY:
            doubts.append(
                f"{share:.0%} of the events have a value carried forward, and are set against "
                "current means. Unless the values barely change between visits, an effect shrinks "
                "and a drift can make one. Measured values at the events avoid that."
            )
    if pooled:
        stationary = Stationary(schedules[0], known, at_events)
        return PreparedDesign(design, rate, stationary, facts, doubts=doubts, measured=measured)

    span, power = Span(sample.outline.first, sample.outline.last), KERNEL_POWERS[options.kernel]
    search, floored, chosen = None, False, ""
    if isinstance(options.bandwidth, str):
        if modelled:
            # Unlike the published rule, heed the known covariates where they too are smoothed.
            varying = np.setdiff1d(np.arange(len(needs)), fixed)
        bandwidth, search, floored = choose_bandwidth(sample, schedules, varying, span, power)
        chosen = ", the floor that leaves no window empty" if floored else ", cross-validated"
    elif (bandwidth := float(options.bandwidth)) >= span.half:
        raise DataError(
            f"bandwidth must be below tau/2, half the span of follow-up, which is {span.half:.6g}; "
            f"got {bandwidth:g}."
        )
    else:
        smallest_bandwidth(sample, schedules, span, bandwidth).check(bandwidth, span)
    facts["bandwidth"] = f"{bandwidth:.4g} ({options.kernel}{chosen})"
    source = Smoothed(schedules, known, at_events, span, bandwidth, power)
    return PreparedDesign(
        design, rate, source, facts, bandwidth, search, floored, doubts, measured=measured
    )


def _after_entry(
    sample: Sample,
    records: VisitRecords,
    visits: _Regular,
    groups: list[_SeenTogether],
    facts: dict[str, object],
) -> list[_SeenTogether]:
    """A visit at entry has no rate to be weighted by."""
    later = after(take(records.visits.time, visits.record), sample.spells.start[visits.spell])
    for group in groups:
        if not (group.seen & later).any():
            raise DataError(
                f"No regular visit after entry has a value of {first_few(map(repr, group.names))}, "
                "so the visits have no rate. Leave visit_rate out."
            )
    if not later.all():
        facts["visits at entry, unused"] = len(dense_codes(visits.record[~later])[1])
    return [group._replace(seen=group.seen & later) for group in groups]


def _weighted(
    sample: Sample, schedules: list[Schedule], visit_rate: VisitFormula, facts: dict[str, object]
) -> list[Schedule]:
    design = VisitDesign.of(sample, *visit_rate)
    rates = [
        VisitRate.at_zero(sample, design, each.spell, each.times.time).fitted(sample)
        for each in schedules
    ]
    facts["rate ratios of visits"] = "; ".join(rate.describe() for rate in rates)
    return [replace(each, rate=rate) for each, rate in zip(schedules, rates, strict=True)]


def _regular_visits(sample: Sample, records: VisitRecords, column: str | None) -> _Regular:
    spell, record = records.within(sample.spells, at_entry=True)
    kept = np.flatnonzero(take(records.usable(column), record))
    if not len(kept):
        raise DataError(
            f"No regular visit in follow-up has a value of {first_few(map(repr, records.names))}. "
            "Visits at the time of an event count as regular only if regular= marks them."
        )
    rank = take(kept, np.argsort(take(records.visits.time, take(record, kept))))
    if sample.timeline.stratum is not None:
        rank = rank[np.argsort(strata_of(sample, spell[rank]), kind="stable")]
    return _Regular(take(spell, rank), take(record, rank), rank)


def _needs(design: Design, records: VisitRecords) -> list[list[str]]:
    """Per column of the design, the visits' columns that it is made of."""
    needs: list[list[str]] = [[] for _ in design.names]
    for term, places in design.terms.items():
        for j in places:
            needs[j] = [name for name in records.names if name in design.uses[term]]
    return needs


def _by_schedule(needs: list[list[str]], given: dict[str, Bools]) -> list[_SeenTogether]:
    """Group the design's columns by the visits at which they are seen."""
    groups: dict[bytes, _SeenTogether] = {}
    for j, names in enumerate(needs):
        if names:
            seen = np.all([given[name] for name in names], axis=0)
            _, columns, labels = groups.setdefault(
                np.packbits(seen).tobytes(), _SeenTogether(seen, [], [])
            )
            columns.append(j)
            labels += [name for name in names if name not in labels]
    if not groups:
        raise DataError(
            "The formula names a column of visits, but no estimable term is made of it."
        )
    return list(groups.values())


def _complete(
    sample: Sample, spell: Ints, given: dict[str, Bools], missing: str, facts: dict[str, object]
) -> Bools:
    complete = np.all(list(given.values()), axis=0)
    if complete.all():
        return complete
    if missing == "raise":
        name = next(name for name in given if not given[name].all())
        raise DataError(
            f"Column {name!r} is missing at {counted((~given[name]).sum(), 'regular visit')} where "
            f"another covariate is seen: {name_ids(sample.ids_of(spell[~given[name]]))}. Only the "
            'smoothed additive model takes different schedules. Pass missing="drop" to use the '
            "complete visits."
        )
    facts["incomplete visits dropped"] = int((~complete).sum())
    return complete


def _schedule(
    sample: Sample,
    records: VisitRecords,
    visits: _Regular,
    rows: DesignRows,
    group: _SeenTogether,
    fixed: Ints,
) -> Schedule:
    kept = None if group.seen.all() else np.flatnonzero(group.seen)
    spell, record, rank = (take(each, kept) for each in visits)
    stratum, n_strata = strata_of(sample, spell), len(sample.strata)
    times = GroupedTimes(take(records.visits.time, record), group_offsets(stratum, n_strata))
    unit = dense_codes(sample.spells.subject * n_strata + strata_of(sample))[0]
    columns = np.append(group.columns, fixed).astype(np.int64)
    rows = rows if kept is None else rows.take(kept)
    if not np.array_equal(columns, np.arange(rows.x.shape[1])):
        rows = rows._replace(x=rows.x.take(columns, axis=1))
    label = first_few(map(repr, group.names))
    return Schedule(label, spell, stratum, times, rank, unit, rows, columns, len(group.columns))
