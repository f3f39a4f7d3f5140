"""Every model behind one call, and a cohort that all of them can fit.

A new model gets a row in `MODELS`, and the tests in every_model/ then hold it to the same rules.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import recurx as rx

TIMES = np.array([3.5, 11.5, 19.5])


class Cohort(NamedTuple):
    subjects: pd.DataFrame
    events: pd.DataFrame
    changes: pd.DataFrame
    visits: pd.DataFrame

    def data(self, **options):
        defaults = {"entry": "entry", "terminal": "died"}
        return rx.EventData.from_events(**self._asdict(), **defaults | options)

    def rows(self):
        """The same as intervals, without the visits."""
        return self.data().to_frame()

    def each(self, change):
        return Cohort(*map(change, self))

    def assign(self, **columns):
        return self._replace(subjects=self.subjects.assign(**columns))

    def with_event(self, id, time):
        """One more event, at which the covariate of the visits is seen."""
        extra = pd.DataFrame({"id": [id], "time": [time], "v": [0.0]})
        return self._replace(events=pd.concat([self.events, extra], ignore_index=True))

    def retimed(self, change):
        def convert(table):
            names = table.columns.intersection(["entry", "exit", "time"])
            return table.assign(**{name: change(table[name]) for name in names})

        return self.each(convert)


def from_rows(rows, **options):
    return rx.EventData.from_intervals(rows, **{"terminal": "terminal"} | options)


def cohort(seed=0, n=40, days=24):
    """Whole days, so many ties; deaths; a marker m that changes, and v seen only at visits.

    Covariates are multiples of 1/64, which float32 and a CSV file hold exactly.
    """
    rng, ids = np.random.default_rng(seed), np.arange(n)

    def normal(size):
        return np.round(rng.normal(0, 32, size)) / 64

    exit = np.where(ids < 6, days, rng.integers(days // 3, days + 1, n))
    subjects = pd.DataFrame({"id": ids, "entry": 0, "exit": exit, "x": normal(n), "arm": ids % 2})
    subjects = subjects.assign(
        died=(ids % 5 == 4) & (exit < days), site=np.array(["a", "b", "c"])[ids % 3], m=ids // 2 % 2
    )

    def on_days(chance):
        happens = (rng.random((n, days)) < chance) & (np.arange(days) < exit[:, None])
        who, day = np.nonzero(happens)
        return pd.DataFrame({"id": who, "time": day + 1})

    events = on_days(3.5 / days * np.exp(0.4 * subjects.x.to_numpy())[:, None])
    changes, visits = on_days(2 / days), on_days(6 / days)
    changes = changes[changes.time < exit[changes.id]].reset_index(drop=True)
    changes["m"] = (subjects.m.to_numpy()[changes.id] + changes.groupby("id").cumcount() + 1) % 2
    visits = pd.concat(
        [pd.DataFrame({"id": ids, "time": 0}), visits.assign(time=visits.time - 0.5)]
    )
    events["v"], visits["v"] = normal(len(events)), normal(len(visits))
    return Cohort(subjects, events, changes, visits.reset_index(drop=True))


def _means(data, formula, **options):
    """Groups stand in for terms."""
    return rx.mean_function(data, by="arm" if "arm" in formula else None, **options)


def _mixed(data, formula, **options):
    first, _, rest = formula.partition(" + ")
    return rx.additive_multiplicative_rates(
        data, multiplicative=first, additive=rest or "1", **options
    )


def _with_visits(model, data, formula, **options):
    return model(data, f"{formula} + v", **{"bandwidth": 6.0} | options)


def _ratio(margin, form, data, formula, **options):
    shared = {
        name: options.pop(name)
        for name in ("strata", "cluster", "weights", "tau")
        if name in options
    }
    shared |= {name: options[name] for name in ("missing", "n_threads") if name in options}
    first = margin(data, formula, **shared)
    return rx.rate_ratio(first, None, form, **options)


def _joint_frailty(data, formula, init=None, **options):
    """The events' part, which has the formula's terms."""
    options |= {"terminal": "1", "baseline": "constant", "power": 1}
    init = None if init is None else np.asarray(init)
    return rx.joint_frailty(data, formula, init=init, **options).recurrent


@dataclass(frozen=True)
class Model:
    name: str
    fit: Callable
    """``fit(data, formula, **options)``"""
    lacks: str = ""
    """The options, and the traits named in the tests, that the model does not have."""

    def __call__(self, data, formula="x + arm", **options):
        return self.fit(data.data() if isinstance(data, Cohort) else data, formula, **options)

    def has(self, *traits):
        return not set(traits) & set(self.lacks.split())


# "intervals": fits data without visits. "terms": has the formula's coefficients.
# "any_origin": a covariate's origin is immaterial. "late_entry", "gaps": accepts them.
# "free_baseline": time at which nobody else is at risk says nothing of the terms.
MODELS = [
    Model("mean", _means, "formula terms strata max_iter variance predict offset"),
    Model("proportional", rx.proportional_rates),
    Model("efron", partial(rx.proportional_rates, ties="efron"), "copies"),
    Model(
        "conditional", partial(rx.proportional_rates, event_strata=2, timescale="gap"), "predict"
    ),
    Model("softplus", partial(rx.proportional_rates, link="softplus"), "any_origin"),
    Model("additive", rx.additive_rates, "max_iter offset"),
    Model("mixed", _mixed),
    Model("additive_visits", partial(_with_visits, rx.additive_rates), "intervals max_iter offset"),
    Model("proportional_visits", partial(_with_visits, rx.proportional_rates), "intervals"),
    Model("hazards", partial(rx.proportional_hazards, outcome=[1, 2, 3]), "all_events"),
    Model("frailty", rx.frailty_rates),
    Model("counts", rx.count_regression, "any_origin free_baseline"),
    Model("joint_frailty", _joint_frailty, "free_baseline"),
    Model("marginal", rx.marginal_means, "late_entry gaps"),
    Model("gap_time", rx.gap_time_aft, "strata gaps rates"),
    Model("ratio", partial(_ratio, rx.proportional_rates, "1"), "terms predict offset"),
    Model("additive_ratio", partial(_ratio, rx.additive_rates, "1 + lag"), "terms predict offset"),
    Model("joint", partial(rx.joint_dynamic, marker="m"), "strata predict offset"),
]


def every_model(*traits):
    """Run a test for each model that has these traits."""
    chosen = [model for model in MODELS if model.has(*traits)]
    # The cohort has no frailty, which leaves the joint frailty's power unknown.
    quiet = pytest.mark.filterwarnings("ignore:The frailty variance is estimated as 0")
    return pytest.mark.parametrize(
        "model", [pytest.param(model, id=model.name, marks=quiet) for model in chosen]
    )


def numbers(result, times=TIMES):
    """Estimates in the first row, and their standard errors in the second."""
    if not isinstance(result, rx.Result):
        return result.at(times)[["estimate", "se"]].to_numpy().T
    return np.array([result.params, result.bse])


@cache
def reference(model):
    """The fit to the default cohort."""
    return model(cohort())


def assert_same(result, expected, rtol=1e-6):
    found, wanted = numbers(result), numbers(expected)
    assert np.isfinite(wanted).all()
    np.testing.assert_allclose(found, wanted, rtol=rtol, atol=rtol * 1e-3)
