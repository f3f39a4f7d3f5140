"""The covariates that the three parts draw on: g(N), the states' indicators, and X."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from recurx._core.matrices import centre_columns
from recurx._core.threads import run_chunks
from recurx._core.types import Floats, Ints
from recurx._data.encoders import Encoding
from recurx._data.formula import Formula
from recurx._data.ordering import take
from recurx._data.queries import check_size
from recurx._errors import DataError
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
    segments: Ints,
    formula: Formula,
    types: Sequence[object],
    count_effect: CountEffect,
    state_effects: bool,
) -> tuple[DynamicTerms, Floats]:
    """The centred matrix on some segments. The first state ever occupied is the reference."""
    n = len(segments)
    columns = {name: histories.column(name, segments) for name in formula.variables}
    design = formula.build(columns, n, row_ids=lambda rows: histories.ids_of(segments[rows]))
    if design.offset is not None:
        raise DataError("The joint model takes no offset: its three parts share the formula.")

    check_size(n * len(types), "The counts")
    counts = [histories.counts(kind, segments) for kind in range(len(types))]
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
    lookups = [(table, each) for each in counts]

    indicated = {}
    for role in ("marker", "health"):
        spans[role] = range(0)
        if state_effects and (space := histories.spaces.get(role)) is not None:
            state = take(histories.states[role], segments)
            indicated[role] = np.flatnonzero(np.bincount(state))[1:]
            spans[role] = range(len(names), len(names) + len(indicated[role]))
            groups[space.column] = list(spans[role])
            names += [f"{space.column}[T.{label}]" for label in space.labels[indicated[role]]]
            lookups.append((np.eye(len(space)).take(indicated[role], axis=1), state))
    spans["covariates"] = range(len(names), len(names) + len(design.names))
    groups |= {term: [len(names) + j for j in own] for term, own in design.terms.items()}
    names += design.names
    check_size(n * len(names), "The design")
    x = _side_by_side([*lookups, (design.matrix, None)], n)
    centre = centre_columns(x)
    return DynamicTerms(names, groups, spans, indicated, centre, count_effect, design.encoder), x


def _side_by_side(tables: Sequence[tuple[Floats, Ints | None]], n: int) -> Floats:
    """Rows looked up in some tables (None for all in order), joined a cacheful at a time."""
    out = np.empty((n, sum(table.shape[1] for table, _ in tables)))

    def fill(a: int, b: int) -> None:
        parts = [t[a:b] if row is None else t.take(row[a:b], axis=0) for t, row in tables]
        np.concatenate(parts, axis=1, out=out[a:b])

    run_chunks(fill, n, 4096)
    return out
