"""Some of the subjects, chosen by a condition at entry or by id."""

import ast
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Bools
from recurx._data.columns import is_absent
from recurx._data.messages import counted, name_ids, show, tally
from recurx._data.ordering import order_by, take
from recurx._data.spells import Column
from recurx._data.study import Study
from recurx._data.visits import Visits
from recurx._errors import DataError, DataWarning, check_option, first_few, warn

_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`([^`]*)`""")
_ASKS_IF_MISSING = ("isna", "notna", "isnull", "notnull")
_WHOLE = " (counted before subjects were chosen)"


def subset(study: Study, which: Any, missing: str) -> Study:
    """The subjects who meet a condition or are in a list, with all that is recorded of them."""
    check_option("missing", missing, ("raise", "drop"))
    dropped: dict[str, int] = {}
    if isinstance(which, str):
        keep = _meeting(study.unpaused or study, which, missing, dropped)
        why = f"meets {which!r} at entry"
    else:
        keep, why = _listed(study.ids, which), "with follow-up is in the list of ids"
    if not np.diff(study.rows.offsets)[keep].any():
        raise DataError(f"No subject {why}.")
    return _of_subjects(study, keep, Counter(dropped))


def _of_subjects(study: Study, keep: Bools, lost: Counter[str]) -> Study:
    return replace(
        study,
        ids=study.ids[keep],
        rows=study.rows.of_subjects(keep),
        unpaused=study.unpaused and _of_subjects(study.unpaused, keep, lost),
        death=None if study.death is None else study.death[keep],
        visits=study.visits and _records_of(study.visits, keep),
        changes=study.changes and _records_of(study.changes, keep),
        paused=study.paused and study.paused.removesuffix(_WHOLE) + _WHOLE,
        dropped=dict(Counter(study.dropped) + lost),
    )


def _records_of(records: Visits, keep: Bools) -> Visits:
    kept = np.flatnonzero(keep[records.subject])
    return replace(
        records,
        subject=(np.cumsum(keep) - 1)[records.subject[kept]],
        time=records.time[kept],
        columns={name: take(column, kept) for name, column in records.columns.items()},
        at_event=records.at_event[kept],
    )


def _listed(ids: pd.Index, given: Any) -> Bools:
    if not pd.api.types.is_list_like(given) or getattr(given, "ndim", 1) != 1:
        raise TypeError(
            f"where takes a condition as text, or a list of ids; got {type(given).__name__}."
        )
    wanted, keep = pd.Index(list(given)), np.zeros(len(ids), np.bool_)
    if wanted.inferred_type == "boolean":
        raise DataError("where takes ids, not True and False. Pass data.ids[mask].")
    alike = len(wanted) and wanted.nlevels == ids.nlevels
    found = ids.get_indexer(wanted) if alike else np.full(len(wanted), -1)
    if len(unknown := wanted[found < 0].unique()):
        raise DataError(
            f"The data lack {counted(len(unknown), 'id')} of the list: {show(unknown)}. "
            f"Their ids are {show(ids)}."
        )
    keep[found] = True
    return keep


def _meeting(study: Study, condition: str, missing: str, dropped: dict[str, int]) -> Bools:
    text, names, may_lack = _parsed(condition)
    rows = study.rows
    subject = np.flatnonzero(np.diff(rows.offsets))
    first = rows.offsets[subject]
    if study.event_types[1:]:
        first = order_by(rows.subject(), len(study.ids), rows.start)[first]
    if study.type_name in names.values():
        raise DataError(f"Column {study.type_name!r} is the event type: choose one with select().")
    found = study.unmerged(list(names.values())).columns
    columns = {alias: take(found[name], first) for alias, name in names.items()}
    frame = pd.DataFrame({alias: _plain(column) for alias, column in columns.items()})
    try:
        met = frame.eval(text, engine="python", local_dict={}, global_dict={})
    except (TypeError, ValueError, AttributeError, NotImplementedError) as error:
        raise DataError(f"The condition {condition!r} cannot be evaluated: {error}") from None
    if not (isinstance(met, pd.Series) and met.dtype.kind == "b" and len(met) == len(subject)):
        raise DataError(f"The condition {condition!r} is not true or false of each subject.")
    unknown = np.zeros(len(subject), np.bool_)
    for alias in (alias for alias in columns if alias not in may_lack):
        unknown |= is_absent(columns[alias])
        if missing == "raise" and unknown.any():
            raise DataError(
                f"Column {names[alias]!r} is missing at entry for "
                f'{name_ids(study.ids[subject[unknown]])}. Pass missing="drop" to leave them out.'
            )
    tally(dropped, "subjects with missing values", unknown.sum())
    if ends := [name for name in names.values() if name in study.outcomes]:
        warn(
            f"The condition uses {first_few(map(repr, ends))}, read in each subject's first row. "
            "How follow-up ends is not known at entry, so choosing by it biases the estimates.",
            DataWarning,
        )
    keep = np.zeros(len(study.ids), np.bool_)
    keep[subject] = met.to_numpy(np.bool_, na_value=False) & ~unknown
    return keep


def _parsed(condition: str) -> tuple[str, dict[str, str], set[str]]:
    """The text without back quotes; its columns by alias; and those tested for being missing."""
    quoted: dict[str, str] = {}

    def alias(match: re.Match[str]) -> str:
        if match[1] is None:
            return match[0]
        quoted[name := f"quoted_{match[1].encode().hex()}"] = match[1]
        return name

    text = _QUOTED.sub(alias, condition).strip().replace("\n", " ")
    try:
        tree = ast.parse(text, mode="eval")
    except SyntaxError:
        raise DataError(
            f"The condition {condition!r} cannot be read. Write it as in "
            "\"age >= 65 and sex == 'F'\", with values in full and odd names in back quotes."
        ) from None
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    used = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    asked = [f.value for f in called if isinstance(f, ast.Attribute) and f.attr in _ASKS_IF_MISSING]
    return text, {name: quoted.get(name, name) for name in used}, set(map(ast.unparse, asked))


def _plain(column: Column) -> Any:
    """Labels as their values, so that text and dates compare by order."""
    if not isinstance(column, pd.Categorical) or column.ordered:
        return column
    return pd.Series(column.categories).reindex(column.codes).array
