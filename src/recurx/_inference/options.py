"""The options that regressions share: declared, documented and checked here alone."""

import inspect
import re
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, fields
from functools import wraps
from typing import Any, TypedDict, TypeVar, cast

import numpy as np

from recurx._core.threads import parallel
from recurx._data.event_data import EventData, check_data, is_partitioned, study_of, summable_of
from recurx._data.formula import Formula
from recurx._data.sample import Names, Sample, Summable
from recurx._data.selection import select_sample
from recurx._errors import (
    called_function,
    check_count,
    check_numbers,
    check_option,
    needs_memory,
    noting_cautions,
)
from recurx._inference.newton import MAX_ITER, TOLERANCE
from recurx._inference.progress import fitting
from recurx._inference.resampling import N_BOOT, Seed

F = TypeVar("F", bound=Callable[..., Any])

#: The options of a solver that iterates.
SOLVER = ("init", "max_iter", "tol")
#: The options that mean nothing without coefficients.
NOT_A_REGRESSION = (
    *("strata", "by_type", "offset", "aliased", "variance", *SOLVER),
    *("n_boot", "seed", "executor", "progress"),
)


class Shared(TypedDict, total=False):
    """The fields of `FitOptions`, as keywords."""

    strata: Names
    by_type: Names | bool
    cluster: str | None
    weights: str | None
    offset: str | None
    tau: float | None
    missing: str
    aliased: str
    variance: str | None
    init: Any
    max_iter: int
    tol: float
    n_boot: int
    seed: Seed
    executor: Executor | None
    progress: bool | None
    n_threads: int | None


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """The options of a fit.

    Args:
        strata: Columns whose combinations get a baseline each.
        by_type: Terms that get a coefficient per event type; True for all.
        cluster: A column of independent groups of subjects. By default each subject is one.
        weights: A column of sampling weights.
        offset: A column added to the linear predictor, like ``offset(...)`` in the formula.
        tau: The end of the analysis. Later events, exposure and visits are left out.
        missing: ``"drop"`` leaves out follow-up with a missing value in a column used.
        aliased: ``"drop"`` leaves out, and lists, the terms that are constant or collinear.
        variance: {variances}, or None.
        init: Starting values, in order or by name. ``max_iter=0`` evaluates the model there.
        max_iter: The most Newton steps, also in each replicate.
        tol: The size of a step in the linear predictor that counts as converged.
        n_boot: The number of bootstrap replicates.
        seed: For anything random.
        executor: Runs the replicates.
        progress: Whether to show a bar; by default only in a terminal or a notebook.
        n_threads: By default every available core. The result does not depend on it.
    """

    strata: Names = None
    by_type: Names | bool = None
    cluster: str | None = None
    weights: str | None = None
    offset: str | None = None
    tau: float | None = None
    missing: str = "raise"
    aliased: str = "raise"
    variance: str | None = "robust"
    init: Any = None
    max_iter: int = MAX_ITER
    tol: float = TOLERANCE
    n_boot: int = N_BOOT
    seed: Seed = None
    executor: Executor | None = None
    progress: bool | None = None
    n_threads: int | None = None

    def __post_init__(self) -> None:
        for option in ("cluster", "weights"):
            if not ((name := getattr(self, option)) is None or np.isscalar(name)):
                raise TypeError(f"{option} is the name of one column; got {type(name).__name__}.")
        if not (self.offset is None or (isinstance(self.offset, str) and "`" not in self.offset)):
            raise TypeError(
                f"offset is the name of one column, without back quotes; got {self.offset!r}."
            )
        check_option("missing", self.missing, ("raise", "drop"))
        check_option("aliased", self.aliased, ("raise", "drop"))
        check_count("max_iter", self.max_iter, 0)
        check_numbers("(0, 1)", tol=self.tol)

    def with_offset(self, formula: str) -> str:
        if self.offset is None or not isinstance(formula, str):
            return formula
        return f"{formula.strip() or '1'} + offset(`{self.offset}`)"

    def formula(self, data: EventData, text: str) -> Formula:
        """The formula over the data's columns, with any offset."""
        check_data(data)
        return Formula(self.with_offset(text), data.columns)

    def sample(self, data: EventData, columns: Sequence[str], **more: Any) -> Sample:
        """The spells, in memory. ``more`` are further options of `select_sample`."""
        return select_sample(study_of(data), columns, **self._selection | more)

    def summable(self, data: EventData, columns: Sequence[str], **more: Any) -> Summable:
        """The same for an equation that asks only for sums, so the data may be in partitions."""
        if is_partitioned(data) and self.variance in ("bootstrap", "jackknife"):
            raise needs_memory(f"{called_function()} with variance={self.variance!r}")
        return summable_of(data, columns, **self._selection | more)

    @property
    def resampling(self) -> dict[str, Any]:
        """The keywords of `replicate` and `bootstrap`."""
        return {"seed": self.seed, "executor": self.executor, "progress": self.progress}

    @property
    def _selection(self) -> dict[str, Any]:
        names = ("strata", "cluster", "weights", "missing", "tau")
        return {name: getattr(self, name) for name in names}


def fit_call(*, without: Collection[str] = (), variances: Sequence[str] = ()) -> Callable[[F], F]:
    """Make a function with ``**shared`` a public fit.

    Its signature and docstring gain the shared options, but those ``without`` and its own. It runs
    with its threads and its progress bar, and its `caution`s reach its result. ``variances`` are
    those that it has beside the three that every regression has.
    """
    kinds = ("robust", "jackknife", "bootstrap", *variances)

    def decorate(function: F) -> F:
        declared = inspect.signature(function)
        *own, _ = declared.parameters.values()
        added = [
            inspect.Parameter(
                each.name,
                inspect.Parameter.KEYWORD_ONLY,
                default=each.default,
                annotation=each.type,
            )
            for each in fields(FitOptions)
            if each.name not in (*without, *declared.parameters)
        ]
        signature = declared.replace(parameters=[*own, *added])

        @wraps(function)
        def _run(*arguments: Any, **given: Any) -> Any:
            for name in given.keys() - signature.parameters.keys():
                raise TypeError(
                    f"{function.__name__}() got an unexpected keyword argument {name!r}"
                )
            check_option("variance", given.get("variance"), (*kinds, None))
            threads, progress = given.get("n_threads"), given.get("progress")
            with parallel(threads), fitting(progress), noting_cautions():
                return function(*arguments, **given)

        vars(_run)["__signature__"] = signature
        _run.__doc__ = _documented(function.__doc__ or "", [each.name for each in added], kinds)
        return cast(F, _run)

    return decorate


def _documented(text: str, names: Sequence[str], kinds: Sequence[str]) -> str:
    """The docstring with a line under "Args:" for each option that has none."""
    shared = inspect.cleandoc(FitOptions.__doc__ or "").format(
        variances=", ".join(f'``"{kind}"``' for kind in kinds)
    )
    text, lines = inspect.cleandoc(text), {}
    for line in shared.splitlines():
        lines[line.strip().partition(":")[0]] = f"\n{line}"
    more = "".join(lines.get(name, "") for name in names if f"\n    {name}:" not in text)
    return re.sub(r"\nArgs:(\n +\S.*)+", lambda block: block[0] + more, text, count=1)
