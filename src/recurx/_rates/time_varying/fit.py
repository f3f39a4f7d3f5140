"""From the option ``time_varying`` of a rates model to its result."""

from collections.abc import Mapping
from typing import Any

from recurx._data.event_data import EventData, is_partitioned
from recurx._data.formula import Formula
from recurx._data.time_terms import TimeFormula
from recurx._errors import DataError, first_few, needs_memory
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import estimate
from recurx._rates.means import rates_model
from recurx._rates.time_varying.additive import VaryingAdditive
from recurx._rates.time_varying.curves import VaryingMeans
from recurx._rates.time_varying.proportional import VaryingLikelihood
from recurx._rates.time_varying.result import TimeVaryingResult, constant_part
from recurx._rates.visits.read import VisitOptions


def fit_time_varying(
    title: str,
    data: EventData,
    terms: Formula,
    time_varying: str,
    visits: VisitOptions,
    options: FitOptions,
    facts: Mapping[str, object] | None = None,
    *,
    additive: bool = False,
    **selection: Any,
) -> TimeVaryingResult:
    """``selection`` are further options of the sample, such as its clock."""
    if is_partitioned(data):
        raise needs_memory("time_varying")
    formula = TimeFormula(time_varying, data.columns)
    if visits.records(terms, data) or visits.records(formula.whole, data):
        raise DataError(
            "time_varying needs covariates that are known at all times, and this fit uses a column "
            "of visits. Give its values as changes, which hold until the next one."
        )
    sample = options.sample(data, [*terms.variables, *formula.variables], **selection)
    design = sample.design(terms, options.by_type, compact=True).centred()
    if additive and design.offset is not None:
        raise DataError("An additive part takes no offset.")
    kind = VaryingAdditive if additive else VaryingLikelihood
    found = estimate(kind(sample, design, *formula.build(sample, options.by_type)), options)
    notes, details = [], dict[str, Any]()
    fixed, timed = found.equation.design.names, found.equation.timed
    if alone := [name for name in timed.covariates if not constant_part(name, fixed)]:
        notes.append(
            f"Not in the formula, so with no effect but the terms in t: {first_few(alone)}."
        )
    if not additive:
        details["llf"] = found.solution.point.objective
    model = rates_model(
        found,
        f"{title}, with time-varying effects",
        facts,
        notes,
        ratio=None if additive else "rate ratio",
        means=VaryingMeans.of(found.training),
        **details,
    )
    return TimeVaryingResult(model)
