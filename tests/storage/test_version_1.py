"""What an earlier release saved opens in this one, and gives the same numbers."""

import json

import pytest
from numpy.testing import assert_allclose
from saved_results import FOLDER, RESULTS, answer

import recurx as rx
from recurx._storage.archive import Savable
from recurx._storage.values import _CLASSES


@pytest.mark.filterwarnings("ignore::recurx.DataWarning")
@pytest.mark.parametrize("name", sorted({*RESULTS, *(p.stem for p in FOLDER.glob("*.recurx"))}))
def test_a_stored_file_gives_its_numbers(name):
    result = rx.load(FOLDER / f"{name}.recurx")
    expected = json.loads((FOLDER / f"{name}.json").read_text())
    assert expected
    for question, values in expected.items():
        assert_allclose(answer(result, question), values, 1e-9, 1e-12, err_msg=question)


def test_every_kind_of_result_has_a_file():
    """The plain `Result` is only a base of those that models return."""
    found = {type(rx.load(path)) for path in FOLDER.glob("*.recurx")}
    assert {cls for cls in _CLASSES.values() if issubclass(cls, Savable)} - found == {rx.Result}
