"""What the recorded calls refer to. The records depend on these values: add, but never change.

The draws come from integer arithmetic, so they are the same under every version of NumPy.
"""

import contextlib
import io
import re
import runpy
import sys
import zlib
from functools import cache, partial
from importlib.resources import files
from unittest import mock

import numpy as np
import pandas as pd

import recurx as rx
import recurx.compat.lifelines


def uniform(name, n):
    """n numbers in (0, 1) that depend on the name alone, by the SplitMix64 hash."""
    u64 = np.uint64
    z = (np.arange(n, dtype=u64) + u64(zlib.crc32(name.encode()))) * u64(0x9E3779B97F4A7C15)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        z = (z ^ z >> u64(shift)) * u64(factor)
    return (((z ^ z >> u64(31)) >> u64(12)).astype(float) + 0.5) / 2**52


def cohort(n=90):
    """Subjects followed for up to 4 years, with events of two types, a marker m, a state h and v.

    v is seen at visits and events only.
    """
    ids = np.arange(n)
    s = pd.DataFrame({"id": ids, "arm": ids % 2, "m": ids // 2 % 2, "h": ids // 4 % 2})
    s["x"], s["w"] = 2 * uniform("x", n) - 1, 0.5 + uniform("w", n)
    s["exit"] = np.where(ids < 12, 4, 1.5 + 2.5 * uniform("exit", n))
    s["late"], s["died"] = uniform("late", n) * (ids % 4 == 3), (ids % 5 == 4) & (ids >= 12)
    s["site"], s["clinic"] = np.array(["a", "b", "c"])[ids % 3], ids * 7 % 23

    def points(name, chance, slots=12):
        who, time = ids.repeat(slots), 4 * uniform(f"{name} time", n * slots)
        kept = (uniform(name, n * slots) < (chance * np.ones(n))[who]) & (time < s.exit.values[who])
        table = pd.DataFrame({"id": who[kept], "time": time[kept]})
        return table.sort_values(["id", "time"], ignore_index=True)

    frailty = 0.1 + 1.8 * uniform("frailty", n)
    events = points("events", 0.2 * frailty * (1 + 0.3 * s.x.values - 0.2 * s.arm.values), 24)
    events["type"] = np.where(uniform("type", len(events)) < 0.5, "p", "q")
    events["cost"] = 1 + uniform("cost", len(events))
    events["v"] = uniform("v at events", len(events)) * 2 - 0.9
    changes = points("changes", 0.25)
    moves_m = pd.Series(uniform("which", len(changes)) < 0.5)
    for name, moves in ("m", moves_m), ("h", ~moves_m):
        changes[name] = (s[name].values[changes.id] + moves.groupby(changes.id).cumsum()) % 2
    visits = pd.concat([s[["id"]].assign(time=0.0), points("visits", 0.6)], ignore_index=True)
    visits["v"] = uniform("v", len(visits)) * 2 - 1
    return s, events, changes, visits


def command(*arguments):
    """What ``python -m recurx`` prints."""
    with (
        mock.patch.object(sys, "argv", ["recurx", *arguments]),
        mock.patch.dict(sys.modules),
        contextlib.redirect_stdout(io.StringIO()) as printed,
        contextlib.suppress(SystemExit),
    ):
        sys.modules.pop("recurx.__main__", None)
        runpy.run_module("recurx", run_name="__main__")
    return printed.getvalue()


def flags():
    return set(re.findall(r"--[a-z-]+", command("--help")))


def cython_declarations():
    """Each declaration in the public header, and each member of its enum, without the layout."""
    header = re.sub(r"#.*", "", (files("recurx.kernels") / "cython_api.pxd").read_text())
    found = {" ".join(part.split()) for part in re.split(r"^cdef ", header, flags=re.M)[1:]}
    enums = {part for part in found if part.startswith("enum")}
    return found - enums | set(re.findall(r"enum \w+|\w+ = \d+", " ".join(enums)))


def axes():
    from matplotlib.figure import Figure

    return Figure().subplots()


def lazy(frame):
    import dask.dataframe as dd

    return rx.EventData.from_intervals(dd.from_pandas(frame, npartitions=2))


@cache
def namespace():
    subjects, events, changes, visits = cohort()
    read, plain = rx.EventData.from_events, events[["id", "time"]]
    in_days = [
        table.assign(**{name: np.ceil(table[name] * 30)})
        for table, name in ((subjects, "exit"), (plain, "time"))
    ]
    data = read(subjects, plain, changes=changes)
    typed = read(subjects, events[["id", "time", "type"]], event_type="type", changes=changes)
    names = {
        "data": data,
        "typed": typed,
        "rows": data.to_frame(),
        "fixed": read(subjects, plain),
        "deaths": read(subjects, plain, terminal="died"),
        "days": read(*in_days, terminal="died"),
        "late": read(subjects, plain, entry="late", outside="drop"),
        "costs": read(subjects, events[["id", "time", "cost"]], increment="cost"),
        "seen": read(subjects, events[["id", "time", "v"]], visits=visits),
        "p": typed.select("p"),
        "q": typed.select("q"),
        "new": {"x": [-0.5, 0.5], "arm": [0, 1], "v": 0.2, "m": 1, "w": 1.0},
        "path": {"time": [0, 1.3], "x": [0.5, -0.2], "arm": 1, "v": 0.2, "m": [0, 1], "w": 1.0},
        "T": [1.0, 2.5],
        "X": uniform("X", 180).reshape(90, 2),
    }
    names |= {"subjects": subjects, "events": plain, "rx": rx, "np": np, "pd": pd}
    names |= {"Cox": recurx.compat.lifelines.CoxTimeVaryingFitter}
    helpers = partial, uniform, command, flags, cython_declarations, axes, lazy
    return names | {helper.__name__: helper for helper in helpers}
