"""The scale on which the covariates are smoothed, and the choice between the two sums."""

from dataclasses import dataclass

import numpy as np

from recurx._core.gehan import RankRows
from recurx._core.gehan_exact import ExactSums
from recurx._core.gehan_fast import FastSums
from recurx._core.matrices import centre_columns, combine_rows, cross_products, multiply_rows
from recurx._core.types import Floats
from recurx._errors import DataWarning, warn
from recurx._inference.newton import check_identified, invert

#: ``method="auto"`` is exact up to this many near pairs, about half a second an evaluation,
CHEAP_PAIRS = 200_000_000
#: and up to ten times as many below this number of subjects, where the two methods differ more.
FEW_SUBJECTS = 5000
#: Beyond this many gaps it does not spend a sort on counting the pairs.
MANY_GAPS = 250_000
#: Spreads bring most pairs near, and leave the bandwidth little to do: exact up to this many gaps.
FEW_SPREAD_GAPS = 1000


def identified_moments(x: Floats, counts: Floats | None, names: list[str]) -> tuple[Floats, Floats]:
    """The mean and covariance of the subjects that count. Constant or collinear terms raise."""
    n = len(x) if counts is None else counts.sum()
    second, first = (each / n for each in cross_products(x, counts, counts))
    cov = second - np.outer(first, first)
    check_identified(cov, second.diagonal(), names, "the subjects")
    return first, cov


@dataclass(frozen=True)
class Smoothing:
    """Covariates are ``centre + z @ root``, and a pair's bandwidth is ``|z_a - z_b| / sqrt(n)``."""

    centre: Floats
    root: Floats
    n: int
    variance: float
    """The mean variance of the columns of z."""

    @classmethod
    def transform(
        cls, x: Floats, weight: Floats | None, names: list[str], *, whiten: bool
    ) -> "Smoothing":
        """Turn ``x`` into z in place. Every subject of positive weight counts once."""
        counts = None if weight is None else (weight > 0).astype(np.float64)
        n, p = len(x) if counts is None else int(counts.sum()), x.shape[1]
        if p == 0:
            return cls(np.zeros(0), np.eye(0), n, 1.0)
        centre = centre_columns(x)
        first, cov = identified_moments(x, counts, names)
        combine_rows(x, None, None, np.broadcast_to(-first, x.shape))
        if not whiten:
            return cls(centre + first, np.eye(p), n, float(cov.trace()) / p)
        root = np.asarray(np.linalg.cholesky(cov).T, np.float64)
        multiply_rows(x, invert(root))
        return cls(centre + first, root, n, 1.0)

    def fast(self, rows: RankRows) -> FastSums:
        """One bandwidth: the mean of r^2 as the slope weights it, ``2 (p + 2) / n`` if whitened."""
        # The floor keeps the grid small when unwhitened covariates have tiny units.
        variance = max(self.variance, 1e-2)
        return FastSums(rows, float(np.sqrt(2 * (len(self.root) + 2) * variance / self.n)))

    def choose(self, rows: RankRows, method: str, beta: Floats) -> ExactSums | FastSums:
        """The sums that ``method`` asks for; ``beta`` is a rough estimate for z."""
        if self.variance < 1e-4:
            warn(
                'With smoothing="identity" these covariates\' units leave almost no smoothing, so '
                'the slope and the standard errors are unreliable. Use smoothing="scaled".',
                DataWarning,
            )
        most = MANY_GAPS if rows.spreads is None else FEW_SPREAD_GAPS
        if method == "exact" or (method == "auto" and len(rows.y) <= most):
            exact = ExactSums.of(rows, self.n**-0.5)
            limit = CHEAP_PAIRS * (10 if self.n < FEW_SUBJECTS else 1)
            if method == "exact" or len(exact.y) ** 2 <= limit or exact.n_pairs(beta) <= limit:
                return exact
        if self.variance > max(4, self.n / FEW_SUBJECTS):
            warn(
                'With smoothing="identity" these covariates\' units make the bandwidth wide, and '
                'the fast sums may be far from the exact ones. Use smoothing="scaled" or '
                'method="exact".',
                DataWarning,
            )
        return self.fast(rows)
