"""The papers' simulation tables, one module per paper or chapter.

Each module has a ``TITLE`` and ``figures(run) -> Iterator[Figure]``, where ``run`` is a `Runner`.
"""

import math
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import recurx as rx


@dataclass(frozen=True)
class Figure:
    """A published figure beside ours."""

    table: str
    cell: str
    quantity: str
    published: float
    """NaN for a figure that the paper does not give."""
    ours: float
    error: float
    """The Monte Carlo error of the difference: ours, the paper's, and its rounding."""
    replicates: int = 0
    failures: int = 0

    @property
    def disagrees(self) -> bool:
        return (
            not math.isnan(self.published) and not abs(self.ours - self.published) <= 3 * self.error
        )


@dataclass(frozen=True)
class Cell:
    """One design of one table, simulated."""

    table: str
    name: str
    study: rx.simulate.StudyResult
    replicates: int
    paper_replicates: int

    def compare(
        self, term: str, label: str = "", *, digits: int = 3, **published: float
    ) -> Iterator[Figure]:
        """Set published values beside the study's columns of the same names."""
        for quantity, value in published.items():
            ours = self.study.table.loc[term, quantity]
            error = self.study.monte_carlo_error.loc[term, quantity]
            if quantity in ("coverage", "rejection") and not math.isnan(value):
                # Pooled, since a rate of exactly 0 or 1 in our runs would claim to have no error.
                rate = ours * self.replicates + value * self.paper_replicates
                rate /= self.replicates + self.paper_replicates
                error = math.sqrt(rate * (1 - rate) / self.replicates)
            failures = int(self.study.table.loc[term, "failures"])
            yield self.figure(f"{label or term}: {quantity}", value, ours, error, digits, failures)

    def figure(
        self,
        quantity: str,
        published: float,
        ours: float,
        our_error: float,
        digits: int = 3,
        failures: int = 0,
    ) -> Figure:
        """A figure printed to ``digits`` decimals, whose error in the paper is scaled from ours."""
        variance = our_error**2
        if not math.isnan(published):
            variance += variance * self.replicates / self.paper_replicates + 100.0**-digits / 12
        return Figure(
            self.table,
            self.name,
            quantity,
            published,
            ours,
            math.sqrt(variance),
            self.replicates,
            failures,
        )


@dataclass(frozen=True)
class Runner:
    """Runs a cell, seeded by its name. ``share`` scales every number of replicates."""

    executor: Executor | None
    share: float = 1.0

    def __call__(
        self,
        table: str,
        name: str,
        generator: Callable[..., Any],
        estimator: Callable[[Any], Any],
        *,
        replicates: int,
        paper_replicates: int,
        truth: Mapping[str, float] | None = None,
    ) -> Cell:
        replicates = max(round(replicates * self.share), 10)
        seed = zlib.crc32(f"{table} {name}".encode())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rx.ConvergenceWarning)  # failures go in the table
            study = rx.simulate.study(
                generator, estimator, replicates, truth=truth, seed=seed, executor=self.executor
            )
        return Cell(table, name, study, replicates, paper_replicates)
