"""Forest plots read as words, and the plots of effects draw their tables."""

import numpy as np
import pytest
from model_table import cohort
from numpy.testing import assert_allclose

import recurx as rx

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")

BY = "\N{MULTIPLICATION SIGN}"


@pytest.fixture(scope="module")
def data():
    base = cohort(n=80).assign(frail=np.arange(80) % 7 < 3)
    base = base._replace(events=base.events.assign(kind=np.where(base.events.index % 2, "p", "q")))
    return base.data(event_type="kind", unit="days")


def rows(ax):
    figures = {round(text.get_position()[1]): text.get_text() for text in ax.texts}
    return {tick.get_text(): figures.get(y) for y, tick in enumerate(ax.get_yticklabels())}


def test_a_forest_is_in_words(data, tmp_path):
    formula = "C(site, Treatment('b')) + C(frail) + bs(x, df=3) + arm + arm:I(m > 0) + m:site"
    rx.proportional_rates(data, formula, by_type="arm", aliased="drop").save(tmp_path / "fit")
    fit = rx.load(tmp_path / "fit")
    found = rows(fit.plot(labels={"x": "Age", "arm[q]": "Drug"}))
    assert list(found) == [
        *("site: b", "site: a", "site: c", "frail"),
        *(f"Age, spline {k} of 3" for k in (1, 2, 3)),
        *("arm (kind: p)", "Drug", f"arm {BY} m > 0"),
        *(f"m {BY} site: {level}" for level in "abc"),
    ]
    assert found.pop("site: b") == "reference"
    table = np.exp(fit.conf_int().assign(estimate=fit.params))
    expected = [f"{e:.2f} ({low:.2f}, {high:.2f})" for low, high, e in table.to_numpy()]
    assert list(found.values()) == expected
    with pytest.warns(UserWarning, match="No key of labels .* 'site'"):
        fit.plot(labels={"age": "Age"})
    with pytest.raises(TypeError, match="labels maps names"):
        fit.plot(labels=["Age"])


@pytest.mark.filterwarnings("error:No key of labels")
def test_one_mapping_labels_every_plot():
    data = cohort(n=80).assign(drug=np.where(np.arange(80) % 2, "yes", "no")).data()
    labels = {"drug": "Drug", "x": "Age", "site": "", "unused": "Unused"}

    def legend(thing, kind=None, **options):
        return thing.plot(kind, labels=labels, **options).get_legend_handles_labels()[1]

    fit = rx.proportional_rates(data, "drug + x")
    assert list(rows(fit.plot(labels=labels))) == ["Drug: no", "Drug: yes", "Age"]
    found = rx.subgroups(fit, "drug", "site")
    assert found.plot(labels=labels).get_xlabel() == "Rate ratio for Drug: yes"
    assert legend(fit, "averages", settings={"drug": ["no"]}) == ["Drug = no"]
    ax = fit.plot("dose_response", variable="x", reference=0, labels=labels)
    assert ax.get_xlabel() == "Age" and "against Age = 0" in ax.get_title("right")
    assert legend(rx.proportional_rates(data, "drug", time_varying="drug:t")) == ["Drug: yes"]
    curves = rx.mean_function(data, "site")
    assert legend(curves) == ["a", "b", "c"]
    heads = [text for text in curves.plot(labels=labels).texts if text.get_gid() == "at risk"]
    assert [text.get_text() for text in heads] == ["At risk", "a", "b", "c"]


@pytest.mark.parametrize("frailty", ["gamma", "unspecified"])
def test_a_joint_frailty_forest_is_in_words(frailty):
    fit = rx.joint_frailty(rx.simulate.terminal_trial(200, seed=0), "C(trt)", frailty=frailty)
    assert list(rows(fit.plot(labels={"trt": "Drug"}))) == [
        f"Drug: {level} ({part})" for part in ("recurrent", "terminal") for level in (0, 1)
    ]


def test_only_a_narrow_interval_gets_more_decimals(data):
    fit = rx.proportional_rates(data, "arm + I(30 * x)")
    figures = np.exp(fit.conf_int().assign(estimate=fit.params)).to_numpy()
    assert 0.005 < figures[1, 1] - figures[1, 0] < 0.05
    assert list(rows(fit.plot()).values()) == [
        f"{estimate:.{n}f} ({low:.{n}f}, {high:.{n}f})"
        for n, (low, high, estimate) in zip((2, 3), figures, strict=True)
    ]


def test_rates_carry_their_unit(data):
    fit = rx.additive_rates(data, "x")
    assert fit.plot().get_xlabel() == "Rate difference (per day)"
    assert fit.plot("baseline_rate").get_ylabel() == "Baseline rate (per day)"


def test_averages(data):
    fit, times = rx.proportional_rates(data, "x * arm"), [5, 10]
    ax = fit.plot("averages", settings={"arm": [0, 1]}, times=times)
    assert ax.lines[1].get_label() == "arm = 0, kind = q"
    drawn = np.concatenate([line.get_ydata() for line in ax.lines])
    assert_allclose(drawn, fit.predict_average({"arm": [0, 1]}, times)["estimate"])
    ax = fit.plot("averages", settings={"arm": [0, 1]}, compare="ratio")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Time (days)", "Ratio of standardised means")


def test_dose_response(data):
    fit, options = rx.proportional_rates(data, "bs(x, df=3) * arm"), {"newdata": {"arm": [0, 1]}}
    ax = fit.plot("dose_response", variable="x", reference=0, **options)
    table = fit.dose_response("x", reference=0, **options).query("arm == 1")
    assert_allclose(ax.lines[1].get_xydata(), table[["x", "estimate"]])
    assert (ax.lines[1].get_label(), ax.get_yscale()) == ("arm = 1", "log")


def test_subgroups(data):
    found = rx.subgroups(rx.proportional_rates(data, "arm"), "arm", ["site", "frail"])
    ax = found.plot(labels={"site": "Site"})
    assert_allclose(ax.lines[0].get_xdata(), found.to_frame()["estimate"])
    assert rows(ax)["Site"] == f"interaction p = {found.tests['site'].pvalue:.3f}"


def test_a_narrow_ridge_of_the_rate_ratio_has_no_gap():
    margin = rx.proportional_rates(rx.simulate.terminal_trial(300, seed=0), "trt")
    ratio = rx.rate_ratio(margin, None, "1 + I(lag < 0.008)")
    diagonal = ratio.plot("ratio_surface").collections[0].get_array().diagonal()
    assert_allclose(diagonal.filled(np.nan), ratio.predict({"lag": [0.001]})["estimate"][0])
