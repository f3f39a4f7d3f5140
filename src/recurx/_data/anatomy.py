"""What each column of a fitted design is made of, read from its encoder."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from recurx._core.types import Array, Floats
from recurx._data.encoders import (
    AfterIntercept,
    ChosenColumns,
    ColumnsByType,
    Encoder,
    Encoding,
    JoinedEncoder,
    level_codes,
)
from recurx._data.factors import Factor
from recurx._data.recipe import STAND_IN, Recipe, Variable
from recurx._data.spells import Column


class Ingredient(NamedTuple):
    """One of a factor's columns."""

    factor: Factor
    variables: list[str]
    coding: Array
    place: int
    """Among the columns that `coding` gives."""


@dataclass(frozen=True)
class DesignColumn:
    """A product of one column of each of some factors, perhaps kept for one event type."""

    name: str
    ingredients: list[Ingredient]
    encoder: Encoder
    by_type: tuple[ColumnsByType, int] | None = None
    """What repeats it, and its event type's position."""

    @property
    def variables(self) -> list[str]:
        own = [name for each in self.ingredients for name in each.variables]
        return [*dict.fromkeys(own + ([self.by_type[0].type_name] if self.by_type else []))]

    def values(self, columns: Mapping[str, Column], n_rows: int) -> Floats:
        """The column on new data that hold its own `variables`, and perhaps no others."""
        encoder, used = self.encoder, self.variables
        if encoder.recipe is None:
            encoder = Encoder([self.ingredients[0].factor.label])
        else:
            encoder = replace(encoder, recipe=self._recipe(encoder.recipe))
        given = {n: columns[n] if n in used else np.zeros(n_rows) for n in encoder.variables}
        values = encoder.encode(given, n_rows)[0][:, 0]
        if self.by_type is None:
            return values
        split, kind = self.by_type
        return values * (
            level_codes(columns[split.type_name], split.types, split.type_name) == kind
        )

    def _recipe(self, whole: Recipe) -> Recipe:
        """The recipe of this column alone."""
        used, factors = self.variables, [each.factor for each in self.ingredients]
        places = [whole.factors.index(factor) for factor in factors]
        block = next(each for each in whole.blocks if each.factors == places)._replace(
            factors=list(range(len(factors))),
            codings=[each.coding[..., [each.place]] for each in self.ingredients],
        )
        variables = [v if v.name in used else Variable(v.name, "numbers") for v in whole.variables]
        own: Any = {"factors": factors, "blocks": [block], "offsets": [], "names": [self.name]}
        return replace(whole, variables=variables, **own)


def design_columns(encoder: Encoding | None) -> list[DesignColumn]:
    """In the encoder's order. Of any other kind of encoder, nothing is known."""
    match encoder:
        case Encoder():
            return _of_formula(encoder)
        case AfterIntercept(inner):
            return [DesignColumn("Intercept", [], Encoder([])), *design_columns(inner)]
        case JoinedEncoder(first, second):
            return design_columns(first) + design_columns(second)
        case ChosenColumns(inner, source) if columns := design_columns(inner):
            return [columns[j] for j in source]
        case ColumnsByType(inner, _, types, source, kind) if columns := design_columns(inner):
            return [
                replace(own, name=f"{own.name}[{types[k]}]", by_type=(encoder, k))
                if k >= 0
                else own
                for own, k in zip((columns[j] for j in source), kind, strict=True)
            ]
    return []


def _of_formula(encoder: Encoder) -> list[DesignColumn]:
    if (recipe := encoder.recipe) is None:
        names = ["Intercept"] * encoder.intercept + encoder.variables
        products: list[list[Ingredient]] = [[]] * encoder.intercept
        for name in encoder.variables:
            products.append([Ingredient(Factor(name, name, None, 1), [name], np.arange(1), 0)])
    else:
        names, products = recipe.names, []
        for block in recipe.blocks:
            choices = []
            for j, coding in zip(block.factors, block.codings, strict=True):
                factor = recipe.factors[j]
                uses = [
                    recipe.variables[int(k)].name for k in STAND_IN.findall(factor.expression or "")
                ]
                choices.append(
                    [Ingredient(factor, uses, coding, k) for k in range(coding.shape[-1])]
                )
            products += [list(each[::-1]) for each in product(*choices[::-1])]
    return [DesignColumn(name, own, encoder) for name, own in zip(names, products, strict=True)]
