from typing import Any

from recurx._core.types import Array

def pack_strings(strings: list[Any], words: Array) -> int: ...
