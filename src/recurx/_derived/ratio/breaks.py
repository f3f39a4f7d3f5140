"""Where a form jumps or bends: lines of constant s, t or t - s, along which tiles are cut.

Tiles are checked and split afterwards, which shows up a missed break unless its piece is narrow.
"""

from collections.abc import Callable, Collection, Iterable, Mapping

import numpy as np

from recurx._core.types import Bools, Floats
from recurx._derived.ratio.thresholds import Snap
from recurx._derived.ratio.tiles import Tile, Tiling, TimePairs, tiles_between
from recurx._errors import DataError

Probe = Callable[[TimePairs], Floats]
"""A row per point, with a column for anything that the form computes there."""

_SCAN = 1024
_MAX_TILES = 20_000
#: Fractions that are no round numbers, so that probes fall on no break by chance.
_SPOTS = (np.arange(12) + 0.41421356) / 12


def first_tiling(
    probe: Probe,
    plane: Tile,
    slack: float,
    hints: Collection[float],
    declared: Mapping[str, Iterable[float]],
    *,
    lag_only: bool,
    snap: Snap = lambda _, values: values,
) -> Tiling:
    """Cut the plane at the breaks ``declared``, and at those of ``hints`` and the jumps found by
    a scan that prove to be breaks. Ties on a line join the side whose value they share."""
    numbers = {0.0, *hints, *(-value for value in hints)}
    sure = {name: {*map(float, declared.get(name, ()))} for name in TimePairs._fields}
    sure["lag"] |= {-value for value in sure["lag"]}
    limits = {"s": plane[0:2], "t": plane[2:4], "lag": (plane.t0 - plane.s1, plane.t1 - plane.s0)}
    lines = {name: numbers | sure[name] for name in limits}
    for name, found in _jumps(probe, plane, lines).items():
        lines[name] |= {*snap(name, np.array([*found], np.float64)).tolist()}
    inside = {
        name: np.array(sorted(v for v in lines[name] if low + 2 * slack < v <= high))
        for name, (low, high) in limits.items()
    }
    trials = {name: _crossings(name, inside, plane, slack) for name in limits}
    points = [TimePairs(*(each.ravel() for each in trial[:3])) for trial in trials.values()]
    parts = np.split(probe(TimePairs.joined(points)), np.cumsum([len(p.s) for p in points]))
    edges: dict[str, list[float]] = {name: [] for name in limits}
    for (name, trial), part in zip(trials.items(), parts, strict=False):
        values = part.reshape(*trial[0].shape, part.shape[1])
        for line, across, usable in zip(inside[name], values, trial[3], strict=True):
            sides = _sides(across[usable], forced=line in sure[name])
            edges[name] += [float(line) + side * slack for side in sides]
    if (count := np.prod([len(each) + 1.0 for each in edges.values()])) > _MAX_TILES:
        raise DataError(f"The form has up to {count:,.0f} pieces; the limit is {_MAX_TILES:,}.")
    return Tiling(tiles_between(plane, edges, slack), slack, inside, lag_only)


def _crossings(
    name: str, lines: dict[str, Floats], plane: Tile, slack: float
) -> tuple[Floats, Floats, Floats, Bools]:
    """s, t and lag, as lines by places along them by 7 steps across; and the places to use."""
    low, high = plane[2:4] if name == "s" else plane[0:2]
    span, line = max(plane.s1 - plane.s0, plane.t1 - plane.t0), lines[name][:, None]
    step = max(1e-11 * span, 64 * np.spacing(max(abs(plane.s1), abs(plane.t1))))
    across = np.array([-2e-5 * span, -1e-5 * span, -step, 0, step, 1e-5 * span, 2e-5 * span])
    other = _between(lines["t" if name == "s" else "s"], low, high)
    along = np.concatenate([low + (high - low) * _SPOTS, other]) + 0 * line
    if name == "lag":
        near = _between(lines["t"], plane.t0, plane.t1) - line
    else:
        near = line + _between(lines["lag"], -span, span) * (1 if name == "s" else -1)
    moved, fixed = np.broadcast_arrays(
        line[:, :, None] + across, np.concatenate([along, near], axis=1)[:, :, None]
    )
    if name == "lag":
        s, t, lag = TimePairs.on_line(fixed, moved, slack)
    else:
        s, t, lag = TimePairs.of(moved, fixed) if name == "s" else TimePairs.of(fixed, moved)
    usable = (plane.s0 < s) & (s <= plane.s1) & (plane.t0 < t) & (t <= plane.t1)
    usable = usable[:, :, 3] & ((t - s)[:, :, 3] > plane.d0)
    # Steps may leave the plane, where a form need not be defined; they are held at its edge.
    s, t = np.clip(s, plane.s0, plane.s1), np.clip(t, plane.t0, plane.t1)
    return s, t, np.minimum(lag, max(plane.t1 - plane.s0, plane.s1 - plane.t0)), usable


def _between(lines: Floats, low: float, high: float) -> Floats:
    edges = np.concatenate([[low], lines, [high]])
    return edges[:-1] + 0.43429448 * np.diff(edges)


def _sides(values: Floats, *, forced: bool) -> list[int]:
    """From values of shape (places, 7 steps, columns): cut before the line, after it, or both."""
    far_left, left, before, on, past, right, far_right = values.transpose(1, 0, 2)
    with np.errstate(invalid="ignore"):
        size = np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(axis=(0, 1), initial=0)
        slopes = left - far_left, far_right - right
        noise = 1e-9 * size + 1e-4 * np.maximum(np.abs(slopes[0]), np.abs(slopes[1]))
        sides = [
            side for side, near in ((-1, before), (1, past)) if not (abs(on - near) <= noise).all()
        ]
        bend = np.abs(right - 2 * on + left) > 1e-10 * size + 4 * (
            np.abs(on - 2 * left + far_left) + np.abs(on - 2 * right + far_right)
        )
    return sides or [1] * bool(forced or bend.any())


def _jumps(probe: Probe, plane: Tile, known: dict[str, set[float]]) -> dict[str, set[float]]:
    """Scan a few lines for jumps, and close in on those at no known value."""
    s0, s1, t0, t1 = plane[:4]
    spots = [0.0271828, 0.4771213, 0.9424778]
    begin = [(s0 + (s1 - s0) * u, t0) for u in spots] + [(s0, t0 + (t1 - t0) * u) for u in spots]
    low = np.array(begin)
    high = np.where(np.arange(6)[:, None] // 3 == [1, 0], [s1, t1], low)
    # Pieces are narrowest at short lags, so two more lines cross the diagonal at close range.
    middle = max(s0, t0) + 0.4142136 * (min(s1, t1) - max(s0, t0))
    reach = np.array([[0.0, 0.0314159], [0.0, 0.000314159]]) * (min(s1, t1) - max(s0, t0))
    if (reach[:, 1] > 0).all():
        low, high = np.vstack([low, middle - reach]), np.vstack([high, middle + 1.1 * reach])

    def changes(low: Floats, high: Floats, n: int) -> tuple[Floats, Floats]:
        points = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, n + 1)[:, None]
        values = np.nan_to_num(probe(TimePairs.of(*points.reshape(-1, 2).T)), posinf=0, neginf=0)
        values /= np.maximum(np.abs(values).max(axis=0), 1e-300)
        return points, np.abs(np.diff(values.reshape(len(low), n + 1, -1), axis=1))

    points, change = changes(low, high, _SCAN)
    sudden = change[:, 1:-1] > 1e-9 + 4 * (change[:, :-2] + change[:, 2:])
    line, place = np.nonzero(sudden.any(axis=2))
    low, high = points[line, place + 1], points[line, place + 2]
    new = np.ones(len(low), np.bool_)
    for name, direction in (("s", [1, 0]), ("t", [0, 1]), ("lag", [-1, 1])):
        first, last = np.sort([low @ direction, high @ direction], axis=0)
        values = np.array(sorted(known[name]))
        new &= values.searchsorted(first) == values.searchsorted(last, "right")
    if not new.any():
        return {}
    low, high, rows = low[new], high[new], np.arange(new.sum())
    for _ in range(8):
        points, change = changes(low, high, 64)
        place = change.max(axis=2).argmax(axis=1)
        low, high = points[rows, place], points[rows, place + 1]
    digits = 13 - int(np.ceil(np.log10(max(map(abs, plane[:4])))))
    (s, t), along_s = high.T, line[new] // 3 == 1
    found = {"s": s[along_s], "t": t[~along_s], "lag": np.append(t - s, s - t)}
    return {name: {round(float(v), digits) for v in values} for name, values in found.items()}
