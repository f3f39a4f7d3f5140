"""Risk-set sums, and Breslow's partial likelihood as a loss in the linear predictor."""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recurx._core import row_loss
from recurx._core.matrices import as_rows, exp_risk, weighted_log_sum
from recurx._core.risk_sets import RiskSums, Timeline, risk_set_information
from recurx._core.threads import CHUNK, parallel, run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._errors import DataError
from recurx.kernels._arrays import LARGEST, flags, floats, read_weights, refuse, shaped


class RiskSetLoss(NamedTuple):
    """Minus the log partial likelihood, and its derivatives in the linear predictor."""

    value: float
    gradient: Floats
    """(rows,): expected less observed events, which is minus the martingale residual."""
    hessian: Floats
    """(rows,): the diagonal of the Hessian; never negative."""


class RiskSets:
    """Rows at risk on ``(start, stop]``, indexed once by event time for any number of calls.

    Building costs a sort of the event times, and each call is linear in the rows.

    Args:
        start: (rows,) The starts; None where every row is at risk from before the first stop.
        stop: (rows,) The stops.
        event: (rows,) 1 where a row ends in an event, and otherwise 0.
        strata: (rows,) Integer labels. A row shares risk sets only with its stratum.
        weights: (rows,) Weights of at least 0.
        n_threads: For every call; by default every available core. No result depends on it.
    """

    def __init__(
        self,
        start: ArrayLike | None,
        stop: ArrayLike,
        event: ArrayLike,
        *,
        strata: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        n_threads: int | None = None,
    ) -> None:
        stop = floats("stop", stop)
        n = len(stop)
        start = np.full(n, -2 * LARGEST) if start is None else floats("start", start, n)
        refuse(stop < start, "stop is before start")
        ends_in_event, weight = flags("event", event, n), read_weights(weights, n)
        refuse(ends_in_event & (stop == start), "An event ends a row of no length")
        self._weight = None if weight is None else weight.copy()
        self._row_events: Floats = np.where(ends_in_event, 1.0 if weight is None else weight, 0.0)
        if not len(rows := np.flatnonzero(self._row_events)):
            raise DataError("There are no events of positive weight, so there are no risk sets.")
        self._labels, stratum = _read_strata(strata, n)
        timeline = Timeline(start, stop, rows, stop[rows], stratum, len(self._labels))
        self._n_threads = n_threads
        with parallel(n_threads):
            self._grid, self._sets = timeline.at_event_times()
            self._events = self._sets.events_by_cell(self._row_events[rows])

    @property
    def times(self) -> Floats:
        """(times,): the distinct event times, ascending within each stratum."""
        return self._grid.times.copy()

    @property
    def strata(self) -> Array:
        """(times,): the stratum of each of `times`, ascending; 0 if none were given."""
        return self._labels[self._grid.stratum]

    @property
    def events(self) -> Floats:
        """(times,): the weighted number of events at each of `times`."""
        return self._events.copy()

    @property
    def ranges(self) -> tuple[Ints, Ints]:
        """``(enter, leave)``: row i is at risk at ``times[enter[i]:leave[i]]``."""
        return self._sets.enter.copy(), self._sets.leave.copy()

    def sums(self, eta: ArrayLike, x: ArrayLike | None = None) -> Floats:
        """Per time, the sum of ``weights * exp(eta) * x`` over the rows at risk.

        Without ``x`` this is S0. ``x`` is (rows,) or (rows, k), and the answer (times,) or
        (times, k).
        """
        eta, n = self._read(eta), self._sets.n_spells
        values = None if x is None else floats("x", x, n, matrix=True)
        with parallel(self._n_threads):
            risk = self._risk(eta, 0.0)
            refuse(~(risk < LARGEST), "weights * exp(eta) is too large; centre eta. It overflows")
            sums = self._sets.sums(risk, values)
        if values is None:
            return sums.total
        return sums.values.reshape(len(sums.total), *values.shape[1:])

    def loss(self, eta: ArrayLike) -> RiskSetLoss:
        """The loss at the linear predictor ``eta`` (rows,). Adding a constant changes nothing."""
        eta = self._read(eta)
        with parallel(self._n_threads):
            top = eta.max()
            risk, at_risk = self._at_risk(eta, top, None)
            steps = np.empty((len(self._events), 2))
            row_loss.steps(self._events, at_risk.total, steps)
            integrals = self._sets.integrals(steps, careful=at_risk.careful)
            gradient, hessian = np.empty(len(eta)), np.empty(len(eta))
            rows = risk, self._row_events, integrals, eta, top, gradient, hessian
            observed = sum(run_chunks(partial(row_loss.derivatives, *rows), len(eta), CHUNK // 4))
            value = weighted_log_sum(at_risk.total, self._events) - observed
        return RiskSetLoss(value, gradient, hessian)

    def information(self, eta: ArrayLike, x: ArrayLike) -> Floats:
        """(k, k): ``x' H x`` for ``x`` (rows, k) and the loss's whole Hessian H at ``eta``.

        Where ``eta = x @ beta``, this is the information about beta.
        """
        eta = self._read(eta)
        rows = as_rows(floats("x", x, len(eta), matrix=True))
        # The answer is a difference, which cancels where a column lies far from zero.
        sample = rows[:: len(rows) // 1024 + 1]
        if (np.abs(centre := sample.mean(axis=0)) > 10 * sample.std(axis=0)).any():
            rows = rows - centre
        with parallel(self._n_threads):
            risk, at_risk = self._at_risk(eta, eta.max(), rows)
            risk *= self._sets.integrals(self._events / at_risk.total, careful=at_risk.careful)
            return risk_set_information(rows, risk, at_risk, self._events)[0]

    def _read(self, eta: ArrayLike) -> Floats:
        return floats("eta", eta, self._sets.n_spells)

    def _risk(self, eta: Floats, shift: float) -> Floats:
        return exp_risk((eta - shift if shift else eta)[:, None], np.ones(1), None, self._weight)

    def _at_risk(self, eta: Floats, top: float, x: Floats | None) -> tuple[Floats, RiskSums]:
        risk = self._risk(eta, top)
        at_risk = self._sets.sums(risk, x, means=True)
        if not at_risk.total.min() > 1 / LARGEST:
            raise DataError(
                f"eta runs from {eta.min():.4g} to {top:.4g}, so widely that some risk sets "
                "underflow. Keep its range under 300."
            )
        return risk, at_risk


def _read_strata(strata: ArrayLike | None, n: int) -> tuple[Array, Ints | None]:
    if strata is None:
        return np.zeros(1, np.int64), None
    codes = shaped("strata", strata, n)
    if codes.dtype.kind not in "biu":
        raise DataError(f"strata must hold integers; its dtype is {codes.dtype}.")
    labels, stratum = np.unique(codes, return_inverse=True)
    return labels, stratum.astype(np.int64, copy=False) if len(labels) > 1 else None
