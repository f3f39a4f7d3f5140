"""Factors, interactions and transforms, through formulaic."""

import re
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers.types import FactorValues
from formulaic.transforms.contrasts import encode_contrasts

from recurx._core.types import Floats
from recurx._data.columns import as_numbers, looks_numeric, text_error
from recurx._data.groups import group_codes
from recurx._data.messages import show
from recurx._data.roles import warn_of_lookalikes
from recurx._data.spells import Column
from recurx._errors import DataError

MAX_LEVELS = 1_000
MAX_COLUMNS = 5_000
MAX_CELLS = 2**31
#: Beyond this many levels, a factor needs two rows a level or it is taken for an id.
_FEW_LEVELS = 50

_STAND_IN = re.compile(r"_rx(\d+)_")
_SIMPLE_FACTOR = re.compile(r"(?:C\()?_rx(\d+)_(?:$|[,)])")
_DATES = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")


class Recipe:
    """What a formula learnt from the fitted data: levels, knots and the order of its columns."""

    def __init__(self, text: str, variables: list[str], in_factors: Collection[str]) -> None:
        self.text, self.variables, self.in_factors = text, list(variables), set(in_factors)
        self.names: list[str] = []
        self.terms: dict[str, list[int]] = {}
        self.uses: dict[str, list[str]] = {}
        self.levels: dict[str, pd.CategoricalDtype] = {}
        self.kept: list[int] = []
        self.offsets: list[int] = []
        self.spec: Any = None

    def fit(
        self, masked: str, columns: Mapping[str, Column], n_rows: int, intercept: bool
    ) -> tuple[Floats, Floats | None]:
        """Learn the coding from the data, and return their matrix and offset."""
        with self._plain_errors():
            written = formulaic.Formula(masked, _ordering="none")
            if not isinstance(written, formulaic.SimpleFormula):
                raise DataError(f"The formula {self.text!r} must have one part, without '|'.")
        terms = [term for term in written if term.degree]
        constant = intercept and len(terms) < len(written)
        for name in self.variables:
            if isinstance(column := columns[name], pd.Categorical):
                self._learn_levels(name, column)
        self._check_size(terms, columns, n_rows)
        # Lower orders come first for the coding, as in R; the columns go back to the order written.
        one = list(formulaic.Formula("1"))
        coded = formulaic.Formula((one if constant or not intercept else []) + terms)
        full = self._materialise(coded, columns, n_rows)
        self.spec = full.model_spec
        for term in (one if constant else []) + terms:
            label, places = self._unmask(str(term)), list(self.spec.term_indices[term])
            if any(factor.expr.startswith("offset(") for factor in term.factors):
                if len(term.factors) > 1 or len(places) != 1:
                    raise DataError(f"An offset is one numeric term of its own; got {label!r}.")
                self.offsets += places
                continue
            if not places and term.degree == 1:
                raise DataError(f"Term {label!r} is constant: it has only one level.")
            self.terms[label] = list(range(len(self.kept), len(self.kept) + len(places)))
            self.uses[label] = [self.variables[int(j)] for j in _STAND_IN.findall(str(term))]
            self.kept += places
        self.names = [self._unmask(self.spec.column_names[j]) for j in self.kept]
        return self._split(full, n_rows)

    def encode(self, columns: Mapping[str, Column], n_rows: int) -> tuple[Floats, Floats | None]:
        """The matrix and offset of new data."""
        return self._split(self._materialise(self.spec, columns, n_rows), n_rows)

    def _learn_levels(self, name: str, column: pd.Categorical) -> None:
        levels = group_codes([column])[1]
        if name not in self.in_factors:
            if looks_numeric(levels):
                raise text_error(name, levels, f", or write C({_quote(name)}) for a factor")
            if levels.inferred_type in _DATES:
                raise DataError(
                    f"Column {name!r} holds dates or durations. Convert it to numbers, or write "
                    f"C({_quote(name)}) for a factor."
                )
        if len(levels) <= MAX_LEVELS:
            warn_of_lookalikes(levels, name)
        self.levels[name] = pd.CategoricalDtype(levels, column.ordered)

    def _check_size(self, terms: list[Any], columns: Mapping[str, Column], n_rows: int) -> None:
        def width(expression: str) -> int:
            if (match := _SIMPLE_FACTOR.match(expression)) is None:
                return 1
            name = self.variables[int(match[1])]
            if name in self.levels:
                return _count_levels(name, len(self.levels[name].categories), n_rows)
            if expression.startswith("C("):
                return _count_levels(name, len(pd.unique(columns[name])), n_rows)
            return 1

        total = sum(prod(width(factor.expr) for factor in term.factors) for term in terms)
        if total > MAX_COLUMNS or total * n_rows > MAX_CELLS:
            raise DataError(
                f"The formula {self.text!r} makes about {total:,} columns of {n_rows:,} rows. The "
                f"limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. A factor with many "
                "levels can go in strata=."
            )

    def _materialise(self, spec: Any, columns: Mapping[str, Column], n_rows: int) -> Any:
        values = {
            f"_rx{j}_": self._prepare(name, columns[name]) for j, name in enumerate(self.variables)
        }
        frame = pd.DataFrame(values, index=pd.RangeIndex(n_rows), copy=False)
        context = {"C": self._factor, "offset": lambda x: x}
        context |= {name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "log2", "log10")}
        with self._plain_errors(), np.errstate(all="ignore"):
            return spec.get_model_matrix(frame, context=context, output="numpy", na_action="ignore")

    def _prepare(self, name: str, column: Column) -> Column:
        if name in self.levels:
            return _recode(column, self.levels[name], name)
        if isinstance(column, pd.Categorical):
            return as_numbers(column, name)
        if column.dtype.kind == "b":
            return column
        # Arithmetic in small integers overflows, but a factor's labels read better as integers.
        if name in self.in_factors and column.dtype.kind in "iu":
            return column if column.itemsize == 8 else column.astype(np.int64)
        return as_numbers(column, name)

    def _factor(self, data: Any, contrasts: Any = None, *, levels: Any = None) -> Any:
        """``C``, but refusing ids and unknown levels, which formulaic would code as zeros."""
        name = self._unmask(str(getattr(data, "name", None) or "C(...)"))

        def encoder(
            values: Any, reduced_rank: bool, drop_rows: Any, encoder_state: Any, model_spec: Any
        ) -> Any:
            column = pd.Categorical(getattr(values, "__wrapped__", values))
            known = encoder_state.get("categories", levels)
            if known is None:
                known = column.remove_unused_categories().categories
                _count_levels(name, len(known), len(column))
            return encode_contrasts(
                pd.Series(_recode(column, pd.CategoricalDtype(known), name)),
                contrasts=contrasts,
                levels=list(known),
                reduced_rank=reduced_rank,
                _state=encoder_state,
                _spec=model_spec,
            )

        return FactorValues(data, kind="categorical", spans_intercept=True, encoder=encoder)

    def _split(self, full: Any, n_rows: int) -> tuple[Floats, Floats | None]:
        with self._plain_errors():
            array = np.asarray(full, np.float64).reshape(n_rows, len(self.spec.column_names))
        offset = array[:, self.offsets].sum(axis=1) if self.offsets else None
        return np.ascontiguousarray(array.take(self.kept, axis=1)), offset

    def _unmask(self, text: str) -> str:
        """Put the columns' names back, in back quotes where they stand inside an expression."""

        def restore(match: re.Match[str]) -> str:
            before, index = text[: match.start()], int(match[1])
            if index >= len(self.variables):
                return match[0]
            name = self.variables[index]
            return _quote(name) if before.count("(") > before.count(")") else name

        return _STAND_IN.sub(restore, text)

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except DataError:
            raise
        except (FormulaicError, SyntaxError, TypeError, ValueError) as error:
            if isinstance(error.__cause__, DataError):
                raise error.__cause__ from None
            reason = self._unmask(str(error).partition("\n")[0])
            raise DataError(f"The formula {self.text!r} cannot be evaluated: {reason}") from error


def _quote(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def _count_levels(name: str, n_levels: int, n_rows: int) -> int:
    if n_levels > MAX_LEVELS or n_levels > max(_FEW_LEVELS, n_rows / 2):
        raise DataError(
            f"As a factor, {name!r} has {n_levels:,} levels in {n_rows:,} rows, like an id. The "
            f"limit is {MAX_LEVELS:,} levels, and beyond {_FEW_LEVELS} one level for two rows. "
            "Such a column can go in strata= or cluster=."
        )
    return n_levels


def _recode(column: Column, dtype: pd.CategoricalDtype, name: str) -> pd.Categorical:
    given = pd.Categorical(column)
    places = dtype.categories.astype(object).get_indexer(given.categories.astype(object))
    codes = np.append(places, -1)[given.codes]
    if (codes < 0).any():
        raise DataError(
            f"Factor {name!r} has values that are not among the levels of the fit: "
            f"{show(given[codes < 0].unique())}. The levels are {show(dtype.categories)}."
        )
    return pd.Categorical.from_codes(codes, dtype=dtype, validate=False)
