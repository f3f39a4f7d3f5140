import pickle
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from twins import kernels as twins

import recurx as rx
from recurx.kernels import Margin, RiskSets, gehan_loss, pair_integrals, smoothed_sums
from recurx.kernels._arrays import floats


def risk_sets(rows, **more):
    return RiskSets(
        rows.start, rows.stop, rows.event, strata=rows.strata, weights=rows.weights, **more
    )


@pytest.mark.parametrize("outlier", [0, 40, 200])
@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_loss_and_information_match_the_dense_twin(rows, outlier, ties, instruction_set):
    eta = rows.eta + outlier * (np.arange(300) == np.argmax((rows.start == 9) * rows.weights))
    value, gradient, hessian = twins.risk_set_loss(
        rows.start, rows.stop, rows.event, rows.strata, rows.weights, eta, ties
    )
    sets = pickle.loads(pickle.dumps(risk_sets(rows, ties=ties)))
    loss = sets.loss(eta + 1000)
    assert loss.value == pytest.approx(value, rel=1e-11)
    assert_allclose(loss.gradient, gradient, atol=1e-10)
    assert_allclose(loss.hessian, hessian.diagonal(), atol=1e-10)
    for shift in (0, 1e6):
        assert_allclose(sets.information(eta, rows.x + shift), rows.x.T @ hessian @ rows.x, 1e-7)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_loss_on_many_ties_matches_coxdev_on_any_number_of_threads(ties):
    coxdev = pytest.importorskip("coxdev")
    rng, n = np.random.default_rng(0), 100_000
    start, eta, event = 1.0 * rng.integers(0, 1500, n), rng.normal(size=n), rng.random(n) < 0.7
    stop = np.minimum(start + rng.integers(1, 900, n), 1800)
    one, two = (RiskSets(start, stop, event, ties=ties, n_threads=k).loss(eta) for k in (1, 2))
    for ours, again in zip(one, two, strict=True):
        assert_array_equal(ours, again)
    peer = coxdev.CoxDeviance(event=stop, status=1 * event, start=start, tie_breaking=ties)(eta)
    assert one.value == pytest.approx(peer.deviance / 2 - peer.loglik_sat, rel=1e-11)
    assert_allclose(one.gradient, peer.gradient / 2, atol=1e-8)
    assert_allclose(one.hessian, peer.diag_hessian / 2, atol=1e-8)


def test_sums_run_over_the_stated_times_and_ranges(rows):
    sets = risk_sets(rows)
    times, own = sets.times[:, None], sets.strata[:, None] == rows.strata
    at_risk = (rows.start < times) & (times <= rows.stop) & own
    risk = at_risk * rows.weights * np.exp(rows.eta)
    assert_allclose(sets.sums(rows.eta), risk.sum(axis=1))
    assert_allclose(sets.sums(rows.eta, rows.x), risk @ rows.x, atol=1e-12)
    assert_allclose(sets.sums(rows.eta, rows.x[:, 0]), risk @ rows.x[:, 0])
    assert_allclose(sets.events, (own & (times == rows.stop)) @ (rows.event * rows.weights))
    (enter, leave), cell = sets.ranges, np.arange(len(times))[:, None]
    assert_array_equal((enter <= cell) & (cell < leave), at_risk)


def test_newton_steps_on_the_loss_reach_the_models_fit():
    frame = rx.simulate.registry(200, n_covariates=2, whole_days=True, seed=0)
    fit = rx.proportional_rates(rx.EventData.from_intervals(frame), "x1 + x2", variance="model")
    sets, x = (
        RiskSets(frame["start"], frame["stop"], frame["event"]),
        frame[["x1", "x2"]].to_numpy(),
    )
    beta = np.zeros(2)
    for _ in range(6):
        beta -= np.linalg.solve(sets.information(x @ beta, x), x.T @ sets.loss(x @ beta).gradient)
    assert_allclose(beta, fit.params)
    assert_allclose(np.linalg.inv(sets.information(x @ beta, x)), fit.cov_params(), 1e-6)


def test_no_start_means_at_risk_from_the_beginning(rows):
    stop = rows.stop - 5
    found, wanted = (RiskSets(s, stop, rows.event).loss(rows.eta) for s in (None, stop * 0 - 9))
    assert_array_equal(found.gradient, wanted.gradient)


def test_threads_and_later_writes_change_nothing():
    rng, n = np.random.default_rng(0), 140_000
    stop, weights, eta = rng.random((3, n))
    one, two = (RiskSets(None, stop, stop < 0.9, weights=weights, n_threads=k) for k in (1, 2))
    wanted = one.loss(eta)
    for array in (stop, weights, two.times, two.events, *two.ranges):
        array[:] = -7
    for a, b in zip(two.loss(eta), wanted, strict=True):
        assert_array_equal(a, b)


def test_lightgbm_learns_with_the_loss():
    import lightgbm

    rng, n = np.random.default_rng(0), 1500
    x = rng.uniform(-1, 1, (n, 2))
    truth = 2 * x[:, 0] ** 2
    sets = RiskSets(None, rng.exponential(np.exp(-truth)), np.ones(n))
    options = {"objective": lambda eta, _: sets.loss(eta)[1:], "num_leaves": 4, "num_threads": 1}
    eta = lightgbm.train({**options, "verbose": -1}, lightgbm.Dataset(x), 40).predict(x)
    assert np.corrcoef(eta, truth)[0, 1] > 0.95
    assert 0.8 < np.polyfit(truth, eta, 1)[0] < 1.1


@pytest.mark.parametrize(
    ("power", "kernel"), list(enumerate(["uniform", "epanechnikov", "biweight", "triweight"]))
)
def test_smoothed_sums(rows, power, kernel):
    at = np.random.default_rng(0).uniform(-10, 50, 40)
    for values, where in ((rows.x, at), (rows.eta, np.sort(at))):
        found = smoothed_sums(rows.stop, values, where, bandwidth=2.5, kernel=kernel)
        assert_allclose(
            found, twins.smoothed_sums(rows.stop, values, where, 2.5, power), atol=1e-11
        )
        assert not found[where > 37].any()


@pytest.mark.parametrize(("per_pair", "tolerance"), [(True, 1e-9), (False, 1e-4)])
def test_gehan_loss(rows, per_pair, tolerance):
    options = {"weights": rows.weights, "bandwidth": 0.1, "per_pair": per_pair}
    found = gehan_loss(rows.eta, rows.event, rows.x + 100, **options)
    for a, b in zip(found, twins.gehan_loss(rows.eta, rows.event, rows.x, **options), strict=True):
        assert_allclose(a, b, atol=tolerance * np.abs(b).max(), rtol=0)


@pytest.mark.parametrize("lags", [(-np.inf, np.inf), (0, np.inf), (-np.inf, 0), (-3, 5)])
@pytest.mark.parametrize(
    "function",
    [lambda s, t: 2, lambda s, t: s * t**2 - t, lambda s, t: np.cos(s - t) * np.log(1 + t)],
)
def test_pair_integrals(margins, function, lags):
    wanted = twins.pair_integrals(function, *margins, *lags)
    found = pair_integrals(function, *margins, lags=lags)
    assert_allclose(found, wanted, atol=1e-8 * np.abs(wanted).max(), rtol=0)


def test_pair_integrals_of_a_decay_that_is_huge_outside_its_lags(margins):
    def decay(s, t):
        return np.exp(2 * (s - t))

    wanted = twins.pair_integrals(decay, *margins, low=0)
    assert_allclose(pair_integrals(decay, *margins, lags=(0, np.inf)), wanted, atol=1e-6)


def test_pair_integrals_refuse_a_kink():
    line = Margin(np.linspace(0, 1, 1000), np.ones(1000), [0], [1])
    with pytest.raises(rx.DataError, match="not smooth"):
        pair_integrals(lambda s, t: abs(s - t), line, line)


TWO = RiskSets([0, 1], [1, 2], [1, 1])
SIDE = Margin([1], [1], [0], [2])


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda: RiskSets([0], [1, 2], [1, 1]), r"start must have the shape \(2,\)"),
        (lambda: RiskSets([0, 3], [1, 2], [1, 1]), "before start at positions 1"),
        (lambda: RiskSets([0, 2], [1, 2], [1, 1]), "no length at positions 1"),
        (lambda: RiskSets(None, [1, np.nan], [1, 1]), "stop is NaN"),
        (lambda: RiskSets(None, np.ma.array([1, 2], mask=[0, 1]), [1, 1]), "masked"),
        (lambda: RiskSets(None, ["1", "2"], [1, 1]), "real numbers"),
        (lambda: RiskSets(None, [1, 2], [1, 2]), "neither 0 nor 1"),
        (lambda: RiskSets(None, [], []), "no events"),
        (lambda: RiskSets(None, [1], [1], weights=[-1]), "negative"),
        (lambda: RiskSets(None, [1], [1], strata=[0.5]), "integers"),
        (lambda: RiskSets(None, [1], [1], n_threads=0), "n_threads"),
        (lambda: TWO.loss([[0], [0]]), "eta must have the shape"),
        (lambda: TWO.loss([0, 900]), "underflow"),
        (lambda: TWO.sums([0, 900]), "centre eta"),
        (lambda: TWO.information([0, 0], np.ones((3, 2))), r"\(2, k\)"),
        (lambda: smoothed_sums([1], [1, 2], [1], bandwidth=1), "values must"),
        (lambda: smoothed_sums([1], [1], [1], bandwidth=0), "bandwidth"),
        (lambda: smoothed_sums([1], [1], [1], bandwidth=1, kernel="normal"), "kernel"),
        (lambda: gehan_loss([1], [1], np.ones((1, 0)), bandwidth=1), "one column"),
        (lambda: gehan_loss([0, 1], [1, 1], [0, 1], bandwidth=1e-30), "Widen"),
        (lambda: pair_integrals(np.add, SIDE, SIDE._replace(start=[0, 0])), "t.start must"),
        (lambda: pair_integrals(np.add, SIDE._replace(stop=[-1]), SIDE), "before s.start"),
        (lambda: pair_integrals(np.add, SIDE, SIDE, lags=(np.nan, 1)), "lags"),
        (lambda: pair_integrals(lambda s, t: np.inf, SIDE, SIDE), "not finite"),
    ],
)
def test_bad_arguments_are_named(call, match):
    with pytest.raises(ValueError, match=match):
        call()


EXTREMES = st.sampled_from([0.0, 1.0, -1.0, 2.0, 0.3, 0.1 + 0.2, 5e-324, 1e-200, 9e149, -9e149])


@settings(max_examples=100)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@given(st.integers(0, 6).flatmap(lambda n: arrays(float, (5, n), elements=EXTREMES)), EXTREMES)
def test_extreme_arguments_give_the_stated_shape_or_a_value_error(table, width):
    (start, stop), (a, b, c), n = np.sort(table[:2], axis=0), table[2:], table.shape[1]
    x, side = table[2:].T, Margin(a, b, start, stop)

    def sets():
        return RiskSets(start, stop, start < stop, strata=a > 0, weights=abs(b))

    for call, shape in (
        (lambda: sets().loss(c).hessian, (n,)),
        (lambda: sets().information(c, x), (3, 3)),
        (lambda: sets().information(c, x[:, :0]), (0, 0)),
        (lambda: smoothed_sums(a, x, stop, bandwidth=width), (n, 3)),
        (lambda: gehan_loss(a, b > 0, x, bandwidth=width).hessian, (3, 3)),
        (lambda: gehan_loss(a, b > 0, x, bandwidth=width, per_pair=True).hessian, (3, 3)),
        (lambda: pair_integrals(np.add, side, side, lags=(width, np.inf)), (n,)),
    ):
        with suppress(ValueError):
            assert call().shape == shape


def test_arrays_are_copied_only_if_need_be(rows):
    assert floats("x", rows.x, matrix=True) is rows.x
    unaligned = np.frombuffer(b"." + rows.eta.tobytes(), offset=1)
    for eta in (unaligned, rows.eta.astype(">f8"), rows.eta.repeat(2)[::2], list(rows.eta)):
        assert risk_sets(rows).loss(eta).value == risk_sets(rows).loss(rows.eta).value


def test_using_the_kernels_loads_neither_pandas_nor_formulaic():
    code = (
        "import sys, recurx, recurx.kernels.cython_api;"
        "recurx.kernels.gehan_loss([0, 1], [1, 1], [0, 1], bandwidth=1);"
        "sys.exit(bool({'pandas', 'formulaic'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
