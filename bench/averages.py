"""Standardised means on the registry extract, against the proportional fit that they follow."""

import time
import warnings

import numpy as np
from _extract import WIDE, build, extract
from _harness import Row, main, seconds

import recurx as rx

SETTINGS = {"drug": [0, 1]}
YEARS = 365.25 * np.arange(1, 6)


def timed(call):
    began = time.perf_counter()
    return call(), time.perf_counter() - began


def rows(quick):
    warnings.simplefilter("ignore", rx.DataWarning)
    n = 5_000 if quick else 1_000_000
    data, found = build(extract(n)), []
    rx.proportional_rates(build(extract(1_000)), WIDE).predict_average(SETTINGS, YEARS)
    for case, times in {"at 5 years": YEARS[-1:], "at each of 5 years": YEARS}.items():
        fits, averages = [], []
        for _ in range(1 if quick else 2):  # a new fit each time, so that nothing is cached
            fit, taken = timed(lambda: rx.proportional_rates(data, WIDE))
            fits.append(taken)
            table, taken = timed(lambda f=fit, t=times: f.predict_average(SETTINGS, t))
            averages.append(taken)
        found.append(
            Row(
                f"{n:,} subjects, 53 columns, 2 settings, 2 event types, {case}",
                "time of predict_average over that of the fit",
                min(averages) / min(fits),
                f"{seconds(min(averages))} and {seconds(min(fits))}",
                at_most=None if quick else 1.0,
            )
        )
    off, on = table["estimate"].to_numpy().reshape(2, -1)
    error = np.abs(on / off / np.exp(fit.params["drug"]) - 1).max()
    measure = "relative distance of the means' ratio from exp(coefficient)"
    return [*found, Row("the same", measure, error, at_most=1e-9, unit="")]


if __name__ == "__main__":
    main("Standardised means", rows)
