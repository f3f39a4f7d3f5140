"""From the user's frames to a design matrix, against NumPy's argsort of as many rows."""

from importlib.util import find_spec
from itertools import product

import numpy as np
import pandas as pd
from _harness import Row, argsort_baseline, best_times, main, megabytes, peak_memory, seconds

import recurx as rx
from recurx._core.threads import parallel
from recurx._data.event_data import study_of
from recurx._data.formula import Formula

COVARIATES = [f"x{j}" for j in range(5)]


def intervals(n):
    """About 4 back-to-back rows a subject, all but the last ending in an event."""
    rng = np.random.default_rng(0)
    per_subject = 1 + rng.poisson(3, n)
    subject = np.repeat(np.arange(n), per_subject)
    stop = pd.Series(rng.uniform(0.01, 1, len(subject))).groupby(subject).cumsum()
    columns = {
        "id": subject,
        "start": stop.groupby(subject).shift(fill_value=0.0),
        "stop": stop,
        "event": (np.diff(subject, append=n) == 0).astype(np.int64),
    }
    return pd.DataFrame(columns | {name: rng.normal(size=n)[subject] for name in COVARIATES})


def registry(n, as_text, storage):
    """Two tables in random order with text ids, dates, and 3 events a subject."""
    rng = np.random.default_rng(0)
    text = pd.StringDtype(storage)
    ids = pd.Series(
        [f"P{number:09d}" for number in rng.choice(10**9, n, replace=False)], dtype=text
    )
    entry, length = rng.integers(0, 3000, n), rng.integers(1, 3000, n)
    owner = rng.integers(0, n, 3 * n)
    calendar = pd.Series(pd.date_range("2005-01-01", periods=6000))
    if as_text:
        calendar = calendar.dt.strftime("%Y-%m-%d").astype(text)
    day = calendar.array.take
    subjects = pd.DataFrame({"id": ids, "entry": day(entry), "exit": day(entry + length)})
    time = day(entry[owner] + rng.integers(1, length[owner] + 1))
    return subjects, pd.DataFrame({"id": ids.array.take(owner), "time": time})


def to_matrix(frame):
    data = rx.EventData.from_intervals(frame)
    with parallel(None):
        formula = Formula(" + ".join(COVARIATES), data.columns)
        spells = study_of(data).spells(formula.variables)
        return spells, formula.build(spells.columns, len(spells.start)).matrix


def in_argsorts(case, work, size, at_most=None):
    timed = best_times({"work": work, "argsort": argsort_baseline(size)}, repeats=3)
    ours, unit = timed["work"].seconds, timed["argsort"].seconds
    detail = f"{seconds(ours)}; argsort of {size:,}: {seconds(unit)}"
    return Row(case, "argsorts", ours / unit, detail, at_most=at_most), timed["work"].result


def interval_rows(n):
    frame = intervals(n)
    expected = frame.drop_duplicates("id")[COVARIATES].to_numpy()
    for order, given in {"sorted": frame, "shuffled": frame.sample(frac=1, random_state=0)}.items():
        case = f"{n:,} subjects, {order} intervals to a matrix"
        row, (_, matrix) = in_argsorts(case, lambda given=given: to_matrix(given), len(frame))
        np.testing.assert_array_equal(matrix, expected)
        yield row
    small = intervals(200)
    peak, size = peak_memory(to_matrix, frame, warm_up=small), frame.memory_usage().sum()
    detail = f"{megabytes(peak)} above {megabytes(size)}"
    yield Row(f"{n:,} subjects, sorted intervals to a matrix", "peak / input", peak / size, detail)
    best = best_times({"small": lambda: [to_matrix(small) for _ in range(10)]}, repeats=50)["small"]
    yield Row("200 subjects, sorted intervals to a matrix", "time", 100 * best.seconds, unit=" ms")


def registry_row(n, as_text, storage, at_most):
    subjects, events = registry(n, as_text, storage)
    row, data = in_argsorts(
        f"{n:,} subjects, two tables, text ids ({storage}), {'ISO' if as_text else 'typed'} dates",
        lambda: rx.EventData.from_events(subjects, events, entry="entry", origin="entry"),
        len(events),
        at_most,
    )
    assert (data.n_subjects, data.n_events) == (len(subjects), len(events))
    return row


def rows(quick):
    n, at_most = (10_000, None) if quick else (1_000_000, 15)
    storages = ["python", "pyarrow"] if find_spec("pyarrow") else ["python"]
    cases = product((False, True), storages)
    return [*interval_rows(n), *(registry_row(n, *case, at_most) for case in cases)]


if __name__ == "__main__":
    main("Building the data", rows)
