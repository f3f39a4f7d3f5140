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
        "cr(age, df=3) + scale(x) + C(site, contr.treatment('c')) + C(k, contr.sum)",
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
