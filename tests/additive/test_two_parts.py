"""The additive-multiplicative model with known covariates."""

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort, weight_derivatives
from numpy.testing import assert_allclose
from scipy.special import expit
from twins import additive as twin

import recurx as rx

TIMES = [2.5, 7.0, 99.0]
LINKS = {
    "identity": (lambda u: u, np.ones_like),
    "exp": (np.exp, np.exp),
    "linear": (lambda u: 1 + u, np.ones_like),
    "softplus": (lambda u: np.logaddexp(0, u), expit),
}
PAIRS = [("identity", "exp"), ("identity", "linear"), ("softplus", "softplus")]


def fit(frame, additive="z", multiplicative="x + arm", **options):
    kind = "kind" if frame.kind.nunique() > 1 else None
    data = rx.EventData.from_intervals(frame, event_type=kind)
    return rx.additive_multiplicative_rates(
        data, additive=additive, multiplicative=multiplicative, weights="w", **options
    )


def cohort(seed, g="identity", **options):
    """Softplus gives a rate as small as these only well away from zero."""
    frame = messy_cohort(seed, **options)
    return frame.eval("z = z - 2") if g == "softplus" else frame


@pytest.mark.parametrize(("g", "h"), PAIRS)
def test_the_estimate_solves_equation_4_5(g, h):
    frame = cohort(1, g, types=2)
    result = fit(frame, additive_link=g, multiplicative_link=h)
    assert result.converged
    assert list(result.params.index) == ["z", "x", "arm"]

    def parts(rows, theta=result.params):
        z, x = rows[["z"]].to_numpy(), rows[["x", "arm"]].to_numpy()
        a, b = z @ theta[:1], x @ theta[1:]
        slopes = np.hstack([z * LINKS[g][1](a)[:, None], x * LINKS[h][1](b)[:, None]])
        return LINKS[g][0](a), LINKS[h][0](b), slopes / LINKS[h][0](b)[:, None]

    assert_allclose(twin.score(frame, parts, ["kind"]), 0, atol=1e-7)
    mu = twin.baseline(frame, parts, TIMES[:2], ["kind"])
    assert_allclose(result.baseline(TIMES[:2]).estimate, mu)
    new = pd.DataFrame({"z": [-1.0], "x": 0.3, "arm": 1})
    excess, factor, _ = parts(new)
    assert_allclose(result.predict(new, TIMES[:2]).estimate, excess * (TIMES[:2] * 2) + factor * mu)
    start = fit(frame, additive_link=g, multiplicative_link=h, init=result.params * 0.9, max_iter=0)
    score = twin.score(frame, lambda rows: parts(rows, start.params), ["kind"])
    assert_allclose(start.residuals("score").sum(), score)


@pytest.mark.parametrize(("g", "h"), PAIRS)
def test_errors_are_derivatives_in_the_weights(g, h):
    frame, links = cohort(2, g), {"additive_link": g, "multiplicative_link": h}
    frame["family"] = frame.id % 7

    def curves(result):
        return pd.concat(
            [result.baseline(TIMES), result.predict({"z": [1], "x": 1, "arm": 0}, TIMES)]
        )

    def estimates(frame):
        result = fit(frame, variance=None, **links)
        return np.r_[result.params, curves(result).estimate]

    slopes = weight_derivatives(estimates, frame, "family")
    result = fit(frame, cluster="family", **links)
    assert_allclose(result.influence, slopes[:, :3], atol=1e-6)
    assert_allclose(curves(result).se, np.linalg.norm(slopes[:, 3:], axis=0), rtol=1e-5)


@pytest.mark.parametrize("formula", ["x + C(site)", "1"])
def test_one_part_alone_is_the_simpler_model(formula):
    frame = cohort(3, whole_days=True, types=2)
    data = rx.EventData.from_intervals(frame, event_type="kind")
    options = {"by_type": formula != "1", "tau": 12.5}
    for model, parts in [
        (rx.additive_rates, (formula, "1")),
        (rx.proportional_rates, ("1", formula)),
    ]:
        expected, found = (
            model(data, formula, weights="w", **options),
            fit(frame, *parts, **options),
        )
        assert_allclose(found.params, expected.params, atol=1e-9)
        assert_allclose(found.bse, expected.bse, rtol=1e-6)
        assert_allclose(found.residuals(), expected.residuals(), atol=1e-7)
        curves = (each.baseline(TIMES)[["estimate", "se"]] for each in (found, expected))
        assert_allclose(*curves, rtol=1e-6)


def test_errors_with_one_additive_term_among_many():
    frame = cohort(2).eval("family = id % 7")
    many = {"multiplicative": "x * arm + I(x**2)", "cluster": "family"}
    slopes = weight_derivatives(lambda frame: fit(frame, **many).params, frame, "family")
    assert_allclose(fit(frame, **many).cov_params(), slopes.T @ slopes, rtol=1e-4)


def test_tau_is_censoring_at_tau():
    frame = cohort(4, whole_days=True)
    cut = frame[frame.start < 4].assign(event=lambda f: f.event * (f.stop <= 4))
    found, expected = fit(frame, tau=4), fit(cut.assign(stop=cut.stop.clip(upper=4)))
    assert_allclose(found.influence, expected.influence)
    assert found.dropped["events after tau"] == frame.event.sum() - cut.event.sum()
    assert found.nobs == cut.id.nunique() < 30


def test_units_and_origins_change_nothing():
    frame = cohort(5)
    plain = fit(frame)
    moved = fit(frame.assign(start=frame.start * 3e7, stop=frame.stop * 3e7, x=frame.x + 1e6))
    assert_allclose(moved.params * [3e7, 1, 1], plain.params, rtol=1e-6)
    assert_allclose(moved.tvalues, plain.tvalues, rtol=1e-6)
    with pytest.raises(rx.DataError, match="centre the covariates"):
        moved.baseline([1e8])


def test_what_cannot_be_estimated_is_named():
    frame = cohort(6)
    with pytest.raises(rx.DataError, match="'x' is both additive and multiplicative"):
        fit(frame, "x")
    with pytest.raises(rx.DataError, match="'arm' is constant"):
        fit(frame, strata="arm")
    with pytest.raises(rx.DataError, match="no events"):
        fit(frame.assign(event=0))
    with pytest.raises(rx.DataError, match="no offset"):
        fit(frame, "z + offset(exposure)")
    with pytest.warns(rx.ConvergenceWarning, match="arm is heading for infinity"):
        fit(frame.eval("event = event * arm"), "1")
    with pytest.warns(rx.ConvergenceWarning, match="1 steps"):
        assert not fit(frame, max_iter=1).converged


def test_an_additive_link_with_a_floor_says_so_and_needs_a_term():
    frame, links = cohort(1, "softplus"), {"additive_link": "softplus"}
    assert "adds 0.693 events" in repr(fit(frame, **links, multiplicative_link="softplus"))
    with pytest.raises(ValueError, match="needs an additive term"):
        fit(frame, additive="1", **links)


def test_an_equation_without_a_root_says_so():
    """At each beta, the first equation is linear in gamma. The second then never changes sign."""
    frame = messy_cohort(18, 6)
    with pytest.warns(rx.ConvergenceWarning, match="stand in for each other"):
        assert not fit(frame, multiplicative="x").converged

    def score(gamma, beta):
        def parts(rows):
            z, x = rows["z"].to_numpy(), rows["x"].to_numpy()
            return gamma * z, np.exp(beta * x), np.c_[z * np.exp(-beta * x), x]

        return twin.score(frame, parts)

    ends = [(score(0, beta), score(1, beta)) for beta in range(-4, 9)]
    left = [a[1] + a[0] / (a[0] - b[0]) * (b[1] - a[1]) for a, b in ends]
    assert len(set(np.sign(left))) == 1
