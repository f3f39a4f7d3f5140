"""Events and death that share a frailty u of any law.

Given u, events are Poisson at the rate u exp(alpha'X) dmu0(t), and death has the hazard
u exp(beta'W) dH0(t). Given that a subject has m events by its exit at y, their times are a sample
from F = mu0 / mu0(end), truncated at y. That gives F, and q = m / F(y) has a mean proportional to
u exp(alpha'X) (Wang, Qin and Chiang 2001). Then q exp(-alpha'X) stands for u in the risk sets of a
Cox model for death (Huang and Wang 2004).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from scipy.special import digamma, polygamma

from recurx._core.matrices import exp_risk
from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.types import Floats
from recurx._core.wide_rows import placed
from recurx._data.design import Design
from recurx._data.messages import name_ids
from recurx._data.ordering import after
from recurx._data.sample import Sample
from recurx._data.whole_subjects import check_unbroken
from recurx._errors import DataError, caution
from recurx._inference.equation import Evaluation
from recurx._inference.newton import Solution, check_identified, solve
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import estimate
from recurx._inference.product_limit import stratum_ends
from recurx._models.joint_frailty.free_baselines import free_baseline
from recurx._models.joint_frailty.parts import EventsAndDeath, JointFrailtyResult, with_parts
from recurx._models.joint_frailty.samples import JointSamples
from recurx._rates.partial_likelihood import PartialLikelihood, Rates
from recurx._rates.poisson_process import strata_of
from recurx._storage.values import stored

_TITLE = "Joint frailty of unspecified law (Huang-Wang)"
_NEEDS = (
    'frailty="unspecified" needs one type of event, fixed covariates and unbroken follow-up from a '
    'common origin; frailty="gamma" does not.'
)
#: Of the estimated frailties, the share of one subject from which a fit warns.
_LARGEST_SHARE = 0.1


class EventShape:
    """F in each stratum, from its hazard in reversed time. Each spell is a whole follow-up.

    Tied events leave the risk set one by one. That is the product-limit estimate where ties are
    many, and exp(-Nelson-Aalen) where there are none, and it never reaches 0.
    """

    def __init__(self, sample: Sample) -> None:
        line, spell, size = sample.timeline, sample.spells.event_spell, sample.spells.event_size
        grid, sets = sample.index("events")
        self.grid, self._sets = grid, sets
        none, count = np.empty(0, np.int64), np.ones(len(spell)) if size is None else size
        self._weight = count if sample.event_weight is None else sample.event_weight
        # An event stays in the risk sets after its own time, up to its subject's exit.
        stays = RiskIndex(len(grid), sets.event_cell + 1, sets.leave[spell], none, none)
        copies = count if sample.copies is None else count * sample.copies[spell]
        tied = sets.events_by_cell(copies * (self._weight > 0))
        exits = sets.events_by_cell(self._weight)
        others = ratio(tied * stays.sums(self._weight).total, exits)
        slope = polygamma(1, others + tied + 1) - polygamma(1, others + 1)
        self._by_stay, self._by_exit = ratio(slope * tied, exits), ratio(-slope * others, exits)
        end = stratum_ends(grid, line.stratum, sets.n_spells)
        #: The cells whose hazards add up to log q, less log m.
        self.later = RiskIndex(len(grid), sets.leave, end, none, none)
        self._hazard = digamma(others + tied + 1) - digamma(others + 1)
        #: Per spell, q.
        self.total = sets.events_by_spell(count) * np.exp(self.later.integrals(self._hazard))

    def jump(self) -> Floats:
        """Those of F."""
        so_far, stratum = self.grid.cumulate(self._hazard), self.grid.stratum
        share = np.exp(so_far - so_far[self.grid.bounds[stratum + 1] - 1])
        return share * np.where(np.diff(stratum, prepend=-1) > 0, 1.0, -np.expm1(-self._hazard))

    def moves(self, values: Floats) -> list[Gathered]:
        """Per spell, the derivative in its log weight of ``values`` times the hazards."""
        sets, stayed = self._sets, self.grid.cumulate(values, self._by_stay)
        left = values * self._by_exit[:, None] - stayed
        return [
            Gathered(stayed, sets.events_by_spell(self._weight), (sets.leave - 1).clip(min=0)),
            Gathered(left, self._weight, sets.event_cell, sets.event_spell),
        ]


@dataclass(frozen=True)
class TwoStages(Evaluation):
    of_events: Any = None
    """The `Rates` of the events' equation."""
    of_death: Any = None
    """Death's likelihood and its `Rates`."""


@dataclass(frozen=True)
class HuangWangEquation(EventsAndDeath[TwoStages]):
    """Both samples have one spell a subject."""

    def __call__(self, params: Floats) -> TwoStages | None:
        (alpha, beta), p, width = np.split(params, [self._p]), self._p, len(params)
        if (first := self.regression(alpha)) is None:
            return None
        death = self._death(alpha)
        if (second := death(beta)) is None:
            return None
        slope = block_diag(first.information, second.information).reshape(width, width)
        if 0 < p < width:  # alpha moves death's U through the frailties
            x, rates, root = self.designs[0].matrix, second.rates, np.sqrt(second.rates.expected)
            both = [Gathered(placed(x, 0, width), root), Gathered(placed(death.x, p, width), root)]
            products = SpellSums(len(root), both).squares(self.samples.subject, len(root))
            at_risk = death.sets.sums(rates.risk, x).values
            slope[p:, :p] = death.drift(rates).T @ at_risk - products[p:, :p]
        score = np.append(first.score, second.score)
        return TwoStages(score, slope, None, first.rates, (death, second.rates))

    def solve(self, start: Floats, max_iter: int, tol: float) -> Solution[TwoStages]:
        """The events' equation, and then death's."""

        def stage(likelihood: PartialLikelihood, before: int, end: int) -> Solution:
            def check(_: Floats, at: Any) -> None:
                information = block_diag(np.eye(before), at.information).reshape(end, end)
                check_identified(information, np.append(np.ones(before), at.size), self.names[:end])

            if not (scale := float(likelihood.cell_events.sum())):
                raise DataError("Nobody who has events is at risk when anyone dies.")
            more: Any = {"max_iter": max_iter, "tol": tol, "check": check}
            return solve(likelihood, start[before:end], scale=scale, **more)

        first = stage(self.regression, 0, self._p)
        second = stage(self._death(first.params), self._p, len(start))
        params = np.append(first.params, second.params)
        return replace(
            second,
            params=params,
            point=self(params),
            converged=first.converged and second.converged,
            n_iter=first.n_iter + second.n_iter,
            diverging=(*first.diverging, *(self._p + j for j in second.diverging)),
        )

    def scores(self, point: TwoStages) -> Floats:
        return self._scores(point).by_group(*self.samples.grouping)

    def meat(self, point: TwoStages) -> Floats | None:
        return self._scores(point).squares(*self.samples.grouping) if self.names else None

    @cached_property
    def shape(self) -> EventShape:
        return EventShape(self.samples.events)

    @cached_property
    def regression(self) -> PartialLikelihood:
        """Poisson regression of q with an intercept in each stratum: one risk set a stratum."""
        events, design, weight = self.samples.events, self.designs[0], self.samples.weight
        stratum, every = strata_of(events), np.arange(len(weight), dtype=np.int64)
        sets = RiskIndex(len(events.strata), stratum, stratum + 1, every, stratum)
        return PartialLikelihood(
            sets, design.matrix, design.offset, weight, weight * self.shape.total
        )

    @property
    def _p(self) -> int:
        return len(self.designs[0].names)

    def _death(self, alpha: Floats) -> PartialLikelihood:
        """A death says nothing where nobody at risk has an event, and is left out."""
        (first, second), sets = self.designs, self.samples.deaths.index("events")[1]
        frailty = self.regression.spell_events / exp_risk(first.matrix, alpha, first.offset)
        seen = sets.sums((frailty > 0).astype(float)).total[sets.event_cell] > 0.5
        counted = self.samples.weight[sets.event_spell] * seen
        return PartialLikelihood(sets, second.matrix, second.offset, frailty, counted)

    def _scores(self, point: TwoStages) -> SpellSums:
        """A subject moves both equations directly, and through the hazards that make up F."""
        counts, rates, (death, hazards) = self.regression, point.of_events, point.of_death
        shape, width = self.shape, len(self.names)
        sums = shape.later.sums(counts.spell_events, counts.x)
        of_events = sums.values - sums.total[:, None] * rates.at_risk.values[shape.grid.stratum]
        terms = shape.moves(np.hstack([of_events, self._by_hazard(death, hazards)]))
        for first, own in ((0, counts.scores(rates)), (self._p, death.scores(hazards))):
            terms += [term._replace(table=placed(term.table, first, width)) for term in own.terms]  # type: ignore[misc,arg-type]
        return SpellSums(counts.sets.n_spells, terms)

    def _by_hazard(self, death: PartialLikelihood, rates: Rates) -> Floats:
        """The derivative of death's U in each hazard, which raises the q of those who have left."""
        later, sets = self.shape.later, death.sets
        drift = self.samples.deaths.index("events")[0].cumulate(death.drift(rates))
        risk, last = rates.risk * (sets.leave > sets.enter), (sets.leave - 1).clip(min=0)
        return (
            later.sums(risk, drift, source=last).values - later.sums(rates.expected, death.x).values
        )


@stored("unspecified_frailty_result")
class UnspecifiedFrailtyResult(JointFrailtyResult):
    """Events and death that share a frailty of any law, whose mean is 1 in each stratum."""


def fit_unspecified(
    samples: JointSamples, designs: tuple[Design, Design], options: FitOptions
) -> JointFrailtyResult:
    _check_follow_up(samples)
    found = estimate(HuangWangEquation(samples, designs), options)
    total = found.equation.shape.total * samples.weight
    if (share := total.max() / total.sum()) > max(_LARGEST_SHARE, 50 / len(total)):
        caution(
            f"One subject, with events in a short follow-up, makes up {share:.0%} of the estimated "
            'frailties, so the fit is unstable. Compare it with frailty="gamma".'
        )
    curves = [free_baseline(found.training, j) for j in (0, 1)]
    return UnspecifiedFrailtyResult(with_parts(found.model(_TITLE, ratio="ratio"), curves))


def _check_follow_up(samples: JointSamples) -> None:
    """Refuse all but one unbroken spell a subject, from a common origin."""
    events, deaths = samples.events.spells, samples.deaths.spells
    if len(events.event_types) > 1:
        raise DataError(f"There are several event types. {_NEEDS}")
    for sample in (samples.events, samples.deaths):
        check_unbroken(sample, gaps=_NEEDS, changes=_NEEDS, late=_NEEDS)
    # An episode at either end of follow-up shortens the events' spell, or leaves none.
    whole = np.zeros(len(deaths.ids), np.bool_)
    start, stop = deaths.start[samples.subject], deaths.stop[samples.subject]
    whole[samples.subject] = ~(after(events.start, start) | after(stop, events.stop))
    if not whole.all():
        raise DataError(f"Follow-up has gaps: {name_ids(deaths.ids[~whole])}. {_NEEDS}")
