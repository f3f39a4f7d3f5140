"""A hospital extract in the shape that registries deliver."""

import numpy as np
import pandas as pd

from recurx._core.types import Array, Floats
from recurx._errors import check_count
from recurx._inference.resampling import Seed

_CAUSES = {"heart": 1 / 1000, "lung": 1 / 2500}
_N_FLAGS = 17


def extract(n: int, *, n_hospitals: int = 300, seed: Seed = None) -> dict[str, pd.DataFrame]:
    """Raw tables with text ids, dates, text factors and a drug that starts and stops.

    Admissions of two causes share a gamma frailty, on which death depends too. Their log rates rise
    by 0.02 a year of ``age``, by 0.2 in men, and by 0.3 down to 0 with the flags ``c0`` to ``c16``.
    Hospitals are of unequal size and differ at random. The drug has no effect.

    Args:
        n: The number of subjects.
        n_hospitals: The number of hospitals.
        seed: The draws depend on it alone.

    Returns:
        The tables ``subjects``, ``events`` and ``changes``, for `EventData.from_events`.

    Examples:
        >>> tables = rx.simulate.extract(1000, seed=0)
        >>> columns = dict(entry="entry", origin="entry", event_type="cause", terminal="died")
        >>> rx.EventData.from_events(**tables, **columns).event_types
        ('heart', 'lung')
    """
    check_count("n", n, 1)
    check_count("n_hospitals", n_hospitals, 1)
    rng = np.random.default_rng(seed)
    ids = np.array([f"P{k:09}" for k in rng.permutation(n)], object)
    entry, age, sex = rng.integers(0, 3650, n), rng.integers(40, 95, n), rng.integers(2, size=n)
    flags = rng.random((n, _N_FLAGS)) < np.linspace(0.3, 0.01, _N_FLAGS)
    hospital = (n_hospitals * rng.random(n) ** 1.5).astype(int)
    frailty, of_hospital = rng.gamma(1.2, 1 / 1.2, n), rng.normal(0, 0.2, n_hospitals)[hospital]
    of_flags = flags @ np.linspace(0.3, 0, _N_FLAGS)
    risk = frailty * np.exp(0.02 * (age - 70) + 0.2 * sex + of_flags + of_hospital)
    death, closed = np.ceil(rng.exponential(6000 / risk).clip(max=1e5)).astype(int), 4015 - entry
    days = np.minimum(death, closed)
    subjects = {
        "id": ids,
        "entry": _dates(entry),
        "exit": _dates(entry + days),
        "died": death <= closed,
        "age": age,
        "sex": np.array(["F", "M"], object)[sex],
        "hospital": _labels("H", hospital),
        "region": _labels("R", hospital % 17),
        "income": _labels("Q", rng.integers(5, size=n)),
        "year": _labels("Y", entry // 365),
        "drug": 0,
        **{f"c{j}": flags[:, j] for j in range(_N_FLAGS)},
    }

    def dated(rate: Floats | float) -> pd.DataFrame:
        who = np.repeat(np.arange(n), rng.poisson(rate * days))
        day = entry[who] + rng.integers(1, days[who] + 1)
        kept = ~pd.Index(who * 4096 + day).duplicated()
        return pd.DataFrame({"id": ids[who[kept]], "time": _dates(day[kept])})

    events = pd.concat(dated(rate * risk).assign(cause=name) for name, rate in _CAUSES.items())
    changes = dated(1 / 1500).sort_values(["id", "time"], ignore_index=True)
    changes["drug"] = 1 - changes.groupby("id").cumcount() % 2
    shuffled = events.take(rng.permutation(len(events))).reset_index(drop=True)
    return {"subjects": pd.DataFrame(subjects), "events": shuffled, "changes": changes}


def _dates(days: Array) -> Array:
    return np.datetime64("2010-01-01") + days.astype("timedelta64[D]")


def _labels(prefix: str, codes: Array) -> Array:
    return np.array([f"{prefix}{k:03}" for k in range(codes.max() + 1)], object)[codes]
