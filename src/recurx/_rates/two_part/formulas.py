"""The two parts of a rate, g(gamma'Z) + h(beta'X) lambda0: their formulas and their links."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from recurx._core.matrices import centre_columns, linear_predictor
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats, Ints
from recurx._data.encoders import JoinedEncoder
from recurx._data.formula import Design, Formula
from recurx._data.spells import Column
from recurx._errors import DataError, first_few
from recurx._rates.two_part.averages import Rows
from recurx._models.additive.drift import Effects
from recurx._rates.links import LINKS, Link

IDENTITY = Link(np.positive, np.ones_like, np.zeros_like, "identity")
ADDITIVE_LINKS = {"identity": IDENTITY, "exp": LINKS["exp"], "softplus": LINKS["softplus"]}


class TwoFormulas(Formula):
    """An additive and a multiplicative formula as one design, the additive columns first."""

    def __init__(self, additive: str, multiplicative: str, known: Collection[str]) -> None:
        self._parts = Formula(additive, known), Formula(multiplicative, known)
        self.variables = [*dict.fromkeys(name for part in self._parts for name in part.variables)]
        self.is_plain_additive = self._parts[0]._plain and not self._parts[1].variables
        self._additive_terms: list[str] = []

    def build(
        self,
        columns: Mapping[str, Column],
        n_rows: int,
        *,
        intercept: bool = False,
        row_ids: Callable[[Ints], Any] | None = None,
    ) -> Design:
        z, x = (part.build(columns, n_rows, row_ids=row_ids) for part in self._parts)
        if z.offset is not None:
            raise DataError("An additive part takes no offset.")
        if both := [term for term in z.terms if term in x.terms]:
            raise DataError(
                f"{first_few(map(repr, both))} is both additive and multiplicative. "
                "The two parts' equations would coincide at beta = 0, so choose one."
            )
        self._additive_terms = list(z.terms)
        later = {term: [len(z.names) + j for j in places] for term, places in x.terms.items()}
        encoder: Any = JoinedEncoder(z.encoder, x.encoder)
        matrix = np.hstack([z.matrix, x.matrix]) if x.names else z.matrix
        return Design(
            matrix, z.names + x.names, z.terms | later, x.offset, encoder, z.uses | x.uses
        )

    def n_additive(self, design: Design) -> int:
        """How many columns of a design that this formula built are additive."""
        return sum(len(design.terms[term]) for term in self._additive_terms)


class Terms(NamedTuple):
    """The rate's parts in some rows."""

    g: Floats
    h: Floats
    d: Floats
    """Lin and Ying's D: (g' Z / h, h' X / h)."""
    g_curvature: Floats
    """g'' / h."""
    h_curvature: Floats
    """(log h)''."""


@dataclass(frozen=True)
class Rate:
    """The links, and what was taken off the design where the baseline absorbs it."""

    n_additive: int
    g: Link
    h: Link
    centre: Floats
    offset_centre: float = 0.0

    @classmethod
    def of(cls, design: Design, n_additive: int, g: Link, h: Link, *, centre: bool) -> "Rate":
        """Centre, in place, the columns of ``design`` whose origin the model ignores."""
        x, k = design.matrix, n_additive
        rate = cls(k, g, h, np.zeros(x.shape[1]))
        if not centre or h != LINKS["exp"]:
            return rate
        if k == 0 or rate.is_linear(design.offset):
            rate.centre[:] = centre_columns(x)
        else:
            rate.centre[k:] = x[:, k:].mean(axis=0)
            x -= rate.centre
        if design.offset is None:
            return rate
        rate = replace(rate, offset_centre=float(design.offset.mean()))
        design.offset[:] -= rate.offset_centre
        return rate

    def is_linear(self, offset: Floats | None) -> bool:
        """Whether this is the additive rates model."""
        plain = self.g == IDENTITY and self.h == LINKS["exp"]
        return plain and self.n_additive == len(self.centre) and offset is None

    def terms(self, rows: Rows, theta: Floats) -> Terms:
        k, x = self.n_additive, rows.x
        additive = np.arange(len(theta)) < k
        g, g1, g2 = self.g._at(linear_predictor(x, theta * additive))
        h, h1, h2 = self.h._at(linear_predictor(x, theta * ~additive, rows.offset))
        inverse = ratio(1.0, h)
        d = x * (h1 * inverse)[:, None]
        d[:, :k] = x[:, :k] * (g1 * inverse)[:, None]
        if self.h == LINKS["exp"]:
            return Terms(g, h, d, g2 * inverse, np.zeros(len(h)))
        return Terms(g, h, d, g2 * inverse, h2 * inverse - (h1 * inverse) ** 2)

    def effects(self, x: Floats, offset: Floats, theta: Floats) -> Effects:
        """What turns the fitted curve into the mean of new rows."""
        with np.errstate(all="ignore"):
            g, h, d, *_ = self.terms(Rows(x - self.centre, offset - self.offset_centre), theta)
        if len(bad := h[~((h > 1e-150) & (h < 1e150))]):
            raise DataError(
                f"The fitted rate ratio is {bad[0]:.3g} at these covariates, too far from those "
                "in the data. The baseline is at zero, so centre the covariates or use predict."
            )
        additive = np.arange(len(theta)) < self.n_additive
        return Effects(g, d * h[:, None] * additive, h, d * ~additive)

    def baseline_effects(self, theta: Floats) -> Effects:
        """What turns the fitted curve into mu0, the mean where g = 0 and h = 1."""
        zero = np.zeros((1, len(theta)))
        if self.h != LINKS["exp"]:
            return Effects(np.zeros(1), zero, np.ones(1), zero)
        effects = self.effects(zero, np.zeros(1), theta)
        return effects._replace(excess=effects.excess - self.g._at(np.zeros(1))[0])
