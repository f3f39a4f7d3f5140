"""Cohorts with a known truth, the ways to record them, and the models to fit. Time is in years."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import recurx as rx
from recurx.simulate import observe_at_visits, round_times

Rng = np.random.Generator
UNITS = {"days": 1 / 365, "weeks": 1 / 52, "months": 1 / 12}
TIMES = ("exact", *UNITS)
WAYS = (*TIMES, "scheduled visits", "the ill seen more")
EFFECT, SLOPE, FRAILTY, SHAPE, HORIZON = 0.5, 0.3, 0.5, 1.5, 2.0


def _subjects(n: int, rng: Rng) -> pd.DataFrame:
    columns = {"exit": rng.uniform(1, 5, n), "ill": rng.integers(2, size=n), "x": rng.random(n)}
    return pd.DataFrame({"id": np.arange(n), **columns})


def _poisson(subjects: pd.DataFrame, rate: Any, rng: Rng) -> pd.DataFrame:
    """Events at a constant rate times a gamma frailty."""
    end = subjects["exit"].to_numpy()
    frailty = rng.gamma(1 / FRAILTY, FRAILTY, len(end))
    who = np.repeat(np.arange(len(end)), rng.poisson(frailty * rate * end))
    return pd.DataFrame({"id": who, "time": end[who] * (1 - rng.random(len(who)))})


def _with_rate(rate: Callable[[pd.DataFrame], Any], n: int, rng: Rng) -> rx.EventData:
    subjects = _subjects(n, rng)
    return rx.EventData.from_events(subjects, _poisson(subjects, rate(subjects), rng))


def _independent_types(n: int, rng: Rng) -> rx.EventData:
    """With one binary covariate and a constant rate, both kinds of margin hold."""
    subjects = _subjects(n, rng)
    logs = [_poisson(subjects, 0.3 + 0.6 * subjects.ill, rng).assign(type=k) for k in (1, 2)]
    return rx.EventData.from_events(subjects, pd.concat(logs), event_type="type")


def _renewals(n: int, rng: Rng) -> rx.EventData:
    """Weibull gaps, whose hazards are proportional and whose times are accelerated."""
    subjects = _subjects(n, rng)
    scale = np.exp(-EFFECT / SHAPE * subjects.ill.to_numpy())
    times = np.cumsum(scale[:, None] * rng.weibull(SHAPE, (n, 30)), axis=1)
    who, k = np.nonzero(times <= subjects["exit"].to_numpy()[:, None])
    return rx.EventData.from_events(subjects, {"id": who, "time": times[who, k]})


def _markov(n: int, rng: Rng) -> rx.EventData:
    """Each of the first three events raises the rate by a third."""
    return rx.simulate.markov_trial(
        n,
        treatment_effect=EFFECT,
        omitted_effect=0,
        event_effect=np.log(4 / 3),
        max_steps=3,
        initial_rate=1.0,
        seed=rng,
    )


def _joint(n: int, rng: Rng) -> rx.EventData:
    tables = rx.simulate.joint_cohort(n, follow_up=rng.uniform(1, 5, n), seed=rng, n_threads=1)
    return rx.EventData.from_events(**tables, event_type="type")


COHORTS: dict[str, Callable[[int, Rng], rx.EventData]] = {
    "multiplied": partial(_with_rate, lambda s: 0.7 * np.exp(EFFECT * s.ill + SLOPE * s.x)),
    "added": partial(_with_rate, lambda s: 0.6 + EFFECT * s.ill + SLOPE * s.x),
    "both": partial(_with_rate, lambda s: 0.7 * np.exp(EFFECT * s.ill) + SLOPE * s.x),
    "deaths": lambda n, rng: rx.simulate.terminal_trial(n, seed=rng),
    "markov": _markov,
    "renewals": _renewals,
    "types": _independent_types,
    "joint": _joint,
}


def record(data: rx.EventData, way: str, visits: bool, rng: Rng) -> rx.EventData:
    """Visits come twice a year, and see ``lab``: ``x`` plus a drift that the baseline absorbs."""
    if visits:
        plans: dict[str, dict[str, Any]] = {
            "scheduled visits": {"every": 0.5},
            "the ill seen more": {"rate": lambda s: 4 / 3 * 2.0**s.ill},
        }
        lab = {"lab": lambda seen: seen.x + np.exp(-seen.time)}
        data = observe_at_visits(data, lab, **plans.get(way, {"rate": 2.0}), seed=rng)
    return round_times(data, UNITS[way]) if way in UNITS else data


class Model(NamedTuple):
    """``measure`` gives an estimate and its standard error, or a p-value if there is no truth."""

    label: str
    cohort: str
    measure: Callable[[rx.EventData], Any]
    truth: float | None
    share: float = 1.0
    """Of the runs asked for; less for a costly model."""
    visits: bool = False

    @property
    def ways(self) -> tuple[str, ...]:
        return WAYS if self.visits else TIMES


def _term(name: str, model: Callable[..., Any], *formulas: str, **options: Any) -> Any:
    def measure(data: rx.EventData) -> tuple[float, float]:
        fit = model(data, *formulas, **options, n_threads=1)
        return fit.params[name], fit.bse[name]

    return measure


def _mean(by: str, data: rx.EventData) -> tuple[float, float]:
    """That of the group at zero."""
    point = rx.mean_function(data, by, n_threads=1).at([HORIZON]).iloc[0]
    return point["estimate"], point["se"]


def _frailty_variance(data: rx.EventData) -> tuple[float, float]:
    fit = rx.frailty_rates(data, "ill + x", n_threads=1)
    return fit.frailty_variance, fit.frailty_variance_se


def _margins(model: Callable[..., Any], data: rx.EventData) -> list[Any]:
    return [model(data.select(k), "ill", n_threads=1) for k in (1, 2)]


def _near_ratio(model: Callable[..., Any], data: rx.EventData) -> tuple[float, float]:
    """The log ratio of pairs within a week or so to the others."""
    fit = rx.rate_ratio(*_margins(model, data), "I(lag <= 0.025)", link="log", n_threads=1)
    return fit.params.iloc[1], fit.bse.iloc[1]


def _independence(model: Callable[..., Any], data: rx.EventData) -> float:
    return rx.independence_test(*_margins(model, data), grid=10, seed=0, n_threads=1).pvalue


def _check(check: Callable[..., Any], model: Callable[..., Any], data: rx.EventData) -> float:
    return check(model(data, "ill + x", n_threads=1), n_points=20, seed=0, n_threads=1).pvalue


_RATES, _ADDITIVE, _BOTH = (
    rx.proportional_rates,
    rx.additive_rates,
    rx.additive_multiplicative_rates,
)
_STATES = {"marker": "w", "health": "v", "absorbing": [4]}
#: The controls' mean by the horizon: with deaths, 1 / 0.2 times their chance of having died.
_MEAN = 0.7 * HORIZON * np.expm1(SLOPE) / SLOPE
_MEAN_WITH_DEATHS = (1 - (1 + FRAILTY * 0.2 * HORIZON) ** (-1 / FRAILTY)) / 0.2

MODELS = {
    "mean": Model("Mean function", "multiplied", partial(_mean, "ill"), _MEAN),
    "mean_deaths": Model(
        "Mean function, deaths", "deaths", partial(_mean, "trt"), _MEAN_WITH_DEATHS
    ),
    "breslow": Model(
        "Proportional, Breslow", "multiplied", _term("ill", _RATES, "ill + x"), EFFECT
    ),
    "efron": Model(
        "Proportional, Efron", "multiplied", _term("ill", _RATES, "ill + x", ties="efron"), EFFECT
    ),
    "event_strata": Model(
        "Proportional, event strata", "markov", _term("trt", _RATES, "trt", event_strata=3), EFFECT
    ),
    "gap_clock": Model(
        "Proportional, gap clock", "renewals", _term("ill", _RATES, "ill", timescale="gap"), EFFECT
    ),
    "additive": Model("Additive", "added", _term("ill", _ADDITIVE, "ill + x"), EFFECT),
    "both": Model(
        "Additive-multiplicative",
        "both",
        _term("x", _BOTH, additive="x", multiplicative="ill"),
        SLOPE,
    ),
    "smoothed": Model(
        "Proportional, visits", "multiplied", _term("ill", _RATES, "ill + lab"), EFFECT, 0.25, True
    ),
    "smoothed_lab": Model(
        "Additive, visits: the lab value",
        "added",
        _term("lab", _ADDITIVE, "ill + lab"),
        SLOPE,
        0.25,
        True,
    ),
    "visit_rate": Model(
        "Proportional, `visit_rate`",
        "multiplied",
        _term("ill", _RATES, "ill + lab", visit_rate="ill"),
        EFFECT,
        0.25,
        True,
    ),
    "marginal": Model(
        "Marginal means", "deaths", _term("trt", rx.marginal_means, "trt"), np.log(0.75)
    ),
    "frailty": Model(
        "Frailty", "multiplied", _term("ill", rx.frailty_rates, "ill + x"), EFFECT, 0.5
    ),
    "frailty_variance": Model(
        "Frailty: its variance", "multiplied", _frailty_variance, FRAILTY, 0.5
    ),
    "aft": Model(
        "Gap-time AFT",
        "renewals",
        _term("ill", rx.gap_time_aft, "ill", zero_gaps="keep"),
        -EFFECT / SHAPE,
        0.5,
    ),
    "ratio": Model("Rate ratio, proportional", "types", partial(_near_ratio, _RATES), 0.0),
    "ratio_additive": Model("Rate ratio, additive", "types", partial(_near_ratio, _ADDITIVE), 0.0),
    "independence": Model(
        "Independence test", "types", partial(_independence, _ADDITIVE), None, 0.25
    ),
    "constancy": Model(
        "Constancy check", "multiplied", partial(_check, rx.check_constancy, _RATES), None, 0.5
    ),
    "constancy_additive": Model(
        "Constancy check, additive",
        "added",
        partial(_check, rx.check_constancy, _ADDITIVE),
        None,
        0.5,
    ),
    "form": Model("Form check", "multiplied", partial(_check, rx.check_form, _RATES), None, 0.5),
    "joint": Model(
        "Joint dynamic",
        "joint",
        _term("recurrent.w[T.4]", rx.joint_dynamic, "x1 + x2 + x3", **_STATES),
        1.0,
        0.25,
    ),
}
