"""What a history says of a subject's frailty, and of what is to come."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.special import gammaincinv, ndtr

from recurx._core.frailty_integrals import FrailtyIntegrals, frailty_integrals
from recurx._core.matrices import exp_risk
from recurx._core.risk_sets import ratio
from recurx._core.spell_sums import Gathered, SpellSums
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._core.wide_rows import placed
from recurx._data.design import Design
from recurx._data.event_data import EventData, check_data, study_of
from recurx._data.sample import Sample
from recurx._data.selection import select_sample
from recurx._errors import DataError
from recurx._inference.fitted import FittedModel
from recurx._inference.intervals import critical_value, interval_columns, survival_columns
from recurx._inference.result import fitted_model
from recurx._models.joint_frailty.parts import PARTS, part_positions
from recurx._models.joint_frailty.processes import CellRuns, joint_processes
from recurx._models.joint_frailty.samples import JointSamples
from recurx._rates.poisson_process import strata_of

#: The steps to the horizon, each with Simpson's rule; and the most derivatives held at once.
_STEPS, _BLOCK = 24, 2**24


def _read_histories(
    data: EventData, parts: Sequence[FittedModel], strata: Sequence[str]
) -> tuple[JointSamples, list[Design]]:
    """New data in the strata and the columns of a fit. Without deaths, everyone is alive."""
    check_data(data)
    study, samples, designs = study_of(data), [], []
    if study.death is None:
        alive = np.full(len(study.ids), np.inf)
        study = replace(
            study, death=alive, unpaused=study.unpaused and replace(study.unpaused, death=alive)
        )
    for model, outcome in zip(parts, (None, "terminal"), strict=True):
        assert model.encoder is not None
        encoder, rate = model.encoder, model.curves.rate
        sample = select_sample(study, encoder.variables, strata=strata, outcome=outcome)
        x, offset = encoder.encode(sample.spells.columns, len(sample.cluster), sample.ids_of)
        offset = None if offset is None else offset - rate.offset_centre
        designs.append(Design(x - rate.centre, rate.names, {}, offset, encoder))
        samples.append(_in_strata_of(model, sample))
    return JointSamples(*samples), designs


def _in_strata_of(model: FittedModel, sample: Sample) -> Sample:
    assert model.outline is not None
    known, labels = model.outline.strata, dict(sample.strata.labels)
    if len(types := sample.spells.event_types) == 1 and sample.type_name in known.labels:
        labels[sample.type_name] = pd.Index(types * len(sample.strata))
    if set(labels) != set(known.labels):
        raise DataError(
            f"The fit has a baseline for each of {list(known.labels)}, and these data for each of "
            f"{list(labels)}. Build them with the event types of the fit."
        )
    stratum = known.match(labels, len(sample.strata))[1] if labels else np.zeros(1, np.int64)
    timeline = sample.timeline._replace(stratum=stratum[strata_of(sample)], n_strata=len(known))
    return replace(sample, strata=known, timeline=timeline)


class FrailtyForecast:
    """A quantity carries its derivatives with it, as further columns.

    A rate to come has those in its spell's linear predictor and baseline. A function of a
    subject's history has those in A, H, theta and the power, and then those of a hazard to come.
    """

    def __init__(self, model: FittedModel, data: EventData | None) -> None:
        self.model, self.at, form = model, model.details["at"], model.details["form"]
        self.parts = [fitted_model(model.details[part]) for part in PARTS]
        if data is None:
            self.samples, designs = (own := model.trained().equation).samples, own.designs
        else:
            self.samples, designs = _read_histories(data, self.parts, model.details["strata"])
        deaths = self.samples.deaths.spells
        if (first := deaths.start.min()) < form.origin:
            raise DataError(f"These data begin at {first:g}, and the model at {form.origin:g}.")
        self.processes, self.ids = joint_processes(self.samples, designs, form)[:2], deaths.ids
        self.so_far = self.at.expected(self.processes)
        if any(found is None for found in self.so_far):
            raise DataError(
                "These covariates are so far from those of the fit that rates overflow."
            )
        self.known = self._integrals(0.0)

    def frailty(self, alpha: float) -> pd.DataFrame:
        mean, variance = -self.known.first[0], self.known.second(0, 0).clip(min=0.0)
        table, shape = {"estimate": mean, "sd": np.sqrt(variance)}, ratio(mean**2, variance)
        for name, z in (("lower", -critical_value(alpha)), ("upper", critical_value(alpha))):
            table[name] = mean * np.where(shape > 0, ratio(gammaincinv(shape, ndtr(z)), shape), 1.0)
        return pd.DataFrame(table, self.ids)

    def ahead(self, horizon: float, alpha: float) -> pd.DataFrame:
        """The chance of death, and the events while alive, from each subject's last time."""
        subject, n = self.samples.subject[self._ends[0]], len(self.ids)
        survival, before = self._until(0.0)
        events, by_rate = np.zeros(before.shape), np.zeros((len(subject), 1 + self.processes[0].k))
        for low, high in (np.arange(_STEPS)[:, None] + [0, 1]) * horizon / _STEPS:
            middle, (survival, after) = self._until((low + high) / 2)[1], self._until(high)
            mean, rate = (before + 4 * middle + after) / 6, self._further(0, low, high)
            events += mean * group_sums(subject, n, rate[:, 0].copy())[:, None]
            by_rate, before = by_rate + mean[subject, :1] * rate, after
        df = self.model.variance.df
        alive = survival_columns(survival[:, 0], self._variance(survival, 0 * by_rate), alpha, df)
        count = interval_columns(events[:, 0], self._variance(events, by_rate), alpha, df=df)
        table = {"time": self._now, "death": 1 - alive["estimate"], "events": count.pop("estimate")}
        table |= {"death_se": alive["se"], "death_lower": 1 - alive["upper"]}
        table |= {"death_upper": 1 - alive["lower"]} | {f"events_{k}": v for k, v in count.items()}
        return pd.DataFrame(table, self.ids)[self.processes[1].count == 0]

    @cached_property
    def _ends(self) -> tuple[Ints, Ints]:
        """Each subject's last spell for each type of event, and for death."""
        events, key = self.samples.events.spells, self.samples.subject
        if events.event_type is not None:
            key = key * len(events.event_types) + events.event_type
        last = np.diff(self.samples.deaths.spells.subject, append=-1)
        return np.flatnonzero(np.diff(key, append=-1)), np.flatnonzero(last)

    @cached_property
    def _now(self) -> Floats:
        return self.samples.deaths.spells.stop[self._ends[1]]

    @cached_property
    def _risks(self) -> list[Floats]:
        each = zip(self.processes, self.at.beta, self._ends, strict=True)
        return [
            exp_risk(process.x, beta, process.offset)[ends, None] for process, beta, ends in each
        ]

    def _further(self, part: int, begin: float, end: float) -> Floats:
        """For each of a part's last spells, its cumulative rate in a window after now."""
        process, spells = self.processes[part], self._ends[part]
        now = self._now[process.subject[spells]]
        runs = CellRuns(process, process.stratum[spells], now + begin, now + end)
        cells = process.form.integrals(self.at.coef[part], runs.stratum, runs.spans)
        return runs.across(np.column_stack([cells.value, cells.slope])) * self._risks[part]

    def _until(self, time: float) -> tuple[Floats, Floats]:
        """The chance of being alive so long after now; and that times the mean frailty then."""
        hazard = self._further(1, 0.0, time)
        found = self._integrals(hazard[:, 0])
        alive = np.exp(found.value - self.known.value)[:, None]
        moved, second = found.first - self.known.first, [found.second(0, j) for j in range(4)]
        survival = alive * np.column_stack([alive**0, *moved, found.first[1, :, None] * hazard])
        frailty = alive * np.column_stack([0 * alive, *second, second[1][:, None] * hazard])
        return survival, -found.first[0, :, None] * survival - frailty

    def _integrals(self, further: Floats | float) -> FrailtyIntegrals:
        (events, deaths), (a, h) = self.processes, self.so_far
        hazard = h.total + further
        return frailty_integrals(events.count, a.total, deaths.count, hazard, *self.at[2:])

    def _variance(self, values: Floats, by_rate: Floats) -> Floats:
        """Per subject, by the delta method."""
        n, width = len(values), self.processes[0].width
        terms = [Gathered(placed(values[:, 3:5], width - 2, width))]
        for j, to_come in enumerate((by_rate, values[:, 5:])):
            process, found, ends = self.processes[j], self.so_far[j], self._ends[j]
            rows = process.rows(found, process.fitted(found, values[:, 1 + j].copy()))
            rows += [Gathered(process.wide, to_come[:, 0].copy(), ends, ends)]
            rows += [Gathered(process.in_strata(to_come[:, 1:], process.stratum[ends]), spell=ends)]
            terms += process.of_subjects(rows)
        out, size = [], _BLOCK // width
        for low in range(0, n, size):
            own = np.arange(-low, n - low, dtype=np.int64)
            own[(own < 0) | (own >= size)] = -1
            slopes = SpellSums(n, terms).by_group(own, min(size, n - low))
            out.append(np.einsum("ij,ij->i", slopes @ self._cov, slopes))
        return np.concatenate(out)

    @cached_property
    def _cov(self) -> Floats:
        """That of the likelihood's vector."""
        names = [*self.model.names, *self.model.ancillary]
        slope, unit = np.zeros((self.processes[0].width, len(names))), np.eye(len(names))
        for j, (process, part) in enumerate(zip(self.processes, self.parts, strict=True)):
            own = unit[part_positions(names, j)]
            slope[process.terms] = own[: len(part.names)]
            slope[process.baseline] = part.curves.source.coef_slope.reshape(-1, len(own)) @ own
        slope[-2:] = np.array(names) == np.array([["frailty_variance"], ["power"]])
        return slope @ self.model.variance.cov @ slope.T
