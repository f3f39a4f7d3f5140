"""What must not change a fit with visits, and what is refused."""

import pickle
import re
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import SHARED_DATA
from numpy.testing import assert_allclose, assert_array_equal
from visit_cohorts import Tables, cohort, with_second_schedule

import recurx as rx

# These cohorts are too small and uneven to pass the checks, which have tests of their own.
pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")
METHODS = ["smooth", "carry_forward", "linear"]


def fit(tables, formula="z + age", **options):
    return rx.additive_rates(tables.data(), formula, **options)


def assert_same(found, expected, factor=1.0):
    assert_allclose(found.params * factor, expected.params, rtol=1e-6)
    assert_allclose(found.bse * factor, expected.bse, rtol=1e-6)


@pytest.mark.parametrize("how", METHODS)
def test_calendar_time_units_ids_and_order_change_nothing(how):
    tables = with_second_schedule(cohort(1))

    def moved(frame):
        times = {k: frame[k] * 86400 + 1.7e9 for k in ("entry", "exit", "time") if k in frame}
        values = {k: frame[k] * 1e3 + 1e6 for k in ("z", "age", "u") if k in frame}
        return frame.assign(id=frame.id.astype(str), **times, **values).sample(
            frac=1, random_state=0
        )

    expected = fit(tables, "z + age + u", between_visits=how)
    found = fit(Tables(*map(moved, tables)), "z + age + u", between_visits=how)
    assert_same(pickle.loads(pickle.dumps(found)), expected, 86400e3)
    if how == "smooth":
        assert_allclose(found.bandwidth, expected.bandwidth * 86400)


@pytest.mark.parametrize("how", METHODS)
def test_whole_weights_are_copies_and_zero_is_absence(how):
    tables = with_second_schedule(cohort(2))
    copies = np.array([2, 1, 1, 0, 3, 1] * 4)
    source = pd.DataFrame({"id": np.arange(24).repeat(copies)}).reset_index(names="copy")
    copied = Tables(*(t.merge(source).eval("origin = id\nid = copy") for t in tables))
    copied = Tables(copied.subjects, *(t.drop(columns=["copy", "origin"]) for t in copied[1:]))
    options = {"formula": "z + age + u", "between_visits": how, "bandwidth": 9}
    weighted = fit(
        tables._replace(subjects=tables.subjects.assign(w=copies)), weights="w", **options
    )
    assert_same(weighted, fit(copied, cluster="origin", **options))


@pytest.mark.parametrize("how", [*METHODS, "stationary"])
def test_event_types_with_their_own_terms_are_separate_fits(how):
    tables = cohort(3)
    tables.events["kind"] = np.tile(["a", "b"], len(tables.events) // 2)
    data, options = tables.data(event_type="kind"), {"between_visits": how, "bandwidth": 5}
    joint = rx.additive_rates(data, "z + age", by_type=True, **options)
    alone = rx.additive_rates(data.select("b"), "z + age", **options)
    assert_allclose(joint.influence[["z[b]", "age[b]"]], alone.influence, rtol=1e-6)
    new = {"z": [1.0], "age": 0.5, "kind": "b"}
    for name in ("estimate", "se"):
        assert_allclose(joint.predict(new, [9, 30])[name], alone.predict(new, [9, 30])[name], 1e-6)


def test_factors_interactions_and_step_covariates():
    subjects, events, visits = cohort(4)
    changes = pd.DataFrame({"id": subjects.id, "time": 14.0, "age": subjects.age + subjects.arm})

    def coded(frame):
        age = subjects.age + 0
        later = (frame.time > 14) * subjects.arm[frame.id].to_numpy()
        return frame.assign(
            level=np.where(frame.x, "high", "base"), za=frame.z * (age[frame.id].to_numpy() + later)
        )

    data = Tables(subjects, coded(events), coded(visits)).data(changes=changes)
    expected = rx.additive_rates(data, "x + za + age", bandwidth=5)
    assert_same(rx.additive_rates(data, "level + z:age + age", bandwidth=5), expected)
    with pytest.raises(rx.DataError, match="'level' holds labels"):
        rx.additive_rates(data, "level", between_visits="linear")


def test_only_regular_visits_enter_the_smoother():
    subjects, events, visits = tables = cohort(5)
    expected = fit(tables)
    as_rows = pd.concat([visits.assign(planned=True), events.assign(planned=False)])
    assert_same(fit(Tables(subjects, events[["id", "time"]], as_rows)), expected)
    outside = subjects[["id"]].assign(time=subjects.exit + 0.5, z=99.0, planned=True)
    marked = Tables(subjects, events[["id", "time"]], pd.concat([as_rows, outside]))
    assert_same(fit(marked, regular="planned"), expected)
    everything = fit(marked._replace(visits=as_rows.assign(planned=1)), regular="planned")
    assert re.search(rf"regular visits +{len(as_rows)}\n", repr(everything))
    with pytest.raises(rx.DataError, match="No regular visit"):
        fit(Tables(subjects, events, visits[:0]))


@pytest.mark.parametrize("formula", ["z", "z + u"])
@pytest.mark.parametrize("hole", [(17, 25), (0, 9), (30, 40)])
def test_an_empty_window_gives_its_place_and_the_bandwidth_that_works(hole, formula):
    tables = with_second_schedule(cohort(6))
    tables = tables._replace(visits=tables.visits[~tables.visits.time.between(*hole)])
    with pytest.raises(rx.DataError, match="smallest workable") as error:
        fit(tables, formula, bandwidth=1)
    place, need = map(
        float, re.search(r"time ([\d.]+),.* is ([\d.]+)\.$", str(error.value)).groups()
    )
    if formula == "z":
        assert hole[0] <= place <= hole[1]
        assert need > (hole[1] - hole[0]) / 2
    assert np.isfinite(fit(tables, formula, bandwidth=need).bse).all()
    with pytest.raises(rx.DataError, match="smallest workable"):
        fit(tables, formula, bandwidth=0.995 * need)
    assert fit(tables, formula).bandwidth > need


def test_a_hole_in_follow_up_needs_no_visits():
    early = cohort(7)
    late = [
        t.assign(id=t.id + 24, **{k: t[k] + 100 for k in ("entry", "exit", "time") if k in t})
        for t in early
    ]
    result = fit(Tables(*map(pd.concat, zip(early, late, strict=True))), bandwidth=5)
    before, after = result.predict({"z": [1.0], "age": 1.0}, [41, 99]).estimate
    assert before == after


def test_bandwidths_that_cannot_work():
    tables = cohort(8)
    for options in ({"bandwidth": 20}, {"bandwidth": 10, "tau": 20}):
        with pytest.raises(rx.DataError, match="below tau/2"):
            fit(tables, **options)
    for bad in (0, -1, np.nan, "silverman", None):
        with pytest.raises(ValueError, match="bandwidth"):
            fit(tables, bandwidth=bad)
    one_arm = tables.visits[tables.subjects.arm[tables.visits.id].to_numpy() == 0]
    with pytest.raises(
        rx.DataError, match=r"arm = 1, with no regular visit of 'z'.* any bandwidth"
    ):
        fit(tables._replace(visits=one_arm), strata="arm")


def test_an_event_without_its_values():
    subjects, events, visits = cohort(9)
    event = events[events.id == 7].time.idxmin()
    last = visits[(visits.id == 7) & (visits.time < events.time[event])].sort_values("time").z
    lacking, filled = (
        events.assign(z=events.z.mask(events.index == event, z)) for z in (np.nan, last.iloc[-1])
    )
    with pytest.raises(rx.DataError, match=r"'z' has no value at 1 event: id 7\. Pass at_events="):
        fit(Tables(subjects, lacking, visits))
    carried = fit(Tables(subjects, lacking, visits), at_events="carry_forward")
    assert_same(carried, fit(Tables(subjects, filled, visits)))


def test_imputation_needs_a_first_value():
    subjects, events, visits = cohort(10)
    visits = visits.drop(0)
    with pytest.raises(rx.DataError, match="'z' has no value yet when follow-up starts: id 0"):
        fit(Tables(subjects, events, visits), between_visits="carry_forward")
    dropped = fit(Tables(subjects, events, visits), between_visits="carry_forward", missing="drop")
    subjects.loc[0, "entry"] = pd.concat([events, visits]).query("id == 0").time.min()
    later = Tables(subjects, events, visits).data(outside="drop")
    assert_same(dropped, rx.additive_rates(later, "z + age", between_visits="carry_forward"))


def test_subjects_dropped_for_a_missing_value_take_their_visits_along():
    tables = cohort(11)
    tables.subjects.loc[5, "age"] = np.nan
    assert_same(fit(tables, missing="drop"), fit(Tables(*(t[t.id != 5] for t in tables))))


def test_what_only_the_additive_model_takes():
    data = with_second_schedule(cohort(12)).data()
    with pytest.raises(rx.DataError, match="different schedules"):
        rx.proportional_rates(data, "z + u")
    assert "incomplete visits dropped" in repr(rx.proportional_rates(data, "z + u", missing="drop"))
    for options in (
        {"between_visits": "stationary"},
        {"ties": "efron"},
        {"timescale": "gap"},
        {"variance": "model"},
    ):
        with pytest.raises(ValueError, match=next(iter(options))):
            rx.proportional_rates(data, "z", **options)
    with pytest.raises(ValueError, match="Martingale"):
        rx.additive_rates(data, "z").residuals()


def test_the_monotone_baseline_and_paths():
    result, plain = (
        fit(cohort(13), "x + age", strata="arm", bandwidth=6, variance=each)
        for each in ("robust", None)
    )
    times = np.unique(np.r_[0, cohort(13).events.time])
    raw, monotone = (plain.baseline(times, monotone=each) for each in (False, True))
    assert (raw.groupby("arm").estimate.diff() < 0).any()
    # The curve may also peak between these times.
    assert (monotone.estimate - raw.groupby("arm").estimate.cummax()).between(-1e-12, 1e-3).all()
    level = {"x": [1.0], "age": 0.5}
    path = result.predict_path(level | {"time": 0.0}, [9, 30])
    assert_allclose(
        path[["estimate", "se"]], result.predict(level, [9, 30])[["estimate", "se"]], 1e-6
    )
    assert_allclose(np.diag(result.baseline_cov([9, 30])), result.baseline([9, 30]).se ** 2)
    assert result.baseline_rate([9, 30]).se.gt(0).all()
    assert len(result.baseline()) == 2 * 51


def test_threads_change_nothing_and_the_truth_is_found():
    data = rx.simulate.additive_visits(7_000, covariates="binary_and_fixed", seed=0)
    serial, threaded = (rx.additive_rates(data, "z + w", n_threads=n) for n in (1, 3))
    assert_array_equal(threaded.influence, serial.influence)
    assert (abs(serial.params - [0.5, 0.2]) < 3 * serial.bse).all()


def test_the_colorectal_analysis(shared_csv):
    shared_csv("colorectalLongi")
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "colorectal.py"))
    fits = example["analyse"](example["read"](SHARED_DATA))
    smoothed = fits["additive, smoothed"]
    assert (smoothed.nobs, smoothed.n_events) == (150, 130)
    assert_allclose(smoothed.bse, fits["additive, bootstrap errors"].bse, rtol=0.1)
    manual = (Path(__file__).parents[2] / "docs" / "visits.md").read_text(encoding="utf-8")
    for name, each in fits.items():
        if "bootstrap" not in name:
            cells = (f"{b:.3f} ({se:.3f})" for b, se in zip(each.params, each.bse, strict=True))
            assert f"| {name} | {' | '.join(cells)} |" in manual.lower()


def test_a_tau_past_the_last_exit_changes_nothing():
    assert_same(fit(cohort(1), tau=1000), fit(cohort(1)))


def test_visits_outside_follow_up_are_counted():
    tables = cohort(1)
    before = fit(tables, bandwidth=6).summary().facts.get("visits outside follow-up, unused", 0)
    stray = tables.visits.drop_duplicates("id").head(7).assign(time=999.0)
    found = fit(tables._replace(visits=pd.concat([tables.visits, stray])), bandwidth=6)
    assert found.summary().facts["visits outside follow-up, unused"] == before + 7


def test_a_curve_at_too_many_times_is_refused():
    fit = rx.additive_rates(rx.simulate.additive_visits(5_000, seed=0), "z", bandwidth=2.0)
    with pytest.raises(rx.DataError, match=r"100,001 times; the limit for these data is 100,000"):
        fit.baseline(np.linspace(1, 10, 100_001))
