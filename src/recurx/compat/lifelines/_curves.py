"""The predicted curves of new subjects, read off a baseline as lifelines reads it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.queries import check_size

_BLOCK = 1 << 21


@dataclass(frozen=True)
class SubjectCurves:
    """The baseline is linear between its knots, and constant outside them."""

    knots: Floats
    baseline: Floats
    """(knots, strata): the cumulative hazard."""
    stratum: Ints
    partial_hazard: Floats
    survived: Floats | None
    """Per subject, the time from which its curve is counted."""

    def cumulative_hazard(self, times: Floats, subjects: slice = slice(None)) -> Floats:
        """Of shape (subjects, times)."""
        stratum = self.stratum[subjects]
        check_size(len(stratum) * len(times), "The curve of every subject at every time")
        hazard = np.empty((len(stratum), len(times)))
        for s in np.unique(stratum):
            rows, baseline = stratum == s, self.baseline[:, s]
            if self.survived is None:
                hazard[rows] = np.interp(times, self.knots, baseline)
            else:
                since = self.survived[subjects][rows, None]
                before = np.interp(since, self.knots, baseline)
                hazard[rows] = np.maximum(
                    np.interp(since + times, self.knots, baseline) - before, 0
                )
        hazard *= self.partial_hazard[subjects, None]
        return hazard

    def percentile(self, times: Floats, p: float) -> Floats:
        """The first of the times at which survival is at most ``p``; infinite if none is."""

        def first(survival: Floats) -> Floats:
            found = np.append(times, np.inf)[(survival > p).sum(axis=1)]
            return np.where(np.isnan(survival[:, 0]), np.nan, found)

        return self._of_survival(times, first)

    def expectation(self, times: Floats) -> Floats:
        """The area under each survival curve between the times, by the trapezoidal rule."""
        widths = np.diff(times, prepend=times[0], append=times[-1])
        return self._of_survival(times, lambda survival: survival @ (widths[1:] + widths[:-1]) / 2)

    def _of_survival(self, times: Floats, summarise: Callable[[Floats], Floats]) -> Floats:
        """One number a subject, without holding every curve at once."""
        found, step = np.empty(len(self.stratum)), _BLOCK // len(times) + 1
        for begin in range(0, len(found), step):
            subjects = slice(begin, begin + step)
            found[subjects] = summarise(np.exp(-self.cumulative_hazard(times, subjects)))
        return found
