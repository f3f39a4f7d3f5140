import pickle
import subprocess
import sys

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest

import recurx as rx
from recurx._data.formula import Formula
from recurx._data.frames import column_names, read_columns


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    columns = {"age": rng.uniform(20, 80, 40), "x": rng.normal(size=40), "k": np.arange(40) % 3}
    return pd.DataFrame(columns).assign(site=list("abcd") * 10, old=lambda f: f.age > 50)


def design(text, frame, **options):
    formula = Formula(text, column_names(frame))
    return formula.build(*read_columns(frame, formula.variables), **options)


def encode(fitted, frame):
    return fitted.encoder.encode(*read_columns(frame, fitted.encoder.variables))


@pytest.mark.parametrize(
    "text",
    [
        "x + age + old",
        "site + log(age) + C(k)",
        "x:site + site + np.sqrt(age)",
        "site * C(k) + I(x**2)",
        "bs(age, df=4) + poly(x, 2) + center(k)",
        "cr(age, df=3, constraints='center') + cc(x, df=3, constraints='center')",
        "x:cr(age, df=4) + k:cc(age, knots=[40, 50]) + bs(x, df=5, include_intercept=True)",
        "bs(x, df=5, lower_bound=-1, extrapolation='extend') + poly(age, 3, raw=True)",
        "C(k, Helmert):site + C(site, Poly) + C(old, Diff) + 2:x",
        "C(k + 1) + C(old * (x > 0)) + C(np.minimum(k, 1)) + C(age // 30)",
        "scale(bs(center(age), df=4)) + C(k, [[1], [2], [4]])",
        "scale(x) + C(site, contr.treatment('c')) + C(k, contr.sum)",
        "C(age > 50) + I(site == 'a') + (x + k):old",
    ],
)
def test_matches_formulaic_and_encodes_new_rows_alike(frame, text):
    expected = formulaic.model_matrix(text, frame)
    for intercept in (True, False):
        fitted = design(text, frame, intercept=intercept)
        assert sorted(fitted.names) == sorted(expected.columns[not intercept :])
        np.testing.assert_allclose(fitted.matrix, expected[fitted.names].astype(float), atol=1e-12)
        assert fitted.matrix.flags.c_contiguous
        assert fitted.matrix.flags.writeable
        assert [j for term in fitted.terms.values() for j in term] == list(range(len(fitted.names)))
        matrix, _ = encode(pickle.loads(pickle.dumps(fitted)), pl.from_pandas(frame[5:7]))
        np.testing.assert_allclose(matrix, fitted.matrix[5:7], atol=1e-12)


def test_order_intercept_and_offsets(frame):
    fitted = design("0 + x:age + offset(log(age)) + C(k) + offset(x)", frame)
    assert fitted.terms == {"x:age": [0], "C(k)": [1, 2]}
    np.testing.assert_allclose(fitted.offset, np.log(frame.age) + frame.x)
    np.testing.assert_allclose(encode(fitted, {"x": 1, "age": 1, "k": 2.0})[1], [1])
    assert design("C(k) - 1", frame, intercept=True).names == ["C(k)[0]", "C(k)[1]", "C(k)[2]"]
    assert design("1 + x + x", frame, intercept=True).names == ["Intercept", "x"]
    for text in ("", "1", "0", "offset(x)"):
        assert design(text, frame).matrix.shape == (40, 0)


def test_the_matrix_is_new_and_the_encoder_holds_no_data(frame):
    for text in ("x", "I(x)"):
        assert not np.shares_memory(design(text, frame).matrix, frame.x.to_numpy())
    large = pd.concat([frame] * 500)
    assert len(pickle.dumps(design("bs(age, df=4) + C(k) + site", large).encoder)) < 10_000


def test_plain_formulas_do_not_import_formulaic():
    code = (
        "import sys, numpy; from recurx._data.formula import Formula;"
        "Formula('a + `b c`', ['a', 'b c']).build({'a': numpy.ones(2), 'b c': numpy.ones(2)}, 2);"
        "print('formulaic' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


def test_awkward_names_are_only_names(frame):
    names = ["âge", "trt.w", "log", "C", "np", "class", "df", "a b", "a_b", "1/0", "it's (mg)"]
    odd = pd.DataFrame({name: frame.age + j for j, name in enumerate(names)})
    written = [*names[:7], *(f"`{name}`" for name in names[7:])]
    fitted = design(" + ".join([*written, *(f"log({each})" for each in written)]), odd)
    np.testing.assert_allclose(fitted.matrix, np.hstack([odd, np.log(odd)]))
    assert fitted.names[:11] == names
    assert fitted.names[-2] == "log(`1/0`)"
    assert design("bs(df, df=3) + np.log(np)", odd).matrix.shape == (40, 4)
    assert design("g", {"g": ["a", "{1/0}"]}).names == ["g[T.{1/0}]"]


def test_small_integers_do_not_overflow():
    assert design("I(n**2)", {"n": np.array([100], np.int8)}).matrix[0, 0] == 10_000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x + agee", "no column 'agee'.*'age'"),
        ("log(Age)", "Did you mean 'age'"),
        ("x + body mass", "back quotes: `body mass`"),
        ("open(x)", "calls 'open'"),
        ("I(x.__class__)", "cannot use"),
        ("x ~ age", "without '~'"),
        ("x + (age", "cannot be evaluated"),
        ("x | age", "one part"),
        ("log(site)", r"cannot be evaluated.*log\(site\)"),
        ("log(k)", r"'log\(k\)' is not finite in 14 rows: ids 100, 103"),
        ("offset(log(k))", "not finite"),
        ("x:offset(k)", "offset"),
        ("same", "'same' is constant"),
        ("day", "dates"),
        ("C(k, levels=[0, 1])", "not among the levels"),
    ],
)
def test_refusals(frame, text, message):
    frame = frame.assign(same="a", day=pd.Timestamp("2020-01-01"), **{"body mass": 1})
    with pytest.raises(rx.DataError, match=message):
        design(text, frame, row_ids=lambda rows: rows + 100)


@pytest.mark.parametrize("odd", ["1,5", "12 ", "<5", "n/a"])
def test_numbers_as_text_are_refused_unless_declared_a_factor(odd):
    frame = {"dose": ["1", "2", odd, "3"]}
    with pytest.raises(rx.DataError, match=f"'dose' holds text.*{odd!r}.*C\\(dose\\)"):
        design("dose", frame)
    assert len(design("C(dose)", frame).names) == 3


def test_levels(frame):
    ordered = frame.assign(site=pd.Categorical(frame.site, categories=list("zdcba")))
    assert design("site", ordered).names == ["site[T.c]", "site[T.b]", "site[T.a]"]
    with pytest.warns(rx.DataWarning, match="'A ' and 'a'"):
        design("site", frame.assign(site=["a", "A "] * 20))
    fitted = design("site + C(k) + x", frame)
    row = {"site": "a", "k": 1, "x": 0}
    for message, new in {
        "'site'.*not among.*'e'": row | {"site": "e"},
        "'k'.*not among.*7": row | {"k": 7},
        "'x' holds text": row | {"x": "high"},
        "'x' of newdata is missing": row | {"x": None},
        "no column 'x'": {"site": "a", "k": 1},
    }.items():
        with pytest.raises(rx.DataError, match=message):
            encode(fitted, new)


@pytest.mark.parametrize("text", ["C(id)", "name", "C(id + 1)", "C(a):C(b)"])
def test_huge_factors_are_refused(text):
    ids = np.arange(20_000)
    frame = {"id": ids, "name": [f"p{i}" for i in ids], "a": ids % 200, "b": ids // 200}
    with pytest.raises(rx.DataError, match=r"limit.* [15],000"):
        design(text, frame)


def test_a_power_that_would_be_lost_is_refused(frame):
    for text in ("x + x^2", "age + x ** 2"):
        with pytest.raises(rx.DataError, match=r"I\(x\*\*2\)"):
            design(text, frame)
    assert len(design("(x + age)**2 + I(x**2) + {age**2}", frame).names) == 5


def test_any_interactions_are_coded_and_ordered_as_formulaic_does(frame):
    rng = np.random.default_rng(0)
    factors = ["x", "site", "C(k)", "C(old, Sum)", "poly(age, 2)"]
    for _ in range(25):
        terms = [
            ":".join(rng.choice(factors, size, replace=False)) for size in rng.integers(1, 4, 4)
        ]
        text = rng.choice(["", "0 + "]) + " + ".join(sorted(terms, key=lambda t: t.count(":")))
        expected, fitted = formulaic.model_matrix(text, frame), design(text, frame, intercept=True)
        assert fitted.names == list(expected.columns), text
        np.testing.assert_allclose(fitted.matrix, expected.astype(float), atol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(x - x.mean())", lambda f: f.x - f.x.mean()),
        ("I(x / x.max() + np.std(age))", lambda f: f.x / f.x.max() + np.std(f.age)),
        ("I(x > np.quantile(x, 0.7))", lambda f: f.x > f.x.quantile(0.7)),
        ("I(age - age[old].median())", lambda f: f.age - f.age[f.old].median()),
        ("np.digitize(x, np.quantile(x, [0.25, 0.5, 0.75]))", lambda f: pd.qcut(f.x, 4).cat.codes),
        ("I(center(x) / center(x).max())", lambda f: (f.x - f.x.mean()) / (f.x.max() - f.x.mean())),
        ("C(x > x.median())", lambda f: f.x > f.x.median()),
    ],
)
def test_a_summary_keeps_its_fitted_value(frame, text, expected):
    fitted = design(f"{text} + offset(age / age.sum())", frame)
    matrix, offset = encode(fitted, frame[3:6])
    np.testing.assert_allclose(matrix[:, 0], expected(frame)[3:6].astype(float))
    np.testing.assert_allclose(offset, frame.age[3:6] / frame.age.sum())
    assert len(fitted.learnt) == 2


@pytest.mark.parametrize(
    ("text", "by_order"),
    [
        ("x.rank()", False),
        ("C(x.rank() > 38)", False),
        ("I(x - x.groupby(site).transform('mean'))", False),
        ("np.searchsorted(np.sort(x), x)", False),
        ("x.cumsum()", True),
        ("I(x.shift().fillna(0))", True),
        ("offset(np.roll(x, 1))", True),
        ("k.duplicated()", True),
    ],
)
def test_what_needs_the_other_rows_is_fitted_but_not_predicted(frame, text, by_order, recwarn):
    fitted = design(text, frame)
    assert ["order of the rows" in str(each.message) for each in recwarn] == [True] * by_order
    with pytest.raises(rx.DataError, match=r"other rows.*center\(x\)"):
        encode(fitted, frame[:5])


@pytest.mark.parametrize(
    "model", [rx.proportional_rates, rx.additive_rates, rx.marginal_means, rx.frailty_rates]
)
def test_models_predict_with_the_fitted_mean(model):
    rows = rx.simulate.registry(150, seed=0)
    dies = ~rows.id.duplicated(keep="last") & (rows.id % 4 == 0)
    data = rx.EventData.from_intervals(rows.assign(dies=dies), terminal="dies")
    found, expected = (
        model(data, text).predict({"x2": [2.0, 3.0]}, [365]) for text in ("I(x2 - x2.mean())", "x2")
    )
    np.testing.assert_allclose(found.estimate, expected.estimate, rtol=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I(a + b)", [2, 1, 1, 0]),
        ("I(a - b)", [0, 1, -1, 0]),
        ("I(-a)", [-1, -1, 0, 0]),
        ("I((n > 1) + (n > 2) + a)", [3, 3, 1, 0]),
        ("np.add(a, b)", [2, 1, 1, 0]),
        ("a.add(b)", [2, 1, 1, 0]),
        ("exp(a)", [np.e, np.e, 1, 1]),
        ("I(a & ~b | ~a & b)", [0, 1, 1, 0]),
        ("I(a ^ b)", [0, 1, 1, 0]),
        ("I(~coded & b)", [0, 0, 1, 0]),
        ("I(n * n) + C(n)", [10_000, 9, 4, 1]),
        ("I(n ** 12) + C(n)", [1e24, 3**12, 2**12, 1]),
        ("I(n ** -1) + C(n)", [0.01, 1 / 3, 0.5, 1]),
        ("I(u - 2) + C(u)", [-2, -1, 0, 1]),
        ("I(n.astype('int8') * n.astype('int8'))", [10_000, 9, 4, 1]),
        ("I(f + 1)", [2**24 + 1] * 4),
        ("C(big % 2)", [1, 0, 1, 0]),
    ],
)
def test_arithmetic_is_that_of_floats(text, expected):
    a, b = np.array([[1, 1, 0, 0], [1, 0, 1, 0]], bool)
    frame = {"a": a, "b": b, "coded": 1.0 * a, "n": np.array([100, 3, 2, 1], np.int8)}
    frame |= {"u": np.arange(4, dtype=np.uint64), "f": np.full(4, 2**24, np.float32)}
    frame["big"] = 2**60 + np.arange(1, 5)
    np.testing.assert_allclose(design(text, frame).matrix[:, 0], expected, rtol=1e-14)


def test_flags_and_numbers_are_the_same_levels(frame):
    fitted = design("C(old) + C(old + (x > 0)) + I(~old)", frame)
    assert fitted.names[:3] == ["C(old)[T.True]", *(f"C(old + (x > 0))[T.{k}]" for k in (1, 2))]
    np.testing.assert_array_equal(encode(fitted, frame.astype({"old": int}))[0], fitted.matrix)


@pytest.mark.parametrize(
    ("text", "width"),
    [
        ("cr(x, df=4)", 3),
        ("cc(x, df=4)", 3),
        ("bs(x, df=5, include_intercept=True)", 4),
        ("bs(x, df=5, intercept=True)", 4),
        ("ns(x, df=4, intercept=True)", 3),
        ("ns(x, 3)", 3),
        ("cr(x, df=4) + cr(age, df=3)", 5),
        ("age * cr(x, df=4)", 7),
        ("C(old):cr(x, df=3)", 5),
    ],
)
def test_splines_are_of_full_rank_beside_a_baseline(frame, text, width):
    matrix = design(text, frame).matrix
    assert matrix.shape[1] == width
    assert np.linalg.matrix_rank(np.column_stack([np.ones(40), matrix])) == width + 1


def test_the_natural_spline():
    x = {"x": np.linspace(0, 9, 10)}
    # The last rows of R's ns(0:9, df = 2) and ns(0:9, df = 3).
    np.testing.assert_allclose(design("ns(x, df=2)", x).matrix[-1], [0.3440969, 0.7706021], 1e-6)
    np.testing.assert_allclose(design("ns(x, df=3)", x).matrix[-1], np.array([-1, 3, 5]) / 7)
    fitted = design("ns(x, knots=[5, 3], Boundary.knots=[1, 8])", x)
    assert fitted.names[0] == "ns(x, knots=[5, 3], Boundary.knots=[1, 8])[1]"
    assert not fitted.learnt
    # With a constant it spans the truncated power basis, which is linear beyond the bounds.
    new = np.linspace(-20, 30, 101)
    cubes = [
        (np.maximum(new - k, 0) ** 3 - np.maximum(new - 8, 0) ** 3) / (8 - k) for k in (1, 3, 5)
    ]
    powers = np.column_stack([new**0, new, cubes[0] - cubes[2], cubes[1] - cubes[2]])
    matrix = encode(fitted, {"x": new})[0]
    np.testing.assert_allclose(powers @ np.linalg.lstsq(powers, matrix)[0], matrix, atol=1e-10)
    assert np.linalg.matrix_rank(matrix) == 3
    inside = design("ns(x, df=2, lower_bound=1, upper_bound=5)", x)
    assert inside.encoder.knots() == {"x": [1, 3, 5]}
    with pytest.raises(rx.DataError, match="lower df or give knots="):
        design("ns(x, df=3)", {"x": [0, 0, 0, 0, 0, 1, 2]})


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("x + cluster(id)", 'cluster="id"'),
        ("x + strata(site) + cluster(k)", 'strata="site".*cluster="k"'),
        ("Surv(t0, t1, status) ~ x", "EventData.from_intervals"),
        ("factor(k)", r"C\(k\)"),
        ("as.factor(k)", r"C\(k\)"),
        ("relevel(site, ref='b')", r"C\(site, Treatment"),
        ("x + frailty(site)", "frailty_rates"),
        ("x + (1 | site)", "frailty_rates"),
        ("tt(x)", 'time_varying="x:log'),
        ("pspline(age)", r"ns\(age, df=4\)"),
        ("rcs(age, 4)", r"ns\(age, df=4\)"),
        ("splines::ns(age, 3)", "without its package"),
        ("ns(age, knots=c(40, 60))", r"knots=\[40, 60\]"),
        ("poly(x, 2, raw=TRUE)", "True and False"),
        ("I(x - mean(x))", r"x.mean\(\)"),
        ("pd.qcut(x, 4)", "np.digitize"),
        ("I(x^2)", r"I\(x\*\*2\)"),
        ("C(k) + I(k^2)", r"I\(x\*\*2\)"),
        ("I(!old)", "~"),
        ("I(age > 40 & age < 60)", "in brackets"),
        ("I(x > 1 & old)", "in brackets"),
        ("I(old and x > 0)", "in brackets"),
    ],
)
def test_habits_from_r_get_their_spelling(frame, text, advice):
    with pytest.raises(rx.DataError, match=advice):
        design(text, frame)


@pytest.mark.parametrize(
    "text", ["x - age", "log(age) - log(k + 1)", "x + x:x", "x * x", "log(age)^2", "{x}**2"]
)
def test_arithmetic_that_the_formula_would_lose_warns(frame, text):
    with pytest.warns(rx.DataWarning, match=r"I\((a - b|x\*\*2)\)"):
        assert len(design(text, frame).names) == 1


@pytest.mark.filterwarnings("error")
def test_operators_on_terms_do_not_warn(frame):
    frame = frame.assign(**{"a-b": frame.x**2})
    for text in ("x * age - age - 1", "(x + age)^2 - x:age", "I(x - age):I(x + age) + `a-b`"):
        assert len(design(text, frame).names) == 2
