"""`additive_rates`: from the options to a result."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

from recurx._core.matrices import centre_columns
from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._errors import DataError, check_option
from recurx._inference.newton import check_identified, invert
from recurx._inference.resampling import N_BOOT, Seed, bootstrap
from recurx._inference.variance import Variance
from recurx._models.additive.equation import Additive
from recurx._models.additive.result import AdditiveResult
from recurx._models.sample import Names, check_data, select_sample


def additive_rates(
    data: EventData,
    formula: str = "1",
    *,
    strata: Names = None,
    by_type: Names | bool = None,
    cluster: str | None = None,
    weights: str | None = None,
    variance: str | None = "robust",
    missing: str = "raise",
    n_boot: int = N_BOOT,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> AdditiveResult:
    """Fit ``E[dN(t) | Z(t)] = dmu0(t) + beta'Z(t) dt``, with a baseline per stratum and type.

    The options are those of `proportional_rates`.
    """
    check_data(data)
    check_option("variance", variance, ("robust", "model", "bootstrap", None))
    terms = Formula(formula, data.columns)
    with parallel(n_threads):
        sample = select_sample(
            data, terms.variables, strata=strata, cluster=cluster, weights=weights, missing=missing
        )
        design = sample.design(terms, by_type)
        if design.offset is not None:
            raise DataError("The additive rates model takes no offset.")
        centre = centre_columns(design.matrix)
        model = Additive(sample, design.matrix, *sample.timeline.between_changes())
        params, information = _estimate(model, design.names)
        if variance is None:
            spread = Variance.none(len(params))
        else:
            scores = sample.by_cluster(model.score_residuals(params))
            spread = Variance.sandwich(information, scores)
        if variance == "model":
            bread = invert(information)
            spread = Variance(bread @ model.poisson_meat() @ bread, "model-based", spread.influence)
        if variance == "bootstrap":
            draws = bootstrap(
                partial(_refit, model),
                len(sample.clusters),
                n_boot,
                seed=seed,
                executor=executor,
                progress=progress,
            )
            spread = spread.resampled(draws, n_boot)
    report = sample.report("Additive rates", {}, [sample.survivor_note()], terms=design.terms)
    return AdditiveResult(design, params, spread, report, sample, centre, information, n_threads)


def _estimate(model: Additive, names: list[str]) -> tuple[Floats, Floats]:
    if not model.cell_events.any():
        raise DataError(
            "There are no events (of positive weight and size), so there is nothing to estimate."
        )
    observed, information, size = model.linear()
    check_identified(information, size, names)
    return invert(information) @ observed, information


def _refit(model: Additive, copies: Floats) -> Floats | None:
    drawn = replace(model, sample=model.sample.resampled(copies))
    try:
        return _estimate(drawn, [""] * model.x.shape[1])[0]
    except DataError:
        return None
