import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import recurx as rx

COLUMNS = {"entry": "entry", "origin": "entry", "event_type": "cause", "terminal": "died"}
SHARED = Path(__file__).resolve().parents[3] / "shared" / "extract.py"


def test_a_frailty_fit_finds_the_stated_effects():
    data = rx.EventData.from_events(**rx.simulate.extract(5000, seed=1), **COLUMNS)
    fit = rx.frailty_rates(data, "drug + age + sex + c0")
    assert (np.abs(fit.params - [0, 0.02, 0.2, 0.3]) < 3.5 * fit.bse).all()


@pytest.mark.skipif(not SHARED.exists(), reason="needs ../shared/extract.py")
def test_it_is_the_extract_that_the_targets_are_set_on():
    expected = runpy.run_path(str(SHARED))["extract"](500, 3)
    for found, table in zip(rx.simulate.extract(500, seed=3).values(), expected, strict=True):
        keys = list(table.columns[:3])
        pd.testing.assert_frame_equal(
            found.sort_values(keys, ignore_index=True), table.sort_values(keys, ignore_index=True)
        )
