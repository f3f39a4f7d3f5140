"""Forms of the rate ratio: a link of a formula in s, t, lag and covariates, or a function."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from recurx._core.matrices import cross_products, linear_predictor
from recurx._core.types import Floats
from recurx._data.encoders import Encoder, RowIds, read_positions
from recurx._data.formula import Formula
from recurx._data.ordering import take
from recurx._data.spells import Column
from recurx._derived.ratio.pairs import Pairs
from recurx._derived.ratio.thresholds import NoisyTimes, with_margins
from recurx._derived.ratio.tiles import TimePairs
from recurx._errors import DataError
from recurx._inference.newton import starting_values
from recurx._storage.values import stored

Columns = Mapping[str, Column]
RhoFunction = Callable[[Floats, Floats, Mapping[str, Any], Floats], Any]

_NUMBER = r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_GRID = 33


class Values(NamedTuple):
    rho: Floats
    gradient: Floats
    """(points, q): d rho / d theta."""


class Evaluated(Protocol):
    """A form at some points, as a function of theta."""

    def __call__(self, theta: Floats) -> Values: ...

    def curvature(self, theta: Floats, weight: Floats) -> Floats:
        """(q, q): the weighted sum of the second derivatives of rho."""


class Form(Protocol):
    @property
    def names(self) -> list[str]: ...

    @property
    def variables(self) -> list[str]:
        """The times and covariates that it uses."""

    def at(self, columns: Columns, n_rows: int) -> Evaluated: ...


@dataclass(frozen=True)
class Predictor:
    x: Floats
    offset: Floats | None
    log: bool

    def __call__(self, theta: Floats) -> Values:
        linear = linear_predictor(self.x, theta, self.offset)
        if not self.log:
            return Values(linear, self.x)
        rho = np.exp(linear)
        return Values(rho, self.x * rho[:, None])

    def curvature(self, theta: Floats, weight: Floats) -> Floats:
        if not self.log:
            return np.zeros((len(theta), len(theta)))
        return cross_products(self.x, weight * self(theta).rho)[0]


@stored("ratio_formula")
@dataclass(frozen=True)
class LinkedFormula:
    """rho = theta'x + offset, or its exponential."""

    encoder: Encoder
    names: list[str]
    columns: list[int]
    """The encoder's column of each name."""
    log: bool
    shift: float
    """A constant offset."""
    support: dict[str, tuple[float, float]] = field(default_factory=dict)
    """The ranges of s, t and lag, beyond which a spline is not defined."""
    hints: list[float] = field(default_factory=list)
    """The values at which it may break."""
    terms: dict[str, list[int]] = field(default_factory=dict)

    def __stored__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("hints", "terms")}

    @classmethod
    def __restored__(cls, functions: Any, **state: Any) -> "LinkedFormula":
        """A kernel multiplies the columns by the coefficients, so their numbers must agree."""
        form = cls(**state)
        plain, recipe = len(form.variables) + form.encoder.intercept, form.encoder.recipe
        columns = read_positions(form.columns, plain if recipe is None else len(recipe.names))
        if len(columns) != len(form.names):
            raise ValueError("a form's columns do not match its names")
        return replace(form, columns=columns.tolist())

    @classmethod
    def build(cls, formula: Formula, pairs: Pairs, log: bool, shift: float) -> "LinkedFormula":
        """Learn levels and knots from the covariates, and from an even grid of times."""
        s0, s1, t0, t1 = pairs.box
        support = {"s": (s0, s1), "t": (t0, t1), "lag": (0.0, max(t1 - s0, s1 - t0))}
        times = {
            "s": np.repeat(np.linspace(s0, s1, _GRID), _GRID),
            "t": np.tile(np.linspace(t0, t1, _GRID), _GRID),
            "lag": np.linspace(*support["lag"], _GRID**2),
        }
        safe = with_margins(formula.text, pairs.slack / 2, pairs.snap)
        breaks = safe.thresholds + [
            number
            for number in numbers_in(formula.text)
            if all(abs(number - abs(each)) > 1e-6 * number for each in safe.thresholds)
        ]
        hints = np.array(breaks or [0.0])
        hints = np.concatenate([hints, hints * (1 - 1e-9), hints * (1 + 1e-9)])
        for name, values in times.items():
            low, high = support[name]
            # Just inside the range, log(s) and log(lag) are finite, and lag == 0 still holds.
            inner = min(1e-14 * (high - low), pairs.slack / 8)
            support[name] = low, high = low + inner, high
            times[name] = np.clip(np.append(values, hints), low, high)
        pattern = pairs.pattern if pairs.patterns else pairs.pattern[:1]
        pattern = np.tile(pattern, -(-len(times["s"]) // len(pattern)))
        columns = {name: take(column, pattern) for name, column in pairs.patterns.items()}
        columns |= {name: np.resize(values, len(pattern)) for name, values in times.items()}
        try:
            parsed = Formula(safe.text, formula.variables)
            design = parsed.build(columns, len(pattern), intercept=True)
        except DataError as error:
            raise DataError(safe.restore(str(error))) from None
        if not design.names:
            raise DataError(
                f"The formula {formula.text!r} has no term to estimate. "
                "To test that rho is 1, use independence_test."
            )
        assert isinstance(design.encoder, Encoder)
        has_spline = re.search(r"\b(bs|cr|cc)\s*\(", formula.text)
        ranges = support if has_spline else {}
        names = [safe.restore(name) for name in design.names]
        terms = {safe.restore(term): places for term, places in design.terms.items()}
        return cls(design.encoder, names, [*range(len(names))], log, shift, ranges, breaks, terms)

    @property
    def variables(self) -> list[str]:
        return self.encoder.variables

    def at(self, columns: Columns, n_rows: int) -> Predictor:
        return Predictor(*self.encode(columns, n_rows), self.log)

    def encode(
        self, columns: Columns, n_rows: int, row_ids: RowIds = None
    ) -> tuple[Floats, Floats | None]:
        """Terms may be infinite here, as log(lag) is on the diagonal."""
        held = {
            name: np.clip(columns[name], *ends)
            for name, ends in self.support.items()
            if name in self.variables
        }
        x, offset = (self.encoder.recipe or self.encoder).encode({**columns, **held}, n_rows)
        if self.shift:
            offset = np.full(n_rows, self.shift) + (0.0 if offset is None else offset)
        whole = len(self.columns) == x.shape[1]
        return x if whole else x.take(self.columns, axis=1), offset

    def without(self, positions: Sequence[int]) -> "LinkedFormula":
        """The form less some coefficients."""
        kept = [j for j in range(len(self.names)) if j not in positions]
        places = {t: [kept.index(j) for j in js if j in kept] for t, js in self.terms.items()}
        return replace(
            self,
            names=[self.names[j] for j in kept],
            columns=[self.columns[j] for j in kept],
            terms={term: own for term, own in places.items() if own},
        )

    def knots(self) -> dict[str, list[float]]:
        """The knots of the splines in s, t and lag."""
        found: dict[str, list[float]] = {}
        for name, knots in self.encoder.knots().items():
            if name in TimePairs._fields:
                low, high = self.support.get(name, (-np.inf, np.inf))
                found[name] = [knot for knot in knots if low < knot < high]
        return found


#: rho = theta, a constant.
UNIT_FORM = LinkedFormula(Encoder([], True), ["Intercept"], [0], False, 0.0)


def numbers_in(text: str) -> list[float]:
    """The numbers in a formula, any of which may be a break."""
    found = {float(number) for number in re.findall(_NUMBER, text)}
    for left, operator, right in re.findall(rf"({_NUMBER})\s*([*/])\s*({_NUMBER})", text):
        if float(right):
            found.add(float(left) * float(right) if operator == "*" else float(left) / float(right))
    return sorted(found)


@stored("ratio_function")
@dataclass(frozen=True)
class UserFunction:
    """rho(s, t, covariates, theta), with derivatives by differences of fourth order."""

    function: RhoFunction
    names: list[str]
    covariates: list[str]
    steps: Floats
    noisy: bool = False
    """Whether times are rounded to a unit that floating point cannot hold."""

    @property
    def variables(self) -> list[str]:
        return ["s", "t", *self.covariates]

    def at(self, columns: Columns, n_rows: int) -> "Differenced":
        arrays = {name: np.asarray(columns[name]).view() for name in self.variables}
        if self.noisy:
            arrays |= {name: arrays[name].view(NoisyTimes) for name in "st"}
        for values in arrays.values():
            values.flags.writeable = False
        return Differenced(self, arrays.pop("s"), arrays.pop("t"), arrays)

    def scaled(self, pairs: Pairs, theta: Floats) -> "UserFunction":
        """With steps that each move rho by about a thousandth, whatever the units."""
        at = crossed(self, TimePairs.spread(pairs.box), *pairs.sampled_patterns)
        rho, steps = at(theta).rho, self.steps.copy()
        for j, unit in enumerate(np.eye(len(theta))):
            for _ in range(8):
                change = np.abs(at(theta + steps[j] * unit).rho - rho) / (1 + np.abs(rho))
                largest = np.nan_to_num(change[np.isfinite(rho)], nan=1.0).max(initial=0)
                if largest == 0 or 3e-4 < largest < 3e-3:
                    break
                steps[j] *= np.clip(1e-3 / largest, 1e-3, 10)
        noisy = any(each.unit * 1024 % 1 for each in pairs.lattices if each)
        return replace(self, steps=steps, noisy=noisy)


@dataclass(frozen=True)
class Differenced:
    form: UserFunction
    s: Floats
    t: Floats
    covariates: dict[str, Any]

    def rho(self, theta: Floats) -> Floats:
        with np.errstate(all="ignore"):
            found = self.form.function(self.s, self.t, dict(self.covariates), theta.copy())
        if found is None or np.shape(found) not in ((), self.s.shape):
            raise ValueError(
                "rho(s, t, covariates, theta) must return one number for each element of s; got "
                f"{type(found).__name__} of shape {np.shape(found)} for {self.s.shape}."
            )
        return np.zeros(len(self.s)) + np.asarray(found)

    def __call__(self, theta: Floats) -> Values:
        return Values(self.rho(theta), self._derivative(self.rho, theta))

    def curvature(self, theta: Floats, weight: Floats) -> Floats:
        return self._derivative(
            lambda at: self._derivative(lambda inner: self.rho(inner) @ weight, at)[0], theta
        )

    def _derivative(self, function: Callable[[Floats], Any], theta: Floats) -> Floats:
        columns = []
        for step, move in zip(self.form.steps, np.diag(self.form.steps), strict=True):
            near = function(theta + move) - function(theta - move)
            far = function(theta + 2 * move) - function(theta - 2 * move)
            columns.append((8 * near - far) / (12 * step))
        return np.column_stack(columns)


class _Recorder(dict[str, Floats]):
    def __missing__(self, name: str) -> Floats:
        return self.setdefault(name, np.ones(2))


def read_function(function: RhoFunction, init: Any) -> tuple[UserFunction, Floats]:
    """The form and the starting values. A trial call shows which covariates it looks up."""
    if init is None or not np.size(init):
        raise ValueError(
            "A function for rho needs init: its starting values, as a list or by name."
        )
    if hasattr(init, "items"):
        names = [name for name, _ in init.items()]
    else:
        names = [f"theta{j}" for j in range(np.size(init))]
    start, asked = starting_values(init, names), _Recorder()
    # The trial's values are made up, so it may fail; a fault of the function shows again later.
    with suppress(Exception), np.errstate(all="ignore"):
        function(np.ones(2), np.full(2, 2.0), asked, start.copy())
    if clash := [name for name in TimePairs._fields if name in asked]:
        raise DataError(
            f"The function looks up {clash[0]!r} among the covariates, but that names a time. "
            f"For a column of that name, write {clash[0]}_s or {clash[0]}_t."
        )
    return UserFunction(function, names, list(asked), np.full(len(start), 1e-3)), start


def crossed(form: Form, times: TimePairs, patterns: Columns, n_patterns: int) -> Evaluated:
    """The form at every point for every pattern of covariates, the pattern changing fastest."""
    rows = np.tile(np.arange(n_patterns, dtype=np.int64), len(times.s))
    columns = {name: take(column, rows) for name, column in patterns.items()}
    for name, values in zip(TimePairs._fields, times, strict=True):
        if name in form.variables:
            columns[name] = np.repeat(values, n_patterns)
    return form.at(columns, len(rows))
