"""`frailty_rates` and its result."""

from collections.abc import Sized
from dataclasses import replace
from typing import Unpack

import numpy as np
import pandas as pd

from recurx._core.types import Ints
from recurx._data.event_data import EventData
from recurx._data.groups import group_codes
from recurx._data.messages import name_ids
from recurx._data.sample import Sample, as_names
from recurx._data.whole_subjects import check_for_frailty
from recurx._errors import DataError, check_numbers
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._models.frailty.equation import FrailtyEquation
from recurx._rates.means import rates_model
from recurx._rates.result import RatesResult
from recurx._storage.values import stored


@stored("frailty_result")
class FrailtyResult(RatesResult):
    """A fitted gamma frailty model. Its curves are for a frailty of 1, the population's mean.

    `contrast` and `wald_test` know its variance as ``"frailty_variance"``.
    """

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty, as estimated or given."""
        return self._model.details["frailty_variance"]

    @property
    def frailty_variance_se(self) -> float:
        """Its standard error; NaN if it was given, or is estimated as 0."""
        return float(self._se[-1]) if self._model.ancillary else np.nan

    @property
    def llf(self) -> float:
        """The log likelihood, which at a variance of 0 is the log partial likelihood."""
        return self._model.details["llf"]

    @property
    def frailties(self) -> pd.DataFrame:
        """By subject or group: the predicted ``frailty``, its posterior ``sd``, and their counts.

        ``expected`` is the number of events that a frailty of 1 would give.
        """
        equation = self._model.trained().equation
        posterior = equation.fitted.posterior
        columns = {
            "frailty": posterior.frailty,
            "sd": np.sqrt(posterior.theta * posterior.frailty * posterior.shrink),
            "events": posterior.subjects.count.astype(np.int64),
            "expected": posterior.expected,
        }
        spells, group = equation.sample.spells, self._model.details.get("group")
        index = spells.ids if group is None else group_codes([spells.columns[group]])[1]
        return pd.DataFrame(columns, index if group is None else index.rename(group), copy=True)


@fit_call(variances=["model"])
def frailty_rates(
    data: EventData,
    formula: str = "1",
    *,
    frailty_variance: float | None = None,
    timescale: str = "total",
    group: str | None = None,
    **shared: Unpack[Shared],
) -> FrailtyResult:
    """Fit the intensity ``u exp(beta'Z(t)) dmu0(t)``, where each subject has a gamma frailty u.

    Args:
        data: The events and covariates.
        formula: The covariates.
        frailty_variance: The variance of u, whose mean is 1. By default it is estimated.
        timescale: ``"gap"`` restarts the baseline's clock at each event.
        group: A column, such as a hospital or a family, whose subjects share one frailty. By
            default it is the subject's own, shared by its event types.
        cluster: Independent sets of subjects, for the standard errors alone. By default ``group``.

    Returns:
        The log rate ratios given the frailty, its variance, and each subject's predicted frailty.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> round(float(rx.frailty_rates(data, "trt").frailty_variance), 2)
        0.32
    """
    options = FitOptions(**shared)
    if frailty_variance is not None:
        check_numbers("non-negative", frailty_variance=frailty_variance)
    terms = options.formula(data, formula)
    if isinstance(group, Sized) and not isinstance(group, str):
        raise TypeError(f"group is the name of one column; got {type(group).__name__}.")
    if options.cluster is None:
        options = replace(options, cluster=group)
    sample = options.sample(data, [*terms.variables, *as_names(group)], timescale=timescale)
    owner = None if group is None else _groups(sample, group, options)
    check_for_frailty(sample, options.weights)
    design = sample.design(terms, options.by_type, compact=True).centred()
    found = estimate(FrailtyEquation(sample, design, frailty_variance, owner), options)

    point, notes = found.solution.point, []
    shown, why_fixed = f"{point.posterior.theta:.4g}", "it was given, not estimated"
    if frailty_variance is not None:
        shown += " (fixed)"
    elif not point.has_theta:
        why_fixed = "it is estimated as 0, the least that it can be"
        notes.append("The counts vary no more than Poisson counts, so the frailty variance is 0.")
    elif options.variance is not None:
        shown += f" (se {np.sqrt(abs(found.variance.cov[-1, -1])):.3g})"
    model = rates_model(
        found,
        "Proportional rates with a gamma frailty",
        {"frailty variance": shown}
        | ({} if owner is None else {"frailties": f"{owner.max() + 1:,} by {group}"})
        | ({"time scale": "gap"} if timescale == "gap" else {}),
        notes,
        ratio="rate ratio",
        frailty_variance=point.posterior.theta,
        llf=point.objective,
        group=group,
        not_estimated={"frailty_variance": why_fixed},
    )
    return FrailtyResult(model)


def _groups(sample: Sample, name: str, options: FitOptions) -> Ints:
    """Per spell, its group. Each holds whole subjects, and has one cluster and one weight."""
    codes, labels = group_codes([sample.spells.columns[name]])
    if len(labels) < 2:
        raise DataError(f"Column {name!r} has one value, and a frailty needs groups to compare.")
    moved = np.flatnonzero((np.diff(codes) != 0) & (np.diff(sample.spells.subject) == 0))
    if len(moved):
        raise DataError(
            f"Column {name!r} puts a subject in more than one group: "
            f"{name_ids(sample.ids_of(moved))}."
        )
    member = np.empty(len(labels), np.int64)
    member[codes] = np.arange(len(codes))
    for column, values in ((options.cluster, sample.cluster), (options.weights, sample.weight)):
        if values is not None and (differs := values != values[member][codes]).any():
            raise DataError(
                f"Column {column!r} varies within groups of {name!r}: "
                f"{name_ids(sample.ids_of(differs))}. Those who share a frailty must share "
                "their cluster and their weight."
            )
    return codes
