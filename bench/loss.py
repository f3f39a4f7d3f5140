"""`kernels.RiskSets.loss` beside PyPI's coxdev: one round of a boosting library.

python bench/loss.py [--quick]

Both have indexed the rows beforehand, and give the value, the gradient and the Hessian's diagonal.
"""

from itertools import cycle

import numpy as np
from _harness import Row, best_times, main, seconds

from recurx.kernels import RiskSets


def compare(n: int, whole_days: bool, ties: str, target: float | None) -> list[Row]:
    from coxdev import CoxDeviance

    rng = np.random.default_rng(0)
    start, length = rng.uniform(0, 2000, n), rng.exponential(500, n) + 1e-3
    if whole_days:
        start, length = np.floor(start), np.ceil(length)
    stop, event, etas = start + length, rng.random(n) < 0.7, rng.normal(size=(2, n))
    losses = {
        "recurx": RiskSets(start, stop, event, ties=ties).loss,
        "one thread": RiskSets(start, stop, event, ties=ties, n_threads=1).loss,
        "coxdev": CoxDeviance(event=stop, status=1 * event, start=start, tie_breaking=ties),
    }
    # coxdev remembers its last answer, so each gets the two predictors in turn.
    turns = {name: map(loss, cycle(etas)).__next__ for name, loss in losses.items()}
    own, serial, other = (each.seconds for each in best_times(turns, repeats=7).values())
    ours, peer = losses["recurx"](etas[0]), losses["coxdev"](etas[0])
    difference = max(
        abs((peer.deviance / 2 - peer.loglik_sat) / ours.value - 1),
        np.abs(ours.gradient - peer.gradient / 2).max(),
        np.abs(ours.hessian - peer.diag_hessian / 2).max(),
    )
    case = f"{n:,} rows, {'whole days' if whole_days else 'continuous times'}, {ties}"
    times = f"{seconds(own)} against {seconds(other)}; {seconds(serial)} on one thread"
    return [
        Row(case, "speed-up over coxdev", other / own, times, at_least=target),
        Row(case, "largest difference", difference, at_most=1e-6, unit=""),
    ]


def rows(quick: bool = False) -> list[Row]:
    n, target = (20_000, None) if quick else (1_000_000, 10)
    cases = [(False, "breslow"), (True, "breslow"), (True, "efron")]
    return [row for case in cases for row in compare(n, *case, target)]


if __name__ == "__main__":
    main("The partial likelihood as a loss", rows)
