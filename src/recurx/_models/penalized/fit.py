"""`penalized_rates`: from the data to a path, and the choice of a penalty along it."""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy import sparse

from recurx._core.risk_sets import ratio
from recurx._core.sums import group_sums
from recurx._core.types import Floats
from recurx._data.codes import (
    check_complete,
    compressed,
    match_codes,
    read_codes,
    side_by_side,
    split_off_sparse,
    subject_columns,
)
from recurx._data.design import find_columns
from recurx._data.event_data import EventData, check_data, study_of
from recurx._data.sample import Names, Sample, as_names
from recurx._errors import (
    ConvergenceWarning,
    DataError,
    caution,
    check_count,
    first_few,
    warn,
)
from recurx._inference.elastic_net import ElasticNet
from recurx._inference.fitted import Report
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.resampling import Seed
from recurx._models.penalized.path import BreslowLoss, PathProblem
from recurx._models.penalized.result import PenalizedModel, PenalizedResult
from recurx._rates.means import AMONG_SURVIVORS

_UNSOLVED = "Some points of the path did not converge; raise max_iter, or the smallest penalty."


@fit_call(without=["by_type", "aliased", "variance", "init", "n_boot", "executor", "progress"])
def penalized_rates(  # type: ignore[misc]  # three shared options have defaults of their own
    data: EventData,
    formula: str = "1",
    *,
    l1_ratio: float = 1.0,
    penalties: Any = None,
    standardize: bool = True,
    folds: int | None = 5,
    seed: Seed = None,
    unpenalized: Names = None,
    codes: Any = None,
    code_ids: Any = None,
    code_names: Sequence[str] | None = None,
    max_iter: int = 500,
    tol: float = 1e-7,
    **shared: Unpack[Shared],
) -> PenalizedResult:
    """Fit the proportional rates model along a path of lasso, ridge or elastic-net penalties.

    It minimises ``-loglik / subjects + penalty * (l1_ratio |b|_1 + (1 - l1_ratio) |b|^2 / 2)``,
    with Breslow's ties.

    Args:
        data: The events and covariates.
        formula: The covariates. A term that is a pandas sparse column of the subjects' table stays
            sparse, and follows the other terms.
        l1_ratio: 1 for the lasso, 0 for ridge.
        penalties: Taken from the largest down. By default 100, from the one that leaves no term.
        standardize: Whether the penalty is on coefficients per standard deviation.
        folds: For cross-validation by subject, or by cluster. None skips it.
        seed: For the folds.
        unpenalized: Terms or coefficients that are left free.
        codes: Further covariates: a SciPy sparse matrix with a row per subject.
        code_ids: The id of each row of ``codes``, in any order.
        code_names: The name of each column of ``codes``; by default ``code0``, ``code1``, ...
        max_iter: The most steps at each penalty.
        tol: The most by which a point may miss its optimality conditions.

    Returns:
        The ``path``, and the ``params`` at the cross-validated penalty.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.penalized_rates(data, "trt", penalties=[0.1, 0.01], seed=0).path.shape
        (2, 1)
    """
    options = FitOptions(max_iter=max_iter, tol=tol, **shared)
    if not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio must be from 0 to 1; got {l1_ratio!r}.")
    if folds is not None:
        check_count("folds", folds, 2)
    check_data(data)
    study = study_of(data)
    text, columns = split_off_sparse(formula, study)
    terms = options.formula(data, text)
    sample = options.sample(data, terms.variables)
    sample.counts.check_events()
    design, ids = sample.design(terms, compact=True).centred(), sample.spells.ids
    columns = [name for name in columns if name not in design.names]
    blocks = [subject_columns(study, columns, ids)] if columns else []
    if codes is not None:
        codes = read_codes(codes, None if code_names is None else len(code_names))
        blocks.append(match_codes(codes, code_ids, ids))
        default = (f"code{j}" for j in range(codes.shape[1]))
        columns += map(str, default if code_names is None else code_names)
    elif code_ids is not None or code_names is not None:
        raise ValueError("code_ids and code_names describe codes, which was not given.")
    names = [*design.names, *columns]
    if len(twice := pd.Index(names)[pd.Index(names).duplicated()]):
        raise DataError(f"Several terms are named {first_few(twice)}.")
    if not names:
        raise DataError("There is no term to penalise; give a formula or codes.")
    x = compressed(design.matrix)
    if blocks:
        fixed = side_by_side(blocks)
        check_complete(fixed, columns, ids)
        subject = sample.spells.subject
        if not np.array_equal(subject, np.arange(len(ids))):
            fixed = fixed[subject]
        x = side_by_side([x, fixed])
        del fixed, blocks
    sd, centre = _standardize(x, sample, names)

    factor = np.ones(len(names)) if standardize else np.where(sd > 0, ratio(1.0, sd), 1.0)
    free = as_names(unpenalized)
    for name, positions in zip(free, find_columns(free, names, design.terms), strict=True):
        if positions is None:
            raise DataError(f"unpenalized names {name!r}, which is none of {first_few(names)}.")
        factor[list(positions)] = 0
    unit = ElasticNet(l1_ratio * factor, (1 - l1_ratio) * factor**2)
    tols = (tol / np.maximum(1.0, sd * (not standardize))).clip(min=min(tol, 1e-12))
    problem = PathProblem(x, 0.0 if design.offset is None else design.offset, unit, tols, max_iter)
    grid, sets = sample.index("events")
    loss = BreslowLoss(sets, sample.weight, sample.event_weight, len(ids))
    if penalties is None:
        pull = np.abs(problem.gradient(loss, problem.null(loss).loss))
        top = max(ratio(pull, factor).max(), tol) * (1 + 1e-6) / max(l1_ratio, 1e-3)
        depth = (1e-3 if len(ids) > len(names) else 1e-2) * max(l1_ratio, 1e-3)
        penalties = top * np.geomspace(1, depth, 100)
    penalties = np.unique(np.asarray(penalties, np.float64))[::-1].copy()
    if not (len(penalties) and np.isfinite(penalties).all() and penalties[-1] >= 0):
        raise ValueError("penalties must be one or more finite numbers, none of them negative.")

    deviance, converged = None, True
    if folds is not None:
        deviance, converged = _cross_validate(problem, loss, sample, penalties, folds, seed)
    chosen = len(penalties) - 1 if deviance is None else int(deviance[0].argmin())
    path = np.empty((len(penalties), len(names)))
    for k, point in enumerate(problem.follow(loss, penalties)):
        path[k], converged = point.beta * ratio(1.0, sd), converged and point.converged
        if k == chosen:
            best = point
    if not converged:
        warn(_UNSOLVED, ConvergenceWarning)
    loose = np.flatnonzero(factor * penalties[chosen] == 0)
    if len(loose) and len(far := loose[np.abs(best.beta[loose]) * _ranges(x[:, loose]) > 12]):
        caution(
            f"The unpenalised coefficient of {first_few(names[j] for j in far)} may be heading for "
            "infinity, as when a group has no events."
        )

    kept = np.count_nonzero(path[chosen])
    how = (
        "the smallest; not cross-validated"
        if folds is None
        else f"by {folds}-fold cross-validation"
    )
    facts = {
        "l1_ratio": l1_ratio,
        "penalty": f"{penalties[chosen]:.4g} ({how})",
        "terms kept": f"{kept:,} of {len(names):,}",
    }
    notes = [
        None if converged else _UNSOLVED,
        None if (path[chosen] * factor).any() else "This penalty leaves no penalised term.",
        "The smallest penalty did best; try smaller ones."
        if folds and 0 < chosen == len(path) - 1
        else None,
        AMONG_SURVIVORS if sample.counts.deaths else None,
    ]
    centre[: len(design.names)] += design.origin
    model = PenalizedModel(
        names,
        len(design.names),
        0 if codes is None else codes.shape[1],
        penalties,
        path,
        chosen,
        deviance,
        converged,
        Report.of(sample.counts, "Penalized rates", facts, notes, "rate ratio"),
        design.encoder,
        sample.outline,
        float(centre @ path[chosen] + design.offset_centre),
        grid.bounds.copy(),
        grid.times.copy(),
        grid.cumulate(best.loss.jump * len(ids)),
    )
    return PenalizedResult(model, (sample, best.loss.eta + model.centre))


def _standardize(x: Any, sample: Sample, names: list[str]) -> tuple[Floats, Floats]:
    """Scale the columns in place, and centre the full ones. A constant one becomes zeros.

    A subject's spells share its weight by their lengths, so splitting them changes nothing.
    """
    spells = sample.spells
    weight = spells.stop - spells.start
    weight = ratio(
        weight, group_sums(spells.subject, spells.subject.max() + 1, weight)[spells.subject]
    )
    weight *= 1.0 if sample.weight is None else sample.weight
    weight /= weight.sum()
    x.sum_duplicates()

    def sums(values: Floats) -> Floats:
        return sparse.csr_matrix((values, x.indices, x.indptr), x.shape).T @ weight

    mean, outside = sums(x.data), 1 - sums(np.ones(x.nnz))
    squares = mean[x.indices]
    squares -= x.data
    squares *= squares
    full = np.bincount(x.indices, minlength=len(names)) == len(weight)
    sd = np.sqrt(sums(squares) + outside * (outside > 1e-12) * ~full * mean**2)
    del squares
    sd[sd <= 1e-12 * np.abs(mean)] = 0.0
    if (centre := mean * full).any():
        x.data -= centre[x.indices]
    x.data *= ratio(1.0, sd)[x.indices]
    if len(constant := np.flatnonzero(sd == 0)):
        caution(f"Constant, and so left at zero: {first_few(names[j] for j in constant)}.")
    return sd, centre


def _ranges(x: Any) -> Floats:
    return (x.max(axis=0) - x.min(axis=0)).toarray().ravel()


def _cross_validate(
    problem: PathProblem,
    whole: BreslowLoss,
    sample: Sample,
    penalties: Floats,
    folds: int,
    seed: Seed,
) -> tuple[Floats, bool]:
    """Verweij and van Houwelingen's (1993) deviance and its error; and whether all converged.

    A fold scores what it adds to the likelihood of the rest, so it needs no events of its own.
    """
    n_clusters, n = len(sample.clusters), sample.counts.subjects
    eventful = np.bincount(sample.cluster, whole.by_spell, n_clusters) > 0
    if folds > n_clusters or eventful.sum() < 2:
        raise DataError(
            f"{folds} folds need as many subjects or clusters, two of them with events; there are "
            f"{n_clusters:,}, and {eventful.sum():,} with events. Pass fewer folds, or folds=None."
        )
    if eventful.sum() < folds:
        caution(f"Some of the {folds} folds have no events, so the choice of penalty is unstable.")
    fold = np.empty(n_clusters, np.int64)
    fold[np.lexsort([np.random.default_rng(seed).random(n_clusters), eventful])] = (
        np.arange(n_clusters) % folds
    )
    scores, converged = np.empty((folds, len(penalties))), True
    for k in range(folds):
        rest = sample.resampled((fold != k).astype(np.float64))
        size = np.count_nonzero(np.bincount(sample.spells.subject, rest.copies))
        loss = BreslowLoss(whole.sets, rest.weight, rest.event_weight, int(size))
        for j, point in enumerate(problem.follow(loss, penalties)):
            scores[k, j] = 2 * folds * (whole(point.loss.eta).value - point.loss.value * size / n)
            converged &= point.converged
    # The error is that of the change from the largest penalty, in which the folds' sizes cancel.
    error = (scores - scores[:, :1]).std(axis=0, ddof=1) / np.sqrt(folds)
    return np.array([scores.mean(axis=0), error]), converged
