"""What a history says of a subject's frailty, and of what is to come."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from recurx._core.frailty_integrals import FrailtyIntegrals, frailty_integrals
from recurx._core.sums import group_sums
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.event_data import EventData, check_data, study_of
from recurx._data.sample import Sample
from recurx._data.selection import select_sample
from recurx._errors import DataError
from recurx._inference.fitted import FittedModel
from recurx._models.joint_frailty.likelihood import JointData, JointForm, Unpacked
from recurx._models.joint_frailty.processes import CellRuns, strata_of
from recurx._models.joint_frailty.samples import JointSamples

#: The steps to the horizon, each with Simpson's rule.
_STEPS = 24


def read_histories(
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
    def __init__(
        self, samples: JointSamples, designs: Sequence[Design], form: JointForm, at: Unpacked
    ) -> None:
        if (first := samples.deaths.spells.start.min()) < form.origin:
            raise DataError(f"These data begin at {first:g}, and the model at {form.origin:g}.")
        self.samples, self.at, self.data = samples, at, JointData(samples, designs, form)
        self.count, self.dead = (own.count for own in self.data.observed)
        self.so_far, self.ids = self.data.cumulative(at), samples.deaths.spells.ids

    def frailty(self) -> pd.DataFrame:
        found = self._integrals(0.0)
        spread = np.sqrt(found.second(0, 0).clip(min=0.0))
        return pd.DataFrame({"estimate": -found.first[0], "sd": spread}, self.ids)

    def ahead(self, horizon: float) -> pd.DataFrame:
        """The chance of death, and the events while alive, from each subject's last time."""
        events, deaths, n = self.samples.events.spells, self.samples.deaths.spells, len(self.ids)
        last, ends = np.append(self.samples.first[1:], len(deaths.stop)) - 1, self.samples.subject
        if events.event_type is not None:
            ends = ends * len(events.event_types) + events.event_type
        ends, now = np.flatnonzero(np.diff(ends, append=-1)), deaths.stop[last]
        known = self._integrals(0.0).value

        def until(share: float) -> tuple[Floats, Floats]:
            """The chance of being alive, and that times the mean frailty of those who are."""
            found = self._integrals(self._further(1, last, now, 0.0, share * horizon))
            return (survival := np.exp(found.value - known)), -survival * found.first[0]

        expected, (survival, before) = np.zeros(n), until(0.0)
        for low, high in (np.arange(_STEPS)[:, None] + [0, 1]) / _STEPS:
            middle, (survival, after) = until((low + high) / 2)[1], until(high)
            rate = self._further(0, ends, now, low * horizon, high * horizon)
            expected, before = expected + rate * (before + 4 * middle + after) / 6, after
        table = pd.DataFrame({"time": now, "death": 1 - survival, "events": expected}, self.ids)
        return table[self.dead == 0]

    def _further(self, part: int, spells: Ints, now: Floats, begin: float, end: float) -> Floats:
        """Per subject, the cumulative rate in a window after now, as in some of its spells."""
        process = self.data.processes[part]
        subject = process.subject[spells]
        window = now[subject] + begin, now[subject] + end
        over = CellRuns(process.form, process.stratum[spells], *window)
        rate = over.across(over.cells(self.at.coef[part]).value) * self.so_far[part].risk[spells]
        return group_sums(subject, len(now), rate)

    def _integrals(self, further: Floats | float) -> FrailtyIntegrals:
        expected, hazard = self.so_far[0].total, self.so_far[1].total + further
        return frailty_integrals(self.count, expected, self.dead, hazard, *self.at[2:])
