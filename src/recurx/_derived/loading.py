"""`load`: a saved result, from its file."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from recurx._homes import HOMES
from recurx._storage.archive import Location, read


def load(path: Location, *, functions: Mapping[str, Any] | None = None) -> Any:
    """Open a result that ``save`` wrote. No code in the file is run.

    Args:
        path: The file.
        functions: Your own functions and links that the fit used, by the names that they had.

    Returns:
        The result, without the data that it was fitted to.

    Raises:
        DataError: The file is not a saved result, or is damaged, too large or from a later format.

    Examples:
        >>> rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt").save("fit.recurx")
        >>> rx.load("fit.recurx").nobs
        200
    """
    for home in ("_data.recipe", *HOMES.values()):  # a class can be read once its module has run
        import_module(f"recurx.{home}")
    return read(path, functions or {})
