"""The route that wide designs take against the plain one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import recurx as rx
from recurx._data.sample import Sample

FORMULA = "drug + sex + age + region + income + c0 + c1 + c2"
DESIGN = Sample.design


def answers(data, **options):
    fit = rx.frailty_rates(data, FORMULA, **options)
    return np.concatenate([fit.params, fit.bse, [fit.frailty_variance, fit.llf]])


@pytest.mark.parametrize("options", [{}, {"frailty_variance": 0.4, "cluster": "hospital"}])
def test_compact_design_and_climb_give_the_plain_fit(monkeypatch, options):
    tables = rx.simulate.extract(1500, n_hospitals=60, seed=1)
    data = rx.EventData.from_events(**tables, entry="entry", origin="entry", event_type="cause")
    monkeypatch.setattr("recurx._inference.equation._MANY_SCORES", 0)
    wide = answers(data, n_threads=1, **options)
    assert_array_equal(answers(data, n_threads=3, **options), wide)
    monkeypatch.setattr("recurx._inference.equation._MANY_SCORES", np.inf)
    monkeypatch.setattr("recurx._models.frailty.likelihood._MANY_COLUMNS", np.inf)
    monkeypatch.setattr(
        "recurx._data.sample.Sample.design",
        lambda self, formula, by_type, compact: DESIGN(self, formula, by_type),
    )
    # Both stop once the baseline is within 1e-7.
    assert_allclose(wide, answers(data, **options), rtol=5e-7, atol=1e-8)
