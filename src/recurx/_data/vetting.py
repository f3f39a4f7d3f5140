"""Holds an expression from a file to columns, literals, operators and known pure functions."""

import ast
import inspect
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from recurx._data.arithmetic import OPERATORS
from recurx._data.expressions import (
    ARITHMETIC_METHODS,
    call,
    evaluate,
    names_in,
    parse,
    ufunc_of,
)
from recurx._data.transforms import TRANSFORMS, check_size
from recurx._errors import DataError

MAX_LENGTH = 100_000
_CONSTANTS = ("np.pi", "np.e", "np.inf", "np.nan")
_FUNCTIONS = (
    *("I", "C", "offset", "np.where", "np.clip", "np.round", "np.around", "np.digitize"),
    *("np.searchsorted", "np.interp", "np.isin", "np.isclose", "np.sinc", "np.nan_to_num"),
)
_METHODS = (
    *("abs", "clip", "round", "between", "isin", "where", "mask", "fillna", "isna", "notna"),
    *("eq", "ne", "lt", "le", "gt", "ge", *ARITHMETIC_METHODS),
)
_KEYWORDS = (
    *("lower", "upper", "min", "max", "a_min", "a_max", "decimals", "inclusive", "bins", "left"),
    *("right", "side", "other", "default", "xp", "fp", "rtol", "atol", "nan"),
)
_DTYPES = (
    *("'float'", "'float64'", "'int'", "'int64'", "'bool'", "'str'", "'category'"),
    *("np.float64", "np.int64", "np.bool_"),
)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)


def vetted(
    text: str, columns: Collection[str], functions: Mapping[str, Any], used: dict[str, Any]
) -> str:
    """The expression, fit to run. What it takes from ``functions`` is put in ``used``."""
    if len(text) > MAX_LENGTH:
        raise DataError(f"A saved formula has a term of more than {MAX_LENGTH:,} characters.")
    try:
        return ast.unparse(_Vetter(columns, functions, used).value(parse(text)))
    except DataError:
        raise
    except (
        SyntaxError,
        TypeError,
        ValueError,
        OverflowError,
        RecursionError,
        MemoryError,
    ) as error:
        raise DataError(f"A saved formula has a term that cannot be read: {error}") from None


def _refusal(node: ast.AST) -> DataError:
    return DataError(f"A saved formula may not contain {ast.unparse(node)[:80]!r}.")


def _is_literal(node: ast.expr, depth: int = 0) -> bool:
    """A constant, or lists of them at most ``depth`` deep."""
    match node:
        case ast.List(items) | ast.Tuple(items):
            return depth > 0 and all(_is_literal(each, depth - 1) for each in items)
        case ast.UnaryOp(ast.USub(), ast.Constant() | ast.Attribute() as number):
            return _is_literal(number)
    return isinstance(node, ast.Constant) or ast.unparse(node) in _CONSTANTS


def _is_index(node: ast.expr) -> bool:
    """``[2]`` or ``[:, 2]``: one column of a basis."""
    match node:
        case ast.Constant(int()) | ast.Tuple([ast.Slice(None, None, None), ast.Constant(int())]):
            return True
    return False


class _Vetter:
    """Each method returns its node, with the caller's functions swapped in, or raises."""

    def __init__(
        self, columns: Collection[str], functions: Mapping[str, Any], used: dict[str, Any]
    ) -> None:
        self.columns, self.functions, self.used = columns, functions, used

    def value(self, node: ast.expr) -> ast.expr:
        if _is_literal(node, 1):
            return node
        match node:
            case ast.Name(name) if name in self.columns:
                pass
            case ast.Name() | ast.Attribute(ast.Name("np")):
                return ast.Name(self.given(ast.unparse(node), node), ast.Load())
            case ast.Attribute(owner, name):
                return call(self.given(name, node), self.value(owner))
            case ast.BinOp(left, op, right) if type(op).__name__ in OPERATORS:
                node.left, node.right = self.value(left), self.value(right)
                is_constant = isinstance(op, ast.Pow) and names_in(node) <= {"np"}
                if is_constant and not np.isfinite(evaluate(ast.unparse(node), {})).all():
                    raise _refusal(node)
            case ast.UnaryOp(op, operand) if type(op).__name__ in OPERATORS:
                node.operand = self.value(operand)
            case ast.Compare(left, [op], [right]) if isinstance(op, _COMPARISONS):
                node.left, node.comparators = self.value(left), [self.value(right)]
            case ast.List(items) | ast.Tuple(items) if not names_in(node) - {"np"}:
                # Sums such as 5 * 365.25, but no further lists: each would add a dimension.
                inner = (each for item in items for each in ast.walk(item))
                if any(isinstance(each, ast.List | ast.Tuple) for each in inner):
                    raise _refusal(node)
                node.elts = [self.value(each) for each in items]
            case ast.Subscript(owner, index) if _is_index(index):
                node.value = self.value(owner)
            case ast.Call():
                return self.called(node)
            case _:
                raise _refusal(node)
        return node

    def called(self, node: ast.Call) -> ast.expr:
        name, args, keywords = ast.unparse(node.func), node.args, node.keywords
        if name in TRANSFORMS:
            return self.transform(name, node)
        plain = all(each.arg in _KEYWORDS for each in keywords)
        match node:
            case ast.Call(function, _, []) if (ufunc := ufunc_of(function)) is not None:
                if len(args) != ufunc.nin:
                    raise _refusal(node)
            case ast.Call(_, [values], []) if name == "np.array" and _is_literal(values, 1):
                pass
            case ast.Call(_, [ast.List() as tests, ast.List() as picks, *_]) if name == "np.select":
                for each in (tests, picks):
                    each.elts = [self.value(item) for item in each.elts]
                return self.with_arguments(node, 2, _KEYWORDS)
            case ast.Call() if name in _FUNCTIONS and plain:
                pass
            case ast.Call(ast.Name() | ast.Attribute(ast.Name("np"))):
                return self.with_arguments(call(self.given(name, node), *args, keywords=keywords))
            case ast.Call(ast.Attribute(owner, method) as function):
                if not (_takes_literals(method, node) or (method in _METHODS and plain)):
                    own = call(self.given(method, node), owner, *args, keywords=keywords)
                    return self.with_arguments(own)
                function.value = self.value(owner)
                if method not in _METHODS:
                    return node
            case _:
                raise _refusal(node)
        return self.with_arguments(node, 0, _KEYWORDS)

    def with_arguments(
        self, node: ast.Call, first: int = 0, allowed: Collection[str] | None = None
    ) -> ast.Call:
        node.args[first:] = [self.value(each) for each in node.args[first:]]
        for keyword in node.keywords:
            if keyword.arg is None or (allowed is not None and keyword.arg not in allowed):
                raise _refusal(node)
            keyword.value = self.value(keyword.value)
        return node

    def transform(self, name: str, node: ast.Call) -> ast.Call:
        """A transform must come with all that it learnt, as literals."""
        if len(node.args) != 1 or not all(k.arg and _is_literal(k.value, 2) for k in node.keywords):
            raise _refusal(node)
        settings = {str(k.arg): evaluate(ast.unparse(k.value), {}) for k in node.keywords}
        inspect.signature(TRANSFORMS[name].apply).bind(None, **settings)
        check_size(**settings)
        node.args = [self.value(node.args[0])]
        return node

    def given(self, name: str, node: ast.expr) -> str:
        """The name under which one of the caller's functions or constants is found."""
        if any(part.startswith("_") for part in name.split(".")):
            raise _refusal(node)
        if name not in self.functions:
            raise DataError(
                f"The saved formula uses {name!r}, which is not among the functions known to be "
                f"safe. If you trust it, pass it to load: functions={{{name!r}: ...}}."
            )
        key = f"_rx_given_{name.replace('_', '__').replace('.', '_0')}"
        self.used[key] = self.functions[name]
        return key


def _takes_literals(method: str, node: ast.Call) -> bool:
    """Whether this is a method that is harmless with these arguments, though not with all."""
    match method, node.args, node.keywords:
        case "to_numpy", [], []:
            return True
        case "astype", [dtype], []:
            return ast.unparse(dtype) in _DTYPES
        case "map" | "replace", [ast.Dict(keys, values)], []:
            return all(each is not None and _is_literal(each) for each in (*keys, *values))
    return False
