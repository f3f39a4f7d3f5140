"""Comparisons of a time with a constant, made proof against the noise of floating point.

Seven days in years are not always ``<= 7 / 365.25``, as the difference of two such times. So each
comparison is solved for its time, and made again with a margin that takes in the ties.
"""

import ast
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from recurx._core.types import Floats

Snap = Callable[[str, Floats], Floats]
"""From a time's name and some values of it, those values without their noise."""

#: A linear expression is its coefficients of s, t, lag and 1.
_BASIS = dict(zip(("s", "t", "lag", "1"), np.eye(4), strict=True))
_LINES = {name: _BASIS[name] for name in ("s", "t", "lag")} | {"t - s": _BASIS["t"] - _BASIS["s"]}
#: The comparison where the time's coefficient is positive, and where it is negative.
_REWRITTEN: dict[type, tuple[str, str]] = {
    ast.LtE: ("{x} <= {at} + {margin}", "{x} >= {at} - {margin}"),
    ast.Lt: ("{x} < {at} - {margin}", "{x} > {at} + {margin}"),
    ast.GtE: ("{x} >= {at} - {margin}", "{x} <= {at} + {margin}"),
    ast.Gt: ("{x} > {at} + {margin}", "{x} < {at} - {margin}"),
    ast.Eq: ("abs({x} - {at}) <= {margin}",) * 2,
    ast.NotEq: ("abs({x} - {at}) > {margin}",) * 2,
}


_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)


class NoisyTimes(np.ndarray):
    """Times for a user's function, whose text is not at hand: what is computed from them compares
    as equal to a number that it matches to 12 digits."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        def plain(values: tuple[Any, ...]) -> tuple[Any, ...]:
            return tuple(np.asarray(x) if isinstance(x, NoisyTimes) else x for x in values)

        inputs = plain(inputs)
        if "out" in options:
            options["out"] = plain(options["out"])
        if ufunc in _COMPARISONS and method == "__call__":
            left, right = inputs
            inputs = np.where(np.isclose(left, right, rtol=1e-12, atol=0), right, left), right
        found = getattr(ufunc, method)(*inputs, **options)
        is_real = isinstance(found, np.ndarray) and found.dtype.kind == "f"
        return found.view(NoisyTimes) if is_real else found


class Rewritten(NamedTuple):
    text: str
    thresholds: list[float]
    written: dict[str, str]
    """Each new comparison, and the one that it stands for."""

    def restore(self, text: str) -> str:
        """A term's name, or a message, with the comparisons as they were written."""
        for new, old in self.written.items():
            text = text.replace(new, old)
        return text


def with_margins(text: str, margin: float, snap: Snap) -> Rewritten:
    """The formula with each comparison that is linear in the times rewritten."""
    edits, thresholds, new_for = {}, [], dict[str, str]()
    for begin, end, node in _comparisons(text):
        with suppress(ValueError):
            *slopes, constant = _linear(node.left) - _linear(node.comparators[0])
            for name, line in _LINES.items():
                slope = float(np.dot(slopes, line[:3]) / (line @ line))
                if slope and np.array_equal(slopes, slope * line[:3]):
                    time = "lag" if name == "t - s" else name
                    at = float(snap(time, np.array([-constant / slope]))[0]) + 0.0
                    # Each has its own margin, so that no two comparisons become the same text.
                    own = margin * (1 + len(new_for) / 4096)
                    # The formula's variables stay the same: predictions ask for them.
                    x = "abs(t - s)" if name == "lag" and name not in ast.unparse(node) else name
                    new = _REWRITTEN[type(node.ops[0])][slope < 0].format(x=x, at=at, margin=own)
                    edits[begin, end] = new_for.setdefault(ast.unparse(node), new)
                    thresholds.append(at)
    for (begin, end), new in sorted(edits.items(), reverse=True):
        text = text[:begin] + new + text[end:]
    return Rewritten(text, thresholds, {new: old for old, new in new_for.items()})


def _comparisons(text: str) -> list[tuple[int, int, ast.Compare]]:
    """Those inside the formula's brackets, where the syntax is Python's, with their places."""
    # One character for one, so that the parser's offsets, which count bytes, are those of the text.
    plain = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'|[^\0-\x7f]""", lambda x: "_" * len(x[0]), text)
    plain = re.sub(r"\s", " ", plain).replace("{", "(").replace("}", ")")
    found, opened = {}, []
    for place, character in enumerate(plain):
        if character == "(":
            opened.append(place)
        elif character == ")" and opened:
            begin = opened.pop()
            with suppress(SyntaxError):
                for node in ast.walk(ast.parse("f" + plain[begin : place + 1], mode="eval")):
                    match node:
                        case ast.Compare(ops=[op], col_offset=first, end_col_offset=int(last)):
                            if type(op) in _REWRITTEN:
                                found[begin - 1 + first, begin - 1 + last] = node
    return [(*span, node) for span, node in found.items()]


def _linear(node: ast.expr) -> Floats:
    """Raises ValueError for an expression that is not linear in the times alone."""
    match node:
        case ast.Name(id=name) if name in _BASIS:
            return _BASIS[name]
        case ast.Constant(value=int() | float() as value):
            return value * _BASIS["1"]
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_linear(operand)
        case ast.Call(func=function, args=[inner]) if ast.unparse(function) in ("abs", "np.abs"):
            difference = _linear(inner)
            if np.array_equal(difference, difference[1] * _LINES["t - s"]):
                return abs(difference[1]) * _BASIS["lag"]
        case ast.BinOp(left=left, op=operator, right=right):
            a, b = _linear(left), _linear(right)
            if isinstance(operator, ast.Add | ast.Sub):
                return a + b if isinstance(operator, ast.Add) else a - b
            if isinstance(operator, ast.Mult) and not (a[:3].any() and b[:3].any()):
                return a * b[3] if a[:3].any() else b * a[3]
            if isinstance(operator, ast.Div) and b[3] and not b[:3].any():
                return a / b[3]
    raise ValueError("not linear in the times")
