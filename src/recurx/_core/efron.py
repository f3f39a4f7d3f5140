"""Efron's (1977) handling of ties, as corrections to Breslow's sums in the cells that have ties.

The k-th of d tied events sees the risk set less k/d of the tied spells. With f = k/d, and the tied
spells holding a share s of S0, that risk set has the total S0 (1 - f s) and the mean

    E + u delta,    u = f / (1 - f s),    delta = s (E - the tied spells' mean).

So every sum over k needs only the mean and the variance of u, and the mean of log(1 - f s).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from recurx._core import row_loss
from recurx._core.matrices import cross_products
from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.sparse import Matrix
from recurx._core.spell_sums import Gathered
from recurx._core.sums import add_by_group
from recurx._core.threads import CHUNK, run_chunks
from recurx._core.types import Floats, Ints


def presence(sets: RiskIndex, event_weight: Floats | None, copies: Floats | None) -> Floats | None:
    """Per event, how many of the tied it counts as; None for one each."""
    present = None if copies is None else copies[sets.event_spell]
    if event_weight is None:
        return present
    return np.where(event_weight > 0, 1.0 if present is None else present, 0.0)


@dataclass(frozen=True)
class Ties:
    """The cells in which several spells have an event, and those events."""

    cells: Ints
    count: Floats
    """Per tied cell, d."""
    event: Ints
    spell: Ints
    slot: Ints
    """Per tied event, a position in `cells`."""

    @classmethod
    def find(
        cls,
        sets: RiskIndex,
        event_weight: Floats | None,
        copies: Floats | None = None,
        count: Floats | None = None,
    ) -> "Ties | None":
        """None if nothing is tied. ``copies``, per spell, is how often a bootstrap drew it.

        Where these spells are one block of several, ``count`` is d per cell in all.
        """
        present = presence(sets, event_weight, copies)
        count = sets.events_by_cell(present) if count is None else count
        is_tied = count > 1
        if not is_tied.any():
            return None
        cells = np.flatnonzero(is_tied)
        slot = np.where(is_tied, np.cumsum(is_tied) - 1, -1).take(sets.event_cell)
        event = np.flatnonzero(slot >= 0 if present is None else (slot >= 0) & (present > 0))
        return cls(cells, count[cells], event, sets.event_spell.take(event), slot.take(event))

    def sums(self, risk: Floats, z: Matrix) -> Floats:
        """Per tied cell, S0 and S1 of the spells with its events."""
        tied = np.zeros((len(self.cells), 1 + z.shape[1]))
        add_by_group(tied, self.slot, z, weight=risk.take(self.spell), source=self.spell)
        return tied

    def terms(
        self, risk: Floats, z: Matrix, at_risk: RiskSums, cell_events: Floats
    ) -> "EfronTerms":
        """The corrections where these spells are all the data."""
        return self.terms_given(self.sums(risk, z), at_risk, cell_events, cell_events)

    def terms_given(
        self, tied: Floats, at_risk: RiskSums, cell_events: Floats, own_events: Floats
    ) -> "EfronTerms":
        """From the sums over all blocks. The likelihood's corrections are for ``own_events``."""
        inverse, events = ratio(1.0, at_risk.total[self.cells]), own_events[self.cells]
        tied, jump = tied * inverse[:, None], cell_events[self.cells] * inverse
        share, moments = tied[:, 0], np.empty((3, len(tied)))
        delta = share[:, None] * at_risk.values[self.cells] - tied[:, 1:]
        chunk = CHUNK * len(tied) // int(self.count.sum()) + 1
        run_chunks(partial(row_loss.efron_moments, self.count, share, moments), len(tied), chunk)
        mean, variance, log_left = moments
        objective = -float(np.sum(events * log_left))
        return EfronTerms(self, events, jump, share, delta, mean, variance, objective)


@dataclass(frozen=True)
class EfronTerms:
    """The corrections at some coefficients. Arrays run over the tied cells."""

    ties: Ties
    events: Floats
    breslow_jump: Floats
    share: Floats
    delta: Floats
    u_mean: Floats
    u_variance: Floats
    objective: float

    def adjust(self, jump: Floats, mean: Floats) -> None:
        """Average the baseline's jump and E over k, in place."""
        jump[self.ties.cells] *= 1 + self.share * self.u_mean
        mean[self.ties.cells] += self.u_mean[:, None] * self.delta

    def spare(self, exposure: Floats) -> None:
        """Take off each spell's sum of the jumps what it escapes by having a tied event."""
        spared, ties = self.breslow_jump * self.u_mean, self.ties
        add_by_group(
            exposure[:, None], ties.spell, spared, source=ties.slot, sign=-1.0, ordered=True
        )

    def lost_information(self) -> Floats:
        """The spread of E over k."""
        return cross_products(self.delta, self.events * self.u_variance)[0]

    def add_drift(self, drift: Floats) -> None:
        """Add the covariance over k of E and the jump."""
        drift[self.ties.cells] += (self.breslow_jump * self.share * self.u_variance)[
            :, None
        ] * self.delta

    def spared_drift(self, mean: Floats, risk: Floats) -> Gathered:
        """Less what each spell escapes of its risk times the integral of E dmu0."""
        spared = (
            self.u_mean[:, None] * mean[self.ties.cells] + self.u_variance[:, None] * self.delta
        )
        spared *= self.breslow_jump[:, None]
        return Gathered(spared, risk[self.ties.spell], self.ties.slot, self.ties.spell, -1.0)

    def adjust_steps(self, steps: Floats) -> Floats:
        """Average the `row_loss.steps` over k, in place. Returns what a tied row is spared of
        each, since it counts 1 - f times in the k-th risk set."""
        share, mean, own = self.share, self.u_mean, steps[self.ties.cells]
        factor, square = 1 + share * mean, self.u_variance + mean**2
        kept = factor, factor**2 + share**2 * self.u_variance
        steps[self.ties.cells] = own * np.column_stack(kept)
        return own * np.column_stack([mean, 2 * mean + (2 * share - 1) * square])

    def adjust_process(
        self, event_term: Floats, increments: Floats, risk: Floats, inverse: Floats
    ) -> None:
        """Turn Breslow's derivatives of the jumps in the weights into Efron's, in place."""
        ties = self.ties
        factor, unit = 1 + self.share * self.u_mean, self.breslow_jump * inverse[ties.cells]
        increments[ties.cells] = unit * (factor**2 + self.share**2 * self.u_variance)
        escaped = unit * (self.u_mean * factor + self.share * self.u_variance)
        event_term[ties.event] = (
            event_term[ties.event] * factor[ties.slot] + risk[ties.spell] * escaped[ties.slot]
        )
