"""Event data that stay in a Dask DataFrame, and the hand-over of models to their fits here."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from html import escape
from inspect import signature
from operator import attrgetter
from typing import Any

import numpy as np

from recurx._core.threads import parallel
from recurx._data.event_data import EventData
from recurx._data.frames import index_levels
from recurx._data.intervals import read_intervals
from recurx._data.messages import counted
from recurx._data.roles import id_columns
from recurx._distributed.additive import additive_rates
from recurx._distributed.proportional import mean_function, proportional_rates
from recurx._distributed.reading import Counts, Source, added
from recurx._distributed.tasks import compute, unmoved
from recurx._errors import NoRowsError, check_option, first_few, needs_memory
from recurx._inference.progress import fitting

_FITS: dict[str, Callable[..., Any]] = {
    "proportional_rates": proportional_rates,
    "additive_rates": additive_rates,
    "mean_function": mean_function,
}
#: Options that do nothing without a bootstrap, or that the hand-over itself reads.
_IDLE = ("data", "n_boot", "seed", "progress", "n_threads")


class LazyEventData(EventData):
    """Counting-process rows in a Dask DataFrame. Each fit reads and checks them anew."""

    _lazy = True

    def __init__(self, source: Source) -> None:
        self._source = source

    @classmethod
    def _of(cls, frame: Any, options: Mapping[str, Any]) -> "LazyEventData":
        """Check the options and the columns' names and types, without reading a row."""
        if index_levels(frame._meta, id_columns(options["id"])):
            frame = frame.reset_index()
        with suppress(NoRowsError):
            read_intervals(frame._meta, **options)
        return cls(Source(frame.copy(), options))

    def _hand_over(self, model: Callable[..., Any], given: Mapping[str, Any]) -> Any:
        """Fit ``model``. An option that its fit here does not take must be at its default."""
        fit = _FITS[model.__name__]
        taken = list(signature(fit).parameters)[1:]
        for name, parameter in signature(model).parameters.items():
            value, default = given[name], parameter.default
            unchanged = value is default or (np.isscalar(value) and value == default)
            if not (unchanged or name in taken or name in _IDLE):
                shown = f"{name}={value!r}" if np.isscalar(value) else f"{name}="
                raise needs_memory(f"{model.__name__} with {shown}")
        if "variance" in taken:
            check_option("variance", given["variance"], ("robust", "model", "bootstrap", None))
            if given["variance"] == "bootstrap":
                raise needs_memory(f"{model.__name__} with variance='bootstrap'")
        with parallel(given["n_threads"]), fitting(given.get("progress")):
            return fit(self._source, **{name: given[name] for name in taken})

    def select(self, event_type: object) -> "EventData":
        kind = self._type_position(event_type)
        return LazyEventData(replace(self._source, selected=(self.event_types[kind],)))

    def __repr__(self) -> str:
        partitions = counted(self._source.frame.npartitions, "partition")
        columns = first_few(self.columns, 12)
        return f"EventData in a Dask DataFrame of {partitions}, with the columns {columns}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(repr(self))}</p>"

    @property
    def n_subjects(self) -> int:
        return self._counts.subjects

    @property
    def n_events(self) -> int:
        return self._counts.events

    @property
    def event_types(self) -> tuple[object, ...]:
        return self._source.types

    @property
    def columns(self) -> list[str]:
        return list(self._source.frame.columns)

    @property
    def dropped(self) -> dict[str, int]:
        return dict(self._counts.dropped)

    @property
    def _study(self) -> Any:  # type: ignore[override]
        raise needs_memory()

    @cached_property
    def _counts(self) -> Counts:
        parts = self._source.read([])
        return added(compute(*(unmoved(attrgetter("counts"), part) for part in parts)))
