"""What all plots share: the axes, the colours, and text that is shown as it was written."""

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from recurx._core.types import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes: TypeAlias = Any

#: Okabe and Ito's palette for colour-blind readers, with its pale yellow last.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
DASHES = ("-", "--", ":", "-.")
MARKERS = ("o", "^", "s", "D", "v", "P", "*", "p")
GREY, PALE = "#555555", "#BBBBBB"
MAX_CURVES = len(COLOURS)
_CURVE = "recurx curve"


class Canvas:
    """The axes of one plot, and the notes to print above them."""

    def __init__(self, ax: Axes | None, height: float | None = None) -> None:
        try:
            import matplotlib
        except ImportError as error:
            raise ImportError(
                "Plots need matplotlib, the extra recurx[plot]: pip install matplotlib."
            ) from error
        self._parses_math = matplotlib.rcParams["text.parse_math"]
        if ax is None:
            from matplotlib import pyplot

            width, usual = matplotlib.rcParams["figure.figsize"]
            ax = pyplot.subplots(figsize=(width, height or usual), layout="constrained")[1]
            ax.spines[["top", "right"]].set_visible(False)
        elif not isinstance(ax, matplotlib.axes.Axes):
            raise TypeError(f"ax must be one matplotlib Axes; got {type(ax).__name__}.")
        self.ax: Axes = ax
        self.notes: list[str] = []

    def text(self, value: object) -> str:
        """Text that matplotlib neither reads as mathematics nor hides from a legend."""
        text = str(value).replace("$", r"\$") if self._parses_math else str(value)
        return f" {text}" if text.startswith("_") else text

    def next_colour(self) -> str:
        """The colour after those of the curves on the axes, so that plots can be laid together."""
        return COLOURS[sum(line.get_gid() == _CURVE for line in self.ax.lines) % len(COLOURS)]

    def curve(self, x: Any, y: Any, label: str = "", **style: Any) -> str:
        """Draw a line, and return its colour."""
        style = {"color": self.next_colour(), "gid": _CURVE} | style
        self.ax.plot(x, y, label=self.text(label), **style)
        return style["color"]

    def band(self, x: Any, table: pd.DataFrame, label: str = "", **style: Any) -> None:
        """Draw a table's ``estimate`` between its ``lower`` and ``upper`` limits."""
        colour = self.curve(x, table["estimate"].to_numpy(), label, **style)
        step = "post" if style.get("drawstyle") == "steps-post" else None
        limits = table["lower"].to_numpy(), table["upper"].to_numpy()
        fill: dict[str, Any] = {"step": step, "color": colour, "alpha": 0.18, "linewidth": 0}
        self.ax.fill_between(x, *limits, **fill)

    def reference(self, *, x: float | None = None, y: float | None = None) -> None:
        """A thin line at the value that means no effect."""
        for draw, value in ((self.ax.axvline, x), (self.ax.axhline, y)):
            if value is not None:
                draw(value, color=GREY, linewidth=0.8, zorder=1)

    def log_scale(self, name: str = "x") -> None:
        """A log scale whose ticks are plain numbers. Call it after drawing."""
        from matplotlib import ticker

        self.ax.set(**{f"{name}scale": "log"})
        axis = self.ax.xaxis if name == "x" else self.ax.yaxis
        low, high = self.ax.get_xlim() if name == "x" else self.ax.get_ylim()
        if high < 8 * low:
            axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        elif high < 1000 * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axis.set_minor_locator(ticker.NullLocator())

    def surface(self, s: Floats, t: Floats, values: Floats, centre: float, label: str) -> None:
        """Colour the cells between edges in s and t: red above ``centre``, and blue below."""
        reach = np.abs(values[np.isfinite(values)] - centre).max(initial=0.0) or 1.0
        scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": centre - reach, "vmax": centre + reach}
        mesh = self.ax.pcolormesh(s, t, np.ma.masked_invalid(values.T), rasterized=True, **scale)
        bar = self.ax.figure.colorbar(mesh, ax=self.ax, label=self.text(label))
        if np.nanmin(values, initial=centre) >= 0:  # as for a ratio or a norm
            bar.ax.set_ylim(max(centre - reach, 0.0), centre + reach)
        self.ax.set_facecolor("#DDDDDD")

    def note_level(self, alpha: float, table: pd.DataFrame, what: str = "pointwise bands") -> None:
        """Give the level of a table's limits, if it has any."""
        if (table["upper"] > table["lower"]).any():
            self.notes.append(f"{100 * (1 - alpha):g}% {what}")

    def note_failure(self, fit: object) -> None:
        if not getattr(fit, "converged", True):
            self.notes.append("the fit did not converge")

    def first_curves(self, n: int, way_out: str) -> int:
        """How many of ``n`` curves there are colours for."""
        if n > MAX_CURVES:
            self.notes.append(f"the first {MAX_CURVES} of {n:,} curves ({way_out})")
        return min(n, MAX_CURVES)

    def finish(self, x: str, y: str, *, crowded: bool = False) -> Axes:
        """Add the labels, the notes and a legend, which goes beside a ``crowded`` plot."""
        ax = self.ax
        ax.set(xlabel=self.text(x), ylabel=self.text(y))
        earlier = ax.get_title("right").replace("\n", " ").split("; ")
        if notes := "; ".join(dict.fromkeys(filter(None, [*earlier, *map(self.text, self.notes)]))):
            inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
            lines = textwrap.fill(notes, max(int(15 * inches), 20), break_on_hyphens=False)
            ax.set_title(lines, loc="right", fontsize="small", color=GREY)
        if ax.get_legend_handles_labels()[0]:
            beside = {"loc": "upper left", "bbox_to_anchor": (1, 1)}
            ax.legend(
                edgecolor="none", fontsize="small", **(beside if crowded else {"loc": "best"})
            )
        return ax


def describe(
    values: Mapping[Any, object], lead: str | None = None, words: Mapping[str, str] | None = None
) -> str:
    """A legend's entry, such as ``trt = 1, site = B``. ``words`` renames the columns."""
    named = (((words or {}).get(name, name), brief(value)) for name, value in values.items())
    parts = [value if name == "" else f"{name} = {value}" for name, value in named]
    return ", ".join(filter(None, [lead, *parts]))


def brief(value: object) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.0f}" if 1000 <= abs(float(value)) < 1e15 else f"{value:.4g}"
    return str(value)


def with_unit(label: str, unit: str | None) -> str:
    """An axis of time, with its unit where the data have one."""
    return f"{label} ({unit})" if unit else label
