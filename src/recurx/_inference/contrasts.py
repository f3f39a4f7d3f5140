"""Linear combinations of parameters, read from names, text or numbers."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.design import find_columns, spelling
from recurx._errors import first_few
from recurx._inference.newton import starting_values

#: Rows R and constants q, which stand for ``R params - q``.
Linear = tuple[Floats, Floats]


def restrictions(spec: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]]) -> Linear:
    """Read the argument of ``wald_test``."""
    items = [spec] if isinstance(spec, str) else spec
    if isinstance(items, list | tuple) and all(isinstance(item, str) for item in items):
        found = find_columns(items, names, terms)
        if None in found:
            return _parsed(", ".join(items), names)
        rows = [j for positions in found for j in positions or ()]
        return np.eye(len(names))[rows], np.zeros(len(rows))
    is_pair = isinstance(spec, tuple) and len(spec) == 2 and np.ndim(spec[0]) > 0
    matrix, target = spec if is_pair else (spec, 0.0)
    return _numbers(matrix, target, names, terms)


def combinations(spec: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]]) -> Linear:
    """Read one entry of the argument of ``contrast``."""
    if isinstance(spec, pd.Series | Mapping):
        return _numbers(starting_values(spec, names, "The combination"), 0.0, names, terms)
    if isinstance(spec, list | tuple) and spec and all(isinstance(item, str) for item in spec):
        spec = ", ".join(spec)
    if isinstance(spec, str):
        return _parsed(", ".join(levels_of(spec, names, terms)) or spec, names)
    return _numbers(spec, 0.0, names, terms)


def levels_of(text: str, names: Sequence[str], terms: Mapping[str, Sequence[int]]) -> list[str]:
    """The coefficients of the term that ``text`` names, unless it names a coefficient."""
    if spelling(text) in map(spelling, names):
        return []
    return [names[j] for j in find_columns([text], names, terms)[0] or ()]


def _numbers(
    matrix: Any, target: Any, names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> Linear:
    """Rows may leave out the parameters that follow the formula's terms."""
    matrix = np.array(matrix, dtype=np.float64, ndmin=2)
    shortest = 1 + max((j for positions in terms.values() for j in positions), default=len(names))
    fits = matrix.ndim == 2 and matrix.shape[1] in (min(shortest, len(names)), len(names))
    if not fits or np.size(target) not in (1, len(matrix)) or not np.isfinite(matrix).all():
        raise ValueError(
            f"R needs one finite column for each of {first_few(names, 20)}, "
            "and q one value for each row of R."
        )
    matrix = np.pad(matrix, ((0, 0), (0, len(names) - matrix.shape[1])))
    return matrix, np.zeros(len(matrix)) + np.ravel(target)


def _parsed(text: str, names: Sequence[str]) -> Linear:
    """Names hold operators and brackets, so each gets a stand-in before formulaic reads them."""
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    typed = spelling(text)
    used = sorted((name for name in names if spelling(name) in typed), key=len, reverse=True)
    patterns = (r"[\s`]*".join(map(_any_quote, spelling(name))) for name in used)
    pattern = "|".join(rf"((?<![\w.])`?{each}`?(?![\w.]))" for each in patterns)
    masked = re.sub(pattern, lambda found: f"_rx{found.lastindex}", text) if used else text
    try:
        parsed = LinearConstraints.from_spec(masked, [f"_rx{j}" for j in range(len(used) + 1)])
    except (FormulaicError, KeyError, RuntimeError, ValueError, SyntaxError) as error:
        raise ValueError(
            f"Cannot read {text!r} as linear equations in {first_few(names, 20)}."
        ) from error
    matrix = np.zeros((len(parsed.constraint_values), len(names)))
    matrix[:, [names.index(name) for name in used]] = np.asarray(parsed.constraint_matrix)[:, 1:]
    return matrix, np.asarray(parsed.constraint_values, np.float64)


def _any_quote(character: str) -> str:
    return "['\"]" if character == "'" else re.escape(character)
