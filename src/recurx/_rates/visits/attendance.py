"""Checks that those seen at regular visits stand for those at risk."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from recurx._core.grid import Grid
from recurx._core.matrices import cross_products
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.ordering import after, take
from recurx._data.sample import Sample
from recurx._data.spells import Column
from recurx._errors import first_few
from recurx._rates.two_part.averages import strata_of
from recurx._rates.visits.rate import VisitDesign, VisitRate
from recurx._rates.visits.records import VisitRecords
from recurx._rates.visits.schedules import Schedule

#: The chance that the score tests of one fit, all together, raise a false alarm.
_LEVEL = 0.003
_MOST_LEVELS = 20
#: A column with less than this share of its information left adds nothing to the model.
_NEGLIGIBLE = 1e-9


class Suspects(NamedTuple):
    """Covariates on which the visits might depend."""

    x: Floats
    """(spells, k)"""
    terms: list[str]
    """Per column, its term as ``visit_rate`` would take it."""

    @classmethod
    def of(
        cls,
        sample: Sample,
        design: Design,
        at_spells: Floats,
        records: VisitRecords,
        variables: Sequence[str],
        modelled: Sequence[str],
    ) -> "Suspects":
        """The terms known at all times, other known ``variables``, and the values at time 0.

        A later value would not do: on a schedule, whoever has a fresh one is not due for a visit.
        """
        found, used = [], set()
        for term, places in design.terms.items():
            if not set(design.uses[term]) & set(records.names):
                found.append((term, at_spells[:, places]))
                used.update(design.uses[term])
        for name in variables:
            term = name if name.isidentifier() else f"`{name}`"
            if name not in records.names and name not in used:
                found.append((term, _coded(sample.spells.columns[name])))
            elif name in records.names and name not in modelled:
                found.append((term, _at_origin(sample, records, name)))
        x = np.hstack([part for _, part in found])
        return cls(x - x.mean(axis=0), [term for term, part in found for _ in part.T])


def _coded(column: Column) -> Floats:
    if not isinstance(column, pd.Categorical):
        return np.asarray(column, np.float64)[:, None]
    common = np.argsort(-np.bincount(column.codes), kind="stable")[:_MOST_LEVELS]
    return (column.codes[:, None] == common).astype(np.float64)


def _at_origin(sample: Sample, records: VisitRecords, name: str) -> Floats:
    """Per spell, the subject's centred value when the first enter; 0 where it has none."""
    subject = records.subject(sample.spells)
    record = records.last(name, subject, np.full(len(subject), sample.timeline.start.min()))
    if not len(known := np.flatnonzero(record >= 0)):
        return np.zeros((len(subject), 0))
    values = _coded(take(records.visits.columns[name], record[known]))
    out = np.zeros((len(subject), values.shape[1]))
    out[known] = (values - values.mean(axis=0)) * (np.ptp(values, axis=0) > 0)
    return out


def uneven_visits(
    sample: Sample, schedules: Sequence[Schedule], suspects: Suspects, visit_rate: str | None
) -> str | None:
    """What to say if the robust score test would add a suspect to the model of the visits."""
    if not suspects.terms or len(sample.clusters) < 2:
        return None
    limit = -stdtrit(len(sample.clusters) - 1, _LEVEL / 2 / len(suspects.terms) / len(schedules))
    found: dict[str, float] = {}
    for each in schedules:
        model = each.rate or VisitRate.at_zero(
            sample, VisitDesign.empty(sample), each.spell, each.times.time
        )
        found |= _significant(model, suspects, limit)
    if not (terms := list(found)):
        return None
    wanted = " + ".join(terms if visit_rate in (None, "1") else [str(visit_rate), *terms])
    return (
        f"The rate of regular visits depends on {first_few(map(repr, terms))} (score test, "
        f"z = {max(found.values()):.1f}), so those seen are not typical of those at risk and "
        f'the coefficients may be biased. Pass visit_rate="{wanted}" to weight the visits.'
    )


def _significant(model: VisitRate, suspects: Suspects, limit: float) -> dict[str, float]:
    """The terms whose score statistic passes ``limit``, each given those found before it.

    The variance is the robust one, or the Poisson one where that is larger: a small group without
    visits has almost no robust variance.
    """
    x = np.hstack([model.design.x, suspects.x.take(model.design.spell, axis=0)])
    equation = model.equation(x)
    point = equation(np.append(model.alpha, np.zeros(len(suspects.terms))))
    assert point is not None
    scores = model.sample.by_cluster(model.by_spell(equation.score_residuals(point.rates)))
    total, information = scores.sum(axis=0), point.information.copy()
    robust = cross_products(scores - total / len(scores))[0] * len(scores) / (len(scores) - 1)
    weight = equation.event_weight
    unit = 1.0 if weight is None else (weight @ weight) / weight.sum()
    found: dict[str, float] = {}
    # The model's own columns, which have no term, are allowed for first.
    terms, term = [""] * len(model.alpha) + suspects.terms, ""
    while True:
        for j in (j for j, each in enumerate(terms) if each == term):
            if information[j, j] > _NEGLIGIBLE * point.size[j]:
                explained = information[j] / information[j, j]
                total -= explained * total[j]
                information -= np.outer(explained, information[j])
                robust -= np.outer(explained, robust[j])
                robust -= np.outer(robust[:, j], explained)
        testable = information.diagonal() > _NEGLIGIBLE * point.size
        variance = np.maximum(robust.diagonal(), unit * information.diagonal()) * testable
        z = ratio(np.abs(total), np.sqrt(np.abs(variance)))
        if not z.max() > limit:
            return found
        term = terms[int(z.argmax())]
        found[term] = float(z.max())


def share_hidden_by_events(sample: Sample, schedule: Schedule) -> float:
    """The share of regular visits expected to fall on an event, where times are rounded.

    Such visits are taken for the event's, which leaves the smoother with those who had none. The
    coefficients grow by about this share.
    """
    line, time, stratum = sample.timeline, schedule.times.time, strata_of(sample, schedule.spell)
    grid = Grid(
        [line.event_time], [take(line.stratum, line.event_spell)], line.n_strata, line.slack
    )
    cell = grid.at_or_after(time, stratum)
    tied = np.flatnonzero((cell < grid.bounds[stratum + 1]) & ~after(take(grid.times, cell), time))
    if not len(tied):
        return 0.0
    sets = line.in_grid(grid)
    at_events = None if sample.weight is None else take(sample.weight, sets.event_spell)
    chance = ratio(sets.events_by_cell(at_events), sets.sums(sample.weight).total)
    weight, chance = schedule.weight(sample.weight), chance[cell[tied]]
    lost = weight[tied] @ ratio(chance, 1 - chance)
    return float(lost / (lost + weight.sum()))
