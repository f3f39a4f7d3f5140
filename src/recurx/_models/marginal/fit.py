"""`marginal_means`: from the options to a result."""

from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np

from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._data.groups import group_codes
from recurx._data.messages import name_ids
from recurx._data.ordering import after
from recurx._errors import DataError, DataWarning, check_option, first_few, warn
from recurx._inference.newton import MAX_ITER, TOLERANCE
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed, bootstrap
from recurx._inference.variance import Variance
from recurx._models.marginal.result import MarginalResult, Model
from recurx._models.proportional.equation import Origin
from recurx._models.proportional.fit import solve_rates
from recurx._models.sample import Names, Sample, as_names, check_data, select_sample

_SMALLEST_GROUP = 5


def marginal_means(
    data: EventData,
    formula: str = "1",
    *,
    strata: Names = None,
    censoring_strata: Names = None,
    by_type: Names | bool = None,
    cluster: str | None = None,
    weights: str | None = None,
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
) -> MarginalResult:
    """Fit ``E[N(t) | Z] = exp(beta'Z) mu0(t)``, where death stops the count N (Ghosh and Lin 2002).

    The censoring distribution is estimated within each stratum and event type. If anyone dies,
    everyone must be followed without a break from a common origin, with fixed covariates.

    Args:
        data: The events, deaths and covariates.
        formula: The covariates.
        censoring_strata: Further columns that censoring may depend on.
        variance: ``"robust"``, ``"bootstrap"`` (of clusters) or None. Both errors include the
            uncertainty of the weights.

    The other options are those of `proportional_rates`.
    """
    check_data(data)
    check_option("variance", variance, ("robust", "bootstrap", None))
    terms, censored_by = Formula(formula, data.columns), as_names(censoring_strata)
    with parallel(n_threads), fitting(progress):
        sample = select_sample(
            data,
            [*terms.variables, *censored_by],
            strata=strata,
            cluster=cluster,
            weights=weights,
            missing=missing,
        )
        sample.check_events()
        n_deaths = sample.n_deaths
        level = _censoring_levels(sample, censored_by) if n_deaths else None
        design = sample.design(terms, by_type)
        origin = Origin.subtract(design.matrix, design.offset)
        offset = None if design.offset is None else design.offset - origin.offset
        model = Model(sample, design.matrix, offset, level)
        equation = model.equation(*sample.timeline.between_changes())
        solution = solve_rates(equation, design.names, init, max_iter, tol)
        failure = solution.warn_if_failed(design.names)

        if variance is None:
            spread = Variance.none(len(design.names))
        else:
            scores = sample.by_cluster(model.scores(equation, solution.point.rates))
            spread = Variance.sandwich(solution.point.information, scores)
        if variance == "bootstrap":
            refit = partial(_refit, model, solution.params, tol)
            draws = bootstrap(
                refit, len(sample.clusters), n_boot, seed=seed, executor=executor, progress=progress
            )
            spread = spread.resampled(draws, n_boot)

    within = [*sample.strata.labels, *censored_by]
    facts = {
        "deaths": n_deaths,
        "censoring": "Kaplan-Meier" + (f" by {first_few(dict.fromkeys(within))}" if within else ""),
    }
    note = (
        "Nobody dies in these data, so this is the proportional rates model. "
        "Deaths are read with terminal= when the data are built."
    )
    report = sample.report(
        "Marginal means (Ghosh-Lin)",
        facts,
        [failure, None if n_deaths else note],
        ratio="mean ratio",
        terms=design.terms,
    )
    return MarginalResult(design, solution, spread, report, model, origin, n_threads)


def _censoring_levels(sample: Sample, names: list[str]) -> Ints:
    """Per spell, its combination of ``names``. Refuses follow-up that the weights do not cover."""
    spells = sample.spells
    follows = np.diff(spells.subject) == 0
    if spells.event_type is not None:
        follows &= np.diff(spells.event_type) == 0
    if len(later := np.flatnonzero(follows) + 1):
        if len(resumed := later[after(spells.start[later], spells.stop[later - 1])]):
            raise DataError(
                f"Follow-up has gaps or dropped rows: {name_ids(sample.ids_of(resumed))}. "
                "The censoring weights of marginal_means need unbroken follow-up; mean_function "
                "and proportional_rates accept gaps."
            )
        changing = [
            name
            for name, column in spells.columns.items()
            if (column[later] != column[later - 1]).any()
        ]
        raise DataError(
            f"Column {first_few(map(repr, changing))} changes during follow-up: "
            f"{name_ids(sample.ids_of(later))}. marginal_means keeps the dead in its risk sets, "
            "where such a value is unknown. Use the value at entry."
        )
    origin = spells.start.min()
    if (late := after(spells.start, np.full(len(spells.start), origin))).any():
        raise DataError(
            f"Late entry, after time {origin:g}: {name_ids(sample.ids_of(late))}. marginal_means "
            "needs everyone followed from a common origin. Measure time from entry, or use "
            "mean_function or proportional_rates, which accept late entry."
        )
    level, stratum = np.zeros(len(spells.start), np.int64), sample.timeline.stratum
    if names:
        level = group_codes([spells.columns[name] for name in names])[0]
    n_groups = len(group_codes([level] if stratum is None else [level, stratum])[1])
    if n_groups > max(1, len(level) / _SMALLEST_GROUP):
        warn(
            f"strata and censoring_strata make {n_groups:,} groups of {len(level):,} follow-ups. "
            "Censoring cannot be estimated in groups so small, and the fit may be biased.",
            DataWarning,
        )
    return level


def _refit(model: Model, start: Floats, tol: float, copies: Floats) -> Floats | None:
    drawn = model._replace(sample=model.sample.resampled(copies))
    try:
        drawn.sample.check_events()
        equation = drawn.equation(*drawn.sample.timeline.between_changes())
        solution = solve_rates(equation, [""] * len(start), start, MAX_ITER, tol)
    except DataError:
        return None
    return solution.params if solution.converged else None
