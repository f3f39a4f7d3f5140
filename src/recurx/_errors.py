"""The package's exceptions and warnings, and the helpers that word them."""

import math
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from numbers import Real

_RANGES = {
    "any": ("a finite number", lambda x: True),
    "positive": ("a positive number", lambda x: x > 0),
    "non-negative": ("a number of at least 0", lambda x: x >= 0),
    "(0, 1)": ("between 0 and 1, both excluded", lambda x: 0 < x < 1),
    "[0, 1)": ("at least 0 and below 1", lambda x: 0 <= x < 1),
}


class DataError(ValueError):
    """The data cannot be used as given. The message names the column, the ids and the way out."""


class NoRowsError(DataError):
    """Nothing is left of the data, which is no fault in one partition of many."""

    def __init__(self, message: str, dropped: Mapping[str, int] | None = None) -> None:
        super().__init__(message)
        self.dropped = dict(dropped or {})


class AliasedError(DataError):
    """The data cannot tell the coefficients at ``positions`` from the others or the baseline."""

    def __init__(self, message: str, positions: Iterable[int] = ()) -> None:
        super().__init__(message)
        self.positions = sorted(map(int, positions))


class DataWarning(UserWarning):
    """The data can be used, but something in it looks unintended."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before it converged, or a coefficient is heading for infinity."""


_PACKAGE = os.path.dirname(__file__) + os.sep
_held: ContextVar[list[Warning] | None] = ContextVar("recurx_warnings", default=None)
_cautions: ContextVar[list[str] | None] = ContextVar("recurx_cautions", default=None)


def warn(message: str, category: type[Warning]) -> None:
    """Warn, pointing at the first line outside recurx."""
    if (held := _held.get()) is not None:
        held.append(category(message))
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def caution(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, and have the result that is being fitted say so too. It is saved, so name no id."""
    if (noted := _cautions.get()) is not None:
        if message in noted:
            return
        noted.append(message)
    warn(message, category)


def cautions() -> list[str]:
    """The cautions given so far within `noting_cautions`."""
    return list(_cautions.get() or ())


@contextmanager
def noting_cautions() -> Iterator[None]:
    token = _cautions.set([])
    try:
        yield
    finally:
        _cautions.reset(token)


@contextmanager
def holding_warnings() -> Iterator[list[Warning]]:
    """Collect this thread's warnings, and keep its cautions from the fit around it.

    ``warnings.catch_warnings`` is not thread-safe.
    """
    held: list[Warning] = []
    token = _held.set(held)
    try:
        with noting_cautions():
            yield held
    finally:
        _held.reset(token)


def needs_memory(what: str | None = None) -> ValueError:
    """The refusal of partitioned data. By default it names the function that the user called."""
    return ValueError(
        f"{what or called_function()} is not supported on a Dask DataFrame. It needs the data in "
        "memory: build them from frame.compute(), or from a sample of the subjects."
    )


def called_function() -> str:
    """The name of the function of this package that the user called."""
    frame, name = sys._getframe(), "This"
    while frame.f_back is not None:
        code, frame = frame.f_code, frame.f_back
        if code.co_filename.startswith(_PACKAGE):
            name = name if code.co_name.startswith("_") else code.co_name
        elif not code.co_filename.endswith("functools.py"):
            break
    return name


def first_few(values: Iterable[object], limit: int = 5) -> str:
    """List the first values for a message: ``17, 204, 311, ...``."""
    shown = [str(value) for value in islice(values, limit + 1)]
    return ", ".join(shown if len(shown) <= limit else [*shown[:limit], "..."])


def check_option(name: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not among an option's choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: object, minimum: int) -> None:
    """Refuse anything but a whole number of at least ``minimum``."""
    index = getattr(value, "__index__", None)
    if index is None or isinstance(value, bool) or index() < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")


def check_numbers(kind: str, **settings: object) -> None:
    """Refuse any setting that is not a finite number in the range ``kind``."""
    wanted, accepts = _RANGES[kind]
    for name, value in settings.items():
        is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if not (is_number and accepts(value)):
            raise ValueError(f"{name} must be {wanted}; got {value!r}.")
