"""The proportional rates equation, as sums over the blocks of a sample.

An evaluation is two rounds. The first adds up S0 and S1. The second hands those back, and adds up
the score and the information.
"""

from dataclasses import dataclass, replace

import numpy as np

from recurx._core.grid import Grid, Knots
from recurx._core.types import Floats
from recurx._data.parts import Parts, cached_total
from recurx._data.sample import Block, Cells, Sample
from recurx._errors import DataError
from recurx._inference.curve import Curve
from recurx._inference.equation import S
from recurx._inference.newton import Gradient, check_identified, invert
from recurx._rates.equation import RatesEquation
from recurx._rates.links import EXP, Link
from recurx._rates.partial_likelihood import LikelihoodPoint, PartialLikelihood, Rates, count_ties
from recurx._rates.rate import Rate

Point = LikelihoodPoint[Parts[Rates]]


@dataclass(frozen=True)
class Indexed:
    """A sample's partial likelihood on one grid."""

    grid: Grid
    blocks: Parts[Block]
    likelihoods: Parts[PartialLikelihood]

    def kept(self) -> "Indexed":
        """For many rounds, which then read nothing else of a partition."""
        return replace(self, likelihoods=self.likelihoods.kept())

    def rates(self, beta: Floats) -> Parts[Rates] | None:
        risks = self.likelihoods.map(PartialLikelihood.risks, beta)
        sums = self.likelihoods.total(PartialLikelihood.cell_sums, risks)
        if sums is None:
            return None
        return self.likelihoods.map(PartialLikelihood.rates_given, risks, sums)

    def fitted_rates(self, beta: Floats) -> Parts[Rates]:
        if (rates := self.rates(beta)) is None:
            raise DataError("The rates are not positive and finite at these coefficients.")
        return rates


@dataclass(frozen=True)
class MultiplicativeEquation(RatesEquation[S, Point]):
    """E dN(t) = link(beta'Z(t)) dmu0(t). Under the exp link, give it a centred design."""

    link: Link = EXP
    ties: str = "breslow"

    def on(self, cells: Cells) -> Indexed:
        """Breslow's sums treat events alike until the risk set changes, so any grid will do."""
        grid, blocks = self.sample.lay_out(self.design, "events" if self.ties == "efron" else cells)
        alone = isinstance(self.sample, Sample)
        counts = blocks.total(count_ties) if self.ties == "efron" else None
        return Indexed(grid, blocks, blocks.map(PartialLikelihood.of, self.link, counts, alone))

    @cached_total
    def indexed(self) -> Indexed:
        """The grid that the solver works on."""
        return self.on("fewer").kept()

    def __call__(self, beta: Floats) -> Point | None:
        if (rates := self.indexed.rates(beta)) is None:
            return None
        found = self.indexed.likelihoods.total(PartialLikelihood.derivatives, rates)
        return None if found is None else LikelihoodPoint(*found, rates)

    def scores(self, point: Point) -> Parts[Floats]:
        return self.indexed.blocks.map(_scores, self.indexed.likelihoods, point.rates)

    def cheap_gradient(self) -> Gradient | None:
        plain = self.link == EXP and self.ties == "breslow"
        return self.indexed.likelihoods.whole.gradient if plain and self.has_many_scores else None

    def meat(self, point: Point) -> Floats | None:
        if not self.has_many_scores:
            return None
        scores = self.indexed.likelihoods.whole.scores(point.rates.whole)
        return scores.squares(*self.sample.whole.grouping)

    def shed(self) -> None:
        if isinstance(self.sample, Sample) and self.sample.shed():
            vars(self).pop("indexed", None)

    def check(self, point: Point) -> None:
        check_identified(point.information, point.size, self.names)

    def derivative(self, point: Point) -> Floats:
        return point.derivative

    def model_cov(self, point: Point) -> Floats:
        return invert(point.information)

    @property
    def rate(self) -> Rate:
        return Rate.of(self.design, h=self.link)

    def baseline(self, params: Floats, also: Knots | None) -> tuple[Grid, Parts[Curve]]:
        on = self.on("events")
        return on.grid, on.blocks.map(_breslow, on.likelihoods, on.fitted_rates(params))

    def martingale_residuals(self, params: Floats) -> Floats:
        on = self.indexed
        return on.likelihoods.whole.spell_events - on.fitted_rates(params).whole.expected

    def score_residuals(self, params: Floats) -> Floats:
        on = self.indexed
        return on.likelihoods.whole.score_residuals(on.fitted_rates(params).whole)


def _scores(block: Block, likelihood: PartialLikelihood, rates: Rates) -> Floats:
    return likelihood.scores(rates).by_group(*block.sample.grouping)


def _breslow(block: Block, likelihood: PartialLikelihood, rates: Rates) -> Curve:
    """Equation 6. If the events are Poisson, a jump has the variance dmu0 / S0."""
    sample, drift = block.sample, likelihood.drift(rates)
    process = likelihood.process(rates, block.grid, sample.cluster, len(sample.clusters))
    slope, poisson = np.negative(drift, out=drift), np.ascontiguousarray(process.increments[:, 0])
    return Curve(process, rates.baseline_jump, slope, jump_variance=poisson)
