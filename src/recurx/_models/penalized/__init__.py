"""Lasso, ridge and elastic-net paths of the proportional rates model."""

from recurx._models.penalized.fit import penalized_rates

__all__ = ["penalized_rates"]
