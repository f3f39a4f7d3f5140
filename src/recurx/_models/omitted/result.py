"""The calculator's answer, and the coverage, power and trial size that follow from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from recurx._core.types import Array, Floats
from recurx._errors import check_numbers, check_option
from recurx._inference.intervals import critical_value
from recurx._inference.summary import Summary
from recurx._plottable import Plottable
from recurx._storage.archive import Savable
from recurx._storage.values import stored

_TITLES = {"marginal": "marginal model", "conditional": "partially conditional model"}
FIGURES = ["limit", "bias", "naive_se", "robust_se"]
FIGURES += ["naive_coverage", "robust_coverage", "naive_power", "robust_power"]


@stored("omitted_covariate_result")
class OmittedCovariateResult(Plottable, Savable):
    """The large-sample behaviour of the estimated treatment effect.

    Each attribute is a number, or an array in the shape that the settings broadcast to.

    Attributes:
        limit: The value that the estimate tends to.
        bias: That, less the true effect.
        naive_se: The model-based standard error.
        robust_se: The sandwich standard error, which is the estimate's standard deviation.
        naive_coverage: How often the interval from the naive error covers the true effect.
        robust_coverage: The same for the robust error.
        naive_power: How often the two-sided test of no effect rejects, with the naive error.
        robust_power: The same for the robust error.
    """

    def __init__(
        self,
        model: str,
        settings: Mapping[str, Array],
        facts: Mapping[str, object],
        figures: Floats,
        alpha: float,
    ) -> None:
        """``figures`` has the limit and one subject's naive and robust errors on its last axis."""
        self._model, self._settings, self._facts = model, dict(settings), dict(facts)
        check_option("model", model, _TITLES)
        self._figures, self._alpha, self._critical = figures, alpha, critical_value(alpha)
        limit, naive, robust, n = np.broadcast_arrays(*np.moveaxis(figures, -1, 0), settings["n"])
        self._subject_sd = robust.copy()
        self.limit = limit.copy()[()]
        self.bias = limit - settings["treatment_effect"]
        self.naive_se, self.robust_se = naive / np.sqrt(n), robust / np.sqrt(n)
        self.naive_coverage = self._within(self.bias, self.naive_se)
        self.robust_coverage = self._within(self.bias, self.robust_se)
        self.naive_power = 1 - self._within(limit, self.naive_se)
        self.robust_power = 1 - self._within(limit, self.robust_se)

    def sample_size(self, power: float = 0.8) -> Any:
        """The subjects, in both arms together, at which the robust test has this power.

        Only rejections on the side of the limit count. Where the limit is 0, the size is infinite.

        Returns:
            A number, or an array where the settings are arrays.

        Examples:
            >>> found = rx.omitted_covariate("marginal")
            >>> int(found.sample_size(power=0.9))
            290
        """
        check_numbers("(0, 1)", power=power)
        distance = self._critical + ndtri(power)
        if distance <= 0:
            raise ValueError(f"power must be above alpha / 2; got {power!r}.")
        effect = np.where(np.abs(self.limit) < 1e-12, 0, self.limit)
        with np.errstate(divide="ignore"):
            return np.ceil((distance * self._subject_sd / effect) ** 2)

    def to_frame(self) -> pd.DataFrame:
        """A row per setting: those given as arrays, then the figures.

        Returns:
            A pandas frame.

        Examples:
            >>> found = rx.omitted_covariate("conditional", omitted_effect=[0.5, 1.0])
            >>> found.to_frame()["bias"].round(2).tolist()
            [0.02, 0.07]
        """
        columns = {name: values for name, values in self._settings.items() if values.ndim}
        columns |= {name: getattr(self, name) for name in FIGURES}
        shape = np.shape(self.limit)
        return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()})

    def _within(self, centre: Floats, se: Floats) -> Any:
        """The probability that an interval holds 0, for an estimate about ``centre``."""
        reach, centre = self._critical * se, np.abs(centre)
        return ndtr((reach - centre) / self.robust_se) - ndtr((-reach - centre) / self.robust_se)

    def _summary(self) -> Summary:
        fixed = {name: f"{v.item():,.6g}" for name, v in self._settings.items() if not v.ndim}
        table, notes = self.to_frame(), []
        if not np.ndim(self.limit):
            table = table.T.set_axis(["value"], axis=1)
        elif len(table) > 40:
            notes = [f"The first 20 of {len(table):,} settings; to_frame() has them all."]
            table = table.head(20)
        title = f"Omitted covariate: {_TITLES[self._model]}"
        return Summary(title, table, {**fixed, **self._facts}, tuple(notes))

    def __stored__(self) -> dict[str, Any]:
        return {
            "model": self._model,
            "settings": self._settings,
            "facts": self._facts,
            "figures": self._figures,
            "alpha": self._alpha,
        }

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()
