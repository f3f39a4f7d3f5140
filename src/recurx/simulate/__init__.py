"""Generators of recurrent-event data with known truth.

Each is called as ``NAME(n, *, options..., seed=None)`` for ``n`` subjects. The seed is an integer,
a ``SeedSequence`` or a ``Generator``; the defaults are those of the paper that set out the design.
"""

from recurx.simulate._registry import registry

__all__ = ["registry"]
