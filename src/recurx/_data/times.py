"""Numbers, durations and dates to one time scale."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from recurx._core.types import Bools, Floats
from recurx._data.columns import as_numbers, contiguous, looks_numeric, to_column, unusable
from recurx._data.frames import Table
from recurx._data.ordering import take
from recurx._errors import DataError, DataWarning, check_option, warn

_DAY = 86_400e6
#: Dates are held as microseconds since 1970, which floats carry exactly.
_UNITS = {"days": _DAY, "weeks": 7 * _DAY, "months": 365.25 / 12 * _DAY, "years": 365.25 * _DAY}
#: A date this far from all others is none of them.
AN_ERA = 20 * _UNITS["years"]
_WITNESSES = 32
_YEAR_FIRST = r"\d{4}[-/]\d{1,2}[-/]\d{1,2}(?:$|[T ])"
_ZONE = r"(:\d\d(?:\.\d+)?)\s*(?:Z|[-+]\d\d(?::?\d\d)?)$"
_PACKED = re.compile(r"(19|20)\d\d[01]\d[0-3]\d")
_YEAR_LAST = re.compile(r"\d{1,2}[-/.]\d{1,2}[-/.]\d{2,4}\b")


@dataclass(frozen=True)
class Times:
    """A column of times as it was given, with NaN for missing."""

    name: str
    kind: str
    """``"numbers"``, ``"durations"`` or ``"dates"``."""
    values: Floats
    """For dates, what the local clock showed."""
    utc: Floats | None = None
    """For dates with a zone, the instants."""
    zone: Any = None

    def has_hours(self) -> bool:
        """Whether these are dates with times of day, to judge by a sample."""
        return self.kind == "dates" and not _whole_days(
            self.values[:: 1 + len(self.values) // 4096]
        )

    def witnesses(self) -> "Times":
        """A few of these times, from which a `Clock` concludes what it does from all."""
        rows = np.flatnonzero(~np.isnan(self.values))
        chosen = [rows[:: len(rows) // _WITNESSES + 1]]
        for values in (self.values, self.utc) if len(rows) else ():
            if values is not None:
                days = values[rows] / _DAY
                chosen.append(
                    rows[[days.argmin(), days.argmax(), (days > np.floor(days)).argmax()]]
                )
        rows = np.concatenate(chosen)
        return replace(self, values=self.values[rows], utc=take(self.utc, rows))

    def show(self, rows: Bools) -> str:
        """The first of some times, for a message."""
        value = self.values[rows][0]
        return (
            str(np.datetime64(int(value // _DAY), "D")) if self.kind == "dates" else f"{value:.10g}"
        )


def date_value(text: str) -> float:
    """An ISO date as `Times` holds it."""
    return float(np.datetime64(text, "us").astype(np.int64))


def read_times(table: Table, name: str) -> Times:
    """Read a column of numbers, durations, dates or ISO text."""
    raw = table.raw(name)
    if isinstance(raw, np.ndarray):
        if raw.dtype.kind == "b":
            raise DataError(f"Column {name!r} holds True and False, not times.")
        return Times(name, "numbers", contiguous(raw, np.float64))
    return _from_series(raw, name)


def read_origin(table: Table, origin: Any) -> Times | None:
    """Read ``origin``: a column of the table, or one date or number."""
    if origin is None:
        return None
    if isinstance(origin, str) and (origin in table.names or not origin[:1].isdigit()):
        return read_times(table, origin)
    if not pd.api.types.is_scalar(origin) or pd.isna(origin):
        raise ValueError(f"origin must be a column, a date or a number; got {origin!r}.")
    return read_instant(origin, "origin")


def read_instant(value: Any, option: str) -> Times:
    """Read an option that is one date or number."""
    is_word = isinstance(value, str) and not value.strip()[:1].isdigit()
    if pd.api.types.is_scalar(value) and not is_word and not pd.api.types.is_bool(value):
        times = _from_series(pd.Series([value]), option)
        if np.isfinite(times.values[0]):
            return times
    raise ValueError(f'{option} must be a number or a date such as "2020-12-31"; got {value!r}.')


def _from_series(raw: pd.Series, name: str) -> Times:
    if isinstance(raw.dtype, pd.ArrowDtype) and raw.dtype.kind in "mM":
        zone = getattr(raw.dtype.pyarrow_dtype, "tz", None)
        plain = "timedelta64[us]" if raw.dtype.kind == "m" else "datetime64[us]"
        raw = raw.astype(pd.DatetimeTZDtype("ns", zone) if zone else plain)
    if raw.dtype.kind == "m":
        return Times(name, "durations", _microseconds(raw))
    if isinstance(raw.dtype, pd.DatetimeTZDtype):
        local, utc = raw.dt.tz_localize(None), raw.dt.tz_convert(None)
        return Times(name, "dates", _microseconds(local), _microseconds(utc), raw.dt.tz)
    if raw.dtype.kind == "M":
        return Times(name, "dates", _microseconds(raw))
    if raw.dtype == object and infer_dtype(raw, skipna=True) == "timedelta":
        return Times(name, "durations", _microseconds(pd.to_timedelta(raw)))
    if raw.dtype == object and isinstance(next(iter(raw.dropna()), None), datetime.date):
        # Objects may mix dates with datetimes, and zones: their ISO text carries all of that.
        codes, distinct = pd.factorize(raw)
        column = to_column(pd.Series([*map(str, distinct), None], dtype=object)).take(codes)
    else:
        column = to_column(raw)
    if isinstance(column, pd.Categorical) and len(column.categories):
        labels = column.categories
        if labels.dtype.kind not in "iuf":
            return _from_text(column, name)
    return Times(name, "numbers", as_numbers(column, name))


def _from_text(column: pd.Categorical, name: str) -> Times:
    """Parse each distinct text once."""
    occurs = np.zeros(len(column.categories) + 1, np.bool_)
    occurs[column.codes] = True
    used = np.flatnonzero(occurs[:-1])
    text = column.categories[used].astype(str).str.strip()
    readable = np.asarray(text.str.match(_YEAR_FIRST), np.bool_)
    if not readable.all():
        example = text[~readable][0]
        if _YEAR_LAST.match(example):
            raise DataError(
                f"Column {name!r} holds dates such as {example!r}, where the order of day and "
                "month is ambiguous. Write them as YYYY-MM-DD, or convert them with "
                "pandas.to_datetime(..., format=...)."
            )
        if not readable.any() and looks_numeric(text) and not _PACKED.fullmatch(example):
            as_numbers(column, name)
        raise _no_date(name, example)

    def parse(values: pd.Index) -> Floats:
        parsed = pd.to_datetime(values, format="ISO8601", utc=True, errors="coerce")
        by_code = np.full(len(occurs), np.nan)
        by_code[used] = _microseconds(parsed.tz_convert(None))
        for j in np.flatnonzero(parsed.isna()):  # where pandas counts nanoseconds, it ends in 2262
            try:
                by_code[used[j]] = date_value(local[j])
            except ValueError:
                raise _no_date(name, text[j]) from None
        return by_code[column.codes]

    local = text.str.replace(_ZONE, r"\1", regex=True)
    return Times(name, "dates", parse(local), None if local.equals(text) else parse(text))


def _no_date(name: str, example: str) -> DataError:
    return DataError(
        f"Column {name!r} holds the text {example!r}, which is not a date written as YYYY-MM-DD. "
        "Convert the column first, with pandas.to_datetime(..., format=...) or pandas.to_numeric."
    )


def _microseconds(values: Any) -> Floats:
    array = values.to_numpy()
    # Coarser units are scaled as floats: a database's infinite date would overflow.
    factor = {"s": 1e6, "ms": 1e3}.get(np.datetime_data(array.dtype)[0])
    if factor is None:
        array = array.astype(f"{array.dtype.kind}8[us]", copy=False)
    out = array.view(np.int64) * (factor or 1.0)
    out[np.isnat(array)] = np.nan
    return out


def _whole_days(values: Floats) -> bool:
    days = values / _DAY
    return not (days > np.floor(days)).any()


class Clock:
    """Puts all the time columns of one data set on one scale.

    Where these are one partition's columns, ``elsewhere`` are witnesses of all partitions'.
    """

    def __init__(
        self,
        columns: Sequence[Times],
        origin: Times | None,
        unit: str | None,
        elsewhere: Sequence[Times] = (),
    ) -> None:
        check_option("unit", unit, (None, *_UNITS))
        others = [each for each in elsewhere if any(each.name == own.name for own in columns)]
        # An empty or wholly missing column has no kind to speak of.
        given = [each for each in (*columns, *others) if not _is_blank(each.values)]
        dated = [each for each in given if each.kind == "dates"]
        if dated and origin is None:
            raise DataError(
                f"Column {dated[0].name!r} holds dates. Say where time starts with origin=: the "
                "entry column for time since entry, a birth date column for age, or one date for "
                'calendar time. Choose the unit with unit=, such as "days" or "years".'
            )
        if origin is not None and not _is_blank(origin.values):
            for each in given:
                if each.kind == origin.kind:
                    continue
                # Beside dates, a number or a duration is the time since the origin.
                if origin.kind != "dates" or not dated:
                    raise DataError(
                        f"Column {each.name!r} holds {each.kind}, but the origin "
                        f"({origin.name!r}) is given as {origin.kind}. Use one kind for all times."
                    )
                if each.kind == "numbers":
                    _check_numbers_beside_dates(each, dated, origin, unit)
            given += [origin, *(each for each in elsewhere if each.name == origin.name)]
        _warn_of_packed_dates([each for each in given if each.kind == "numbers"])
        counts = all(each.kind == "numbers" for each in given)
        if unit is None and not counts and any(each.kind == "numbers" for each in given):
            raise DataError(
                "The times mix numbers and durations. Name the numbers' unit with unit=."
            )
        self.unit, self._counts = unit if counts else unit or "days", counts
        zoned = [each for each in given if each.utc is not None]
        self._all_zoned = len(zoned) == sum(each.kind == "dates" for each in given)
        self._from_a_date = origin is not None and origin.kind == "dates"
        self._zone = next((each.zone for each in zoned if each.zone is not None), None)
        # Midnights are calendar dates: summer time must not put an hour between them.
        self._calendar = all(
            _whole_days(each.values) or _whole_days(each.utc)
            for each in zoned
            if each.utc is not None
        )
        self._origin = None if origin is None else self._common(origin)
        self._origin_name = "" if origin is None else origin.name

    def _common(self, times: Times) -> Floats:
        if times.utc is None:
            return times.values
        if self._calendar:
            return times.values if _whole_days(times.values) else times.utc
        if self._all_zoned:
            return times.utc
        if self._zone is None:
            return times.values
        instants = pd.to_datetime(times.utc, unit="us", utc=True)
        return _microseconds(instants.tz_convert(self._zone).tz_localize(None))

    def origin_gaps(self) -> dict[str, Bools | None]:
        """Where a column of origins is missing, by its name."""
        return {} if self._origin is None else {self._origin_name: unusable(self._origin)}

    @property
    def day(self) -> float:
        """The length of a day on the scale of dates."""
        return _DAY / _UNITS[self.unit or "days"]

    def counts_from_a_date(self, times: Times) -> bool:
        """Whether these are numbers or durations beside dates, and so on the scale already."""
        return self._from_a_date and times.kind != "dates"

    def scale(self, times: Times, origin_rows: Any = None) -> Floats:
        """The times since the origin, which is read at ``origin_rows`` if it is a column."""
        values, origin = self._common(times), self._origin
        if origin is not None and not self.counts_from_a_date(times):
            per_row = origin_rows is not None and len(origin) != 1
            with np.errstate(invalid="ignore"):
                values = values - (take(origin, origin_rows) if per_row else origin)
        return values if times.kind == "numbers" else values / _UNITS[self.unit or "days"]

    def length(self, lengths: Times, what: str) -> Floats:
        """Lengths of time, such as stays, in the unit of the scale."""
        if lengths.kind == "dates":
            raise DataError(f"{what} holds dates, not lengths of time. Pass it as episode_end=.")
        if lengths.kind == "durations":
            if self.unit is None:
                raise DataError(f"{what} is a duration, so name the unit of the times with unit=.")
            return lengths.values / _UNITS[self.unit]
        if not self._counts and self.unit != "days" and lengths.values.any():
            raise DataError(
                f"{what} is a plain number, which beside dates could mean days or {self.unit}. "
                'Make it a duration, as pandas.to_timedelta(..., unit="D") does.'
            )
        return lengths.values


def conversion(unit: str | None, to: str) -> float:
    """What turns a length of time in the data's unit into another unit."""
    check_option("unit", to, tuple(_UNITS))
    if unit is None:
        raise DataError(f"To give {to}, the data must name their own unit: build them with unit=.")
    return _UNITS[unit] / _UNITS[to]


def _check_numbers_beside_dates(
    numbers: Times, dated: Sequence[Times], origin: Times, unit: str | None
) -> None:
    if unit is None:
        raise DataError(
            f"Column {numbers.name!r} holds numbers, but the origin ({origin.name!r}) is a date. "
            'If they count from the origin, name their unit with unit=, such as "days". '
            "Otherwise convert them to dates."
        )
    typical = np.median(numbers.values[~np.isnan(numbers.values)])
    latest = max(np.fmax.reduce(each.values) for each in (*dated, origin))
    if np.fmin.reduce(origin.values) + typical * _UNITS[unit] > latest + AN_ERA:
        warn(
            f"Column {numbers.name!r} is read as {unit} since the origin ({origin.name!r}), and "
            f"numbers such as {typical:.10g} then lie decades after every date. If they are in "
            "another unit, or are the serial dates of SAS, Stata or Excel, convert them.",
            DataWarning,
        )


def _warn_of_packed_dates(columns: Sequence[Times]) -> None:
    """A file's 20200131 arrives as a number, and the next day would be 70 later. So does 202012."""
    for each in columns:
        sample = each.values[:1000]
        if not (top := np.fmax.reduce(sample)) >= 1850_01:
            continue
        distinct = np.unique(sample[np.isfinite(sample)])
        daily = top >= 1850_01_01
        year, rest = np.divmod(distinct if daily else 100 * distinct + 1, 10_000)
        month, day = np.divmod(rest, 100)
        valid = (year >= 1850) & ((year < 2200) | (year == 9999)) & np.isin(month, range(1, 13))
        if len(year) > 2 and (valid & np.isin(day, range(1, 32))).all():
            warn(
                f"Column {each.name!r} holds numbers such as {top:.0f}, which look like dates but "
                "are read as plain numbers. Convert it with "
                f'pandas.to_datetime(..., format="%Y%m{"%d" if daily else ""}").',
                DataWarning,
            )
            return


def _is_blank(values: Floats) -> bool:
    return not len(values) or bool(np.isnan(values[0]) and np.isnan(values).all())
