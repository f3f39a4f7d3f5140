import json

import numpy as np
import pandas as pd
import pytest

import recurx as rx
from recurx._data.encoders import ColumnsByType, Encoder, JoinedEncoder
from recurx._data.formula import Formula
from recurx._data.frames import read_columns
from recurx._data.recipe import Recipe
from recurx._storage.archive import write
from recurx._storage.values import Reader, Writer


def rows(n, seed):
    rng = np.random.default_rng(seed)
    k, x = np.arange(n) % 3, rng.normal(size=n)
    frame = pd.DataFrame({"x": x, "body mass": rng.uniform(50, 90, n), "k": k, "old": x > 0.3})
    return frame.assign(
        id=[f"p{i}" for i in range(n)],
        site=np.array(list("abcd"))[np.arange(n) % 4],
        grade=pd.Categorical.from_codes(k, ["low", "mid", "high"], ordered=True),
        band=pd.cut(x, [-np.inf, 0, 1, np.inf]),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(k, "D"),
    )


FITTED, NEW = rows(200, 0), rows(30, 1)


def design(text, frame=FITTED, **options):
    formula = Formula(text, frame.columns)
    return formula.build(*read_columns(frame, formula.variables), **options)


def encode(encoder, frame=NEW):
    return encoder.encode(*read_columns(frame, encoder.variables))


def written(encoder):
    writer = Writer()
    return json.dumps(writer(encoder), allow_nan=False), writer.arrays


def as_json(encoder):
    text, arrays = written(encoder)
    return text + repr([array.tolist() for array in arrays])


def reloaded(encoder, functions=None):
    text, arrays = written(encoder)
    return Reader(arrays.__getitem__, functions or {})(json.loads(text))


def from_state(state, functions=None):
    recipe = Recipe.__restored__(functions or {}, **state)
    return Encoder([each.name for each in recipe.variables], False, recipe)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize(
    "text",
    [
        "",
        "x + `body mass` + old",
        "site * C(k) + C(old) + offset(log(`body mass`))",
        "0 + site + x:site + 2:x",
        "C(site, Treatment('c')):x + C(k, Sum) + C(grade, Poly) + C(k, Helmert, levels=[2, 0, 1])",
        "grade + I(grade > 'low') + band + C(day) + C(day == '2020-01-02') + I(id == 'p3')",
        "center(x) + scale(`body mass`) + poly(x, 3) + poly(k, 2, raw=True) + I(poly(x, 2)[:, 1])",
        "ns(x, df=4) * old + bs(center(x), df=5, extrapolation='extend') + scale(ns(x, 2))",
        "cr(x, df=4) + cc(`body mass`, df=4) + cr(k + x, df=3, constraints='center')",
        "I((x - x.mean()) / x.std()) + C(np.digitize(x, np.quantile(x, [0.3, 0.6])))",
        "I((x - x.min()) ** 2) + I(x.min() ** k) + I(-old + (k > 0) * 2 ** -1)",
        "I(~old & (k == 1)) + old.astype('int') + np.digitize(x, [0, 1 / 2])",
        "np.where(old, x, 0) + x.clip(lower=-1, upper=np.inf) + np.sin(2 * np.pi * x) + abs(x)",
        "site.isin(['a', 'b']) + x.between(0, 1) + k.map({0: 1.5, 1: -2, 2: 0})",
        "np.select([x < 0, x < 1], [0, x], 1) + np.where(old, 'u', 'v')",
    ],
)
def test_a_round_trip_gives_the_same_bits(text, intercept):
    fitted = design(text, intercept=intercept)
    loaded = reloaded(fitted.encoder)
    assert loaded.variables == fitted.encoder.variables
    assert as_json(loaded) == as_json(fitted.encoder)
    np.testing.assert_array_equal(encode(loaded, FITTED)[0], fitted.matrix)
    for found, expected in zip(encode(loaded), encode(fitted.encoder), strict=True):
        np.testing.assert_array_equal(found, expected)


def test_encoders_made_of_others():
    joined = JoinedEncoder(design("x").encoder, design("site + offset(x)").encoder)
    source, kind = np.array([[0, 0, 1, 2, 3], [0, 2, -1, -1, -1]])
    typed = ColumnsByType(joined, "k", (0, 1, 2), source, kind)
    matrix, offset = encode(reloaded(typed))
    np.testing.assert_array_equal(matrix, encode(typed)[0])
    np.testing.assert_array_equal(matrix[:, 1], NEW.x * (NEW.k == 2))
    np.testing.assert_array_equal(offset, NEW.x)


def test_the_state_holds_no_row_and_no_id():
    text = "ns(x, df=3) + I(id == 'p3') + x.rank() + np.searchsorted(np.sort(x), x)"
    encoder = design(text, rows(5000, 0)).encoder
    saved = as_json(encoder)
    assert len(saved) < 3000
    assert "p17" not in saved
    with pytest.raises(rx.DataError, match="other rows"):
        encode(reloaded(encoder))


@pytest.mark.parametrize(
    ("text", "name", "function"),
    [
        ("np.i0(x)", "np.i0", np.i0),
        ("x.apply(np.exp)", "apply", pd.Series.apply),
        ("x.add(k, fill_value=0)", "add", pd.Series.add),
    ],
)
def test_other_functions_are_handed_over(text, name, function):
    encoder = design(text).encoder
    with pytest.raises(rx.DataError, match=f"'{name}'.*functions="):
        reloaded(encoder)
    loaded = reloaded(encoder, {name: function, "np.exp": np.exp})
    np.testing.assert_array_equal(encode(loaded)[0], encode(encoder)[0])
    assert as_json(loaded) == as_json(encoder)


def with_expression(text):
    state = design("log(`body mass`)").encoder.recipe.__stored__()
    state["factors"][0]["expression"] = text.replace("X", "_rx0_")
    return state


def test_a_function_and_a_constant_of_the_user_s():
    functions = {"hinge": lambda x, at: np.maximum(x - at, 0), "cut": 70}
    loaded = from_state(with_expression("hinge(X, at=cut)"), functions)
    np.testing.assert_array_equal(encode(loaded)[0][:, 0], (NEW["body mass"] - 70).clip(0))


@pytest.mark.parametrize(
    "text",
    [
        "open('file')",
        "__import__('math')",
        "_rx_ufunc(X)",
        "X.__class__",
        "X.values",
        "X.to_csv('file')",
        "np.load('file')",
        "np.random.rand(3)",
        "np.zeros(10**12)",
        "np.add.outer(X, X)",
        "np.add(X, 1, X)",
        "np.exp(X, out=X)",
        "X.clip(0, inplace=True)",
        "X.clip(**{})",
        "X.where(np.exp)",
        "X.astype('U999999999')",
        "X.replace('a', 'b', regex=True)",
        "(lambda: 1)()",
        "[v for v in X]",
        "f'{X}'",
        "(y := X)",
        "X[:, None]",
        "X @ X",
        "[[[1], [2]]] + X",
        "X + 9**9**9",
        "1 << 10**10",
        "bs(X, df=10**9)",
        "ns(X, df=3)",
        "poly(X, degree=1000000000)",
        "X +",
        pytest.param("-" * 5000 + "X", id="deep"),
        pytest.param("X + " * 50_000 + "1", id="long"),
    ],
)
def test_anything_else_is_refused_on_loading(text):
    with pytest.raises(rx.DataError, match="saved"):
        from_state(with_expression(text))


@pytest.mark.parametrize("text", ["'a' * 10**12", "[0] * 10**12", "'%999999999999d' % 1"])
def test_text_and_lists_do_not_repeat(text):
    with pytest.raises(rx.DataError, match="cannot be evaluated"):
        encode(from_state(with_expression(text)))


@pytest.mark.parametrize(
    "damage",
    [
        lambda state: state.pop("blocks"),
        lambda state: state["variables"][0].update(kind="other"),
        lambda state: state.update(factors=3),
        lambda state: state["names"].pop(),
        lambda state: state["factors"][0]["levels"].pop(),
        lambda state: state["blocks"][0].update(factors=[7]),
        lambda state: state["blocks"][0].update(codings=[[1, 2, 9]]),
        lambda state: state["blocks"][0].update(codings=[np.ones((2, 3))]),
        lambda state: state.update(
            offsets=[{"factors": [0] * 40, "codings": [[1, 2]] * 40, "scale": 1}]
        ),
    ],
)
def test_a_damaged_state_is_refused(damage, tmp_path, monkeypatch):
    encoder = design("site").encoder
    damage(state := encoder.recipe.__stored__())
    monkeypatch.setattr(Recipe, "__stored__", lambda _: state)
    write(tmp_path / "design", encoder)
    with pytest.raises(rx.DataError, match="truncated or damaged"):
        rx.load(tmp_path / "design")
