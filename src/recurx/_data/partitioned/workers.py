"""`Parts` on Dask's workers.

Only the spells stay there, and what is `kept`. All else is a recipe, which each sum runs anew in
one task a partition, so it does not outlive a round.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import repeat
from operator import attrgetter
from typing import Any
from uuid import uuid4

from recurx._data.partitioned.tasks import Spillable, Task, beside, combine, compute, keep, task
from recurx._data.parts import Parts, T, U
from recurx._errors import needs_memory


@dataclass(frozen=True, eq=False)
class _Step:
    """``function(*arguments)``, some of them steps; or without one, the value kept as `name`."""

    function: Callable[..., Any] | None
    arguments: tuple[Any, ...] = ()
    name: str = ""

    def value(self, known: dict[Any, Any]) -> Any:
        if self.function is None:
            return known[self.name]
        if self not in known:
            steps = {each: each.value(known) for each in self.arguments if isinstance(each, _Step)}
            given = (steps[each] if isinstance(each, _Step) else each for each in self.arguments)
            defined = all(value is not None for value in steps.values())
            known[self] = self.function(*given) if defined else None
        return known[self]


@dataclass(frozen=True)
class _Held(Spillable):
    value: Any


@dataclass(frozen=True)
class OnWorkers(Parts[T]):
    _step: _Step
    _kept: Mapping[str, list[Task]]

    @classmethod
    def of(cls, kept: list[Task]) -> "OnWorkers[Any]":
        """From the values of `keep`, one for each partition."""
        name = uuid4().hex
        return cls(_Step(None, name=name), {name: kept})

    def map(self, function: Callable[..., U | None], *arguments: Any) -> "OnWorkers[U]":
        kept: dict[str, list[Task]] = {}
        given = []
        for each in (self, *arguments):
            if isinstance(each, OnWorkers):
                kept |= each._kept
            given.append(each._step if isinstance(each, OnWorkers) else each)
        return OnWorkers(_Step(function, tuple(given)), kept)

    def total(self, function: Callable[..., U], *arguments: Any) -> U:
        return compute(combine(_add_held, self.map(function, *arguments)._runs()))[0].value

    def kept(self) -> "OnWorkers[T]":
        return OnWorkers.of(keep(*self._runs())).map(attrgetter("value"))

    def _runs(self) -> list[Task]:
        recipe = task(_as_given, step=self._step, names=list(self._kept))
        first, *others = self._kept.values()
        return beside(repeat(_run), first, recipe, aligned=others)

    def changed(self, function: Callable[..., None], *arguments: Any) -> "OnWorkers[T]":
        return self.map(_changed_copy, function, *arguments)

    @property
    def whole(self) -> T:
        raise needs_memory()


def _as_given(step: _Step, names: list[str]) -> tuple[_Step, list[str]]:
    """As one task's value, the recipe and its arrays travel once to each worker."""
    return step, names


def _run(first: Any, recipe: tuple[_Step, list[str]], *others: Any) -> _Held:
    step, names = recipe
    return _Held(step.value(dict(zip(names, (first, *others), strict=True))))


def _changed_copy(array: Any, function: Callable[..., None], *arguments: Any) -> Any:
    function(array := array.copy(), *arguments)
    return array


def _add_held(*parts: _Held) -> _Held:
    return _Held(_add(*(part.value for part in parts)))


def _add(*parts: Any) -> Any:
    if any(part is None for part in parts):
        return None
    if not isinstance(parts[0], tuple):
        return sum(parts[1:], parts[0])
    return getattr(parts[0], "_make", tuple)(_add(*items) for items in zip(*parts, strict=True))
