"""What an equation adds to be a rates model: its form, its baseline and its residuals."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.types import Floats
from recurx._data.parts import Parts
from recurx._data.sample import Sample
from recurx._inference.curve import Curve
from recurx._inference.equation import Regression, S
from recurx._inference.newton import P
from recurx._rates.rate import Rate

_DEFAULT_TIMES = 50


def spaced_event_times(sample: Sample) -> Floats:
    """Some event times, from the first to the last, with equally many events between them."""
    times = np.sort(sample.timeline.event_time)
    return np.unique(times[(np.linspace(0, 1, _DEFAULT_TIMES) * (len(times) - 1)).astype(int)])


@dataclass(frozen=True)
class RatesEquation(Regression[S, P]):
    #: Whether the mean also moves between events.
    drifts: ClassVar[bool] = False

    @property
    def rate(self) -> Rate:
        """By default, exp(beta'Z) times the baseline."""
        return Rate.of(self.design)

    @abstractmethod
    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        """The mean where the design is zero. If it `drifts`, its grid takes in ``also``."""

    @abstractmethod
    def martingale_residuals(self, params: Floats) -> Floats:
        """Per spell, its weight times its events less those expected."""

    @abstractmethod
    def score_residuals(self, params: Floats) -> Floats:
        """Per spell, the derivative of U in its log weight."""

    def knots(self) -> Grid:
        """If the baseline `drifts`, the times between which it is linear, or nearly so."""
        return self.sample.lay_out(self.design, "both")[0]

    def default_times(self) -> Floats | None:
        """Where tables read a curve that is costly at each time; None for wherever it jumps."""
        return None

    def score_units(self, params: Floats) -> Floats | float:
        """Factors from the U that is solved to the one that is published."""
        return 1.0
