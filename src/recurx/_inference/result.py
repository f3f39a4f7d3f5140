"""What users hold: the public faces of a `FittedModel`."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.alignment import Portable
from recurx._core.types import Floats
from recurx._errors import check_option
from recurx._inference.contrasts import combinations, levels_of, restrictions
from recurx._inference.dose_response import dose_response_table
from recurx._inference.fitted import FittedModel
from recurx._inference.intervals import (
    ChiSquareTest,
    chi_square_test,
    critical_value,
    interval_columns,
    two_sided,
)
from recurx._inference.summary import Summary
from recurx._plottable import Plottable
from recurx._storage.archive import Savable
from recurx._storage.values import stored


class Fit(Plottable, Portable, Savable, ABC):
    """Anything fitted to data. Its whole state is one `FittedModel`.

    Attributes:
        nobs: The number of subjects used, which splitting rows does not change.
        n_events: The number of events used.
        dropped: What was left out, as counts by reason.
    """

    def __init__(self, model: FittedModel) -> None:
        self._model, report = model, model.report
        self.nobs, self.n_events = report.n_subjects, report.n_events
        self.dropped = dict(report.dropped)

    @abstractmethod
    def summary(self, alpha: float = 0.05) -> Summary:
        """The table, the counts and the method. Its ``table`` is a DataFrame."""

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __stored__(self) -> dict[str, Any]:
        return {"model": self._model}


def fitted_model(fit: Fit) -> FittedModel:
    """The state of a result: the way in for checks, plots and second stages."""
    return fit._model


@stored("result")
class Result(Fit):
    """A fitted regression, with the names that statsmodels uses.

    Models return it, or a subclass that adds their baseline, predictions and residuals.

    Attributes:
        converged: Whether the solver reached a root.
        n_iter: The solver's steps.
        aliased: The coefficients that ``aliased="drop"`` left out.
    """

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        self.converged, self.n_iter = model.converged, model.n_iter
        self.aliased = list(model.aliased)

    @property
    def params(self) -> pd.Series:
        """The coefficients, by term."""
        return self._series(self._model.params)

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
        """Two-sided p-values from the normal distribution, or after the jackknife from t."""
        return self._series(two_sided(self._z, self._model.variance.df))

    @property
    def influence(self) -> pd.DataFrame:
        """Clusters by terms: the derivative of the estimate in the log of each cluster's weight.

        Its cross-product is the robust covariance.
        """
        training, names = self._model.trained(), self._model.names
        if training.influence is None:
            raise ValueError('This fit has no influence; refit it with variance="robust".')
        values = training.influence.whole[:, : len(names)]
        return pd.DataFrame(values, training.equation.clusters().index, names, copy=True)

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """Replicates by terms: the resampled estimates."""
        draws, names = self._model.variance.draws, self._model.names
        if draws is None:
            raise ValueError('This fit was not resampled; refit it with variance="bootstrap".')
        return pd.DataFrame(draws[:, : len(names)], columns=names, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Returns:
            A square frame, labelled by term.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> fit.cov_params().round(3).to_numpy().tolist()
            [[0.009, 0.001], [0.001, 0.003]]
        """
        return self._matrix(self._model.variance.cov)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Intervals at level ``1 - alpha``, in the columns ``lower`` and ``upper``.

        Returns:
            A row for each term, on the scale of `params`.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.conf_int().loc["trt"].round(2).to_dict()
            {'lower': -0.6, 'upper': -0.03}
        """
        width = critical_value(alpha, self._model.variance.df) * self.bse
        return pd.DataFrame({"lower": self.params - width, "upper": self.params + width})

    def wald_test(self, r_matrix: Any = None) -> ChiSquareTest:
        """Test linear restrictions on the coefficients, or on a parameter such as a variance.

        Args:
            r_matrix: A term or a list of terms whose coefficients are all zero; equations such as
                ``"x1 = x2, x3 = 0.5"``; a matrix R for ``R beta = 0``; or a pair ``(R, q)`` for
                ``R beta = q``. By default, all coefficients are zero.

        Returns:
            The ``statistic``, its ``df`` and the ``pvalue``.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> round(fit.wald_test("x1 = x2").statistic, 1)
            43.5
        """
        model = self._model
        spec = model.names if r_matrix is None else r_matrix
        matrix, target = restrictions(spec, self._parameters(spec), model.terms)
        cov = matrix @ model.variance.cov @ matrix.T
        return chi_square_test("Wald test", matrix @ model.params - target, cov, model.variance.df)

    def contrast(
        self, combination: Any, *, scale: str = "ratio", interval: str = "link", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Linear combinations of the parameters: ``estimate``, ``se``, ``lower`` and ``upper``.

        Args:
            combination: Text such as ``"drug + drug:sex[T.M]"``, a row of weights on the terms, or
                a matrix of rows; a dict of texts or rows names them. A factor's name gives each
                level against the reference.
            scale: ``"ratio"`` exponentiates, where the coefficients are logs of ratios; ``"link"``
                does not. A parameter outside `params`, such as a variance, is never exponentiated.
            interval: ``"link"`` makes the interval of a ratio or a variance on the log scale.
                ``"delta"`` is the estimate plus or minus so many standard errors.
            alpha: The level of the intervals.

        Returns:
            A frame with a row for each combination.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> fit.contrast("x1 + 2 * x2")["estimate"].round(2).tolist()
            [1.1]
        """
        check_option("scale", scale, ("ratio", "link"))
        check_option("interval", interval, ("link", "delta"))
        model = self._model
        if isinstance(combination, str):
            levels = levels_of(combination, self._parameters(combination), model.terms)
            combination = {name: name for name in levels} or combination
        named = isinstance(combination, dict)
        given = list(combination.values()) if named else [combination]
        parts = [combinations(each, self._parameters(each), model.terms) for each in given]
        if not parts or (named and any(len(shift) != 1 for _, shift in parts)):
            raise ValueError("A dict gives each of its names exactly one combination.")
        matrix, shift = (np.concatenate(each) for each in zip(*parts, strict=True))
        estimate, variance = matrix @ model.params - shift, model.variance_of(matrix)
        ratio = ~matrix[:, len(model.names) :].any(axis=1)
        ratio &= scale == "ratio" and model.report.ratio is not None
        with np.errstate(over="ignore", invalid="ignore"):
            estimate[ratio] = np.exp(estimate[ratio])
            variance[ratio] *= estimate[ratio] ** 2
        signed = ~np.array([False] * len(model.names) + list(model.ancillary.values()), np.bool_)
        positive = ~(matrix[:, signed].any(axis=1) | (matrix < 0).any(axis=1) | (shift > 0))
        log = (ratio | positive) & (interval == "link")
        columns = interval_columns(estimate, variance, alpha, log=log, df=model.variance.df)
        return pd.DataFrame(columns, list(combination) if named else None)

    def dose_response(
        self,
        variable: str,
        values: Any = None,
        *,
        reference: Any,
        newdata: Any = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """A variable's effect at some values against a reference, through all terms that use it.

        Args:
            variable: A column that the formula uses, as in ``bs(age, df=4)``. Offsets play no part.
            values: By default its levels, or 101 values across its range.
            reference: The value at which there is no effect.
            newdata: Rows of the variables that it interacts with, and of the event type.
            alpha: The level of the intervals.

        Returns:
            Those variables, with ``estimate``, ``se``, ``lower`` and ``upper``: a ratio where the
            model has ratios, and otherwise a difference in the linear predictor.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> fit.dose_response("x2", [0, 1, 2], reference=0)["estimate"].round(2).tolist()
            [1.0, 1.29, 1.66]
        """
        return dose_response_table(self._model, variable, values, reference, newdata, alpha)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table, the counts and the method. Its ``table`` is a DataFrame.

        Returns:
            What ``print(fit)`` shows.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.summary().table["rate ratio"].round(2).to_dict()
            {'trt': 0.73}
        """
        report, variance, limits = self._model.report, self._model.variance, self.conf_int(alpha)
        statistic = "z" if variance.df is None else "t"
        table = pd.DataFrame(
            {"coef": self.params, "se": self.bse, statistic: self.tvalues, "p": self.pvalues}
        )
        if report.ratio is not None:
            with np.errstate(over="ignore"):
                table[report.ratio], limits = np.exp(self.params), np.exp(limits)
        level = f"{100 * (1 - alpha):g}%"
        table[f"lower {level}"], table[f"upper {level}"] = limits["lower"], limits["upper"]
        return report.summary(table, variance.method)

    @property
    def _se(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.sqrt(self._model.variance.cov.diagonal())

    @property
    def _z(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._model.params / self._se

    @cached_property
    def _index(self) -> pd.Index:
        return pd.Index(self._model.names)

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values[: len(self._index)].copy(), self._index.view(), copy=False)

    def _matrix(self, values: Floats) -> pd.DataFrame:
        names = self._model.names
        return pd.DataFrame(values[: len(names), : len(names)], names, names, copy=True)

    def _parameters(self, spec: Any) -> list[str]:
        """The names of all parameters. One that the model has but did not estimate is refused."""
        names = [*self._model.names, *self._model.ancillary]
        for name, reason in self._model.details.get("not_estimated", {}).items():
            if name not in names and isinstance(spec, str | list) and name in str(spec):
                raise ValueError(f"{name} has no standard error: {reason}.")
        return names
