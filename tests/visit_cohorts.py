"""A small cohort with late entry and weights, whose covariates are seen at visits."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import recurx as rx


class Tables(NamedTuple):
    subjects: pd.DataFrame
    events: pd.DataFrame
    visits: pd.DataFrame

    def data(self, **options):
        return rx.EventData.from_events(
            self.subjects, self.events, entry="entry", visits=self.visits, **options
        )


def cohort(seed, n=24, *, whole_days=False):
    """z and x are seen together; u is seen at visits of its own in `with_second_schedule`."""
    rng = np.random.default_rng(seed)
    entry = np.where(np.arange(n) % 3 == 2, rng.integers(1, 12, n), 0.0)
    exit_ = np.where(np.arange(n) % 4 == 0, 40.0, rng.integers(15, 40, n))
    subjects = pd.DataFrame({"id": np.arange(n), "entry": entry, "exit": exit_})
    subjects = subjects.assign(
        w=rng.uniform(0.5, 2, n), age=rng.normal(1, 0.5, n), arm=np.arange(n) // 4 % 2
    ).assign(family=subjects.id // 3)
    level, tables = rng.normal(1, 0.4, n), []
    for per_subject in (4, 7):
        who = np.arange(n).repeat(per_subject)
        time = rng.uniform(entry[who], exit_[who])
        if whole_days:
            time = np.ceil(time) - 0.5 * (per_subject == 7)
        if per_subject == 7:
            time[::7] = entry
        frame = pd.DataFrame({"id": who, "time": time}).drop_duplicates()
        size = len(frame)
        frame["z"] = level[frame.id] - 0.01 * frame.time + rng.normal(0, 0.3, size)
        frame["x"] = (rng.random(size) < (0.5 if per_subject == 4 else 0.4)).astype(float)
        tables.append(frame.assign(u=frame.z + rng.normal(0, 1, size)).reset_index(drop=True))
    return Tables(subjects, *tables)


def with_second_schedule(tables):
    visits, turn = tables.visits.copy(), np.arange(len(tables.visits)) % 7
    visits.loc[np.isin(turn, (1, 2)), "u"] = np.nan
    visits.loc[np.isin(turn, (3, 4)), ["z", "x"]] = np.nan
    return tables._replace(visits=visits)


def clinic(
    seed,
    n,
    *,
    effect=0.3,
    ill_visits=0.0,
    every=None,
    jitter=0.0,
    drift=None,
    unit=None,
    additive=False,
    baseline=False,
):
    """A year of follow-up, or less. The ill have a higher lab and 0.7 more in the (log) rate.

    Visits are Poisson, ``exp(ill_visits)`` times as frequent in the ill, or else on a schedule.
    ``drift(time)`` is added to the lab; the baseline absorbs its effect.
    """
    rng = np.random.default_rng(seed)
    ill, exit_ = rng.integers(2, size=n), np.minimum(rng.uniform(120, 900, n), 360)
    exit_ = exit_ if unit is None else np.ceil(exit_ / unit) * unit
    level = rng.uniform(-1.5, 1.5, n) + 0.5 * ill
    linear = 0.7 * ill + effect * level
    rate = (1.5 + linear if additive else np.exp(linear)) * rng.gamma(4, 1 / 4, n)

    def poisson(yearly):
        who = np.arange(n).repeat(rng.poisson(yearly * exit_ / 360))
        return who, (1 - rng.random(len(who))) * exit_[who]

    def table(who, time):
        time = time if unit is None else np.ceil(time / unit) * unit
        lab = level[who] + (0 if drift is None else drift(time))
        return pd.DataFrame({"id": who, "time": time, "lab": lab})[time <= exit_[who]]

    events = table(*poisson(rate))
    if every is None:
        visits = table(*poisson(3 * np.exp(ill_visits * ill)))
    else:
        dates = np.arange(every, 361, every)
        late = rng.uniform(-jitter, jitter, n * len(dates))
        visits = table(np.arange(n).repeat(len(dates)), np.tile(dates, n) + late)
    if baseline or every is not None:
        visits = pd.concat([table(np.arange(n), np.zeros(n)), visits])
    subjects = pd.DataFrame({"id": np.arange(n), "entry": 0.0, "exit": exit_, "ill": ill})
    subjects["age"] = rng.normal(size=n)
    return Tables(subjects, events, visits.drop_duplicates(["id", "time"], ignore_index=True))
