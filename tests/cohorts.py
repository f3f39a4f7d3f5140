"""Small random cohorts with everything awkward in them, and finite differences in weights."""

import numpy as np
import pandas as pd


def messy_cohort(seed, n=30, *, whole_days=False, types=1):
    """Late entry, holes, a changing covariate z, sites, families, weights and event sizes."""
    rng = np.random.default_rng(seed)
    rows = []
    for i in range(n):
        x, arm, site = rng.normal(0, 0.5), i % 2, "abc"[rng.integers(3)]
        fixed = {"id": i, "x": x, "arm": arm, "site": site, "family": i // 3}
        fixed |= {"w": rng.uniform(0.5, 2), "exposure": rng.normal(0, 0.2)}
        for kind in range(types):
            time, z = rng.choice([0, rng.integers(1, 6)]), rng.uniform(-0.5, 0.5)
            for _ in range(rng.integers(2, 7)):
                length = rng.exponential(3 * np.exp(-0.4 * x))
                stop = time + (np.ceil(length) if whole_days else length + 0.01)
                event = int(rng.random() < 0.6 + 0.1 * arm)
                row = {"start": time, "stop": stop, "event": event, "z": z}
                rows.append(fixed | row | {"kind": f"k{kind}", "size": rng.uniform(0.5, 3)})
                time = stop + (2 if rng.random() < 0.15 else 0)
                z = rng.uniform(-0.5, 0.5) if rng.random() < 0.3 else z
    return pd.DataFrame(rows)


def weight_derivatives(estimate, frame, unit="id", weight="w", step=1e-5):
    """Units by values: central differences of ``estimate(frame)`` in each unit's log weight."""

    def at(value, factor):
        scaled = frame[weight] * np.where(frame[unit] == value, factor, 1.0)
        return np.asarray(estimate(frame.assign(**{weight: scaled})), dtype=float)

    units = np.sort(frame[unit].unique())
    return np.array([(at(u, 1 + step) - at(u, 1 - step)) / (2 * step) for u in units])
