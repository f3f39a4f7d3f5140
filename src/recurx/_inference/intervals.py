"""Normal-theory intervals and chi-squared tests."""

from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist

import numpy as np
from scipy.special import chdtrc

from recurx._core.types import Floats


def critical_value(alpha: float) -> float:
    """The normal quantile of a two-sided interval at level ``1 - alpha``."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
    return -NormalDist().inv_cdf(alpha / 2)


def interval_columns(
    estimate: Floats, variance: Floats, alpha: float, *, log: bool = True
) -> dict[str, Floats]:
    """The columns estimate, se, lower and upper. On the log scale the limits stay positive."""
    se = np.sqrt(np.maximum(variance, 0.0))
    width = critical_value(alpha) * se
    if not log:
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate - width,
            "upper": estimate + width,
        }
    with np.errstate(over="ignore", invalid="ignore"):
        factor = np.exp(np.divide(width, estimate, out=width, where=estimate > 0))
        return {
            "estimate": estimate,
            "se": se,
            "lower": estimate / factor,
            "upper": estimate * factor,
        }


@dataclass(frozen=True)
class ChiSquareTest:
    """A test with its `statistic`, degrees of freedom `df` and `pvalue`."""

    name: str
    statistic: float
    df: int

    @property
    def pvalue(self) -> float:
        return float(chdtrc(self.df, self.statistic))

    def __repr__(self) -> str:
        return f"{self.name}: chi2 = {self.statistic:.4g} on {self.df} df, p = {self.pvalue:.3g}"


def chi_square_test(name: str, contrast: Floats, cov: Floats) -> ChiSquareTest:
    """Test that a contrast is zero. Redundant rows cost no degree of freedom."""
    size = np.sqrt(cov.diagonal())
    if not np.isfinite(size).all() or not (size > 0).any():
        raise ValueError(f"{name}: the contrast has no variance to test it against.")
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    kept = values > 1e-10 * values[-1]
    projected = (contrast / size) @ vectors[:, kept]
    return ChiSquareTest(name, float(np.sum(projected**2 / values[kept])), int(kept.sum()))
