"""Events and death that share a frailty u of any law.

Given u, events are Poisson at the rate u exp(alpha'X) dmu0(t), and death has the hazard
u exp(beta'W) dH0(t). Given that a subject has m events by its exit at y, their times are a sample
from F = mu0 / mu0(end), truncated at y. That gives F, and q = m / F(y) has a mean proportional to
u exp(alpha'X) (Wang, Qin and Chiang 2001). Then q exp(-alpha'X) stands for u in the risk sets of a
Cox model for death (Huang and Wang 2004).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import digamma, polygamma

from recurx._core.risk_sets import RiskIndex, ratio
from recurx._core.sparse import as_dense
from recurx._core.sums import group_sums
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.event_data import EventData
from recurx._data.messages import name_ids
from recurx._data.ordering import after
from recurx._data.parts import Whole
from recurx._data.sample import Counts, Sample
from recurx._errors import DataError, caution
from recurx._inference.equation import EstimatingEquation, Evaluation
from recurx._inference.fitted import FittedModel
from recurx._inference.newton import Solution, check_identified, solve
from recurx._inference.options import FitOptions
from recurx._inference.pipeline import estimate
from recurx._inference.product_limit import stratum_ends
from recurx._inference.result import Result
from recurx._models.joint_frailty.result import PARTS, JointFrailtyResult, joint_names
from recurx._models.joint_frailty.samples import JointSamples, read_samples
from recurx._rates.partial_likelihood import PartialLikelihood, Rates
from recurx._storage.values import stored

_TITLE = "Joint frailty of unspecified law (Huang-Wang)"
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
        self._sets = sets
        none, count = np.empty(0, np.int64), np.ones(len(spell)) if size is None else size
        self._weight = count if sample.event_weight is None else sample.event_weight
        #: An event stays in the risk sets after its own time, up to its subject's exit.
        self._stays = RiskIndex(len(grid), sets.event_cell + 1, sets.leave[spell], none, none)
        copies = count if sample.copies is None else count * sample.copies[spell]
        tied = sets.events_by_cell(copies * (self._weight > 0))
        exits = sets.events_by_cell(self._weight)
        others = ratio(tied * self._stays.sums(self._weight).total, exits)
        slope = polygamma(1, others + tied + 1) - polygamma(1, others + 1)
        self._by_stay, self._by_exit = ratio(slope * tied, exits), ratio(-slope * others, exits)
        end = stratum_ends(grid, line.stratum, sets.n_spells)
        self._later = RiskIndex(len(grid), sets.leave, end, none, none)
        hazard = digamma(others + tied + 1) - digamma(others + 1)
        #: Per spell, q.
        self.total = sets.events_by_spell(count) * np.exp(self._later.integrals(hazard))

    def moves(self, values: Floats) -> Floats:
        """Per spell, the derivative in its log weight of the sum of ``values * log q``."""
        sets, by_hazard = self._sets, self._later.sums(None, values).values
        by_event = self._stays.integrals(by_hazard * self._by_stay[:, None])
        by_event += (by_hazard * self._by_exit[:, None])[sets.event_cell]
        return group_sums(sets.event_spell, sets.n_spells, by_event, weight=self._weight)


@dataclass(frozen=True)
class TwoStages(Evaluation):
    of_events: Any = None
    """The `Rates` of the events' equation."""
    of_death: Any = None
    """Death's likelihood and its `Rates`."""


@dataclass(frozen=True)
class HuangWangEquation(EstimatingEquation[TwoStages]):
    """Both samples have one spell a subject."""

    events: Sample
    deaths: Sample
    designs: tuple[Design, Design]

    @property
    def names(self) -> list[str]:
        return joint_names(*(design.names for design in self.designs))

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        labels = joint_names(*(list(design.terms) for design in self.designs))
        starts = zip(self.designs, (0, self._p), strict=True)
        places = [[at + j for j in js] for design, at in starts for js in design.terms.values()]
        return dict(zip(labels, places, strict=True))

    @property
    def counts(self) -> Counts:
        return self.events.counts

    def clusters(self) -> pd.Series:
        return pd.Series(self.events.by_cluster(self._weight), self.events.clusters)

    def reweighted(self, copies: Floats) -> Self:
        events, deaths = self.events.resampled(copies), self.deaths.resampled(copies)
        return replace(self, events=events, deaths=deaths)

    def without(self, positions: Sequence[int]) -> Self:
        (first, second), p = self.designs, self._p
        first = first.without(own) if (own := [j for j in positions if j < p]) else first
        second = second.without(own) if (own := [j - p for j in positions if j >= p]) else second
        return replace(self, designs=(first, second))

    def __call__(self, params: Floats) -> TwoStages | None:
        alpha, beta = np.split(params, [self._p])
        if (first := self._counts(alpha)) is None:
            return None
        death = self._death(alpha)
        if (second := death(beta)) is None:
            return None
        slope = block_diag(first.information, second.information).reshape(len(params), len(params))
        slope[self._p :, : self._p] = _by_frailty(death, second.rates).T @ self.designs[0].matrix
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

        first = stage(self._counts, 0, self._p)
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
        """A subject moves both equations directly, and through F."""
        counts, rates, (death, hazards) = self._counts, point.of_events, point.of_death
        centred = self.designs[0].matrix - rates.at_risk.values[counts.sets.enter]
        by_total = np.hstack([centred * counts.spell_events[:, None], _by_frailty(death, hazards)])
        direct = np.hstack([counts.score_residuals(rates), death.score_residuals(hazards)])
        return self.events.by_cluster(direct + self.shape.moves(by_total))

    @cached_property
    def shape(self) -> EventShape:
        return EventShape(self.events)

    @property
    def _p(self) -> int:
        return len(self.designs[0].names)

    @property
    def _weight(self) -> Floats:
        weight = self.events.weight
        return np.ones(len(self.events.cluster)) if weight is None else weight

    @cached_property
    def _counts(self) -> PartialLikelihood:
        """Poisson regression of q with an intercept in each stratum: one risk set a stratum."""
        line, design, every = self.events.timeline, self.designs[0], np.arange(len(self._weight))
        stratum = np.zeros_like(every) if line.stratum is None else line.stratum
        sets = RiskIndex(line.n_strata, stratum, stratum + 1, every, stratum)
        weight = self._weight
        return PartialLikelihood(
            sets, design.matrix, design.offset, weight, weight * self.shape.total
        )

    def _death(self, alpha: Floats) -> PartialLikelihood:
        """A death says nothing where nobody at risk has an event, and is left out."""
        (first, second), sets = self.designs, self.deaths.index("events")[1]
        linear = first.matrix @ alpha + (0.0 if first.offset is None else first.offset)
        frailty = self._weight * self.shape.total * np.exp(-linear)
        seen = sets.sums((frailty > 0).astype(float)).total[sets.event_cell] > 0.5
        counted = self._weight[sets.event_spell] * seen
        return PartialLikelihood(sets, second.matrix, second.offset, frailty, counted)


def _by_frailty(death: PartialLikelihood, rates: Rates) -> Floats:
    """Per subject, the derivative of death's U in its log frailty."""
    drift = death.sets.integrals(death.drift(rates), by_tree=rates.at_risk.by_tree)
    return rates.risk[:, None] * drift - rates.expected[:, None] * as_dense(death.x)


@stored("unspecified_frailty_result")
class UnspecifiedFrailtyResult(JointFrailtyResult):
    """Events and death that share a frailty of any law. It has coefficients, and no curves."""


def fit_unspecified(
    data: EventData, formula: str, terminal: str | None, options: FitOptions
) -> JointFrailtyResult:
    if options.variance == "model":
        raise ValueError('frailty="unspecified" has no likelihood, and so no variance="model".')
    samples, terms, of_death = read_samples(data, formula, terminal, options)
    _check_follow_up(samples)
    events, deaths = samples.events, samples.deaths
    designs = events.design(terms, options.by_type).centred(), deaths.design(of_death).centred()
    found = estimate(HuangWangEquation(events, deaths, designs), options)
    total = found.equation.shape.total * samples.weight
    if (share := total.max() / total.sum()) > max(_LARGEST_SHARE, 50 / len(total)):
        caution(
            f"One subject, with events in a short follow-up, makes up {share:.0%} of the estimated "
            'frailties, so the fit is unstable. Compare it with frailty="gamma".'
        )
    model = found.model(_TITLE, {"deaths": deaths.counts.events}, ratio="ratio")
    model = replace(model, id_names=events.id_names)
    p, parts = len(found.equation.designs[0].names), {}
    for part, design, own in zip(
        PARTS, found.equation.designs, (slice(p), slice(p, None)), strict=True
    ):
        parts[part] = Result(_part(model, part, design, own))
    return UnspecifiedFrailtyResult(model.with_details(**parts))


def _part(model: FittedModel, part: str, design: Design, own: slice) -> FittedModel:
    variance, training = model.variance, model.trained()
    draws = None if variance.draws is None else variance.draws[:, own].copy()
    influence = None if training.influence is None else Whole(training.influence.whole[:, own])
    called, suffix = "rate ratio" if part == PARTS[0] else "hazard ratio", f"[{part}]"
    return replace(
        model,
        names=design.names,
        params=model.params[own].copy(),
        variance=replace(variance, cov=variance.cov[own, own].copy(), draws=draws),
        report=replace(model.report, title=f"{_TITLE}: {part}", ratio=called),
        terms=design.terms,
        aliased=tuple(n.removesuffix(suffix) for n in model.aliased if n.endswith(suffix)),
        encoder=design.encoder,
        training=replace(training, influence=influence),
    )


def _check_follow_up(samples: JointSamples) -> None:
    """Refuse all but one unbroken spell a subject, from a common origin."""

    def refuse(what: str, ids: pd.Index) -> None:
        if len(ids):
            raise DataError(
                f'{what}: {name_ids(ids)}. frailty="unspecified" needs one type of event, fixed '
                'covariates and unbroken follow-up from a common origin; frailty="gamma" does not.'
            )

    events, deaths = samples.events, samples.deaths
    if len(events.spells.event_types) > 1:
        refuse("There are several event types", events.spells.ids)
    for sample in (events, deaths):
        spells = sample.spells
        later = np.flatnonzero(np.diff(spells.subject) == 0) + 1
        resumed = later[after(spells.start[later], spells.stop[later - 1])]
        refuse("Follow-up has gaps", sample.ids_of(resumed))
        for name, column in spells.columns.items():
            changed = later[column[later] != column[later - 1]]
            refuse(f"Column {name!r} changes during follow-up", sample.ids_of(changed))
        origin = np.full(len(spells.start), deaths.spells.start.min())
        refuse(f"Late entry, after time {origin[0]:g}", sample.ids_of(after(spells.start, origin)))
    refuse("Follow-up has gaps", deaths.spells.ids.difference(events.spells.ids))
    refuse("Follow-up has gaps", deaths.ids_of(after(deaths.spells.stop, events.spells.stop)))
