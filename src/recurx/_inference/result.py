"""The one result type."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from recurx._core.alignment import Portable
from recurx._core.types import Floats
from recurx._errors import DataWarning, first_few, warn
from recurx._inference.intervals import ChiSquareTest, chi_square_test, critical_value
from recurx._inference.summary import Summary
from recurx._inference.variance import Variance
from recurx._plottable import Plottable


@dataclass(frozen=True)
class Report:
    """What a model says about its fit, beside the numbers."""

    title: str
    n_subjects: int
    n_events: int
    clusters: pd.Index
    facts: Mapping[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)
    ratio: str | None = None
    """What exp(coefficient) is called, where it means something."""
    terms: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The positions of each formula term's coefficients."""

    def summary(self, table: pd.DataFrame, variance_method: str) -> Summary:
        facts: dict[str, object] = {"subjects": self.n_subjects, "events": self.n_events}
        if len(self.clusters) != self.n_subjects:
            facts["clusters"] = len(self.clusters)
        facts |= {**self.facts, "standard errors": variance_method}
        if self.dropped:
            facts["dropped"] = ", ".join(f"{n:,} {what}" for what, n in self.dropped.items())
        return Summary(self.title, table, facts, self.notes)


class Result(Plottable, Portable):
    """A fitted regression, with the names that statsmodels uses.

    Models return it, or a subclass that adds their baseline, predictions and residuals.

    Attributes:
        converged: Whether the solver reached a root.
        n_iter: The solver's steps.
        nobs: The number of subjects used, which splitting rows does not change.
        n_events: The number of events used.
        dropped: What was left out, as counts by reason.
    """

    def __init__(
        self,
        names: Sequence[str],
        params: Floats,
        variance: Variance,
        report: Report,
        *,
        converged: bool = True,
        n_iter: int = 0,
    ) -> None:
        self._names, self._params = list(names), params
        self._variance, self._report = variance, report
        self.converged, self.n_iter = converged, n_iter
        self.nobs, self.n_events = report.n_subjects, report.n_events
        self.dropped = dict(report.dropped)
        if variance.too_few_clusters:
            warn(
                f"{len(report.clusters)} clusters are too few for the robust covariance of "
                f"{len(names)} coefficients; the standard errors are too small.",
                DataWarning,
            )

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term."""
        return self._series(self._params)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._se)

    @property
    def tvalues(self) -> pd.Series:
        """Each coefficient over its standard error."""
        return self._series(self._z)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values from the normal distribution."""
        return self._series(2 * ndtr(-np.abs(self._z)))

    @property
    def influence(self) -> pd.DataFrame:
        """Clusters by terms: the derivative of the estimate in the log of each cluster's weight.

        Its cross-product is the robust covariance.
        """
        if self._variance.influence is None:
            raise ValueError('This fit has no influence; refit it with variance="robust".')
        return pd.DataFrame(self._variance.influence, self._report.clusters, self._names, copy=True)

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """Replicates by terms: the resampled estimates."""
        if self._variance.draws is None:
            raise ValueError('This fit was not resampled; refit it with variance="bootstrap".')
        return pd.DataFrame(self._variance.draws, columns=self._names, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients."""
        return pd.DataFrame(self._variance.cov, self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, in the columns ``lower`` and ``upper``."""
        width = critical_value(alpha) * self._se
        return pd.DataFrame(
            {"lower": self._params - width, "upper": self._params + width}, self._names
        )

    def wald_test(self, r_matrix: Any = None) -> ChiSquareTest:
        """Test linear restrictions on the coefficients.

        Args:
            r_matrix: A term or a list of terms whose coefficients are all zero; equations such as
                ``"x1 = x2, x3 = 0.5"``; a matrix R for ``R beta = 0``; or a pair ``(R, q)`` for
                ``R beta = q``. By default, all coefficients are zero.
        """
        matrix, target = self._restrictions(self._names if r_matrix is None else r_matrix)
        cov = matrix @ self._variance.cov @ matrix.T
        return chi_square_test("Wald test", matrix @ self._params - target, cov)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table, the counts and the method. Its ``table`` is a DataFrame."""
        report, limits = self._report, self.conf_int(alpha)
        table = pd.DataFrame(
            {"coef": self.params, "se": self.bse, "z": self.tvalues, "p": self.pvalues}
        )
        if report.ratio is not None:
            with np.errstate(over="ignore"):
                table[report.ratio], limits = np.exp(self._params), np.exp(limits)
        level = f"{100 * (1 - alpha):g}%"
        table[f"lower {level}"], table[f"upper {level}"] = limits["lower"], limits["upper"]
        return report.summary(table, self._variance.method)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _se(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.sqrt(self._variance.cov.diagonal())

    @property
    def _z(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._params / self._se

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _restrictions(self, spec: Any) -> tuple[Floats, Floats]:
        known = {name: [j] for j, name in enumerate(self._names)} | dict(self._report.terms)
        items = [spec] if isinstance(spec, str) else spec
        if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
            if all(item in known for item in items):
                rows = [j for item in items for j in known[item]]
                return np.eye(len(self._names))[rows], np.zeros(len(rows))
            return self._parse_equations(", ".join(items))
        is_pair = isinstance(spec, tuple) and len(spec) == 2 and np.ndim(spec[0]) > 0
        matrix, target = spec if is_pair else (spec, 0.0)
        matrix = np.array(matrix, dtype=np.float64, ndmin=2)
        if matrix.shape[1:] != (len(self._names),) or np.size(target) not in (1, len(matrix)):
            raise ValueError(
                f"R needs one column for each of {first_few(self._names, 20)}, "
                "and q one value for each row of R."
            )
        return matrix, np.ravel(np.asarray(target, dtype=np.float64))

    def _parse_equations(self, text: str) -> tuple[Floats, Floats]:
        from formulaic.errors import FormulaicError
        from formulaic.utils.constraints import LinearConstraints

        try:
            parsed = LinearConstraints.from_spec(text, variable_names=self._names)
        except (FormulaicError, KeyError, RuntimeError) as error:
            raise ValueError(
                f"Cannot read {text!r} as linear equations in {first_few(self._names, 20)}. "
                "Put unusual names in back quotes."
            ) from error
        return np.asarray(parsed.constraint_matrix, float), np.asarray(
            parsed.constraint_values, float
        )
