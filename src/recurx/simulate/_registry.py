"""A registry-like frame of at-risk intervals, for examples and benchmarks."""

import numpy as np
import pandas as pd
from scipy.special import expit

from recurx._core.types import Array, Floats, Ints
from recurx._errors import check_count
from recurx.simulate._draws import Seed, successive_gaps, unit_gamma

EFFECTS = (-0.3, 0.2, 0.4, -0.1, 0.25)
FOLLOW_UP_DAYS = (365.0, 3650.0)
EVENTS_PER_SUBJECT = 3.0
FRAILTY_VARIANCE = 0.5


def registry(
    n: int,
    *,
    n_covariates: int = 5,
    whole_days: bool = False,
    changing: bool = False,
    n_strata: int = 1,
    seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a registry as a frame with about four rows a subject, sorted by id and time.

    Subjects are followed from day 0 for one to ten years. Their rate is a constant times
    ``exp(beta' x)`` times a gamma frailty of variance 0.5, so the proportional rates model holds
    and needs its robust variance.

    Parameters
    ----------
    n
        The number of subjects.
    n_covariates
        The number of columns ``x1, x2, ...``. The odd ones are 0 or 1 with equal chances; the even
        ones are standard normal.
    whole_days
        Round times up to whole days. A subject's events on one day become one event.
    changing
        Draw the covariates afresh on every row.
    n_strata
        Above 1, add a column ``site`` with this many values, each with its own baseline rate.
    seed
        An integer, a ``SeedSequence`` or a ``Generator``.

    Returns
    -------
    pandas.DataFrame
        Columns ``id``, ``start``, ``stop``, ``event`` and the covariates. The true coefficients
        are the dictionary ``frame.attrs["coefficients"]``.

    Examples
    --------
    >>> rx.simulate.registry(20, n_covariates=2, seed=0).columns.tolist()
    ['id', 'start', 'stop', 'event', 'x1', 'x2']
    """
    check_count("n", n, 1)
    check_count("n_covariates", n_covariates, 0)
    check_count("n_strata", n_strata, 1)
    rng = np.random.default_rng(seed)
    # Many covariates share out the same total effect, so that the counts keep their spread.
    beta = np.resize(EFFECTS, n_covariates) * np.sqrt(5 / max(n_covariates, 5))
    mean_risk = np.prod((1 + np.exp(beta[::2])) / 2) * np.exp(np.sum(beta[1::2] ** 2) / 2)

    follow_up = rng.uniform(*FOLLOW_UP_DAYS, n)
    baseline = unit_gamma(rng, FRAILTY_VARIANCE, n)
    baseline *= EVENTS_PER_SUBJECT / (np.mean(FOLLOW_UP_DAYS) * mean_risk)
    if n_strata > 1:
        site = rng.integers(n_strata, size=n)
        baseline *= 0.5 + site / (n_strata - 1)

    drawn: list[list[Array]] = [[] for _ in beta]

    def draw_rate(subjects: Ints, n_events: int) -> Floats:
        # A high risk ends its row sooner. Tilting the later draws by exp(beta' x) offsets that, so
        # x(t) keeps one distribution, independent of the frailty, and beta is the marginal effect.
        tilt = beta if n_events else np.zeros_like(beta)
        predictor = np.zeros(len(subjects))
        for j, values in enumerate(drawn):
            values.append(_covariate(rng, j, tilt[j], len(subjects)))
            predictor += beta[j] * values[-1]
        return baseline[subjects] * np.exp(predictor)

    if changing:
        rounds = successive_gaps(rng, follow_up, draw_rate)
    else:
        rate = draw_rate(np.arange(n), 0)
        rounds = successive_gaps(rng, follow_up, lambda subjects, _: rate[subjects])

    columns, n_rows, places = _intervals(rounds)
    for j, values in enumerate(drawn):
        columns[f"x{j + 1}"] = _scatter(values, places) if changing else values[0].repeat(n_rows)
        values.clear()
    if n_strata > 1:
        columns["site"] = site.repeat(n_rows)
    if whole_days:
        _round_to_days(columns)
    frame = pd.DataFrame(columns, copy=False)
    frame.attrs["coefficients"] = {f"x{j + 1}": float(value) for j, value in enumerate(beta)}
    return frame


def _covariate(rng: np.random.Generator, j: int, tilt: float, size: int) -> Array:
    """Draw column ``j`` from its distribution reweighted by ``exp(tilt * x)``."""
    if j % 2:
        return rng.normal(tilt, 1, size)
    return (rng.random(size) < expit(tilt)).astype(np.int64)


def _intervals(rounds: list[tuple[Ints, Floats]]) -> tuple[dict[str, Array], Ints, list[Ints]]:
    """The id, time and event columns; each subject's number of rows; and each round's rows."""
    n_rows = np.zeros(len(rounds[0][0]), dtype=np.int64)
    for subjects, _ in rounds:
        n_rows[subjects] += 1
    first = np.cumsum(n_rows) - n_rows
    places = [first[subjects] + k for k, (subjects, _) in enumerate(rounds)]
    stop = _scatter([ends for _, ends in rounds], places)
    start = np.roll(stop, 1)
    start[first] = 0
    event = np.ones(len(stop), dtype=np.int64)
    event[first + n_rows - 1] = 0
    ids = np.arange(len(n_rows)).repeat(n_rows)
    return {"id": ids, "start": start, "stop": stop, "event": event}, n_rows, places


def _scatter(parts: list[Array], places: list[Ints]) -> Array:
    column = np.empty(sum(map(len, places)), dtype=parts[0].dtype)
    for part, rows in zip(parts, places, strict=True):
        column[rows] = part
    return column


def _round_to_days(columns: dict[str, Array]) -> None:
    """Round times up, and remove the rows that this leaves with no length."""
    start, stop = (np.ceil(columns[name], out=columns[name]) for name in ("start", "stop"))
    keep = stop > start
    for name, values in columns.items():
        columns[name] = values[keep]
