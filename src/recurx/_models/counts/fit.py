"""`count_regression` and its result."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd

from recurx._core.grid import Knots
from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._data.messages import per_unit
from recurx._data.parts import OnDemand, Parts
from recurx._data.queries import read_times
from recurx._data.sample import warn_of_lone_strata
from recurx._errors import DataError, caution, check_option, first_few
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import Estimate, estimate
from recurx._models.counts.equation import CountEquation
from recurx._models.counts.likelihood import CountLikelihood
from recurx._rates.means import rates_model
from recurx._rates.parametric import PiecewiseBaseline
from recurx._rates.parametric_fit import check_baseline_size, read_baseline
from recurx._rates.parametric_means import ParametricCurve, ParametricMeans
from recurx._rates.rate import Rate
from recurx._rates.result import RatesResult
from recurx._storage.values import stored

#: The most coefficients of the baseline, over all strata.
MAX_BASELINE = 2000
_SHAPES_SHOWN = 8


@stored("count_result")
class CountResult(RatesResult):
    """A fitted Poisson or negative binomial model.

    Its curves are for a frailty of 1, the population's mean. They count from time 0, and go on past
    the end of follow-up as the baseline's form has it. `contrast` and `wald_test` know
    ``"frailty_variance"`` and the rows of `baseline_params`.
    """

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty: a count of mean m has the variance m + this times m^2."""
        return float(self._model.params[-1]) if self._has_frailty else 0.0

    @property
    def frailty_variance_se(self) -> float:
        """Its standard error; NaN in a Poisson model, or if it is estimated as 0."""
        return float(self._se[-1]) if self._has_frailty else np.nan

    @property
    def llf(self) -> float:
        """The log likelihood of the event times, which compares families and baselines."""
        return self._model.details["llf"]

    @property
    def baseline_params(self) -> pd.DataFrame:
        """The baseline's parameters beside the intercept, with ``estimate`` and ``se``.

        ``baseline[...]`` is the log rate of a stratum or a piece less the intercept, and
        ``weibull_shape`` the power of time in the mean.
        """
        model = self._model
        table = pd.DataFrame({"estimate": model.params, "se": self._se})[len(model.names) :]
        return table.set_axis(list(model.ancillary)).drop("frailty_variance", errors="ignore")

    def baseline_rate(
        self,
        times: Any = None,
        *,
        bandwidth: float | None = None,
        alpha: float = 0.05,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """The baseline rate at each time: exact, unless a ``bandwidth`` asks to smooth it.

        Returns:
            A row for each event type, stratum and ``time``, with ``estimate``, ``se``,
            ``lower`` and ``upper``.

        Examples:
            >>> fit = rx.count_regression(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.baseline_rate([1, 2])["estimate"].round(2).tolist()
            [0.83, 0.83]
        """
        if bandwidth is not None:
            return super().baseline_rate(times, bandwidth=bandwidth, alpha=alpha, progress=progress)
        means: Any = self._means
        at = Knots.everywhere(read_times(means.times(times)), means.n_strata)
        effects = means.rate.baseline_effects(means.params)
        rate, log_slope = means.source.rates(at)
        rate *= effects.factor
        variance = rate**2 * self._model.variance_of(log_slope + effects.log_factor_slope)
        return self._table(at.stratum, at.time, rate, variance, alpha)

    @property
    def _has_frailty(self) -> bool:
        return "frailty_variance" in self._model.ancillary


@fit_call(variances=["model"])
def count_regression(
    data: EventData,
    formula: str = "1",
    *,
    family: str = "negative_binomial",
    baseline: str | Sequence[float] = "constant",
    **shared: Unpack[Shared],
) -> CountResult:
    """Fit the rate ``u exp(beta'Z(t)) lambda0(t)``, with the exposure taken from the data.

    Args:
        data: The events and covariates.
        formula: The covariates, which may change with time.
        family: ``"negative_binomial"``, in which each subject has a gamma frailty u of mean 1 that
            its spells and event types share; or ``"poisson"``, in which u is 1.
        baseline: The form of lambda0 in each stratum and event type: ``"constant"``; ``"weibull"``,
            the power law, whose mean is ``exp(Intercept) t^shape``; or a list of the times at which
            a piecewise constant rate changes.

    Returns:
        The fit. ``params`` start with ``Intercept``, the log rate of the first stratum and piece.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
        >>> rx.count_regression(data, "x1 + x2").params.index.tolist()
        ['Intercept', 'x1', 'x2']
    """
    options = FitOptions(**shared)
    check_option("family", family, ("negative_binomial", "poisson"))
    terms = options.formula(data, formula)
    sample = options.summable(data, terms.variables)
    form = read_baseline(baseline, sample.outline)
    check_baseline_size(form, sample.outline, MAX_BASELINE)
    design = sample.design(terms, options.by_type, compact=True).centred()
    equation = CountEquation(sample, design, form, family != "poisson")
    _check(equation, options)
    found = estimate(equation, options)
    point, variance = found.solution.point, found.variance
    if family == "poisson" and options.variance == "model":
        theta, se = found.equation.dispersion(point)
        if theta > 3 * se:
            caution(
                "The counts vary more than Poisson counts, so model-based errors are too small. "
                'Use family="negative_binomial" or variance="robust".'
            )
    if options.strata is not None and options.variance not in ("model", None):
        warn_of_lone_strata(sample)
    found = _at_zero(found)
    facts, notes = _described(found, np.sqrt(np.abs(variance.cov.diagonal())))
    why_fixed = "it is estimated as 0, the least that it can be"
    model = rates_model(
        found,
        "Poisson regression" if family == "poisson" else "Negative binomial regression",
        facts,
        notes,
        ratio="rate ratio",
        means=_means(found),
        llf=point.objective,
        not_estimated={
            "frailty_variance": "the model has none" if family == "poisson" else why_fixed
        },
        jump_times=form.breaks if isinstance(form, PiecewiseBaseline) else np.empty(0),
        steps=False,
    )
    return CountResult(model)


def _check(equation: CountEquation, options: FitOptions) -> None:
    counts = equation.counts
    counts.check_events()
    if counts.clusters < 2 and options.variance not in ("model", None):
        raise DataError(
            f"variance={options.variance!r} compares subjects or clusters, and there is only one. "
            'For a single system, pass variance="model".'
        )
    if taken := set(equation.design.names) & {"Intercept", *equation.ancillary}:
        raise DataError(f"{first_few(taken)} names a parameter of the model; rename the column.")
    if equation.has_frailty and counts.sized:
        raise DataError(
            'A negative binomial model is for counts of events. Pass family="poisson", or build '
            "the data without increment=."
        )
    if equation.has_frailty and equation.blocks.total(CountLikelihood.weight_changes):
        raise DataError(
            f"Column {options.weights!r} changes within subjects, and a negative binomial model "
            'weights whole subjects. family="poisson" accepts it.'
        )


def _at_zero(found: Estimate[CountEquation]) -> Estimate[CountEquation]:
    """The estimate with its intercept moved from the centre of the covariates to zero."""
    training, design = found.training, found.equation.design
    shift = np.zeros((len(training.params),) * 2)
    shift[0, 1 : 1 + len(design.names)] = design.origin
    move, back = np.eye(len(shift)) - shift, np.eye(len(shift)) + shift

    def moved(params: Floats) -> Floats:
        return params @ move.T - design.offset_centre * np.eye(1, len(move))[0]

    draws = None if found.variance.draws is None else moved(found.variance.draws)
    variance = replace(found.variance, cov=move @ found.variance.cov @ move.T, draws=draws)
    influence = training.influence and OnDemand(partial(_times, training.influence, move.T))
    training = replace(
        training,
        equation=replace(found.equation, centred=False, kept=found.equation.baseline),
        params=moved(training.params),
        derivative=back.T @ training.derivative @ back,
        robust_cov=move @ training.robust_cov @ move.T,
        influence=influence,
        model_cov=None if training.model_cov is None else variance.cov,
    )
    solution = replace(found.solution, params=training.params)
    return replace(found, solution=solution, variance=variance, training=training)


def _times(rows: Parts[Floats], matrix: Floats) -> Floats:
    return rows.whole @ matrix


def _means(found: Estimate[CountEquation]) -> ParametricMeans:
    equation, params = found.equation, found.solution.params
    design, outline = equation.design, equation.sample.outline
    coef = equation.unpack(params).coef
    slope = equation.layout[0][len(design.names) : -1, : len(params)].reshape(*coef.shape, -1)
    origin = min(float(outline.first.min()), 0.0)
    curve = ParametricCurve(equation.form, coef, slope, found.variance.cov, origin)
    rate = Rate(equation.names, np.append(0.0, design.origin), design.offset_centre)
    return ParametricMeans.of_curve(rate, params, curve, outline)


def _described(found: Estimate[CountEquation], se: Floats) -> tuple[dict[str, str], list[str]]:
    """What the summary says of the baseline and the frailty."""
    equation, p, notes = found.equation, len(found.equation.names), []
    form, free, strata = equation.form, equation.baseline.free, equation.sample.outline.strata
    shown = {
        name: f"{value:.4g}" + ("" if np.isnan(error) else f" (se {error:.3g})")
        for name, value, error in zip(
            equation.ancillary, found.solution.params[p:], se[p:], strict=False
        )
    }
    facts = {"baseline": "Weibull"}
    if isinstance(form, PiecewiseBaseline):
        breaks = first_few((f"{each:g}" for each in form.breaks), 10)
        facts["baseline"] = f"constant between breaks at {breaks}" if breaks else "constant"
        facts["Intercept"] = per_unit("log rate", equation.sample.outline.unit)
    if strata.labels:
        facts["intercept of"] = strata.name(np.flatnonzero(free.any(axis=1))[:1])
    shapes = [name for name in shown if name.startswith("weibull_shape")][:_SHAPES_SHOWN]
    facts |= {name.replace("weibull_", "Weibull ", 1): shown[name] for name in shapes}
    if equation.has_frailty:
        facts["frailty variance"] = shown.get("frailty_variance", "0")
        if "frailty_variance" not in shown and found.solution.converged:
            notes.append(
                "The counts vary no more than Poisson counts, so the frailty variance is 0."
            )
    if empty := np.count_nonzero(~free & form.is_level):
        notes.append(f"{empty:,} of the baseline's rates have no events, and are estimated as 0.")
    return facts, notes
