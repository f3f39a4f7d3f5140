"""The rate ratio beside its two marginal fits, and beside a dense double sum in NumPy."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _harness import Row, best_times, main, megabytes, peak_memory, seconds

import recurx as rx

Cohort = tuple[rx.EventData, rx.EventData]

TITLE = "Rate ratio"
FORMS: dict[str, dict[str, Any]] = {
    "constant": {},
    "piecewise": {"formula": "I(s < 2) * I(t < 2)", "link": "log"},
    "1 + lag": {"formula": "1 + lag", "link": "log"},
}
NON_SEPARABLE = "1 + I(1 / (1 + s * t + lag))"


def cohort(n: int, margins: str = "proportional") -> Cohort:
    """Continuous times, one exit, and about four events a subject of each type."""
    baseline = 0.2 if margins == "proportional" else 0.5
    data = rx.simulate.shared_frailty_pair(
        n, margins=margins, baseline=baseline, shared_exit=True, seed=1
    )
    return data.select(1), data.select(2)


def fit_margins(data: Cohort, model: Callable[..., Any] = rx.proportional_rates) -> tuple[Any, Any]:
    return model(data[0], "z1"), model(data[1], "z2")


def both_stages(data: Cohort) -> pd.Series:
    return rx.rate_ratio(*fit_margins(data), **FORMS["1 + lag"]).bse


def against_margins(
    n: int,
    contenders: Mapping[str, Callable[..., Any]],
    limit: float | None,
    margins: str = "proportional",
) -> Iterator[Row]:
    """Each second stage, standard errors included, over the two fits with their own."""
    model = rx.proportional_rates if margins == "proportional" else rx.additive_rates
    first_stage = partial(fit_margins, cohort(n, margins), model)
    fits = first_stage()
    tasks = {name: partial(task, *fits) for name, task in contenders.items()}
    times = best_times({"margins": first_stage, **tasks}, repeats=3, budget=5)
    base = times.pop("margins").seconds
    for name, timing in times.items():
        case = f"{name}, {n:,} subjects, {margins} margins"
        detail = f"{seconds(timing.seconds)} against {seconds(base)}"
        yield Row(
            case, "time over the two marginal fits", timing.seconds / base, detail, None, limit
        )


def dense_lag_fit(data: Cohort) -> np.ndarray:
    """Equation 4.10 for log rho = a + b lag, on the matrix of all two event times; no SEs."""
    frames, means, times = [each.to_frame() for each in data], [], []
    for frame, fit, z in zip(frames, fit_margins(data), ("z1", "z2"), strict=True):
        subjects = frame.groupby("id").agg(exit=("stop", "max"), z=(z, "first"))
        times.append(np.sort(frame.stop[frame.event == 1].to_numpy()))
        at_risk = subjects.exit.to_numpy()[:, None] >= times[-1]
        risk = at_risk * np.exp(subjects.z.to_numpy() * fit.params.iloc[0])[:, None]
        means.append(risk / risk.sum(axis=0))
    expected, lag = (means[0].T @ means[1]).ravel(), np.abs(times[0][:, None] - times[1]).ravel()
    own = frames[0].query("event == 1").merge(frames[1].query("event == 1"), on="id")
    seen = np.abs(own.stop_x - own.stop_y).to_numpy()
    theta = np.array([np.log(len(seen) / expected.sum()), 0.0])
    while True:
        rho = np.exp(theta[0] + theta[1] * seen)
        square = expected * np.exp(2 * theta[0] + 2 * theta[1] * lag)
        m0, m1, m2 = square.sum(), square @ lag, (square * lag) @ lag
        step = np.linalg.solve([[m0, m1], [m1, m2]], [rho.sum() - m0, rho @ seen - m1])
        theta += step
        if np.abs(step).max() < 1e-8:
            return theta


def against_dense(n: int) -> Iterator[Row]:
    data = cohort(n)
    tasks: dict[str, Callable[[], Any]] = {
        "ours": lambda: rx.rate_ratio(*fit_margins(data), **FORMS["1 + lag"]).params,
        "dense": partial(dense_lag_fit, data),
    }
    ours, dense = best_times(tasks, repeats=3, budget=2).values()
    case = f"1 + lag, {n:,} subjects"
    detail = f"{seconds(ours.seconds)} with SEs against {seconds(dense.seconds)} without"
    yield Row(case, "speed-up over dense NumPy", dense.seconds / ours.seconds, detail)
    gap = float(np.abs(ours.result - dense.result).max())
    yield Row(case, "largest difference in estimates", gap, at_most=1e-6, unit="")


def memory(n: int, limit: float | None) -> Row:
    small, large = (peak_memory(both_stages, cohort(k), warm_up=cohort(200)) for k in (n // 4, n))
    case, detail = f"1 + lag, {n:,} subjects", f"{megabytes(large)} against {megabytes(small)}"
    return Row(
        case, "peak memory over that of a quarter the size", large / small, detail, None, limit
    )


def rows(quick: bool) -> list[Row]:
    large, medium, small = (20_000, 2_000, 300) if quick else (1_000_000, 100_000, 2_000)
    fits = {name: partial(rx.rate_ratio, **options) for name, options in FORMS.items()}
    heavy: dict[str, Callable[..., Any]] = {
        "non-separable form": partial(rx.rate_ratio, formula=NON_SEPARABLE),
        "constant fit and its test, 1,000 draws on 20 by 20": lambda a, b: rx.rate_ratio(
            a, b
        ).goodness_of_fit(grid=20, n_draws=1000, seed=0),
    }
    return [
        *against_margins(large, fits, None if quick else 3),
        *against_margins(medium, heavy, None if quick else 100),
        *against_margins(medium, fits, None if quick else 3, "additive"),
        memory(large, None if quick else 4.4),
        *against_dense(small),
    ]


if __name__ == "__main__":
    main(TITLE, rows)
