"""The result of a model with two parts, or with covariates seen at visits."""

import pandas as pd

from recurx._inference.fitted import FittedModel
from recurx._rates.additive_result import AdditiveResult
from recurx._storage.values import stored


@stored("two_part_result")
class TwoPartResult(AdditiveResult):
    """A fitted additive-multiplicative model, or any rates model with covariates seen at visits.

    Without an additive part, the intervals of its curves are made on the log scale.

    Attributes:
        bandwidth: The kernel's half-width; None where nothing was smoothed.
        bandwidth_search: With ``bandwidth="auto"``, a frame of each ``bandwidth`` tried and its
            criterion ``cv``, before the rule that narrows the best; otherwise None.
    """

    def __init__(self, model: FittedModel) -> None:
        super().__init__(model)
        self.bandwidth: float | None = model.details.get("bandwidth")
        self.bandwidth_search: pd.DataFrame | None = model.details.get("bandwidth_search")
