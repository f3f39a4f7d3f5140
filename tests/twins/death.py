"""Ghosh and Lin's estimators on arrays of subjects by times."""

import numpy as np
import pandas as pd


def mortal_cohort(seed, n=24, *, whole_days=False):
    """Unbroken follow-up from 0. A row may end in both an event and death."""
    rng = np.random.default_rng(seed)
    rows = []
    for i in range(n):
        fixed = {"id": i, "x": rng.normal(), "arm": i % 2, "site": "ab"[i // 2 % 2]}
        fixed |= {"family": i // 3, "w": rng.uniform(0.5, 2)}
        gaps = rng.exponential(2, rng.integers(1, 6))
        stops, dies = np.cumsum(np.ceil(gaps) if whole_days else gaps), rng.random() < 0.45
        for start, stop in zip([0, *stops], stops, strict=False):
            row = {"start": start, "stop": stop, "event": int(rng.random() < 0.75)}
            rows.append(fixed | row | {"dies": int(dies and stop == stops[-1])})
    return pd.DataFrame(rows)


def dense(frame):
    """The times; subjects by times at risk, events and deaths; and a row per subject."""
    times = np.unique(frame[["start", "stop"]])
    start, stop = (frame[[name]].to_numpy() for name in ("start", "stop"))
    ends = [(stop == times) * frame[[name]].to_numpy() for name in ("event", "dies")]
    owner = 1.0 * (frame["id"].to_numpy() == np.unique(frame["id"])[:, None])
    arrays = [owner @ part for part in [(start < times) & (times <= stop), *ends]]
    return times, *arrays, frame.groupby("id").first()


def share(numerator, denominator):
    return numerator / np.where(denominator > 0, denominator, np.inf)


def just_before(hazard):
    return np.append(1, np.cumprod(1 - hazard)[:-1])


def mean_and_time_alive(frame, horizon):
    times, y, dn, dd, subjects = dense(frame)
    w = subjects["w"].to_numpy()
    alive = just_before(share(w @ dd, w @ y))
    width = np.diff(np.minimum(times, horizon), prepend=0) * (w @ y > 0)
    return (alive * share(w @ dn, w @ y))[times <= horizon].sum(), alive @ width


def regression(frame, columns, *, strata=None, censoring=None):
    """The coefficients, and a function of a time that gives each stratum's baseline."""
    times, y, dn, dd, subjects = dense(frame)
    w, x = subjects["w"].to_numpy(), subjects[columns].to_numpy(float)
    stratum, level = (np.zeros(len(w)) if c is None else subjects[c] for c in (strata, censoring))
    censored = (y > np.column_stack([y[:, 1:], 0 * w])) - dd
    at_risk = y.copy()
    for i in np.flatnonzero(dd.any(axis=1)):
        peers = w * ((stratum == np.asarray(stratum)[i]) & (level == np.asarray(level)[i]))
        g, death = just_before(share(peers @ censored, peers @ (y - dd))), dd[i].argmax()
        at_risk[i, death:] = g[death:] / g[death]
    beta = np.zeros(x.shape[1])
    for _ in range(8):
        score, information, jumps = 0, 0, []
        for value in np.unique(stratum):
            own = w * np.asarray(stratum == value)
            risk, events = at_risk * (own * np.exp(x @ beta))[:, None], dn * own[:, None]
            jumps.append(share(events.sum(0), risk.sum(0)))
            centred = x[:, None] - share(x.T @ risk, risk.sum(0)).T
            score += np.einsum("it,itj->j", events, centred)
            information += np.einsum("it,itj,itk->jk", risk * jumps[-1], centred, centred)
        beta += np.linalg.solve(information, score)
    return beta, lambda time: np.array(jumps) @ (times <= time)
