"""A recipe as plain values, and back from values that need not be trusted."""

from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from recurx._core.types import Array
from recurx._data.encoders import State, plain_label, read_labels, read_positions
from recurx._data.factors import Factor
from recurx._data.recipe import MAX_COLUMNS, Block, Recipe, Variable
from recurx._data.vetting import vetted


def recipe_state(recipe: Recipe) -> State:
    def levels(owner: Variable | Factor) -> list[Any] | None:
        return None if owner.levels is None else [plain_label(each) for each in owner.levels]

    def block(each: Block) -> State:
        codings = [c.tolist() if c.ndim == 1 else c.copy() for c in each.codings]
        return {"factors": list(each.factors), "codings": codings, "scale": each.scale}

    return {
        "formula": recipe.text,
        "names": list(recipe.names),
        "variables": [
            {"name": each.name, "kind": each.kind, "levels": levels(each)}
            for each in recipe.variables
        ],
        "factors": [
            {"label": f.label, "expression": f.expression, "levels": levels(f), "width": f.width}
            for f in recipe.factors
        ],
        "blocks": [block(each) for each in recipe.blocks],
        "offsets": [block(each) for each in recipe.offsets],
    }


def recipe_from_state(state: State, functions: Mapping[str, Any]) -> Recipe:
    recipe = Recipe(str(state["formula"]), [_variable(each) for each in state["variables"]])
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


def _levels(saved: State) -> list[Any] | None:
    return None if saved["levels"] is None else read_labels(saved["levels"])


def _variable(saved: State) -> Variable:
    if saved["kind"] not in ("numbers", "integers", "labels", "ordered"):
        raise ValueError("a column is of an unknown kind")
    return Variable(str(saved["name"]), saved["kind"], _levels(saved))


def _block(saved: State, factors: list[Factor]) -> Block:
    own = read_positions(saved["factors"], len(factors)).tolist()
    codings = [_coding(each, factors[j]) for j, each in zip(own, saved["codings"], strict=True)]
    return Block(own, codings, float(saved["scale"]))


def _coding(saved: Any, factor: Factor) -> Array:
    if np.ndim(saved) != 2:
        return read_positions(saved, factor.width)
    if factor.levels is None or len(saved) != factor.width:
        raise ValueError("contrasts need a row for each level")
    return np.array(saved, np.float64, order="C")
