"""Risk-set sums, and the partial likelihood as a loss in the linear predictor."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recurx._core import row_loss
from recurx._core.efron import Ties
from recurx._core.matrices import as_rows, weighted_log_sum
from recurx._core.risk_sets import RiskSums, Timeline, risk_set_information
from recurx._core.sums import add_by_group
from recurx._core.threads import CHUNK, parallel, run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._errors import DataError, check_option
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
        ties: ``"breslow"`` or ``"efron"``, for `loss` and `information`.
        n_threads: For every call; by default every available core. No result depends on it.

    Examples:
        >>> sets = rx.kernels.RiskSets(None, stop=[1.0, 2.0], event=[1, 1])
        >>> sets.times.tolist()
        [1.0, 2.0]
    """

    _ties: Ties | None = None  # also for a pickle that holds none

    def __init__(
        self,
        start: ArrayLike | None,
        stop: ArrayLike,
        event: ArrayLike,
        *,
        strata: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        ties: str = "breslow",
        n_threads: int | None = None,
    ) -> None:
        check_option("ties", ties, ("breslow", "efron"))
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
            self._ties = Ties.find(self._sets, None) if ties == "efron" else None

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

        Returns:
            An array with a row for each event time.

        Examples:
            >>> sets = rx.kernels.RiskSets(None, stop=[1.0, 2.0], event=[1, 1])
            >>> sets.sums([0.0, 0.0]).tolist()
            [2.0, 1.0]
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
        """The loss at the linear predictor ``eta`` (rows,). Adding a constant changes nothing.

        Returns:
            A `RiskSetLoss`: the value, and its derivatives for each row.

        Examples:
            >>> sets = rx.kernels.RiskSets(None, stop=[1.0, 2.0], event=[1, 1])
            >>> sets.loss([0.0, 0.0]).gradient.round(6).tolist()
            [-0.5, 0.5]
        """
        with parallel(self._n_threads):
            top = (eta := self._read(eta)).max()
            risk, at_risk = self._at_risk(eta, top, None)
            steps = np.empty((len(self._events), 2))

            def by_time(begin: int, end: int) -> float:
                events, total = self._events[begin:end], at_risk.total[begin:end]
                row_loss.steps(events, total, steps[begin:end])
                return weighted_log_sum(total, events)

            value, ties = sum(run_chunks(by_time, len(steps))), self._ties
            if ties is not None:
                efron = ties.terms(risk, np.empty((len(eta), 0)), at_risk, self._events)
                value, spared = value - efron.objective, efron.adjust_steps(steps)
            integrals_of = self._sets.integrator(steps, by_tree=at_risk.by_tree)
            gradient = np.empty(len(eta))

            def finish(begin: int, end: int) -> float:
                """The rows' risks give way to their second derivatives."""
                integrals = integrals_of(own := slice(begin, end))
                if ties is not None:
                    some = slice(*ties.spell.searchsorted([begin, end]))
                    row = ties.spell[some] - begin
                    add_by_group(integrals, row, spared, source=ties.slot[some], sign=-1.0)
                rows = risk[own], self._row_events[own], integrals, eta[own]
                return row_loss.derivatives(*rows, top, gradient[own], risk[own])

            value -= sum(run_chunks(finish, len(eta), CHUNK // 2))
        return RiskSetLoss(value, gradient, risk)

    def information(self, eta: ArrayLike, x: ArrayLike) -> Floats:
        """(k, k): ``x' H x`` for ``x`` (rows, k) and the loss's whole Hessian H at ``eta``.

        Where ``eta = x @ beta``, this is the information about beta.

        Returns:
            A symmetric array.

        Examples:
            >>> sets = rx.kernels.RiskSets(None, stop=[1.0, 2.0], event=[1, 1])
            >>> sets.information([0.0, 0.0], [[0.0], [1.0]]).round(6).tolist()
            [[0.25]]
        """
        eta = self._read(eta)
        rows = as_rows(floats("x", x, len(eta), matrix=True))
        # The answer is a difference, which cancels where a column lies far from zero.
        sample = rows[:: len(rows) // 1024 + 1]
        if (np.abs(centre := sample.mean(axis=0)) > 10 * sample.std(axis=0)).any():
            rows = rows - centre
        with parallel(self._n_threads):
            risk, at_risk = self._at_risk(eta, eta.max(), rows)
            jump, efron = self._events / at_risk.total, None
            if self._ties is not None:
                efron = self._ties.terms(risk, rows, at_risk, self._events)
                efron.adjust(jump, at_risk.values)
            exposure = self._sets.integrals(jump, by_tree=at_risk.by_tree)
            if efron is not None:
                efron.spare(exposure)
            risk *= exposure
            information = risk_set_information(rows, risk, at_risk, self._events)[0]
            return information if efron is None else information - efron.lost_information()

    def _read(self, eta: ArrayLike) -> Floats:
        return floats("eta", eta, self._sets.n_spells)

    def _risk(self, eta: Floats, shift: float) -> Floats:
        risk = np.empty(len(eta))

        @np.errstate(all="ignore")
        def fill(begin: int, end: int) -> None:
            own = np.subtract(eta[begin:end], shift, out=risk[begin:end])
            np.exp(own, out=own)
            if self._weight is not None:
                own *= self._weight[begin:end]

        run_chunks(fill, len(eta))
        return risk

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
