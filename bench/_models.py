"""Every model as a job on the extract, from the raw tables to the standard errors."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
from _extract import FIXED, WIDE, build

import recurx as rx

Tables = dict[str, pd.DataFrame]
NARROW = "sex + bs(age, df=5) + c0 + c1 + c2"


def _errors(model: Callable[..., Any], *given: Any, **options: Any) -> Any:
    return model(*given, **options).bse


def _mean_function(data: rx.EventData, **threads: Any) -> Any:
    return rx.mean_function(data, by="sex", **threads).at()["se"]


def _gap_time(data: rx.EventData, **threads: Any) -> Any:
    return rx.gap_time_aft(data.select("heart"), FIXED, zero_gaps="keep", **threads).bse


def _constancy(data: rx.EventData, **threads: Any) -> Any:
    fit = rx.proportional_rates(data, WIDE, **threads)
    return rx.check_constancy(fit, "drug", seed=0, **threads).pvalue


def _rate_ratio(data: rx.EventData, **threads: Any) -> Any:
    margins = [rx.proportional_rates(data.select(k), WIDE, **threads) for k in data.event_types]
    return rx.rate_ratio(*margins, "1 + lag", **threads).bse


MODELS: dict[str, Callable[..., Any]] = {
    "proportional_rates": partial(_errors, rx.proportional_rates, formula=WIDE),
    "additive_rates": partial(_errors, rx.additive_rates, formula=WIDE),
    "additive_multiplicative_rates, 10 columns": partial(
        _errors, rx.additive_multiplicative_rates, additive="drug", multiplicative=NARROW
    ),
    "count_regression": partial(_errors, rx.count_regression, formula=WIDE),
    "proportional_hazards": partial(_errors, rx.proportional_hazards, formula=WIDE),
    "marginal_means": partial(_errors, rx.marginal_means, formula=FIXED),
    "frailty_rates": partial(_errors, rx.frailty_rates, formula=WIDE),
    "joint_frailty": partial(_errors, rx.joint_frailty, formula=WIDE),
    "mean_function": _mean_function,
    "gap_time_aft": _gap_time,
    "rate_ratio, with its margins": _rate_ratio,
    "check_constancy, with its fit": _constancy,
}


def fit(name: str, tables: Tables, n_threads: int | None = None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rx.DataWarning)
        return MODELS[name](build(tables, n_threads=n_threads), n_threads=n_threads)
