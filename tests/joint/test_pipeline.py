"""What the joint model has from the shared pipeline: saving, the jackknife, aliased terms, tau."""

import zipfile
from dataclasses import replace

import numpy as np
import pytest
from joint_cohorts import build, fit, whole_days
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import recurx as rx
from recurx._inference.result import fitted_model
from recurx._storage.archive import write

ROLES = ["recurrent", "marker", "health"]


def reloaded(result, path, **options):
    result.save(path / "fit.zip")
    return rx.load(path / "fit.zip", **options)


def answers(result):
    """Every table that needs no data, and a seeded future."""
    subjects = rx.simulate.joint_cohort(6, follow_up=1, seed=5)
    own, times = result.recurrent, [0.0, 0.3, 1.0, 50.0]
    tables = [result.summary().table, own.baseline(times), own.survivor(times), own.baseline()]
    for part in (result.marker, result.health):
        tables += [part.summary().table, part.generator, part.rates(), part.joint_cov()]
    for history in (build(subjects), subjects["subjects"]):
        future = result.forecast(history, [0.5, 1], n_draws=20, seed=0)
        tables += [future.events, future.health, future.marker, future.extrapolated]
    return [*tables, *result.simulate(subjects["subjects"], seed=0).values()]


def assert_same_answers(one, other, rtol):
    for a, b in zip(answers(one), answers(other), strict=True):
        assert_frame_equal(a, b, rtol=rtol, atol=rtol * 1e-3)


@pytest.mark.parametrize(
    ("baseline", "variance"),
    [("nonparametric", "robust"), ("nonparametric", "model"), ("weibull", "robust"),
     ("constant", None)],
)  # fmt: skip
def test_a_loaded_fit_answers_as_the_original(tables, tmp_path, baseline, variance):
    original = fit(tables, "x1 + center(x2)", baseline=baseline, variance=variance)
    loaded = reloaded(reloaded(original, tmp_path), tmp_path)
    assert repr(loaded) == repr(original) and loaded.llf == original.llf
    assert_same_answers(loaded, original, 1e-12)
    with pytest.raises(rx.DataError, match="residuals needs the data"):
        loaded.marker.residuals()


@pytest.mark.parametrize("role", ROLES)
def test_a_part_is_saved_alone(fitted, tmp_path, role):
    part = getattr(fitted, role)
    loaded, method = reloaded(part, tmp_path), "survivor" if role == "recurrent" else "rates"
    assert repr(loaded) == repr(part)
    assert_frame_equal(getattr(loaded, method)(), getattr(part, method)())


def test_the_file_holds_no_id_and_nothing_per_subject(tmp_path):
    tables = rx.simulate.joint_cohort(83, seed=1)
    fit({k: t.assign(id="patient" + t["id"].astype(str)) for k, t in tables.items()}).save(
        tmp_path / "fit.zip"
    )
    with zipfile.ZipFile(tmp_path / "fit.zip") as archive:
        manifest, *arrays, _checksums = archive.namelist()
        assert b"patient" not in archive.read(manifest)
        assert arrays and all(83 not in np.load(archive.open(name)).shape for name in arrays)
    with pytest.raises(rx.DataError, match="holds no id"):
        fit(tables, "id").marker.save(tmp_path / "fit.zip")


def test_a_count_effect_of_ones_own_is_handed_to_load(tables, tmp_path):
    def capped(count):
        return np.minimum(count, 3)

    original = fit(tables, "x1", count_effect=capped)
    with pytest.raises(rx.DataError, match="capped"):
        reloaded(original, tmp_path)
    assert_same_answers(reloaded(original, tmp_path, functions={"capped": capped}), original, 1e-12)
    wrong = reloaded(original, tmp_path, functions={"capped": lambda n: np.column_stack([n, n])})
    with pytest.raises(rx.DataError, match="same function"):
        wrong.simulate(tables["subjects"])


@pytest.mark.parametrize(
    "damage",
    [
        lambda law: {"on_counts": law.on_counts[:3]},
        lambda law: {"intercept": law.intercept[:1]},
        lambda law: {"ages": law.ages[:2]},
        lambda law: {"hazards": law.hazards[:2]},
        lambda law: {"hazards": [h._replace(cumulative=h.cumulative[:2]) for h in law.hazards]},
        lambda law: {"hazards": [h._replace(knots=h.knots[::-1]) for h in law.hazards]},
        lambda law: {"generators": {k: g[:2] for k, g in law.generators.items()}},
        lambda law: {"on_states": {}},
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(fitted, tmp_path, damage):
    model = fitted_model(fitted)
    law = model.curves.value
    write(tmp_path / "fit.zip", type(fitted)(replace(model, curves=replace(law, **damage(law)))))
    with pytest.raises(rx.DataError, match="damaged"):
        rx.load(tmp_path / "fit.zip")


def test_the_jackknife_is_near_real_refits():
    tables = rx.simulate.joint_cohort(240, follow_up=4, seed=2)
    tables["subjects"]["site"] = tables["subjects"]["id"] % 8
    options = {"count_effect": None, "state_effects": False, "cluster": "site"}
    result = fit(tables, "x1 + x2", variance="jackknife", **options)
    steps = [
        fit(
            {k: t[t["id"] % 8 != site] for k, t in tables.items()},
            "x1 + x2",
            variance=None,
            **options,
        ).params
        - result.params
        for site in range(8)
    ]
    assert_allclose(result.bse, np.sqrt(np.square(steps).sum(axis=0) * 7 / 8), rtol=0.02)
    assert "t on 7 df" in repr(result.health)
    assert_allclose(result.health.conf_int(), result.conf_int().iloc[-2:])


@pytest.mark.parametrize("baseline", ["nonparametric", "weibull"])
def test_aliased_terms_are_dropped_from_every_part(tables, baseline):
    twice = tables | {"subjects": tables["subjects"].eval("double = 2 * x1")}
    with pytest.raises(rx.DataError, match=r"recurrent\.double.*aliased="):
        fit(twice, "x1 + double + x2", baseline=baseline)
    result = fit(twice, "x1 + I(2 * x1) + x2", baseline=baseline, aliased="drop")
    assert result.aliased == [f"{role}.I(2 * x1)" for role in ROLES]
    assert result.marker.aliased == ["I(2 * x1)"]
    plain = fit(tables, "x1 + x2", baseline=baseline)
    assert_same_answers(result, plain, 1e-6)
    assert_allclose(result.wald_test("x2").statistic, plain.wald_test("x2").statistic)


@pytest.mark.filterwarnings("ignore:The times are coarse")
@pytest.mark.parametrize(("days", "tau"), [(False, 3.0), (True, 12)])
def test_tau_equals_follow_up_cut_by_hand(tables, days, tau):
    """On whole days some events and moves fall on tau itself, and count."""
    tables = whole_days(tables) if days else tables
    cut = {name: tables[name][tables[name]["time"] <= tau] for name in ("events", "changes")}
    cut["subjects"] = tables["subjects"].assign(exit=tables["subjects"]["exit"].clip(upper=tau))
    result, by_hand = fit(tables, tau=tau), fit(cut)
    assert_frame_equal(result.summary().table, by_hand.summary().table, rtol=1e-7)
    assert_frame_equal(result.health.rates(), by_hand.health.rates(), rtol=1e-7)
    assert result.dropped == {"events after tau": len(tables["events"]) - len(cut["events"])}
