"""The Kaplan-Meier curve of the residuals, with the gaps' weights.

A rounded gap ends uniformly over its unit, which covers many steps of a fine grid.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Bools, Floats, Ints
from recurx._inference.product_limit import LifeTable
from recurx._storage.values import stored

#: Log times this close are one time.
_TIE = 1e-12
#: The width, in log time, of the steps over which rounded gaps are spread.
_STEP = 5e-4
#: The numbers in a block of influences.
_BLOCK = 1 << 18


@stored("gap_survival")
@dataclass(frozen=True)
class ResidualSurvival:
    """``survival[k]`` holds from ``residual[k]`` on. The first residual is minus infinity."""

    residual: Floats
    survival: Floats
    linear: bool = False
    """Whether the curve is instead a line between its points."""

    def __post_init__(self) -> None:
        if self.residual.shape != (len(self.survival),) or len(self.residual) <= self.linear:
            raise ValueError("a curve does not match its points")

    def step_at(self, residual: Floats) -> Ints:
        return np.searchsorted(self.residual, residual + _TIE, "right") - 1

    def at(self, residual: Floats) -> Floats:
        if self.linear:
            return np.interp(residual + _TIE, self.residual[1:], self.survival[1:], left=1.0)
        return self.survival[self.step_at(residual)]

    def quantile(self, probability: Floats) -> Floats:
        """The first residual by which the probability is reached; NaN if it never is."""
        level = probability - 1 - _TIE
        step = np.where(np.isnan(probability), -1, np.searchsorted(-self.survival, level))
        found = np.append(self.residual, np.nan)[step]
        if self.linear:
            inside = np.isfinite(found)
            found[inside] = np.interp(level[inside], -self.survival[1:], self.residual[1:])
        return found

    def falls(self, most: int | None = None) -> Ints:
        """The steps at which it falls, or at ``most`` those that pass a set of levels.

        The levels crowd towards both ends, as standard errors shrink there.
        """
        falls = np.flatnonzero(np.diff(self.survival) < 0) + 1
        if most is None or len(falls) <= most:
            return falls
        height = -self.survival[falls]
        levels = np.interp(-np.cos(np.linspace(0, np.pi, most)), [-1, 1], height[[0, -1]])
        return falls[np.unique(np.searchsorted(height, levels).clip(max=len(falls) - 1))]

    def thinned(self, most: int | None) -> "ResidualSurvival":
        """The same curve by its falls alone; or lines between at ``most`` so many of them."""
        falls = self.falls(most)
        if len(falls) == len(self.falls()):
            steps = np.append(0, falls)
            return ResidualSurvival(self.residual[steps], self.survival[steps])
        # Each fall keeps its top too, so that a heap of tied gaps stays a step.
        residual = self.residual[falls, None] - [_TIE / 2, 0.0]
        survival = np.column_stack([self.survival[falls - 1], self.survival[falls]])
        return ResidualSurvival(np.append(-np.inf, residual), np.append(1.0, survival), True)


class ResidualTable(LifeTable):
    """The life table of the residuals, whose step 0 is empty.

    Attributes:
        step: Per gap, the step in which it ends: the last of them, if it is rounded.
        first: Per rounded gap, the first of its steps.
    """

    def __init__(
        self, residual: Floats, events: Floats, ended: Floats, step: Ints, first: Ints | None = None
    ) -> None:
        """From each step's weight of events, and of gaps that end either way."""
        super().__init__(events, np.cumsum(ended[::-1])[::-1] - events)
        self.step, self.first = step, first
        self.curve = ResidualSurvival(np.append(-np.inf, residual), self.after)

    @classmethod
    def of_exact(cls, residual: Floats, event: Bools, weight: Floats) -> "ResidualTable":
        order = np.argsort(residual)
        ranked = residual[order]
        opens = np.diff(ranked, prepend=-np.inf) > _TIE
        step = np.empty_like(order)
        step[order] = np.cumsum(opens)
        n_steps = int(opens.sum()) + 1
        events = group_sums(step, n_steps, weight * event)
        return cls(ranked[opens], events, group_sums(step, n_steps, weight), step)

    @classmethod
    def of_rounded(
        cls, middle: Floats, half: Floats, event: Bools, weight: Floats
    ) -> "ResidualTable":
        """``half`` is half of each gap's unit, as a share of its length."""
        width = max(_STEP, float(np.ptp(middle)) / 1e6)
        # Step k gathers the ends within half a width of k widths, and step 1 all earlier ones.
        last = np.round((middle + np.log1p(half)) / width).astype(np.int64)
        first = np.round((middle + np.log(np.maximum(1 - half, 1e-3))) / width).astype(np.int64)
        lowest = first.min() - 1
        first, last = first - lowest, last - lowest
        n_steps = int(last.max()) + 1
        residual = (lowest + np.arange(1, n_steps)) * width
        time = np.append(0.0, np.exp(residual))
        per_time = 1 / (time[last] - time[first - 1])

        def per_step(weight: Floats) -> Floats:
            # Summed from the top, the large densities of short gaps leave no error in long ones.
            density = weight * per_time
            change = group_sums(last, n_steps, density) - group_sums(first - 1, n_steps, density)
            return np.maximum(np.cumsum(change[::-1])[::-1], 0.0) * np.diff(time, prepend=0.0)

        events = per_step(weight * event)
        return cls(residual, events, events + per_step(weight * ~event), last, first)

    def per_gap(self, values: Floats) -> Floats:
        """Each gap's mean of the values of its steps."""
        if self.first is None:
            return values[self.step]
        area, time = self._area(values), self._time
        return (area[self.step] - area[self.first - 1]) / (time[self.step] - time[self.first - 1])

    def influence(self, event: Bools, knots: Ints) -> Iterator[Floats]:
        """By blocks of ``knots``, (gaps, knots): the derivative of S there in each gap's weight."""
        per_event, expected = ratio(1.0, self.staying), np.cumsum(self.gain)
        ended = event * self.per_gap(per_event) - self.per_gap(expected)
        if self.first is not None:
            time, observed, compensated = self._time, self._area(per_event), self._area(expected)
        size = max(_BLOCK // len(event), 1)
        for block in np.split(knots, range(size, len(knots), size)):
            over = self.step[:, None] <= block
            terms = np.where(over, ended[:, None], -expected[block])
            if self.first is not None:
                # A gap whose unit holds the knot has partly ended there.
                gap, j = np.nonzero((self.first[:, None] <= block) & ~over)
                low, knot, high = self.first[gap] - 1, block[j], self.step[gap]
                part = event[gap] * (observed[knot] - observed[low])
                part -= compensated[knot] - compensated[low]
                part -= expected[knot] * (time[high] - time[knot])
                terms[gap, j] = part / (time[high] - time[low])
            terms *= -self.after[block]
            yield terms

    @cached_property
    def _time(self) -> Floats:
        return np.exp(self.curve.residual)

    def _area(self, values: Floats) -> Floats:
        return np.cumsum(values * np.diff(self._time, prepend=0.0))
