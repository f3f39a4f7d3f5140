"""The two samples of a joint model: follow-up for the events, and follow-up for death."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from recurx._core.sparse import SparseRows
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.event_data import EventData, study_of
from recurx._data.formula import Formula
from recurx._data.sample import Sample
from recurx._data.whole_subjects import check_for_frailty
from recurx._errors import DataError
from recurx._inference.options import FitOptions


@dataclass(frozen=True)
class JointSamples:
    """Subjects and clusters are numbered as in `deaths`, whose only event is death."""

    events: Sample
    deaths: Sample

    @cached_property
    def subject(self) -> Ints:
        """Per spell of `events`, its subject. One who is always in an episode has no spell."""
        spells, ids = self.events.spells, self.deaths.spells.ids
        if len(spells.ids) == len(ids):
            return spells.subject
        return ids.get_indexer(spells.ids).astype(np.int64)[spells.subject]

    @cached_property
    def first(self) -> Ints:
        """Per subject, its first spell in `deaths`."""
        return np.flatnonzero(np.diff(self.deaths.spells.subject, prepend=-1))

    @cached_property
    def weight(self) -> Floats:
        """Per subject."""
        weight = self.deaths.weight
        return np.ones(len(self.first)) if weight is None else weight[self.first]

    @property
    def grouping(self) -> tuple[Ints, int]:
        """Each subject's cluster, and the number of clusters."""
        return self.deaths.cluster[self.first], len(self.deaths.clusters)


def read_samples(
    data: EventData, formula: str, terminal: str | None, options: FitOptions
) -> tuple[JointSamples, tuple[Design, Design]]:
    """The samples and the centred designs of both parts. ``offset=`` is the events'."""
    terms = options.formula(data, formula)
    of_death = Formula(formula if terminal is None else terminal, data.columns)
    study = study_of(data)
    if study.death is None:
        raise DataError(
            "joint_frailty needs deaths, and these data record none. Build them with terminal=, "
            "or use frailty_rates."
        )
    if study.type_name in of_death.variables:
        raise DataError(
            f"Death has no event type, so its formula cannot use {study.type_name!r}. Give it "
            "one of its own with terminal=."
        )
    columns = [terms.variables, of_death.variables]
    if options.missing == "drop":  # both must lose the same follow-up
        both = [*terms.variables, *of_death.variables]
        columns = [both, [name for name in both if name != study.type_name]]
    deaths = options.sample(data, columns[1], outcome="terminal")
    samples = JointSamples(options.sample(data, columns[0]), deaths)
    samples.events.counts.check_events()
    if not deaths.counts.event_weight:
        raise DataError(
            "No subject (of positive weight) dies during follow-up, so there is no hazard of death "
            "to model. frailty_rates fits the events alone."
        )
    for sample in (samples.events, deaths):
        check_for_frailty(sample, options.weights)
    design = samples.events.design(terms, options.by_type, compact=True).centred()
    return samples, (design, _sharing(deaths.design(of_death, compact=True).centred(), design))


def _sharing(design: Design, other: Design) -> Design:
    """Where two designs have the same entries for each subject, those are held once."""
    x, held = design.matrix, other.matrix
    if not (isinstance(x, SparseRows) and isinstance(held, SparseRows)):
        return design
    same = all(map(np.array_equal, x.shared, held.shared))
    return replace(design, matrix=replace(x, shared=held.shared)) if same else design
