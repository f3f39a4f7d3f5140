"""How long Ctrl-C can go unseen, in building the data and in a long fit of each model.

Python handles a signal only between calls into compiled code. A timer sends one every 10 ms, and
the longest stretch between two that were handled is the worst wait at any moment of the fit. It is
counted in CPU time on one thread, so a busy machine does not stretch it. Unix only.
"""

import signal
import sys
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
from _harness import Row, main

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from model_table import MODELS, cohort

#: A fit is interrupted after this many seconds.
PATIENCE = 20
LONGEST = 1.5


def longest_wait(work):
    """The longest wait in seconds, the line at which it ended, and the seconds in all."""
    began = last = time.thread_time()
    worst, stopped = (0.0, ""), False

    def handle(number, frame):
        nonlocal last, worst, stopped
        now = time.thread_time()
        if now - last > worst[0]:
            while frame.f_back and not frame.f_globals["__name__"].startswith("recurx"):
                frame = frame.f_back
            worst = now - last, f"{frame.f_globals['__name__']}:{frame.f_lineno}"
        last = now
        if now - began > PATIENCE and not stopped:
            stopped = True
            raise KeyboardInterrupt

    before = signal.signal(signal.SIGALRM, handle)
    signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
    try:
        with suppress(KeyboardInterrupt):
            work()
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
    return *worst, time.thread_time() - began


def untied(n):
    """A cohort whose event times are all distinct, which makes the sorts slowest."""
    tables, rng = cohort(n=n), np.random.default_rng(0)
    tables.subjects["x"] += rng.uniform(0, 1 / 64, n)
    tables.subjects["exit"] += rng.uniform(0, 0.4, n)
    for table in (tables.events, tables.changes):
        table["time"] -= rng.uniform(0, 0.4, len(table))
    return tables


def row(case, work):
    wait, where, total = longest_wait(work)
    cut = ", then interrupted" if total > PATIENCE else ""
    detail = f"of {total:.1f} s{cut}" + f"; {where}" * (wait > LONGEST)
    return Row(case, "longest wait", wait, detail, at_most=LONGEST, unit=" s")


def rows(quick):
    n = 1_000 if quick else 1_000_000
    tables, built = untied(n), []
    found = [row(f"from_events, {n:,} subjects", lambda: built.append(tables.data(n_threads=1)))]
    for model in MODELS:
        found.append(row(f"{model.name}, {n:,} subjects", partial(model, built[0], n_threads=1)))
    return found


if __name__ == "__main__":
    main("Ctrl-C", rows)
