"""Subgroups against the same model with its interaction written out."""

import numpy as np
import pytest
from model_table import MODELS, cohort
from numpy.testing import assert_allclose

import recurx as rx

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")

FITS = {model.name: model.fit for model in MODELS}
FITS |= {"counts": rx.count_regression, "hazards": rx.proportional_hazards}
FIGURES = ["estimate", "se", "lower", "upper"]
BASE = cohort(2, 60).assign(w=1 + np.arange(60) % 4, g=np.arange(60) // 4, age=np.arange(60) / 7)


@pytest.mark.parametrize(
    ("name", "formula", "options"),
    [
        ("proportional", "x + arm", {"weights": "w", "cluster": "g", "variance": "jackknife"}),
        ("proportional", "site + arm", {}),
        ("conditional", "x + arm", {}),
        ("softplus", "x + arm", {}),
        ("additive", "x + arm", {"strata": "site"}),
        ("frailty", "x + arm", {}),
        ("counts", "site + arm", {"baseline": "weibull"}),
        ("hazards", "x + arm", {"outcome": [1, 2]}),
        ("marginal", "x + arm", {}),
    ],
)
def test_it_is_the_model_with_the_interaction(name, formula, options):
    fit = FITS[name](BASE.data(), formula, **options)
    found = rx.subgroups(fit, "arm", by=["site"])
    full = FITS[name](BASE.data(), f"{formula} + site + arm:site", aliased="drop", **options)
    effects = {"a": "arm", "b": "arm + arm:site[T.b]", "c": "arm + arm:site[T.c]"}
    table = found.to_frame()
    assert_allclose(table[FIGURES][1:], full.contrast(effects), rtol=1e-5)
    assert_allclose(table[FIGURES][:1], fit.contrast("arm"))
    assert_allclose(table["p_interaction"][1:], full.wald_test("arm:site").pvalue, rtol=1e-5)


def test_a_sparse_design_and_a_factor():
    tables = rx.simulate.extract(2_500, seed=0)
    data = rx.EventData.from_events(**tables, entry="entry", origin="entry", event_type="cause")
    fit = rx.proportional_rates(data, "drug + region + sex")
    assert not isinstance(fit._model.training.equation.design.matrix, np.ndarray)
    full = rx.proportional_rates(data, "drug + region + sex * c0")
    expected = full.contrast({"0": "sex[T.M]", "1": f"sex[T.M] + {full.params.index[-1]}"})
    assert_allclose(rx.subgroups(fit, "sex", "c0").to_frame()[FIGURES][1:], expected, rtol=1e-5)


def test_counts_are_by_the_value_at_entry_and_survive_saving(tmp_path):
    found = rx.subgroups(rx.proportional_rates(BASE.data(), "arm"), "arm", by=["m", "site"])
    own = found.to_frame().query("by == 'm'")
    assert own["subjects"].tolist() == BASE.subjects.groupby("m").size().tolist()
    assert own["events"].tolist() == np.bincount(BASE.subjects.m[BASE.events.id]).tolist()
    found.save(tmp_path / "found")
    assert repr(rx.load(tmp_path / "found")) == repr(found)
    assert "Interaction with site" in repr(found)


def test_refusals(tmp_path):
    ids = BASE.subjects.id
    base = BASE.assign(few=ids < 2, same=1, gaps=np.where(ids == 7, np.nan, ids % 3))
    data = base._replace(events=base.events.query("id >= 2")).data()
    fit = rx.proportional_rates(data, "arm + site + x + x:m")
    fit.save(tmp_path / "fit")
    for given, term, by, words in [
        (fit, "arm", "few", "few = True has no events"),
        (fit, "arm", "nothing", "nothing"),
        (fit, "arm", "age", "continuous"),
        (fit, "arm", "same", "one value at entry"),
        (fit, "arm", "gaps", "missing at entry.* 7"),
        (fit, "arm", "arm", "one value of 'arm'"),
        (fit, "site", "arm", r"one coefficient, of site\[T.b\]"),
        (fit, "x", "arm", "also in x:m"),
        (rx.load(tmp_path / "fit"), "arm", "site", "loaded"),
    ]:
        with pytest.raises(rx.DataError, match=words):
            rx.subgroups(given, term, by)
    with pytest.raises(TypeError, match="use contrast"):
        rx.subgroups(FITS["mixed"](data, "x + arm"), "arm", "site")
