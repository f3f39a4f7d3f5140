"""The last-event-assisted rule of Mao, Kim and Li (2022), pair by pair."""

import numpy as np


def outcomes(subjects, events):
    """Treated by controls: 1 where the treated wins, -1 where it loses. Ids are 0, 1, ..."""
    events = events.sort_values(["id", "time"])
    number = events.groupby("id").cumcount().to_numpy()
    times = np.full((len(subjects), number.max() + 1), np.inf)
    times[events["id"], number] = events["time"]
    exit, died, trt = (subjects[name].to_numpy() for name in ("exit", "died", "trt"))
    death, controls = np.where(died, exit, np.inf), np.flatnonzero(trt == 0)
    theirs, every, table = times[controls], np.arange(len(controls)), []
    for i in np.flatnonzero(trt == 1):
        end = np.minimum(exit[i], exit[controls])
        by_death = 1 * (death[controls] <= end) - (death[i] <= end)
        own, other = times[i].searchsorted(end, "right"), (theirs <= end[:, None]).sum(axis=1)
        own_last = np.where(own > 0, times[i, own - 1], 0)
        other_last = np.where(other > 0, theirs[every, other - 1], 0)
        by_events = np.sign(np.where(own != other, other - own, own_last - other_last))
        table.append(np.where(by_death != 0, by_death, by_events).astype(np.int8))
    return np.array(table)
