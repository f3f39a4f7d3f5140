"""Cohorts of the joint dynamic model, and the fit that most tests use."""

import numpy as np

import recurx as rx

STATES = {"marker": "w", "health": "v", "absorbing": [4]}
FORMULA = "x1 + x2 + x3"
TYPES = [1, 2, 3, 4]


def build(tables, **options):
    entry = "entry" if "entry" in tables["subjects"] else None
    return rx.EventData.from_events(**tables, event_type="type", entry=entry, **options)


def fit(tables, formula=FORMULA, **options):
    return rx.joint_dynamic(build(tables), formula, **STATES | options)


def whole_days(tables, per_unit=4):
    """Times rounded up, so that events and changes share instants; subjects enter on day 0 to 2."""
    subjects, events, changes = (tables[name].copy() for name in ("subjects", "events", "changes"))
    subjects["entry"] = subjects["id"] % 3
    for table, name in ((subjects, "exit"), (events, "time"), (changes, "time")):
        table[name] = np.ceil(per_unit * table[name]) + table["id"] % 3
    changes = changes.drop_duplicates(["id", "time"], keep="last")
    return {"subjects": subjects, "events": events, "changes": changes}
