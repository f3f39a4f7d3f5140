from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

from recurx._core import cpu

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_csv():
    """Read one of the real data sets, which are not ours to ship."""

    def read(name):
        path = SHARED_DATA / f"{name}.csv"
        if not path.exists():
            pytest.skip(f"needs ../shared/data/{name}.csv, which is not distributed with recurx")
        return pd.read_csv(path)

    return read


@pytest.fixture(params=cpu.available())
def instruction_set(request):
    """Run a test once for each instruction set of this machine."""
    before = cpu.active()
    cpu.use(request.param)
    yield request.param
    cpu.use(before)
