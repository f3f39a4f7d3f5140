"""Progress bars, and the one meaning of the option ``progress``.

None shows them in a terminal or a notebook, True anywhere, and False nowhere. A bar appears only
once a call has run for a second, and tqdm is not imported before that. Work inside a counted loop,
such as the fits of a bootstrap, shows no bar of its own.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from importlib.util import find_spec
from threading import Lock
from time import monotonic
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

DELAY = 1.0


class Bar:
    """A count of work done. Without a ``total`` it counts the steps of a fit."""

    def __init__(self, total: int | None, label: str, wanted: bool, due: float) -> None:
        self.total, self.label, self.wanted, self.due = total, label, wanted, due
        self._count, self._lock = 0, Lock()
        self._drawn: Any = None

    def update(self, n: int = 1) -> None:
        """Count ``n`` more, from any thread."""
        if not self.wanted:
            return
        with self._lock:
            self._count += n
            if self._drawn is not None:
                self._drawn.update(n)
            elif monotonic() >= self.due:
                self._drawn = self._draw()

    def counting(
        self, task: Callable[[T], R], size: Callable[[T], int] = lambda _: 1
    ) -> Callable[[T], R]:
        """The same task, counted whenever it finishes."""

        def counted(item: T) -> R:
            result = task(item)
            self.update(size(item))
            return result

        return counted

    def erase(self) -> None:
        """Take the bar off the screen until its next update."""
        if self._drawn is not None:
            self._drawn.close()
            self._drawn = None

    def _draw(self) -> Any:
        # In a notebook without ipywidgets, tqdm.auto would warn before falling back on text.
        if _in_notebook() and find_spec("ipywidgets"):
            from tqdm.auto import tqdm
        else:
            from tqdm import tqdm
        layout = "{desc}: step {n} [{elapsed}]" if self.total is None else None
        return tqdm(
            desc=self.label, total=self.total, initial=self._count, leave=False, bar_format=layout
        )


_current: ContextVar[Bar | None] = ContextVar("recurx_bar", default=None)


@contextmanager
def progress_bar(total: int | None, label: str, progress: bool | None) -> Iterator[Bar]:
    """A bar for a loop of ``total`` items. It takes the place of the bar of the fit around it."""
    if not (progress is None or isinstance(progress, bool | np.bool_)):
        raise ValueError(f"progress must be True, False or None; got {progress!r}.")
    wanted, due = _is_watched() if progress is None else bool(progress), monotonic() + DELAY
    if (outer := _current.get()) is not None:
        if outer.total is None:
            outer.erase()
            wanted, due = wanted and outer.wanted, outer.due
        else:
            wanted = False
    bar = Bar(total, label, wanted, due)
    token = _current.set(bar)
    try:
        yield bar
    finally:
        _current.reset(token)
        bar.erase()


def fitting(progress: bool | None) -> AbstractContextManager[Bar]:
    """Wrap a fit, so that `count_step` and `stage` inside it follow its ``progress``."""
    return progress_bar(None, "fitting", progress)


def stage(total: int, label: str) -> AbstractContextManager[Bar]:
    """A bar for a loop deep inside a fit, shown if the fit's is."""
    return progress_bar(total, label, _current.get() is not None)


def count_step() -> None:
    """Count one step of the fit that is running, if any."""
    if (bar := _current.get()) is not None and bar.total is None:
        bar.update()


def _in_notebook() -> bool:
    """Whether a kernel is running, and not merely imported."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None


def _is_watched() -> bool:
    try:
        return _in_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError):  # no stream, as under pythonw, or a closed one
        return False
