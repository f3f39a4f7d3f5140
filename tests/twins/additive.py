"""Lyu's (2018) equations 3.2, 4.4 and 4.5 on a dense table of rows by times."""

import numpy as np


def _tables(frame, strata, also=()):
    """Per stratum: its rows, times, widths, and weighted at-risk and event tables."""
    for _, rows in frame.groupby(list(strata)) if strata else [(None, frame)]:
        times = np.unique(np.r_[rows.start, rows.stop, also])
        start, stop, w = (rows[name].to_numpy(float)[:, None] for name in ("start", "stop", "w"))
        events = w * (stop == times) * rows.event.to_numpy()[:, None]
        yield (
            rows,
            times,
            np.diff(times, prepend=0),
            w * ((start < times) & (times <= stop)),
            events,
        )


def _over(a, b):
    return a / np.where(b > 0, b, np.inf)


def additive(frame, columns, strata=()):
    a, b = 0, 0
    for rows, _, dt, y, dn in _tables(frame, strata):
        z = rows[columns].to_numpy(float)
        centred = z[:, None] - _over(y.T @ z, y.sum(0)[:, None])
        a += np.einsum("it,itj,itk->jk", y * dt, centred, centred)
        b += np.einsum("it,itj->j", dn, centred)
    return np.linalg.solve(a, b)


def score(frame, parts, strata=()):
    """Equation 4.5. ``parts(rows)`` gives g, h and D."""
    total = 0
    for rows, _, dt, y, dn in _tables(frame, strata):
        g, h, d = parts(rows)
        mean = _over(y.T @ (d * h[:, None]), (h @ y)[:, None])
        total += np.einsum("it,itj->j", dn - y * dt * g[:, None], d[:, None] - mean)
    return total


def baseline(frame, parts, at, strata=()):
    """Equation 4.4, stratum after stratum."""
    values = []
    for rows, times, dt, y, dn in _tables(frame, strata, at):
        g, h, _ = parts(rows)
        jumps = _over(dn.sum(0) - g @ y * dt, h @ y)
        values += [jumps[times <= t].sum() for t in at]
    return np.array(values)
