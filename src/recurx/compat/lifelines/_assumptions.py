"""Grambsch and Therneau's (1994) test of proportional hazards, in the form that lifelines gives it.

For a term's scaled Schoenfeld residuals r at d events, and a centred function g of their times,
``(sum g r)^2 / (d se^2 sum g^2)`` is chi-squared on one degree of freedom.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from recurx._core.types import Floats
from recurx._errors import DataError
from recurx.compat.lifelines._display import Page, surprise

_BINS = 10
_ADVICE = (
    "Among many terms some fail by chance, and among many rows slight departures fail: "
    "show_plots=True shows their size. A term with few values can go into strata. For another, try "
    "a spline, or let its effect change with time, as recurx.time_varying_rates does."
)


@dataclass(frozen=True)
class Trends:
    """The scaled Schoenfeld residuals, and their events' times on each scale."""

    residuals: pd.DataFrame
    scales: dict[str, Floats]
    table: pd.DataFrame
    """By term and scale."""

    @classmethod
    def of(cls, residuals: pd.DataFrame, rows: pd.DataFrame, se: pd.Series) -> "Trends":
        """``rows`` has the stop, event and weight of every row, in the order of the residuals."""
        event, weight = rows["event"].to_numpy(), rows["weight"].to_numpy()
        _, time = np.unique(rows["stop"].to_numpy(), return_inverse=True)
        if np.ptp(time[event]) == 0:
            raise DataError("All events are at one time, so no effect can be seen to change.")
        at_risk = np.bincount(time, weight)[::-1].cumsum()[::-1]
        survival = np.cumprod(1 - np.bincount(time, weight * event) / at_risk)
        scales = {"km": 1 - survival[time[event]], "rank": np.arange(1.0, len(residuals) + 1)}
        g = np.column_stack([each - each.mean() for each in scales.values()])
        variance = len(g) * np.outer(se**2, np.square(g).sum(axis=0))
        with np.errstate(invalid="ignore"):  # a zero of the lasso has no test
            statistic = (np.square(residuals.to_numpy().T @ g) / variance).ravel()
        p, index = chdtrc(1, statistic), pd.MultiIndex.from_product([list(se.index), list(scales)])
        table = pd.DataFrame({"test_statistic": statistic, "p": p, "-log2(p)": surprise(p)}, index)
        return cls(residuals, scales, table)

    def report(self, terms: list[Any], threshold: float, advice: bool) -> list[Any]:
        """Print the verdict, and return the terms that fail."""
        least = {term: self.table["p"].loc[term].min() for term in terms}
        failed = [term for term, p in least.items() if round(p, 2) <= threshold]
        if not failed:
            print("Proportional hazard assumption looks okay.")
            return failed
        facts = {"null_distribution": "chi squared", "degrees_of_freedom": 1}
        Page("Test of proportional hazards", facts, self.table, {}, 2).show(None)
        for term in failed:
            print(f"The effect of {term!r} changes with time: p = {least[term]:.2g}.")
        if advice:
            print(_ADVICE)
        return failed

    def draw(self, term: Any) -> list[Any]:
        """A figure of the residuals on each scale, with their means in bins of equal counts."""
        from matplotlib import pyplot

        figure, axes = pyplot.subplots(1, len(self.scales), sharey=True, layout="constrained")
        figure.suptitle(f"Scaled Schoenfeld residuals of {term!r}")
        values = self.residuals[term].to_numpy()
        for ax, (name, time) in zip(axes, reversed(self.scales.items()), strict=True):
            bins = np.array_split(np.argsort(time), max(min(_BINS, len(time) // 5), 1))
            summary = [(time[b].mean(), values[b].mean(), values[b].var() / len(b)) for b in bins]
            middle, mean, variance = np.transpose(summary)
            ax.plot(time, values, ".", alpha=0.4)
            ax.errorbar(middle, mean, 2 * np.sqrt(variance), color="black")
            ax.axhline(0, color="grey", linestyle="--", linewidth=1)
            ax.set_xlabel(f"time as {name} (p = {self.table['p'].loc[term, name]:.2g})")
        return list(axes)
