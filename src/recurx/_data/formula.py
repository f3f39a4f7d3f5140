"""Formulas to design matrices.

A sum of numeric columns is copied straight into the matrix. Anything else goes to formulaic, with
each column under a stand-in name, so that no name is ever parsed or evaluated.
"""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.threads import run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers
from recurx._data.messages import counted, name_ids, unknown_column
from recurx._data.spells import Column
from recurx._errors import DataError, first_few

_NAME = r"[^\W\d][\w.]*"
_PLAIN_TERM = rf"\s*(?:`[^`]+`|{_NAME}|1)\s*"
_PLAIN = re.compile(rf"{_PLAIN_TERM}(?:\+{_PLAIN_TERM})*|\s*")
_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]*)`|"[^"]*"|'[^']*'|\d[\w.]*|\.\w+"""
    rf"|(?P<name>{_NAME})(?P<role>\s*\(|\s*=(?!=))?|[()~]"
)
_LOST_POWER = re.compile(r"_rx\d+_\s*(\^|\*\*)")
_FUNCTIONS = (
    *("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "offset"),
    *("C", "I", "bs", "cr", "cc", "poly", "center", "scale"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_WORDS = ("np", "contr", "True", "False", "None", "and", "or", "not", "in")


@dataclass(frozen=True)
class Encoder:
    """Makes the columns of a fitted design for new data. It holds none of the data."""

    variables: list[str]
    _intercept: bool = False
    _recipe: Any = None

    def encode(
        self,
        columns: Mapping[str, Column],
        n_rows: int,
        row_ids: Callable[[Ints], Any] | None = None,
    ) -> tuple[Floats, Floats | None]:
        """The matrix and the offset, with the levels and knots of the fit."""
        for name in self.variables:
            if name not in columns:
                raise unknown_column(name, columns, "newdata")
        if self._recipe is None:
            values = [as_numbers(columns[name], name) for name in self.variables]
            return stack(values, n_rows, self._intercept), None
        matrix, offset = self._recipe.encode(columns, n_rows)
        _check_finite(matrix, offset, self._recipe.names, row_ids)
        return matrix, offset


@dataclass(frozen=True)
class Design:
    """A formula evaluated on some rows."""

    matrix: Floats
    """Rows by columns, C-contiguous, and the caller's to overwrite."""
    names: list[str]
    terms: dict[str, list[int]]
    """Each term's columns."""
    offset: Floats | None
    encoder: Encoder
    uses: dict[str, list[str]] = field(default_factory=dict)
    """The columns of the data that each term is made of."""


class Formula:
    """The right-hand side of a model, over the columns ``known``. "" and "1" name no covariate."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        if not isinstance(text, str):
            raise TypeError(f'A formula is text, such as "trt + log(age)"; got {text!r}.')
        self.text = text
        self.variables: list[str] = []
        self._factors: set[str] = set()
        self._plain = _PLAIN.fullmatch(text) is not None
        calls: list[str] = []
        self._masked = _TOKEN.sub(lambda token: self._mask(token, known, calls), text)
        if not self._plain and _LOST_POWER.search(_outside_calls(self._masked)):
            raise DataError(
                f"In {text!r} a power of one column is that column alone. Write a square as "
                "I(x**2)."
            )

    def _mask(self, token: re.Match[str], known: Collection[str], calls: list[str]) -> str:
        """Swap a column for its stand-in. ``calls`` holds the functions whose brackets are open."""
        text, name, role = token[0], token["name"], (token["role"] or "").strip()
        if text == "~":
            if not calls:
                raise DataError(f"A formula lists covariates only, without '~'; got {self.text!r}.")
        elif text == ")":
            del calls[-1:]
        elif text == "(" or role == "(":
            calls.append(name or "")
        if token["quoted"] is not None:
            return self._stand_in(token["quoted"], known, calls)
        if name is not None and not role and name in known:
            return self._stand_in(name, known, calls)
        if (name is not None or text.startswith(".")) and "._" in text:
            raise DataError(f"A formula cannot use {text!r}.")
        if name is None or role == "=" or (role and name in _FUNCTIONS):
            return text
        head, dot, _ = name.partition(".")
        if not self._plain and (head in _WORDS or (calls and name in _FUNCTIONS)):
            return text
        if dot and role and (owner := name.rpartition(".")[0]) in known:
            return self._stand_in(owner, known, calls) + text[len(owner) :]
        if role:
            raise DataError(
                f"The formula calls {name!r}, which is none of {', '.join(_FUNCTIONS[:16])} or "
                "np.*. Put a column name with brackets or spaces between `back quotes`."
            )
        error = unknown_column(name, known)
        if odd := [each for each in known if name in str(each) and str(each) in self.text]:
            raise DataError(f"{error} Write such a name between back quotes: `{odd[0]}`.")
        raise error

    def _stand_in(self, name: str, known: Collection[str], calls: list[str]) -> str:
        if name not in known:
            raise unknown_column(name, known)
        if name not in self.variables:
            self.variables.append(name)
        if "C" in calls:
            self._factors.add(name)
        return f"_rx{self.variables.index(name)}_"

    def build(
        self,
        columns: Mapping[str, Column],
        n_rows: int,
        *,
        intercept: bool = False,
        row_ids: Callable[[Ints], Any] | None = None,
    ) -> Design:
        """Evaluate the formula on complete columns.

        Without ``intercept``, factors are coded as if there were one, and it is left out.
        ``row_ids`` maps row positions to subject ids, for messages.
        """
        values = [columns[name] for name in self.variables]
        if self._plain and not any(isinstance(each, pd.Categorical) for each in values):
            names = ["Intercept"] * intercept + self.variables
            terms = {name: [j] for j, name in enumerate(["1"] * intercept + self.variables)}
            encoder = Encoder(list(self.variables), intercept)
            uses = {name: [name] for name in self.variables}
            return Design(stack(values, n_rows, intercept), names, terms, None, encoder, uses)

        from recurx._data.recipe import Recipe

        recipe = Recipe(self.text, self.variables, self._factors)
        matrix, offset = recipe.fit(self._masked, columns, n_rows, intercept)
        _check_finite(matrix, offset, recipe.names, row_ids)
        encoder = Encoder(list(self.variables), intercept, recipe)
        return Design(matrix, list(recipe.names), recipe.terms, offset, encoder, recipe.uses)


def _outside_calls(text: str) -> str:
    """The formula's own operators: the text without what is inside functions and braces."""
    kept, hidden = [], [False]
    for position, character in enumerate(text):
        if character in "({":
            is_call = character == "{" or re.search(r"\w\s*$", text[:position]) is not None
            hidden.append(hidden[-1] or is_call)
        if not hidden[-1]:
            kept.append(character)
        if character in ")}" and len(hidden) > 1:
            hidden.pop()
    return "".join(kept)


def stack(columns: Sequence[Array], n_rows: int, intercept: bool = False) -> Floats:
    """Interleave columns into a new matrix, in blocks that stay in cache."""
    matrix = np.empty((n_rows, intercept + len(columns)))
    step = max(1024, (1 << 16) // max(matrix.shape[1], 1))

    def fill(begin: int, end: int) -> None:
        for a in range(begin, end, step):
            b = min(a + step, end)
            if intercept:
                matrix[a:b, 0] = 1.0
            for j, values in enumerate(columns, intercept):
                matrix[a:b, j] = values[a:b]

    run_chunks(fill, n_rows)
    return matrix


def _check_finite(
    matrix: Floats, offset: Floats | None, names: list[str], row_ids: Callable[[Ints], Any] | None
) -> None:
    suspects = [] if np.isfinite(matrix).all() else list(zip(names, matrix.T, strict=True))
    for name, values in suspects + ([] if offset is None else [("offset", offset)]):
        if len(rows := np.flatnonzero(~np.isfinite(values))):
            where = name_ids(row_ids(rows)) if row_ids else f"positions {first_few(rows)}"
            raise DataError(f"Term {name!r} is not finite in {counted(len(rows), 'row')}: {where}.")
