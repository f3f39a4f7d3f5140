"""`marginal_means`: E N(t) = exp(beta'Z) mu0(t), where death stops N (Ghosh and Lin 2002).

Its equation is that of the proportional rates model, on risk sets that keep the dead.
"""

from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any, Unpack

import numpy as np
import pandas as pd

from recurx._core.grid import Grid, Knots
from recurx._core.spell_sums import SpellSums
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.event_data import EventData, is_partitioned
from recurx._data.formula import Formula
from recurx._data.groups import group_codes
from recurx._data.parts import Parts, cached_total
from recurx._data.sample import Block, Cells, Names, Sample, Summable, as_names
from recurx._data.whole_subjects import check_unbroken
from recurx._errors import caution, first_few, needs_memory
from recurx._inference.curve import Curve
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._inference.pointwise import PointwiseCurve
from recurx._models.marginal.cox_weights import CoxCensoring, CoxWeightedProcess, censored_early
from recurx._models.marginal.weights import (
    Censoring,
    Exits,
    Groups,
    WeightedDead,
    WeightedProcess,
    WeightedSets,
)
from recurx._rates.equation import spaced_event_times
from recurx._rates.means import rates_model
from recurx._rates.multiplicative import Indexed, MultiplicativeEquation, Point
from recurx._rates.partial_likelihood import PartialLikelihood, Rates
from recurx._rates.result import RatesResult

_SMALLEST_GROUP = 5


@dataclass(frozen=True, kw_only=True)
class GhoshLinEquation(MultiplicativeEquation[Summable]):
    levels: Parts[Ints]
    """Per spell, its level of the censoring strata."""
    groups: Groups
    censored_by: Design | None = None
    """The covariates of a Cox model for the censoring; None for Kaplan-Meier."""

    @cached_total
    def censoring(self) -> Parts[Any]:
        samples = _samples(self.sample, self.design)
        exits = samples.map(Exits, self.levels, self.groups)
        if self.censored_by is not None:
            return exits.map(CoxCensoring, samples, self.censored_by)
        return exits.map(Censoring, exits.total(Exits.counts)).kept()

    def on(self, cells: Cells) -> Indexed:
        living = super().on(cells)
        likelihoods = living.blocks.map(_with_the_dead, living.likelihoods, self.censoring)
        return replace(living, likelihoods=likelihoods)

    @cached_total
    def indexed(self) -> Indexed:
        return self.on("changes").kept()

    def scores(self, point: Point) -> Parts[Floats]:
        return self.indexed.blocks.map(_by_cluster, self._scores(point.rates))

    def meat(self, point: Point) -> None:
        return None

    def score_residuals(self, params: Floats) -> Floats:
        return self._scores(self.indexed.fitted_rates(params)).whole.by_spell()

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        grid, curves = super().baseline(params, also)
        kind = PointwiseCurve if self.is_pointwise else Curve
        dead = None if self.censored_by else self.censoring.total(_dead_risk, curves)
        samples = _samples(self.sample, self.design)
        return grid, curves.map(_weighted_curve, samples, self.censoring, dead, kind)

    def default_times(self) -> Floats | None:
        return spaced_event_times(self.sample.whole) if self.is_pointwise else None

    @cached_total
    def is_pointwise(self) -> bool:
        """Whether a cluster moves the weights of several levels, or of a Cox model."""
        if self.censored_by is not None or self.groups.n_levels == 1:
            return self.censored_by is not None
        return bool(_samples(self.sample, self.design).total(_spans_levels, self.levels))

    def _scores(self, rates: Parts[Rates]) -> Parts[SpellSums]:
        dead = None if self.censored_by else self.censoring.total(_dead_sums, rates)
        return self.indexed.likelihoods.map(_spell_scores, rates, dead)


def _samples(sample: Summable, design: Design) -> Parts[Sample]:
    return sample.rows(design).map(attrgetter("sample"))


def _with_the_dead(block: Block, own: PartialLikelihood, dead: WeightedDead) -> PartialLikelihood:
    return replace(own, sets=WeightedSets(block.grid, own.sets, dead), alone=False)


def _dead_sums(censoring: Censoring, rates: Rates) -> Floats:
    return censoring.dead_so_far(rates.risk, rates.z)


def _dead_risk(censoring: Censoring, curve: Curve) -> Floats:
    return censoring.dead_so_far(curve.process.loading[:, 0])[:, 0].copy()


def _spell_scores(likelihood: PartialLikelihood, rates: Rates, dead: Floats | None) -> SpellSums:
    assert isinstance(likelihood.sets, WeightedSets)
    return likelihood.sets.scores(likelihood, rates, dead)


def _by_cluster(block: Block, scores: SpellSums) -> Floats:
    return scores.by_group(*block.sample.grouping)


def _weighted_curve(
    curve: Curve, sample: Sample, censoring: Any, dead: Floats | None, kind: type[Curve]
) -> Curve:
    given, process = vars(curve.process) | {"censoring": censoring}, curve.process
    if dead is None:
        process = CoxWeightedProcess(**given)
    else:
        process = WeightedProcess(**given, sample=sample, dead=dead)
    return kind(process, curve.jump, curve.jump_slope)


def _spans_levels(sample: Sample, level: Ints) -> bool:
    of_cluster = np.empty(len(sample.clusters), np.int64)
    of_cluster[sample.cluster] = level
    return bool((of_cluster[sample.cluster] != level).any())


@fit_call()
def marginal_means(
    data: EventData,
    formula: str = "1",
    *,
    censoring: str | None = None,
    censoring_strata: Names = None,
    **shared: Unpack[Shared],
) -> RatesResult:
    """Fit ``E[N(t) | Z] = exp(beta'Z) mu0(t)``, where death stops the count N (Ghosh and Lin 2002).

    The censoring distribution is estimated within each stratum and event type, and every standard
    error includes its uncertainty. If anyone dies, everyone must be followed without a break from a
    common origin, with fixed covariates. The baseline and predictions are counts that death stops.

    Args:
        data: The events, deaths and covariates.
        formula: The covariates.
        censoring: A formula for a Cox model of the censoring. By default it is Kaplan-Meier.
        censoring_strata: Further columns that censoring may depend on.

    Returns:
        The log mean ratios, with the baseline mean and predictions.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.marginal_means(data, "trt").params.round(2).to_dict()
        {'trt': -0.33}
    """
    options, censored_by = FitOptions(**shared), as_names(censoring_strata)
    terms = options.formula(data, formula)
    cox = None if censoring is None else Formula(censoring, data.columns)
    needed = [*terms.variables, *censored_by, *([] if cox is None else cox.variables)]
    if cox is not None and is_partitioned(data):
        raise needs_memory("marginal_means with censoring=")
    sample, method = options.summable(data, needed), "Kaplan-Meier"
    levels = _censoring_levels(sample, censored_by) if (deaths := sample.counts.deaths) else None
    design = sample.design(terms, options.by_type, compact=True).centred()
    equation = MultiplicativeEquation(sample, design)
    if levels is not None:
        level, covariates = levels[0], None
        if cox is not None and len(censored_early(sample.whole)):
            covariates, method = sample.design(cox).centred(), f"Cox model ({censoring})"
        groups = Groups.of(_samples(sample, design), *levels)
        _caution_of_small_groups(len(groups.keys), level.total(len))
        equation = GhoshLinEquation(
            sample, design, levels=level, groups=groups, censored_by=covariates
        )
        if is_partitioned(data) and equation.is_pointwise:
            raise needs_memory("marginal_means with a cluster in several censoring_strata")
    found = estimate(equation, options)

    within = first_few(dict.fromkeys([*sample.outline.strata.labels, *censored_by]))
    facts = {"deaths": deaths, "censoring": method + (f" by {within}" if within else "")}
    note = (
        "Nobody dies in these data, so this is the proportional rates model. "
        "Deaths are read with terminal= when the data are built."
    )
    title, notes = "Marginal means (Ghosh-Lin)", [] if deaths else [note]
    return RatesResult(
        rates_model(found, title, facts, notes, ratio="mean ratio", death_censors=False)
    )


def _censoring_levels(sample: Summable, names: list[str]) -> tuple[Parts[Ints], int]:
    """Per spell, its combination of ``names``, and the number of those."""
    own = sample.as_read().map(_own_levels, names, float(sample.outline.first.min()))
    first, *others = own.total(_labels)
    labels = first.append(others).unique()
    return own.map(_renumbered, labels).kept(), len(labels)


def _labels(own: tuple[Ints, pd.Index]) -> list[pd.Index]:
    return [own[1]]


def _renumbered(own: tuple[Ints, pd.Index], labels: pd.Index) -> Ints:
    return labels.get_indexer(own[1]).astype(np.int64)[own[0]]


def _own_levels(sample: Sample, names: list[str], origin: float) -> tuple[Ints, pd.Index]:
    """Refuses follow-up that the weights do not cover."""
    spells = sample.spells
    check_unbroken(
        sample,
        gaps="The censoring weights of marginal_means need unbroken follow-up; mean_function and "
        "proportional_rates accept gaps.",
        changes="marginal_means keeps the dead in its risk sets, where such a value is unknown. "
        "Use the value at entry.",
        late="marginal_means needs everyone followed from a common origin. Measure time from "
        "entry, or use mean_function or proportional_rates, which accept late entry.",
        origin=origin,
    )
    if not names:
        return np.zeros(len(spells.start), np.int64), pd.RangeIndex(1)
    return group_codes([spells.columns[name] for name in names])


def _caution_of_small_groups(n_groups: int, n_spells: int) -> None:
    if n_groups > max(1, n_spells / _SMALLEST_GROUP):
        caution(
            f"strata and censoring_strata make {n_groups:,} groups of {n_spells:,} follow-ups. "
            "Censoring cannot be estimated in groups so small, and the fit may be biased.",
        )
