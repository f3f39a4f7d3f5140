import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import recurx as rx
from recurx.__main__ import main


def test_prints_the_fit_and_the_time_from_any_folder(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "recurx", "--subjects", "2,000", "--seed", "3", "--threads", "2"],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(Path(rx.__file__).parents[1])},
        capture_output=True,
        text=True,
        check=True,
    )
    data = rx.EventData.from_intervals(rx.simulate.registry(2000, seed=3))
    assert str(rx.proportional_rates(data, "x1 + x2 + x3 + x4 + x5")) in done.stdout
    assert re.search(r"standard errors: \d+\.\d+ s\n$", done.stdout)
    assert done.stderr == ""


@pytest.mark.parametrize(
    ("option", "value"),
    [("--subjects", "0"), ("--subjects", "many"), ("--threads", "0"), ("--seed", "-1")],
)
def test_bad_options_are_named(option, value, capsys):
    with pytest.raises(SystemExit, match="2"):
        main([option, value])
    assert f"argument {option}: must be a whole number" in capsys.readouterr().err


def test_too_few_subjects_end_in_a_message(capsys):
    with pytest.raises(SystemExit, match="1"):
        main(["--subjects", "1"])
    assert "try more --subjects" in capsys.readouterr().err
