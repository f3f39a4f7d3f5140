"""From the options for visits to a design and a source of means."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from recurx._core.smoothing import KERNEL_POWERS, Times
from recurx._core.types import Bools, Ints
from recurx._data.formula import Design
from recurx._data.groups import dense_codes
from recurx._data.messages import counted, name_ids
from recurx._data.ordering import group_offsets, take
from recurx._data.spells import Spells
from recurx._data.trim import until
from recurx._errors import DataError, check_numbers, check_option, first_few
from recurx._models.additive.averages import Rows, Source
from recurx._models.additive.parts import Rate
from recurx._models.additive.visits.bandwidth import Span, choose_bandwidth, smallest_bandwidth
from recurx._models.additive.visits.imputed import Imputed, Segments
from recurx._models.additive.visits.quadrature import strata_of
from recurx._models.additive.visits.records import Points, Records
from recurx._models.additive.visits.schedules import KnownColumns, Schedule
from recurx._models.additive.visits.smoothed import Smoothed, Stationary
from recurx._models.sample import Sample

#: Builds the design at some sets of points; returns it with its rate and each set's rows.
Builder = Callable[[list[Points]], tuple[Design, Rate, list[Rows]]]


@dataclass(frozen=True)
class VisitOptions:
    between_visits: str
    bandwidth: float | str
    kernel: str
    tau: float | None
    at_events: str
    regular: str | None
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

    @property
    def imputes(self) -> bool:
        return self.between_visits in ("carry_forward", "linear")

    @property
    def facts(self) -> dict[str, object]:
        return {} if self.tau is None else {"tau": f"{self.tau:g}"}

    def trim(self, records: Records | None, missing: str, spells: Spells) -> Spells:
        spells = until(spells, self.tau)
        return records.from_first_values(spells, missing) if records and self.imputes else spells


@dataclass(frozen=True)
class Prepared:
    """A design with the source of its means, and what the summary says of it."""

    design: Design
    rate: Rate
    source: Source
    facts: dict[str, object] = field(default_factory=dict)
    bandwidth: float | None = None
    search: pd.DataFrame | None = None


def imputed(
    sample: Sample, records: Records, build: Builder, how: str, quadratic: bool
) -> Prepared:
    """``quadratic`` promises that the equation needs only products of two interpolated values."""
    spells = sample.spells
    segments = Segments.of(records, spells, 1 if how == "carry_forward" else 3 if quadratic else 7)
    places = segments.points(), (spells.event_spell, spells.event_time)
    design, rate, rows = build([records.at(spells, *each, how) for each in places])
    facts: dict[str, object] = {"between visits": how.replace("_", " ")}
    return Prepared(design, rate, Imputed(segments, *rows), facts)


class _Regular(NamedTuple):
    """The regular visits within follow-up, sorted by stratum and time."""

    spell: Ints
    record: Ints
    rank: Ints


class _Group(NamedTuple):
    """Some columns of the design, the visits that see them, and the data they are made of."""

    seen: Bools
    columns: list[int]
    names: list[str]


def averaged(
    sample: Sample, records: Records, build: Builder, options: VisitOptions, missing: str
) -> Prepared:
    """Means over the regular visits, smoothed or pooled."""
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
    linear, pooled = rate.is_linear(design.offset), options.between_visits == "stationary"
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
            _Group(complete, np.setdiff1d(np.arange(len(needs)), fixed).tolist(), records.names)
        ]
    schedules = [_schedule(sample, records, visits, rows, group, fixed) for group in groups]
    counts = [f"{len(each.spell):,} of {each.label}" for each in schedules]
    facts["regular visits"] = first_few(counts) if len(counts) > 1 else len(schedules[0].spell)
    elsewhere = np.count_nonzero(records.usable(options.regular)) - len(
        dense_codes(visits.record)[1]
    )
    if elsewhere:
        facts["visits outside follow-up, unused"] = int(elsewhere)
    if options.at_events == "carry_forward":
        facts["values at events"] = "carried forward where not measured"
    if pooled:
        return Prepared(design, rate, Stationary(schedules[0], known, at_events), facts)

    span, power, search = Span.of(sample), KERNEL_POWERS[options.kernel], None
    if isinstance(options.bandwidth, str):
        bandwidth, search = choose_bandwidth(sample, schedules, varying, span, power)
    elif (bandwidth := float(options.bandwidth)) >= span.half:
        raise DataError(
            f"bandwidth must be below tau/2, half the span of follow-up, which is {span.half:.6g}; "
            f"got {bandwidth:g}."
        )
    else:
        smallest_bandwidth(sample, schedules, span, bandwidth).check(bandwidth, span)
    chosen = "" if search is None else ", cross-validated"
    facts["bandwidth"] = f"{bandwidth:.4g} ({options.kernel}{chosen})"
    source = Smoothed(schedules, known, at_events, span, bandwidth, power)
    return Prepared(design, rate, source, facts, bandwidth, search)


def _regular_visits(sample: Sample, records: Records, column: str | None) -> _Regular:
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


def _needs(design: Design, records: Records) -> list[list[str]]:
    """Per column of the design, the visits' columns that it is made of."""
    needs: list[list[str]] = [[] for _ in design.names]
    for term, places in design.terms.items():
        for j in places:
            needs[j] = [name for name in records.names if name in design.uses[term]]
    return needs


def _by_schedule(needs: list[list[str]], given: dict[str, Bools]) -> list[_Group]:
    """Group the design's columns by the visits at which they are seen."""
    groups: dict[bytes, _Group] = {}
    for j, names in enumerate(needs):
        if names:
            seen = np.all([given[name] for name in names], axis=0)
            _, columns, labels = groups.setdefault(
                np.packbits(seen).tobytes(), _Group(seen, [], [])
            )
            columns.append(j)
            labels += [name for name in names if name not in labels]
    if not groups:
        raise DataError("The formula names a column of visits, but no term is made of it.")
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
    sample: Sample, records: Records, visits: _Regular, rows: Rows, group: _Group, fixed: Ints
) -> Schedule:
    kept = None if group.seen.all() else np.flatnonzero(group.seen)
    spell, record, rank = (take(each, kept) for each in visits)
    stratum, n_strata = strata_of(sample, spell), len(sample.strata)
    times = Times(take(records.visits.time, record), group_offsets(stratum, n_strata))
    unit = dense_codes(sample.spells.subject * n_strata + strata_of(sample))[0]
    columns = np.append(group.columns, fixed).astype(np.int64)
    rows = rows if kept is None else rows.take(kept)
    if not np.array_equal(columns, np.arange(rows.x.shape[1])):
        rows = rows._replace(x=rows.x.take(columns, axis=1))
    label = first_few(map(repr, group.names))
    return Schedule(label, spell, stratum, times, rank, unit, rows, columns, len(group.columns))
