"""Rows of several types with changes are cut on demand, and no reader can tell."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_equal

import recurx as rx
from recurx._data.event_data import study_of


@pytest.fixture(params=["one exit", "an exit each", "holes"])
def data(request):
    """Whole days, so events tie with each other and with changes."""
    rng = np.random.default_rng(0)
    subjects = pd.DataFrame({"id": range(30), "exit": 20, "soon": rng.integers(0, 20, 30), "x": 0})
    events, changes = (pd.DataFrame(rng.integers(1, 25, (200, 2)), columns=["id", "time"]),) * 2
    events = events.assign(time=rng.permutation(events["time"]), kind=rng.choice(["a", "b"], 200))
    changes = changes.drop_duplicates().assign(x=lambda t: rng.integers(3, size=len(t)))
    options = {"changes": changes, "event_type": "kind", "increment": "k", "outside": "drop"}
    if request.param == "an exit each":
        options |= {"exit": {"a": "exit", "b": "soon"}, "zero_length": "drop"}
    if request.param == "holes":
        spans = [subjects[["id"]].assign(entry=a, exit=b) for a, b in ((0, 8), (11, 20))]
        options["periods"], subjects = pd.concat(spans), subjects.drop(columns="exit")
    return rx.EventData.from_events(subjects, events.assign(k=rng.random(200)), **options)


@pytest.mark.filterwarnings("ignore::recurx.DataWarning")
def test_readers_of_uncut_rows_agree_with_those_of_the_rows(data):
    lazy = study_of(data)
    cut = replace(pickle.loads(pickle.dumps(lazy)))
    assert (lazy.names(), lazy.n_events) == (cut.names(), cut.n_events)
    pairs = [(lazy.spells([]), cut.spells([]))]
    pairs += [(lazy.of_type(k).unmerged(["x"]), cut.of_type(k).unmerged(["x"])) for k in "ab"]
    for found, wanted in pairs:
        assert_equal(
            *(vars(s) | {"ids": list(s.ids), "columns": {**s.columns}} for s in (found, wanted))
        )
    assert lazy._uncut and not cut._uncut
