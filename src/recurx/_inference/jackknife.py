"""The one-step jackknife over clusters, for any estimating equation.

A cluster is taken out of everything, the risk sets and the information too, and one Newton step is
made from the estimate. That costs a pass over the data, so the number of such clusters is bounded:
where there are more, they are the most influential. For a small cluster the step is its influence
over the share of the sample that remains, to first order in its own share.
"""

import numpy as np

from recurx._core.types import Bools, Floats, Ints
from recurx._errors import DataError, caution, first_few, holding_warnings
from recurx._inference.equation import EstimatingEquation
from recurx._inference.progress import stage
from recurx._inference.variance import Variance

#: The passes allowed: as many as this many subjects and events make, within these limits.
_WORK, _FEWEST, _MOST = 4_000_000, 50, 500


def jackknife(
    equation: EstimatingEquation, params: Floats, derivative: Floats, influence: Floats
) -> Variance:
    """The spread of the steps about the estimate, for t intervals."""
    size = equation.clusters()
    if (n := int(np.count_nonzero(size))) < 2:
        raise DataError("The jackknife needs at least two clusters with weight.")
    share, units = size.to_numpy() / size.sum(), np.sqrt(np.abs(derivative.diagonal()))
    steps, unknown = influence / (share[:, None] - 1), np.zeros(len(params), np.bool_)
    chosen = _influential(equation, share, influence) if len(params) else np.arange(0)
    with stage(len(chosen), "jackknife") as bar:
        # Where the solver stopped short of a root, its own next step is no cluster's doing.
        rest = _step(equation, params, units)[0] if len(chosen) else 0.0
        for cluster in chosen:
            copies = np.ones(len(share))
            copies[cluster] = 0.0
            try:
                with holding_warnings():
                    step, lost = _step(equation.reweighted(copies), params, units)
            except DataError as error:
                raise DataError(
                    f"The jackknife cannot leave out cluster {size.index[cluster]}: {error}"
                ) from None
            steps[cluster], unknown = step - rest, unknown | lost
            bar.update()
    if unknown.any():
        names = np.array([*equation.names, *equation.ancillary])[np.flatnonzero(unknown)]
        caution(
            f"{first_few(names)} cannot be estimated once a certain cluster is left out, so "
            "its standard error is too small. A factor of the clusters can go in strata=."
        )
    df = _degrees_of_freedom(share, n)
    return Variance(steps.T @ steps * (n - 1) / n, f"jackknife, t on {df:,} df", df)


def _degrees_of_freedom(share: Floats, n: int) -> int:
    """Clusters - 1; or where their sizes differ widely, Satterthwaite's count of them less one.

    A step's expected square is proportional to share / (1 - share), so a few large clusters make
    up most of the variance, and it is known less well than their number suggests.
    """
    square = share / (1 - share)
    count = square.sum() ** 2 / (square @ square)
    return n - 1 if count > 0.75 * n else max(int(np.ceil(count - 1)), 1)


def _influential(equation: EstimatingEquation, share: Floats, influence: Floats) -> Ints:
    counts = equation.counts
    limit = int(np.clip(_WORK // (counts.subjects + counts.events), _FEWEST, _MOST))
    if len(present := np.flatnonzero(share)) <= limit:
        return present
    squares = np.square(influence)
    squares /= np.maximum(squares.sum(axis=0), np.finfo(float).tiny)
    share = np.maximum(share, squares.max(axis=1))
    largest = np.argpartition(share, -limit)[-limit:]
    return np.sort(largest[share[largest] > 1 / limit])


def _step(equation: EstimatingEquation, params: Floats, units: Floats) -> tuple[Floats, Bools]:
    """A Newton step in the directions that the data inform, and the parameters of the others."""
    if (point := equation(params)) is None:
        raise DataError("the model is not defined at the estimate.")
    left, values, right = np.linalg.svd(equation.derivative(point) / units / units[:, None])
    kept = values > 1e-10
    step = (point.score / units) @ left[:, kept] / values[kept] @ right[kept]
    return step / units, (np.abs(right[~kept]) > 1e-3).any(axis=0)
