"""`marginal_means`: E N(t) = exp(beta'Z) mu0(t), where death stops N (Ghosh and Lin 2002).

Its equation is that of the proportional rates model, on risk sets that keep the dead.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Unpack

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.spell_sums import SpellSums
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.event_data import EventData
from recurx._data.formula import Formula
from recurx._data.groups import group_codes
from recurx._data.parts import Parts, Whole
from recurx._data.sample import Cells, Names, Sample, as_names
from recurx._data.whole_subjects import check_unbroken
from recurx._errors import caution, first_few
from recurx._inference.curve import Curve
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._inference.pointwise import PointwiseCurve
from recurx._models.marginal.cox_weights import CoxCensoring, CoxWeightedProcess, censored_early
from recurx._models.marginal.weights import Censoring, WeightedProcess, WeightedSets
from recurx._rates.equation import spaced_event_times
from recurx._rates.means import rates_model
from recurx._rates.multiplicative import Indexed, MultiplicativeEquation, Point
from recurx._rates.partial_likelihood import Rates
from recurx._rates.result import RatesResult

_SMALLEST_GROUP = 5


@dataclass(frozen=True, kw_only=True)
class GhoshLinEquation(MultiplicativeEquation[Sample]):
    level: Ints
    """Per spell, its level of the censoring strata."""
    censored_by: Design | None = None
    """The covariates of a Cox model for the censoring; None for Kaplan-Meier."""

    @cached_property
    def censoring(self) -> Censoring | CoxCensoring:
        if self.censored_by is None:
            return Censoring(self.sample, self.level)
        return CoxCensoring(self.sample, self.level, self.censored_by)

    def on(self, cells: Cells) -> Indexed:
        living = super().on(cells)
        own = living.likelihoods.whole
        sets = WeightedSets(living.grid, own.sets, self.censoring)
        return replace(living, likelihoods=Whole(replace(own, sets=sets, alone=False)))

    @cached_property
    def indexed(self) -> Indexed:
        return self.on("changes")

    def scores(self, point: Point) -> Parts[Floats]:
        return Whole(self._scores(point.rates.whole).by_group(*self.sample.grouping))

    def meat(self, point: Point) -> None:
        return None

    def score_residuals(self, params: Floats) -> Floats:
        return self._scores(self.indexed.fitted_rates(params).whole).by_spell()

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        grid, curves = super().baseline(params, also)
        curve, censoring, process = curves.whole, self.censoring, curves.whole.process
        if isinstance(censoring, CoxCensoring):
            process = CoxWeightedProcess(**vars(process), censoring=censoring)
        else:
            process = WeightedProcess(**vars(process), censoring=censoring, sample=self.sample)
        kind = PointwiseCurve if self._is_pointwise else Curve
        return grid, Whole(kind(process, curve.jump, curve.jump_slope))

    def default_times(self) -> Floats | None:
        return spaced_event_times(self.sample) if self._is_pointwise else None

    @cached_property
    def _is_pointwise(self) -> bool:
        """Whether a cluster moves the weights of several levels, or of a Cox model."""
        cluster, of_cluster = self.sample.cluster, np.empty(self.counts.clusters, np.int64)
        of_cluster[cluster] = self.level
        return self.censored_by is not None or bool((of_cluster[cluster] != self.level).any())

    def _scores(self, rates: Rates) -> SpellSums:
        likelihood = self.indexed.likelihoods.whole
        assert isinstance(likelihood.sets, WeightedSets)
        return likelihood.sets.scores(likelihood, rates)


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
    sample, method = options.sample(data, needed), "Kaplan-Meier"
    level = _censoring_levels(sample, censored_by) if (deaths := sample.counts.deaths) else None
    design = sample.design(terms, options.by_type, compact=True).centred()
    equation = MultiplicativeEquation(sample, design)
    if level is not None:
        covariates = None
        if cox is not None and len(censored_early(sample)):
            covariates, method = sample.design(cox).centred(), f"Cox model ({censoring})"
        equation = GhoshLinEquation(sample, design, level=level, censored_by=covariates)
    found = estimate(equation, options)

    within = first_few(dict.fromkeys([*sample.strata.labels, *censored_by]))
    facts = {"deaths": deaths, "censoring": method + (f" by {within}" if within else "")}
    note = (
        "Nobody dies in these data, so this is the proportional rates model. "
        "Deaths are read with terminal= when the data are built."
    )
    title, notes = "Marginal means (Ghosh-Lin)", [] if deaths else [note]
    return RatesResult(
        rates_model(found, title, facts, notes, ratio="mean ratio", death_censors=False)
    )


def _censoring_levels(sample: Sample, names: list[str]) -> Ints:
    """Per spell, its combination of ``names``. Refuses follow-up that the weights do not cover."""
    spells = sample.spells
    check_unbroken(
        sample,
        gaps="The censoring weights of marginal_means need unbroken follow-up; mean_function and "
        "proportional_rates accept gaps.",
        changes="marginal_means keeps the dead in its risk sets, where such a value is unknown. "
        "Use the value at entry.",
        late="marginal_means needs everyone followed from a common origin. Measure time from "
        "entry, or use mean_function or proportional_rates, which accept late entry.",
    )
    level, stratum = np.zeros(len(spells.start), np.int64), sample.timeline.stratum
    if names:
        level = group_codes([spells.columns[name] for name in names])[0]
    n_groups = len(group_codes([level] if stratum is None else [level, stratum])[1])
    if n_groups > max(1, len(level) / _SMALLEST_GROUP):
        caution(
            f"strata and censoring_strata make {n_groups:,} groups of {len(level):,} follow-ups. "
            "Censoring cannot be estimated in groups so small, and the fit may be biased.",
        )
    return level
