"""The fit of a model with two parts, or with covariates seen at visits."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from recurx._data.design import Design
from recurx._data.event_data import EventData
from recurx._data.sample import Names, Sample
from recurx._errors import caution, check_option
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import estimate
from recurx._rates.links import EXP, IDENTITY, Link
from recurx._rates.means import rates_model
from recurx._rates.rate import Rate
from recurx._rates.two_part.averages import DesignRows, KnownCovariates
from recurx._rates.two_part.block_equation import BlockEquation
from recurx._rates.two_part.equation import TwoPartEquation
from recurx._rates.two_part.mixed_equation import MixedEquation
from recurx._rates.two_part.parts import TwoFormulas, centred, is_linear
from recurx._rates.two_part.result import TwoPartResult
from recurx._rates.visits.doubts import biases
from recurx._rates.visits.gaps import without_unmeasured
from recurx._rates.visits.read import (
    PreparedDesign,
    VisitFormula,
    VisitOptions,
    averaged,
    imputed,
)
from recurx._rates.visits.records import VisitRecords, VisitValues, design_at


@dataclass(frozen=True)
class TwoPartSpecification:
    """All that the equation is made from."""

    sample: Sample
    formula: TwoFormulas
    g: Link
    h: Link
    by_type: Names | bool
    missing: str
    visits: VisitOptions
    records: VisitRecords | None
    visit_rate: VisitFormula
    left_out: tuple[str, ...] = ()

    def equation(self) -> TwoPartEquation:
        design, rate, source = self.prepared.design, self.prepared.rate, self.prepared.source
        if self.g != IDENTITY and not rate.n_additive:
            raise ValueError("additive_link needs an additive term; without one, leave it out.")
        if self.records and is_linear(rate, design.offset):
            return BlockEquation(self.sample, design, rate, source, self, published=self._published)
        return MixedEquation(self.sample, design, rate, source, self)

    def without(self, names: Sequence[str]) -> TwoPartEquation:
        return replace(self, left_out=(*self.left_out, *names)).equation()

    @cached_property
    def prepared(self) -> PreparedDesign:
        sample, records, formula, visits = self.sample, self.records, self.formula, self.visits
        if records is None:
            design, rate = self._with_rate(sample.design(formula, self.by_type))
            rows = DesignRows(design.matrix, design.offset)
            return PreparedDesign(design, rate, KnownCovariates(rows))
        if visits.imputes:
            quadratic = formula.is_plain_additive and self.g == IDENTITY
            return imputed(sample, records, self._build, visits.between_visits, quadratic)
        return averaged(
            sample, records, self._build, visits, self.missing, formula.variables, self.visit_rate
        )

    @property
    def _published(self) -> bool:
        return self.visits.cross_moments == "published"

    def _with_rate(self, design: Design) -> tuple[Design, Rate]:
        if self.left_out:
            design = design.without([design.names.index(name) for name in self.left_out])
        form = self.formula.n_additive(design), self.g, self.h
        design = design if self._published else centred(design, *form)
        return design, Rate.of(design, *form)

    def _build(self, points: list[VisitValues]) -> tuple[Design, Rate, list[DesignRows]]:
        design, parts = design_at(self.sample, self.formula, self.by_type, points)
        design, rate = self._with_rate(design)
        return design, rate, [DesignRows(design.matrix, design.offset).take(p) for p in parts]


def fit_two_parts(
    title: str,
    data: EventData,
    formula: TwoFormulas,
    visits: VisitOptions,
    options: FitOptions,
    *,
    g: Link = IDENTITY,
    h: Link = EXP,
    event_strata: int | None = None,
) -> TwoPartResult:
    """Fit E dN = g(gamma'Z) dt + h(beta'X) dmu0, where either part may be empty."""
    records, visit_rate = visits.records(formula, data), VisitFormula.of(visits, data)
    kinds, missing = ("robust", "jackknife", "bootstrap", None), options.missing
    check_option("variance, with covariates seen at visits,", options.variance, kinds)
    seen = [name for each in (records, visit_rate.records) if each for name in each.names]
    known = [name for name in formula.variables + visit_rate.formula.variables if name not in seen]
    trim = partial(visits.trim, records, visit_rate.records, missing)
    sample = options.sample(data, known, trim=trim, event_strata=event_strata)
    if records and missing == "drop" and visits.at_events == "raise" and not visits.imputes:
        sample = without_unmeasured(records, sample)
    sample.counts.check_events()
    specified = TwoPartSpecification(
        sample, formula, g, h, options.by_type, missing, visits, records, visit_rate
    )
    found = estimate(specified.equation(), options)

    fit, equation = found.training, found.equation
    prepared, doubts = cast(TwoPartSpecification, equation.maker).prepared, []
    if options.variance is not None and found.solution.converged:
        balance = equation.balance if isinstance(equation, MixedEquation) else 1.0
        slope, se = (fit.derivative.T / balance).T, np.sqrt(fit.robust_cov.diagonal())
        doubts = biases(prepared, visits, equation.layout, fit.params, slope, se)
    for doubt in prepared.doubts + doubts:
        caution(doubt)
    model = rates_model(
        replace(found, training=replace(fit, equation=replace(equation))),  # frees the layout
        title,
        _parts(equation) | prepared.facts,
        [*prepared.notes, _floor_note(g)],
        ratio="rate ratio" if equation.rate.is_positive and h == EXP else None,
        bandwidth=prepared.bandwidth,
        bandwidth_search=prepared.search,
    )
    return TwoPartResult(model)


def _parts(equation: TwoPartEquation) -> dict[str, object]:
    """Which coefficients are of which kind, unless the model is the additive one."""
    rate, k = equation.rate, equation.rate.n_additive
    if is_linear(rate, equation.design.offset):
        return {}
    parts = {
        f"additive ({rate.g.name})": rate.names[:k],
        f"multiplicative ({rate.h.name})": rate.names[k:],
    }
    return {kind: ", ".join(names) for kind, names in parts.items() if names}


def _floor_note(g: Link) -> str | None:
    if not (at_zero := float(g._at(np.zeros(1))[0][0])):
        return None
    return (
        f"This additive link adds {at_zero:.3g} events per unit of time where its covariates are "
        "zero, so every coefficient depends on the unit of time."
    )
