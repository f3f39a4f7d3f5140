"""Marginal means, the frailty fit and the checks, beside a proportional rates fit.

python bench/death.py [--quick]
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from _harness import Row, best_times, main, megabytes, peak_memory, seconds

import recurx as rx

TERMS = "x1 + x2 + x3 + x4 + x5"
SHARE_DYING = 0.3

#: Each model, and the most that it may take in proportional rates fits.
MODELS: dict[str, tuple[Callable[[rx.EventData], Any], float | None]] = {
    "marginal_means": (partial(rx.marginal_means, formula=TERMS), 5),
    "marginal_means, 8 censoring strata": (
        partial(rx.marginal_means, formula=TERMS, censoring_strata=["x1", "x3", "x5"]),
        5,
    ),
    "frailty_rates": (partial(rx.frailty_rates, formula=TERMS), 20),
}


def registry(n: int, share_dying: float = SHARE_DYING) -> rx.EventData:
    """A registry in which some of the follow-ups end in death."""
    frame = rx.simulate.registry(n, seed=0)
    chosen = np.random.default_rng(1).random(len(frame)) < share_dying
    frame["dies"] = chosen & (frame["event"] == 0)
    return rx.EventData.from_intervals(frame, terminal="dies")


def rows(quick: bool = False) -> list[Row]:
    n = 50_000 if quick else 1_000_000
    case, (small, tenth, data) = f"{n:,} subjects", map(registry, (200, n // 10, n))
    contenders = {"plain": partial(rx.proportional_rates, data, TERMS)}
    contenders |= {name: partial(model, data) for name, (model, _) in MODELS.items()}
    timings = best_times(contenders, repeats=3, budget=15)
    plain = timings["plain"]

    def against_plain(name: str, took: float, target: float | None = None) -> Row:
        times = f"{seconds(took)} against {seconds(plain.seconds)}, both from the built data"
        measure = f"{name}: time over proportional_rates"
        return Row(case, measure, took / plain.seconds, times, at_most=None if quick else target)

    found = [against_plain(name, timings[name].seconds, most) for name, (_, most) in MODELS.items()]
    for name in ("marginal_means", "frailty_rates"):
        low, high = (peak_memory(MODELS[name][0], part, warm_up=small) for part in (tenth, data))
        found.append(
            Row(
                f"{n // 10:,} to {case}",
                f"{name}: growth in peak memory",
                high / max(low, 1),
                f"{megabytes(low)} to {megabytes(high)}",
                at_most=None if quick else 12,
            )
        )

    others = {
        "mean_function with SEs at every event time": lambda: len(rx.mean_function(data).at()),
        "check_constancy of 5 terms": partial(rx.check_constancy, plain.result, seed=0),
        "check_form of 1 term": partial(rx.check_form, plain.result, "x2", seed=0),
    }
    found += [against_plain(name, t.seconds) for name, t in best_times(others, repeats=1).items()]

    frailty, immortal = timings["frailty_rates"].result, rx.marginal_means(registry(n, 0), TERMS)
    difference = max(
        (immortal.params - plain.result.params).abs().max(),
        (immortal.bse - plain.result.bse).abs().max(),
    )
    error = abs(frailty.frailty_variance - 0.5) / frailty.frailty_variance_se
    estimate = f"{frailty.frailty_variance:.4f} against 0.5"
    same = "marginal_means without deaths: largest difference from proportional_rates"
    return [
        *found,
        Row(case, same, difference, at_most=1e-8, unit=""),
        Row(case, "error of the frailty variance", error, estimate, at_most=4, unit=" SE"),
    ]


if __name__ == "__main__":
    main("Death, frailty and model checks", rows)
