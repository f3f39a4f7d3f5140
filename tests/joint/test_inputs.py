"""Awkward and bad input to the joint model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from joint_cohorts import FORMULA, STATES, TYPES, build, fit, whole_days
from numpy.testing import assert_allclose, assert_array_equal
from twins import joint as twin

import recurx as rx


def same(a, b, tolerance=1e-7):
    assert_allclose(a.params, b.params, atol=tolerance)
    assert_allclose(a.bse, b.bse, atol=tolerance)


def edited(tables, name, **columns):
    return tables | {name: tables[name].assign(**columns)}


def with_row(tables, name, **row):
    return tables | {name: pd.concat([tables[name], pd.DataFrame([row])])}


def absorbed_subject(tables):
    subject = tables["subjects"].query("exit < follow_up - 1").iloc[0]
    return int(subject["id"]), subject["exit"]


def test_order_repeats_and_sparse_changes_do_not_matter(tables, fitted):
    changes = tables["changes"]
    halfway = changes.assign(time=(changes["time"] + changes.groupby("id")["time"].shift(-1)) / 2)
    sparse = changes.assign(w=changes["w"].mask(changes["w"] == changes.groupby("id")["w"].shift()))
    starts = tables["subjects"][["id", "w", "v"]].assign(time=0.0)
    other = tables | {"changes": pd.concat([sparse, halfway.dropna(), starts])}
    other["subjects"] = other["subjects"].drop(columns=["w", "v"])
    result = fit({name: table.sample(frac=1, random_state=0) for name, table in other.items()})
    same(result, fitted, 1e-12)
    assert list(result.params.index) == list(fitted.params.index)


def test_text_labels_and_a_chosen_reference(tables, fitted):
    names = {1: "well", 2: "<ill>", 3: "frail", 4: "dead"}
    for table in ("subjects", "changes"):
        tables = edited(tables, table, v=lambda t: t["v"].map(names))
    tables = {name: t.assign(id=t["id"].map("p{:03}".format)) for name, t in tables.items()}
    result = fit(tables, absorbing="dead", health_states=["dead", "well", "<ill>", "frail"])
    same(result, fitted)
    assert_allclose(result.health.generator.iloc[1:, 1:], fitted.health.generator.iloc[:3, :3])
    assert "<ill>" not in result._repr_html_()


def test_intervals_give_the_same_fit(tables, fitted):
    """There, absorption is a last row in the absorbing state."""
    rows = twin.expand(tables)
    last = rows[rows["next_v"] == 4].eval("start = stop").eval("stop = stop + 1")
    rows = pd.concat([rows, last.assign(v=4, d1=0, d2=0, d3=0, d4=0)])
    long = pd.concat([rows.assign(type=q, event=rows[f"d{q}"]) for q in TYPES])
    data = rx.EventData.from_intervals(long, event_type="type")
    same(rx.joint_dynamic(data, FORMULA, **STATES), fitted)
    other = rx.EventData.from_intervals(long.eval("x1 = x1 + type"), event_type="type")
    with pytest.raises(rx.DataError, match="same follow-up and covariates"):
        rx.joint_dynamic(other, FORMULA)


def test_counts_and_ages_run_on_through_a_gap(tables):
    rows = twin.expand(tables)
    quiet = rows.index[(rows["d4"] == 0) & (rows["start"] > 0) & (rows.index % 3 == 0)]
    rows = rows.drop(quiet)
    data = rx.EventData.from_intervals(rows, event="d4")
    ours = rx.joint_dynamic(data, "x1", marker="w")
    z = np.column_stack([np.log1p(rows["n4"]), twin.columns(rows, ours.recurrent.params.index[1:])])
    long, _ = twin.by_type(rows, ["x1"], [4])
    assert_allclose(twin.risk_set_terms(long, z, ours.recurrent.params.to_numpy())[0], 0, atol=1e-8)
    assert ours.dropped["marker moves during gaps in follow-up"] > 0


def test_follow_up_ends_at_absorption(tables, fitted):
    same(fit(edited(tables, "subjects", exit=lambda s: s["follow_up"])), fitted, 1e-12)


@pytest.mark.parametrize(("table", "record"), [("events", {"type": 1}), ("changes", {"v": 1})])
def test_a_record_after_absorption_is_named(tables, fitted, table, record):
    who, when = absorbed_subject(tables)
    tables = edited(tables, "subjects", exit=lambda s: s["follow_up"])
    tables = with_row(tables, table, id=who, time=when + 0.5, **record)
    with pytest.raises(rx.DataError, match=f"after absorption: {table} of id {who}.*after_absorp"):
        fit(tables)
    result = fit(tables, after_absorption="drop")
    same(result, fitted, 1e-12)
    assert result.dropped == {f"{table} after absorption": 1}


def test_entering_absorbed_is_named(tables):
    tables = edited(tables, "subjects", v=lambda s: s["v"].mask(s["id"] == 7, 4))
    with pytest.raises(rx.DataError, match="entries of id 7"):
        fit(tables)
    result = fit(tables, after_absorption="drop")
    same(result, fit({name: table[table["id"] != 7] for name, table in tables.items()}))
    assert result.nobs == 79


def test_a_subject_without_a_starting_state_is_named(tables):
    tables = edited(tables, "subjects", w=lambda s: s["w"].mask(s["id"].isin([3, 9])))
    with pytest.raises(
        rx.DataError, match=r"no starting state in column 'w': ids 3, 9\..*missing="
    ):
        fit(tables)
    result = fit(tables, missing="drop")
    same(result, fit({name: table[~table["id"].isin([3, 9])] for name, table in tables.items()}))
    lost = tables["events"]["id"].isin([3, 9]).sum()
    assert result.dropped == {"subjects with missing values": 2, "events with missing values": lost}


def test_follow_up_ends_at_a_missing_value(tables):
    rows = twin.expand(tables)
    gap = (rows["id"] == 2) & (rows.groupby("id").cumcount() == 3)
    later = (rows["id"] == 2) & (rows["start"] >= rows["start"][gap].item())

    def run(frame, **options):
        return rx.joint_dynamic(rx.EventData.from_intervals(frame, event="d4"), "x2", **options)

    result = run(rows.assign(x2=rows["x2"].mask(gap)), missing="drop")
    same(result, run(rows[~later]), 1e-12)
    assert result.dropped["events with missing values"] == rows["d4"][later].sum() > 0


def test_unknown_states_are_named(tables):
    with pytest.raises(rx.DataError, match="absorbing names the unknown state 'dead'"):
        fit(tables, absorbing=["dead"])
    odd = with_row(tables, "changes", id=5, time=1e-9, w=9)
    with pytest.raises(rx.DataError, match="'w' holds the unknown state 9: id 5"):
        fit(odd, marker_states=TYPES)
    with pytest.raises(rx.DataError, match="distinct values"):
        fit(edited(tables, "changes", w=lambda c: c["time"]))


def test_a_state_that_looks_absorbing_is_pointed_out(tables):
    with pytest.warns(rx.DataWarning, match="state 4 of column 'v'.*absorbing="):
        result = fit(tables, absorbing=None)
    assert result.health.generator.loc[4].isna().all()


def test_transitions_never_seen(tables, fitted):
    result = fit(tables, health_states=[1, 2, 3, 4, 5], absorbing=[4, 5])
    same(result, fitted, 1e-12)
    unseen = result.health.rates().xs(5, level="to")
    assert (unseen[["count", "estimate", "se", "lower"]] == 0).all(axis=None)
    assert_allclose(np.exp(-unseen["upper"] * unseen["adjusted_exposure"]), 0.025)
    assert "3 transitions never seen" in repr(result)
    assert (result.forecast(tables["subjects"][:2], 5, seed=0).health.xs(5, level="v") == 0).all(
        axis=None
    )


def test_states_after_exit_and_other_deaths_are_reported(tables):
    tables = with_row(
        tables, "changes", id=tables["subjects"].query("exit == follow_up").id.min(), time=99.0, w=1
    )
    data = build(edited(tables, "subjects", dead=1), terminal="dead")
    result = rx.joint_dynamic(data, **STATES)
    censored = len(tables["subjects"].query("exit == follow_up"))
    assert result.dropped == {"states recorded after exit": 1}
    assert f"{censored} deaths are no move" in repr(result)


def test_a_covariate_far_from_zero(tables, fitted):
    shifted = edited(tables, "subjects", x2=lambda s: s["x2"] + 1e6)
    result = fit(shifted)
    same(result, fitted, 1e-6)
    with pytest.raises(rx.DataError, match=r"x2 in the data\. Centre"):
        result.marker.rates()
    ours, plain = (
        f.forecast(build(t), 1, n_draws=20, seed=0)
        for f, t in [(result, shifted), (fitted, tables)]
    )
    assert_allclose(ours.events, plain.events, atol=1e-9)


@pytest.mark.filterwarnings("ignore:The times are coarse")
def test_rounding_in_the_times_splits_no_tie(tables):
    days = whole_days(tables)
    tenths = {
        name: table.assign(**{c: table[c] * 0.1 for c in ("time", "entry", "exit") if c in table})
        for name, table in days.items()
    }
    same(fit(tenths), fit(days))


def test_a_gap_as_short_as_rounding_error_keeps_its_risk_set(tables):
    event = tables["events"].query("type == 4 and time < 1").iloc[0]
    fits = [
        fit(with_row(tables, "events", id=int(event["id"]), type=4, time=event["time"] * (1 + gap)))
        for gap in (2e-15, 1e-11)
    ]
    same(*fits)


def test_weights_of_two_and_duplicated_clusters_change_nothing(tables, fitted):
    same(fit(edited(tables, "subjects", two=2.0), weights="two"), fitted)
    tables = edited(tables, "subjects", family=lambda s: s["id"])
    doubled = {name: pd.concat([t, t.assign(id=t["id"] + 1000)]) for name, t in tables.items()}
    same(fit(doubled, cluster="family"), fitted)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "x1 + I(2 * x1)"}, "collinear"),
        ({"formula": "I(0 * x1)"}, "is constant"),
        ({"formula": "x1:w"}, "which the model describes"),
        ({"formula": "offset(x1)"}, "no offset"),
        ({"marker": "x1"}, "never changes"),
        ({"marker": "nope"}, "no column 'nope'"),
        ({"marker": "v"}, "two columns"),
        ({"health": None}, "need health="),
        ({"by_type": "x9"}, "not a term"),
        ({"effective_age": "gap"}, "same_type"),
        ({"effective_age": {1: "calendar"}}, "each of 1, 2, 3, 4"),
        ({"effective_age": rx.EffectiveAge("follow_up")}, "age is negative"),
        ({"count_effect": np.log}, "not finite at a count of 0"),
        ({"count_effect": np.sum}, "for each count"),
    ],
)
def test_refusals(tables, options, message):
    with pytest.raises(ValueError, match=message):
        fit(tables, **{"formula": "x2"} | options)


def test_nothing_to_estimate(tables):
    data = rx.EventData.from_events(tables["subjects"], tables["events"][:0])
    with pytest.raises(rx.DataError, match="no events"):
        rx.joint_dynamic(data)
    costs = build(edited(tables, "events", cost=0.5), increment="cost")
    with pytest.raises(rx.DataError, match="not positive whole numbers"):
        rx.joint_dynamic(costs)


def test_a_diverging_term_is_named(tables):
    subjects = tables["subjects"]
    spared = ~subjects["id"].isin(tables["events"].query("type == 1")["id"])
    data = build(edited(tables, "subjects", spared=spared * 1.0)).select(1)
    with pytest.warns(rx.ConvergenceWarning, match=r"recurrent\.spared is heading"):
        assert not rx.joint_dynamic(data, "spared").converged


def test_one_system_needs_the_model_based_variance(tables):
    data = build({name: table[table["id"] == 2] for name, table in tables.items()}).select(4)
    with pytest.warns(rx.DataWarning, match="one cluster"):
        rx.joint_dynamic(data, count_effect=None).recurrent.baseline()
    curve = rx.joint_dynamic(data, count_effect=None, variance="model").recurrent.baseline()
    assert (curve["se"] > 0).all()


def test_max_iter_and_init(tables, fitted):
    assert not fit(tables, max_iter=0).params.any()
    same(fit(tables, init=fitted.params, max_iter=0), fitted)
    with pytest.warns(rx.ConvergenceWarning):
        assert "Did not converge" in repr(fit(tables, max_iter=1))


def test_results_pickle(tables, fitted):
    copy = pickle.loads(pickle.dumps(fitted))
    assert repr(copy) == repr(fitted)
    assert_array_equal(copy.recurrent.survivor(), fitted.recurrent.survivor())
    forecasts = [each.forecast(build(tables), 1, n_draws=5, seed=0) for each in (copy, fitted)]
    assert_array_equal(pickle.loads(pickle.dumps(forecasts[0])).events, forecasts[1].events)


def test_threads_change_nothing():
    cohorts = [rx.simulate.joint_cohort(2300, seed=0, n_threads=n) for n in (1, 3)]
    assert all(cohorts[0][name].equals(cohorts[1][name]) for name in cohorts[0])
    one, three = (fit(cohorts[0], "x1", n_threads=n) for n in (1, 3))
    assert_array_equal(one.params, three.params)
    assert_array_equal(one.bse, three.bse)


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_a_pilot_fit_only_saves_steps(tables, baseline, monkeypatch):
    """The term ``rare`` is constant in the pilot, which must then be passed over."""
    tables = edited(tables, "subjects", rare=lambda s: s["id"] % 4 == 0)
    options = {"baseline": baseline, "count_effect": None}
    plain = [fit(tables, formula, **options) for formula in ("x2", "rare")]
    monkeypatch.setattr("recurx._models.joint.fit._PILOT_FROM", 1)
    monkeypatch.setattr("recurx._models.joint.fit._PILOT_STEP", 2)
    helped = [fit(tables, formula, **options) for formula in ("x2", "rare")]
    for a, b in zip(plain, helped, strict=True):
        same(a, b)
    assert helped[0].recurrent.n_iter < plain[0].recurrent.n_iter
    assert helped[1].recurrent.n_iter == plain[1].recurrent.n_iter
