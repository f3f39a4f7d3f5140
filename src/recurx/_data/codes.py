"""Sparse covariates with a row per subject: pandas sparse columns, or a SciPy matrix."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from recurx._core.sparse import Matrix, SparseRows
from recurx._data.frames import Table
from recurx._data.messages import name_ids
from recurx._data.rows import SubjectSource
from recurx._data.study import Study
from recurx._errors import DataError, first_few


def split_off_sparse(formula: str, study: Study) -> tuple[str, list[str]]:
    """The formula without the terms that are sparse columns of the subjects' table, and those."""
    sources = study.rows.sources
    if not (isinstance(formula, str) and isinstance(sources[-1], SubjectSource)):
        return formula, []
    known = set(sources[-1].table.sparse_columns())
    known -= {name for source in sources[:-1] for name in source.names}
    terms, depth = [""], 0
    for token in re.findall(r"""`[^`]*`|"[^"]*"|'[^']*'|\w+|.""", formula, re.DOTALL):
        depth += (token == "(") - (token == ")")
        if token == "-" and not depth:
            return formula, []
        if token == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += token
    names = [term.strip().strip("`") for term in terms]
    rest = [term for term, name in zip(terms, names, strict=True) if name not in known]
    return "+".join(rest) or "1", [name for name in dict.fromkeys(names) if name in known]


def table_columns(table: Table, names: Sequence[str]) -> Any:
    """Columns of a table as one sparse matrix. A dense one is compressed."""
    held, rows, values = table.sparse_columns(), [np.empty(0, np.int32)], [np.empty(0)]
    for name in names:
        if name in held:
            rows.append(held[name].sp_index.to_int_index().indices)
            values.append(held[name].sp_values)
        elif isinstance(column := table.column(name), pd.Categorical):
            raise DataError(f"Column {name!r} must hold numbers.")
        else:
            rows.append(np.flatnonzero(column).astype(np.int32))
            values.append(column[rows[-1]])
    parts = np.concatenate(values), np.concatenate(rows), np.cumsum([*map(len, rows)])
    return sparse.csc_matrix(parts, shape=(table.n_rows, len(names)))


def subject_columns(study: Study, names: Sequence[str], ids: pd.Index) -> Any:
    """Columns of the subjects' table, with a row for each of ``ids``."""
    source = study.rows.sources[-1]
    if not isinstance(source, SubjectSource):
        raise DataError(f"{first_few(names)} must be in the subjects' table of from_events.")
    first = study.rows.offsets[study.ids.get_indexer(ids)]
    return table_columns(source.table, names).tocsr()[source.lines[source.subject[first]]]


def read_codes(codes: Any, n_columns: int | None = None) -> Any:
    if not sparse.issparse(codes) or codes.ndim != 2 or codes.dtype.kind not in "biuf":
        raise TypeError(f"codes must be a SciPy sparse matrix of numbers; got {type(codes)}.")
    if n_columns not in (None, codes.shape[1]):
        raise DataError(f"codes has {codes.shape[1]:,} columns for {n_columns:,} names.")
    return sparse.csr_matrix(codes, dtype=np.float64)


def match_codes(codes: Any, code_ids: Any, ids: pd.Index) -> Any:
    """The rows of ``codes`` for ``ids``."""
    if code_ids is None or len(code_ids) != codes.shape[0]:
        raise DataError(
            f"code_ids must give the id of each of the {codes.shape[0]:,} rows of codes."
        )
    is_frame = isinstance(code_ids, pd.DataFrame)
    known = pd.MultiIndex.from_frame(code_ids) if is_frame else pd.Index(code_ids)
    if not known.is_unique:
        raise DataError(f"code_ids repeats {name_ids(known[known.duplicated()])}.")
    if ((row := known.get_indexer(ids)) < 0).any():
        raise DataError(f"code_ids lacks {name_ids(ids[row < 0])}. Give each a row, if of zeros.")
    return codes[row]


def side_by_side(blocks: Sequence[Any]) -> Any:
    """Matrices that are compressed by rows, as one. A lone one is not copied."""
    blocks = [block for block in blocks if block.shape[1]] or blocks
    return blocks[0] if len(blocks) == 1 else sparse.hstack(blocks, "csr")


def check_complete(matrix: Any, names: Sequence[str], ids: pd.Index) -> None:
    """Refuse a matrix, compressed by rows, that has missing values."""
    if len(bad := np.flatnonzero(~np.isfinite(matrix.data))):
        rows, columns = matrix.indptr.searchsorted(bad, "right") - 1, np.unique(matrix.indices[bad])
        raise DataError(
            f"Sparse column {first_few(repr(names[j]) for j in columns)} is missing or infinite: "
            f"{name_ids(ids[rows])}. Fill it in, or leave those subjects out."
        )


def compressed(x: Matrix) -> Any:
    """A design's matrix as SciPy's."""
    rows = x.combined(sparse.eye_array(len(x), format="coo")) if isinstance(x, SparseRows) else x
    return sparse.csr_matrix(rows)
