"""Factors, interactions and transforms as plain state: which product of factors each column is.

formulaic splits the formula into terms and supplies the contrasts. Column ``j`` of the data goes
by the stand-in ``_rxj_`` in every expression.
"""

import ast
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import product
from math import prod
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from recurx._core.threads import run_chunks
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import as_numbers, looks_numeric, text_error
from recurx._data.encoders import level_codes
from recurx._data.expressions import (
    FUNCTIONS,
    Learner,
    calls_in,
    depends_on_order,
    evaluate,
    needs_other_rows,
    other_rows_error,
)
from recurx._data.factors import (
    MAX_LEVELS,
    Coder,
    Factor,
    coder_of,
    declaration,
    is_like_an_id,
)
from recurx._data.groups import group_codes
from recurx._data.habits import with_advice
from recurx._data.roles import warn_of_lookalikes
from recurx._data.spells import Column
from recurx._errors import DataError, DataWarning, warn

MAX_COLUMNS = 5_000
MAX_CELLS = 2**31

_STAND_IN = re.compile(r"_rx(\d+)_")
_DATES = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")


class Variable(NamedTuple):
    """How a column of the data is handed to the expressions."""

    name: str
    kind: str
    """``"numbers"``, ``"integers"`` (left whole, for a factor's labels), ``"labels"`` or
    ``"ordered"``."""
    levels: list[Any] | None = None
    """The labels seen, unless they are as many as ids."""

    def read(self, column: Column) -> pd.Series:
        if self.kind in ("labels", "ordered"):
            column = pd.Categorical(column)
            if self.levels is not None:
                codes = level_codes(column, self.levels, self.name)
                # A loaded fit knows dates and intervals by their text, which is not their value.
                if not len(column) or column[0] == self.levels[codes[0]]:
                    ordered = self.kind == "ordered"
                    column = pd.Categorical.from_codes(codes, self.levels, ordered, validate=False)
            return pd.Series(column)
        kind = "O" if isinstance(column, pd.Categorical) else column.dtype.kind
        if kind == "b" or (kind in "iu" and self.kind == "integers"):
            values = column if kind == "b" or column.itemsize == 8 else column.astype(np.int64)
        else:
            values = as_numbers(column, self.name)
        values = values.view()
        values.flags.writeable = False
        return pd.Series(values, copy=False)


class Block(NamedTuple):
    """Neighbouring columns: every product of one column of each factor, the first fastest."""

    factors: list[int]
    codings: list[Array]
    scale: float = 1.0

    @property
    def width(self) -> int:
        return prod(coding.shape[-1] for coding in self.codings)


@dataclass
class Recipe:
    """What a formula learnt from the fitted data. It holds none of the rows."""

    text: str
    variables: list[Variable]
    factors: list[Factor] = field(default_factory=list)
    blocks: list[Block] = field(default_factory=list)
    offsets: list[Block] = field(default_factory=list)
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
        """What the names in the expressions stand for."""
        data = {f"_rx{j}_": each.read(columns[each.name]) for j, each in enumerate(self.variables)}
        return {**FUNCTIONS, **self.functions, **data}

    def assemble(self, values: Sequence[Array], n_rows: int) -> tuple[Floats, Floats | None]:
        """The matrix and offset, from each factor's codes or numbers."""
        offset = self._fill(self.offsets, values, n_rows).sum(axis=1) if self.offsets else None
        return self._fill(self.blocks, values, n_rows), offset

    def _fill(self, blocks: list[Block], values: Sequence[Array], n_rows: int) -> Floats:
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
            if "knots" in given and (match := _STAND_IN.fullmatch(ast.unparse(node.args[0]))):
                knots = evaluate("[{lower_bound}, *{knots}, {upper_bound}]".format_map(given), {})
                found.setdefault(self.variables[int(match[1])].name, []).extend(knots)
        return found

    def unmask(self, text: str) -> str:
        """Put the columns' names back, in back quotes where they stand inside an expression."""

        def restore(match: re.Match[str]) -> str:
            before, index = text[: match.start()], int(match[1])
            if index >= len(self.variables):
                return match[0]
            name = self.variables[index].name
            return _quote(name) if before.count("(") > before.count(")") else name

        text = (
            text.replace("boundary_knots=", "Boundary.knots=") if "Boundary." in self.text else text
        )
        return _STAND_IN.sub(restore, text)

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


class Fitted(NamedTuple):
    recipe: Recipe
    matrix: Floats
    offset: Floats | None
    terms: dict[str, list[int]]
    uses: dict[str, list[str]]
    learnt: list[str]
    """The factors whose numbers depend on more than their own row."""


def fit_recipe(
    text: str,
    masked: str,
    columns: Mapping[str, Column],
    in_factors: Collection[str],
    n_rows: int,
    intercept: bool,
) -> Fitted:
    """Learn the coding from the data. ``columns`` are in the order of their stand-ins."""
    recipe = Recipe(text, [_variable(name, c, name in in_factors) for name, c in columns.items()])
    with recipe.plain_errors():
        written = formulaic.Formula(masked, _ordering="none")
        if not isinstance(written, formulaic.SimpleFormula):
            raise ValueError("It must have one part, without '|'")
    terms = [term for term in written if term.degree]
    constant = intercept and len(terms) < len(written)
    sources = list(dict.fromkeys(each for term in terms for each in _expressions(term)))
    members = [[sources.index(each) for each in _expressions(term)] for term in terms]

    scope, coders, values, learnt = recipe.scope(columns), [], [], []
    for source in sources:
        with recipe.plain_errors(name := recipe.unmask(source)):
            coder, own, learns = _fit_factor(recipe, name, source, scope, n_rows)
        coders.append(coder)
        values.append(own)
        learnt += [name] * learns
    recipe.factors = [coder.factor for coder in coders]
    _check_size(text, sum(prod(recipe.factors[j].width for j in js) for js in members), n_rows)

    places, uses = dict[str, list[int]](), dict[str, list[str]]()
    if constant:
        recipe.blocks, recipe.names = [Block([], [])], ["Intercept"]
        places["1"], uses["1"] = [0], []
    spanning = {j for j, coder in enumerate(coders) if coder.spans_intercept}
    pieces = _full_rank(members, spanning, constant or not intercept)
    for term, own_pieces in zip(terms, pieces, strict=True):
        with recipe.plain_errors(label := recipe.unmask(str(term))):
            blocks, names = _blocks(term, own_pieces, coders)
        if any(each.startswith("offset(") for each in _expressions(term)):
            if len(term.factors) > 1 or len(names) != 1 or coders[blocks[0].factors[0]].contrasts:
                raise DataError(f"An offset is one numeric term of its own; got {label!r}.")
            recipe.offsets += blocks
            continue
        if not names and term.degree == 1:
            raise DataError(f"Term {label!r} is constant: it has only one level.")
        places[label] = list(range(len(recipe.names), len(recipe.names) + len(names)))
        uses[label] = [recipe.variables[int(j)].name for j in _STAND_IN.findall(str(term))]
        recipe.blocks += blocks
        recipe.names += names
    return Fitted(recipe, *recipe.assemble(values, n_rows), places, uses, learnt)


def _expressions(term: Any) -> list[str]:
    return [each.expr for each in term.factors if each.eval_method.value != "literal"]


def _variable(name: str, column: Column, in_factor: bool) -> Variable:
    if not isinstance(column, pd.Categorical):
        return Variable(name, "integers" if in_factor else "numbers")
    levels = group_codes([column])[1]
    if not in_factor:
        if looks_numeric(levels):
            raise text_error(name, levels, f", or write C({_quote(name)}) for a factor")
        if levels.inferred_type in _DATES:
            raise DataError(
                f"Column {name!r} holds dates or durations. Convert it to numbers, or write "
                f"C({_quote(name)}) for a factor."
            )
    if len(levels) <= MAX_LEVELS:
        warn_of_lookalikes(levels, name)
    if column.ordered:
        return Variable(name, "ordered", list(levels))
    return Variable(
        name, "labels", None if is_like_an_id(len(levels), len(column)) else list(levels)
    )


def _fit_factor(
    recipe: Recipe, name: str, source: str, scope: dict[str, Any], n_rows: int
) -> tuple[Coder, Array, bool]:
    """The factor's coder, its values, and whether they depend on other rows."""
    inner, contrasts, levels = declaration(source, scope)
    data = {match[0]: scope[match[0]] for match in _STAND_IN.finditer(inner) if match[0] in scope}
    learner = Learner(scope, data, n_rows)
    text = learner.fixed(inner)
    value, label = evaluate(text, scope), recipe.unmask(inner) if inner in data else name
    coder = coder_of(name, label, text, value, contrasts, levels)
    factor = coder.factor
    values = factor.read(value, n_rows)

    def again(rows: Ints) -> Array:
        few = {key: column.iloc[rows].reset_index(drop=True) for key, column in data.items()}
        return factor.read(evaluate(text, scope | few), len(rows))

    if inner not in data and needs_other_rows(values, again):
        if depends_on_order(values, again):
            warn(
                f"{name!r} depends on the order of the rows. A model sorts them and merges those "
                "with equal covariates, so compute such a column before building the data.",
                DataWarning,
            )
        return replace(coder, factor=replace(factor, expression=None)), values, True
    return coder, values, learner.learnt


#: A product of factors: for each, whether it is reduced, which is to say coded by contrasts.
_Piece = dict[int, bool]


def _full_rank(
    terms: list[list[int]], spanning: Collection[int], has_constant: bool
) -> list[list[_Piece]]:
    """For each term, the pieces that add to what the terms of lower order span, as in R.

    A factor that spans the constant is that constant plus its contrasts, so a term is the sum of
    a piece for each subset of such factors.
    """
    spanned: list[_Piece] = [{}] if has_constant else []
    found: list[list[_Piece]] = [[] for _ in terms]
    for k in sorted(range(len(terms)), key=lambda k: len(terms[k])):
        choices = [[{j: True}, {}] if j in spanning else [{j: False}] for j in terms[k]]
        pieces = [{j: r for part in parts for j, r in part.items()} for parts in product(*choices)]
        new = [piece for piece in pieces if piece not in spanned]
        spanned += new
        found[k] = _merged(new)
    return found


def _merged(pieces: Iterable[_Piece]) -> list[_Piece]:
    """Join a piece and its product with a reduced factor into its product with the full one."""
    kept: list[_Piece] = []
    for piece in sorted(pieces, key=len):
        for smaller in kept:
            extra = [j for j in piece if j not in smaller]
            if len(extra) == 1 and piece == smaller | {extra[0]: True}:
                kept.remove(smaller)
                kept = _merged([*kept, piece | {extra[0]: False}])
                break
        else:
            kept.append(piece)
    return kept


def _blocks(term: Any, pieces: list[_Piece], coders: list[Coder]) -> tuple[list[Block], list[str]]:
    literals = (each.expr for each in term.factors if each.eval_method.value == "literal")
    scale, blocks, names = prod(map(float, literals), start=1.0), [], []
    for piece in pieces:
        coded = [coders[j].coding(reduced) for j, reduced in piece.items()]
        blocks.append(Block(list(piece), [coding for coding, _ in coded], scale))
        names += [":".join(parts[::-1]) for parts in product(*(own for _, own in coded[::-1]))]
    return blocks, names


def _check_size(text: str, n_columns: int, n_rows: int) -> None:
    if n_columns > MAX_COLUMNS or n_columns * n_rows > MAX_CELLS:
        raise DataError(
            f"The formula {text!r} makes about {n_columns:,} columns of {n_rows:,} rows. The "
            f"limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. A factor with many "
            "levels can go in strata=."
        )


def _quote(name: str) -> str:
    return name if name.replace(".", "_").isidentifier() else f"`{name}`"
