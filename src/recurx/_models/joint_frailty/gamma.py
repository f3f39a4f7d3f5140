"""The joint model with a gamma frailty: its fit and its result."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._data.sample import Sample, as_names
from recurx._errors import DataError, caution, check_numbers
from recurx._inference.fitted import FittedModel
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import Estimate, estimate
from recurx._inference.result import Result, fitted_model
from recurx._models.joint_frailty.equation import JointFrailtyEquation
from recurx._models.joint_frailty.forecast import FrailtyForecast, read_histories
from recurx._models.joint_frailty.likelihood import JointForm
from recurx._models.joint_frailty.processes import strata_of
from recurx._models.joint_frailty.result import PARTS, JointFrailtyResult
from recurx._models.joint_frailty.samples import JointSamples, read_samples
from recurx._rates.parametric import ParametricBaseline, read_baseline
from recurx._rates.parametric_means import ParametricCurve, ParametricMeans
from recurx._rates.rate import Rate
from recurx._rates.result import RatesResult
from recurx._rates.spline_baseline import SplineBaseline
from recurx._storage.values import stored

#: The most coefficients of a baseline, over all strata.
_MAX_BASELINE = 1000
_AT_ZERO = "the frailty variance is estimated as 0"


@stored("gamma_frailty_part")
class GammaFrailtyPart(Result):
    """The events' or death's part of a joint frailty fit. Its curves are for a frailty of 1."""

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The cumulative baseline rate or hazard of each stratum; by default at 50 times."""
        return RatesResult(self._model).baseline(times, alpha=alpha)

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The cumulative rate or hazard by each time, for each ``row`` of ``newdata``."""
        return RatesResult(self._model).predict(newdata, times, alpha=alpha)


@stored("gamma_joint_frailty_result")
class GammaJointResult(JointFrailtyResult):
    """Events and death that share a gamma frailty.

    `contrast` and `wald_test` know ``"frailty_variance"`` and ``"power"``.
    """

    @property
    def frailty_variance(self) -> float:
        """The variance of the frailty, whose mean is 1."""
        return self._model.details["at"].theta

    @property
    def frailty_variance_se(self) -> float:
        """Its standard error; NaN if it is estimated as 0."""
        return self._se_of("frailty_variance")

    @property
    def power(self) -> float:
        """The frailty's power in the hazard of death; NaN if a variance of 0 leaves it unknown."""
        return self._model.details["power"]

    @property
    def power_se(self) -> float:
        """Its standard error; NaN if it is fixed or unknown."""
        return self._se_of("power")

    @property
    def llf(self) -> float:
        """The log likelihood."""
        return self._model.details["llf"]

    def predict_frailty(self, data: EventData | None = None) -> pd.DataFrame:
        """By subject, the mean (``estimate``) and the ``sd`` of its frailty given its history.

        Args:
            data: Histories, built like those of the fit; by default those themselves.
        """
        with parallel(self._model.n_threads):
            return self._forecast(data).frailty()

    def predict(self, data: EventData | None = None, *, horizon: float) -> pd.DataFrame:
        """What awaits each subject who is alive at the end of its history.

        Args:
            data: Histories, built like those of the fit; by default those themselves.
            horizon: How far past each history's end to look. Covariates keep their last values.

        Returns:
            By subject: ``time``, that end; ``death``, the chance of dying within the horizon; and
            ``events``, the number of all types expected before the horizon or death.
        """
        check_numbers("positive", horizon=horizon)
        with parallel(self._model.n_threads):
            return self._forecast(data).ahead(float(horizon))

    def _forecast(self, data: EventData | None) -> FrailtyForecast:
        details = self._model.details
        if data is None:
            equation = self._model.trained().equation
            samples, designs = equation.samples, equation.designs
        else:
            parts = [fitted_model(details[part]) for part in PARTS]
            samples, designs = read_histories(data, parts, details["strata"])
        return FrailtyForecast(samples, designs, details["form"], details["at"])

    def _se_of(self, name: str) -> float:
        names = [*self._model.names, *self._model.ancillary]
        return float(self._se[names.index(name)]) if name in names else np.nan


def fit_gamma(
    data: EventData,
    formula: str,
    terminal: str | None,
    baseline: Any,
    power: float | None,
    options: FitOptions,
) -> GammaJointResult:
    if power is not None:
        check_numbers("any", power=power)
        power = float(power)
    samples, terms, of_death = read_samples(data, formula, terminal, options)
    form = _read_form(baseline, samples)
    designs = (
        samples.events.design(terms, options.by_type, compact=True).centred(),
        samples.deaths.design(of_death, compact=True).centred(),
    )
    found = estimate(JointFrailtyEquation(samples, designs, form, power), options)
    at = found.equation.unpack(found.solution.params)
    shown = baseline if isinstance(baseline, str) else "piecewise constant"
    model = found.model(
        "Joint gamma frailty",
        {"baselines": shown, **_described(found, at.theta)},
        ratio="ratio",
        at=at,
        form=form,
        strata=as_names(options.strata),
        power=power if power is not None else at.power if at.theta else np.nan,
        llf=found.solution.point.objective,
        not_estimated={
            "frailty_variance": _AT_ZERO,
            "power": _AT_ZERO if power is None else "it is fixed",
        },
    )
    model = replace(model, id_names=samples.events.id_names)
    parts = {part: _part(model, found.equation, j) for j, part in enumerate(PARTS)}
    return GammaJointResult(model.with_details(**parts))


def _read_form(baseline: Any, samples: JointSamples) -> JointForm:
    both = samples.events, samples.deaths
    origin = min(float(samples.deaths.outline.first.min()), 0.0)

    def read(sample: Sample) -> ParametricBaseline:
        form: ParametricBaseline
        if not isinstance(baseline, str) or baseline in ("weibull", "constant"):
            form = read_baseline(baseline, sample.outline)
        elif baseline == "spline":
            line = sample.timeline
            counts = np.bincount(strata_of(sample)[line.event_spell])
            form = SplineBaseline.of(line.event_time, origin, int(counts[counts > 0].min()))
        else:
            raise ValueError(
                'baseline must be "spline", "weibull", "constant" or a list of increasing breaks; '
                f"got {baseline!r}."
            )
        if (size := len(form.flat) * len(sample.strata)) > _MAX_BASELINE:
            raise DataError(
                f"A baseline has {size:,} coefficients over all strata; the limit is "
                f"{_MAX_BASELINE:,}. Use fewer strata or breaks."
            )
        return form

    # A few events may have been moved off their day, as those on the day of entry are.
    times = np.concatenate([sample.spells.event_time for sample in both])
    return JointForm(read(both[0]), read(both[1]), origin, bool((times % 1 == 0).mean() > 0.9))


def _described(found: Estimate[JointFrailtyEquation], theta: float) -> dict[str, str]:
    """What the summary says of the frailty, with a caution where its power is in doubt."""
    equation, params, converged = found.equation, found.solution.params, found.solution.converged
    free = equation.power is None
    facts = {
        "frailty variance": "0",
        "power": "not identified" if free else f"{equation.power:g} (fixed)",
    }
    if not theta:
        if converged:
            caution(
                "The frailty variance is estimated as 0: the events vary no more than Poisson "
                "counts, so the power is not identified, and the events and death are fitted apart."
            )
        return facts
    own = slice(-1 - free, None)
    se = np.sqrt(np.abs(found.variance.cov.diagonal()[own]))
    for name, value, error in zip(list(facts), params[own], se, strict=False):
        facts[name] = f"{value:.4g}" + (f" (se {error:.3g})" if converged and error > 0 else "")
    if free and converged and theta < 2 * se[0]:
        caution(
            "The frailty variance is within two standard errors of 0, so the power is barely "
            "identified and its error is not to be trusted. Fix it, as with power=1."
        )
    return facts


def _part(model: FittedModel, equation: JointFrailtyEquation, j: int) -> GammaFrailtyPart:
    """One part's share of the fit, with its baseline's coefficients as ancillary parameters."""
    design, own, free = equation.designs[j], equation.positions(j), equation.free[j]
    sample = (equation.samples.events, equation.samples.deaths)[j]
    params, variance, p = model.params[own], model.variance.take(own), len(design.names)
    slope: Floats = np.zeros((*free.shape, len(own)))
    slope[free] = np.eye(len(own))[p:]
    form, coef = equation.form, model.details["at"].coef[j]
    curve = ParametricCurve(
        form.terminal if j else form.recurrent, coef, slope, variance.cov, form.origin
    )
    times = np.linspace(sample.outline.first.min(), sample.outline.last.max(), 51)[1:]
    report = replace(
        model.report,
        title=f"{model.report.title}: {('events', 'death')[j]}",
        ratio=("rate ratio", "hazard ratio")[j],
    )
    return GammaFrailtyPart(
        replace(
            model,
            names=list(design.names),
            params=params,
            variance=variance,
            report=report,
            terms=design.terms,
            ancillary={f"baseline_{i}": False for i in range(len(own) - p)},
            encoder=design.encoder,
            outline=sample.outline,
            curves=ParametricMeans(Rate.of(design), params, curve, len(coef), True, times),
            details={},
            training=None,
        )
    )
