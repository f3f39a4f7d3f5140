"""A formula's columns on some rows, and the ways in which a fit rearranges them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from recurx._core.matrices import centre_columns
from recurx._core.sparse import MAX_COLUMNS, Matrix, SparseRows, some_rows, take_columns
from recurx._core.types import Floats, Ints
from recurx._data.encoders import AfterIntercept, ChosenColumns, ColumnsByType, Encoding
from recurx._data.spells import Spells
from recurx._errors import DataError, DataWarning, first_few, warn

#: So many standard deviations from zero, a usual effect overflows its exponential.
_FAR = 1000


@dataclass(frozen=True)
class Design:
    """A formula evaluated on some rows."""

    matrix: Any
    """Rows by columns, the caller's to overwrite: a C-contiguous array, or a compact `Matrix`."""
    names: list[str]
    terms: dict[str, list[int]]
    """Each term's columns."""
    offset: Floats | None
    encoder: Encoding
    uses: dict[str, list[str]] = field(default_factory=dict)
    """The columns of the data that each term is made of."""
    learnt: list[str] = field(default_factory=list)
    """The factors, such as ``I(x - x.mean())``, that look at other rows, transforms aside."""
    centre: Floats | None = None
    offset_centre: float = 0.0
    """What has been taken off the encoder's matrix and offset."""

    @property
    def origin(self) -> Floats:
        """The covariates at which `matrix` is zero."""
        return np.zeros(len(self.names)) if self.centre is None else self.centre

    def centred(self) -> "Design":
        """Centre the matrix, in place, where a baseline absorbs the shift.

        That keeps a covariate far from zero from overflowing or cancelling.
        """
        design = replace(self, centre=centre_columns(self.matrix))
        if self.offset is None:
            return design
        mean = float(self.offset.mean())
        return replace(design, offset=self.offset - mean, offset_centre=mean)

    def without(self, positions: Sequence[int]) -> "Design":
        """The design less some columns."""
        kept = np.delete(np.arange(len(self.names), dtype=np.int64), positions)
        encoder = ChosenColumns(self.encoder, kept)
        names = [self.names[j] for j in kept]
        return self._of_columns(kept, take_columns(self.matrix, kept), names, encoder)

    def after_intercept(self) -> "Design":
        """The design with a column of zeros first, in step with the parameters of such a model."""
        x, place = self.matrix, np.arange(1, len(self.names) + 1, dtype=np.int64)
        if isinstance(x, SparseRows):
            x = SparseRows(
                len(place) + 1, x.unit, x.shared.renumbered(place), x.own.renumbered(place)
            )
        else:
            x = np.column_stack([np.zeros(len(x)), x])
        terms = {term: place[own].tolist() for term, own in self.terms.items()}
        more: Any = {"encoder": AfterIntercept(self.encoder), "centre": np.append(0.0, self.origin)}
        return replace(self, matrix=x, names=["Intercept", *self.names], terms=terms, **more)

    def _of_columns(
        self, source: Ints, matrix: Matrix, names: list[str], encoder: Encoding
    ) -> "Design":
        places = {term: np.flatnonzero(np.isin(source, js)) for term, js in self.terms.items()}
        terms = {term: own.tolist() for term, own in places.items() if len(own)}
        centre = None if self.centre is None else self.centre[source]
        return replace(
            self, matrix=matrix, names=names, terms=terms, encoder=encoder, centre=centre
        )


def spelling(name: object) -> str:
    """A term's name without the spaces and the kinds of quotes that may differ in typing it."""
    return "".join(str(name).replace("`", "").replace('"', "'").split())


def find_columns(
    wanted: Sequence[str], names: Sequence[str], terms: Mapping[str, Sequence[int]]
) -> list[Sequence[int] | None]:
    """The positions of each coefficient or term asked for; None where there is no such one."""
    known: dict[str, Sequence[int]] = {name: [j] for j, name in enumerate(names)} | dict(terms)
    loose = {spelling(name): positions for name, positions in known.items()}
    return [known.get(name, loose.get(spelling(name))) for name in wanted]


def columns_by_type(
    names: Sequence[str], terms: dict[str, list[int]], chosen: Sequence[str] | Literal[True]
) -> set[int]:
    """The columns that the option ``by_type`` names."""
    if chosen is True:
        return set(range(len(names)))
    split: set[int] = set()
    for name, positions in zip(chosen, find_columns(chosen, names, terms), strict=True):
        if positions is None:
            raise DataError(
                f"by_type names {name!r}, which is not a term of the formula "
                f"({first_few(terms, 20)}). Give several terms as a list."
            )
        split.update(positions)
    return split


def split_by_type(
    design: Design, spells: Spells, type_name: str, chosen: Sequence[str] | Literal[True]
) -> Design:
    """The design with a column per event type for the terms ``chosen``."""
    if spells.event_type is None or len(types := spells.event_types) < 2:
        raise DataError("by_type needs data with several event types; build them with event_type=.")
    split = columns_by_type(design.names, design.terms, chosen)
    _warn_if_far_from_zero(design, split)
    pairs = [
        (j, k)
        for j in range(len(design.names))
        for k in (range(len(types)) if j in split else [-1])
    ]
    source, kind = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
    encoder = ColumnsByType(design.encoder, type_name, types, source, kind)
    names = [design.names[j] + (f"[{types[k]}]" if k >= 0 else "") for j, k in pairs]
    if isinstance(design.matrix, SparseRows) and len(names) > MAX_COLUMNS:
        raise DataError(
            f"by_type makes {len(names):,} columns, and the limit is {MAX_COLUMNS:,}. "
            "A factor with many levels can go in strata=."
        )
    return design._of_columns(
        source, encoder.repeated(design.matrix, spells.event_type), names, encoder
    )


def _warn_if_far_from_zero(design: Design, split: set[int]) -> None:
    """A type's column is zero in the other types' rows, so `Design.centred` cannot help it."""
    x = some_rows(design.matrix, 256)
    mean, sd = np.abs(x.mean(axis=0)), x.std(axis=0)
    if far := [
        repr(design.names[j])
        for j in sorted(split)
        if 1e-12 < sd[j] / (mean[j] or np.inf) < 1 / _FAR
    ]:
        warn(
            f"by_type can fail on {first_few(far)}, whose values lie far from zero beside their "
            "spread. Write center(x) for such a covariate x.",
            DataWarning,
        )
