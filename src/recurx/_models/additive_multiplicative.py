"""`additive_rates` and `additive_multiplicative_rates`: from the options to a result."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

from recurx._core.matrices import centre_columns
from recurx._core.threads import parallel
from recurx._data.event_data import EventData
from recurx._data.sample import Names, Sample, check_data, is_lazy, select_sample
from recurx._data.trim import until
from recurx._errors import check_option
from recurx._inference.newton import MAX_ITER, TOLERANCE, invert
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed
from recurx._inference.variance import Variance
from recurx._models.additive.general import GeneralResult, fit_general
from recurx._models.additive.parts import ADDITIVE_LINKS, TwoFormulas
from recurx._models.additive.result import AdditiveResult
from recurx._models.additive.visits.read import VisitOptions
from recurx._rates.additive import Additive
from recurx._rates.links import Link, read_link


def additive_rates(
    data: EventData,
    formula: str = "1",
    *,
    strata: Names = None,
    by_type: Names | bool = None,
    cluster: str | None = None,
    weights: str | None = None,
    tau: float | None = None,
    between_visits: str = "smooth",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    at_events: str = "raise",
    regular: str | None = None,
    visit_rate: str | None = None,
    cross_moments: str = "centred",
    variance: str | None = "robust",
    missing: str = "raise",
    n_boot: int = N_BOOT,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> AdditiveResult | GeneralResult:
    """Fit ``E[dN(t) | Z(t)] = dmu0(t) + beta'Z(t) dt``, with a baseline per stratum and type.

    The coefficients are rate differences, in events per unit of time.

    Args:
        data: The events and covariates.
        formula: The covariates, such as ``"trt + log(age) + C(site)"``.
        strata: Columns whose combinations get a baseline each.
        by_type: Terms that get a coefficient per event type; True for all.
        cluster: A column of independent groups of subjects. By default each subject is one.
        weights: A column of sampling weights.
        tau: The end of the analysis. Later events, exposure and visits are left out.
        between_visits: Where the formula uses a column of ``visits``: ``"smooth"``,
            ``"carry_forward"``, ``"linear"``, or ``"stationary"`` if it has no trend.
        bandwidth: The kernel's half-width, or ``"auto"`` to cross-validate it.
        kernel: ``"epanechnikov"``, ``"biweight"``, ``"triweight"`` or ``"uniform"``.
        at_events: ``"carry_forward"`` gives an event without its values the last ones before it.
        regular: A 0/1 column of ``visits`` that marks the regular ones. By default they are those
            not at the time of an event.
        visit_rate: A formula for the rate of regular visits, where it depends on covariates. Each
            visit is weighted by the inverse. A column of ``visits`` stands for its last value.
        cross_moments: For covariates not seen at the same visits, ``"centred"`` is free of their
            origins; ``"published"`` is Lyu's (2018) form, which is not.
        variance: ``"robust"``, ``"bootstrap"`` (of clusters), None, or for known covariates
            ``"model"`` (Poisson).
        missing: ``"drop"`` leaves out follow-up with a missing value in a column used.
        n_boot: The number of bootstrap replicates.
        seed: For the bootstrap.
        executor: Runs the bootstrap's replicates.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: By default every available core. The result does not depend on it.
    """
    if is_lazy(data):
        return data._hand_over(additive_rates, locals())
    check_data(data)
    options = VisitOptions(
        between_visits, bandwidth, kernel, tau, at_events, regular, cross_moments, visit_rate
    )
    terms = TwoFormulas(formula, "1", data.columns)
    selection: dict[str, Any] = {"strata": strata, "cluster": cluster, "weights": weights}
    result: AdditiveResult | GeneralResult
    with parallel(n_threads), fitting(progress):
        if options.records(terms, data) is None:
            trim = partial(until, tau=tau)
            sample = select_sample(data, terms.variables, missing=missing, trim=trim, **selection)
            result = _fit_known(sample, terms, by_type, variance, options.facts, n_threads)
        else:
            result = fit_general(
                "Additive rates",
                data,
                terms,
                options,
                by_type=by_type,
                variance=variance,
                missing=missing,
                n_threads=n_threads,
                **selection,
            )
        if variance == "bootstrap":
            result._resample(n_boot, seed, executor, progress)
    return result


def additive_multiplicative_rates(
    data: EventData,
    *,
    additive: str = "1",
    multiplicative: str = "1",
    additive_link: str | Link = "identity",
    multiplicative_link: str | Link = "exp",
    strata: Names = None,
    by_type: Names | bool = None,
    cluster: str | None = None,
    weights: str | None = None,
    tau: float | None = None,
    between_visits: str = "smooth",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    at_events: str = "raise",
    regular: str | None = None,
    visit_rate: str | None = None,
    variance: str | None = "robust",
    missing: str = "raise",
    init: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOLERANCE,
    n_boot: int = N_BOOT,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> GeneralResult:
    """Fit ``E[dN(t) | Z(t), X(t)] = g(gamma'Z(t)) dt + h(beta'X(t)) dmu0(t)``.

    The additive coefficients come first. The options not listed are those of `additive_rates`.

    Args:
        data: The events and covariates.
        additive: The formula of Z.
        multiplicative: The formula of X, which shares no term with that of Z.
        additive_link: g: ``"identity"``, ``"exp"``, ``"softplus"`` or a `Link`.
        multiplicative_link: h: ``"exp"``, ``"linear"`` (1 + x), ``"softplus"`` or a `Link`.
        variance: ``"robust"``, ``"bootstrap"`` (of clusters) or None.
        init: Starting values, in order or by name. ``max_iter=0`` evaluates the model there.
        max_iter: The most Newton steps.
        tol: The size of a step in the linear predictor that counts as converged.
    """
    check_data(data)
    with parallel(n_threads), fitting(progress):
        result = fit_general(
            "Additive-multiplicative rates",
            data,
            TwoFormulas(additive, multiplicative, data.columns),
            VisitOptions(
                between_visits, bandwidth, kernel, tau, at_events, regular, visit_rate=visit_rate
            ),
            g=read_link(additive_link, "additive_link", ADDITIVE_LINKS),
            h=read_link(multiplicative_link, "multiplicative_link"),
            strata=strata,
            by_type=by_type,
            cluster=cluster,
            weights=weights,
            variance=variance,
            missing=missing,
            init=init,
            max_iter=max_iter,
            tol=tol,
            n_threads=n_threads,
        )
        if variance == "bootstrap":
            result._resample(n_boot, seed, executor, progress)
    return result


def _fit_known(
    sample: Sample,
    terms: TwoFormulas,
    by_type: Names | bool,
    variance: str | None,
    facts: dict[str, object],
    n_threads: int | None,
) -> AdditiveResult:
    check_option("variance", variance, ("robust", "model", "bootstrap", None))
    sample.check_events()
    design = sample.design(terms, by_type)
    centre = centre_columns(design.matrix)
    model = Additive(sample, design.matrix, *sample.timeline.between_changes())
    params, information = model.solve(design.names)
    if variance is None:
        spread = Variance.none(len(params))
    else:
        spread = Variance.sandwich(information, sample.by_cluster(model.score_residuals(params)))
    if variance == "model":
        bread = invert(information)
        spread = Variance(bread @ model.poisson_meat() @ bread, "model-based", spread.influence)
    report = sample.report("Additive rates", facts, [sample.survivor_note()], terms=design.terms)
    return AdditiveResult(design, params, spread, report, sample, centre, information, n_threads)
