"""A table with its title, facts and notes, as text and as HTML."""

import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from html import escape

import pandas as pd


@dataclass(frozen=True, repr=False)
class Summary:
    """What printing a result shows. `table` holds its numbers as a DataFrame."""

    title: str
    table: pd.DataFrame
    facts: Mapping[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        width = max(map(len, self.facts), default=0)
        facts = [f"  {name:<{width}}  {_fact(value)}" for name, value in self.facts.items()]
        table = self._cells().to_string() if len(self.table) else "No coefficients."
        notes = [textwrap.fill(note, 88) for note in self.notes]
        return "\n".join([self.title, *facts, "", table, *([""] if notes else []), *notes])

    def _repr_html_(self) -> str:
        facts = "".join(
            f"<tr><th>{escape(name)}</th><td>{escape(_fact(value))}</td></tr>"
            for name, value in self.facts.items()
        )
        table = self._cells().to_html(escape=True) if len(self.table) else "<p>No coefficients.</p>"
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><b>{escape(self.title)}</b><table>{facts}</table>{table}{notes}</div>"

    def _cells(self) -> pd.DataFrame:
        return pd.DataFrame(
            {name: column.map(_FORMATS.get(name, _number)) for name, column in self.table.items()}
        )


def _fact(value: object) -> str:
    return f"{value:,}" if isinstance(value, int) else str(value)


def _number(value: object) -> str:
    if not isinstance(value, float):
        return _fact(value)
    return f"{value:.4f}" if value == 0 or 1e-3 <= abs(value) < 1e5 else f"{value:.3e}"


def _pvalue(value: float) -> str:
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _statistic(value: float) -> str:
    return f"{value:.4f}" if abs(value) < 1e5 else _number(value)


_FORMATS: dict[object, Callable[[float], str]] = {"p": _pvalue, "z": _statistic, "t": _statistic}
