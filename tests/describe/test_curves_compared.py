import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from model_table import cohort
from numpy.testing import assert_allclose

import recurx as rx

ROWS = messy_cohort(5, 36, whole_days=True).assign(high=lambda f: f.z > 0)
ROWS["died"] = ~ROWS.id.duplicated(keep="last") & (ROWS.id % 5 < 2)


def build(rows=ROWS):
    return rx.EventData.from_intervals(rows, terminal="died")


def test_numbers_at_risk(tmp_path):
    rows = ROWS.assign(w=ROWS.w * (ROWS.id > 3))
    curves, times = rx.mean_function(build(rows), "high", weights="w"), [-1, 0, 2, 5.5, 9, 99]
    curves.save(tmp_path / "curves")
    for table in (curves.at(times), curves.at(), rx.load(tmp_path / "curves").at(times)):
        assert table.columns[-1] == "at_risk"
        for line in table.itertuples():
            own, time = rows[(rows.high == line.high) & (rows.w > 0)], line.time or 1e-9
            assert line.at_risk == ((own.start < time) & (time <= own.stop)).sum()


def test_survival_is_kaplan_meier_with_greenwoods_variance():
    base = cohort(1, 120)
    people, table = base.subjects, rx.survival_function(base.data()).at()
    at_risk = np.array([(people.exit >= time).sum() for time in table.time])
    deaths = np.array([people.died[people.exit == time].sum() for time in table.time])
    survival = np.cumprod(1 - deaths / at_risk)
    greenwood = survival * np.sqrt(np.cumsum(deaths / at_risk / (at_risk - deaths)))
    assert_allclose(table[["estimate", "se", "at_risk"]].T, [survival, greenwood, at_risk])
    assert_allclose(np.log(table.lower) * np.log(table.upper), np.log(survival) ** 2)


def test_survival_that_reaches_zero_is_known_for_ever():
    rows = {"id": range(6), "start": 0, "stop": [1, 2, 3, 2, 4, 9], "event": 1, "g": [*"aaabbb"]}
    data = rx.EventData.from_intervals(pd.DataFrame(rows))
    curves = rx.survival_function(data, "g", outcome="first")
    assert curves.at(3).iloc[0, 2:].tolist() == [0, 0, 0, 0, 1]
    assert curves.compare(20, measure="area", scale="ratio").estimate[0] == pytest.approx(5 / 2)
    with pytest.raises(rx.DataError, match="zero in"):
        curves.compare(3, scale="ratio")


def test_the_log_rank_test_is_that_of_the_rates_of_death():
    deaths = rx.EventData.from_intervals(ROWS, event="died")
    expected = rx.mean_function(deaths, "site").test().statistic
    assert rx.survival_function(build(), "site").test().statistic == pytest.approx(expected)


@pytest.mark.parametrize(
    ("estimator", "measure", "scale"),
    [
        (rx.mean_function, "mean", "ratio"),
        (rx.mean_function, "area", "difference"),
        (rx.mean_function, "while_alive", "log_ratio"),
        (rx.survival_function, "survival", "difference"),
        (rx.survival_function, "area", "log_ratio"),
    ],
)
def test_errors_where_groups_share_subjects_and_clusters(estimator, measure, scale):
    def compare(rows):
        curves = estimator(build(rows), "high", weights="w", cluster="family")
        return curves.compare([9, 12.5], measure=measure, scale=scale)

    moves = weight_derivatives(lambda rows: compare(rows).estimate, ROWS, "family")
    assert_allclose(compare(ROWS).se, np.hypot.reduce(moves), 1e-6)


def test_groups_are_compared_within_types():
    data = rx.EventData.from_intervals(messy_cohort(0, 45, types=2), event_type="kind")
    table = rx.mean_function(data, "site").compare([4, 7])
    means = rx.mean_function(data.select("k1"), "site").at([4, 7]).estimate.to_numpy()
    assert table.site.tolist() == list("bbccbbcc")
    assert_allclose(table.estimate[4:], means[2:] - np.tile(means[:2], 2))


def test_loaded_curves_compare_only_independent_groups(tmp_path):
    for by in ("arm", "high"):
        rx.survival_function(build(), by).save(tmp_path / by)
    expected = rx.survival_function(build(), "arm").compare(12, scale="ratio")
    pd.testing.assert_frame_equal(rx.load(tmp_path / "arm").compare(12, scale="ratio"), expected)
    with pytest.raises(rx.DataError, match="compare needs the data"):
        rx.load(tmp_path / "high").compare(12)


def test_refusals():
    curves = rx.mean_function(build(), "arm")
    for horizon, message in [(500, "past the end of follow-up"), (0, "at risk before")]:
        with pytest.raises(rx.DataError, match=message):
            curves.compare(horizon)
    with pytest.raises(rx.DataError, match="no groups"):
        rx.survival_function(build()).compare(5)
    for option in ("measure", "scale"):
        with pytest.raises(ValueError, match=option):
            curves.compare(5, **{option: "odds"})


@pytest.mark.parametrize("estimator", [rx.mean_function, rx.survival_function])
def test_the_table_under_a_plot(estimator):
    ax = pytest.importorskip("matplotlib.figure").Figure().subplots()
    curves = estimator(build(), "site")
    curves.plot(ax=ax, at_risk=True, where={"site": "b"})
    counts = curves.at(ax.get_xticks()).query("site == 'b'").at_risk
    assert [text.get_text() for text in ax.texts] == ["At risk", "site = b", *map(str, counts)]
