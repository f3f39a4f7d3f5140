"""A sparse design gives what the dense one does: its kernels, its formulas and its fits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csc_array

import recurx as rx
from recurx._core import matrices, sparse_means, spell_sums, strips, sums
from recurx._core.sparse import Entries, Slot, SparseRows
from recurx._core.threads import CHUNK, parallel
from recurx._data import compact, design, formula, sample
from recurx._data.frames import read_columns
from recurx._inference import equation, newton
from recurx._inference.result import fitted_model


def random_rows(seed, n_units=40):
    """The matrix, and its dense twin: a factor and a number a unit, a factor and a flag a row."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(n_units), rng.integers(1, 5, n_units))
    level, number = rng.integers(-1, 4, n_units, dtype=np.int32), rng.normal(size=n_units)
    state, dose = rng.integers(-1, 2, len(unit), dtype=np.int32), rng.normal(size=len(unit))
    flag = 1.0 * (rng.random(len(unit)) < 0.3)
    shared = Entries.of([Slot(4, None, number), Slot(0, level)], n_units)
    own = Entries.of([Slot(5, state, dose), Slot(7, None, flag)], len(unit))
    columns = level[unit, None] == np.arange(4), number[unit]
    twin = np.column_stack([*columns, (state[:, None] == [0, 1]) * dose[:, None], flag])
    return SparseRows(8, unit, shared, own), twin, rng


@pytest.mark.parametrize(("seed", "n_units"), [(0, 1), (1, 40), (2, 60_000)])
def test_products(seed, n_units):
    x, twin, rng = random_rows(seed, n_units)
    beta, (weight, vector, offset) = rng.normal(size=8), rng.normal(size=(3, len(twin)))
    assert_array_equal(x.dense(), twin)
    assert_allclose(
        matrices.exp_risk(x, beta, offset, weight), weight * np.exp(twin @ beta + offset)
    )
    square, sums_ = matrices.cross_products(x, weight, vector)
    assert_allclose(square, twin.T @ (twin * weight[:, None]), atol=1e-9)
    assert_allclose(sums_, vector @ twin, atol=1e-9)
    assert_allclose(matrices.column_sums(x, vector), vector @ twin, atol=1e-9)
    assert_array_equal(x.columns(np.array([7, 1, 4])).dense(), twin[:, [7, 1, 4]])
    centre = matrices.centre_columns(x)
    assert centre[4] and (n_units == 1 or np.count_nonzero(centre) == 1)
    assert_allclose(x.dense(), twin - centre, atol=1e-15)


@pytest.mark.parametrize("n_groups", [3, 20_000])
def test_sums_by_group_on_any_number_of_threads(n_groups):
    x, twin, rng = random_rows(3, 40_000)
    group, minus = rng.integers(-1, n_groups, (2, len(twin)))
    minus[1::2] = group[:-1:2]
    weight, expected = rng.random(len(twin)), np.zeros((n_groups + 1, 9))
    rows = np.column_stack([np.ones(len(twin)), twin]) * weight[:, None]
    np.add.at(expected, group, rows)
    np.subtract.at(expected, minus, rows)
    found = np.zeros((3, n_groups, 9))
    for n_threads, out in enumerate(found, 1):
        with parallel(n_threads):
            sums.add_by_group(out, group, x, weight=weight, minus=minus)
    assert_allclose(found[0], expected[:-1], atol=1e-9)
    assert_array_equal(found[1:], found[:-1])


@pytest.mark.parametrize("weight", [None, "positive", "signed"])
def test_wide_dense_products(weight):
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(3000, 70)), rng.normal(size=3000)
    given = {None: None, "positive": np.abs(w), "signed": w}[weight]
    square, sums_ = matrices.cross_products(x, given, w)
    assert_allclose(square, x.T @ (x if given is None else x * given[:, None]), atol=1e-9)
    assert_allclose(sums_, w @ x)


def registry(n=300, seed=0):
    rng, ids = np.random.default_rng(seed), np.arange(n)
    subjects = pd.DataFrame({"id": ids, "exit": rng.integers(20, 60, n), "drug": 0})
    subjects = subjects.assign(
        age=rng.integers(40, 90, n),
        born=1e6 + rng.normal(size=n),
        site=rng.choice(list("abcdefghijkl"), n),
        sex=rng.choice(["F", "M"], n),
        ill=rng.random(n) < 0.3,
        died=rng.random(n) < 0.2,
        family=ids % 97,
        region=ids % 2,
        w=rng.uniform(0.5, 2, n),
    )

    def dated(mean):
        who = np.repeat(ids, rng.poisson(mean * rng.gamma(2, 0.5, n)))
        return pd.DataFrame({"id": who, "time": rng.integers(1, subjects.exit[who])})

    events, changes = dated(5), dated(1).drop_duplicates()
    events["kind"] = rng.choice(["heart", "lung"], len(events))
    changes["drug"] = rng.integers(3, size=len(changes))
    return rx.EventData.from_events(
        subjects, events, changes=changes, event_type="kind", terminal="died"
    )


@pytest.fixture
def sparse(monkeypatch):
    """Small data take the ways of large ones, in many blocks."""

    def switch_on():
        monkeypatch.setattr(formula, "_FEWEST_SPARSE_ROWS", 0)
        monkeypatch.setattr(equation, "_MANY_SCORES", 0)
        monkeypatch.setattr(sample, "_MANY_SPELLS", 0)
        monkeypatch.setattr(spell_sums, "_BLOCK", 500)

    return switch_on


@pytest.mark.parametrize(
    "text",
    [
        "site + C(drug) * sex + bs(age, df=4) + ill + offset(log(w))",
        "site:sex + site:drug + 2.5:ill + center(age):C(drug, Sum) + I(age > 60)",
        "C(site, Treatment('c')) * ns(age, df=2) + age.rank() + I(w - w.mean()) + poly(drug, 2)",
        "0 + site + I(age * drug) + np.sqrt(age) + offset(drug)",
    ],
)
def test_formulas(text, sparse, monkeypatch):
    sparse()
    monkeypatch.setattr(compact, "MOST_SPARSE_DENSITY", 1)
    rows = registry().to_frame()
    terms = formula.Formula(text, rows.columns)
    columns = read_columns(rows, terms.variables)
    found, expected = terms.build(*columns, unit=rows.id.to_numpy()), terms.build(*columns)
    assert len(found.matrix.shared.value) and len(found.matrix.own.value)
    assert (found.names, found.learnt) == (expected.names, expected.learnt)
    assert_allclose(found.matrix.dense(), expected.matrix, atol=1e-14)
    assert_array_equal(found.offset, expected.offset)


FIXED = "site + sex * ill + bs(age, df=4) + born"
FITS = {
    "plain": (rx.proportional_rates, {}),
    "options": (rx.proportional_rates, {"weights": "w", "cluster": "family", "strata": "region"}),
    "efron": (rx.proportional_rates, {"ties": "efron"}),
    "past": (rx.proportional_rates, {"event_strata": 2, "timescale": "gap"}),
    "by_type": (rx.proportional_rates, {"by_type": "ill"}),
    "factors_by_type": (rx.proportional_rates, {"by_type": ["site", "C(drug)"]}),
    "aliased": (rx.proportional_rates, {"strata": "sex", "aliased": "drop"}),
    "bootstrap": (rx.proportional_rates, {"variance": "bootstrap", "n_boot": 3, "seed": 0}),
    "additive": (rx.additive_rates, {"weights": "w"}),
    "additive_model": (rx.additive_rates, {"variance": "model"}),
    "marginal": (rx.marginal_means, {}),
}


@pytest.mark.filterwarnings("ignore::recurx.DataWarning")
@pytest.mark.parametrize("name", FITS)
def test_fits(name, sparse):
    (model, options), data = FITS[name], registry()
    text = FIXED if name == "marginal" else f"C(drug) + {FIXED}"
    expected = model(data, text, **options)
    sparse()
    found = model(data, text, **options)
    matrix = fitted_model(found).training.equation.design.matrix
    assert isinstance(matrix, SparseRows)
    new = data.to_frame()[:3].drop(columns="kind")
    for read in (
        lambda fit: fit.params,
        lambda fit: fit.cov_params(),
        lambda fit: fit.influence,
        lambda fit: fit.residuals("score"),
        lambda fit: fit.predict(new, [10, 30])[["estimate", "se"]],
    ):
        assert_allclose(read(found), read(expected), rtol=1e-8, atol=1e-8)


@pytest.mark.filterwarnings("ignore::recurx.DataWarning")
@pytest.mark.parametrize("name", ["plain", "options", "efron", "by_type", "marginal"])
def test_fits_by_the_ways_of_hundreds_of_columns(name, sparse, monkeypatch):
    (model, options), data, used = FITS[name], registry(n=1200), set()
    options = {key: value for key, value in options.items() if key != "cluster"}
    text = FIXED if name == "marginal" else f"C(drug) + {FIXED}"
    expected = model(data, text, **options)
    sparse()
    monkeypatch.setattr(spell_sums, "_FOR_STRIPS", 0)
    monkeypatch.setattr(spell_sums, "_AT_A_TIME", 1000)
    monkeypatch.setattr(sparse_means, "_FEWEST_COLUMNS", 0)
    monkeypatch.setattr(sparse_means, "_COST_OF_A_SPELL", 0)
    monkeypatch.setattr(strips, "_PANEL", 16)
    monkeypatch.setattr(newton, "_LARGE", 0)
    plain = strips.cross_product
    monkeypatch.setattr(strips, "cross_product", lambda *a: (used.add(bool(a[3])), plain(*a))[1])
    one, three = (model(data, text, **options, n_threads=n) for n in (1, 3))
    assert used == {"efron": {False}, "marginal": set()}.get(name, {True})
    assert_allclose(one.params, expected.params, rtol=1e-8, atol=1e-8)
    assert_allclose(one.cov_params(), expected.cov_params(), rtol=1e-8, atol=1e-11)
    assert_array_equal(one.cov_params(), three.cov_params())


@pytest.mark.parametrize("n_columns", [1, 13, 140])
def test_strips(n_columns):
    rng = np.random.default_rng(n_columns)
    a = rng.normal(size=(50, n_columns)) * (rng.random((50, n_columns)) < 0.2)
    table, (row, column) = (
        rng.normal(size=(9, n_columns)),
        rng.integers(9, size=(2, 70), dtype="i4"),
    )
    picks, u = strips.Picks(5 * row, column, rng.normal(size=70)), a.copy()
    np.add.at(u, picks.row, picks.weight[:, None] * table[column])
    assert_allclose(strips.cross_product(csc_array(a), [picks], [table]), u.T @ u, atol=1e-11)


def test_a_term_that_is_not_finite_is_named(sparse):
    sparse()
    with pytest.raises(rx.DataError, match=r"'log\(drug\)' is not finite.*ids 0"):
        rx.proportional_rates(registry(), "site + sex + log(drug)")


def test_a_level_without_events_is_flagged(sparse):
    sparse()
    rows = registry().select("heart").to_frame()
    rows.loc[rows.site == "c", "event"] = 0
    with pytest.warns(rx.ConvergenceWarning, match=r"site\[T.c\] is heading for infinity"):
        rx.proportional_rates(rx.EventData.from_intervals(rows), "site + sex + ill")


def test_the_solver_climbs_to_the_root_between_two_hessians(sparse):
    data = registry()
    newton = rx.proportional_rates(data, FIXED)
    sparse()
    assert rx.proportional_rates(data, FIXED).n_iter == 1 < newton.n_iter


def test_a_large_fit_has_the_same_bits_on_any_number_of_threads():
    tables, fits = rx.simulate.extract(35_000, n_hospitals=40, seed=0), []
    options = {"entry": "entry", "origin": "entry", "event_type": "cause"}
    for n_threads in (1, 3):
        data = rx.EventData.from_events(**tables, **options, n_threads=n_threads)
        fits.append(rx.proportional_rates(data, "drug + age + c0 + hospital", n_threads=n_threads))
    solved = fitted_model(fits[0]).training.equation
    assert isinstance(solved.design.matrix, SparseRows) and solved.has_many_scores
    assert len(solved.design.matrix) > 2 * CHUNK
    assert_array_equal(fits[0].params, fits[1].params)
    assert_array_equal(fits[0].cov_params(), fits[1].cov_params())


def test_too_many_columns_are_refused_at_once(sparse, monkeypatch):
    sparse()
    with pytest.raises(rx.DataError, match=r"limit is 5,000.*strata="):
        rx.proportional_rates(registry(), "C(family):C(age):site")
    monkeypatch.setattr(design, "MAX_COLUMNS", 20)
    with pytest.raises(rx.DataError, match=r"24 columns, and the limit is 20.*strata="):
        rx.proportional_rates(registry(), "site + sex", by_type=True)


def test_a_climb_that_leads_nowhere_ends_at_the_whole_starting_point():
    def evaluate(params):
        return None if params.any() else equation.Evaluation(np.ones(1), np.eye(1), 0.0)

    found = newton.solve(evaluate, np.zeros(1), scale=1.0, gradient=lambda params: None)
    assert found.blocked and not found.converged
    assert isinstance(found.point, equation.Evaluation)
