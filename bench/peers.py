"""Proportional rates beside every Python peer, from 200 subjects up and with 50 covariates.

python bench/peers.py [--quick]

Each peer is timed from the frame to its standard errors, and stops at the size where it gets slow.
lifelines has no robust variance for such data, so it is asked for less than the others.
"""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from _harness import Row, best_times, main, seconds
from proportional import Answer, ours, peer

import recurx as rx


def covariates(frame: pd.DataFrame) -> list[str]:
    return list(frame.attrs["coefficients"])


def surpyval(frame: pd.DataFrame) -> Answer:
    from surpyval.recurrent import AndersenGill

    stop, ids, event = (frame[name].to_numpy() for name in ("stop", "id", "event"))
    z = frame[covariates(frame)].to_numpy(float)
    model = AndersenGill.fit(stop, z, i=ids, c=1 - event, tie_method="breslow")
    return np.asarray(model.params), np.asarray(model.standard_errors())


def lifelines(frame: pd.DataFrame) -> Answer:
    from lifelines import CoxTimeVaryingFitter

    model = CoxTimeVaryingFitter().fit(frame, id_col="id", event_col="event")
    return model.params_.to_numpy(), model.standard_errors_.to_numpy()


def statsmodels(frame: pd.DataFrame) -> Answer:
    from statsmodels.duration.hazard_regression import PHReg

    # PHReg counts a row as at risk at its own start, so the starts are moved just past it.
    entry = np.nextafter(frame["start"].to_numpy(), np.inf)
    model = PHReg(frame["stop"], frame[covariates(frame)], status=frame["event"], entry=entry)
    result = model.fit(groups=frame["id"])
    return np.asarray(result.params), np.asarray(result.bse)


#: Each peer, and the most subjects times covariates that it is given.
PEERS: dict[str, tuple[Callable[[pd.DataFrame], Answer], int]] = {
    "survival": (peer, 500_000),
    "surpyval": (surpyval, 500_000),
    "lifelines": (lifelines, 10_000),
    "statsmodels": (statsmodels, 10_000),
}


def compare(n: int, n_covariates: int) -> list[Row]:
    frame = rx.simulate.registry(n, n_covariates=n_covariates, seed=0)
    peers = {name: fit for name, (fit, limit) in PEERS.items() if n * n_covariates <= limit}
    contenders = {name: partial(fit, frame) for name, fit in {"recurx": ours, **peers}.items()}
    timings = best_times(contenders, repeats=30 if n < 5000 else 3, budget=2.0)
    own = timings.pop("recurx")
    return [
        Row(
            f"{n:,} subjects, {n_covariates} covariates",
            f"speed-up over {name}",
            other.seconds / own.seconds,
            f"{seconds(own.seconds)} against {seconds(other.seconds)}; estimates within "
            f"{np.abs(own.result[0] - other.result[0]).max():.0e}",
            at_least=1,
        )
        for name, other in timings.items()
    ]


def rows(quick: bool = False) -> list[Row]:
    sizes = [(200, 5)] if quick else [(200, 5), (2_000, 5), (20_000, 5), (200, 50), (10_000, 50)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        small = rx.simulate.registry(50, seed=1)
        for warm_up, _ in [(ours, 0), *PEERS.values()]:
            warm_up(small)
        return [row for size in sizes for row in compare(*size)]


if __name__ == "__main__":
    main("Python peers", rows)
