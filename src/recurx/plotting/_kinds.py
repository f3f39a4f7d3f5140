"""Which plots each object has, for its method ``plot()``."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from recurx._errors import check_option

F = TypeVar("F", bound=Callable[..., Any])

_PLOTS: dict[str, tuple[Callable[..., Any], tuple[type, ...]]] = {}
_USUAL: dict[type, str] = {}


def draws(*types: type, usual: bool = False) -> Callable[[F], F]:
    """Register a plot of these types, and refuse any other as its first argument.

    ``usual`` makes it what their ``plot()`` draws by default.
    """

    def register(function: F) -> F:
        name = function.__name__

        @wraps(function)
        def checked(subject: object, /, *args: Any, **options: Any) -> Any:
            if not isinstance(subject, types):
                own = ", ".join(_kinds_of(subject))
                hint = f"Its plots are {own}." if own else "It has no plots."
                raise TypeError(f"{name} cannot draw a {type(subject).__name__}. {hint}")
            return function(subject, *args, **options)

        _PLOTS[name] = checked, types
        if usual:
            _USUAL.update(dict.fromkeys(types, name))
        return cast(F, checked)

    return register


def find(subject: object, kind: str | None) -> Callable[..., Any]:
    """The plot of that name, or the usual one."""
    if kind is None:
        kind = next(_USUAL[base] for base in type(subject).__mro__ if base in _USUAL)
    check_option("kind", kind, _kinds_of(subject))
    return _PLOTS[kind][0]


def _kinds_of(subject: object) -> list[str]:
    return sorted(name for name, (_, types) in _PLOTS.items() if isinstance(subject, types))
