"""Simulation studies: generate, estimate, and summarise how the estimator behaves."""

import inspect
import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import nullcontext
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from recurx._errors import ConvergenceWarning, DataError, check_count, first_few, warn
from recurx._inference.intervals import critical_value
from recurx._inference.resampling import Seed, replicate
from recurx._inference.summary import Summary

_Outcome = dict[str, tuple[float, float, float, float, float]]
_Errors = type[Exception] | tuple[type[Exception], ...]
_FIELDS = ["estimate", "se", "lower", "upper", "pvalue"]


class StudyResult:
    """The outcome of `study`.

    Attributes:
        table: By term: ``truth``, ``mean``, ``bias``, ``sd``, ``mean_se``, ``coverage``,
            ``rejection`` and ``failures``.
        monte_carlo_error: The standard errors of that table's figures.
        draws: By replicate and term: ``estimate``, ``se``, ``lower``, ``upper`` and ``pvalue``.
        failures: The reason for each failed replicate, by its number. The table's count adds
            the replicates in which that term alone was not finite.
    """

    def __init__(
        self, outcomes: list[_Outcome | str], truth: dict[str, float] | float, alpha: float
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
        truth = _by_term(truth, list(draws["term"].unique()))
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

    def _losses(self) -> tuple[str, ...]:
        """What was left out of the figures, in words."""
        notes = [f"{n} failed: {why}" for why, n in Counter(self.failures).most_common(3)]
        alone = self.table["failures"] - len(self.failures)
        if alone.any():
            terms = first_few(f"{term} in {n}" for term, n in alone[alone > 0].items())
            notes.append(f"An estimate, error or p-value was missing or infinite: {terms}.")
        return tuple(notes)

    def _summary(self) -> Summary:
        facts = {"replicates": self._replicates, "failed": len(self.failures)}
        return Summary("Simulation study", self.table, facts, self._losses())

    def __repr__(self) -> str:
        return repr(self._summary())

    def _repr_html_(self) -> str:
        return self._summary()._repr_html_()


def study(
    generator: Callable[..., Any],
    estimator: Callable[..., Any],
    replicates: int,
    *,
    truth: Mapping[str, float] | float | None = None,
    alpha: float = 0.05,
    catch: _Errors = (DataError, np.linalg.LinAlgError),
    seed: Seed = None,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> StudyResult:
    """Run ``estimator(generator(seed=...))`` many times, and summarise the estimates.

    A replicate fails if the estimator raises one of ``catch`` or does not converge. Failures are
    counted, warned of and left out of the other figures. Any other error stops the study.

    Args:
        generator: Called with ``seed=`` a NumPy generator; ``partial(poisson_trial, 200)`` is one.
        estimator: Takes the data. It returns a result; a test, which has a ``pvalue``; or a dict
            whose values are results, tests, estimates, ``(estimate, se)`` or
            ``(estimate, se, lower, upper)``. A result under the key ``k`` gives terms ``k.term``.
            If it has a ``seed`` argument that is not set, it gets the replicate's generator.
        replicates: How many data sets to draw.
        truth: True values by term, for the bias and the coverage; a number if there is one term.
        alpha: The level of the intervals, and of the tests that a term is zero.
        catch: The exceptions that count as a failed replicate.
        seed: The numbers depend on it alone, not on the executor or its number of workers.
        executor: Any ``concurrent.futures`` executor. For processes the two functions must pickle.
        progress: Whether to show a bar; by default only in a terminal or a notebook.

    Returns:
        Each replicate's estimates, and their summary by term with its Monte Carlo errors.

    Examples:
        >>> from functools import partial
        >>> trial = partial(rx.simulate.poisson_trial, 50)
        >>> fit = partial(rx.proportional_rates, formula="trt")
        >>> rx.simulate.study(trial, fit, 3, seed=0).table.index.tolist()
        ['trt']
    """
    check_count("replicates", replicates, 2)
    for name, function in {"generator": generator, "estimator": estimator}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function; got a {type(function).__name__}.")
    catch = catch if isinstance(catch, tuple) else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in catch):
        raise TypeError(f"catch must be an exception class or a tuple of them; got {catch!r}.")
    true_values = _read_truth(truth)
    one = _Replicate(
        generator, estimator, _wants_seed(estimator), critical_value(alpha), catch, os.getpid()
    )
    with _quiet():
        outcomes = replicate(
            one, replicates, seed=seed, label="study", executor=executor, progress=progress
        )
    if all(isinstance(outcome, str) for outcome in outcomes):
        raise DataError(f"Every replicate failed. The first: {outcomes[0]}")
    result = StudyResult(outcomes, true_values, alpha)
    if losses := result._losses():
        warn(
            f"Of {replicates} replicates, some were left out. {' '.join(losses)}",
            ConvergenceWarning,
        )
    return result


def _quiet() -> warnings.catch_warnings:
    """Fits that do not converge are counted, so they need not each warn."""
    return warnings.catch_warnings(action="ignore", category=ConvergenceWarning)


def _read_truth(truth: Any) -> dict[str, float] | float:
    if isinstance(truth, Real):
        return float(truth)
    try:
        return {} if truth is None else {str(term): float(value) for term, value in truth.items()}
    except (AttributeError, TypeError, ValueError):
        raise TypeError(f"truth must be a number, or numbers by term; got {truth!r}.") from None


def _by_term(truth: dict[str, float] | float, terms: list[str]) -> dict[str, float]:
    if not terms:
        raise ValueError("The estimator returns no estimates.")
    returned = f"the estimator returns {first_few(terms, 20)}"
    if not isinstance(truth, dict):
        if len(terms) > 1:
            raise ValueError(f"truth is one number, but {returned}; give it by term.")
        return {terms[0]: truth}
    if unknown := set(truth) - set(terms):
        raise ValueError(f"truth names {first_few(sorted(unknown))}, but {returned}.")
    return truth


def _wants_seed(estimator: Callable[..., Any]) -> bool:
    try:
        names = inspect.signature(estimator).parameters
    except (TypeError, ValueError):
        return False
    unset = (None, inspect.Parameter.empty)
    return "seed" in list(names)[1:] and any(names["seed"].default is value for value in unset)


@dataclass(frozen=True)
class _Replicate:
    generator: Callable[..., Any]
    estimator: Callable[..., Any]
    seeded: bool
    critical: float
    catch: tuple[type[Exception], ...]
    caller: int
    """The id of the process that runs the study."""

    def __call__(self, rng: np.random.Generator) -> _Outcome | str:
        data = self.generator(seed=rng)
        # The caller's threads share its warning filters, and must not change them.
        with nullcontext() if os.getpid() == self.caller else _quiet():
            try:
                answer = self.estimator(data, **({"seed": rng} if self.seeded else {}))
            except self.catch as error:
                return str(error) if isinstance(error, DataError) else repr(error)
        try:
            return _read(answer, self.critical, None)
        except DataError as error:
            return str(error)


def _read(answer: Any, critical: float, name: str | None) -> _Outcome:
    if not getattr(answer, "converged", True):
        raise DataError("The fit did not converge.")
    if hasattr(answer, "params"):
        params = pd.Series(answer.params)
        answer = dict(zip(params.index, zip(params, answer.bse, strict=True), strict=True))
    if isinstance(answer, Mapping | pd.Series):
        outcome: _Outcome = {}
        for key, value in answer.items():
            outcome |= _read(value, critical, str(key) if name is None else f"{name}.{key}")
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
    used = used[~np.isinf(used["se"])]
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
