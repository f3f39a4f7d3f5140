"""Columns out of pandas, Polars, Arrow and DuckDB tables, and dicts of arrays."""

from collections.abc import Iterable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Array
from recurx._data.columns import Raw, declared, to_column, unusable
from recurx._data.messages import counted, unknown_column
from recurx._data.spells import Column
from recurx._errors import DataError, first_few, needs_memory

_PANDAS_3 = int(pd.__version__.partition(".")[0]) >= 3

#: By table, the options whose default is a column of their own name.
_DEFAULT_NAMES = {
    "the frame": ("id", "start", "stop", "event"),
    "the subjects table": ("id", "exit"),
    "the events table": ("id", "time"),
}


class Table:
    """A snapshot of a frame, whose columns are converted when first asked for.

    The names in ``index`` may be levels of a pandas index. A lazy frame is collected, once.
    """

    def __init__(
        self,
        frame: Any,
        place: str = "the frame",
        *,
        snapshot: bool = True,
        index: Iterable[str] = (),
    ) -> None:
        self.place = place
        self._converted: dict[str, Column] = {}
        self._frame: Any
        if isinstance(frame, pd.DataFrame):
            copy_on_write = _PANDAS_3 or pd.get_option("mode.copy_on_write") is True
            self._frame = frame.copy(deep=snapshot and not copy_on_write)
            if levels := index_levels(frame, index):
                self._frame = self._frame.reset_index(levels)
            self.names, self.n_rows = np.asarray(self._frame.columns).tolist(), len(frame)
        elif isinstance(frame, Mapping | pd.Series):
            self._frame, self.n_rows = _from_mapping(frame, place)
            self.names = list(self._frame)
        else:
            wrapped = _wrap(frame, place).clone()
            self._frame = wrapped.to_native()
            self.names, self.n_rows = wrapped.columns, len(wrapped)

    def raw(self, name: str) -> Raw:
        """A column with no more conversion than it takes to leave its frame library."""
        copies = self.names.count(name) if isinstance(name, str | int) else 0
        if copies == 0:
            error = unknown_column(name, self.names, self.place)
            if name in _DEFAULT_NAMES.get(self.place, ()):
                raise DataError(f"{error} Name yours with {name}=.")
            raise error
        if copies > 1:
            raise DataError(f"There are {copies} columns named {name!r} in {self.place}.")
        if hasattr(type(self._frame), "_get_column_array"):
            # Making a Series of each column would take half the time of a small fit.
            array = self._frame._get_column_array(self.names.index(name))
            if type(array) is np.ndarray and array.dtype.kind in "biuf":
                return np.asarray(_View(array, self._frame))
        if isinstance(self._frame, dict | pd.DataFrame):
            values = self._frame[name]
        else:
            values = _from_narwhals(_wrap(self._frame, self.place).get_column(name))
        if isinstance(values.dtype, pd.SparseDtype):
            values = values.sparse.to_dense()
        if values.dtype.kind == "c":
            raise DataError(f"Column {name!r} holds complex numbers.")
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            return np.asarray(_View(np.asarray(values), values))
        return pd.Series(values) if isinstance(values, np.ndarray) else values

    def sparse_columns(self) -> dict[str, Any]:
        """The pandas sparse columns of numbers whose fill value is zero, as they are held."""
        kinds = self._frame.dtypes.items() if isinstance(self._frame, pd.DataFrame) else ()
        return {
            name: self._frame[name].array
            for name, kind in kinds
            if isinstance(kind, pd.SparseDtype)
            and kind.subtype.kind in "biuf"
            and kind.fill_value is not pd.NA
            and kind.fill_value == 0
        }

    def column(self, name: str) -> Column:
        """A column as numbers or labels."""
        if not (isinstance(name, str | int) and name in self._converted):
            column = to_column(raw := self.raw(name))
            is_factor = isinstance(raw.dtype, pd.CategoricalDtype)
            self._converted[name] = declared(column, name) if is_factor else column
        return self._converted[name]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_converted": {}}


class _View:
    """Keeps an array's frame or Series alive, for pandas copies on write only while that lives."""

    def __init__(self, array: Array, owner: object) -> None:
        self.array, self.owner = array, owner
        self.__array_interface__ = interface = array.__array_interface__
        interface["data"] = (interface["data"][0], True)  # read-only


def index_levels(frame: pd.DataFrame, names: Iterable[str]) -> list[str]:
    """Those of the names that are in the index, and are no columns."""
    known = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return [name for name in known if name in names]


def is_dask(frame: Any) -> bool:
    """Whether this is a Dask DataFrame, without importing Dask."""
    return hasattr(type(frame), "__dask_graph__") and hasattr(type(frame), "itertuples")


def _wrap(frame: Any, place: str) -> Any:
    import narwhals as nw

    if is_dask(frame):
        raise needs_memory()
    try:
        wrapped = nw.from_native(frame)
    except TypeError:
        raise TypeError(
            f"Expected {place} to be a pandas, Polars or Arrow frame, a DuckDB relation, or a dict "
            f"of arrays; got {type(frame).__name__}."
        ) from None
    if not isinstance(wrapped, nw.LazyFrame):
        return wrapped
    if not wrapped.implementation.is_duckdb():
        return wrapped.collect()
    if not find_spec("pyarrow"):
        return wrapped.collect(backend="pandas")
    import pyarrow as pa

    # An ENUM arrives as a dictionary in its declared order, but is not marked as having one.
    table = wrapped.collect(backend="pyarrow").to_native()
    fields = [
        each.with_type(pa.dictionary(each.type.index_type, each.type.value_type, ordered=True))
        if pa.types.is_dictionary(each.type)
        else each
        for each in table.schema
    ]
    return nw.from_native(table.cast(pa.schema(fields)))


def _from_narwhals(series: Any) -> Raw:
    import narwhals as nw

    dtype = series.dtype
    if dtype.is_float() or dtype.is_integer() or dtype == nw.Boolean:
        if dtype.is_float() or not series.null_count():
            return series.to_numpy()
        # Through floats, large ids would lose digits.
        filled = series.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
        return pd.Series(pd.array(filled)).mask(series.is_null().to_numpy())
    if dtype == nw.Date:
        return series.cast(nw.Datetime("ms")).to_numpy()
    if dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_numpy(), categories=list(dtype.categories)))
    if series.implementation.is_pyarrow():
        # Arrow's own conversion keeps time zones. An unordered dictionary's order is an accident.
        values = series.to_native().to_pandas()
        if dtype == nw.Categorical and not values.cat.ordered:
            return values.cat.reorder_categories(values.cat.categories.sort_values())
        return values
    if dtype == nw.Categorical:
        return pd.Series(_from_narwhals(series.cast(nw.String))).astype("category")
    return series.to_pandas() if find_spec("pyarrow") else pd.Series(series.to_list())


def _from_mapping(frame: Any, place: str) -> tuple[dict[str, Raw], int]:
    """Copy the arrays, and repeat any scalar to their length."""
    columns: dict[str, Raw] = {}
    for name, values in frame.items():
        if getattr(values, "ndim", 1) > 1:
            raise DataError(f"Column {name!r} of {place} has more than one dimension.")
        if type(values) is np.ndarray and values.ndim:
            columns[name] = values.copy()
        elif type(values).__module__.startswith(("polars", "pyarrow")):
            import narwhals as nw

            if type(values).__module__.startswith("pyarrow") and not hasattr(values, "chunks"):
                import pyarrow

                values = pyarrow.chunked_array([values])
            columns[name] = _from_narwhals(nw.from_native(values, series_only=True)).copy()
        elif pd.api.types.is_list_like(values):
            gapped = isinstance(values, list | tuple) and any(each is None for each in values)
            columns[name] = pd.Series(values, dtype=object if gapped else None, copy=True)
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        sizes = first_few((f"{name!r} has {size}" for name, size in lengths.items()), 12)
        raise DataError(f"The columns of {place} differ in length: {sizes}.")
    n_rows = next(iter(lengths.values()), 1)
    return {
        name: columns[name] if name in columns else pd.Series([value]).repeat(n_rows)
        for name, value in frame.items()
    }, n_rows


def column_names(frame: Any) -> list[str]:
    """The names of the columns of any supported frame."""
    return Table(frame, "newdata", snapshot=False).names


def read_columns(frame: Any, names: Iterable[str]) -> tuple[dict[str, Column], int]:
    """Complete columns of ``newdata``, and its number of rows. A dict of scalars is one row."""
    table = Table(frame, "newdata", snapshot=False)
    columns = {name: table.column(name) for name in names}
    for name, column in columns.items():
        if (bad := unusable(column)) is not None:
            rows: Array = np.flatnonzero(bad)
            raise DataError(
                f"Column {name!r} of newdata is missing or infinite in "
                f"{counted(len(rows), 'row')}, at positions {first_few(rows)}."
            )
    return columns, table.n_rows
