import numpy as np
import pandas as pd
import pytest

from recurx._data.event_data import study_of


@pytest.fixture(scope="session")
def rows_of():
    """Lay an EventData out as one row per interval; `event` holds the increment at its stop."""

    def lay_out(data):
        spells = study_of(data).spells([name for name in ("trt", "z") if name in data.columns])
        table = pd.DataFrame({"id": spells.subject, "start": spells.start, **spells.columns})
        table["type"] = 0 if spells.event_type is None else spells.event_type + 1
        size = 1 if spells.event_size is None else spells.event_size
        events = table.iloc[spells.event_spell].assign(stop=spells.event_time, event=size)
        rows = pd.concat([events, table.assign(stop=spells.stop, event=0)])
        rows = rows.sort_index(kind="stable")
        rows["start"] = rows.groupby(level=0)["stop"].shift().fillna(rows["start"])
        return rows.reset_index(drop=True)

    return lay_out


@pytest.fixture(scope="session")
def assert_mean():
    """Check that each column's mean is within four standard errors of what is expected."""

    def check(values, expected):
        values = np.asarray(values, dtype=float)
        z = (values.mean(axis=0) - expected) / (values.std(axis=0) / np.sqrt(len(values)))
        assert np.all(np.abs(z) < 4), z

    return check
