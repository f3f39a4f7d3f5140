"""The joint model with a gamma frailty: its fit and its result."""

from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.event_data import EventData
from recurx._data.resolution import find_resolution
from recurx._data.sample import Sample, as_names
from recurx._errors import caution, check_numbers
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import Estimate, estimate
from recurx._models.joint_frailty.equation import JointFrailtyEquation
from recurx._models.joint_frailty.forecast import FrailtyForecast
from recurx._models.joint_frailty.parts import JointFrailtyResult, with_parts
from recurx._models.joint_frailty.processes import JointForm
from recurx._models.joint_frailty.samples import JointSamples
from recurx._rates.parametric import ParametricBaseline
from recurx._rates.parametric_fit import check_baseline_size, read_baseline
from recurx._rates.parametric_means import ParametricCurve, ParametricMeans
from recurx._rates.poisson_process import strata_of
from recurx._rates.rate import Rate
from recurx._rates.spline_baseline import SplineBaseline
from recurx._storage.values import stored

#: The most coefficients of a baseline, over all strata; and the times that show their unit.
_MAX_BASELINE, _PROBED = 1000, 100_000
_AT_ZERO = "the frailty variance is estimated as 0"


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

    def predict_frailty(
        self, data: EventData | None = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """By subject, the mean (``estimate``) and the ``sd`` of its frailty given its history.

        ``lower`` and ``upper`` are quantiles of the gamma law with those moments, which at a power
        of 1 is the frailty's own. All are at the fitted parameters.

        Args:
            data: Histories, built like those of the fit; by default those themselves.
            alpha: The chance that the frailty lies outside the limits.
        """
        with parallel(self._model.n_threads):
            return FrailtyForecast(self._model, data).frailty(alpha)

    def predict(
        self, data: EventData | None = None, *, horizon: float, alpha: float = 0.05
    ) -> pd.DataFrame:
        """What awaits each subject who is alive at the end of its history.

        Args:
            data: Histories, built like those of the fit; by default those themselves.
            horizon: How far past each history's end to look. Covariates keep their last values.
            alpha: The level of the intervals, which carry the uncertainty of the fit.

        Returns:
            By subject: ``time``, that end; ``death``, the chance of dying within the horizon; and
            ``events``, the number of all types expected before the horizon or death. Then
            ``death_se``, ``death_lower`` and ``death_upper``, and the same for ``events``.
        """
        check_numbers("positive", horizon=horizon)
        with parallel(self._model.n_threads):
            return FrailtyForecast(self._model, data).ahead(float(horizon), alpha)

    def _se_of(self, name: str) -> float:
        names = [*self._model.names, *self._model.ancillary]
        return float(self._se[names.index(name)]) if name in names else np.nan


def fit_gamma(
    samples: JointSamples,
    designs: tuple[Design, Design],
    baseline: Any,
    power: float | None,
    resolution: float | str | None,
    options: FitOptions,
) -> GammaJointResult:
    form = _read_form(baseline, resolution, samples)
    found = estimate(JointFrailtyEquation(samples, designs, form, power), options)
    at = found.equation.unpack(found.solution.params)
    shown = baseline if isinstance(baseline, str) else "piecewise constant"
    facts = {"baselines": shown, **_described(found, at.theta)}
    if form.whole:
        events, deaths = (f"{unit:.4g}" if unit else "exact" for unit in form.units)
        facts["resolution"] = events if events == deaths else f"events {events}, deaths {deaths}"
    model = found.model(
        "Joint gamma frailty",
        facts,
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
    return GammaJointResult(with_parts(model, [_means(found, j, at.coef[j]) for j in (0, 1)]))


def _read_form(baseline: Any, resolution: float | str | None, samples: JointSamples) -> JointForm:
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
        check_baseline_size(form, sample.outline, _MAX_BASELINE)
        return form

    if resolution == "auto":
        units = _units(samples.events.spells.event_time, samples.deaths.spells.event_time)
    else:
        units = (float(resolution or 0),) * 2
    return JointForm(read(samples.events), read(samples.deaths), origin, any(units), units)


def _units(events: Floats, deaths: Floats) -> tuple[float, float]:
    """Those that the times are rounded to, or 0. Deaths may be too few to show their own."""

    def mostly_whole(times: Floats, slack: float) -> bool:
        """A few events may have been moved off their day, as those on the day of entry are."""
        return bool((abs(times - times.round()) <= slack).mean() > 0.9)

    def unit_of(times: Floats) -> float:
        times = times[:: len(times) // _PROBED + 1]
        return find_resolution(times) or float(mostly_whole(times, 1e-6))

    unit, point = unit_of(events), np.quantile(events, 0.5, method="nearest")
    return unit, unit if unit and mostly_whole((deaths - point) / unit, 0.2) else unit_of(deaths)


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


def _means(found: Estimate[JointFrailtyEquation], part: int, coef: Floats) -> ParametricMeans:
    """A part's curves, in its terms and then its baseline's free coefficients."""
    equation, own = found.equation, np.concatenate(found.equation.positions[part])
    (form, free), design = equation.baselines[part], equation.designs[part]
    slope: Floats = np.zeros((*free.shape, len(own)))
    slope[free] = np.eye(len(own))[len(design.names) :]
    curve = ParametricCurve(form, coef, slope, found.variance.take(own).cov, equation.form.origin)
    outline = (equation.samples.events, equation.samples.deaths)[part].outline
    return ParametricMeans.of_curve(Rate.of(design), found.solution.params[own], curve, outline)
