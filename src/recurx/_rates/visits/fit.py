"""The fit and the result of models with two parts, or with covariates seen at visits."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.matrices import multiply_rows
from recurx._core.types import Bools, Floats
from recurx._data.event_data import EventData
from recurx._data.formula import Design
from recurx._data.sample import Names, Sample, select_sample
from recurx._errors import DataWarning, check_option, warn
from recurx._inference.curve import Curve, Process
from recurx._inference.newton import MAX_ITER, TOLERANCE, Solution, invert, starting_values
from recurx._inference.result import Report
from recurx._inference.variance import Variance
from recurx._rates.two_part.averages import Known, Rows, Source
from recurx._rates.two_part.block_equation import BlockEquation
from recurx._models.additive.drift import DriftResult, Effects
from recurx._rates.two_part.mixed_equation import Fitted, MixedEquation
from recurx._rates.two_part.formulas import IDENTITY, Rate, TwoFormulas
from recurx._rates.two_part.pulls import AveragedCurve
from recurx._rates.visits.doubts import biases
from recurx._rates.visits.gaps import without_unmeasured
from recurx._rates.visits.read import (
    Prepared,
    VisitFormula,
    VisitOptions,
    averaged,
    imputed,
)
from recurx._rates.visits.records import Points, design_at
from recurx._rates.links import LINKS, Link

_DEFAULT_TIMES = 51


@dataclass(frozen=True)
class Model:
    """What turns a sample into an estimating equation."""

    rate: Rate
    source: Source
    linear: bool
    published: bool
    tol: float

    def equation(
        self, sample: Sample, curve_times: Floats | None = None
    ) -> BlockEquation | MixedEquation:
        layout = self.source.lay_out(sample, curve_times)
        if self.linear and layout.at_events is not None:
            return BlockEquation(layout, self.published)
        return MixedEquation(self.rate, layout)


class GeneralResult(DriftResult):
    """A fitted additive-multiplicative model, or any rates model with covariates seen at visits.

    Attributes:
        bandwidth: The kernel's half-width; None where nothing was smoothed.
        bandwidth_search: With ``bandwidth="auto"``, a frame of each ``bandwidth`` tried and its
            criterion ``cv``, before the rule that narrows the best; otherwise None.
    """

    def __init__(
        self,
        prepared: Prepared,
        model: Model,
        solution: Solution[Fitted],
        variance: Variance,
        report: Report,
        sample: Sample,
        n_threads: int | None,
    ) -> None:
        design = prepared.design
        super().__init__(
            design.names,
            solution.params,
            variance,
            report,
            converged=solution.converged,
            n_iter=solution.n_iter,
        )
        self._sample, self._encoder, self._n_threads = sample, design.encoder, n_threads
        self._model, self._slope = model, solution.point.slope
        self._known = isinstance(model.source, Known)
        self._positive = not model.rate.n_additive and model.rate.g == IDENTITY
        self.bandwidth: float | None = prepared.bandwidth
        self.bandwidth_search: pd.DataFrame | None = prepared.search

    def _times(self, times: Any) -> Any:
        if times is not None or self._known:
            return times
        line = self._sample.timeline
        return np.linspace(line.start.min(), line.stop.max(), _DEFAULT_TIMES)

    def _curve_parts(self) -> tuple[type[Curve], Process, Floats, Floats, Floats]:
        times = np.zeros(0) if self._extra_times is None else self._extra_times
        equation = self._model.equation(self._sample, times)
        kind = Curve if self._known else AveragedCurve
        return kind, *equation.curve(self._params), equation.layout.nodes.width

    def _whole_cells(self, width: Floats) -> Bools | bool:
        return self._known or width == 0

    def _effects(self, x: Floats, offset: Floats) -> Effects:
        return self._model.rate.effects(x, offset, self._params)

    def _baseline_effects(self) -> Effects:
        return self._model.rate.baseline_effects(self._params)

    def _refit(self) -> bool:
        self._model = replace(self._model, source=self._model.source.for_resample(self._sample))
        equation = self._model.equation(self._sample)
        solution = equation.solve(self._names, self._params, MAX_ITER, self._model.tol)
        self._params = solution.params
        return solution.converged

    def _spell_residuals(self, kind: str) -> Floats:
        equation = self._model.equation(self._sample)
        if kind == "martingale":
            if not (self._known and isinstance(equation, MixedEquation)):
                raise ValueError(
                    "Martingale residuals need the covariates at all times. With covariates seen "
                    'at visits, ask for "score" or "dfbeta".'
                )
            return equation.martingale_residuals(self._params)
        scores = equation.score_residuals(self._params)
        if kind == "dfbeta":
            multiply_rows(scores, invert(self._slope).T)
        elif isinstance(equation, MixedEquation):
            scores *= equation.to_published(self._params)
        return scores


def fit_general(
    title: str,
    data: EventData,
    formula: TwoFormulas,
    options: VisitOptions,
    *,
    g: Link = IDENTITY,
    h: Link = LINKS["exp"],
    by_type: Names | bool,
    variance: str | None,
    missing: str,
    init: Any = None,
    max_iter: int = MAX_ITER,
    tol: float = TOLERANCE,
    n_threads: int | None,
    **selection: Any,
) -> GeneralResult:
    """Fit, with the analytic variance unless ``variance`` is None. Call it inside `parallel`."""
    records, visit_rate = options.records(formula, data), VisitFormula.of(options, data)
    where = "" if records is None else ", with covariates seen at visits,"
    check_option(f"variance{where}", variance, ("robust", "bootstrap", None))
    seen = [name for each in (records, visit_rate.records) if each for name in each.names]
    columns = [
        name for name in formula.variables + visit_rate.formula.variables if name not in seen
    ]
    trim = partial(options.trim, records, visit_rate.records, missing)
    sample = select_sample(data, columns, missing=missing, trim=trim, **selection)
    thinned = None
    if records and missing == "drop" and options.at_events == "raise" and not options.imputes:
        sample, thinned = without_unmeasured(records, sample)
    sample.check_events()
    published = options.cross_moments == "published"

    def rate_of(design: Design) -> Rate:
        return Rate.of(design, formula.n_additive(design), g, h, centre=not published)

    def build(points: list[Points]) -> tuple[Design, Rate, list[Rows]]:
        design, parts = design_at(sample, formula, by_type, points)
        return design, rate_of(design), [Rows(design.matrix, design.offset).take(p) for p in parts]

    if records is None:
        design = sample.design(formula, by_type)
        prepared = Prepared(design, rate_of(design), Known(Rows(design.matrix, design.offset)))
    elif options.imputes:
        quadratic = formula.is_plain_additive and g == IDENTITY
        prepared = imputed(sample, records, build, options.between_visits, quadratic)
    else:
        prepared = averaged(sample, records, build, options, missing, formula.variables, visit_rate)

    design, rate = prepared.design, prepared.rate
    if g != IDENTITY and not rate.n_additive:
        raise ValueError("additive_link needs an additive term; without one, leave it out.")
    model = Model(rate, prepared.source, rate.is_linear(design.offset), published, tol)
    equation = model.equation(sample)
    solution = equation.solve(design.names, starting_values(init, design.names), max_iter, tol)
    failure = solution.warn_if_failed(design.names)
    doubts = ([thinned] if thinned else []) + prepared.doubts
    spread = Variance.none(len(design.names))
    if variance is not None:
        scores = sample.by_cluster(equation.score_residuals(solution.params))
        spread = Variance.sandwich(solution.point.slope, scores)
        if solution.converged:
            slope = (solution.point.slope.T / equation.balance).T
            se = np.sqrt(spread.cov.diagonal())
            doubts += biases(prepared, options, equation.layout, solution.params, slope, se)
    for doubt in doubts:
        warn(doubt, DataWarning)

    facts: dict[str, object] = {}
    if rate.n_additive and not model.linear:
        facts[f"additive ({g.name})"] = ", ".join(design.names[: rate.n_additive])
    if len(design.names) > rate.n_additive:
        facts[f"multiplicative ({h.name})"] = ", ".join(design.names[rate.n_additive :])
    report = sample.report(
        title,
        facts | prepared.facts | options.facts,
        [failure, *doubts, *prepared.notes, _floor_note(g), sample.survivor_note()],
        ratio="rate ratio" if not rate.n_additive and (g, h) == (IDENTITY, LINKS["exp"]) else None,
        terms=design.terms,
    )
    return GeneralResult(prepared, model, solution, spread, report, sample, n_threads)


def _floor_note(g: Link) -> str | None:
    if not (at_zero := float(g._at(np.zeros(1))[0][0])):
        return None
    return (
        f"This additive link adds {at_zero:.3g} events per unit of time where its covariates are "
        "zero, so every coefficient depends on the unit of time."
    )
