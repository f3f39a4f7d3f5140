"""The state spaces of the marker and of health."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from recurx._core.types import Array, Bools, Ints
from recurx._data.groups import group_codes
from recurx._data.messages import name_ids, show
from recurx._data.roles import warn_of_lookalikes
from recurx._data.spells import Column
from recurx._errors import DataError
from recurx._storage.values import stored

MAX_STATES = 100


@stored("state_space")
@dataclass(frozen=True)
class Space:
    """The states that a column can take. Until `settled`, ``labels`` may be None."""

    role: str
    """``"marker"`` or ``"health"``."""
    column: str
    labels: Any
    absorbing: pd.Index

    @classmethod
    def declare(cls, role: str, column: str, labels: Any, absorbing: Any = None) -> "Space":
        if not np.isscalar(column):
            raise TypeError(f"{role} is the name of one column; got {type(column).__name__}.")
        if labels is not None and not (labels := _as_labels(labels)).is_unique:
            raise ValueError(f"{role}_states lists a state twice: {show(labels)}.")
        return cls(role, column, labels, _as_labels([] if absorbing is None else absorbing))

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def absorbs(self) -> Bools:
        return np.asarray(self.labels.astype(object).isin(self.absorbing.astype(object)))

    @property
    def transitions(self) -> tuple[Ints, Ints]:
        """The states left and entered by each possible move."""
        left, entered = np.nonzero(~np.eye(len(self), dtype=np.bool_) & ~self.absorbs[:, None])
        return left.astype(np.int64), entered.astype(np.int64)

    def settled(self, values: Column, ids_of: Callable[[Array], Any]) -> tuple["Space", Ints]:
        """The space, with the states that occur if none were declared, and each value's state."""
        codes, seen = group_codes([values])
        seen, space = _as_labels(seen), self
        if self.labels is None:
            if len(seen) > MAX_STATES:
                raise DataError(
                    f"Column {self.column!r} has {len(seen):,} distinct values, such as "
                    f"{show(seen)}; the limit is {MAX_STATES}. Group them into states."
                )
            warn_of_lookalikes(seen, self.column)
            space = Space(self.role, self.column, seen, self.absorbing)
        known = space.labels.astype(object)
        if len(strangers := self.absorbing[known.get_indexer(self.absorbing.astype(object)) < 0]):
            raise DataError(
                f"absorbing names the unknown state {show(strangers)}; the states of column "
                f"{self.column!r} are {show(known)}. If it is unseen, list it in health_states."
            )
        place = known.get_indexer(seen.astype(object)).astype(np.int64)
        if (place < 0).any():
            raise DataError(
                f"Column {self.column!r} holds the unknown state {show(seen[place < 0])}: "
                f"{name_ids(ids_of(place[codes] < 0))}. The states are {show(known)}; "
                f"{self.role}_states sets them when fitting."
            )
        return space, place[codes]


def _as_labels(values: Any) -> pd.Index:
    """Whole numbers become integers, as they were before missing values made floats of them."""
    labels = pd.Index(list(values) if pd.api.types.is_list_like(values) else [values])
    if labels.dtype.kind == "f" and ((labels % 1 == 0) & (abs(labels) < 2**53)).all():
        return labels.astype(np.int64)
    return labels
