"""Errors and warnings that code written for lifelines catches, and that are recurx's own too."""

import sys
from functools import cache
from typing import Any

from recurx._errors import ConvergenceWarning, DataError, DataWarning


class BadValues(DataError, TypeError):
    """Missing or infinite values, for which lifelines raises TypeError."""


def convergence_error(message: str) -> DataError:
    return _instance(DataError, "ConvergenceError", message)


def convergence_warning() -> type[Warning]:
    return _category(ConvergenceWarning, "ConvergenceWarning")


def assumption_error(message: str) -> DataError:
    return _instance(DataError, "ProportionalHazardAssumptionError", message)


def stat_error(message: str) -> DataError:
    return _instance(DataError, "StatError", message)


def statistical_warning() -> type[Warning]:
    return _category(DataWarning, "StatisticalWarning")


def _category(ours: type, name: str) -> type:
    # Code that names one of lifelines' classes has imported it, so this never needs to.
    theirs = getattr(sys.modules.get("lifelines.exceptions"), name, None)
    return ours if theirs is None else _both(ours, theirs)


def _instance(ours: type, name: str, message: str) -> Any:
    return _category(ours, name)(message)


@cache
def _both(ours: type, theirs: type) -> type:
    def rebuild(self: Exception) -> tuple[Any, ...]:
        return _instance, (ours, theirs.__name__, str(self))

    return type(theirs.__name__, (ours, theirs), {"__reduce__": rebuild, "__module__": __name__})
