"""What both kinds of joint frailty share: an equation and a result in two parts."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.parts import OnDemand, Parts
from recurx._data.sample import Counts
from recurx._inference.equation import EstimatingEquation
from recurx._inference.fitted import FittedModel
from recurx._inference.newton import P
from recurx._inference.result import Result
from recurx._models.joint_frailty.samples import JointSamples
from recurx._rates.means import Means
from recurx._rates.result import RatesResult
from recurx._storage.values import stored

PARTS = ("recurrent", "terminal")


def part_positions(names: Sequence[str], part: int) -> Ints:
    """Those of a part's terms, and then of its other parameters."""
    return np.flatnonzero([name.endswith(f"[{PARTS[part]}]") for name in names])


@dataclass(frozen=True)
class EventsAndDeath(EstimatingEquation[P]):
    """The events' coefficients come before death's. Give it centred designs."""

    samples: JointSamples
    designs: tuple[Design, Design]

    @property
    def names(self) -> list[str]:
        return [f"{name}[{PARTS[j]}]" for j in (0, 1) for name in self.designs[j].names]

    @property
    def terms(self) -> Mapping[str, Sequence[int]]:
        """Each term in each part, and in both."""
        found: dict[str, list[int]] = {}
        for j, design in enumerate(self.designs):
            for term, own in design.terms.items():
                found[f"{term}[{PARTS[j]}]"] = at = part_positions(self.names, j)[own].tolist()
                found[term] = found.get(term, []) + at
        return found

    @cached_property
    def counts(self) -> Counts:
        events, deaths = self.samples.events.counts, self.samples.deaths.counts
        facts = {"deaths": deaths.events, **events.facts}
        return replace(events, subjects=deaths.subjects, clusters=deaths.clusters, facts=facts)

    def clusters(self) -> pd.Series:
        sizes = np.bincount(self.samples.grouping[0], self.samples.weight)
        return pd.Series(sizes, self.samples.deaths.clusters)

    def reweighted(self, copies: Floats) -> Self:
        events, deaths = self.samples.events, self.samples.deaths
        own = copies[deaths.clusters.get_indexer(events.clusters)]
        return replace(self, samples=JointSamples(events.resampled(own), deaths.resampled(copies)))

    def without(self, positions: Sequence[int]) -> Self:
        (events, deaths), p = self.designs, len(self.designs[0].names)
        events = events.without([j for j in positions if j < p])
        return replace(self, designs=(events, deaths.without([j - p for j in positions if j >= p])))


@stored("gamma_frailty_part")
class FrailtyPart(Result):
    """The events' or death's part of a joint frailty fit. Its curves are for a frailty of 1."""

    def baseline(self, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The cumulative baseline rate or hazard of each stratum; by default at some 50 times."""
        return RatesResult(self._model).baseline(times, alpha=alpha)

    def predict(self, newdata: Any, times: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The cumulative rate or hazard by each time, for each ``row`` of ``newdata``."""
        return RatesResult(self._model).predict(newdata, times, alpha=alpha)


class JointFrailtyResult(Result):
    """Events and death, fitted together.

    ``params`` holds the coefficients of both, as ``trt[recurrent]`` and ``trt[terminal]``.
    """

    @property
    def recurrent(self) -> FrailtyPart:
        """The events' part: log rate ratios between subjects of the same frailty, and curves."""
        return self._model.details["recurrent"]

    @property
    def terminal(self) -> FrailtyPart:
        """Death's part: log hazard ratios between subjects of the same frailty, and curves."""
        return self._model.details["terminal"]


def with_parts(model: FittedModel, curves: Sequence[Means]) -> FittedModel:
    """The model with each part's share of it as a result."""
    model = replace(model, id_names=model.trained().equation.samples.events.id_names)
    return model.with_details(**{PARTS[j]: FrailtyPart(_part(model, j, curves[j])) for j in (0, 1)})


def _part(model: FittedModel, j: int, curves: Means) -> FittedModel:
    training, own = model.trained(), part_positions([*model.names, *model.ancillary], j)
    design, samples = training.equation.designs[j], training.equation.samples
    influence = training.influence and OnDemand(partial(_columns, training.influence, own))
    title, ratio = f"{model.report.title}: {('events', 'death')[j]}", ("rate", "hazard")[j]

    def within(names: Sequence[str]) -> list[str]:
        return [names[i].removesuffix(f"[{PARTS[j]}]") for i in part_positions(names, j)]

    return replace(
        model,
        names=list(design.names),
        params=model.params[own],
        variance=model.variance.take(own),
        report=replace(model.report, title=title, ratio=f"{ratio} ratio"),
        terms=design.terms,
        ancillary=dict.fromkeys(within(list(model.ancillary)), False),
        aliased=tuple(within(model.aliased)),
        encoder=design.encoder,
        outline=(samples.events, samples.deaths)[j].outline,
        curves=curves,
        details={},
        training=replace(training, influence=influence),
    )


def _columns(rows: Parts[Floats], positions: Ints) -> Floats:
    return rows.whole.take(positions, axis=1)
