"""The gaps as they enter the fit, given how times were recorded, and when that misleads."""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.types import Floats
from recurx._data.formula import Design
from recurx._data.spells import Spells
from recurx._errors import DataError, DataWarning, check_numbers, warn
from recurx._inference.newton import Solution, invert
from recurx._models.gap_time.equation import Equation, Point
from recurx._models.gap_time.gaps import Gaps
from recurx._models.gap_time.rounding import Rounding
from recurx._models.gap_time.smoothing import Smoothing


def check_resolution(resolution: float | str | None, smoothing: str | None) -> None:
    if isinstance(resolution, str):
        if resolution != "auto":
            raise ValueError(
                "resolution must be 'auto', None or a number in the unit of the times, such as 7 "
                f"for weeks given in days; got {resolution!r}."
            )
    elif resolution is not None:
        check_numbers("positive", resolution=resolution)
        if smoothing is None:
            raise ValueError("A resolution smooths the equation, so it needs a smoothing too.")


@dataclass(frozen=True)
class Recorded:
    rows: RankRows
    share: Floats
    """Per subject, the weight of each of its gaps."""
    facts: dict[str, object]
    unit: float = 0.0
    half: Floats | None = None
    """If the rows are spread, half of each gap's unit as a share of its length."""
    unheeded: RankRows | None = None
    """If a published estimator takes rounded times as exact, the spread rows."""
    short: float = 0.0
    """The share of complete gaps that are a unit long at most."""
    lost: float = 0.0
    """About what share of gaps are missing because they began and ended in one unit."""

    @classmethod
    def of(
        cls,
        spells: Spells,
        design: Design,
        which: str,
        zero_gaps: str,
        resolution: float | str | None,
        smoothing: str | None,
    ) -> "Recorded":
        rounding = None if resolution is None else Rounding.of(spells, resolution)
        heeded = rounding is not None and (smoothing == "scaled" or resolution != "auto")
        n_zeros = 0 if spells.event_count is None else int((spells.event_count - 1).sum())
        keep = zero_gaps == "keep" and n_zeros > 0
        if keep and not heeded:
            raise DataError(
                'zero_gaps="keep" needs the unit to which times are rounded, and this fit takes '
                'them as exact. Pass that unit as resolution=, or pass zero_gaps="merge".'
            )
        gaps, at = Gaps.of(spells, which, keep), (design.matrix, design.offset)
        facts: dict[str, object] = {}
        if n_zeros:
            facts["zero gaps kept" if keep else "zero gaps merged"] = n_zeros
        if rounding is None:
            return cls(gaps.rows(*at), gaps.share, facts)
        unit, (rows, half) = rounding.unit, rounding.rows(gaps, *at)
        if not heeded:
            return cls(gaps.rows(*at), gaps.share, facts, unit, unheeded=rows)
        weight = gaps.share[rows.subject] * gaps.event
        total = weight.sum() or 1.0
        short = float(weight @ (half > 0.4) / total)
        lost = 0.0 if keep or which == "first" else _lost(spells, unit, n_zeros > 0)
        facts = {"resolution": f"{unit:.4g}", **facts}
        return cls(rows, gaps.share, facts, unit, half, None, short, lost)

    def warn_if_misled(
        self, equation: Equation, solution: Solution[Point], scale: Smoothing
    ) -> str | None:
        """Warn where rounding may put the intervals off, and return the note for the summary."""
        if self.unheeded is not None:
            doubt = self._pinned(
                replace(equation, sums=scale.fast(self.unheeded), ties=None), solution
            )
        else:
            doubt = self._too_coarse(equation, solution)
        if doubt is None:
            return None
        note = f"Times are rounded to {self.unit:.4g}, {doubt}"
        warn(note, DataWarning)
        return note

    def _pinned(self, spread: Equation, solution: Solution[Point]) -> str | None:
        """Whether the equation that heeds the rounding has another root or slope."""
        rows = spread.sums.rows
        noise = rows.residuals(spread.root @ solution.params).std() / np.sqrt(len(rows.z))
        if np.median(rows.spread) < noise or (point := spread(solution.params)) is None:
            return None
        inverse, se = invert(point.slope), _errors(spread, point)
        steeper = (inverse @ solution.point.slope).diagonal()
        if (abs(inverse @ point.score) < 0.5 * se).all() and (abs(steeper - 1) < 0.25).all():
            return None
        return (
            "and this estimator takes them as exact. Tied gaps distort its estimates and standard "
            'errors. Use smoothing="scaled", which allows for the rounding.'
        )

    def _too_coarse(self, equation: Equation, solution: Solution[Point]) -> str | None:
        """The two relative biases follow simulations of log-normal and exponential gaps."""
        coarse, lost = 0.3 * self.short**2, 1.5 * self.lost
        if coarse + lost < 1e-4:
            return None
        with np.errstate(divide="ignore", invalid="ignore"):
            size = np.max(abs(solution.params) / _errors(equation, solution.point))
        # A bias of half a standard error brings the coverage down to 0.92.
        if self.short < 0.75 and not (coarse + lost) * size > 0.5:
            return None
        if lost > coarse:
            return (
                f"and about {self.lost:.1%} of gaps are lost because a subject's events in one "
                "unit count as one. If those are distinct events, the effects are too small by "
                f'roughly {min(lost, 0.5):.0%}: give each its row, and pass zero_gaps="keep".'
            )
        return (
            f"which is too coarse: {self.short:.0%} of gaps last one unit at most, so the effects "
            "may be off by more than their standard errors allow. Use finer times, or model the "
            "counts with proportional_rates."
        )


def _errors(equation: Equation, point: Point) -> Floats:
    """Standard errors for independent subjects."""
    shares, bread = point.shares(), invert(point.slope) @ equation.root.T
    return np.sqrt((bread @ (shares.T @ shares) @ bread.T).diagonal())


def _lost(spells: Spells, unit: float, merged: bool) -> float:
    """The zero gaps that rounding explains, going by the later gaps of one and two units."""
    owner = spells.event_spell
    count = np.ones(len(owner)) if spells.event_count is None else spells.event_count
    weight = 1 / (np.bincount(owner, count)[owner] * len(spells.ids))
    later = np.where(np.diff(owner) == 0, np.diff(spells.event_time) / unit, np.inf)
    one, two = (float(weight[1:] @ (abs(later - k) < 0.5)) for k in (1, 2))
    if merged:
        return min(float(weight @ (count - 1)), one)
    # A constant density gives half as many zeros as ones, and a rising one far fewer.
    return 0.5 * one * min(one / two, 1.0) ** 3 if two else 0.0
