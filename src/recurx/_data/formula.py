"""Formulas to design matrices.

A sum of numeric columns is copied straight into the matrix. Anything else becomes a `Recipe`, with
each column under a stand-in name, so that no name is ever parsed or evaluated.
"""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

import pandas as pd

from recurx._core.sparse import FEWEST_SPARSE_COLUMNS
from recurx._core.types import Ints
from recurx._data.design import Design
from recurx._data.encoders import Encoder, check_finite, stack
from recurx._data.habits import own_operators, warn_of_lost_arithmetic, with_advice
from recurx._data.messages import unknown_column
from recurx._data.parts import Parts
from recurx._data.spells import Column, held_by_subject
from recurx._errors import DataError

_FEWEST_SPARSE_ROWS = 5_000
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
    *("C", "I", "bs", "ns", "cr", "cc", "poly", "center", "scale"),
    *("Treatment", "Sum", "Helmert", "Diff", "Poly"),
)
_WORDS = ("np", "contr", "True", "False", "None", "and", "or", "not", "in")


class Formula:
    """The right-hand side of a model, over the columns ``known``. "" and "1" name no covariate."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        if not isinstance(text, str):
            raise TypeError(f'A formula is text, such as "trt + log(age)"; got {text!r}.')
        self.text = text
        self.variables: list[str] = []
        self.factors: set[str] = set()
        self._plain = _PLAIN.fullmatch(text) is not None
        calls: list[str] = []
        try:
            self._masked = _TOKEN.sub(lambda token: self._mask(token, known, calls), text)
        except DataError as error:
            raise with_advice(error, text) from None
        if not self._plain and _LOST_POWER.search(own_operators(self._masked)):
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
        if name == "Boundary.knots" and role == "=":
            return "boundary_knots="
        if name is None or role == "=" or (role and name in _FUNCTIONS):
            return text
        head, dot, _ = name.partition(".")
        if not self._plain and (head in _WORDS or (calls and name in _FUNCTIONS)):
            return text
        if dot and role and (owner := name.rpartition(".")[0]) in known:
            return self._stand_in(owner, known, calls) + text[len(owner) :]
        if role:
            raise DataError(
                f"The formula calls {name!r}, which is none of {', '.join(_FUNCTIONS[:17])} or "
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
            self.factors.add(name)
        return f"_rx{self.variables.index(name)}_"

    def split(self) -> list[list[tuple[str, set[str]]]]:
        """For each term its factors, each as a formula's text and with the columns that it uses."""
        from recurx._data.recipe_fitting import split_terms

        return split_terms(self.text, self._masked, self.variables)

    def build(
        self,
        columns: Mapping[str, Column],
        n_rows: int,
        *,
        intercept: bool = False,
        row_ids: Callable[[Ints], Any] | None = None,
        unit: Ints | None = None,
        everywhere: Parts[Mapping[str, Column]] | None = None,
    ) -> Design:
        """Evaluate the formula on complete columns.

        Without ``intercept``, factors are coded as if there were one, and it is left out.
        ``row_ids`` maps row positions to subject ids, for messages. With ``unit``, each row's
        subject in ascending order, a large matrix that is mostly zeros comes as `SparseRows`.
        Where ``columns`` are a few rows of partitioned data, ``everywhere`` has all.
        """
        unit = unit if n_rows >= _FEWEST_SPARSE_ROWS or everywhere else None
        once = held_by_subject(columns, unit)
        values = [once[name] if name in once else columns[name] for name in self.variables]
        flags = sum(each.dtype.kind in "biu" for each in values) if unit is not None else 0
        has_labels = any(isinstance(each, pd.Categorical) for each in values)
        if self._plain and not has_labels and flags < FEWEST_SPARSE_COLUMNS:
            names = ["Intercept"] * intercept + self.variables
            terms = {name: [j] for j, name in enumerate(["1"] * intercept + self.variables)}
            encoder = Encoder(list(self.variables), intercept)
            uses = {name: [name] for name in self.variables}
            values = [columns[name] for name in self.variables] if once else values
            return Design(stack(values, n_rows, intercept), names, terms, None, encoder, uses)

        from recurx._data.recipe_fitting import fit_recipe

        used = dict(zip(self.variables, values, strict=True))
        recipe, matrix, offset, terms, uses, learnt = fit_recipe(
            self.text, self._masked, used, self.factors, n_rows, intercept, unit, once, everywhere
        )
        warn_of_lost_arithmetic(self.text)
        check_finite(matrix, offset, recipe.names, row_ids)
        encoder = Encoder(list(self.variables), intercept, recipe)
        return Design(matrix, list(recipe.names), terms, offset, encoder, uses, learnt)
