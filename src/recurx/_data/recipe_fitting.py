"""Learning a `Recipe`. formulaic splits the formula into terms and supplies the contrasts."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from itertools import product
from math import prod
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd

from recurx._core.sparse import MAX_COLUMNS, Matrix
from recurx._core.types import Array, Floats, Ints
from recurx._data.columns import looks_numeric, text_error
from recurx._data.compact import FactorRows, FirstRows, assemble, fewest_rows
from recurx._data.expressions import (
    Learner,
    depends_on_order,
    evaluate,
    is_row_wise,
    needs_other_rows,
)
from recurx._data.factors import (
    MAX_LEVELS,
    Coder,
    coder_of,
    declaration,
    is_like_an_id,
)
from recurx._data.groups import group_codes
from recurx._data.ordering import take
from recurx._data.parts import Parts
from recurx._data.recipe import STAND_IN, Product, Recipe, Variable, quoted
from recurx._data.roles import warn_of_lookalikes
from recurx._data.spells import Column
from recurx._errors import DataError, DataWarning, warn

_DATES = ("date", "datetime", "datetime64", "timedelta", "timedelta64", "period")


class FittedRecipe(NamedTuple):
    recipe: Recipe
    matrix: Matrix
    offset: Floats | None
    terms: dict[str, list[int]]
    uses: dict[str, list[str]]
    learnt: list[str]
    """As `Design.learnt`."""


def fit_recipe(
    text: str,
    masked: str,
    columns: Mapping[str, Column],
    in_factors: Collection[str],
    n_rows: int,
    intercept: bool,
    unit: Ints | None = None,
    once: Collection[str] = (),
    everywhere: Parts[Mapping[str, Column]] | None = None,
) -> FittedRecipe:
    """Learn the coding from the data. ``columns`` are in the order of their stand-ins.

    Those named in ``once`` have a value for each unit, and the others for each row. Where they
    are a few rows of partitioned data, ``everywhere`` has all.
    """
    variables = [_variable(name, c, name in in_factors, n_rows) for name, c in columns.items()]
    recipe = Recipe(text, variables)
    written = _written(recipe, masked)
    terms = [term for term in written if term.degree]
    constant = intercept and len(terms) < len(written)
    sources = list(dict.fromkeys(each for term in terms for each in _expressions(term)))
    members = [[sources.index(each) for each in _expressions(term)] for term in terms]

    coders, values, learnt = [], [], []
    first = None if unit is None else FirstRows(unit)
    for source in sources:
        used = [each for j, each in enumerate(variables) if f"_rx{j}_" in source]
        with recipe.plain_errors(name := recipe.unmask(source)):
            if STAND_IN.fullmatch(source) and used:
                column, learns = used[0].read(columns[used[0].name]), False
                coder = coder_of(name, name, source, column, None, None, n_rows)
                own = _bare_values(coder, column, used[0].name in once, first)
            else:
                given = {
                    v.name: take(columns[v.name], unit if v.name in once else None) for v in used
                }
                scope = recipe.scope(given)
                scopes = everywhere and everywhere.map(partial(_scope, recipe, list(given)))
                coder, own, learns = _fit_factor(recipe, name, source, scope, n_rows, first, scopes)
        coders.append(coder)
        values.append(own)
        learnt += [name] * learns
    recipe.factors = [coder.factor for coder in coders]
    _check_size(text, sum(prod(recipe.factors[j].width for j in js) for js in members))

    places, uses = dict[str, list[int]](), dict[str, list[str]]()
    if constant:
        recipe.blocks, recipe.names = [Product([], [])], ["Intercept"]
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
        uses[label] = [recipe.variables[int(j)].name for j in STAND_IN.findall(str(term))]
        recipe.blocks += blocks
        recipe.names += names
    return FittedRecipe(recipe, *assemble(recipe, values, n_rows, unit), places, uses, learnt)


def split_terms(text: str, masked: str, names: list[str]) -> list[list[tuple[str, set[str]]]]:
    """`Formula.split`, for the columns ``names`` in the order of their stand-ins."""

    def factor(source: str) -> tuple[str, set[str]]:
        used = {names[int(j)] for j in STAND_IN.findall(source)}
        return STAND_IN.sub(lambda match: quoted(names[int(match[1])]), source), used

    written = _written(Recipe(text, [Variable(name, "numbers") for name in names]), masked)
    return [[factor(each.expr) for each in term.factors] for term in written if term.degree]


def _written(recipe: Recipe, masked: str) -> Any:
    with recipe.plain_errors():
        written = _parsed(masked)
        if not isinstance(written, formulaic.SimpleFormula):
            raise ValueError("It must have one part, without '|'")
    return written


@lru_cache(maxsize=64)
def _parsed(masked: str) -> Any:
    return formulaic.Formula(masked, _ordering="none")


def _expressions(term: Any) -> list[str]:
    return [each.expr for each in term.factors if each.eval_method.value != "literal"]


def _variable(name: str, column: Column, in_factor: bool, n_rows: int) -> Variable:
    if not isinstance(column, pd.Categorical):
        return Variable(name, "integers" if in_factor else "numbers")
    levels = group_codes([column])[1]
    if not in_factor:
        if looks_numeric(levels):
            raise text_error(name, levels, f", or write C({quoted(name)}) for a factor")
        if levels.inferred_type in _DATES:
            raise DataError(
                f"Column {name!r} holds dates or durations. Convert it to numbers, or write "
                f"C({quoted(name)}) for a factor."
            )
    if len(levels) <= MAX_LEVELS:
        warn_of_lookalikes(levels, name)
    if column.ordered:
        return Variable(name, "ordered", list(levels))
    return Variable(name, "labels", None if is_like_an_id(len(levels), n_rows) else list(levels))


def _bare_values(
    coder: Coder, column: pd.Series, per_unit: bool, first: FirstRows | None
) -> FactorRows:
    """Those of a factor that is a column as it stands. Flags stay a byte each."""
    if not per_unit and first is not None and first.hold_all_of({"": column}):
        column, per_unit = first.of(column), True
    if column.dtype == np.bool_:
        return FactorRows(column.to_numpy()[:, None], per_unit)
    return FactorRows(coder.factor.read(column, len(column)), per_unit)


def _scope(recipe: Recipe, names: list[str], columns: Mapping[str, Column]) -> dict[str, Any]:
    return recipe.scope({name: columns[name] for name in names})


def _fit_factor(
    recipe: Recipe,
    name: str,
    source: str,
    scope: dict[str, Any],
    n_rows: int,
    first: FirstRows | None,
    everywhere: Any,
) -> tuple[Coder, FactorRows, bool]:
    """The factor's coder, its values, and whether they depend on other rows."""
    inner, contrasts, levels = declaration(source, scope)
    data = {match[0]: scope[match[0]] for match in STAND_IN.finditer(inner) if match[0] in scope}
    learner = Learner(scope, data, n_rows, everywhere=everywhere)
    text = learner.fixed(inner)
    label, row_wise = recipe.unmask(inner) if inner in data else name, is_row_wise(text, data)
    few, back, per_unit = data, None, False
    if row_wise and first is not None:
        few, back, per_unit = fewest_rows(data, first, distinct=inner not in data)
    n_values = len(next(iter(few.values()))) if few else n_rows
    value = evaluate(text, scope | few)
    coder = coder_of(name, label, text, value, contrasts, levels, n_rows)
    factor = coder.factor
    if back is not None:
        distinct = factor.read(value, int(back.max()) + 1)
        return coder, FactorRows(distinct.take(back, axis=0), per_unit), learner.learnt
    values = factor.read(value, n_values)

    def again(rows: Ints) -> Array:
        few = {key: column.iloc[rows].reset_index(drop=True) for key, column in data.items()}
        return factor.read(evaluate(text, scope | few), len(rows))

    if not row_wise and needs_other_rows(values, again):
        if depends_on_order(values, again):
            warn(
                f"{name!r} depends on the order of the rows. A model sorts them and merges those "
                "with equal covariates, so compute such a column before building the data.",
                DataWarning,
            )
        return (
            replace(coder, factor=replace(factor, expression=None)),
            FactorRows(values, False),
            True,
        )
    return coder, FactorRows(values, per_unit), learner.learnt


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


def _blocks(
    term: Any, pieces: list[_Piece], coders: list[Coder]
) -> tuple[list[Product], list[str]]:
    literals = (each.expr for each in term.factors if each.eval_method.value == "literal")
    scale, blocks, names = prod(map(float, literals), start=1.0), [], []
    for piece in pieces:
        coded = [coders[j].coding(reduced) for j, reduced in piece.items()]
        blocks.append(Product(list(piece), [coding for coding, _ in coded], scale))
        names += [":".join(parts[::-1]) for parts in product(*(own for _, own in coded[::-1]))]
    return blocks, names


def _check_size(text: str, n_columns: int) -> None:
    if n_columns > MAX_COLUMNS:
        raise DataError(
            f"The formula {text!r} makes about {n_columns:,} columns, and the limit is "
            f"{MAX_COLUMNS:,}. A factor with many levels can go in strata=."
        )
