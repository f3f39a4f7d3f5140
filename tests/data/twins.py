"""Slow, plain versions of what the data layer does, and random data to try them on."""

import numpy as np
import pandas as pd


def contents(spells):
    """Each spell as (id, type, start, stop, values, [(time, size, count)], dies)."""
    ones = np.ones(len(spells.event_time))
    size = ones if spells.event_size is None else spells.event_size
    count = ones if spells.event_count is None else spells.event_count
    assert (np.diff(spells.event_spell) >= 0).all()
    assert sorted(set(spells.subject)) == list(range(len(spells.ids)))
    return [
        (
            spells.ids[spells.subject[i]],
            None if spells.event_type is None else spells.event_types[spells.event_type[i]],
            spells.start[i],
            spells.stop[i],
            tuple(column[i] for column in spells.columns.values()),
            [
                (spells.event_time[j], size[j], count[j])
                for j in np.flatnonzero(spells.event_spell == i)
            ],
            None if spells.terminal is None else spells.terminal[i],
        )
        for i in range(len(spells.start))
    ]


def naive_spells(frame, columns, typed):
    """Merge counting-process rows one at a time. ``event`` may be a count."""
    out = []
    for row in frame.sort_values(["id", "type", "start"]).to_dict("records"):
        key = (row["id"], row["type"] if typed else None)
        values = tuple(row[name] for name in columns)
        start, events = row["start"], []
        if out and (out[-1][:2], out[-1][3], out[-1][4]) == (key, start, values):
            _, _, start, _, _, events, _ = out.pop()
        if row["event"]:
            events = [*events, (row["stop"], row["event"], row["event"])]
        out.append((*key, start, row["stop"], values, events, None))
    return out


def random_rows(seed, n_types=1):
    """Whole-day rows with late entry, gaps, ties and covariates that sometimes change."""
    rng = np.random.default_rng(seed)
    rows = []
    for subject in rng.choice(100, rng.integers(1, 8), replace=False):
        for kind in "ab"[:n_types]:
            time = rng.integers(3)
            for _ in range(rng.integers(1, 6)):
                start = time + (rng.random() < 0.2)
                time = start + rng.integers(1, 4)
                x, site = float(rng.random() < 0.2), "uv"[int(rng.random() < 0.2)]
                rows.append((subject, kind, start, time, rng.integers(2), x, site))
    return pd.DataFrame(rows, columns=["id", "type", "start", "stop", "event", "x", "site"])
