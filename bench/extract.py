"""A registry's model on a registry's extract, beside one fit of PyPI survival's coxph.

python bench/extract.py [--quick]

recurx starts from the raw tables: text ids, dates, text factors and a drug that starts and stops.
The peer is handed rows that are cut, coded and numbered already.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from _extract import FIXED, HOSPITALS, WIDE, build, extract
from _harness import Row, best_times, main, seconds
from proportional import Answer, peer

import recurx as rx
from recurx._data.frames import read_columns
from recurx._inference.result import fitted_model


def ours(tables: dict[str, pd.DataFrame], formula: str) -> Answer:
    fit = rx.proportional_rates(build(tables), formula)
    return fit.params.to_numpy(), fit.bse.to_numpy()


def ready_made(data: rx.EventData, fit: rx.Result) -> pd.DataFrame:
    """Counting-process rows with the fit's own columns, and the event type as the stratum."""
    rows, encoder = data.to_frame(), fitted_model(fit).encoder
    matrix = encoder.encode(*read_columns(rows, encoder.variables))[0]
    names = [f"x{j}" for j in range(matrix.shape[1])]
    frame = pd.DataFrame(matrix, columns=names).assign(
        id=pd.factorize(rows["id"])[0],
        site=pd.factorize(rows["cause"])[0],
        **{name: rows[name] for name in ("start", "stop", "event")},
    )
    frame.attrs["coefficients"] = names
    return frame


def further_jobs(data: rx.EventData, fit: rx.Result) -> dict[str, tuple[Callable[[], Any], float]]:
    """Each job, from built data or fitted margins, and the share of the peer's time it may take."""
    heart, lung = data.select("heart"), data.select("lung")
    margins = [rx.proportional_rates(each, WIDE) for each in (heart, lung)]
    return {
        "frailty_rates": (lambda: rx.frailty_rates(data, WIDE).bse, 0.1),
        "gap_time_aft, one type": (
            lambda: rx.gap_time_aft(heart, FIXED, zero_gaps="keep").bse,
            0.1,
        ),
        'rate_ratio("1 + lag")': (lambda: rx.rate_ratio(*margins, "1 + lag").bse, 0.1),
        'rate_ratio("bs(lag, df=5)")': (lambda: rx.rate_ratio(*margins, "bs(lag, df=5)").bse, 0.25),
        "independence_test": (lambda: rx.independence_test(*margins, seed=0), 0.25),
        "check_constancy": (lambda: rx.check_constancy(fit, seed=0), 0.25),
    }


def measured(n: int, many: int, *, targets: bool) -> list[Row]:
    def target(value: float) -> float | None:
        return value if targets else None

    tables, case = extract(n, n_hospitals=many // 10), f"{n:,} subjects"
    data = build(tables)
    fit = rx.proportional_rates(data, WIDE)
    hospitals = {
        f"{many // 10:,} hospitals": (partial(ours, tables, HOSPITALS), 1.5),
        f"{many:,} hospitals": (partial(ours, extract(n, n_hospitals=many), HOSPITALS), 5),
    }
    jobs = further_jobs(data, fit)
    contenders = {name: job for name, (job, _) in (hospitals | jobs).items()}
    contenders |= {
        "recurx": partial(ours, tables, WIDE),
        "build": partial(build, tables),
        "survival": partial(peer, ready_made(data, fit)),
    }
    timings = best_times(contenders, repeats=5 if targets else 1, budget=3.0)
    own, other = timings["recurx"], timings["survival"]
    difference = np.abs(np.subtract(own.result, other.result)).max()
    times = (
        f"{seconds(own.seconds)}, of which {seconds(timings['build'].seconds)} in from_events, "
        f"against {seconds(other.seconds)}"
    )
    wide = f"{case}, {len(fit.params)} columns"
    found = [
        Row(wide, "speed-up over survival", other.seconds / own.seconds, times, target(30)),
        Row(wide, "largest difference in an estimate or SE", difference, at_most=1e-6, unit=""),
    ]
    for group, base, measure in [
        (hospitals, own, f"time over that of {len(fit.params)} columns"),
        (jobs, other, "time over survival's one fit"),
    ]:
        for name, (_, limit) in group.items():
            taken = timings[name].seconds
            share = taken / base.seconds
            found.append(
                Row(f"{case}, {name}", measure, share, seconds(taken), at_most=target(limit))
            )
    return found


def rows(quick: bool = False) -> list[Row]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rx.DataWarning)
        peer(rx.simulate.registry(50, seed=1))
        return measured(1500, 50, targets=False) if quick else measured(100_000, 3000, targets=True)


if __name__ == "__main__":
    main("A registry's extract", rows)
