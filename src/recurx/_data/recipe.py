"""Factors, interactions and transforms as plain state: which product of factors each column is.

Column ``j`` of the data goes by the stand-in ``_rxj_`` in every expression.
"""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from recurx._core.sparse import MAX_COLUMNS, check_dense
from recurx._core.threads import run_chunks
from recurx._core.types import Array, Floats
from recurx._data.columns import as_numbers
from recurx._data.encoders import State, level_codes, plain_label, read_labels, read_positions
from recurx._data.expressions import (
    FUNCTIONS,
    calls_in,
    evaluate,
    other_rows_error,
)
from recurx._data.factors import (
    Factor,
)
from recurx._data.habits import with_advice
from recurx._data.spells import Column
from recurx._data.vetting import vetted
from recurx._errors import DataError
from recurx._storage.values import stored

STAND_IN = re.compile(r"_rx(\d+)_")


class Variable(NamedTuple):
    """How a column of the data is handed to the expressions."""

    name: str
    kind: str
    """``"numbers"``, ``"integers"`` (left whole, for a factor's labels), ``"labels"`` or
    ``"ordered"``."""
    levels: list[Any] | None = None
    """The labels seen, unless they are as many as ids."""

    def _has_levels_of(self, column: pd.Categorical) -> bool:
        same = list(column.categories) == self.levels and column.ordered == (self.kind == "ordered")
        return same and not column.isna().any()

    def read(self, column: Column) -> pd.Series:
        if self.kind in ("labels", "ordered"):
            column = pd.Categorical(column, copy=False)
            if self.levels is not None and not self._has_levels_of(column):
                codes = level_codes(column, self.levels, self.name)
                # A loaded fit knows dates and intervals by their text, which is not their value.
                if not len(column) or column[0] == self.levels[codes[0]]:
                    ordered = self.kind == "ordered"
                    column = pd.Categorical.from_codes(codes, self.levels, ordered, validate=False)
            return pd.Series(column, copy=False)
        kind = "O" if isinstance(column, pd.Categorical) else column.dtype.kind
        if kind == "b" or (kind in "iu" and self.kind == "integers"):
            values = column if kind == "b" or column.itemsize == 8 else column.astype(np.int64)
        else:
            values = as_numbers(column, self.name)
        values = values.view()
        values.flags.writeable = False
        return pd.Series(values, copy=False)


class Product(NamedTuple):
    """Neighbouring columns: every product of one column of each factor, the first fastest."""

    factors: list[int]
    codings: list[Array]
    scale: float = 1.0

    @property
    def width(self) -> int:
        return prod(coding.shape[-1] for coding in self.codings)


@stored("recipe")
@dataclass
class Recipe:
    """What a formula learnt from the fitted data. It holds none of the rows."""

    text: str
    variables: list[Variable]
    factors: list[Factor] = field(default_factory=list)
    blocks: list[Product] = field(default_factory=list)
    offsets: list[Product] = field(default_factory=list)
    names: list[str] = field(default_factory=list)
    functions: dict[str, Any] = field(default_factory=dict)
    """What was handed to ``load``."""
    runs: dict[str, str] = field(default_factory=dict)
    """For a loaded expression, the form that calls those."""

    def encode(self, columns: Mapping[str, Column], n_rows: int) -> tuple[Floats, Floats | None]:
        """The matrix and offset of new data."""
        if lost := [factor.label for factor in self.factors if factor.expression is None]:
            raise other_rows_error(lost)
        scope, values = self.scope(columns), []
        for factor in self.factors:
            with self.plain_errors(factor.label):
                text = self.runs.get(str(factor.expression), str(factor.expression))
                values.append(factor.read(evaluate(text, scope), n_rows))
        return self.assemble(values, n_rows)

    def scope(self, columns: Mapping[str, Column]) -> dict[str, Any]:
        """What the names in the expressions stand for, as far as ``columns`` go."""
        given = [(j, each) for j, each in enumerate(self.variables) if each.name in columns]
        data = {f"_rx{j}_": each.read(columns[each.name]) for j, each in given}
        return {**FUNCTIONS, **self.functions, **data}

    def names_in(self, text: str) -> set[str]:
        """The columns that an expression uses."""
        return {self.variables[int(j)].name for j in STAND_IN.findall(text)}

    def assemble(self, values: Sequence[Array], n_rows: int) -> tuple[Floats, Floats | None]:
        """The matrix and offset, from each factor's codes or numbers."""
        check_dense(n_rows, len(self.names))
        return self._fill(self.blocks, values, n_rows), self.offset(values, n_rows)

    def offset(self, values: Any, n_rows: int) -> Floats | None:
        return self._fill(self.offsets, values, n_rows).sum(axis=1) if self.offsets else None

    def _fill(self, blocks: list[Product], values: Sequence[Array], n_rows: int) -> Floats:
        ends = np.cumsum([0, *(block.width for block in blocks)])
        matrix = np.empty((n_rows, ends[-1]))
        step = max(256, (1 << 17) // max(int(ends[-1]), 1))

        @np.errstate(all="ignore")
        def fill(begin: int, end: int) -> None:
            for a in range(begin, end, step):
                b = min(a + step, end)
                for block, left, right in zip(blocks, ends, ends[1:], strict=False):
                    found: Array = np.full((b - a, 1), block.scale)
                    for j, coding in zip(block.factors, block.codings, strict=True):
                        own = self.factors[j].columns(values[j][a:b], coding)
                        found = (own[:, :, None] * found[:, None, :]).reshape(b - a, -1)
                    matrix[a:b, left:right] = found

        run_chunks(fill, n_rows)
        return matrix

    def knots(self) -> dict[str, list[float]]:
        """By column, the knots and bounds of the splines in that column itself."""
        found: dict[str, list[float]] = {}
        for _, node in (each for f in self.factors for each in calls_in(f.expression or "0")):
            given = {each.arg: ast.unparse(each.value) for each in node.keywords}
            if "knots" in given and (match := STAND_IN.fullmatch(ast.unparse(node.args[0]))):
                knots = evaluate("[{lower_bound}, *{knots}, {upper_bound}]".format_map(given), {})
                found.setdefault(self.variables[int(match[1])].name, []).extend(knots)
        return found

    def __stored__(self) -> State:
        def levels(owner: Variable | Factor) -> list[Any] | None:
            return None if owner.levels is None else [plain_label(each) for each in owner.levels]

        def block(each: Product) -> State:
            codings = [c.tolist() if c.ndim == 1 else c.copy() for c in each.codings]
            return {"factors": list(each.factors), "codings": codings, "scale": each.scale}

        return {
            "formula": self.text,
            "names": list(self.names),
            "variables": [
                {"name": each.name, "kind": each.kind, "levels": levels(each)}
                for each in self.variables
            ],
            "factors": [
                {
                    "label": f.label,
                    "expression": f.expression,
                    "levels": levels(f),
                    "width": f.width,
                }
                for f in self.factors
            ],
            "blocks": [block(each) for each in self.blocks],
            "offsets": [block(each) for each in self.offsets],
        }

    @classmethod
    def __restored__(cls, functions: Mapping[str, Any], **state: Any) -> "Recipe":
        """The state is not trusted: an expression may call only what is known or handed over."""
        recipe = cls(str(state["formula"]), [_variable(each) for each in state["variables"]])
        recipe.names = [str(name) for name in state["names"]]
        columns = {f"_rx{j}_" for j in range(len(recipe.variables))}
        for saved in state["factors"]:
            text, levels, width = saved["expression"], _levels(saved), int(saved["width"])
            if not 0 <= width <= MAX_COLUMNS or (levels is not None and len(levels) != width):
                raise ValueError("a factor has the wrong width")
            if text is not None:
                runs = vetted(text := str(text), columns, functions, recipe.functions)
                recipe.runs[text] = runs
            recipe.factors.append(Factor(str(saved["label"]), text, levels, width))
        recipe.blocks, recipe.offsets = (
            [_block(each, recipe.factors) for each in state[key]] for key in ("blocks", "offsets")
        )
        if sum(each.width for each in recipe.blocks) != len(recipe.names):
            raise ValueError("the columns and their names differ in number")
        for each in (*recipe.blocks, *recipe.offsets):
            if prod(max(coding.shape[-1], 1) for coding in each.codings) > MAX_COLUMNS:
                raise ValueError("a term has too many columns")
        if len(recipe.names) > MAX_COLUMNS + 1 or any(each.width != 1 for each in recipe.offsets):
            raise ValueError("there are too many columns")
        return recipe

    def unmask(self, text: str) -> str:
        """Put the columns' names back, in back quotes where they stand inside an expression."""

        def restore(match: re.Match[str]) -> str:
            before, index = text[: match.start()], int(match[1])
            if index >= len(self.variables):
                return match[0]
            name = self.variables[index].name
            return quoted(name) if before.count("(") > before.count(")") else name

        text = (
            text.replace("boundary_knots=", "Boundary.knots=") if "Boundary." in self.text else text
        )
        return STAND_IN.sub(restore, text)

    @contextmanager
    def plain_errors(self, label: str | None = None) -> Iterator[None]:
        try:
            yield
        except (DataError, MemoryError):
            raise
        except Exception as error:
            reason = self.unmask(str(error).partition("\n")[0]).rstrip(".")
            reason = re.sub(r"\b_learn_|\b_(?=options)", "", reason)
            where = "" if label is None else f" at {label}"
            plain = DataError(f"The formula {self.text!r} cannot be evaluated{where}: {reason}.")
            raise with_advice(plain, self.text) from error


def quoted(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"


def _levels(saved: State) -> list[Any] | None:
    return None if saved["levels"] is None else read_labels(saved["levels"])


def _variable(saved: State) -> Variable:
    if saved["kind"] not in ("numbers", "integers", "labels", "ordered"):
        raise ValueError("a column is of an unknown kind")
    return Variable(str(saved["name"]), saved["kind"], _levels(saved))


def _block(saved: State, factors: list[Factor]) -> Product:
    own = read_positions(saved["factors"], len(factors)).tolist()
    codings = [_coding(each, factors[j]) for j, each in zip(own, saved["codings"], strict=True)]
    return Product(own, codings, float(saved["scale"]))


def _coding(saved: Any, factor: Factor) -> Array:
    if np.ndim(saved) != 2:
        return read_positions(saved, factor.width)
    if factor.levels is None or len(saved) != factor.width:
        raise ValueError("contrasts need a row for each level")
    return np.array(saved, np.float64, order="C")
