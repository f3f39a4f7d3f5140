"""The two parts of a rate, g(gamma'Z) + h(beta'X) lambda0: their formulas and their links."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from recurx._core.matrices import linear_predictor, scale_rows
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats, Ints
from recurx._data.design import Design
from recurx._data.encoders import JoinedEncoder
from recurx._data.formula import Formula
from recurx._data.spells import Column
from recurx._errors import DataError, first_few
from recurx._rates.links import EXP, IDENTITY, Link
from recurx._rates.rate import Rate
from recurx._rates.two_part.averages import DesignRows


class TwoFormulas(Formula):
    """An additive and a multiplicative formula as one design, the additive columns first."""

    def __init__(self, additive: str, multiplicative: str, known: Collection[str]) -> None:
        self._parts = Formula(additive, known), Formula(multiplicative, known)
        self.variables = [*dict.fromkeys(name for part in self._parts for name in part.variables)]
        self.is_plain_additive = not self._parts[1].variables and bool(
            re.fullmatch(r"[\w\s.+`]*", additive)
        )
        self._additive_terms: list[str] = []

    def build(
        self,
        columns: Mapping[str, Column],
        n_rows: int,
        *,
        intercept: bool = False,
        row_ids: Callable[[Ints], Any] | None = None,
        unit: Ints | None = None,
        everywhere: Any = None,
    ) -> Design:
        """The design is dense, so ``unit`` is not used."""
        more: Any = {"row_ids": row_ids, "everywhere": everywhere}
        z, x = (part.build(columns, n_rows, **more) for part in self._parts)
        if z.offset is not None:
            raise DataError("An additive part takes no offset.")
        if both := [term for term in z.terms if term in x.terms]:
            raise DataError(
                f"{first_few(map(repr, both))} is both additive and multiplicative. "
                "The two parts' equations would coincide at beta = 0, so choose one."
            )
        self._additive_terms = list(z.terms)
        later = {term: [len(z.names) + j for j in places] for term, places in x.terms.items()}
        encoder = JoinedEncoder(z.encoder, x.encoder)
        matrix = np.hstack([z.matrix, x.matrix]) if x.names else z.matrix
        return Design(
            matrix, z.names + x.names, z.terms | later, x.offset, encoder, z.uses | x.uses
        )

    def n_additive(self, design: Design) -> int:
        """How many columns of a design that this formula built are additive."""
        return sum(len(design.terms.get(term, ())) for term in self._additive_terms)


class RateParts(NamedTuple):
    """The rate's parts in some rows."""

    g: Floats
    h: Floats
    d: Floats
    """Lin and Ying's D: (g' Z / h, h' X / h)."""
    g_curvature: Floats
    """g'' / h."""
    h_curvature: Floats
    """(log h)''."""


def rate_parts(rate: Rate, rows: DesignRows, theta: Floats) -> RateParts:
    k, x = rate.n_additive, rows.x
    additive = np.arange(len(theta)) < k
    g, g1, g2 = rate.g._at(linear_predictor(x, theta * additive))
    h, h1, h2 = rate.h._at(linear_predictor(x, theta * ~additive, rows.offset))
    inverse = ratio(1.0, h)
    d = scale_rows(x, h1 * inverse)
    d[:, :k] = x[:, :k] * (g1 * inverse)[:, None]
    bend = np.zeros(len(h)) if rate.h == EXP else h2 * inverse - (h1 * inverse) ** 2
    return RateParts(g, h, d, g2 * inverse, bend)


def is_linear(rate: Rate, offset: Floats | None) -> bool:
    """Whether this is the additive rates model."""
    plain = rate.g == IDENTITY and rate.h == EXP
    return plain and rate.n_additive == len(rate.names) and offset is None


def centred(design: Design, n_additive: int, g: Link, h: Link) -> Design:
    """Centre, in place, the columns whose origin the model ignores."""
    if h != EXP:
        return design
    if n_additive == 0 or is_linear(Rate.of(design, n_additive, g, h), design.offset):
        return design.centred()
    centre = np.zeros(len(design.names))
    centre[n_additive:] = design.matrix[:, n_additive:].mean(axis=0)
    design.matrix[:] -= centre
    if design.offset is None:
        return replace(design, centre=centre)
    mean = float(design.offset.mean())
    return replace(design, centre=centre, offset=design.offset - mean, offset_centre=mean)
