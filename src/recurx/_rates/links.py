"""Links: how a linear predictor becomes a rate ratio or a rate difference."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from recurx._core.types import Floats
from recurx._storage.values import stored, users_function


@stored("link")
@dataclass(frozen=True)
class Link:
    """A link g of the user's own. Each function maps an array to an array.

    Args:
        value: g.
        derivative: g'.
        second_derivative: g''; by default, central differences of g'.
        name: What the summary calls it.

    Examples:
        >>> import numpy as np
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.proportional_rates(data, "trt", link=rx.Link(np.exp, np.exp)).params.size
        1
    """

    value: Callable[[Floats], Floats]
    derivative: Callable[[Floats], Floats]
    second_derivative: Callable[[Floats], Floats] | None = None
    name: str = "user"

    def _at(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """g, g' and g''. They may be NaN outside the link's domain."""
        with np.errstate(all="ignore"):
            if self.second_derivative is None:
                second = _central_difference(self.derivative, x)
            else:
                second = self.second_derivative(x)
            value, first = self.value(x), self.derivative(x)
        zeros = np.zeros_like(x)
        return zeros + value, zeros + first, zeros + second

    def __stored__(self) -> dict[str, Any]:
        return {"name": self.name, "own": self != _BUILT_IN.get(self.name)}

    @classmethod
    def __restored__(cls, functions: Mapping[str, Any], name: str, own: bool) -> "Link":
        if own:
            return read_link(users_function(name, functions), f"functions[{name!r}]", {})
        return _BUILT_IN[name]


def _central_difference(function: Callable[[Floats], Floats], x: Floats) -> Floats:
    step = 1e-5 * (1 + np.abs(x))
    return (np.asarray(function(x + step)) - function(x - step)) / (2 * step)


def _one_plus(x: Floats) -> Floats:
    return 1 + x


def _softplus(x: Floats) -> Floats:
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))


def _logistic(x: Floats) -> Floats:
    """SciPy's own function has no module, so a pickle would name any that has imported it."""
    return expit(x)


def _logistic_density(x: Floats) -> Floats:
    return expit(x) * expit(-x)


EXP = Link(np.exp, np.exp, np.exp, "exp")
IDENTITY = Link(np.positive, np.ones_like, np.zeros_like, "identity")
LINKS = {
    "exp": EXP,
    "linear": Link(_one_plus, np.ones_like, np.zeros_like, "linear"),
    "softplus": Link(_softplus, _logistic, _logistic_density, "softplus"),
}
ADDITIVE_LINKS = {"identity": IDENTITY, "exp": EXP, "softplus": LINKS["softplus"]}
_BUILT_IN = LINKS | ADDITIVE_LINKS


def read_link(link: str | Link, option: str = "link", known: dict[str, Link] = LINKS) -> Link:
    """Look a link up by name, or check that a user's derivatives belong to their function."""
    if isinstance(link, str) and link in known:
        return known[link]
    if not isinstance(link, Link):
        raise ValueError(
            f"{option} must be one of {', '.join(map(repr, known))}, or "
            f"recurx.Link(value, derivative); got {link!r}."
        )
    x = np.array([-0.23, 0.11, 0.37])
    _, first, second = link._at(x)
    for name, given, function in [
        ("derivative", first, link.value),
        ("second_derivative", second, link.derivative),
    ]:
        with np.errstate(all="ignore"):
            found = _central_difference(function, x)
        if (np.abs(given - found) > 1e-4 * (np.abs(found) + np.abs(first))).any():
            raise ValueError(
                f"The {name} of {option} is {given} at {x}, but differences give {found}."
            )
    return link
