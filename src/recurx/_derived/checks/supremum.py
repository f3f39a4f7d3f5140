"""From residual processes to their supremum tests, and the result that holds those."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._errors import DataError, DataWarning, first_few, warn
from recurx._inference.fitted import FittedModel
from recurx._inference.multipliers import multiplied_sums, multiplier_pvalue
from recurx._inference.resampling import Seed
from recurx._inference.summary import Summary
from recurx._plottable import Plottable
from recurx._storage.archive import Savable
from recurx._storage.values import stored

_PATHS_KEPT = 50
#: A standard deviation this far below the residuals' own is rounding error.
_NEGLIGIBLE = 1e-7


class ResidualProcess(NamedTuple):
    at: Floats
    terms: Floats
    """The independent terms, by group and point."""
    size: float
    """The order of size of their sum."""


@stored("model_check")
class ModelCheck(Plottable, Savable):
    """Supremum tests of cumulative residuals.

    Attributes:
        table: By term, the ``statistic`` and its p-value ``p``. The statistic is the process's
            largest absolute value over its largest standard deviation.
        statistic: The largest of those statistics.
        pvalue: Its p-value, which tests all the terms at once.
    """

    def __init__(
        self,
        title: str,
        facts: Mapping[str, object],
        table: pd.DataFrame,
        pvalue: float,
        paths: Mapping[str, pd.DataFrame],
    ) -> None:
        self.table, self.statistic, self.pvalue = table, float(table["statistic"].max()), pvalue
        self._title, self._facts, self._paths = title, facts, paths

    def paths(self, term: str) -> pd.DataFrame:
        """A term's process by time or value: ``observed``, and the first 50 simulated draws.

        Returns:
            A frame with a column for each path.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> check = rx.check_constancy(fit, seed=0)
            >>> check.paths("trt").shape[1]
            51
        """
        if term not in self._paths:
            raise ValueError(f"{term!r} was not checked; choose from {first_few(self._paths, 20)}.")
        return self._paths[term].copy()

    def summary(self) -> Summary:
        """The table, with the counts used.

        Returns:
            Text to print, with the figures in its ``table``.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> check = rx.check_constancy(fit, seed=0)
            >>> check.summary().table.index.tolist()
            ['trt']
        """
        facts = {**self._facts, "p, all terms": f"{self.pvalue:.4f}"}
        term = self.table["statistic"].idxmax()
        rejects = self.pvalue < 0.05 and self._paths[term].index.name == "time"
        advice = (
            f"The effect of {term} changes with time. The option time_varying fits that, as in "
            'time_varying="x:ns(t, df=3)" for a covariate x, in a proportional or additive model '
            "without visits."
        )
        return Summary(self._title, self.table, facts, (advice,) if rejects else ())

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __stored__(self) -> dict[str, Any]:
        state = {"title": self._title, "facts": self._facts, "paths": self._paths}
        return {**state, "table": self.table, "pvalue": self.pvalue}


def supremum_tests(
    title: str,
    model: FittedModel,
    axis: str,
    processes: Mapping[str, ResidualProcess],
    n_draws: int,
    seed: Seed,
) -> ModelCheck:
    terms = np.hstack([process.terms for process in processes.values()])
    variance = np.einsum("ij,ij->j", terms, terms)
    paths = np.vstack([terms.sum(axis=0), multiplied_sums(terms, n_draws, seed)])
    kept, largest, begin = {}, np.empty((len(paths), len(processes))), 0
    labels = ["observed", *(f"draw {k + 1}" for k in range(min(n_draws, _PATHS_KEPT)))]
    for j, (name, process) in enumerate(processes.items()):
        own = slice(begin, begin := begin + len(process.at))
        largest[:, j] = np.abs(paths[:, own]).max(axis=1) / np.sqrt(variance[own].max())
        index = pd.Index(process.at, name=axis)
        kept[name] = pd.DataFrame(paths[: len(labels), own].T.copy(), index, labels)
    pvalues, report = multiplier_pvalue(largest[0], largest[1:]), model.report
    table = pd.DataFrame({"statistic": largest[0], "p": pvalues}, list(processes))
    pvalue = float(multiplier_pvalue(largest[0].max(), largest[1:].max(axis=1)))
    facts = {"model": report.title, "subjects": report.n_subjects, "events": report.n_events}
    return ModelCheck(title, {**facts, "multiplier draws": n_draws}, table, pvalue, kept)


def testable(
    processes: dict[str, ResidualProcess], asked: bool, reason: str
) -> dict[str, ResidualProcess]:
    """Clear the points that the fit pins at zero, and leave out the processes with no others."""
    for process in processes.values():
        pinned = np.linalg.norm(process.terms, axis=0) <= _NEGLIGIBLE * process.size
        process.terms[:, pinned] = 0.0
    kept = {name: process for name, process in processes.items() if process.terms.any()}
    empty = first_few(repr(name) for name in processes if name not in kept)
    if not kept:
        raise DataError(f"There is nothing to check in {empty}: {reason}.")
    if empty and asked:
        warn(f"There is nothing to check in {empty}: {reason}.", DataWarning)
    return kept
