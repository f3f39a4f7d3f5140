"""From solved parts to what outlives their data: baselines, rates, and the law of new paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.matrices import cross_products
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.parts import Parts, Whole
from recurx._data.queries import check_size
from recurx._errors import DataWarning, warn
from recurx._inference.curve import Curve, LiveCurve
from recurx._inference.fitted import Training
from recurx._models.joint.ages import AgeScales
from recurx._models.joint.equation import PartEquation
from recurx._models.joint.law import ROLES, BaselineHazard, FittedLaw
from recurx._models.joint.part_results import Deferred, LogRates, TransitionRates, TypeBaseline
from recurx._models.joint.parts import Moves
from recurx._models.joint.simulation import Labels
from recurx._models.joint.terms import DynamicTerms
from recurx._rates.partial_likelihood import Rates

#: A constant tail rests on this share of a type's events, and on at least this many if it has them.
_TAIL_SHARE, _TAIL_EVENTS = 0.1, 10


@dataclass(frozen=True)
class SolvedPart:
    fit: Training[PartEquation]

    @property
    def part(self) -> PartEquation:
        return self.fit.equation

    @cached_property
    def rates(self) -> list[Rates]:
        return list(self.part.rates(self.fit.params))

    def _covariance(self, index: Ints) -> tuple[Floats, Floats | None]:
        """The covariance of some coefficients, and their influence if baselines are to use it."""
        fit, own = self.fit, (index[:, None], index)
        if fit.model_cov is not None:
            return fit.model_cov[own], None
        if fit.influence is None:
            return fit.robust_cov[own], None
        if len(fit.influence.whole) < 2:
            warn(
                'Robust standard errors from one cluster mean nothing; use variance="model".',
                DataWarning,
            )
        return fit.robust_cov[own], fit.influence.whole.take(index, axis=1)

    def log_rates(self, process: int, cell: Ints, kind: Ints) -> LogRates:
        """Theorem 6.1, or its sandwich. Event e is of ``kind[e]``; kind k leaves ``cell[k]``."""
        own, rates = self.part.processes[process], self.rates[process]
        sets, size, n = own.likelihood.sets, own.likelihood.event_weight, len(cell)
        check_size(n**2, "The covariance of the rates")
        count, total = group_sums(kind, n, weight=size), rates.at_risk.total[cell]
        seen = count > 0
        inverse = np.divide(1.0, count, out=np.zeros(n), where=seen)
        slope = (
            -(own.used(rates.at_risk.values[cell]) + self.part.centre[own.index]) * seen[:, None]
        )
        cov, influence = self._covariance(own.index)
        if influence is None:
            through = np.vstack([np.eye(len(cov)), slope])
            cov = through @ cov @ through.T + np.diag(np.append(np.zeros(len(cov)), inverse))
            if self.fit.options.variance is None:
                cov[:] = np.nan
        else:
            cluster, m = self.part.exposure.cluster, len(influence)
            check_size(m * (n + sets.n_cells), "The influence on the rates")
            moves = group_sums(cluster[sets.event_spell] * n + kind, m * n, weight=size)
            risk = group_sums(cluster * sets.n_cells + sets.enter, m * sets.n_cells, rates.risk)
            share = np.divide(1.0, total, out=np.zeros(n), where=seen)
            direct = moves.reshape(m, n) * inverse - risk.reshape(m, -1)[:, cell] * share
            cov = cross_products(np.hstack([influence, direct + influence @ slope.T]))[0]
        weight = self.part.exposure.weight
        unit = (
            1.0
            if weight is None or self.fit.options.variance == "model"
            else weight[weight > 0].mean()
        )
        time = group_sums(sets.enter, sets.n_cells, self.part.exposure.person_time)
        return LogRates(count, total, time[cell], cov, float(unit))


@dataclass(frozen=True)
class SolvedTransitions(SolvedPart):
    moves: Moves

    def curves(self) -> TransitionRates:
        space = self.moves.space
        rates = Deferred(partial(self.log_rates, 0, space.transitions[0], self.moves.kind))
        return TransitionRates(space, Deferred(self.generator), rates)

    def generator(self) -> Floats:
        """The rates at the centre of the terms, with zeros on the diagonal."""
        space, total = self.moves.space, self.rates[0].at_risk.total
        size, possible = self.part.processes[0].likelihood.event_weight, space.transitions
        matrix = np.zeros((len(total), len(total)))
        matrix[possible] = group_sums(self.moves.kind, len(possible[0]), weight=size)
        return matrix / np.where(total > 0, total, np.where(space.absorbs, 1.0, np.nan))[:, None]


@dataclass(frozen=True)
class SolvedEvents(SolvedPart):
    scales: AgeScales

    def baseline(self, kind: int) -> TypeBaseline:
        process = self.part.processes[kind]
        if self.scales.form == "nonparametric":
            curve = LiveCurve(partial(self._breslow, kind))
            return TypeBaseline(process.index, self.scales.grids[kind].times, curve=curve)
        cells = np.zeros(1, np.int64), process.likelihood.sets.event_cell
        ages = np.unique(self.scales.lines[kind].timeline().event_time)
        rates = Deferred(partial(self.log_rates, kind, *cells))
        return TypeBaseline(process.index, ages, rates=rates)

    def _breslow(self, kind: int, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        own, rates, rows = self.part.processes[kind], self.rates[kind], self.part.exposure
        grid = self.scales.grids[kind]
        process = own.likelihood.process(rates, grid, rows.cluster, len(rows.clusters))
        slope, poisson = -own.used(own.likelihood.drift(rates)), process.increments[:, 0].copy()
        curve = Curve(process, rates.baseline_jump, slope, jump_variance=poisson)
        cov, influence = self._covariance(own.index)
        model_cov = None if self.fit.model_cov is None else cov
        return grid, Whole(curve.with_variance(cov, influence, model_cov))

    def hazard(self, kind: int) -> BaselineHazard:
        ages, rates, own = (
            self.scales.lines[kind].timeline(),
            self.rates[kind],
            self.part.processes[kind],
        )
        youngest, form = float(ages.start.min()), self.scales.form
        if form != "nonparametric":
            shape, level = 1.0, rates.baseline_jump[0]
            if form == "weibull":
                shape += self.fit.params[own.index[-1]]
                level = level / shape * np.exp((1 - shape) * self.part.centre[own.index[-1]])
            none = np.empty(0)
            return BaselineHazard(
                shape, level ** (1 / shape), youngest, ages.stop.max(), none, none
            )
        events = own.likelihood.cell_events
        knots = np.append(youngest, self.scales.grids[kind].times[events > 0])
        hazards = np.append(0.0, np.cumsum(rates.baseline_jump[events > 0]))
        events = events[events > 0]
        first = max(len(events) - max(int(_TAIL_SHARE * len(events)), _TAIL_EVENTS), 0)
        older = np.maximum(ages.stop - np.maximum(ages.start, knots[first]), 0.0)
        rate = events[first:].sum() / (rates.risk @ older)
        return BaselineHazard(1.0, rate, youngest, knots[-1], knots, hazards)


def fitted_law(
    events: SolvedEvents,
    transitions: Mapping[str, SolvedTransitions],
    terms: DynamicTerms,
    labels: Labels,
) -> FittedLaw:
    n_types, centre = len(labels.types), terms.centre.copy()
    effects = np.zeros((n_types + 2, len(centre) + 1))  # the last column takes any log(age)
    for role, solved in {"recurrent": events, **transitions}.items():
        first = 0 if role == "recurrent" else n_types + ROLES.index(role)
        for row, process in enumerate(solved.part.processes, first):
            effects[row, process.columns] = solved.fit.params[process.index]
    on = {name: effects.take(np.array(s, np.int64), axis=1) for name, s in terms.spans.items()}
    on_states = {role: np.zeros((len(effects), len(s))) for role, s in labels.spaces.items()}
    for role, states in terms.indicated.items():
        on_states[role][:, states] = on[role]
    centre[terms.spans["covariates"]] = 0.0
    return FittedLaw(
        labels,
        list(events.scales.ages),
        events.scales.form,
        [events.hazard(kind) for kind in range(n_types)],
        {role: solved.generator() for role, solved in transitions.items()},
        terms.count_effect,
        terms.encoder,
        terms.centre[terms.spans["covariates"]],
        -(effects[:, :-1] @ centre),
        on["covariates"],
        on["counts"].reshape(n_types + 2, n_types, len(terms.spans["counts"]) // n_types),
        on_states,
    )
