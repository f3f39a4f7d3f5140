"""The option ``time_varying``: terms that are a covariate times a function of the time ``t``.

The two sides are kept apart, the covariates by spell and the functions by time.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np

from recurx._core.matrices import centre_columns
from recurx._core.types import Floats, Ints
from recurx._data.design import Design, find_columns, split_by_type
from recurx._data.encoders import ChosenColumns, Encoding, JoinedEncoder, read_positions
from recurx._data.formula import Formula
from recurx._data.sample import Names, Sample, as_names
from recurx._errors import DataError, first_few
from recurx._storage.values import stored

TIME = "t"
_EXAMPLE = 'such as "trt:log(t)" or "trt:I(t > 365)"'


@stored("time_terms")
@dataclass(frozen=True)
class TimeTerms:
    """Coefficient j belongs to the column ``covariate[j]`` of z times ``function[j]`` of f(t)."""

    names: list[str]
    terms: list[str]
    """The term of each coefficient."""
    covariate: Ints
    function: Ints
    covariates: list[str]
    encoder: Encoding
    centre: Floats
    """The names of the columns of z, what makes them, and what has been taken off them."""
    functions: Encoding
    spread: Floats
    """The covariance of f over the events."""
    span: Floats
    """The times of the first event and the last."""

    @classmethod
    def __restored__(cls, functions: Any, /, **state: Any) -> "TimeTerms":
        timed = cls(**state)
        covariate = read_positions(timed.covariate, len(timed.centre))
        function = read_positions(timed.function, len(timed.spread))
        if {len(covariate), len(function), len(timed.terms)} != {len(timed.names)}:
            raise ValueError("the time-varying terms do not match their names")
        return timed

    def basis(self, times: Floats) -> Floats:
        """A row for each time: 1, and then f."""
        values = self.functions.encode({TIME: times}, len(times), partial(_refuse, times))[0]
        return np.column_stack([np.ones(len(times)), values])

    def spaced(self, n_times: int) -> Floats:
        """Evenly spaced times from the first event to the last."""
        return np.linspace(self.span[0], self.span[1], n_times)

    def loadings(self, gamma: Floats) -> Floats:
        """Covariates by functions: z @ loadings @ f(t) is the terms' part of the predictor."""
        table = np.zeros((len(self.centre), len(self.spread)))
        np.add.at(table, (self.covariate, self.function), gamma)
        return table

    def without(self, positions: Sequence[int]) -> "TimeTerms":
        kept = np.delete(np.arange(len(self.names)), np.array(positions, np.int64))
        names, terms = ([each[j] for j in kept] for each in (self.names, self.terms))
        covariate, function = self.covariate[kept], self.function[kept]
        return replace(self, names=names, terms=terms, covariate=covariate, function=function)


class TimeFormula:
    """The text of ``time_varying``: for each function of t, a formula of its covariates."""

    def __init__(self, text: str, known: Collection[str]) -> None:
        if not isinstance(text, str):
            raise TypeError(f"time_varying is text, {_EXAMPLE}; got {text!r}.")
        if TIME in known:
            raise DataError(
                "In time_varying, t stands for time, but the data have a column named 't'. "
                "Rename that column."
            )
        self.whole = Formula(text, [*known, TIME])
        self.variables = [name for name in self.whole.variables if name != TIME]
        groups: dict[str, list[str]] = {}
        for term in self.whole.split():
            label = ":".join(factor for factor, _ in term)
            of_time = [factor for factor, used in term if TIME in used]
            others = [factor for factor, used in term if TIME not in used]
            if any(factor.startswith("offset(") for factor, _ in term):
                raise DataError(f"time_varying takes no offset; got {label!r}.")
            if any(TIME in used and len(used) > 1 for _, used in term):
                raise DataError(
                    f"The term {label!r} of time_varying has t and a column inside one function. "
                    f"Write it as a covariate times a function of t alone, {_EXAMPLE}."
                )
            if not of_time:
                raise DataError(
                    f"The term {label!r} of time_varying has no t. Move it to the formula, or "
                    f"join it to a function of t with ':', {_EXAMPLE}."
                )
            if not others:
                raise DataError(
                    f"The term {label!r} of time_varying has t alone, which the baseline already "
                    f"allows for. Join it to a covariate with ':', {_EXAMPLE}."
                )
            groups.setdefault(":".join(of_time), []).append(":".join(others))
        if not groups:
            raise DataError(f"time_varying has no term, {_EXAMPLE}; got {text!r}.")
        self._groups = [
            (Formula(" + ".join(covariates), known), Formula(function, [TIME]))
            for function, covariates in groups.items()
        ]

    def build(self, sample: Sample, by_type: Names | bool) -> tuple[TimeTerms, Floats]:
        """The terms, and z by spell, centred. Splines in t place their knots among the events."""
        sample.counts.check_events()
        times = sample.timeline.event_time
        designs = [_covariates(sample, formula, by_type) for formula, _ in self._groups]
        refuse = partial(_refuse, times)
        bases = [f.build({TIME: times}, len(times), row_ids=refuse) for _, f in self._groups]
        every = [name for design in designs for name in design.names]
        covariates, rows, first = list(dict.fromkeys(every)), [], 0
        for design, basis in zip(designs, bases, strict=True):
            rows += [
                (f"{name}:{f}", f"{term}:{next(iter(basis.terms))}", covariates.index(name), k)
                for term, own in design.terms.items()
                for name in (design.names[j] for j in own)
                for k, f in enumerate(basis.names, first)
            ]
            first += len(basis.names)
        if not rows:
            raise DataError(f"time_varying={self.whole.text!r} is constant: it has only one level.")
        names, terms, covariate, function = map(list, zip(*rows, strict=True))
        distinct = np.array([every.index(name) for name in covariates])
        z = np.hstack([design.matrix for design in designs]).take(distinct, axis=1)
        f = np.hstack([basis.matrix for basis in bases])
        return TimeTerms(
            names,
            terms,
            np.array(covariate),
            np.array(function),
            covariates,
            ChosenColumns(_joined(designs), distinct),
            centre_columns(z),
            _joined(bases),
            np.atleast_2d(np.cov(f, rowvar=False, bias=True)),
            np.array([times.min(), times.max()]),
        ), z


def _covariates(sample: Sample, formula: Formula, by_type: Names | bool) -> Design:
    """A term that has an effect for each event type has a change over time for each."""
    design = sample.design(formula, by_type is True)
    asked = [] if isinstance(by_type, bool) else as_names(by_type)
    found = find_columns(asked, design.names, design.terms)
    chosen = [name for name, own in zip(asked, found, strict=True) if own is not None]
    return split_by_type(design, sample.spells, sample.type_name, chosen) if chosen else design


def _joined(designs: Sequence[Design]) -> Encoding:
    return reduce(JoinedEncoder, [design.encoder for design in designs])


def _refuse(times: Floats, rows: Ints) -> None:
    """Called in place of naming the subjects of the rows in which a function is not finite."""
    at = first_few(f"{time:g}" for time in np.unique(times[rows]))
    raise DataError(
        f"A function of t in time_varying is not finite at t = {at}. log(t) needs t > 0: "
        "shift it, as in log(t + 1), or move the origin of time."
    )
