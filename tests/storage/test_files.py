"""A file is written whole or not at all, and a bad one is refused when it is loaded."""

import datetime as dt
import io
import json
import os
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from model_table import TIMES, cohort
from pandas.testing import assert_frame_equal
from saved_files import members, pack, places

import recurx as rx

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")
NEW = {"x": [0.0, 1.0]}


@pytest.fixture(scope="module")
def fit():
    return rx.proportional_rates(cohort().data(), "np.exp(x)", strata="arm")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.recurx")
    return tmp_path / "fit.recurx"


def edited(path, old, new, **options):
    parts = members(path)
    assert old in parts["result.json"]
    return pack(path, parts | {"result.json": parts["result.json"].replace(old, new)}, **options)


def as_npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def test_a_failed_save_leaves_the_old_file_and_no_other(path, monkeypatch):
    def full(descriptor):
        raise OSError("No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        rx.mean_function(cohort().data()).save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_saving_again_keeps_the_bytes_and_the_permissions(fit, path):
    path.chmod(0o600)
    before = path.read_bytes(), path.stat().st_mode
    fit.save(path)
    assert (path.read_bytes(), path.stat().st_mode) == before
    with pytest.raises(FileNotFoundError, match="no folder"):
        fit.save(path.parent / "absent" / "fit")


@pytest.mark.parametrize("options", [{"strata": "id"}, {"formula": "x + id"}])
def test_a_fit_made_of_ids_is_not_saved(options, tmp_path):
    with pytest.raises(rx.DataError, match="holds no id"):
        rx.proportional_rates(cohort().data(), **options).save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


def test_truncated_files(path):
    whole = path.read_bytes()
    for size in np.linspace(0, len(whole) - 1, 30).astype(int):
        path.write_bytes(whole[:size])
        with pytest.raises(rx.DataError, match=r"truncated|no zip"):
            rx.load(path)


def test_a_flipped_byte_is_refused_or_changes_nothing(fit, path):
    whole, refused = path.read_bytes(), 0
    for at in range(0, len(whole), 97):
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert_frame_equal(rx.load(path).baseline(), fit.baseline())
        except rx.DataError:
            refused += 1
    assert refused > len(whole) // 97 * 0.8


def test_foreign_files(fit, path):
    for write in (
        fit.params.to_pickle,
        fit.params.to_csv,
        lambda to: pack(to, {"a.txt": b"a"}),
        lambda to: pack(to, {"result.json": b"[1]"}),
    ):
        write(path)
        with pytest.raises(rx.DataError, match="not a saved recurx result"):
            rx.load(path)


@pytest.mark.parametrize(
    ("old", "new", "checksums", "message"),
    [
        (b'"version": 1', b'"version": 2', False, "version 2.*Upgrade"),
        (b'"proportional_result"', b'"later_result"', True, "later_result.*upgrade"),
        (b'"n_subjects": 40', b'"n_subjects": 41', False, "altered"),
        (b'"n_subjects": 40', b'"n_subjects": "many"', True, "n_subjects"),
        (b'"n_strata": 2', b'"n_strata": 3', True, "does not match"),
        (b'"result": ', b'"result": 1, "rest": ', True, "not a result"),
        (b'"result": ', b'"result": ' + b"[" * 100_000, True, "damaged"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_newer_and_altered_files(path, old, new, checksums, message):
    with pytest.raises(rx.DataError, match=message):
        rx.load(edited(path, old, new, checksums=checksums))


def test_oversized_files(path):
    parts = members(path)
    pack(path, parts | {"0.npy": bytes(2**25 + 2**22)}, compression=zipfile.ZIP_DEFLATED)
    with pytest.raises(rx.DataError, match="too large"):
        rx.load(path)
    for shape in [(10**12,), (10**12, 0)]:
        header = {"descr": "<f8", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), header)
        with pytest.raises(rx.DataError, match="not the plain array"):
            rx.load(pack(path, parts | {"0.npy": buffer.getvalue()}))


def test_no_code_in_a_file_runs(path, monkeypatch):
    monkeypatch.chdir(path.parent)
    parts = members(path)
    with pytest.raises(rx.DataError, match="not the plain array"):
        rx.load(pack(path, parts | {"0.npy": as_npy(np.array([{}], object))}))
    manifest = json.loads(parts["result.json"])
    pairs = (node for node, key in places(manifest) if key == 0 and node[0] == "expression")
    pair = next(pairs)
    for code in ("open('ran', 'w')", "np.save('ran', _rx0_)", "_rx0_.tofile('ran')"):
        pair[1] = code
        with pytest.raises(rx.DataError):
            rx.load(pack(path, parts | {"result.json": json.dumps(manifest).encode()}))
    assert list(path.parent.iterdir()) == [path]


def test_an_array_of_the_wrong_kind_is_refused_even_with_true_checksums(path):
    parts = members(path)
    model = json.loads(parts["result.json"])["result"]["model"]
    del model["details"]  # only shown, never computed with
    for name in (f"{node[key]}.npy" for node, key in places(model) if key == "number"):
        array = np.load(io.BytesIO(parts[name]))
        for wrong in (np.concatenate([array, array]), array[None], array.astype("m8[s]")[:0]):
            with pytest.raises(rx.DataError):
                rx.load(pack(path, parts | {name: as_npy(wrong)}))


def test_a_users_link_is_handed_to_load(tmp_path):
    link = rx.Link(lambda x: 2 + np.tanh(x), lambda x: np.cosh(x) ** -2, name="bounded")
    fit = rx.proportional_rates(cohort().data(), "x", link=link)
    fit.save(path := tmp_path / "fit")
    with pytest.raises(rx.DataError, match=r"functions={'bounded'"):
        rx.load(path)
    loaded = rx.load(path, functions={"bounded": link})
    assert_frame_equal(loaded.predict(NEW, TIMES), fit.predict(NEW, TIMES))


DAYS = pd.to_datetime(["2020-01-01", "2020-07-01", "2021-01-01"])
LABELS = {
    "dates": DAYS.date,
    "timestamps": DAYS,
    "zoned": DAYS.tz_localize("Europe/Oslo"),
    "times": [dt.time(8), dt.time(12), dt.time(20)],
    "durations": pd.to_timedelta([1, 2, 3], "D"),
    "periods": DAYS.to_period("M"),
    "intervals": pd.cut([1, 5, 9], [0, 2.5, 6, np.inf]),
    "ordered": pd.Categorical(["low", "mid", "high"], ["none", "low", "mid", "high"], True),
    "tuples": [("a", 1), ("a", 2), ("b", 1)],
    "decimals": [Decimal("0.10"), Decimal("1.5"), Decimal("2")],
    "binary": [b"\x00\x01", b"\x00\x02", b"\x00\xff"],
    "nullable": pd.array([1, 2, 2**60 + 1], "Int64"),
    "booleans": [True, False, True],
    "text": ["Tromsø", '"$"', "nan"],
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("options", [{"formula": "x", "strata": "g"}, {"formula": "x + C(g)"}])
def test_odd_labels_come_back(kind, options, tmp_path):
    base, labels = cohort(), pd.Series(LABELS[kind])
    base = base.assign(g=labels.take(base.subjects.id % 3).array)
    fit = rx.proportional_rates(base.data(), **options)
    fit.save(tmp_path / "fit")
    loaded, new = rx.load(tmp_path / "fit"), pd.DataFrame({"x": 0.5, "g": labels})[::-1]
    assert repr(loaded) == repr(fit)
    assert_frame_equal(loaded.predict(new, TIMES), fit.predict(new, TIMES))
