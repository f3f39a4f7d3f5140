"""`proportional_hazards`: Cox's model is the proportional rates model of an event that ends risk.

Wei, Lin and Weissfeld's (1989) is the same on a copy of each subject for each event number.
"""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from recurx._data.endpoints import ENDPOINTS, read_endpoint
from recurx._data.event_data import EventData
from recurx._errors import DataError, caution, check_option, first_few
from recurx._inference.intervals import survival_columns
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._rates.means import DEATH_COMPETES, rates_model
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.result import RatesResult
from recurx._storage.values import stored


@stored("hazards_result")
class HazardsResult(RatesResult):
    """A fitted proportional hazards model. `baseline` and `predict` give cumulative hazards."""

    @property
    def llf(self) -> float:
        """The log partial likelihood."""
        return self._model.details["llf"]

    def predict_survival(
        self, newdata: Any, times: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The probability of being free of the outcome at each time, for each ``row`` of newdata.

        It is exp(-`predict`), with intervals made on the scale of log(-log).

        Returns:
            A frame of ``row``, any event type and stratum, ``time``, ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.proportional_hazards(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.predict_survival({"trt": [0, 1]}, [2])["estimate"].round(2).tolist()
            [0.78, 0.73]
        """
        table = self.predict(newdata, times, alpha=alpha)
        survival = np.exp(-table["estimate"].to_numpy())
        variance = (survival * table["se"].to_numpy()) ** 2
        return table.assign(**survival_columns(survival, variance, alpha, self._model.variance.df))


@fit_call(variances=["model"])
def proportional_hazards(
    data: EventData,
    formula: str = "1",
    *,
    outcome: str | Sequence[int] = "terminal",
    ties: str = "breslow",
    **shared: Unpack[Shared],
) -> HazardsResult:
    """Fit Cox's model to the time of death, of the first event, or of each of the first few.

    Args:
        data: The events and covariates.
        formula: The covariates, such as ``"trt + log(age) + C(site)"``.
        outcome: ``"terminal"`` for death, ``"first"`` for the first event of any type, or
            ``"first_or_terminal"``. A list such as ``[1, 2, 3]`` gives Wei, Lin and Weissfeld's
            model: a baseline, and with ``by_type`` a coefficient, for each event number and type.
        ties: ``"breslow"`` or ``"efron"``.

    Returns:
        A result whose coefficients are log hazard ratios.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.proportional_hazards(data, "trt", outcome=[1, 2], by_type=True).params.size
        2
    """
    options, endpoint = FitOptions(**shared), read_endpoint(outcome)
    check_option("ties", ties, ("breslow", "efron"))
    terms, once = options.formula(data, formula), isinstance(endpoint, str)
    name = ENDPOINTS[endpoint] if isinstance(endpoint, str) else f"events {first_few(endpoint, 12)}"
    if once and options.by_type:
        raise DataError(
            f"by_type needs several outcomes, and {name} is one. outcome=[1] is the first event "
            "of each type."
        )
    if options.variance == "model" and not once and len(endpoint) > 1:
        caution("A subject's event times are dependent, so model-based errors are too small.")
    sample = options.summable(data, terms.variables, outcome=endpoint)
    design = sample.design(terms, options.by_type, compact=True)
    found = estimate(MultiplicativeEquation(sample, design.centred(), ties=ties), options)
    model = rates_model(
        found,
        "Proportional hazards" if once else "Marginal hazards (Wei-Lin-Weissfeld)",
        {"outcome": name, "ties": ties},
        [DEATH_COMPETES] * (sample.counts.deaths > 0),
        ratio="hazard ratio",
        death_censors=False,
        llf=found.solution.point.objective,
        outcome=endpoint,
    )
    return HazardsResult(model)
