"""`rate_ratio` and `independence_test`: from the options to a result."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from recurx._core.threads import parallel
from recurx._data.formula import Formula
from recurx._data.queries import read_times
from recurx._derived.ratio.equation import RatioEquation
from recurx._derived.ratio.forms import UNIT_FORM, Form, LinkedFormula, RhoFunction, read_function
from recurx._derived.ratio.intake import read_margins
from recurx._derived.ratio.integrals import INTEGRATION_TOL, Integrals
from recurx._derived.ratio.lattice import Resolution
from recurx._derived.ratio.margins import FittedMargin
from recurx._derived.ratio.matching import column_sources, match
from recurx._derived.ratio.nodes import Integrands, Weight
from recurx._derived.ratio.result import RateRatioResult
from recurx._derived.ratio.sign_flips import sign_flip_test
from recurx._derived.ratio.supremum import GRID, N_DRAWS, SupremumTest, supremum_test
from recurx._derived.ratio.tiles import Tiling, TimePairs
from recurx._errors import DataError, check_numbers, check_option
from recurx._inference.fitted import FittedModel
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import Estimate, estimate
from recurx._inference.progress import fitting
from recurx._inference.resampling import Seed


@fit_call(without=["strata", "by_type", "cluster", "weights", "tau"])
def rate_ratio(  # type: ignore[misc]
    fit_a: Any,
    fit_b: Any = None,
    formula: str | RhoFunction = "1",
    *,
    link: str = "identity",
    offset: float | str | None = None,
    breaks: Mapping[str, Iterable[float]] | None = None,
    resolution: Resolution = "auto",
    integration_tol: float = INTEGRATION_TOL,
    **shared: Unpack[Shared],
) -> RateRatioResult:
    """Fit rho in ``E[dN_a(s) dN_b(t) | Z] = rho(s, t, Z) dmu_a(s) dmu_b(t)`` (Chen 2019).

    Args:
        fit_a: A proportional or additive rates fit of one event type. Its time is ``s``.
        fit_b: Another, whose time is ``t``. Without it, ``fit_a`` is set against its own past, over
            the pairs s < t. Strata, weights, clusters and ``tau`` are the margins' own.
        formula: Terms in ``s``, ``t``, ``lag`` (|s - t|) and columns of the data; ``x_s`` and
            ``x_t`` are a column's values at s and at t. Or a function
            ``rho(s, t, covariates, theta)`` of arrays, which needs ``init``.
        link: ``"identity"`` or ``"log"``.
        offset: A number, or an expression like a term, added on the scale of the link.
        breaks: Where the form jumps or bends, as ``{"lag": [30, 90]}``, if that is not found.
        resolution: The unit that event times are rounded to. ``"auto"`` finds it, and None takes
            the times as continuous, as the paper does.
        integration_tol: The relative error allowed in the double integrals.
        variance: ``"robust"``; ``"jackknife"`` or ``"bootstrap"``, through both stages; or None.
        missing: ``"drop"`` leaves follow-up with a missing covariate out of the second stage.

    Returns:
        The coefficients of rho, with its predictions and a test of its form.

    Raises:
        DataError: A margin is not supported, the margins share no subject, no subject has a pair
            of events, or a term cannot be identified.

    Examples:
        >>> data = rx.simulate.piecewise_pair(200, frailty_variance=(1.0, 0.5), seed=0)
        >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
        >>> rx.rate_ratio(a, b).params.round(2).to_dict()
        {'Intercept': 1.42}
    """
    if isinstance(fit_b, str) or callable(fit_b):
        if formula != "1":
            raise TypeError("The form was given twice.")
        fit_b, formula = None, fit_b
    check_option("link", link, ("identity", "log"))
    check_numbers("(0, 1)", integration_tol=integration_tol)
    if integration_tol < 1e-11:
        raise ValueError(f"integration_tol must be at least 1e-11; got {integration_tol!r}.")
    options, declared = FitOptions(**shared), _read_breaks(breaks)
    margins = read_margins(fit_a, fit_b, resolution)
    form: Form
    if callable(formula):
        if link != "identity" or offset is not None:
            raise ValueError("A function returns rho itself, so it takes no link or offset.")
        function, start = read_function(formula, options.init)
        pairs = match(margins, function.covariates, options.missing)
        form, link = function.scaled(pairs, start), "function"
    else:
        text, shift = _with_offset(formula, offset)
        parsed = _parse(text, margins.both)
        covariates = [name for name in parsed.variables if name not in TimePairs._fields]
        pairs = match(margins, covariates, options.missing)
        form = LinkedFormula.build(parsed, pairs, link == "log", shift)
        for name, knots in form.knots().items():
            declared[name] += knots
    equation = RatioEquation(
        Integrals(pairs, integration_tol), form, declared, options.init is None
    )
    return RateRatioResult(_model(estimate(equation, options), link))


def independence_test(
    fit_a: Any,
    fit_b: Any = None,
    *,
    method: str = "multiplier",
    grid: Any = GRID,
    weight: Weight | None = None,
    resolution: Resolution = "auto",
    n_draws: int = N_DRAWS,
    seed: Seed = None,
    progress: bool | None = None,
    n_threads: int | None = None,
) -> SupremumTest:
    """Test that rho(s, t) = 1 everywhere, by the supremum of a process of residuals.

    Args:
        method: ``"multiplier"`` is Chen's (2019) test (section 3.2.2.1). ``"sign_flip"`` sums the
            products of the two margins' residuals, and flips their signs by cluster. It has more
            power, but needs two fits and takes no ``weight``.

    The margins and ``resolution`` are those of `rate_ratio`, and the other options those of its
    result's ``goodness_of_fit``.

    Returns:
        The statistic and its p-value, with the residual surface to plot.

    Examples:
        >>> data = rx.simulate.piecewise_pair(200, frailty_variance=(1.0, 0.5), seed=0)
        >>> a, b = (rx.proportional_rates(data.select(k), f"z{k}") for k in (1, 2))
        >>> bool(rx.independence_test(a, b, seed=0).pvalue < 0.05)
        True
    """
    check_option("method", method, ("multiplier", "sign_flip"))
    if method == "sign_flip" and weight is not None:
        raise ValueError('method="sign_flip" takes no weight; "multiplier" does.')
    with parallel(n_threads), fitting(progress):
        pairs = match(read_margins(fit_a, fit_b, resolution), [], "raise")
        if method == "sign_flip":
            return sign_flip_test(pairs, grid, n_draws, seed)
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
    if not isinstance(given, Mapping) or not set(given) <= set(TimePairs._fields):
        raise ValueError(f'breaks must map "s", "t" or "lag" to times; got {breaks!r}.')
    return {name: read_times(given.get(name, [])).tolist() for name in TimePairs._fields}


def _with_offset(formula: str, offset: float | str | None) -> tuple[str, float]:
    if isinstance(offset, str):
        return f"{formula.strip() or '1'} + offset({offset})", 0.0
    if offset is not None:
        check_numbers("any", offset=offset)
    return formula, float(offset or 0)


def _parse(text: str, margins: tuple[FittedMargin, FittedMargin]) -> Formula:
    columns = column_sources(margins)
    parsed = Formula(text, dict.fromkeys([*TimePairs._fields, *columns]))
    for name in TimePairs._fields:
        if name in columns and name in parsed.variables:
            raise DataError(
                f"In a rate ratio {name!r} is a time, but the data have a column {name!r} too. "
                f"Rename the column, or write {name}_s or {name}_t if it is the column you mean."
            )
    return parsed


def _model(found: Estimate[RatioEquation], link: str) -> FittedModel:
    equation, sums = found.equation, found.solution.point.sums
    pairs, form, samples = equation.pairs, equation.form, equation.pairs.samples
    counted = "event pairs" + (", times their increments" if equation.counts.sized else "")
    facts: dict[str, object] = {
        counted: round(float(sums.measures[0].sum())),
        "margins": ", ".join(margin.kind for margin in pairs.margins[: len(samples)]),
        "link": link,
    }
    if units := [f"{lattice.unit:.4g}" for lattice in pairs.lattices if lattice]:
        facts["resolution"] = ", ".join(dict.fromkeys(units))
    if alone := sum(sample.counts.subjects - pairs.n_subjects for sample in samples):
        facts["in one margin only"] = alone
    if any(tile.order > 1 for tile in sums.tiling.tiles):
        facts["integration error"] = f"{sums.tiling.error:.0e}"
    model = found.model(
        "Rate ratio with the process's own past" if pairs.own_past else "Rate ratio",
        facts,
        ratio="exp(coef)" if link == "log" else None,
        function=form if equation.encoder is None else None,
        time_ranges=pairs.box,
        own_past=pairs.own_past,
        unit=samples[0].unit or samples[-1].unit,
    )
    return replace(model, id_names=_id_variables(form, pairs.margins))


def _id_variables(form: Form, margins: tuple[FittedMargin, FittedMargin]) -> tuple[str, ...]:
    """The form's names for the columns of a margin's ids, if it uses them all."""
    sources = column_sources(margins)
    used = {source: name for name in form.variables for source in sources.get(name, ())}
    for side, margin in enumerate(margins):
        if all((side, name) in used for name in margin.sample.id_names):
            return tuple(used[side, name] for name in margin.sample.id_names)
    return ()
