"""Signs that a table which can be read does not mean what it says."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from recurx._core.types import Bools, Floats, Ints
from recurx._data.frames import Table
from recurx._data.groups import dense_codes
from recurx._data.messages import counted, name_ids
from recurx._data.ordering import after, take
from recurx._data.records import Records
from recurx._data.roles import Keys
from recurx._data.times import AN_ERA, Times, date_value
from recurx._errors import DataError, DataWarning, warn

#: No follow-up reaches this date, even where dates are shifted into the future for privacy.
NEVER = date_value("2250-01-01")
_FAR = date_value("2049-12-31")
#: Runs of nines, and the last day of 9999 as digits, in SAS and Stata, in R, and in Excel.
_NUMBERS_FOR_NEVER = (*(10**k - 1 for k in range(3, 11)), 9999_12_31, 2936549, 2932896, 2958465)
_STATUS, _COUNTS = ("event", "status"), ("count", "events", "n_events")
_LONG_AGO = date_value("1900-01-01")


def placeholders(end: Times, others: Sequence[Times]) -> Bools | None:
    """Where an end of follow-up, such as 9999-12-31, stands for "not yet"; None if nowhere."""
    top = np.fmax.reduce(end.values, initial=-np.inf)
    dated = end.kind == "dates"
    if dated and top >= NEVER:
        return end.values >= NEVER
    if not (top >= _FAR if dated else top in _NUMBERS_FOR_NEVER):
        return None
    alike = [each.values for each in (end, *others) if each.kind == end.kind]
    rest = max(values.max(initial=-np.inf, where=values < top) for values in alike)
    apart = top > rest + AN_ERA if dated else top > 2 * rest > 0
    return end.values == top if apart else None


def warn_of_placeholders(end: Times, keys: Keys, rows: Bools, advice: str) -> None:
    """Warn if any ``rows`` of the table end follow-up on a placeholder."""
    if (rows := keys.present(rows)).any():
        warn(
            f"Column {end.name!r} seems to mark follow-up that has not ended: it is "
            f"{end.show(rows)} in {counted(rows.sum(), 'row')} ({name_ids(keys.ids(rows))}), and "
            f"all the time until then counts as time at risk. {advice}",
            DataWarning,
        )


def warn_of_early_starts(begin: Times, keys: Keys) -> None:
    """Databases write 1900-01-01, or the year 1, for a date that is not known."""
    first = np.fmin.reduce(begin.values, initial=np.inf) if begin.kind == "dates" else np.inf
    if first > _LONG_AGO:
        return
    rows = begin.values == first
    following = begin.values.min(initial=np.inf, where=begin.values > first)
    if first + AN_ERA < following < np.inf and (rows := keys.present(rows)).any():
        warn(
            f"Column {begin.name!r} seems to mark unknown dates: it is {begin.show(rows)} in "
            f"{counted(rows.sum(), 'row')} ({name_ids(keys.ids(rows))}), and all the time since "
            "then counts as time at risk. Give the true dates, or make them missing.",
            DataWarning,
        )


def check_open_ends(
    table: Table, keys: Keys, name: str, rows: Bools, missing: str, advice: str
) -> None:
    """Refuse ``rows`` whose follow-up has no end. To drop them is to drop the living."""
    if not (rows := keys.present(rows)).any():
        return
    found = (
        f"Column {name!r} of {table.place} is missing or infinite: in "
        f"{counted(rows.sum(), 'row')}, {name_ids(keys.ids(rows))}."
    )
    if missing == "raise":
        raise DataError(f"{found} {advice}")
    warn(
        f"{found} Leaving out those who are still followed biases the rates. {advice}", DataWarning
    )


def warn_of_another_scale(records: Records, entry: Floats, exit: Floats, unit: str | None) -> None:
    """Numbers beside dates may count from another origin, or in another unit."""
    entry, exit = take(entry, records.subject), take(exit, records.subject)
    astray = after(records.time, exit) | (after(entry, records.time) & (records.time >= 0))
    if 2 * astray.sum() > len(astray):
        warn(
            f"Column {records.time_name!r} of {records.table.place} is read as {unit} since the "
            f"origin, which puts {astray.sum():,} of its {len(astray):,} rows outside follow-up. "
            "Check origin= and unit=, or give dates.",
            DataWarning,
        )


def warn_of_the_last_day(events: Records, exit: Floats, day: float, ids: pd.Index) -> None:
    """A date is its day's first instant, so an admission at noon follows a death on that date."""
    exit = take(exit, events.subject)
    if (late := after(events.time, exit) & after(exit + day, events.time)).any():
        warn(
            f"Column {events.time_name!r} has times of day, but follow-up ends on dates, at their "
            f"first instant. That puts {counted(late.sum(), 'event')} of the last day outside it: "
            f"{name_ids(ids[events.subject[late]])}. To count such events, cut their times to "
            'dates, as .dt.floor("D") does.',
            DataWarning,
        )


def warn_of_unread_columns(events: Table, roles: set[object], increment: str | None) -> None:
    """Warn of a status or a count in the events table, where each row is read as one event."""
    for name in events.names if increment is None else ():
        word = str(name).casefold()
        if name in roles or word not in (*_STATUS, *_COUNTS) or events.names.count(name) > 1:
            continue
        values = events.column(name)
        if not isinstance(values, np.ndarray):
            continue
        if word in _STATUS and (values == 0).any() and not (values > 1).any():
            holds, advice = "is 0 in some", "If those are no events, leave them out."
        elif word in _COUNTS and ((values == 0) | (values > 1)).any():
            holds, advice = "is not 1 in all", f"If it counts events, pass increment={name!r}."
        else:
            continue
        warn(
            f"Each row of the events table is one event, but column {name!r} {holds}. {advice}",
            DataWarning,
        )


def warn_of_copies(
    events: Records, opens: Bools, roles: Sequence[object], sure: set[object]
) -> None:
    """Warn if nearly all the sorted events stand twice, or some other number of times.

    Events that truly share a day or a month come in odd numbers at least as often as in even ones.
    ``opens`` marks each subject's distinct times. Rows differ if any column but ``roles`` does; a
    serial number does not count, unless it is in ``sure``.
    """
    if 1.5 * np.count_nonzero(opens) >= len(opens):
        return
    group = np.cumsum(opens) - 1
    if _copies(np.bincount(group)) == 1:
        return
    for name in events.table.names:
        if name not in roles:
            with suppress(TypeError, ValueError, NotImplementedError):  # such as a column of lists
                codes, distinct = pd.factorize(events.column(name), use_na_sentinel=False)
                if len(distinct) < len(codes) or name in sure:
                    group = dense_codes(group * len(distinct) + codes)[0]
    sizes = np.bincount(group)
    if (copies := _copies(sizes)) > 1:
        often = "twice" if copies == 2 else f"{copies} times"
        warn(
            f"Nearly every row of the events table stands {often}: "
            f"of its {len(group):,} events, {len(sizes):,} are distinct. Each row counts, which "
            f"multiplies the rates by {copies}. If the table was loaded or joined more than once, "
            "remove the copies, as drop_duplicates() does.",
            DataWarning,
        )


def _copies(sizes: Ints) -> int:
    """The number that divides nearly all the sizes, and not by chance."""
    frequency = np.bincount(sizes, minlength=2)
    for copies in sorted({2, 3, int(frequency.argmax())} - {0, 1}, reverse=True):
        share = frequency[::copies].sum() / len(sizes)
        # By chance the share is a half at most, with a standard error of 0.5 / sqrt(n).
        clear = share >= max(0.8, 0.5 + 1.5 / np.sqrt(len(sizes)))
        if clear or (len(sizes) >= 3 and (sizes == copies).all()):
            return copies
    return 1
