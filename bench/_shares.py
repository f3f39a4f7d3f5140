"""Sizes, powers and coverages: the share of simulated data sets in which something happens."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import pandas as pd
from _harness import Row

import recurx as rx

SIZE, POWER = {"at_least": 0.03, "at_most": 0.07}, {"at_least": 0.5}
#: No rule in the package was tuned on the seeds from here on.
FIRST_SEED = 8_000_000


class Cell(NamedTuple):
    case: str
    trial: Callable[[int], Mapping[str, bool]]
    """The outcomes for a seed. A trial whose fit does not converge has none."""
    runs: int
    target: Mapping[str, float]
    untargeted: tuple[str, ...] = ()
    """Outcomes that are there for comparison."""


def rejects(test: Callable[..., Any], *arguments: Any, seed: int, **options: Any) -> bool:
    """At the 5% level, which 199 draws give exactly. The draws do not share the data's seed."""
    return test(*arguments, n_draws=199, seed=2 * seed, n_threads=1, **options).pvalue <= 0.05


def shares(cells: Iterable[Cell], quick: bool) -> Iterator[Row]:
    for cell in cells:
        seeds = range(FIRST_SEED, FIRST_SEED + (2 if quick else cell.runs))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rx.DataWarning)
            warnings.simplefilter("ignore", rx.ConvergenceWarning)
            outcomes = pd.DataFrame([cell.trial(seed) for seed in seeds], dtype=float)
        for measure in outcomes:
            share, n = outcomes[measure].mean(), outcomes[measure].count()
            error = math.sqrt(share * (1 - share) / n)
            detail = f"{n} of {len(seeds)} runs, Monte Carlo error {error:.3f}"
            target = {} if quick or measure in cell.untargeted else cell.target
            yield Row(cell.case, measure, share, detail, unit="", **target)
