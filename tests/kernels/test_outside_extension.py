"""Build an extension outside the package against whichever recurx is installed, and call it."""

import shutil
import subprocess
import sys
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path

import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval2d
from numpy.testing import assert_allclose
from twins import kernels as twins

import recurx
from recurx.kernels import RiskSets

SETUP = """
from Cython.Build import cythonize
from setuptools import setup

setup(ext_modules=cythonize("outside.pyx", language_level=3))
"""


@pytest.fixture(scope="module")
def outside(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outside")
    shutil.copy(Path(__file__).with_name("outside.pyx"), folder)
    command = [sys.executable, "-c", SETUP, "--quiet", "build_ext", "--inplace"]
    subprocess.run(command, cwd=folder, check=True)
    (path,) = (p for p in folder.iterdir() if p.suffix in (".so", ".pyd"))
    spec = spec_from_file_location("outside", path)
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def test_the_package_is_marked_as_typed():
    assert Path(recurx.__file__).with_name("py.typed").exists()


def test_risk_sets(outside, rows):
    sets = RiskSets(rows.start, rows.stop, rows.event, strata=rows.strata, weights=rows.weights)
    (enter, leave), m, ok = sets.ranges, len(sets.times), outside.STATUS["ok"]
    at_risk = (enter <= np.arange(m)[:, None]) & (np.arange(m)[:, None] < leave)
    sums, integrals, loss = np.ones((m, 3)), np.ones((300, 3)), np.ones(601)
    assert outside.sums(enter, leave, m, rows.x, sums, False) == ok
    assert_allclose(sums, at_risk @ rows.x, atol=1e-12)
    assert outside.sums(enter, leave, m, sums, integrals, True) == ok
    assert_allclose(integrals, at_risk.T @ sums, atol=1e-10)
    assert outside.loss(enter, leave, m, rows.event, rows.weights, rows.eta + 800, loss) == ok
    assert_allclose(loss, np.hstack(sets.loss(rows.eta)), atol=1e-10)

    invalid = outside.STATUS["invalid"]
    for bad in (
        (enter - 1, leave, m),
        (enter, leave, m - 1),
        (leave, enter, m),
        (enter, leave, 2**62),
    ):
        assert outside.sums(*bad, rows.x, sums, False) == invalid
        assert outside.sums(*bad, sums, integrals, True) == invalid
        assert outside.loss(*bad, rows.event, None, rows.eta, loss) == invalid
    assert outside.sums(enter, leave, m, rows.x, None, False) == invalid
    assert outside.loss(enter, enter, m, rows.event, None, rows.eta, loss) == invalid
    status = outside.loss(enter, leave, m, rows.event, rows.weights, rows.eta * np.nan, loss)
    assert status == outside.STATUS["not finite"]


@pytest.mark.parametrize("power", range(4))
def test_smoothed_sums(outside, rows, power):
    times, at, out = np.sort(rows.stop), np.linspace(-5, 40, 17), np.ones((17, 3))
    assert outside.smoothed(times, rows.x, at, 2.3, power, out) == outside.STATUS["ok"]
    assert_allclose(out, twins.smoothed_sums(times, rows.x, at, 2.3, power), atol=1e-11)
    for bad in (
        (rows.stop, rows.x, at, 1, 1),
        (times, rows.x, at, 0, 1),
        (times, rows.x, at, 1, 4),
    ):
        assert outside.smoothed(*bad, out) == outside.STATUS["invalid"]


@pytest.mark.parametrize("bandwidth", [0.002, 0.5])
def test_gehan_loss(outside, rows, bandwidth, instruction_set):
    e, out = np.sort(rows.eta.round(1).repeat(2)), np.ones(13)
    event, x, weights = np.tile(rows.event, 2), np.tile(rows.x, (2, 1)), np.tile(rows.weights, 2)
    assert outside.gehan(e, event, x, weights, bandwidth, out) == outside.STATUS["ok"]
    value, gradient, hessian = twins.gehan_loss(e, event, x, weights, bandwidth, True)
    assert_allclose(out, [value, *gradient, *hessian.ravel()], rtol=1e-7)
    for bad in ((e[::-1].copy(), event, x), (e, event, x * np.nan)):
        assert outside.gehan(*bad, None, bandwidth, out) == outside.STATUS["invalid"]


@pytest.mark.parametrize(("order", "lag"), [(1, -np.inf), (3, 0), (6, 1), (9, 0), (16, -4)])
def test_pair_integrals(outside, margins, order, lag):
    s, t = (m._replace(times=np.sort(m.times)) for m in margins)
    coef, out = np.random.default_rng(0).normal(size=(order, order)), np.ones(50)
    assert outside.pairs(s, t, 0, 40, coef, lag, out) == outside.STATUS["ok"]
    wanted = twins.pair_integrals(lambda a, b: chebval2d(a / 20 - 1, b / 20 - 1, coef), s, t, lag)
    assert_allclose(out, wanted, atol=1e-9)
    for bad in ((*margins, 0, 40, coef), (s, t, 0, 30, coef), (s, t, 0, 40, np.eye(17))):
        assert outside.pairs(*bad, lag, out) == outside.STATUS["invalid"]
