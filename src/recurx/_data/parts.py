"""Values that may be spread over partitions of the data.

An estimating equation that reaches its spells only through `Parts.map` and `Parts.total` runs
unchanged in memory, where there is one part, and on Dask.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

T = TypeVar("T")
U = TypeVar("U")


def cached_total(method: Callable[[Any], T]) -> "cached_property[T]":
    """A ``cached_property`` that may wait for the workers.

    Python 3.11's holds one lock for all instances, so two fits inside a worker could deadlock.
    """
    cached = cached_property(method)
    vars(cached)["lock"] = nullcontext()
    return cached


class Parts(ABC, Generic[T]):
    """A value for each partition. A partition holds whole clusters.

    A further argument of a function is the same for every part, unless it is itself `Parts`, which
    gives each its own. A part that is None is not defined: it skips the function, and makes a
    total None.
    """

    @abstractmethod
    def map(self, function: Callable[..., U | None], *arguments: Any) -> "Parts[U]":
        """``function(part, *arguments)``, left where each part is."""

    @abstractmethod
    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        """The sum of ``function(part, *arguments)``. Tuples add item by item."""

    @abstractmethod
    def changed(self, function: Callable[..., None], *arguments: Any) -> "Parts[T]":
        """The arrays after ``function`` has changed each in place. These are no longer valid."""

    def kept(self) -> "Parts[T]":
        """The same, made now and left where they are. Otherwise each total may make them anew."""
        return self

    @property
    @abstractmethod
    def whole(self) -> T:
        """The value for all the data, which partitions refuse."""


class _InMemory(Parts[T]):
    def map(self, function: Callable[..., U | None], *arguments: Any) -> "Whole[Any]":
        return Whole(self.total(function, *arguments))

    def total(self, function: Callable[..., U], *arguments: Any) -> Any:
        given = []
        for each in (self, *arguments):
            # Plain classes: a test for the abstract base costs more than a small fit's kernel.
            if type(each) in (Whole, OnDemand) and (each := each.whole) is None:
                return None
            given.append(each)
        return function(*given)

    def changed(self, function: Callable[..., None], *arguments: Any) -> Self:
        self.total(function, *arguments)
        return self


@dataclass(frozen=True)
class Whole(_InMemory[T]):
    """The one part of data in memory."""

    value: T

    @property
    def whole(self) -> T:
        return self.value


@dataclass(frozen=True)
class OnDemand(_InMemory[T]):
    """The same, but made when it is first needed."""

    make: Callable[[], T]

    @cached_property
    def whole(self) -> T:
        return self.make()
