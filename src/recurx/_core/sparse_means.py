"""Products with the risk sets' means of a wide, sparse design.

The means E = S1/S0 are dense, but S1 changes from cell to cell only in the columns of those who
come and go. A product with E' is then a running sum and a product with those sparse steps.
"""

from collections.abc import Sequence

import numpy as np

from recurx._core.risk_sets import RiskIndex, RiskSums, ratio
from recurx._core.sparse import Matrix, SparseRows
from recurx._core.strips import by_panels
from recurx._core.sums import running_sums
from recurx._core.types import Floats

#: With fewer columns, BLAS on the dense means is the faster.
_FEWEST_COLUMNS = 600
#: What a spell's steps cost, in columns of one cell.
_COST_OF_A_SPELL = 8


class SparseMeans:
    def __init__(self, sets: RiskIndex, risk: Floats, x: SparseRows, at_risk: RiskSums) -> None:
        self._runs, self._means, self._inverse = (
            sets.runs,
            at_risk.values,
            ratio(1.0, at_risk.total),
        )
        self._steps = x.combined(sets.steps(risk)).T.tocsr()

    @classmethod
    def of(
        cls, sets: RiskIndex, risk: Floats, x: Matrix, at_risk: RiskSums
    ) -> "SparseMeans | None":
        """None where that gains nothing, or where running sums would cancel."""
        pays = x.shape[1] >= max(_FEWEST_COLUMNS, _COST_OF_A_SPELL * sets.n_spells / sets.n_cells)
        if pays and isinstance(x, SparseRows) and not at_risk.by_tree:
            return cls(sets, risk, x, at_risk)
        return None

    def squares(self, weight: Floats) -> Floats:
        """``E' diag(weight) E``."""
        means = self._means
        return by_panels(means.shape[1], lambda a, b: self._times(a, means[:, a:b], weight))

    def with_integrals(self, jump: Floats, first: int, matrices: Sequence[Floats]) -> Floats:
        """`strips.Transposed` for two tables: E, and the running sums of ``jump`` times E."""
        own, integrated = matrices
        from_the_end = running_sums(integrated[::-1], self._runs[-1] - self._runs[::-1])[::-1]
        return self._times(first, own + jump[:, None] * from_the_end, np.ones(len(jump)))

    def _times(self, first: int, values: Floats, weight: Floats) -> Floats:
        return self._steps[first:] @ running_sums(values, self._runs, weight * self._inverse)
