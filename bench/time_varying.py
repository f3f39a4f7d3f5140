"""`time_varying` on the registry extract, beside the proportional fit with constant effects.

python bench/time_varying.py [--quick]
"""

from functools import partial

import numpy as np
from _extract import WIDE, build, extract
from _harness import Row, best_times, main, megabytes, peak_memory, seconds

import recurx as rx

CASES = {"binary": ("drug:log(t + 1)", 3), "continuous": ("age:log(t + 1)", 15)}


def registry(n):
    """With ages that all differ, so that they cannot be taken level by level."""
    tables = extract(n)
    subjects = tables["subjects"]
    age = subjects["age"] + np.random.default_rng(0).random(len(subjects))
    return build(tables | {"subjects": subjects.assign(age=age)})


def fit(data, terms=None):
    found = rx.proportional_rates(data, WIDE, time_varying=terms)
    return found.params, found.bse


def rows(quick):
    n = 10_000 if quick else 1_000_000
    data, found = registry(n), []
    fits = {"constant": partial(fit, data)}
    fits |= {name: partial(fit, data, terms) for name, (terms, _) in CASES.items()}
    times = best_times(fits, repeats=1 if quick else 2)
    plain, (params, bse) = times["constant"]
    for name, (terms, target) in CASES.items():
        case, (took, (own, _)) = f"{terms}, {n:,} subjects", times[name]
        detail = f"{seconds(took)} against {seconds(plain)}"
        target = None if quick else target
        found.append(Row(case, "time over the plain fit's", took / plain, detail, at_most=target))
        others = ~params.index.str.contains("drug|age")
        moved = ((own[params.index] - params) / bse)[others].abs().max()
        found.append(Row(case, "largest move of another coefficient", moved, unit=" se"))

    small, smaller = registry(n // 5), registry(n // 20)
    call = partial(fit, terms=CASES["continuous"][0])
    high, low = (peak_memory(call, each, warm_up=registry(2_000)) for each in (small, smaller))
    detail = f"{megabytes(high)} at {n // 5:,} subjects, {megabytes(low)} at {n // 20:,}"
    growth, target = high / max(low, 1), None if quick else 5
    return [*found, Row("continuous", "memory for 4x the subjects", growth, detail, at_most=target)]


if __name__ == "__main__":
    main("Time-varying effects", rows)
