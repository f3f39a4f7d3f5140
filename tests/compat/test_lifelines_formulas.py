"""Formulas that lifelines misreads or cannot fit, beside the same columns made by hand."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import recurx as rx
from recurx.compat.lifelines import CoxTimeVaryingFitter

ROWS = rx.simulate.registry(120, seed=0)[["id", "start", "stop", "event", "x1", "x2"]]
ROWS = ROWS.assign(a=ROWS.x1 > 0, b=ROWS.x2 > 0, k=(ROWS.id % 3).astype("int8"))
ROWS["age"] = ROWS["age in years"] = (20 + ROWS.id % 70).astype("int8")
ROWS["u"], ROWS["f"] = (ROWS.id % 7).astype("uint64"), ROWS.x2.astype("float32")
AGE = ROWS.age.astype(float)


def fit(formula, frame=ROWS, **settings):
    return CoxTimeVaryingFitter(**settings).fit(frame, "event", id_col="id", formula=formula)


@pytest.mark.parametrize(
    ("formula", "column"),
    [
        ("I(a + b)", 1 * ROWS.a + ROWS.b),
        ("I(a & ~b)", 1 * (ROWS.a & ~ROWS.b)),
        ("I(age * `age in years`)", AGE**2),
        ("age:`age in years`", AGE**2),
        ("log(age)", np.log(AGE)),
        ("I(u - 3)", ROWS.id % 7 - 3),
        ("I(f + 1000000.0)", ROWS.f.astype(float)),
        ("I(x2 - x2.mean())", ROWS.x2),
        ("I(Q('age in years') / Q('age in years').max())", AGE / AGE.max()),
        ("age.apply(lambda age: max(age, 40) ** 2)", AGE.clip(40) ** 2),
    ],
)
def test_a_term_is_its_column_in_fitting_and_in_prediction(formula, column):
    made = ROWS.assign(made=column)
    found, expected = pickle.loads(pickle.dumps(fit(formula))), fit("made", made)
    assert_allclose(found.params_, expected.params_, rtol=1e-7)
    assert found.params_.index[0].replace("`", "") == formula.replace("`", "")
    assert_allclose(*(m.predict_partial_hazard(made[:9]) for m in (found, expected)), rtol=1e-7)


def test_names_of_levels():
    names = fit("C(k) + C(a) + C(k + 1):x2").params_.index.tolist()
    assert names[:4] == ["C(k)[T.1]", "C(k)[T.2]", "C(a)[T.True]", "C(k + 1)[1]:x2"]


def test_ranks_are_predicted_for_the_fitted_rows_alone():
    model, by_hand = fit("x2.rank()"), fit("x2", ROWS.assign(x2=ROWS.x2.rank()))
    expected = by_hand.predict_partial_hazard(ROWS.assign(x2=ROWS.x2.rank())[::-1])
    assert_allclose(model.predict_partial_hazard(ROWS[::-1]), expected)
    with pytest.raises(rx.DataError, match="center"):
        model.predict_partial_hazard(ROWS[:9])


def test_splines():
    natural, cubic = fit("ns(x2, knots=[-0.5, 0.5])"), fit("cr(x2, knots=[-0.5, 0.5])")
    new = ROWS[:9].assign(x2=np.linspace(-6, 6, 9))
    assert_allclose(*(m.predict_log_partial_hazard(new) for m in (natural, cubic)), atol=1e-6)
    assert cubic.params_.index[0] == "cr(x2, knots=[-0.5, 0.5])[2]"
    assert len(fit("cr(x2, df=4)", penalizer=0.1).params_) == 4


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("x1 + cluster(id)", 'id_col="id"'),
        ("x1 + strata(k)", 'strata="k"'),
        ("Surv(start, stop, event) ~ x1", "event_col"),
        ("as.factor(k)", r"C\(k\)"),
        ("I(age^2)", r"I\(x\*\*2\)"),
    ],
)
def test_habits_from_r(formula, advice):
    with pytest.raises(rx.DataError, match=advice):
        fit(formula)


@pytest.mark.parametrize("formula", ["x2^2", "x2 - x1"])
def test_lost_arithmetic_warns(formula):
    with pytest.warns(rx.DataWarning, match="Write"):
        assert fit(formula).params_.index.tolist() == ["x2"]


@pytest.mark.parametrize("dtype", [object, "category"])
@pytest.mark.parametrize("formula", ["site", "C(site, Treatment('é'))", "I(site == 'b')"])
def test_bytes_are_read_as_text(formula, dtype):
    text = ROWS.assign(site=np.array(["a", "b", "é"])[ROWS.k])
    raw = text.assign(site=text.site.str.encode("utf-8").astype(dtype))
    found, expected = fit(formula, raw), fit(formula, text)
    assert found.params_.to_dict() == pytest.approx(expected.params_.to_dict())
    for rows in (raw, text):
        assert_allclose(found.predict_partial_hazard(rows), expected.predict_partial_hazard(text))
