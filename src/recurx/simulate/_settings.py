"""Checks on a generator's settings. Each refusal names the setting."""

import math
from numbers import Real

_RANGES = {
    "any": ("a finite number", lambda x: True),
    "positive": ("a positive number", lambda x: x > 0),
    "non-negative": ("a number of at least 0", lambda x: x >= 0),
    "(0, 1)": ("between 0 and 1, both excluded", lambda x: 0 < x < 1),
    "[0, 1)": ("at least 0 and below 1", lambda x: 0 <= x < 1),
}


def check_numbers(kind: str, **settings: object) -> None:
    """Refuse any setting that is not a finite number in the range ``kind``."""
    wanted, accepts = _RANGES[kind]
    for name, value in settings.items():
        is_number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
        if not (is_number and accepts(value)):
            raise ValueError(f"{name} must be {wanted}; got {value!r}.")
