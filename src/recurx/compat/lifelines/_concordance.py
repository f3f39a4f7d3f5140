"""Harrell's C with lifelines' pairs: an event, and a row that ends later or is censored then."""

import numpy as np
import pandas as pd

from recurx._core import ranks
from recurx._core.types import Floats, Ints
from recurx._errors import DataWarning, warn


def harrell(rows: pd.DataFrame, log_hazard: Floats, stratum: Ints | None) -> float:
    """One sweep back through each stratum's times. A tie in hazard counts half."""
    n, event = len(rows), rows["event"].to_numpy()
    stratum = np.zeros(n, np.int64) if stratum is None else stratum
    rank = np.unique(log_hazard, return_inverse=True)[1]
    rank = np.unique(stratum * n + rank, return_inverse=True)[1].astype(np.int64)
    # At one time the censored join the controls, then the events are compared, and then they join.
    row = np.append(np.arange(n), np.flatnonzero(event))
    turn = np.append(2 * event, np.ones(len(row) - n, np.int64))
    order = np.lexsort([turn, -rows["stop"].to_numpy()[row], stratum[row]])
    row, asks = row[order], turn[order] == 1
    joins, found = 1.0 - asks, np.zeros((len(row), 2))
    ranks.sweep(rank[row], joins, asks.view(np.uint8), np.zeros(n), found, 0, len(row))
    # The rows of the strata already swept have all joined, at lower ranks.
    sizes = np.bincount(stratum)
    others = (sizes.cumsum() - sizes)[stratum[row[asks]]].sum()
    if not (pairs := joins.cumsum()[asks].sum() - others):
        warn("No row outlasts an event, so the concordance is not defined.", DataWarning)
        return np.nan
    lower, higher = found[asks].sum(axis=0)
    return float(0.5 + (lower - others - higher) / (2 * pairs))
