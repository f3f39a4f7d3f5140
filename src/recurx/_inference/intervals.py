"""Normal and t intervals, and chi-squared and F tests."""

from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist

import numpy as np
from scipy.special import chdtrc, fdtrc, ndtr, stdtr, stdtrit

from recurx._core.types import Bools, Floats
from recurx._storage.archive import Savable
from recurx._storage.values import stored


def critical_value(alpha: float, df: int | None = None) -> float:
    """The normal or t quantile of a two-sided interval at level ``1 - alpha``."""
    if not (isinstance(alpha, Real) and 0 < float(alpha) < 1):
        raise ValueError(f"alpha must be between 0 and 1, such as 0.05; got {alpha!r}.")
    return -NormalDist().inv_cdf(alpha / 2) if df is None else -float(stdtrit(df, alpha / 2))


def two_sided(z: Floats, df: int | None = None) -> Floats:
    """The p-values of normal or t statistics."""
    return 2 * (ndtr(-np.abs(z)) if df is None else stdtr(df, -np.abs(z)))


def interval_columns(
    estimate: Floats,
    variance: Floats,
    alpha: float,
    *,
    log: bool | Bools = True,
    df: int | None = None,
) -> dict[str, Floats]:
    """The columns estimate, se, lower and upper. On the log scale the limits stay positive."""
    se = np.sqrt(np.maximum(variance, 0.0))
    width = critical_value(alpha, df) * se
    with np.errstate(over="ignore", invalid="ignore"):
        lower, upper = estimate - width, estimate + width
        factor = np.exp(np.divide(width, estimate, out=width, where=estimate > 0), out=width)
        np.divide(estimate, factor, out=lower, where=log)
        np.multiply(estimate, factor, out=upper, where=log)
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper}


def survival_columns(
    survival: Floats, variance: Floats, alpha: float, df: int | None = None
) -> dict[str, Floats]:
    """The same for a probability. On the scale of log(-log) the limits stay within 0 and 1."""
    inside = (survival > 0) & (survival < 1)
    se, safe = np.sqrt(np.maximum(variance, 0.0)), np.where(inside, survival, 0.5)
    hazard = interval_columns(-np.log(safe), (se / safe) ** 2, alpha, df=df)
    lower, upper = (np.where(inside, np.exp(-hazard[end]), survival) for end in ("upper", "lower"))
    return {"estimate": survival, "se": se, "lower": lower, "upper": upper}


@stored("chi_square_test")
@dataclass(frozen=True)
class ChiSquareTest(Savable):
    """A test with its `statistic`, degrees of freedom `df` and `pvalue`.

    After the jackknife, ``statistic / df`` is referred to F with `df_denom` degrees of freedom.
    """

    name: str
    statistic: float
    df: int
    df_denom: int | None = None

    @property
    def pvalue(self) -> float:
        if self.df_denom is None:
            return float(chdtrc(self.df, self.statistic))
        return float(fdtrc(self.df, self.df_denom, self.statistic / self.df))

    def __repr__(self) -> str:
        found = f"chi2 = {self.statistic:.4g} on {self.df}"
        if self.df_denom is not None:
            found = f"F = {self.statistic / self.df:.4g} on {self.df} and {self.df_denom}"
        return f"{self.name}: {found} df, p = {self.pvalue:.3g}"


def chi_square_test(
    name: str, contrast: Floats, cov: Floats, df_denom: int | None = None
) -> ChiSquareTest:
    """Test that a contrast is zero. Redundant rows cost no degree of freedom."""
    size = np.sqrt(cov.diagonal())
    if not np.isfinite(size).all() or not (size > 0).any():
        raise ValueError(f"{name}: the contrast has no variance to test it against.")
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    kept = values > 1e-10 * values[-1]
    projected = (contrast / size) @ vectors[:, kept]
    statistic = float(np.sum(projected**2 / values[kept]))
    return ChiSquareTest(name, statistic, int(kept.sum()), df_denom)
