"""The one sandwich, and the covariance that a result carries."""

from dataclasses import dataclass

import numpy as np

from recurx._core.matrices import cross_products, multiply_rows
from recurx._core.types import Floats, Ints
from recurx._data.parts import Parts, Whole
from recurx._inference.newton import invert
from recurx._storage.values import stored


@stored("variance")
@dataclass(frozen=True)
class Variance:
    cov: Floats
    method: str
    """How it was found, as the summary words it."""
    df: int | None = None
    """The degrees of freedom of t intervals; None for normal ones."""
    draws: Floats | None = None
    """(replicates, parameters), where the covariance comes from resampling."""

    def __post_init__(self) -> None:
        if self.draws is not None and self.draws.shape[1:] != self.cov.shape[1:]:
            raise ValueError("the replicates do not match the covariance")

    @classmethod
    def none(cls, n_parameters: int) -> "Variance":
        return cls(np.full((n_parameters, n_parameters), np.nan), "not computed")

    @classmethod
    def of_draws(cls, draws: Floats, n_asked: int, method: str = "bootstrap") -> "Variance":
        centred = draws - draws.mean(axis=0)
        failed = f", {n_asked - len(draws)} failed" if len(draws) < n_asked else ""
        cov = centred.T @ centred / (len(draws) - 1)
        return cls(cov, f"{method} ({len(draws)} replicates{failed})", draws=draws)

    def take(self, positions: Ints | slice) -> "Variance":
        """That of some of the parameters."""
        draws = None if self.draws is None else self.draws[:, positions]
        return Variance(self.cov[positions][:, positions], self.method, self.df, draws)


def sandwich(derivative: Floats, scores: Floats | Parts[Floats]) -> tuple[Floats, Parts[Floats]]:
    """``A^-1 B A^-T`` from A = -dU/dparams and each cluster's score, and each cluster's influence.

    The influence overwrites ``scores``.
    """
    influence = influence_of(derivative, scores).kept()
    return influence.total(cross_products)[0], influence


def influence_of(derivative: Floats, scores: Floats | Parts[Floats]) -> Parts[Floats]:
    """Each cluster's score through ``A^-1``, in place."""
    parts = scores if isinstance(scores, Parts) else Whole(scores)
    return parts.changed(multiply_rows, invert(derivative).T)
