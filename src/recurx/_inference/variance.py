"""The one sandwich, and the covariance that a result carries."""

from dataclasses import dataclass

import numpy as np

from recurx._core.matrices import cross_products, multiply_rows
from recurx._core.types import Floats
from recurx._inference.newton import invert


@dataclass(frozen=True)
class Variance:
    cov: Floats
    method: str
    """How it was found, as the summary words it."""
    influence: Floats | None = None
    """(clusters, terms): the derivative of the estimate in the log of each cluster's weight."""
    draws: Floats | None = None
    """(replicates, terms), where the covariance comes from resampling."""

    @property
    def too_few_clusters(self) -> bool:
        """Whether a sandwich is singular or nearly so, since the scores sum to zero."""
        if self.influence is None or self.method != "robust":
            return False
        return 0 < len(self.cov) >= len(self.influence) - 1

    @classmethod
    def none(cls, n_terms: int) -> "Variance":
        return cls(np.full((n_terms, n_terms), np.nan), "not computed")

    @classmethod
    def sandwich(cls, slope: Floats, scores: Floats) -> "Variance":
        """``A^-1 B A^-T``, from A = -dU/dbeta and each cluster's score. Overwrites ``scores``."""
        multiply_rows(scores, invert(slope).T)
        return cls(cross_products(scores)[0], "robust", scores)

    def model_based(self, information: Floats) -> "Variance":
        return Variance(invert(information), "model-based", self.influence)

    def resampled(self, draws: Floats, n_asked: int, method: str = "bootstrap") -> "Variance":
        centred = draws - draws.mean(axis=0)
        failed = f", {n_asked - len(draws)} failed" if len(draws) < n_asked else ""
        return Variance(
            centred.T @ centred / (len(draws) - 1),
            f"{method} ({len(draws)} replicates{failed})",
            self.influence,
            draws,
        )
