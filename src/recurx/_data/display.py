"""Data as people look at it: a summary, and counting-process rows."""

from html import escape
from typing import Any

import numpy as np
import pandas as pd

from recurx._data.history import split_at_events
from recurx._data.messages import counted, list_dropped
from recurx._data.ordering import take
from recurx._data.roles import id_columns
from recurx._data.study import Study
from recurx._errors import first_few


def _covariates(study: Study) -> list[str]:
    hidden = {*study.roles, *(study.visits.columns if study.visits else ())}
    return [name for name in study.names() if name not in hidden]


def describe(study: Study) -> list[tuple[str, str]]:
    """The lines of the summary, as pairs of heading and text."""
    rows, events, types = study.rows, study.rows.events, study.event_types
    lines = [("Subjects", f"{len(study.ids):,}"), ("Events", f"{events.total():,}")]
    length, unit = rows.stop - rows.start, f" {study.unit}" if study.unit else ""
    totals = [length.sum()]
    if rows.kind is not None:
        counts = np.bincount(rows.kind[events.row], events.count, len(types))
        totals = np.bincount(rows.kind, length, len(types)).tolist()
        for label, count, total in zip(types[:20], counts, totals, strict=False):
            lines.append((f"  {label}", f"{count:,.0f} in {_figure(total)}{unit} at risk"))
        if len(types) > 20:
            lines.append(("  ...", counted(len(types) - 20, "more type")))
    if study.death is not None:
        lines.append(("Deaths", f"{np.isfinite(study.death).sum():,}"))
    text = f"from {_figure(rows.start.min())} to {_figure(rows.stop.max())}{unit}"
    if len(totals) == 1:
        mean = totals[0] / len(study.ids)
        text += f"; {_figure(totals[0])} in all, {_figure(mean)} a subject"
    lines.append(("Follow-up", text))
    if study.paused:
        lines.append(("Episodes", study.paused))
    lines.append(("Covariates", first_few(_covariates(study), 12) or "none"))
    for heading, records in (("Changes", study.changes), ("Visits", study.visits)):
        if records is not None:
            names = first_few(records.columns, 12)
            lines.append((heading, f"{counted(len(records.time), 'record')} of {names}"))
    if study.dropped:
        lines.append(("Dropped", list_dropped(study.dropped)))
    return lines


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e15 else f"{value:.4g}"


def as_text(study: Study) -> str:
    """The summary for a terminal."""
    lines = describe(study)
    width = max(len(heading) for heading, _ in lines)
    return "\n".join(["EventData", *(f"  {heading:<{width}}  {text}" for heading, text in lines)])


def as_html(study: Study) -> str:
    """The summary for a notebook."""
    style = 'style="text-align: left; white-space: pre-wrap"'
    cells = "".join(
        f"<tr><th {style}>{escape(heading)}</th><td {style}>{escape(text)}</td></tr>"
        for heading, text in describe(study)
    )
    return f"<table><caption>EventData</caption>{cells}</table>"


def as_frame(study: Study) -> pd.DataFrame:
    """One row for each stretch of follow-up, cut at every event and change."""
    spells = split_at_events(study.unmerged(_covariates(study))).spells

    def per_row(values: Any, dtype: type) -> Any:
        out: Any = np.zeros(len(spells.start), dtype)
        out[spells.event_spell] = values
        return out

    made = {"start": spells.start, "stop": spells.stop, "event": per_row(1, np.int64)}
    if spells.event_size is not None:
        made["increment"] = per_row(spells.event_size, np.float64)
    if spells.terminal is not None:
        made["terminal"] = spells.terminal.astype(np.int64)
    ids = study.ids.take(spells.subject)
    named = {name: ids.get_level_values(j) for j, name in enumerate(id_columns(study.id_name))}
    if study.type_name is not None:
        named[study.type_name] = take(pd.Categorical(study.event_types), spells.event_type)
    frame = dict(made)
    for name, values in {**named, **spells.columns}.items():
        while name in frame:
            name += "_"
        frame[name] = values
    order = [*list(frame)[len(made) :][: len(named)], *made]
    return pd.DataFrame({name: frame[name] for name in order} | frame, copy=True)
