"""Simulation studies: generate, estimate, and summarise how the estimator behaves."""

import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from recurx._errors import ConvergenceWarning, DataError, check_count, first_few, warn
from recurx._inference.intervals import critical_value
from recurx._inference.resampling import Seed, replicate
from recurx._inference.summary import Summary

_Outcome = dict[str, tuple[float, float, float, float, float]]
_FIELDS = ["estimate", "se", "lower", "upper", "pvalue"]


class StudyResult:
    """The outcome of `study`.

    Attributes:
        table: By term: ``truth``, ``mean``, ``bias``, ``sd``, ``mean_se``, ``coverage``,
            ``rejection`` and ``failures``.
        monte_carlo_error: The standard errors of that table's figures.
        draws: By replicate and term: ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        failures: The reason for each failed replicate, by its number.
    """

    def __init__(
        self, outcomes: list[_Outcome | str], truth: Mapping[str, float], alpha: float
    ) -> None:
        self.failures = pd.Series(
            {j: o for j, o in enumerate(outcomes) if isinstance(o, str)}, dtype=object
        )
        rows = [
            (j, term, *values)
            for j, o in enumerate(outcomes)
            if not isinstance(o, str)
            for term, values in o.items()
        ]
        draws = pd.DataFrame(rows, columns=["replicate", "term", *_FIELDS])
        if unknown := set(truth) - set(draws["term"]):
            raise ValueError(
                f"truth names {first_few(sorted(unknown))}, but the estimator returns "
                f"{first_few(draws['term'].unique(), 20)}."
            )
        self.draws = draws.set_index(["replicate", "term"])
        self._replicates = len(outcomes)
        parts = {
            term: _performance(own, truth.get(term, np.nan), alpha, len(outcomes))
            for term, own in draws.groupby("term", sort=False)
        }
        self.table = pd.DataFrame.from_dict(
            {term: part[0] for term, part in parts.items()}, "index"
        )
        self.monte_carlo_error = pd.DataFrame.from_dict(
            {term: part[1] for term, part in parts.items()}, "index"
        )

    def _summary(self) -> Summary:
        reasons = Counter(self.failures).most_common(3)
        facts = {"replicates": self._replicates, "failed": len(self.failures)}
        return Summary(
            "Simulation study", self.table, facts, tuple(f"{n} failed: {why}" for why, n in reasons)
        )

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def study(
    generator: Callable[..., Any],
    estimator: Callable[[Any], Any],
    replicates: int,
    *,
    truth: Mapping[str, float] | None = None,
    alpha: float = 0.05,
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Run ``estimator(generator(seed=...))`` many times, and summarise the estimates.

    A replicate fails if the estimator raises `DataError` or does not converge. Failures are counted
    and left out of the other figures. Any other error stops the study.

    Args:
        generator: Called with ``seed=`` a NumPy generator; ``partial(poisson_trial, 200)`` is one.
        estimator: Takes the data. It returns a result; a test, which has a ``pvalue``; or a dict
            whose values are results, tests, estimates, ``(estimate, se)`` or
            ``(estimate, se, lower, upper)``. A result under the key ``k`` gives terms ``k.term``.
        replicates: How many data sets to draw.
        truth: True values by term, for the bias and the coverage.
        alpha: The level of the intervals, and of the tests that a term is zero.
        seed: The numbers depend on it alone, not on the executor or its number of workers.
        executor: Any ``concurrent.futures`` executor. For processes the two functions must pickle.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
    """
    check_count("replicates", replicates, 2)
    one = partial(_one_replicate, generator, estimator, critical_value(alpha))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        outcomes = replicate(
            one, replicates, seed=seed, label="study", executor=executor, progress=progress
        )
    failed = [outcome for outcome in outcomes if isinstance(outcome, str)]
    if len(failed) == replicates:
        raise DataError(f"Every replicate failed. The first: {failed[0]}")
    if failed:
        warn(
            f"{len(failed)} of {replicates} replicates failed. The first: {failed[0]}",
            ConvergenceWarning,
        )
    return StudyResult(outcomes, {} if truth is None else dict(truth), alpha)


def _one_replicate(
    generator: Callable[..., Any],
    estimator: Callable[[Any], Any],
    critical: float,
    rng: np.random.Generator,
) -> _Outcome | str:
    data = generator(seed=rng)
    try:
        return _read(estimator(data), critical, None)
    except DataError as error:
        return str(error)


def _read(answer: Any, critical: float, name: str | None) -> _Outcome:
    if not getattr(answer, "converged", True):
        raise DataError("The fit did not converge.")
    if hasattr(answer, "params"):
        answer = dict(
            zip(answer.params.index, zip(answer.params, answer.bse, strict=True), strict=True)
        )
    if isinstance(answer, Mapping | pd.Series):
        outcome: _Outcome = {}
        for key, value in answer.items():
            outcome |= _read(value, critical, key if name is None else f"{name}.{key}")
        return outcome
    if hasattr(answer, "pvalue"):
        return {name or "test": (np.nan, np.nan, np.nan, np.nan, float(answer.pvalue))}
    values = np.array(answer, dtype=np.float64, ndmin=1)
    if answer is None or values.shape not in ((1,), (2,), (4,)):
        raise TypeError(f"The estimator returned {answer!r}; see help(recurx.simulate.study).")
    estimate, se = values[0], values[1] if len(values) > 1 else np.nan
    lower, upper = (
        values[2:] if len(values) == 4 else (estimate - critical * se, estimate + critical * se)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        return {name or "estimate": (estimate, se, lower, upper, 2 * ndtr(-abs(estimate / se)))}


def _performance(
    draws: pd.DataFrame, truth: float, alpha: float, replicates: int
) -> tuple[dict[str, float], dict[str, float]]:
    """One term's figures, and their Monte Carlo errors."""
    used = draws[
        np.isfinite(draws["estimate"]) | (draws["estimate"].isna() & draws["pvalue"].notna())
    ]
    if used["pvalue"].notna().any():
        used = used[used["pvalue"].notna() | (used["se"] == 0)]
    estimate, has_interval = used["estimate"], used["lower"].notna()
    covered = ((used["lower"] <= truth) & (truth <= used["upper"])).where(
        has_interval & np.isfinite(truth)
    )
    rejected = ((used["lower"] > 0) | (used["upper"] < 0)).where(
        has_interval, used["pvalue"] < alpha
    )
    rejected = rejected.where(has_interval | used["pvalue"].notna())
    means = {
        "mean_se": used["se"],
        "coverage": covered.astype(float),
        "rejection": rejected.astype(float),
    }
    sd = estimate.std()
    figures = {"truth": truth, "mean": estimate.mean(), "bias": estimate.mean() - truth, "sd": sd}
    figures |= {name: values.mean() for name, values in means.items()} | {
        "failures": replicates - len(used)
    }
    sd_error = ((estimate - estimate.mean()) ** 2).sem() / (2 * sd) if sd > 0 else sd
    errors = {"mean": estimate.sem(), "bias": estimate.sem(), "sd": sd_error}
    return figures, errors | {name: values.sem() for name, values in means.items()}
