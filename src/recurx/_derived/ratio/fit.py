"""`rate_ratio` and `independence_test`: from the options to a result."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np

from recurx._core.threads import parallel
from recurx._core.types import Floats
from recurx._data.formula import Formula
from recurx._data.queries import read_times
from recurx._errors import (
    DataError,
    check_numbers,
    check_option,
    first_few,
)
from recurx._inference.newton import (
    MAX_ITER,
    TOLERANCE,
    Solution,
    check_identified,
    starting_values,
)
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed
from recurx._inference.result import Report
from recurx._inference.variance import Variance
from recurx._derived.ratio import small_sample
from recurx._derived.ratio.breaks import first_tiling
from recurx._derived.ratio.doubts import assess, is_hopeless
from recurx._derived.ratio.equation import Equation, Integrands, Point, Weight
from recurx._derived.ratio.forms import (
    UNIT_FORM,
    Form,
    LinkedFormula,
    RhoFunction,
    crossed,
    read_function,
)
from recurx._derived.ratio.integrals import INTEGRATION_TOL, Integrals
from recurx._derived.ratio.lattice import Resolution
from recurx._derived.ratio.margins import Margin
from recurx._derived.ratio.pairs import Pairs, column_sources, match, read_margins
from recurx._derived.ratio.result import RateRatioResult
from recurx._derived.ratio.supremum import GRID, N_DRAWS, SupremumTest, supremum_test
from recurx._derived.ratio.tiles import Tile, Tiling, Times

_ROUNDS = 8


def rate_ratio(
    fit_a: Any,
    fit_b: Any = None,
    formula: str | RhoFunction = "1",
    *,
    link: str = "identity",
    offset: float | str | None = None,
    breaks: Mapping[str, Iterable[float]] | None = None,
    resolution: Resolution = "auto",
    integration_tol: float = INTEGRATION_TOL,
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
) -> RateRatioResult:
    """Fit rho in ``E[dN_a(s) dN_b(t) | Z] = rho(s, t, Z) dmu_a(s) dmu_b(t)`` (Chen 2019).

    Args:
        fit_a: A proportional or additive rates fit of one event type. Its time is ``s``.
        fit_b: Another, whose time is ``t``. Without it, ``fit_a`` is set against its own past, over
            the pairs s < t. Weights and clusters are the margins' own.
        formula: Terms in ``s``, ``t``, ``lag`` (|s - t|) and columns of the data; ``x_s`` and
            ``x_t`` are a column's values at s and at t. Or a function
            ``rho(s, t, covariates, theta)`` of arrays, which needs ``init``.
        link: ``"identity"`` or ``"log"``.
        offset: A number, or an expression like a term, added on the scale of the link.
        breaks: Where the form jumps or bends, as ``{"lag": [30, 90]}``, if that is not found.
        resolution: The unit that event times are rounded to. ``"auto"`` finds it, and None takes
            the times as continuous, as the paper does.
        integration_tol: The relative error allowed in the double integrals.
        variance: ``"robust"``, ``"bootstrap"`` (of clusters, through both stages) or None.
        missing: ``"drop"`` leaves follow-up with a missing covariate out of the second stage.
        init: Starting values, in order or by name.
        max_iter: The most Newton steps.
        tol: The size of the last step.
        n_boot: The bootstrap's replicates.
        seed: The bootstrap's seed.
        executor: Runs the bootstrap's replicates.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: None uses every available core.

    Raises:
        DataError: A margin is not supported, the margins share no subject, no subject has a pair
            of events, or a term cannot be identified.
    """
    if isinstance(fit_b, str) or callable(fit_b):
        if formula != "1":
            raise TypeError("The form was given twice.")
        fit_b, formula = None, fit_b
    check_option("link", link, ("identity", "log"))
    check_option("variance", variance, ("robust", "bootstrap", None))
    check_numbers("(0, 1)", integration_tol=integration_tol)
    if integration_tol < 1e-11:
        raise ValueError(f"integration_tol must be at least 1e-11; got {integration_tol!r}.")
    declared = _read_breaks(breaks)
    with parallel(n_threads), fitting(progress):
        margins = read_margins(fit_a, fit_b, resolution)
        form: Form
        if callable(formula):
            if link != "identity" or offset is not None:
                raise ValueError("A function returns rho itself, so it takes no link or offset.")
            function, start = read_function(formula, init)
            pairs, hints, terms = match(margins, function.covariates, missing), [], {}
            form = function.scaled(pairs, start)
        else:
            text, shift = _with_offset(formula, offset)
            parsed = _parse(text, margins.both)
            pairs = match(margins, [v for v in parsed.variables if v not in Times._fields], missing)
            form = LinkedFormula.build(parsed, pairs, link == "log", shift)
            start, hints, terms = starting_values(init, form.names), form.hints, form.terms
            for name, knots in form.knots().items():
                declared[name] += knots

        integrals = Integrals(pairs, integration_tol)
        integrands = Integrands(form, *pairs.sampled_patterns, _trial_values(form, pairs, start))
        tiling = _first_tiling(integrals, integrands, hints, declared)
        equation, solution = _solve(
            integrals, tiling, integrands, start, init is None, max_iter, tol
        )
        solution, doubts = assess(equation, solution, form)
        theta, notes = solution.params, [*doubts, *margins.notes]

        spread = Variance.none(len(theta))
        if variance is not None:
            spread = Variance.sandwich(equation.derivative(theta), equation.scores(theta))
        if variance == "bootstrap":
            draws, _ = small_sample.replicates(
                equation, theta, False, n_boot, seed=seed, executor=executor, progress=progress
            )
            spread = spread.resampled(draws, n_boot)
    report = _report(equation, "function" if callable(formula) else link, notes, terms)
    integrands = replace(integrands, theta=theta)
    return RateRatioResult(solution, spread, report, equation, integrands, n_threads)


def independence_test(
    fit_a: Any,
    fit_b: Any = None,
    *,
    grid: Any = GRID,
    weight: Weight | None = None,
    resolution: Resolution = "auto",
    n_draws: int = N_DRAWS,
    seed: Seed = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> SupremumTest:
    """Test that rho(s, t) = 1 everywhere, by Chen's (2019) supremum test (section 3.2.2.1).

    The margins and ``resolution`` are those of `rate_ratio`, and the other options those of its
    result's ``goodness_of_fit``.
    """
    with parallel(n_threads), fitting(progress):
        pairs = match(read_margins(fit_a, fit_b, resolution), [], "raise")
        integrals, tiling = (
            Integrals(pairs, INTEGRATION_TOL),
            Tiling.plain(pairs.plane, pairs.slack),
        )
        integrands = Integrands(UNIT_FORM, {}, 1, np.ones(1), weight)
        return supremum_test(
            "Test of independence",
            integrals,
            tiling,
            integrands,
            None,
            grid,
            n_draws,
            seed,
            progress,
        )


def _read_breaks(breaks: Mapping[str, Iterable[float]] | None) -> dict[str, list[float]]:
    given = {} if breaks is None else breaks
    if not isinstance(given, Mapping) or not set(given) <= set(Times._fields):
        raise ValueError(f'breaks must map "s", "t" or "lag" to times; got {breaks!r}.')
    return {name: read_times(given.get(name, [])).tolist() for name in Times._fields}


def _with_offset(formula: str, offset: float | str | None) -> tuple[str, float]:
    if isinstance(offset, str):
        return f"{formula.strip() or '1'} + offset({offset})", 0.0
    if offset is not None:
        check_numbers("any", offset=offset)
    return formula, float(offset or 0)


def _parse(text: str, margins: tuple[Margin, Margin]) -> Formula:
    columns = column_sources(margins)
    parsed = Formula(text, dict.fromkeys([*Times._fields, *columns]))
    for name in Times._fields:
        if name in columns and name in parsed.variables:
            raise DataError(
                f"In a rate ratio {name!r} is a time, but the data have a column {name!r} too. "
                f"Rename the column, or write {name}_s or {name}_t if it is the column you mean."
            )
    return parsed


def _trial_values(form: Form, pairs: Pairs, start: Floats) -> Floats:
    """Coefficients near the start at which every term matters, to lay out the first tiles."""
    gradient = crossed(form, Times.spread(pairs.box), *pairs.sampled_patterns)(start).gradient
    reach = np.abs(np.nan_to_num(gradient, posinf=0, neginf=0)).max(axis=0)
    size = 0.25 if isinstance(form, LinkedFormula) else 0.01
    nudge = size * np.cos(np.arange(len(start)) / len(start)) / np.sqrt(len(start))
    return start + nudge / np.where(reach > 0, reach, 1.0)


def _first_tiling(
    integrals: Integrals, integrands: Integrands, hints: list[float], breaks: dict[str, list[float]]
) -> Tiling:
    pairs, times = integrals.pairs, set(integrands.form.variables) & set(Times._fields)
    if not times:
        return Tiling.plain(pairs.plane, pairs.slack)
    tiling = first_tiling(
        integrands,
        pairs.plane,
        pairs.slack,
        hints,
        breaks,
        lag_only=times == {"lag"},
        snap=pairs.snap,
    )

    def needed(tile: Tile) -> bool:
        """A form may be infinite on a line that holds no pairs, as log(lag) is without ties."""
        if not tiling.is_thin(tile) or np.isfinite(integrands(tiling.rule(tile).nodes)).all():
            return True
        observed, expected = integrals.moments([tile])[0]
        return bool(observed.any() or abs(expected.sum()) > 1e-11 * pairs.weight.sum())

    return replace(tiling, tiles=[tile for tile in tiling.tiles if needed(tile)])


def _solve(
    integrals: Integrals,
    tiling: Tiling,
    integrands: Integrands,
    start: Floats,
    cold: bool,
    max_iter: int,
    tol: float,
) -> tuple[Equation, Solution[Point]]:
    """Refine the tiles and solve in turn, until the tiles are fine enough at the root."""
    form, tiling = integrands.form, tiling.refined(integrands.finite, integrals.tolerance)
    for attempt in range(_ROUNDS):
        equation = Equation.on(integrals, tiling, form)
        if attempt == 0:
            _check_estimable(equation, form, integrands.theta)
        solution = equation.solve(start, max_iter, tol, cold=cold)
        theta = solution.params
        if solution.n_iter and is_hopeless(equation, form, theta):
            break
        if solution.converged:
            start, cold = theta, False
        elif solution.n_iter:
            # Coarse tiles can hide a root. Refine them some way towards where the search went.
            theta = _towards(equation, start, theta, 4.0 * 2**attempt)
        finer = tiling.refined(replace(integrands, theta=theta).finite, integrals.tolerance)
        if finer.tiles == tiling.tiles:
            equation.tiling = finer  # the same tiles, with their error at the root
            return equation, solution
        tiling = finer
    return equation, replace(solution, converged=False)


def _towards(equation: Equation, start: Floats, end: Floats, reach: float) -> Floats:
    rho, gradient = equation.rho(start)
    distance = np.abs(gradient @ (end - start)).max() / max(np.abs(rho).max(), 1.0)
    return start + (end - start) * min(1.0, reach / max(distance, reach))


def _check_estimable(equation: Equation, form: Form, theta: Floats) -> None:
    observed, expected = equation.measures
    if not observed.any():
        which = "two events" if equation.integrals.pairs.own_past else "an event in both margins"
        raise DataError(f"There are no event pairs: no subject has {which}.")
    gradient = equation.rho(theta).gradient
    if not np.isfinite(gradient).all():
        raise DataError("The form is not finite for some subject's covariates.")
    information = equation.information(theta)
    size = np.square(gradient).max(axis=0) * abs(expected.sum())
    if len(absent := np.flatnonzero(~(information.diagonal() > 1e-12 * size))):
        raise DataError(
            f"The data cannot identify {first_few(repr(form.names[j]) for j in absent)}: it does "
            "not move rho at any pair of times at which a subject's events are expected."
        )
    check_identified(information, information.diagonal(), form.names, "the pairs at risk")


def _dropped(margins: list[Mapping[str, int]], own: Mapping[str, int]) -> dict[str, int]:
    """What the margins left out, named by margin unless they agree, and then this stage."""
    dropped = {}
    for name, counts in zip(("fit_a", "fit_b"), margins, strict=False):
        for what, n in counts.items():
            shared = what not in own and all(each.get(what) == n for each in margins)
            dropped[what if shared else f"{what} in {name}"] = n
    return {**dropped, **own}


def _report(
    equation: Equation, link: str, notes: list[str | None], terms: dict[str, list[int]]
) -> Report:
    pairs = equation.integrals.pairs
    margins = pairs.margins[: 2 - pairs.own_past]
    reports = [margin.sample.report("", {}, []) for margin in margins]
    every = [margin.sample.spells for margin in margins]
    sized = any(np.any(spells.event_size != spells.event_count) for spells in every)
    facts: dict[str, object] = {
        "event pairs" + (", times their increments" if sized else ""): round(
            float(equation.measures[0].sum())
        ),
        "margins": ", ".join(margin.kind for margin in margins),
        "link": link,
    }
    if units := [f"{lattice.unit:.4g}" for lattice in pairs.lattices if lattice]:
        facts["resolution"] = ", ".join(dict.fromkeys(units))
    if alone := sum(report.n_subjects - pairs.n_subjects for report in reports):
        facts["in one margin only"] = alone
    if any(tile.order > 1 for tile in equation.tiling.tiles):
        facts["integration error"] = f"{equation.tiling.error:.0e}"
    return Report(
        "Rate ratio with the process's own past" if pairs.own_past else "Rate ratio",
        pairs.n_subjects,
        sum(report.n_events for report in reports),
        pairs.clusters,
        facts,
        tuple(dict.fromkeys(note for note in notes if note)),
        _dropped([report.dropped for report in reports], pairs.dropped),
        "exp(coef)" if link == "log" else None,
        terms,
    )
