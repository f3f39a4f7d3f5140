"""`omitted_covariate`: from the settings to a result."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from recurx._core.types import Array, Floats
from recurx._data.queries import check_size
from recurx._errors import check_count, check_numbers, check_option
from recurx._inference.intervals import critical_value
from recurx._inference.progress import progress_bar
from recurx._models.omitted.conditional import conditional_limit
from recurx._models.omitted.covariate import SETTINGS, covariate_settings
from recurx._models.omitted.marginal import marginal_limit
from recurx._models.omitted.result import OmittedCovariateResult
from recurx._models.omitted.trial import Trial

OfTime = Callable[[Any], Any]

_TREATMENT_EFFECT = math.log(0.75)
_OMITTED_EFFECT = math.log(1.5)
_RANGES = {
    "treatment_effect": "any",
    "omitted_effect": "any",
    "redraw_rate": "non-negative",
    "baseline_mean": "positive",
    "shape": "positive",
    "dropout": "[0, 1)",
} | {name: kind for settings in SETTINGS.values() for name, (_, kind) in settings.items()}


def omitted_covariate(
    model: str = "marginal",
    *,
    treatment_effect: ArrayLike = _TREATMENT_EFFECT,
    omitted_effect: ArrayLike = _OMITTED_EFFECT,
    omitted: str = "binary",
    prevalence: ArrayLike | OfTime | None = None,
    odds_ratio: ArrayLike | OfTime | None = None,
    omitted_mean: ArrayLike | OfTime | None = None,
    omitted_shift: ArrayLike | OfTime | None = None,
    omitted_variance: ArrayLike | OfTime | None = None,
    redraw_rate: ArrayLike = 0.0,
    baseline_mean: ArrayLike | None = None,
    shape: ArrayLike | None = None,
    baseline: OfTime | None = None,
    dropout: ArrayLike = 0.2,
    event_strata: ArrayLike | None = None,
    n: ArrayLike = 1000,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> OmittedCovariateResult:
    """Work out what leaving z out does to the estimated treatment effect (Zhong and Cook 2019).

    Events are Poisson with the rate ``rho0(t) exp(treatment_effect * trt + omitted_effect * z)``,
    as in `recurx.simulate.poisson_trial`. The arms are equal, the trial ends at time 1, and the
    fitted model has ``trt`` alone. Numeric settings may be arrays, which broadcast together.

    For the marginal model z may vary in time: give ``redraw_rate``, or a function of time for any
    setting of its distribution. Between redraws a subject stays at one quantile of z.

    Args:
        model: ``"marginal"``, or ``"conditional"`` for strata by the number of events so far.
        treatment_effect: The true log rate ratio of treatment.
        omitted_effect: That of z.
        omitted: The distribution of z: ``"binary"`` or ``"normal"``.
        prevalence: Binary: P(z = 1) over both arms; 0.5 unless given.
        odds_ratio: Binary: the odds ratio of z with treatment; 1 unless given.
        omitted_mean: Normal: the mean in the control arm; 1 unless given.
        omitted_shift: Normal: what the treated arm adds to that; 0 unless given.
        omitted_variance: Normal: the variance within an arm; 0.5 unless given.
        redraw_rate: The rate at which a subject's z is drawn afresh.
        baseline_mean: The expected events at ``trt = z = 0`` without censoring; 2 unless given.
        shape: The mean by time t is ``baseline_mean * t**shape``; 1.25 unless given.
        baseline: In place of those two, that mean as a function of t.
        dropout: The probability of an exponential dropout time below 1.
        event_strata: k, for conditional strata min(N(t-), k). By default there is no cap.
        n: The number of subjects, in both arms together.
        alpha: The level of the intervals and tests.
        progress: Whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        The bias, standard errors, coverage and power, for each setting.

    Examples:
        >>> found = rx.omitted_covariate("conditional", omitted_effect=1.0, prevalence=0.25)
        >>> round(float(found.bias), 2)
        0.06
    """
    check_option("model", model, ("marginal", "conditional"))
    critical_value(alpha)
    covariate = covariate_settings(
        omitted, prevalence, odds_ratio, omitted_mean, omitted_shift, omitted_variance
    )
    paths = {name: value for name, value in covariate.items() if callable(value)}
    given = {"treatment_effect": treatment_effect, "omitted_effect": omitted_effect}
    given |= {name: value for name, value in covariate.items() if name not in paths}
    given |= {"redraw_rate": redraw_rate, **_weibull(baseline_mean, shape, baseline)}
    given |= {"dropout": dropout} | ({} if event_strata is None else {"event_strata": event_strata})
    settings = _read_settings(given | {"n": n})
    if model == "marginal" and event_strata is not None:
        raise ValueError('event_strata needs model="conditional".')
    if model == "conditional" and (paths or settings["redraw_rate"].any()):
        raise ValueError(
            f"{next(iter(paths), 'redraw_rate')} makes z vary in time, which has a formula only "
            'for model="marginal". Use recurx.simulate.study for the conditional model.'
        )

    # The size only scales the errors, so an array of sizes costs nothing.
    cases = np.broadcast(*(settings[name] for name in given))
    figures = []
    with progress_bar(cases.size, "settings", progress) as bar:
        for values in cases:
            case = {name: value.item() for name, value in zip(given, values, strict=True)}
            figures.append(_one_setting(model, omitted, case, paths, baseline))
            bar.update()
    functions = [*paths, *([] if baseline is None else ["baseline"])]
    facts = dict.fromkeys(functions, "a function of time") | {"alpha": f"{alpha:g}"}
    table = np.reshape(figures, (*cases.shape, 3))
    return OmittedCovariateResult(model, settings, facts, table, alpha)


def _weibull(baseline_mean: Any, shape: Any, baseline: OfTime | None) -> dict[str, Any]:
    if baseline is None:
        return {
            "baseline_mean": 2.0 if baseline_mean is None else baseline_mean,
            "shape": 1.25 if shape is None else shape,
        }
    if not callable(baseline):
        raise ValueError(f"baseline must be a function of time; got {baseline!r}.")
    if baseline_mean is not None or shape is not None:
        raise ValueError("baseline takes the place of baseline_mean and shape; leave those out.")
    return {}


def _read_settings(given: Mapping[str, Any]) -> dict[str, Array]:
    """Check every value, and that the arrays broadcast together."""
    settings = {}
    for name, value in given.items():
        values = np.array(value, dtype=object)
        if not values.size:
            raise ValueError(f"{name} is empty.")
        for each in values.flat:
            if name in _RANGES:
                check_numbers(_RANGES[name], **{name: each})
            else:
                is_whole = isinstance(each, float) and each.is_integer()
                check_count(name, int(each) if is_whole else each, 2 if name == "n" else 1)
        settings[name] = values.astype(np.float64 if name in _RANGES else np.int64)
    try:
        shape = np.broadcast_shapes(*(values.shape for values in settings.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {v.shape}" for name, v in settings.items() if v.ndim)
        raise ValueError(
            f"The shapes do not broadcast: {shapes}. To cross settings, give each an axis of its "
            "own, as numpy.ix_ does."
        ) from None
    check_size(math.prod(shape) * 16, "The result")
    return settings


def _one_setting(
    model: str,
    omitted: str,
    case: Mapping[str, Any],
    paths: Mapping[str, OfTime],
    baseline: OfTime | None,
) -> Floats:
    """The limit, and the naive and robust errors for one subject."""
    trial = Trial(
        case["treatment_effect"],
        case["omitted_effect"],
        omitted,
        {name: paths[name] if name in paths else case[name] for name in SETTINGS[omitted]},
        case["redraw_rate"],
        baseline or (lambda t: case["baseline_mean"] * t ** case["shape"]),
        case["dropout"],
    )
    try:
        with np.errstate(all="ignore"):
            limit = marginal_limit(trial)
            # The marginal figures are cheap, and show whether the moments of the rate are finite.
            if model == "conditional" and np.isfinite(limit).all():
                limit = conditional_limit(trial, case.get("event_strata"))
            figures = np.array([limit.value, limit.naive_sd, limit.robust_sd])
        if not (np.isfinite(figures).all() and (figures[1:] > 0).all()):
            raise OverflowError("the rates or their variance are beyond floating point")
    except OverflowError as error:
        listed = ", ".join(f"{name}={value:g}" for name, value in case.items())
        raise ValueError(f"At {listed}, {error}.") from None
    return figures
