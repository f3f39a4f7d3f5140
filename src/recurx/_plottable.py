"""The method ``plot()``, which hands over to `recurx.plotting` only when called."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Plottable:
    """Something that `recurx.plotting` can draw."""

    def plot(self, kind: str | None = None, **options: Any) -> "Axes":
        """Draw a plot with matplotlib, and return its axes.

        Args:
            kind: The name of a function of `recurx.plotting` that takes this object. By default it
                is the object's usual plot, which for a regression is ``"forest"``.
            **options: That function's options, such as ``ax``.

        Returns:
            The matplotlib axes.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.plot("baseline").get_ylabel()
            'Baseline mean'
        """
        return import_module("recurx.plotting._kinds").find(self, kind)(self, **options)
