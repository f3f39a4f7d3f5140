"""A variable's effect against ratios of predictions, and against contrasts."""

import numpy as np
import pytest
from model_table import cohort, every_model
from numpy.testing import assert_allclose

import recurx as rx

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")

FIGURES = ["estimate", "se", "lower", "upper"]


@every_model("terms")
def test_it_is_a_contrast_in_every_model(model):
    fit = model(cohort(), "arm + x + I(x**2)")
    if model.name == "joint":
        with pytest.raises(rx.DataError, match="several parts"):
            fit.dose_response("x", 1, reference=0.5)
        fit = fit.recurrent
    row = np.select([fit.params.index == "x", fit.params.index.str.contains("2")], [0.5, 0.75])
    assert_allclose(fit.dose_response("x", 1, reference=0.5)[FIGURES], fit.contrast(row))


def test_a_loaded_spline_with_interactions_and_types_is_a_ratio_of_predictions(tmp_path):
    base = cohort(n=80).assign(dose=np.arange(80) + 10.0)
    base = base._replace(events=base.events.assign(kind=np.where(base.events.index % 2, "p", "q")))
    formula = "log(dose) + bs(x, df=3) * site + I(2 * x)"
    options = {"by_type": "bs(x, df=3)", "aliased": "drop"}
    rx.proportional_rates(base.data(event_type="kind"), formula, **options).save(tmp_path / "fit")
    fit = rx.load(tmp_path / "fit")
    table = fit.dose_response("x", reference=0, newdata={"site": ["a", "c"], "kind": ["q", "p"]})
    assert_allclose(table["x"].iloc[[0, 100]], base.subjects.x.agg(["min", "max"]))
    new = table.assign(dose=20)
    top, bottom = (fit.predict(rows, 20)["estimate"] for rows in (new, new.assign(x=0)))
    assert_allclose(table["estimate"], top / bottom)
    with pytest.raises(rx.DataError, match="depends on 'kind', 'site'"):
        fit.dose_response("x", reference=0)
    with pytest.raises(rx.DataError, match="pass values="):
        fit.dose_response("dose", reference=20)
    with pytest.raises(rx.DataError, match="not finite"):
        fit.dose_response("dose", [0], reference=20)
    with pytest.raises(rx.DataError, match="No term of this fit uses 'age'"):
        fit.dose_response("age", reference=20)


def test_a_factor_takes_any_level_as_its_reference():
    fit = rx.proportional_rates(cohort().data(), "x + site")
    table = fit.dose_response("site", reference="b")
    expected = fit.contrast({"a": [0, -1, 0], "c": [0, -1, 1]})
    assert table["site"].tolist() == ["a", "b", "c"]
    assert_allclose(table[FIGURES].iloc[[0, 2]], expected)
    assert table[FIGURES].iloc[1].tolist() == [1, 0, 1, 1]
