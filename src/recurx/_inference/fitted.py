"""The fitted model: plain state, and apart from it a handle on the training data."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd

from recurx._core.types import Floats
from recurx._data.design import Encoding
from recurx._data.messages import list_dropped
from recurx._data.parts import Parts
from recurx._data.sample import Counts, Outline
from recurx._errors import DataError, called_function, cautions, first_few, needs_memory
from recurx._inference.equation import EstimatingEquation
from recurx._inference.options import FitOptions
from recurx._inference.summary import Summary
from recurx._inference.variance import Variance
from recurx._storage.values import stored

E = TypeVar("E", bound=EstimatingEquation)


@stored("report")
@dataclass(frozen=True)
class Report:
    """What a model says about its fit, beside the numbers. It names no subject."""

    title: str
    n_subjects: int
    n_events: int
    n_clusters: int
    facts: Mapping[str, object] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)
    ratio: str | None = None
    """What exp(coefficient) is called, where it means something."""

    @classmethod
    def of(
        cls,
        counts: Counts,
        title: str,
        facts: Mapping[str, object],
        notes: Sequence[str | None],
        ratio: str | None = None,
    ) -> "Report":
        """The sample's counts and the cautions given so far, with a model's own facts and notes."""
        said = tuple(dict.fromkeys(note for note in (*cautions(), *notes) if note))
        sizes = counts.subjects, counts.events, counts.clusters
        return cls(title, *sizes, {**counts.facts, **facts}, said, counts.dropped, ratio)

    def summary(self, table: pd.DataFrame, variance_method: str) -> Summary:
        facts: dict[str, object] = {"subjects": self.n_subjects, "events": self.n_events}
        if self.n_clusters != self.n_subjects:
            facts["clusters"] = self.n_clusters
        facts |= {**self.facts, "standard errors": variance_method}
        if self.dropped:
            facts["dropped"] = list_dropped(self.dropped)
        return Summary(self.title, table, facts, self.notes)


@dataclass(frozen=True)
class Training(Generic[E]):
    """What a fit keeps of its data, for residuals, curves, checks and second stages."""

    equation: E
    params: Floats
    derivative: Floats
    """-dU/dparams."""
    robust_cov: Floats
    """NaN under ``variance=None``."""
    influence: Parts[Floats] | None
    """(clusters, parameters): the derivative of the estimate in the log of a cluster's weight."""
    options: FitOptions
    model_cov: Floats | None = None
    """Under ``variance="model"``."""


@stored("fitted_model")
@dataclass(frozen=True)
class FittedModel:
    """All that a result knows. Everything but `training` is saved."""

    names: list[str]
    """Of the coefficients. `params` and `variance` go on with the `ancillary` parameters."""
    params: Floats
    variance: Variance
    report: Report
    converged: bool = True
    n_iter: int = 0
    terms: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """The positions of each formula term's coefficients."""
    ancillary: Mapping[str, bool] = field(default_factory=dict)
    """Further parameters that were estimated, such as a frailty's variance: whether positive."""
    aliased: tuple[str, ...] = ()
    encoder: Encoding | None = None
    outline: Outline | None = None
    curves: Any = None
    """What the model predicts from."""
    details: Mapping[str, Any] = field(default_factory=dict)
    """The model's own plain values, such as its likelihood."""
    training: Training | None = None
    partitioned: bool = False
    """Whether `training` is absent because the data stayed on Dask."""
    id_names: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        n = len(self.names) + len(self.ancillary)
        if self.params.shape != (n,) or self.variance.cov.shape != (n, n):
            raise ValueError("the estimates do not match their names")
        if not all(0 <= j < n for positions in self.terms.values() for j in positions):
            raise ValueError("a term has coefficients that the model lacks")

    @property
    def coefficients(self) -> Floats:
        return self.params[: len(self.names)]

    @property
    def n_threads(self) -> int | None:
        return 1 if self.training is None else self.training.options.n_threads

    def trained(self) -> Training:
        """The handle on the data, or the refusal of the method that the user called."""
        if self.training is not None:
            return self.training
        if self.partitioned:
            raise needs_memory()
        raise DataError(
            f"{called_function()} needs the data that the model was fitted to, and a loaded "
            "result holds none. Call it on the original fit, or fit the model again."
        )

    def with_details(self, **details: Any) -> "FittedModel":
        return replace(self, details={**self.details, **details})

    def __stored__(self) -> dict[str, Any]:
        used = [] if self.encoder is None else self.encoder.variables
        used = [*used, *([] if self.outline is None else self.outline.strata.labels)]
        if self.id_names and set(self.id_names) <= set(used):
            raise DataError(
                f"This fit has a term or a stratum made of the ids, {first_few(self.id_names)}, "
                "and a saved result holds no id."
            )
        unsaved = ("training", "partitioned", "id_names")
        return {f.name: getattr(self, f.name) for f in fields(self) if f.name not in unsaved}

    def variance_of(self, gradient: Floats) -> Floats:
        """The variance of each row of ``gradient @ params``; a short row stands for zeros."""
        n = gradient.shape[1]
        return np.einsum("ij,ij->i", gradient @ self.variance.cov[:n, :n], gradient)
