"""What the equations over a `MeanSource` share."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.types import Floats
from recurx._data.parts import Parts, Whole
from recurx._data.sample import Sample
from recurx._inference.curve import Curve
from recurx._rates.additive import AdditivePoint
from recurx._rates.equation import RatesEquation
from recurx._rates.rate import Rate
from recurx._rates.two_part.averages import KnownCovariates, MeansLayout, MeanSource, strata_of

_DEFAULT_TIMES = 51


class EquationMaker(Protocol):
    def without(self, names: Sequence[str]) -> Any:
        """The equation made anew, since schedules and the bandwidth depend on the columns."""


@dataclass(frozen=True)
class TwoPartEquation(RatesEquation[Sample, AdditivePoint]):
    """The rows of `design` are those that `source` reads, which need not be the spells."""

    drifts: ClassVar[bool] = True

    form: Rate
    source: MeanSource
    maker: EquationMaker
    curve_times: Knots | None = None
    """Set where the equation is laid out for its curve."""
    laid_out: MeansLayout | None = None
    """Set where a check reads U on a layout of its own: part of the time, or further columns."""

    @abstractmethod
    def curve(self, params: Floats) -> Curve:
        """The baseline on the nodes of `layout`."""

    @cached_property
    def layout(self) -> MeansLayout:
        return self.laid_out or self.source.lay_out(self.sample, self.curve_times)

    @property
    def rate(self) -> Rate:
        return self.form

    def scores(self, point: AdditivePoint) -> Floats:
        return self.sample.by_cluster(self.score_residuals(point.beta))

    def reweighted(self, copies: Floats) -> Self:
        sample = self.sample.resampled(copies)
        return replace(self, sample=sample, source=self.source.for_resample(sample))

    def without(self, positions: Sequence[int]) -> Any:
        return self.maker.without([self.names[j] for j in positions])

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        also = also or Knots.everywhere(np.zeros(0), len(self.sample.strata))
        curve = replace(self, curve_times=also).curve(params)
        return curve.grid, Whole(curve)

    def martingale_residuals(self, params: Floats) -> Floats:
        raise ValueError(
            "Martingale residuals need the covariates at all times. With covariates seen at "
            'visits, ask for "score" or "dfbeta".'
        )

    def knots(self) -> Grid:
        """Means from visits also change between the spells' ends, but their integral is smooth."""
        sample, times = self.sample, self.default_times()
        if not self.rate.is_positive:
            also = None if times is None else Knots.everywhere(times, len(sample.strata))
            return sample.index("both", also)[0]
        # Without an additive part the curve has steps alone, and need not tell when anyone left.
        line, every = sample.timeline, np.arange(len(sample.strata), dtype=np.int64)
        strata = [strata_of(sample, line.event_spell), every, every]
        return Grid([line.event_time, *line.span()], strata, len(every))

    def default_times(self) -> Floats | None:
        if isinstance(self.source, KnownCovariates):
            return None
        outline = self.sample.outline
        return np.linspace(outline.first.min(), outline.last.max(), _DEFAULT_TIMES)

    def __getstate__(self) -> dict[str, Any]:
        """The layout is several times the size of the data, and is made again where needed."""
        return {each.name: getattr(self, each.name) for each in fields(self)}
