"""Several spells of enrolment a subject."""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core.types import Bools, Floats, Ints
from recurx._data.columns import unusable
from recurx._data.frames import Table
from recurx._data.messages import STUDY_END, counted, name_ids, tally
from recurx._data.ordering import after, group_offsets, order_by, take
from recurx._data.pauses import Pauses
from recurx._data.roles import Keys, incomplete_rows
from recurx._data.suspects import check_open_ends
from recurx._data.times import Clock, Times
from recurx._errors import DataError, DataWarning, warn


@dataclass(frozen=True)
class Enrolment:
    """Disjoint periods ``(start, stop]``, sorted by subject and time. An open one never stops."""

    n_subjects: int
    subject: Ints
    start: Floats
    stop: Floats

    def _where(self, keep: Bools) -> "Enrolment":
        return Enrolment(self.n_subjects, self.subject[keep], self.start[keep], self.stop[keep])

    def first(self) -> Floats:
        """Per subject, the first start; NaN without a period."""
        out = np.full(self.n_subjects, np.nan)
        np.fmin.at(out, self.subject, self.start)
        return out

    def last(self) -> Floats:
        """Per subject, the last stop; NaN without a period."""
        out = np.full(self.n_subjects, np.nan)
        np.fmax.at(out, self.subject, self.stop)
        return out

    def since(self, entry: Floats, dropped: dict[str, int]) -> "Enrolment":
        """The parts after each subject's entry."""
        entry = take(entry, self.subject)
        keep = after(self.stop, entry)
        tally(dropped, "periods before entry", (~keep).sum())
        tally(dropped, "parts of periods before entry", (keep & after(entry, self.start)).sum())
        return replace(self, start=np.maximum(self.start, entry))._where(keep)

    def until(self, end: Floats, dropped: dict[str, int]) -> "Enrolment":
        """The periods that begin before the end of each subject's follow-up."""
        keep = after(take(end, self.subject), self.start)
        tally(dropped, "periods after the end of follow-up", (~keep).sum())
        return self._where(keep)

    def holes(self, position: Ints) -> Pauses:
        """The time between periods, for subjects renumbered by ``position``."""
        hole = (np.diff(self.subject) == 0) & after(self.start[1:], self.stop[:-1])
        offsets = group_offsets(position[self.subject[1:][hole]], int(position.max()) + 1)
        return Pauses(1, offsets, self.stop[:-1][hole], self.start[1:][hole])


@dataclass(frozen=True)
class Periods:
    """The periods table as it was given. Its keys are positions among the listed subjects."""

    table: Table
    keys: Keys
    begin: Times
    end: Times

    def first_entries(self, line: Ints, n_lines: int) -> Times:
        """Each subject's earliest entry, by the ``line`` of the subjects table that it has."""
        given = np.flatnonzero((self.keys.values >= 0) & np.isfinite(self.begin.values))
        subject = self.keys.values[given]
        order = order_by(subject, len(line), self.begin.values[given])
        earliest = order[np.diff(subject[order], prepend=-1) > 0]
        pick = np.full(n_lines, -1)
        pick[line[subject[earliest]]] = given[earliest]
        values, utc = (
            None if each is None else np.append(each, np.nan)[pick]
            for each in (self.begin.values, self.begin.utc)
        )
        assert values is not None
        return replace(self.begin, values=values, utc=utc)

    def check(
        self,
        clock: Clock,
        line: Ints,
        in_use: Bools,
        ends_anyway: Bools,
        missing: str,
        zero_length: str,
        dropped: dict[str, int],
    ) -> Enrolment:
        """The periods on the time scale. The arrays are per listed subject."""
        table, keys, subject = self.table, self.keys, self.keys.values
        unended = ~np.isfinite(self.end.values) & ~take(ends_anyway, subject)
        dated = np.isfinite(self.begin.values)
        check_open_ends(table, keys, self.end.name, unended & dated, missing, STUDY_END)
        gaps = {
            self.begin.name: unusable(self.begin.values),
            self.end.name: unended if unended.any() else None,
        }
        complete = np.ones(table.n_rows, np.bool_)
        if (incomplete := incomplete_rows(table, keys, gaps, missing)) is not None:
            tally(dropped, "periods with missing values", incomplete.sum())
            complete = ~incomplete
        rows = np.flatnonzero(complete & take(in_use, subject))
        tally(dropped, "periods of dropped subjects", complete.sum() - len(rows))
        start, stop = (clock.scale(each, take(line, subject)) for each in (self.begin, self.end))
        rows = rows[order_by(subject[rows], len(line), start[rows])]
        start, stop = start[rows], np.where(np.isfinite(stop), stop, np.inf)[rows]

        def refuse(bad: Ints, one: str, many: str, advice: str = "") -> None:
            if len(bad):
                raise DataError(
                    f"By columns {self.begin.name!r} and {self.end.name!r}, "
                    f"{counted(len(bad), one, many)}: {name_ids(keys.ids(bad))}.{advice}"
                )

        backwards = rows[after(start, stop)]
        refuse(backwards, "period ends before it starts", "periods end before they start")
        lasts = after(stop, start)
        if zero_length == "raise":
            advice = ' Pass zero_length="drop" to leave them out.'
            refuse(rows[~lasts], "period has zero length", "periods have zero length", advice)
        tally(dropped, "zero-length periods", (~lasts).sum())
        rows, start, stop = rows[lasts], start[lasts], stop[lasts]
        same = np.diff(subject[rows]) == 0
        refuse(
            rows[1:][same & after(stop[:-1], start[1:])],
            "period overlaps or repeats an earlier one",
            "periods overlap or repeat an earlier one",
            " Join such periods into one.",
        )
        self._warn_of_inclusive_dates(rows[1:][same], (start[1:] - stop[:-1])[same] / clock.day)
        return Enrolment(len(line), subject[rows], start, stop)

    def _warn_of_inclusive_dates(self, later: Ints, apart: Floats) -> None:
        if self.begin.kind != "dates" or self.end.kind != "dates":
            return
        next_day = np.isclose(apart, 1)
        if 2 * next_day.sum() > len(apart):
            warn(
                f"{counted(next_day.sum(), 'period begins', 'periods begin')} on the day after "
                f"the last one ends: {name_ids(self.keys.ids(later[next_day]))}. A period is "
                "(entry, exit], so that day is a hole in follow-up. If column "
                f"{self.begin.name!r} is the first day covered, move it one day back.",
                DataWarning,
            )
