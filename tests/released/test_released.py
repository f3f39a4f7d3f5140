"""A program written against a release keeps working: replay the calls recorded from each one.

record.py says how to add a release.
"""

from pathlib import Path

import pandas as pd
import pytest
from released.record import read
from released.snapshot import breaks, describe, random_streams, snapshot

RECORDS = {path.stem: read(path) for path in sorted(Path(__file__).parent.glob("*.json"))}
CASES = [(release, name) for release, (_, cases) in RECORDS.items() for name in cases]
#: Results that a release got wrong. Each has a test of its right value.
CORRECTED = {"7d4b609": ("it.marker.rates()['exposure']:",)}


@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_released_call_gives_what_it_gave(release, name):
    streams, cases = RECORDS[release]
    call, recorded = cases[name]
    if "lazy(" in call:
        pytest.importorskip("dask.dataframe")
    if streams != random_streams():
        if "seed=" in call:
            pytest.skip("this NumPy draws other numbers from a seed")
        recorded = {key: value for key, value in recorded.items() if "seed=" not in key}
    found = snapshot(call, recorded.keys() - {"it"})
    broken = [line for key in recorded for line in breaks(recorded[key], found[key], key)]
    broken = [line for line in broken if not line.startswith(CORRECTED.get(release, ()))]
    assert not broken, "\n".join([f"it = {call}", *broken])


def test_the_first_release_is_on_record():
    assert "7d4b609" in RECORDS


@pytest.mark.parametrize(
    ("later", "kept"),
    [
        (lambda a, b=1, *, d=3, c=2: 0, True),
        (lambda a, b=1, e=0, *, c=2, f=0, d=3: 0, True),
        (lambda a, b=1, c=2, *, d=3: 0, True),
        (lambda a, e=0, b=1, *, c=2, d=3: 0, False),
        (lambda a, *, b=1, c=2, d=3: 0, False),
        (lambda a, /, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, *, c=2, d=4: 0, False),
        (lambda a, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d=3, e: 0, False),
    ],
)
def test_a_signature_may_only_grow(later, kept):
    released = describe(lambda a, b=1, *, c=2, d=3: 0)
    assert any(breaks(released, describe(later), "f")) != kept


@pytest.mark.parametrize(
    ("change", "kept"),
    [
        (lambda table: table.assign(c=0), True),
        (lambda table: table * (1 + 1e-11), True),
        (lambda table: table * (1 + 1e-8), False),
        (lambda table: table.assign(a=[2.0, 1, 3, 4, 5]), False),
        (lambda table: table.fillna(0), False),
        (lambda table: table[["b", "a"]], False),
        (lambda table: table.set_axis(list("vwxyz")), False),
        (lambda table: table.a, False),
    ],
)
def test_a_table_may_only_gain_columns(change, kept):
    table = pd.DataFrame({"a": [1.0, 2, 3, 4, 5], "b": [1.0, None, 0, 0, 0]})
    assert any(breaks(describe(table), describe(change(table)), "table")) != kept
