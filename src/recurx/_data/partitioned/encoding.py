"""A partition's rows of the design that was fixed on the sketch."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from recurx._core.sparse import Entries, Matrix, SparseRows
from recurx._core.types import Floats
from recurx._data.design import Design
from recurx._data.encoders import Encoder, check_finite
from recurx._data.sample import Sample
from recurx._data.spells import SpellColumns, SubjectColumn
from recurx._errors import DataError


def typed_columns(sample: Sample, dtypes: Mapping[str, Any]) -> SpellColumns:
    """Integers and booleans arrive as floats from a partition with missing values."""
    given = sample.spells.columns
    held = dict(given.data if isinstance(given, SpellColumns) else given)
    for name, dtype in dtypes.items():
        if not isinstance(dtype, np.dtype):
            continue
        if isinstance(column := held[name], SubjectColumn):
            held[name] = column._replace(values=column.values.astype(dtype, copy=False))
        else:
            held[name] = column.astype(dtype, copy=False)
    return SpellColumns(held)


def encode(
    sample: Sample, design: Design, dtypes: Mapping[str, Any], compact: bool
) -> tuple[Matrix, Floats | None]:
    """The matrix and the offset, less the design's origin."""
    spells, columns = sample.spells, typed_columns(sample, dtypes)
    if spells.event_type is not None:
        columns[sample.type_name] = pd.Categorical.from_codes(spells.event_type, spells.event_types)
    try:
        if compact:
            x, offset = _compactly(design.encoder, columns, sample)
        else:
            x, offset = design.encoder.encode(columns, len(spells.start), sample.ids_of)
    except DataError as error:
        if "not among the levels" in str(error) and "'C(" in str(error):
            raise DataError(f"{error} List them all with C(..., levels=[...]).") from None
        raise
    return _less(x, design.origin), None if offset is None else offset - design.offset_centre


def _compactly(encoder: Any, columns: SpellColumns, sample: Sample) -> tuple[Matrix, Floats | None]:
    from recurx._data.compact import encode_spells

    if not isinstance(encoder, Encoder):
        x, offset = _compactly(encoder.inner, columns, sample)
        return encoder.rearrange(x, columns), offset
    x, offset = encode_spells(encoder.recipe, columns, sample.spells.subject)
    check_finite(x, offset, encoder.recipe.names, sample.ids_of)
    return x, offset


def _less(x: Matrix, origin: Floats) -> Matrix:
    """A sparse design's origin is zero but in columns that had no zero in the sketch."""
    if not isinstance(x, SparseRows):
        return np.subtract(x, origin, out=x)
    changes = np.bincount(x.own.column, minlength=x.n_columns) > 0
    shared, own = _shifted(x.shared, origin * ~changes), _shifted(x.own, origin * changes)
    return SparseRows(x.n_columns, x.unit, shared, own)


def _shifted(entries: Entries, origin: Floats) -> Entries:
    if not origin.any():
        return entries
    n_rows = len(entries.bounds) - 1
    rows = sparse.csr_array(entries[::-1], (n_rows, len(origin)))
    rows -= sparse.csr_array(np.ones((n_rows, 1))) @ sparse.csr_array(origin[None])
    rows.sort_indices()
    return Entries(rows.indptr.astype(np.int64), rows.indices.astype(np.int32), rows.data)
