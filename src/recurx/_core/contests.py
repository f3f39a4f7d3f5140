"""Each subject's wins and losses against the other arm, without visiting the pairs.

A subject passes through states, which have ranks; of a pair, the one with the lower rank at the
earlier exit wins. So in one sweep through time a subject meets those who leave later at its own
exit, and those who leave earlier while it holds each of its states.
"""

from dataclasses import dataclass

import numpy as np

from recurx._core import ranks
from recurx._core.threads import CHUNK, checkpoint, run
from recurx._core.types import Bools, Floats, Ints


@dataclass(frozen=True)
class Contests:
    """The steps of the sweep, in order. Each opens or closes one state of one subject."""

    subject: Ints
    rank: Ints
    sign: Floats
    """1 opens and -1 closes."""
    exits: Bools
    treated: Bools

    @classmethod
    def of(
        cls, subject: Ints, since: Ints, rank: Ints, exit: Ints, stratum: Ints, treated: Bools
    ) -> "Contests":
        """From states in order of subject and time; the last three arguments are by subject.

        Times are whole numbers from 0. At one time, states change before anyone leaves.
        """
        last = np.diff(subject, append=-1) != 0
        until = np.where(last, 2 * exit[subject] + 1, 2 * np.roll(since, -1))
        origin = stratum[subject] * (2 * exit.max() + 2)
        order = np.argsort(np.concatenate([origin + 2 * since, origin + until]), kind="stable")
        state, closes = order % len(subject), order >= len(subject)
        who = subject[state]
        return cls(who, rank[state], 1.0 - 2 * closes, closes & last[state], treated[who])

    def tally(self, weight: Floats) -> Floats:
        """(subjects, 2): the weight of a subject's pairs that the treated one wins, and loses."""
        own = weight[self.subject]

        def against(task: tuple[bool, bool]) -> Floats:
            arm, departed = task
            theirs = self.treated == arm
            amount = own * theirs * (self.exits if departed else self.sign)
            asks = (~theirs if departed else ~theirs & self.exits).view(np.uint8)
            tree, out = np.zeros(self.rank.max() + 1), np.zeros((len(own), 2))
            for begin in range(0, len(own), CHUNK):
                checkpoint()
                ranks.sweep(self.rank, amount, asks, tree, out, begin, min(begin + CHUNK, len(own)))
            # A close less its open counts those who left in between. An exit is a close.
            sums = [np.bincount(self.subject, self.sign * each, len(weight)) for each in out.T]
            return -np.column_stack(sums if arm else sums[::-1]).astype(float, copy=False)

        tasks = [(arm, departed) for arm in (False, True) for departed in (False, True)]
        return np.sum(run(against, tasks), axis=0)
