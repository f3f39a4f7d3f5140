"""What the two-part and visit fits have from the pipeline: saving, the jackknife, aliasing."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from visit_cohorts import cohort, with_second_schedule

import recurx as rx

pytestmark = pytest.mark.filterwarnings("ignore::recurx.DataWarning")
NEW = {"z": [0.7, 1.2], "x": 1.0, "age": 0.8, "u": 1.0, "w": 1.0, "family": 2}


def additive(data, formula="z + age", **options):
    return rx.additive_rates(data, formula, **{"bandwidth": 9} | options)


def proportional(data, formula="z + age", **options):
    return rx.proportional_rates(data, formula, **{"bandwidth": 9} | options)


def mixed(data, additive="z", multiplicative="age", **options):
    options |= {"additive": additive, "multiplicative": multiplicative}
    return rx.additive_multiplicative_rates(data, **{"bandwidth": 9} | options)


@pytest.mark.parametrize(
    ("model", "options", "error"),
    [
        (additive, {"visit_rate": "age"}, 1e-3),
        (additive, {"between_visits": "carry_forward", "strata": "arm"}, 1e-2),
        (proportional, {"strata": "arm", "bandwidth": "auto"}, 1e-9),
        (mixed, {"between_visits": "linear", "multiplicative_link": "softplus"}, 1e-3),
        (mixed, {"additive": "w", "additive_link": "softplus", "offset": "w"}, 1e-9),
    ],
)
def test_a_loaded_fit_is_the_original(model, options, error, tmp_path):
    fit = model(cohort(3, 16).data(), **options)
    fit.save(tmp_path / "fit")
    loaded, times = rx.load(tmp_path / "fit"), np.random.default_rng(0).uniform(-1, 42, 30)
    assert (type(loaded), repr(loaded), loaded.bandwidth) == (type(fit), repr(fit), fit.bandwidth)
    if fit.bandwidth_search is not None:
        pd.testing.assert_frame_equal(loaded.bandwidth_search, fit.bandwidth_search)
    for table in (lambda f: f.predict(NEW, times), lambda f: f.baseline()):
        found, expected = table(loaded), table(fit)
        assert_allclose(found.time, expected.time)
        for name in ("estimate", "se"):
            assert_allclose(found[name], expected[name], atol=error * expected.se.max())
    for call in (loaded.residuals, loaded.baseline_bands):
        with pytest.raises(rx.DataError, match=f"{call.__name__} needs the data"):
            call()


def test_a_file_holds_no_id_and_no_row_per_subject_or_visit(tmp_path):
    tables = cohort(3, 17)
    named = tables._make(each.assign(id="patient" + each.id.astype(str)) for each in tables)
    proportional(named.data(), bandwidth="auto").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert not any(b"patient" in archive.read(name) for name in archive.namelist())
        arrays = [np.load(archive.open(n)) for n in archive.namelist() if n.endswith(".npy")]
    assert arrays
    assert not {17, len(tables.visits)} & {n for each in arrays for n in each.shape}


@pytest.mark.parametrize(
    ("model", "options", "error"),
    [
        (additive, {"visit_rate": "age"}, 1e-8),
        (additive, {"between_visits": "linear"}, 1e-8),
        (proportional, {}, 0.05),
        (mixed, {"additive": "w"}, 0.1),
    ],
)
def test_the_jackknife_against_refits(model, options, error):
    """One step reaches the root of a linear equation, and comes near that of another."""
    tables = cohort(5, 36)
    fit = model(tables.data(), cluster="family", variance="jackknife", **options)
    steps = []
    for family in range(12):
        subjects = tables.subjects.assign(kept=1.0 * (tables.subjects.family != family))
        data = tables._replace(subjects=subjects).data()
        steps.append(model(data, weights="kept", variance=None, **options).params - fit.params)
    assert_allclose(fit.bse, np.sqrt(np.square(steps).sum(axis=0) * 11 / 12), rtol=error)


@pytest.mark.parametrize(
    ("model", "full", "rest", "lost"),
    [
        (additive, ["z + I(2 * z) + u + age"], ["z + u + age"], "I(2 * z)"),
        (proportional, ["arm + z"], ["z"], "arm"),
        (mixed, ["z + I(2 * z)", "age"], ["z", "age"], "I(2 * z)"),
        (mixed, ["w", "arm + age"], ["w", "age"], "arm"),
    ],
)
def test_dropping_an_aliased_term_is_leaving_it_out(model, full, rest, lost):
    tables = cohort(2, 48)
    data = (with_second_schedule(tables) if model is additive else tables).data()
    options = {"strata": "arm", "bandwidth": "auto"}
    with pytest.raises(rx.DataError, match='aliased="drop"'):
        model(data, *full, **options)
    fit, expected = model(data, *full, aliased="drop", **options), model(data, *rest, **options)
    assert fit.aliased == [lost]
    assert_allclose(fit.params, expected.params, rtol=1e-9)
    assert_allclose(fit.predict(NEW, [20]), expected.predict(NEW, [20]), rtol=1e-8)


def test_a_multiplicative_term_that_is_constant_at_the_events_is_the_one_dropped():
    tables = cohort(2)
    changes = pd.DataFrame({"id": [0, 4], "time": 35.0, "late": 1.0})
    tables = tables._replace(
        subjects=tables.subjects.assign(late=0.0), events=tables.events.query("time < 35")
    )
    fit = mixed(tables.data(changes=changes), "w", "late + age", aliased="drop")
    assert (fit.aliased, list(fit.params.index)) == (["late"], ["w", "age"])


@pytest.mark.parametrize("model", [proportional, mixed])
def test_an_offset_moves_its_own_coefficient_by_one(model):
    data = cohort(6).data()
    fit, moved = model(data), model(data, offset="age")
    assert_allclose(moved.params, fit.params - [0, 1], atol=1e-7)
    assert_allclose(moved.predict(NEW, [20]), fit.predict(NEW, [20]), rtol=1e-6)


def test_tau_is_the_data_cut_there():
    subjects, events, visits = tables = cohort(6)
    cut = tables._make(
        [subjects.assign(exit=subjects.exit.clip(upper=30))]
        + [each.query("time <= 30") for each in (events, visits)]
    )
    fit, expected = mixed(tables.data(), tau=30), mixed(cut.data())
    assert_allclose([fit.params, fit.bse], [expected.params, expected.bse], rtol=1e-9)


def test_a_loaded_fit_plots_its_search_but_not_its_visits(tmp_path):
    axes = pytest.importorskip("matplotlib.figure").Figure().subplots()
    fit = proportional(cohort(3, 16).data(), bandwidth="auto")
    fit.save(tmp_path / "fit")
    loaded = rx.load(tmp_path / "fit")
    drawn = loaded.plot("cross_validation", ax=axes).lines[0].get_xydata()
    assert_allclose(drawn, fit.bandwidth_search)
    with pytest.raises(rx.DataError, match="needs the data"):
        loaded.plot("covariate_means", ax=axes)
