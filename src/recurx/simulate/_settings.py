"""Checks on a generator's settings. Each refusal names the setting."""

from recurx._errors import check_numbers

__all__ = ["check_numbers"]
