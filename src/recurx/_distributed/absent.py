"""What a result holds in place of the spells, which stayed on the workers.

A result keeps its coefficients and grid-sized curves, so it outlives the cluster. Whatever reaches
for more is refused under the name of the method that the user called.
"""

from typing import Any

import numpy as np

from recurx._core.grid import Grid
from recurx._core.types import Floats
from recurx._errors import needs_memory
from recurx._inference.variance import Variance
from recurx._models.sample import Sample


class Absent:
    """An object of which only some attributes were kept."""

    def __init__(self, **kept: Any) -> None:
        vars(self).update(kept)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise needs_memory()


class SummedProcess(Absent):
    """A `Process` of which the sums over clusters were kept."""

    def __init__(self, grid: Grid, squares: Floats, cross: Floats) -> None:
        super().__init__(grid=grid, _squares=squares, _cross=cross)

    def squares(self) -> Floats:
        return self._squares

    def cross(self, influence: Floats) -> Floats:
        return self._cross

    def weighted(self, integrand: Floats) -> Absent:
        return Absent(grid=self.grid)


def outline(sketch: Sample) -> Any:
    """A `Sample` of which the strata and the span of follow-up were kept."""
    line = sketch.timeline
    span = Absent(start=line.start.min(keepdims=True), stop=line.stop.max(keepdims=True))
    return Absent(strata=sketch.strata, timeline=span)


def robust(cov: Floats, n_clusters: int) -> Variance:
    """A sandwich of whose influence only the number of rows was kept."""
    return Variance(cov, "robust", np.empty((n_clusters, 0)))


class LazyResult:
    """What the regressions' results share."""

    _lazy = True

    @property
    def influence(self) -> Any:
        """Not kept: it has a row per cluster."""
        raise needs_memory()
