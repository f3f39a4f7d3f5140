"""Bias and coverage of the gap-time fit on rounded times.

Usage: python bench/gap_time_rounding.py SUBJECTS RUNS
"""

import itertools
import sys
import warnings

import numpy as np
import pandas as pd

import recurx as rx

TRUTH = pd.Series({"z": 0.1, "x": 0.05})


def cohort(n: int, median: float, seed: int) -> rx.EventData:
    """Correlated log-normal gaps, whose events are recorded in whole units."""
    rng = np.random.default_rng(seed)
    subjects = pd.DataFrame({"z": rng.integers(2, size=n), "x": rng.normal(size=n)})
    end = np.ceil(median * rng.uniform(1, 5, n))
    level = (subjects @ TRUTH).to_numpy() + rng.normal(0, 0.5, n)
    gaps = median * np.exp(level[:, None] + rng.normal(0, 0.6, (n, 30)))
    times = np.ceil(np.cumsum(gaps, axis=1))
    who, k = np.nonzero(times <= end[:, None])
    events = {"id": who, "time": times[who, k]}
    return rx.EventData.from_events(subjects.assign(id=range(n), exit=end), events)


def table(n: int, runs: int) -> pd.DataFrame:
    found = []
    for median, seed in itertools.product((2, 4, 14), range(runs)):
        data = cohort(n, median, seed)
        for zero_gaps in ("keep", "merge"):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                fit = rx.gap_time_aft(data, "z + x", zero_gaps=zero_gaps)
            found += [
                (median, zero_gaps, term, miss, abs(miss) < 1.96, bool(caught))
                for term, miss in ((fit.params - TRUTH) / fit.bse).items()
            ]
    columns = ["median", "zero_gaps", "term", "bias in SEs", "coverage", "warned"]
    return pd.DataFrame(found, columns=columns).groupby(columns[:3]).mean()


if __name__ == "__main__":
    print(table(*map(int, sys.argv[1:])).round(3))
