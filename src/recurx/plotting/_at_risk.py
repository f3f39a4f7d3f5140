"""The table of numbers at risk under some curves."""

from collections.abc import Sequence

import numpy as np

from recurx._rates.group_curves import GroupCurves
from recurx.plotting._canvas import GREY, Axes, Canvas


def add_at_risk(ax: Axes, curves: GroupCurves, rows: Sequence[tuple[int, str]]) -> None:
    """A row of counts at the ticks for each of the last curves drawn, given by stratum and name."""
    low, high = ax.get_xlim()
    ticks = np.array([tick for tick in ax.get_xticks() if low <= tick <= high])
    if "at_risk" not in (table := curves.at(ticks)):
        return
    counts = table["at_risk"].to_numpy().reshape(-1, len(ticks))
    canvas, size = Canvas(ax), ax.xaxis.label.get_fontproperties().get_size_in_points()
    digits = len(f"{counts.max():,}")
    # In points: a small digit is about half the size of the font wide.
    room = (
        72 * ax.bbox.width / ax.figure.dpi * np.diff(ticks).min(initial=high - low) / (high - low)
    )
    step = int(np.ceil(0.5 * size * (digits + 1) / room))
    ticks, counts = ticks[::step], counts[:, ::step]
    ax.set_xticks(ticks)
    earlier = sum(text.get_gid() == "at risk" for text in ax.texts)

    def write(text: str, x: float | None, row: int, colour: object, shift: float = 0.0) -> None:
        ax.annotate(
            canvas.text(text),
            (x or 0.0, 0.0),
            (shift, -size * (4.0 + 1.25 * row)),
            ax.transAxes if x is None else ax.get_xaxis_transform(),
            "offset points",
            annotation_clip=False,
            ha="right" if x is None else "center",
            va="top",
            color=colour,
            fontsize="small",
            gid="at risk" if x is None else None,
        )

    margin = -size * (0.5 + 0.25 * digits)
    if not earlier:
        write("At risk", None, 0, GREY, margin)
    lines = list(ax.lines)[-len(rows) :]
    for row, ((stratum, name), line) in enumerate(zip(rows, lines, strict=True), earlier or 1):
        write(name or "all", None, row, line.get_color(), margin)
        for tick, count in zip(ticks, counts[stratum], strict=True):
            write(f"{count:,}", tick, row, line.get_color())
