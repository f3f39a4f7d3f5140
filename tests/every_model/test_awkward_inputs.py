"""Inputs that break other packages. Faults that stop the building of data are in tests/data."""

import re
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from model_table import TIMES, assert_same, cohort, every_model, from_rows, numbers, reference

import recurx as rx

COHORT = cohort()
DATA, ROWS = COHORT.data(), COHORT.rows()


@every_model("intervals")
def test_rows_split_shuffled_and_off_by_rounding(model):
    middle = (ROWS.start + ROWS.stop) / 2
    halves = ROWS.assign(stop=middle, event=0, terminal=0), ROWS.assign(start=middle * (1 + 3e-16))
    fit = model(from_rows(pd.concat(halves).sample(frac=1, random_state=0)))
    assert_same(fit, reference(model))
    if hasattr(fit, "residuals"):
        residuals = (np.asarray(each.residuals(), float) for each in (fit, reference(model)))
        np.testing.assert_allclose(*residuals, atol=1e-7)


@every_model("late_entry")
def test_a_late_entrant_is_not_at_risk_earlier(model):
    def with_entrant(entry, x):
        row = pd.DataFrame({"id": [99], "time": entry, "entry": entry, "exit": entry + 1, "v": x})
        subject = COHORT.subjects[:1].assign(**row[["id", "entry", "exit"]], x=x)
        visits = pd.concat([COHORT.visits, row[COHORT.visits.columns]])
        return model(COHORT._replace(subjects=pd.concat([COHORT.subjects, subject]), visits=visits))

    # Nobody else is followed after day 24, so the entrant is compared with no one.
    if model.name in ("conditional", "gap_time", "joint"):
        expected = with_entrant(0, 0.25)  # These clocks start at entry, whenever that is.
    elif not model.has("free_baseline"):
        expected = with_entrant(0, 0.25)  # A constant rate counts exposure, whenever that is.
    elif not model.has("intervals"):
        expected = with_entrant(50, -1.0)  # Longer follow-up moves the smoother's boundary.
    else:
        expected = reference(model)
    assert_same(with_entrant(50, 0.25), expected)


@every_model()
def test_late_entry_and_gaps_are_fitted_or_refused_by_id(model):
    late = COHORT.assign(entry=np.where(COHORT.subjects.id == 7, 2, 0)).data(outside="drop")
    stays = COHORT.events.assign(stay=np.where(COHORT.events.id == 3, 0.5, 0))
    holed = COHORT._replace(events=stays).data(episode_duration="stay")
    for data, trait, who in ((late, "late_entry", 7), (holed, "gaps", 3)):
        if model.has(trait):
            assert np.isfinite(numbers(model(data))).all()
        else:
            with pytest.raises(rx.DataError, match=f"id {who}"):
                model(data)


@every_model("intervals", "gaps")
def test_episodes_are_gaps(model):
    # Intervals cannot hold a change at the very end of a subject's last one.
    changes = COHORT.changes.assign(time=COHORT.changes.time - 0.25)
    tables = COHORT._replace(changes=changes)
    if model.name == "joint_frailty":  # Nor can they hold a death within an episode.
        own = COHORT.subjects.loc[COHORT.events.id].set_axis(COHORT.events.index)
        tables = tables._replace(
            events=COHORT.events[~own.died | (COHORT.events.time < own.exit - 2)]
        )
    data = tables.data(washout=2, in_episode="drop")
    fit = model(data)
    assert_same(fit, model(from_rows(data.to_frame())))
    assert fit.dropped["events within an episode"] == len(tables.events) - data.n_events > 0


@every_model()
def test_two_events_on_one_day_both_count(model):
    twice = COHORT._replace(events=pd.concat([COHORT.events, COHORT.events[:1]]))
    if model.name == "gap_time":
        with pytest.raises(rx.DataError, match='zero_gaps="merge"'):
            model(twice)
        assert_same(model(twice, zero_gaps="merge"), reference(model))
    else:
        fit = model(twice)
        assert fit.n_events == reference(model).n_events + 1
        assert not np.allclose(numbers(fit), numbers(reference(model)), rtol=1e-6)


@every_model()
def test_events_outside_follow_up_are_reported(model):
    fit = model(COHORT.with_event(1, 0).with_event(2, -1).with_event(3, 99).data(outside="drop"))
    assert_same(fit, reference(model))
    for where in ("at entry", "before entry", "after exit"):
        assert fit.dropped[f"events {where}"] == 1
        assert f"events {where}: 1" in " ".join(str(fit).split())


@every_model()
def test_events_come_before_death_and_censoring_on_one_day(model):
    on_last_day = COHORT.events.merge(COHORT.subjects).query("time == exit")
    assert on_last_day.died.any() and not on_last_day.died.all()
    later = COHORT.assign(exit=COHORT.subjects.exit + np.where(COHORT.subjects.died, 1e-9, 2e-9))
    assert_same(model(later), reference(model), rtol=1e-5)


@every_model("intervals")
def test_status_codes(model):
    rows = ROWS.assign(event=ROWS.event + 1, terminal=np.where(ROWS.terminal, "Yes", "No"))
    assert_same(model(from_rows(rows, event_value=2, terminal_value="Yes")), reference(model))


@every_model()
def test_text_ids_and_dates(model):
    dated = COHORT.retimed(lambda days: pd.Timestamp("2020-03-20") + pd.to_timedelta(days, "D"))
    dated = dated._replace(events=dated.events.assign(time=dated.events.time.astype(str)))
    data = dated.each(lambda table: table.assign(id="P" + table.id.astype(str))).data(
        origin="entry"
    )
    assert_same(model(data), reference(model))


@every_model()
def test_huge_ids_and_every_kind_of_array(model):
    huge = COHORT.each(lambda table: table.assign(id=table.id + 2**60))
    subjects = huge.subjects.convert_dtypes(dtype_backend="pyarrow").astype({"x": "float32"})
    strided = {name: np.repeat(values.to_numpy(), 2)[::2] for name, values in huge.events.items()}
    for values in strided.values():
        values.flags.writeable = False
    huge = huge._replace(subjects=subjects, events=strided, visits=huge.visits.convert_dtypes())
    assert_same(model(huge), reference(model))


@every_model("formula")
@pytest.mark.parametrize("value", ["1,5", "12 ", "<5", "n/a"])
def test_numbers_that_arrived_as_text(model, value):
    with pytest.raises(rx.DataError, match=f"'x'.*{value}"):
        model(COHORT.assign(x=[value, *COHORT.subjects.x[1:].astype(str)]))


@every_model()
def test_labels_that_differ_in_case_or_spaces(model):
    with pytest.warns(rx.DataWarning, match="'arm'.*case or spaces"):
        model(COHORT.assign(arm=np.array(["a", "b", "A ", "b"])[COHORT.subjects.id % 4]))


@every_model("predict")
def test_a_level_unseen_at_fitting(model):
    fit = model(DATA, "x + site")
    with pytest.raises(rx.DataError, match=r"'site'.*'z'"):
        fit.predict({"x": [0.0], "site": ["z"], "v": [0.0]}, TIMES)


@every_model("formula")
@pytest.mark.parametrize("name", ["âge <b>1/0</b>", "t", "lag"])
def test_any_column_name(model, name):
    data = COHORT._replace(subjects=COHORT.subjects.rename(columns={"x": name}))
    if model.name == "additive_ratio" and name == "lag":
        with pytest.raises(rx.DataError, match="'lag'"):
            model(data, f"`{name}` + arm")
        return
    fit = model(data, f"`{name}` + arm")
    assert_same(fit, reference(model))
    assert "<b>1/0" not in fit._repr_html_()


@every_model()
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_missing_and_infinite_values(model, value):
    data = COHORT.assign(arm=COHORT.subjects.arm.mask(COHORT.subjects.id == 7, value)).data()
    with pytest.raises(rx.DataError, match=r"'arm'.*id 7.*missing="):
        model(data)
    if np.isnan(value):
        fit = model(data, missing="drop")
        assert_same(fit, model(COHORT.each(lambda table: table[table.id != 7])))
        assert fit.dropped["subjects with missing values"] == 1


@every_model("formula")
def test_columns_that_say_nothing(model):
    subjects = COHORT.subjects
    data = COHORT.assign(one=1.0, twice=2 * subjects.arm, area=subjects.site == "a").data()
    cases = {"one": {}, "twice": {}} | ({"area": {"strata": "site"}} if model.has("strata") else {})
    for name, options in cases.items():
        with pytest.raises(rx.DataError, match=name):
            model(data, f"x + arm + {name}", **options)


@every_model("terms", "max_iter")
def test_events_in_one_arm_only(model):
    data = COHORT._replace(events=COHORT.events[COHORT.events.id % 2 == 0])
    with pytest.warns(rx.ConvergenceWarning, match="arm"):
        model(data, "arm + x")


@every_model("intervals", "late_entry", "terms", "any_origin", "max_iter", "rates", "free_baseline")
@pytest.mark.filterwarnings("ignore::recurx.ConvergenceWarning")
def test_a_huge_rate_that_comes_and_goes(model):
    # The visitor's linear predictor is 40, so its own event, the only one that it meets, says
    # nothing of the coefficients. It would say something of a frailty's variance.
    fit = reference(model)
    x, event = 40 / fit.params.filter(regex="x$").iloc[0], int(model.name != "frailty")
    visitor = ROWS[:1].assign(id=99, start=-0.75, stop=-0.5, event=event, x=x)
    data = from_rows(pd.concat([ROWS, visitor]))
    if model.name == "joint":
        # The marker's constant rates do count time between events.
        np.testing.assert_allclose(
            numbers(model(data, init=fit.params, max_iter=0).recurrent),
            numbers(fit.recurrent),
            1e-6,
        )
    else:
        assert_same(model(data, init=fit.params), fit, rtol=1e-5)


@every_model("formula", "any_origin")
def test_a_million_added_to_a_covariate(model):
    assert_same(model(COHORT.assign(x=COHORT.subjects.x + 1e6)), reference(model), rtol=1e-5)


@every_model("strata")
def test_a_stratum_without_events(model):
    data = COHORT._replace(events=COHORT.events[COHORT.events.id % 3 != 2])
    fit = model(data, strata="site")
    assert np.isfinite(numbers(fit)).all()
    # To an additive term, a stratum without events is evidence that the rates do not differ.
    if not model.name.startswith(("additive", "mixed")):
        assert_same(fit, model(data.each(lambda table: table[table.id % 3 != 2]), strata="site"))
    empty = 3 if model.name == "hazards" else 1  # a baseline for each event number
    assert not model.has("terms") or f"{empty} without events" in str(fit)


@every_model()
def test_no_events(model):
    data = COHORT._replace(events=COHORT.events[:0])
    if model.name == "mean":
        assert not numbers(model(data)).any()
    else:
        with pytest.raises(rx.DataError, match="no events"):
            model(data)


@every_model("terms")
def test_no_covariate_and_one(model):
    full = len(reference(model).params)
    per_term = 2 if model.name == "joint" else 1
    for formula, fewer in (("1", 2), ("x", 1)):
        fit, size = model(DATA, formula), full - per_term * fewer
        assert fit.params.shape == fit.bse.shape == (size,)
        assert fit.cov_params().shape == (size, size)
        assert fit.conf_int().shape == (size, 2)
        assert str(fit.n_events) in str(fit)


@every_model()
def test_one_subject(model):
    data = COHORT.each(lambda table: table[table.id == 0])
    if model.name == "mean":
        with pytest.warns(rx.DataWarning, match="Fewer than two"):
            model(data)
    else:
        with pytest.raises(rx.DataError, match=r"\bx\b|subject"):
            model(data)


@every_model()
def test_all_weights_two(model):
    assert_same(model(COHORT.assign(w=2.0), weights="w"), reference(model))


@every_model("copies")
def test_copies_within_a_cluster_do_not_shrink_standard_errors(model):
    single = COHORT.assign(family=COHORT.subjects.id)
    double = single.each(lambda table: pd.concat([table, table.assign(id=table.id + 100)]))
    # The gap-time model's bandwidth narrows with the number of subjects.
    rtol = 0.05 if model.name == "gap_time" else 1e-6
    assert_same(model(double, cluster="family"), reference(model), rtol)
    if model.has("variance"):
        options = {"cluster": "family", "variance": "bootstrap", "n_boot": 2, "seed": 0}
        assert_same(model(double, **options), model(single, **options), 5 * rtol)


@every_model("max_iter")
@pytest.mark.filterwarnings("ignore::recurx.ConvergenceWarning")
def test_no_step_and_one(model):
    start = reference(model).params + 0.01
    fit = model(DATA, init=start, max_iter=0)
    np.testing.assert_allclose(fit.params, start)
    assert not fit.converged
    fit = model(DATA, max_iter=1)
    if fit.converged:
        assert_same(fit, reference(model))
    else:
        assert re.search("converge", str(fit), re.IGNORECASE)


@every_model("intervals", "all_events")
def test_70000_events_of_one_subject(model):
    busy = pd.DataFrame({"id": 0, "time": np.arange(70_000) / 3000 + 1e-5, "v": 0.0})
    data = COHORT._replace(events=pd.concat([COHORT.events, busy])).data()
    fit = model(data, "1")
    assert fit.n_events == DATA.n_events + 70_000
    assert np.isfinite(numbers(fit)).all()


@pytest.fixture(scope="module")
def many_subjects():
    return cohort(n=6000).data()


@every_model("formula")
def test_an_id_as_a_factor_is_refused_before_allocating(model, many_subjects):
    tracemalloc.start()
    try:
        with pytest.raises(rx.DataError, match=r"6,000 levels.*5,000"):
            model(many_subjects, "C(id)")
        assert tracemalloc.get_traced_memory()[1] < 6000**2 * 8 / 4
    finally:
        tracemalloc.stop()


@every_model("predict")
def test_a_grid_too_large_is_refused(model):
    many = np.linspace(0, 1, 40_000)
    with pytest.raises(rx.DataError, match="the limit is 500,000,000"):
        reference(model).predict({"x": many, "arm": 0, "v": 0.0}, many)


@every_model("variance")
def test_too_many_replicates_are_refused(model):
    with pytest.raises(ValueError, match="the limit is 1,000,000"):
        model(DATA, variance="bootstrap", n_boot=10**10)
