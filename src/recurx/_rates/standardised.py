"""Standardised means: the fitted mean, averaged over the subjects with some covariates set.

Under a setting, subject i has the mean m_i(t) = h_i mu0(t) + g_i t in its own stratum, and

    mu(t) = sum of w_i m_i(t) / W.

A cluster moves that through the average, by w_i {m_i(t) - mu(t)} / W for each of its subjects;
through the baselines; and through the coefficients. The variance sums the squares of the three
together. Each time costs a few passes over the spells.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.matrices import linear_predictor
from recurx._core.sums import add_by_group, group_sums
from recurx._core.threads import CHUNK
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.encoders import AfterIntercept
from recurx._data.frames import column_names, read_columns
from recurx._data.groups import group_codes
from recurx._data.ordering import after, take
from recurx._data.queries import check_size, read_times
from recurx._data.sample import Outline, Sample
from recurx._data.spells import Column
from recurx._data.strata import Strata
from recurx._errors import DataError, DataWarning, check_option, first_few, warn
from recurx._inference.curve import Curve
from recurx._inference.fitted import FittedModel
from recurx._inference.intervals import critical_value, interval_columns, two_sided
from recurx._inference.pointwise import check_passes
from recurx._rates.means import Means
from recurx._rates.parametric_means import ParametricMeans
from recurx._rates.rate import Rate

#: So many settings and times share a pass over the coefficients' influence.
_ROWS_AT_ONCE = 12


class AveragedRate(NamedTuple):
    """g or h under one setting, times each subject's share of the weight."""

    value: Floats
    """Per subject."""
    total: Floats
    """Per stratum."""
    slope: Floats
    """(strata, parameters): the derivative of `total`."""


class Standardised(NamedTuple):
    """The subjects under one setting."""

    stratum: Ints
    factor: AveragedRate
    excess: AveragedRate | None


@dataclass(frozen=True)
class Entrants:
    """The subjects who are followed for one event type, as they were at entry."""

    sample: Sample
    design: Design
    rate: Rate
    params: Floats
    spell: Ints
    """Per subject, its first spell."""

    @cached_property
    def share(self) -> Floats:
        weight = self.sample.weight
        weight = np.ones(len(self.spell)) if weight is None else weight[self.spell]
        return weight / weight.sum()

    @cached_property
    def cluster(self) -> Ints:
        return self.sample.cluster[self.spell]

    def under(self, setting: Mapping[str, Column]) -> Standardised:
        """Only the columns that the setting changes are made again."""
        design, rate, stratum = self.design, self.rate, self._strata(setting)
        terms = [term for term, used in design.uses.items() if setting.keys() & set(used)]
        changed = np.array([j for term in terms for j in design.terms.get(term, ())], np.int64)
        kind, x, offset = self._encoded(setting, terms, changed)
        n_strata, p = len(self.sample.strata), len(design.names)

        def averaged(link: Any, own: Any, shift: Floats | float) -> AveragedRate:
            beta = self.params[:p] * own
            moved, beta[changed] = x @ beta[changed] + shift, 0.0
            value, slope, _ = link._at(
                linear_predictor(design.matrix, beta)[self.spell] + moved[kind]
            )
            value, weight = value * self.share, slope * self.share
            sums = np.zeros((n_strata, len(self.params)))
            if p:
                sums[:, :p] = group_sums(
                    stratum, n_strata, design.matrix, weight=weight, source=self.spell
                )
            if len(changed):
                sums[:, changed] = group_sums(stratum, n_strata, x, weight=weight, source=kind)
            sums[:, :p] *= own
            return AveragedRate(value, group_sums(stratum, n_strata, weight=value), sums)

        additive = np.arange(p) < rate.n_additive
        with np.errstate(over="ignore", invalid="ignore"):
            factor = averaged(rate.h, ~additive, offset)
        if not (factor.total.max() < 1e150 and factor.value.min() >= 0):
            raise DataError(
                f"The fitted rate is not positive and finite with {first_few(setting)} set so far "
                "from the values in the data."
            )
        excess = None if rate.is_positive else averaged(rate.g, additive, 0.0)
        return Standardised(stratum, factor, excess)

    def _strata(self, setting: Mapping[str, Column]) -> Ints:
        """Each subject's stratum, which the setting may choose."""
        strata, stratum = self.sample.strata, self.sample.timeline.stratum
        stratum = np.zeros(len(self.spell), np.int64) if stratum is None else stratum[self.spell]
        if not setting.keys() & strata.labels.keys():
            return stratum
        held, back = np.unique(stratum, return_inverse=True)
        asked = {
            name: take(setting[name], 0 * held) if name in setting else labels.take(held)
            for name, labels in strata.labels.items()
        }
        return strata.match(asked, len(held))[1][back]

    def _encoded(
        self, setting: Mapping[str, Column], terms: list[str], changed: Ints
    ) -> tuple[Ints, Floats, Floats | float]:
        """Subjects alike in what ``terms`` use are one kind: per kind, its columns and offset."""
        design, spells, variables = self.design, self.sample.spells, self.design.encoder.variables
        used = {name for term in terms for name in design.uses[term]}
        used = set(variables) if design.offset is not None else used
        free = [name for name in spells.columns if name in used and name not in setting]
        kind = np.zeros(len(self.spell), np.int64)
        if free:
            kind = group_codes([take(spells.columns[name], self.spell) for name in free])[0]
        example = np.empty(kind.max() + 1, np.int64)
        example[kind] = self.spell
        x, offset = np.empty((len(example), len(changed))), np.zeros(len(example))
        for begin in range(0, len(example), CHUNK // 4):
            rows = example[own := slice(begin, begin + CHUNK // 4)]
            columns = {name: take(column, rows) for name, column in spells.columns.items()}
            if spells.event_type is not None:
                types = pd.Categorical.from_codes(spells.event_type[rows], list(spells.event_types))
                columns[self.sample.type_name] = types
            columns |= {name: take(value, 0 * rows) for name, value in setting.items()}
            matrix, shift = design.encoder.encode(columns, len(rows))
            x[own] = matrix[:, changed] - self.rate.centre[changed]
            offset[own] = 0.0 if shift is None else shift - self.rate.offset_centre
        return kind, x, offset


def standardised_means(
    model: FittedModel, settings: Any, times: Any, compare: str | None, alpha: float
) -> pd.DataFrame:
    """The table of `RatesResult.predict_average`."""
    check_option("compare", compare, (None, "difference", "ratio"))
    critical_value(alpha)
    equation, means, times = model.trained().equation, model.curves, read_times(times)
    if not isinstance(means, Means) or model.report.ratio == "hazard ratio":
        raise DataError(
            "predict_average is for mean counts under effects that are constant in time. For this "
            "fit, use predict."
        )
    sample, design = equation.sample, equation.design
    if isinstance(model.encoder, AfterIntercept):
        design = design.after_intercept()
    columns, n_settings = _read_settings(settings, sample, design)
    if compare and n_settings < 2:
        raise DataError('compare needs two or more settings, such as {"trt": [0, 1]}.')
    types = _first_spells(sample)
    check_size(n_settings * len(sample.spells.ids) * 4, "The subjects under each setting")
    check_passes(len(times), len(sample.clusters))
    each = [{k: take(v, np.array([j])) for k, v in columns.items()} for j in range(n_settings)]
    curve, influence = means.through(times), model.trained().influence
    if isinstance(means, ParametricMeans) and influence and model.variance.method == "robust":
        curve = replace(curve, influence=influence.whole)
    estimate = np.empty((n_settings, len(types), len(times)))
    cov = np.empty((2, *estimate.shape))
    for k, spell in enumerate(types.values()):
        entrants = Entrants(sample, design, means.rate, means.params, spell)
        averages = [entrants.under(setting) for setting in each]
        _check_horizon(sample.outline, averages, times)
        estimate[:, k], cov[:, :, k] = _estimates(curve, entrants, averages, times)

    variance, log, first = cov[0], means.rate.is_positive, int(compare is not None)
    if compare:
        estimate, variance = _compared(compare, estimate, cov)
        log = compare == "ratio"
    df = model.variance.df
    found = interval_columns(estimate.ravel(), variance.ravel(), alpha, log=log, df=df)
    if compare:
        value, se = found["estimate"], found["se"]
        with np.errstate(divide="ignore", invalid="ignore"):
            found["pvalue"] = two_sided((value * np.log(value) if log else value) / se, df)
    setting, kind, time = (index.ravel() for index in np.indices(estimate.shape))
    labels = {name: pd.Index(np.asarray(v)).take(setting + first) for name, v in columns.items()}
    if len(types) > 1:
        labels[sample.type_name] = pd.Index(list(types)).take(kind)
    return Strata(labels).table(np.arange(len(time)), {"time": times[time], **found})


def _read_settings(settings: Any, sample: Sample, design: Design) -> tuple[dict[str, Column], int]:
    if sample.conditional:
        raise DataError(
            "With event_strata or on the gap time scale, the curves are no mean counts, so there "
            "is nothing to standardise. Fit the model without them."
        )
    own_type = [sample.type_name] * (sample.spells.event_type is not None)
    known = [n for n in (*design.encoder.variables, *sample.strata.labels) if n not in own_type]
    if unseen := [name for name in known if name not in sample.spells.columns]:
        raise DataError(
            f"predict_average needs each subject's covariates at entry, and {first_few(unseen)} "
            "is not known then. To carry a value seen at visits forward, pass it in changes=."
        )
    if settings is None or (isinstance(settings, Mapping) and not settings):
        return {}, 1
    if unknown := [name for name in column_names(settings) if name not in known]:
        raise DataError(
            f"{first_few(map(repr, unknown))} cannot be set: the fit's covariates and strata are "
            f"{first_few(dict.fromkeys(known), 20) or 'none'}."
        )
    columns, n_settings = read_columns(settings, column_names(settings))
    if not n_settings:
        raise DataError("There are no settings to average under.")
    return columns, n_settings


def _first_spells(sample: Sample) -> dict[object, Ints]:
    """By event type, the first spell of each subject who has weight at entry."""
    spells = sample.spells
    opens = np.diff(spells.subject, prepend=-1) != 0
    if spells.event_type is not None:
        opens[1:] |= np.diff(spells.event_type) != 0
    first = np.flatnonzero(opens if sample.weight is None else opens & (sample.weight > 0))
    if not len(first):
        raise DataError("Every subject's weight is zero at entry, so there is nobody to average.")
    if spells.event_type is None:
        return {None: first}
    kind = spells.event_type[first]
    found = {label: first[kind == k] for k, label in enumerate(spells.event_types)}
    return {label: own for label, own in found.items() if len(own)}


def _check_horizon(outline: Outline, averages: list[Standardised], times: Floats) -> None:
    if not len(times):
        return
    for one in averages:
        held = np.flatnonzero(one.factor.total)
        ended = after(np.full(len(held), times.max()), outline.last[held])
        if ended.all():
            raise DataError(
                f"The time {times.max():g} is past the end of follow-up. Choose times of at most "
                f"{outline.last[held].max()}."
            )
        if ended.any():
            warn(
                f"Follow-up in {outline.strata.name(held[ended])} ends before time "
                f"{times.max():g}. The mean stays level there, which makes the average too low.",
                DataWarning,
            )
            return


class Baselines(NamedTuple):
    """Every stratum's curve at one time."""

    so_far: Floats
    """Per cell, 1 up to that time and 0 after it."""
    level: Floats
    slope: Floats
    elapsed: Floats

    @classmethod
    def at(cls, curve: Curve, time: float) -> "Baselines":
        n, stratum = curve.grid.n_strata, curve.grid.stratum
        last = curve.last_cell(np.full(n, time), np.arange(n, dtype=np.int64))
        so_far = (np.arange(len(stratum)) <= last[stratum]).astype(np.float64)
        width = 0 * so_far if curve.width is None else curve.width
        parts = curve.jump, curve.jump_slope, width
        return cls(so_far, *(group_sums(stratum, n, part, weight=so_far) for part in parts))

    def means(self, one: Standardised) -> Floats:
        """Each subject's mean, times its share."""
        means = one.factor.value * self.level[one.stratum]
        if one.excess is not None:
            means += one.excess.value * self.elapsed[one.stratum]
        return means

    def gradient(self, one: Standardised) -> Floats:
        """The derivative of the standardised mean in the parameters."""
        slope = one.factor.total @ self.slope + self.level @ one.factor.slope
        return slope if one.excess is None else slope + self.elapsed @ one.excess.slope


def _estimates(
    curve: Curve, entrants: Entrants, averages: list[Standardised], times: Floats
) -> tuple[Floats, Floats]:
    """Settings by times: the means; and their variances, above their covariances with the first."""
    stratum, n_clusters, n = curve.grid.stratum, len(entrants.sample.clusters), len(averages)
    factors = np.array([one.factor.total for one in averages])
    held = np.flatnonzero(factors.sum(axis=0))
    estimate, cov = np.empty((n, len(times))), np.full((2, n, len(times)), np.nan)
    for begin in range(0, len(times), size := max(_ROWS_AT_ONCE // n, 1)):
        block = [Baselines.at(curve, time) for time in times[begin : begin + size]]
        gradients = np.array([[now.gradient(one) for one in averages] for now in block])
        if curve.influence is None:
            through_params = np.zeros((len(block), n, n_clusters))
        else:
            rows = gradients.reshape(len(block) * n, -1)
            through_params = (rows @ curve.influence.T).reshape(len(block), n, -1)
        for j, (now, slopes, moves) in enumerate(
            zip(block, gradients, through_params, strict=True), begin
        ):
            for a, one in enumerate(averages):
                means = now.means(one)
                estimate[a, j] = means.sum()
                means -= estimate[a, j] * entrants.share
                add_by_group(moves[a, :, None], entrants.cluster, weight=means)
            if curve.influence is not None:
                if len(held) == 1:  # one pass serves every setting
                    process = curve.process.weighted(now.so_far * (stratum == held[0]))
                    moves += factors[:, held] * process.by_cluster()
                else:
                    for own, factor in zip(moves, factors, strict=True):
                        own += curve.process.weighted(now.so_far * factor[stratum]).by_cluster()
                full = moves @ moves.T
            elif curve.jump_variance is not None:  # under the model the three are independent
                jumps = group_sums(stratum, len(now.level), curve.jump_variance, weight=now.so_far)
                full = moves @ moves.T + slopes @ curve.cov @ slopes.T + factors * jumps @ factors.T
            else:
                continue
            cov[:, :, j] = full.diagonal(), full[0]
    return estimate, cov


@np.errstate(divide="ignore", invalid="ignore")
def _compared(scale: str, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """Each setting against the first, and its variance. A ratio needs two positive means."""
    own, shared, first = cov[0, 1:], cov[1, 1:], cov[0, 0]
    if scale == "difference":
        return mean[1:] - mean[0], own - 2 * shared + first
    ratio = np.where((mean[1:] > 0) & (mean[0] > 0), mean[1:] / mean[0], np.nan)
    return ratio, (own - 2 * ratio * shared + ratio**2 * first) / mean[0] ** 2
