"""The covariates that the three parts draw on: g(N), the states' indicators, and X."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recurx._core.segments import SegmentRows
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.encoders import Encoding
from recurx._data.formula import Formula
from recurx._data.groups import dense_codes, group_codes
from recurx._data.ordering import take
from recurx._data.queries import check_size
from recurx._errors import DataError
from recurx._models.joint.exposure import Exposure
from recurx._models.joint.histories import Histories

CountEffect = Callable[[Floats], Any] | None


def count_features(function: CountEffect, largest: int) -> Floats:
    """(largest + 1, d): g at the counts from 0 up."""
    check_size(largest, "The table of count_effect")
    counts = np.arange(largest + 1.0)
    if function is None:
        return np.empty((len(counts), 0))
    if not callable(function):
        raise TypeError(f"count_effect is a function such as np.log1p, or None; got {function!r}.")
    with np.errstate(all="ignore"):
        table = np.array(function(counts), dtype=np.float64, order="C")
    if table.shape[:1] != counts.shape or table.ndim > 2:
        raise ValueError("count_effect must give one value, or one row of values, for each count.")
    return table.reshape(len(counts), -1)


@dataclass(frozen=True)
class DynamicTerms:
    """The columns of one matrix, of which each part takes some."""

    names: list[str]
    groups: dict[str, list[int]]
    """Each term's columns."""
    spans: dict[str, range]
    """The columns of ``"counts"``, ``"marker"``, ``"health"`` and ``"covariates"``."""
    indicated: dict[str, Ints]
    """By role, the states that have an indicator."""
    centre: Floats
    """What was taken off each column."""
    count_effect: CountEffect
    encoder: Encoding

    def groups_at(self, column: Sequence[int] | Ints) -> dict[str, list[int]]:
        """Each term's positions among coefficients that multiply the columns ``column``."""
        found = {
            term: [k for k, j in enumerate(column) if j in own] for term, own in self.groups.items()
        }
        return {term: positions for term, positions in found.items() if positions}


def build_terms(
    histories: Histories,
    exposure: Exposure,
    formula: Formula,
    types: Sequence[object],
    count_effect: CountEffect,
    state_effects: bool,
) -> tuple[DynamicTerms, SegmentRows]:
    """The centred rows of the time at risk. The first state ever occupied is the reference."""
    segments, n = histories.at_risk, len(exposure.start)
    design, units, first = _covariates(histories, exposure, formula)

    check_size(n * len(types), "The counts")
    opens = np.zeros(n + 1, np.bool_)
    opens[exposure.first] = opens[exposure.event_row + 1] = True
    runs = np.flatnonzero(opens[:n])
    counts = histories.counts(len(types), segments[runs])
    table = count_features(count_effect, max(int(each.max()) for each in counts))
    if len(bad := np.flatnonzero(~np.isfinite(table).all(axis=1))):
        raise ValueError(f"count_effect is not finite at a count of {bad[0]}.")
    stem = "count"
    while stem in [*design.terms, *(space.column for space in histories.spaces.values())]:
        stem += "_"
    features = [stem] if table.shape[1] == 1 else [f"{stem}{j}" for j in range(table.shape[1])]
    suffixes = [f"[{kind}]" for kind in types] if len(types) > 1 else [""]
    names = [feature + suffix for suffix in suffixes for feature in features]
    spans, groups = {"counts": range(len(names))}, {stem: list(range(len(names)))}
    # A pattern's key has a digit for its counts, and one for each state that has an effect.
    key, distinct = group_codes(counts)
    digits = [np.hstack([table[distinct.get_level_values(q)] for q in range(len(types))])]
    key = key.repeat(np.diff(runs, append=n))
    del counts, runs

    indicated = {}
    for role in ("marker", "health"):
        spans[role] = range(0)
        if state_effects and (space := histories.spaces.get(role)) is not None:
            state = take(histories.states[role], segments)
            indicated[role] = np.flatnonzero(np.bincount(state))[1:]
            spans[role] = range(len(names), len(names) + len(indicated[role]))
            groups[space.column] = list(spans[role])
            names += [f"{space.column}[T.{label}]" for label in space.labels[indicated[role]]]
            digits.append(np.eye(len(space)).take(indicated[role], axis=1))
            key *= len(space)
            key += state
    spans["covariates"] = range(len(names), len(names) + len(design.names))
    groups |= {term: [len(names) + j for j in own] for term, own in design.terms.items()}
    names += design.names
    check_size(n * len(names), "The design")
    pattern, keys = dense_codes(key)
    del key
    places = np.unravel_index(keys, [len(each) for each in digits])
    patterns = np.hstack([each[place] for each, place in zip(digits, places, strict=True)])
    some = np.arange(0, n, n // 1024 + 1)
    left = patterns[pattern[some]].mean(axis=0)
    right = units[first.searchsorted(some, "right") - 1].mean(axis=0)
    patterns -= left
    x = SegmentRows.of(patterns, units - right, pattern, np.append(first, n))
    centre = np.append(left, right)
    return DynamicTerms(names, groups, spans, indicated, centre, count_effect, design.encoder), x


def _covariates(
    histories: Histories, exposure: Exposure, formula: Formula
) -> tuple[Design, Floats, Ints]:
    """The design; its row for each run over which a subject's stands still; and where those start.

    A term such as a spline learns from the rows that it is given, and must see them all.
    """
    bare = {term.strip() for term in formula.text.split("+")} <= {"1", *histories.fixed}
    segments = histories.at_risk[exposure.first] if bare else histories.at_risk
    columns = {name: histories.column(name, segments) for name in formula.variables}
    design = formula.build(columns, len(segments), row_ids=lambda i: histories.ids_of(segments[i]))
    if design.offset is not None:
        raise DataError("The joint model takes no offset: its three parts share the formula.")
    if bare:
        return design, design.matrix, exposure.first
    opens = np.append(True, (design.matrix[1:] != design.matrix[:-1]).any(axis=1))
    opens[exposure.first] = True
    return design, design.matrix[opens], np.flatnonzero(opens)
