"""The strata of a fit: their labels, and which of them a row of new data asks for."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Array, Ints
from recurx._data.frames import column_names, read_columns
from recurx._data.groups import group_codes
from recurx._data.spells import Column
from recurx._errors import DataError, first_few
from recurx._storage.values import stored


@stored("strata")
@dataclass(frozen=True)
class Strata:
    """Per stratifying variable, its value in each stratum. With none, there is one stratum."""

    labels: dict[str, pd.Index]

    @classmethod
    def of(cls, columns: Mapping[str, Column]) -> tuple["Strata", Ints | None]:
        """The combinations that occur, and each spell's; None where there is only one."""
        if not columns:
            return cls({}), None
        codes, index = group_codes(list(columns.values()))
        labels = {name: index.get_level_values(j) for j, name in enumerate(columns)}
        return cls(labels), codes if len(index) > 1 else None

    def __len__(self) -> int:
        return next(map(len, self.labels.values()), 1)

    def table(
        self, stratum: Ints, columns: Mapping[str, Array], row: Ints | None = None
    ) -> pd.DataFrame:
        """A frame of results, led by the row of new data and the stratum that each belongs to."""
        front: dict[str, Any] = {} if row is None else {"row": row}
        for name, labels in self.labels.items():
            while name in columns or name in front:
                name += "_"
            front[name] = labels.take(stratum)
        return pd.DataFrame({**front, **columns}, copy=False)

    def name(self, strata: Ints) -> str:
        """Some strata, for a message."""
        rows = self.table(np.unique(strata)[:6], {}).to_dict("records")
        words = (" with ".join(f"{key} = {value!r}" for key, value in row.items()) for row in rows)
        return first_few(words) or "the data"

    def match(self, newdata: Any, n_rows: int) -> tuple[Ints, Ints]:
        """Pairs (row, stratum). A variable that ``newdata`` lacks takes each of its values."""
        given = [name for name in self.labels if name in column_names(newdata)]
        if not given:
            return np.divmod(np.arange(n_rows * len(self), dtype=np.int64), len(self))
        columns, _ = read_columns(newdata, given)
        keys = range(len(given))
        asked = pd.DataFrame({j: np.asarray(columns[given[j]], object) for j in keys}, dtype=object)
        known = pd.DataFrame(
            {j: np.asarray(self.labels[given[j]], object) for j in keys}, dtype=object
        )
        pairs = asked.reset_index(names="row").merge(known.reset_index(names="stratum"), how="left")
        if len(unseen := pairs[pairs["stratum"].isna()]):
            values = first_few(unseen[list(keys)].drop_duplicates().values.tolist())
            raise DataError(
                f"newdata asks for strata of {given} that the fit has not seen: {values}."
            )
        return pairs["row"].to_numpy(np.int64), pairs["stratum"].to_numpy(np.int64)
