"""A cohort with deaths on whole days, as subjects by days, and a dense Breslow fit to it."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import fsolve

import recurx as rx

HF_ACTION = Path(__file__).parents[3] / "shared" / "data" / "hfactioncpx12.csv"


def cohort(n, seed=0, days=30):
    """Subjects and events on whole days. Frailty drives death, and covariates the censoring."""
    rng = np.random.default_rng(seed)
    s = pd.DataFrame({"id": np.arange(n), "trt": rng.integers(0, 2, n), "age": rng.normal(size=n)})
    u = rng.gamma(2, 0.5, n)
    death = np.ceil(rng.exponential(days / u))
    lost = np.ceil(rng.exponential(days * np.exp(-0.6 * s.trt - 0.7 * s.age))).clip(max=days)
    s = s.assign(stop=np.minimum(death, lost), dies=death <= lost, w=rng.uniform(0.5, 2, n))
    s["site"] = rng.integers(0, 2, n)
    counts = rng.poisson((6 / days * u * np.exp(-0.4 * s.trt)).to_numpy()[:, None], (n, days))
    return s, np.minimum(counts, 1) * (np.arange(1, days + 1) <= s.stop.to_numpy()[:, None])


def event_data(s, counts):
    rows = s.loc[s.index.repeat(s.stop.astype(int))].reset_index(drop=True)
    day = rows.groupby("id").cumcount().to_numpy()
    rows = rows.assign(
        dies=rows.dies & (day + 1 == rows.stop), start=day, stop=day + 1, event=counts[rows.id, day]
    )
    return rx.EventData.from_intervals(rows, terminal="dies")


def breslow(x, at_risk, events):
    def parts(beta):
        risk = at_risk * np.exp(x @ beta)[:, None]
        jump = events.sum(0) / np.maximum(risk.sum(0), 1e-300)
        return x.T @ (events - risk * jump).sum(1), jump

    beta = fsolve(lambda b: parts(b)[0], np.zeros(x.shape[1]), xtol=1e-10)
    return beta, parts(beta)[1]
