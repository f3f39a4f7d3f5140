"""The Python expressions inside a formula, such as ``log(x)`` or ``I(x - x.mean())``.

Fitting writes what an expression learns from the data into the expression itself: the second
becomes ``I(x - 0.42)``, and ``ns(x, df=3)`` gets its knots. The result is text that needs one row.
"""

import ast
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Array, Ints
from recurx._data.arithmetic import BRACKETS, OPERATORS, as_on_floats
from recurx._data.parts import Parts
from recurx._data.transforms import TRANSFORMS, Transform
from recurx._errors import DataError, first_few

Scope = Mapping[str, Any]

UFUNCS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")
ARITHMETIC_METHODS = ("add", "sub", "mul", "div", "pow")
#: A longer summary of the data is too near to being the data.
_LONGEST_SUMMARY = 101
_PROBED_ROWS = 4096
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


def _same(x: Any) -> Any:
    return x


def _method(name: str, owner: Any, *args: Any, **options: Any) -> Any:
    if not isinstance(owner, pd.Series):
        return getattr(owner, name)(*args, **options)
    return as_on_floats(getattr(pd.Series, name), owner, *args, **options)


#: What the result of `on_floats` calls.
HELPERS: Scope = {f"_rx_{name}": function for name, function in OPERATORS.items()} | {
    "_rx_ufunc": as_on_floats,
    "_rx_method": _method,
    "np": np,
}
FUNCTIONS: Scope = (
    {name: getattr(np, name) for name in UFUNCS}
    | {name: transform.apply for name, transform in TRANSFORMS.items()}
    | dict.fromkeys(("I", "C", "offset"), _same)
)


def parse(text: str) -> ast.expr:
    return ast.parse(text.strip(), mode="eval").body


def call(name: str, *args: ast.expr, keywords: Collection[ast.keyword] = ()) -> ast.Call:
    return ast.Call(ast.Name(name, ast.Load()), list(args), list(keywords))


def names_in(node: ast.AST) -> set[str]:
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}


def ufunc_of(node: ast.expr) -> np.ufunc | None:
    """The elementwise function of NumPy that ``log`` or ``np.sin`` names."""
    match node:
        case ast.Name(name) if name in UFUNCS:
            found = getattr(np, name)
        case ast.Attribute(ast.Name("np"), name):
            found = vars(np).get(name)
        case _:
            return None
    return found if isinstance(found, np.ufunc) and found.signature is None else None


class _Outermost(ast.NodeTransformer):
    """Leaves alone the parts in which names are bound anew."""

    def generic_visit(self, node: ast.AST) -> ast.AST:
        return node if isinstance(node, _SCOPES) else super().generic_visit(node)


class _OnFloats(_Outermost):
    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        name = type(node.op).__name__
        return call(f"_rx_{name}", node.left, node.right) if name in OPERATORS else node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        name = type(node.op).__name__
        is_literal = name == "USub" and isinstance(node.operand, ast.Constant)
        return call(f"_rx_{name}", node.operand) if name in OPERATORS and not is_literal else node

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if ufunc_of(function := node.func):
            return call("_rx_ufunc", function, *node.args, keywords=node.keywords)
        if isinstance(function, ast.Attribute) and function.attr in ARITHMETIC_METHODS:
            name = ast.Constant(function.attr)
            return call("_rx_method", name, function.value, *node.args, keywords=node.keywords)
        return node


def on_floats(text: str) -> str:
    """The expression with its operators and ufuncs replaced by calls of `HELPERS`."""
    return ast.unparse(_OnFloats().visit(parse(text)))


@lru_cache(maxsize=512)
def _compiled(text: str) -> Any:
    return compile(on_floats(text), "<formula>", "eval")


def evaluate(text: str, scope: Scope) -> Any:
    """Run an expression that the user wrote, or that `vetting` has passed."""
    try:
        with np.errstate(all="ignore"):
            return eval(_compiled(text), {"__builtins__": {}, **HELPERS, **scope})
    except ValueError as error:
        if "truth value" in str(error):
            raise ValueError(f"Use &, | and ~ for and, or and not. {BRACKETS}") from error
        raise


def _literal(value: Any) -> ast.expr:
    """Numbers, text or lists of them, exactly."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return ast.List([_literal(each) for each in value], ast.Load())
    if isinstance(value, float) and not np.isfinite(value):
        return parse(repr(value).replace("inf", "np.inf").replace("nan", "np.nan"))
    return parse(repr(value))


class Learner(_Outermost):
    """Writes into expressions what they learn from the ``columns`` of a scope.

    Where the scope holds a few rows of partitioned data, transforms learn from ``everywhere``.
    """

    def __init__(
        self,
        scope: Scope,
        columns: Collection[str],
        n_rows: int,
        transforms: Mapping[str, Transform] = TRANSFORMS,
        everywhere: Parts[Scope] | None = None,
    ) -> None:
        self.scope, self.columns, self.n_rows = scope, set(columns), n_rows
        self.transforms, self.everywhere = transforms, everywhere
        self.learnt = False
        """Whether the last expression sums up the scope's rows other than by a transform."""

    def fixed(self, text: str) -> str:
        self.learnt = False
        return ast.unparse(self._summarised(self.visit(parse(text))))

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if not isinstance(node.func, ast.Name) or node.func.id not in self.transforms:
            return node
        for keyword in list(node.keywords):
            if keyword.arg in ("x", "data") and not node.args:
                node.keywords.remove(keyword)
                node.args = [keyword.value]
        learn = self.transforms[node.func.id].learn
        scope, args = {**self.scope, "_rx_learn": learn}, node.args
        self.learnt |= any(names_in(each) & self.columns for each in (*args[1:], *node.keywords))
        if self.everywhere is not None and args:
            scope["_rx_x"] = self.everywhere.map(partial(evaluate, ast.unparse(args[0]))).kept()
            args = [parse("_rx_x"), *args[1:]]
        settings = evaluate(ast.unparse(call("_rx_learn", *args, keywords=node.keywords)), scope)
        keywords = [ast.keyword(name, _literal(value)) for name, value in settings.items()]
        return call(node.func.id, node.args[0], keywords=keywords)

    def _summarised(self, node: Any) -> Any:
        """Replace each outermost part that reduces columns to a few values by those values."""
        if isinstance(node, list):
            return [self._summarised(each) for each in node]
        if not isinstance(node, ast.AST) or isinstance(node, _SCOPES):
            return node
        if not names_in(node) & self.columns:
            return node
        if (summary := self._summary(node)) is not None:
            self.learnt = True
            return summary
        for field, child in ast.iter_fields(node):
            setattr(node, field, self._summarised(child))
        return node

    def _summary(self, node: ast.AST) -> ast.expr | None:
        match node:
            case ast.Call(function) if ufunc_of(function) or ast.unparse(function) in FUNCTIONS:
                return None
            case ast.Call() | ast.Subscript() | ast.Attribute() | ast.BinOp(op=ast.MatMult()):
                try:
                    value = evaluate(ast.unparse(node), self.scope)
                except Exception:  # a part need not stand alone; the whole is evaluated later
                    return None
            case _:
                return None
        if isinstance(value, str | int | float | np.integer | np.floating | np.bool_):
            return _literal(value)
        is_vector = type(value) is np.ndarray and value.ndim == 1 and value.dtype.kind in "biuf"
        if is_vector and len(value) < min(self.n_rows, _LONGEST_SUMMARY + 1):
            return ast.Call(parse("np.array"), [_literal(value)], [])
        return None


def is_row_wise(text: str, columns: Collection[str]) -> bool:
    """Whether a fixed expression is plainly a function of one row of some ``columns``."""

    def plain(node: ast.expr) -> bool:
        match node:
            case ast.Call(function, [first], keywords) if ast.unparse(function) in FUNCTIONS:
                return plain(first) and not any(names_in(each) & {*columns} for each in keywords)
            case ast.Call(function, args, []) if ufunc_of(function):
                return all(map(plain, args))
            case ast.BinOp(left, op, right) if not isinstance(op, ast.MatMult):
                return plain(left) and plain(right)
            case ast.Compare(left, [op], [right]) if not isinstance(op, ast.In | ast.NotIn):
                return plain(left) and plain(right)
            case ast.UnaryOp(_, operand):
                return plain(operand)
        return isinstance(node, ast.Constant) or ast.unparse(node) in columns

    return bool(columns) and plain(parse(text))


def needs_other_rows(values: Array, again: Callable[[Ints], Array]) -> bool:
    """Whether some rows' ``values`` come out differently when those rows are given alone."""
    if not values.size:
        return False
    n, size = len(values), np.nan_to_num(values.reshape(len(values), -1).sum(axis=1))
    backwards = np.linspace(n - 1, 0, min(n, _PROBED_ROWS)).astype(np.int64)
    extremes = {size.argmin(), size.argmax(), n - 1 - size[::-1].argmax(), n - 1}
    subsets = [backwards, backwards[::3], *(np.array([row]) for row in extremes)]
    return any(_changes(values, again, rows) for rows in subsets)


def depends_on_order(values: Array, again: Callable[[Ints], Array]) -> bool:
    """Whether the rows' ``values`` come out differently when they are given backwards."""
    return _changes(values, again, np.arange(len(values))[::-1])


def _changes(values: Array, again: Callable[[Ints], Array], rows: Ints) -> bool:
    expected = values[rows]
    try:
        found = again(rows).reshape(expected.shape)
    except Exception:  # whatever fails on these rows needed the others
        return True
    slack = 1e-12 * (1e-2 + np.abs(np.nan_to_num(expected, posinf=0, neginf=0)).max(axis=0))
    return not np.allclose(found, expected, rtol=1e-9, atol=slack, equal_nan=True)


def other_rows_error(terms: Collection[str]) -> DataError:
    return DataError(
        f"The value of {first_few(map(repr, terms))} in a row depends on the other rows, so it "
        "cannot be made for new data. Use center(x), scale(x) or a spline, which keep what they "
        "learn from the fitted data, or compute the column before fitting."
    )


def calls_in(text: str) -> Iterator[tuple[str, ast.Call]]:
    """Each call in an expression, with the function's name."""
    for node in ast.walk(parse(text)):
        if isinstance(node, ast.Call):
            yield ast.unparse(node.func), node
