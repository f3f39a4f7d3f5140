"""The distribution of the errors with what its variance needs: from the gaps, or as it is saved.

A cluster moves the curve directly and through the coefficients. The coefficients' errors are split
into independent ``moves`` of one standard error each. ``direct`` gives the part of the curve's own
error that goes with each move, and last the variance of the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._inference.fitted import Training
from recurx._models.gap_time.curve import ResidualSurvival, ResidualTable
from recurx._models.gap_time.equation import GapTimeEquation
from recurx._storage.values import stored

#: A variance costs a pass over the gaps. Beyond this many points of the curve it is interpolated.
MAX_KNOTS = 256
#: A saved curve keeps this many falls; or all, on the fine grid of up to so many rounded gaps.
MAX_FALLS, FEW_GAPS = 1024, 256


@stored("gap_distribution")
@dataclass(frozen=True)
class SavedDistribution:
    centre: Floats
    curve: ResidualSurvival
    default_residuals: Floats
    moves: Floats | None
    """(moves, coefficients); None if the fit has no variance."""
    moved: list[tuple[ResidualSurvival, ResidualSurvival]]
    """The curve with the coefficients moved up and down by each."""
    levels: Floats
    """Falling values of the curve."""
    direct_at_levels: Floats

    def __post_init__(self) -> None:
        n, p = len(self.moved), len(self.centre)
        shapes = (n, p), (len(self.levels), n + 1)
        if self.moves is not None and (self.moves.shape, self.direct_at_levels.shape) != shapes:
            raise ValueError("a curve does not match its variance")

    def direct(self, at: Floats) -> Floats:
        return _interpolated(-self.curve.at(at), -self.levels, self.direct_at_levels)


@dataclass(frozen=True)
class ResidualDistribution:
    """That of the log gap at the covariates `centre`."""

    fit: Training[GapTimeEquation]

    @property
    def centre(self) -> Floats:
        return self.fit.equation.function.scale.centre

    @cached_property
    def table(self) -> ResidualTable:
        return self._table(self.fit.params)

    @property
    def curve(self) -> ResidualSurvival:
        return self.table.curve

    @property
    def default_residuals(self) -> Floats:
        """Up to 100 of those at which the curve falls."""
        curve = self.curve
        falls = curve.residual[self.table.hazard > 0]
        if self.table.first is not None:
            falls = np.unique(curve.quantile(np.linspace(0.01, 1, 100) * (1 - curve.survival[-1])))
        return falls[np.linspace(0, len(falls) - 1, min(len(falls), 100)).astype(np.int64)]

    @property
    def moves(self) -> Floats | None:
        return None if self._orthogonal is None else self._orthogonal[1]

    @property
    def moved(self) -> Iterator[tuple[ResidualSurvival, ResidualSurvival]]:
        params = self.fit.params
        for move in () if self.moves is None else self.moves:
            yield self._table(params + move).curve, self._table(params - move).curve

    def direct(self, at: Floats) -> Floats:
        step = self.curve.step_at(at)
        knots = np.unique(step)
        if len(knots) > MAX_KNOTS:
            knots = knots[np.linspace(0, len(knots) - 1, MAX_KNOTS).astype(np.int64)]
        return _interpolated(step, knots, self._direct(knots))

    def __stored__(self) -> SavedDistribution:
        most = None if len(self.fit.equation.weight) <= FEW_GAPS else MAX_FALLS
        curve = self.curve.thinned(most)
        knots = np.append(0, self.curve.falls(MAX_KNOTS if curve.linear else None))
        knots = knots[:0] if self.moves is None else knots
        return SavedDistribution(
            self.centre,
            curve,
            self.default_residuals,
            self.moves,
            [(up.thinned(most), down.thinned(most)) for up, down in self.moved],
            self.curve.survival[knots],
            self._direct(knots),
        )

    @cached_property
    def _orthogonal(self) -> tuple[Floats, Floats] | None:
        """The coefficients' influence as a product of orthonormal columns and the moves."""
        if self.fit.influence is None or not np.isfinite(self.fit.influence.whole).all():
            return None
        return np.linalg.qr(self.fit.influence.whole)

    def _table(self, params: Floats) -> ResidualTable:
        equation, rows = self.fit.equation, self.fit.equation.function.sums.rows
        residual, half = rows.residuals(equation.function.root @ params), equation.gaps.half
        if half is None:
            return ResidualTable.of_exact(residual, rows.event, equation.weight)
        middle = residual + rows.spread**2 / 2
        return ResidualTable.of_rounded(middle, half, rows.event, equation.weight)

    def _direct(self, knots: Ints) -> Floats:
        if self._orthogonal is None:
            return np.empty((0, 0))
        equation, rows = self.fit.equation, self.fit.equation.function.sums.rows
        basis, cluster, blocks = self._orthogonal[0], equation.sample.cluster[rows.subject], []
        for terms in self.table.influence(rows.event, knots):
            influence = group_sums(cluster, len(basis), terms, weight=equation.weight)
            along = influence.T @ basis
            rest = np.einsum("ij,ij->j", influence, influence) - np.square(along).sum(axis=1)
            blocks.append(np.column_stack([along, rest]))
        return np.concatenate(blocks)


def survival_variance(
    errors: ResidualDistribution | SavedDistribution, x: Floats, row: Ints, at: Floats
) -> Floats:
    """The variance of the survival at the residuals ``at``, for the centred ``x[row]``.

    The curve is a step function of the coefficients, so its slope is a central difference.
    """
    assert errors.moves is not None
    *along, variance = errors.direct(at)
    for own, move, (up, down) in zip(along, errors.moves, errors.moved, strict=True):
        shift = (x @ move)[row]
        variance += (own + (up.at(at - shift) - down.at(at + shift)) / 2) ** 2
    return np.maximum(variance, 0.0)


def _interpolated(at: Floats | Ints, knots: Floats | Ints, values: Floats) -> Floats:
    """A row for each column of ``values``."""
    return np.array([np.interp(at, knots, column) for column in values.T])
