"""Bars show in a terminal or a notebook, and ``progress`` means the same everywhere."""

import inspect
import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from types import SimpleNamespace

import pytest

import recurx as rx
from recurx._inference import progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def output_of(monkeypatch):
    """What a call writes to a stream, with bars that appear at once."""
    monkeypatch.setattr(progress, "DELAY", 0.0)

    def run(call, stream, **options):
        with monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            call(**options)
        return stream.getvalue()

    return run


@cache
def calls():
    """By name: a call, and the label of a bar that it must show."""
    data = rx.EventData.from_intervals(rx.simulate.registry(100, seed=0))
    rates = partial(rx.proportional_rates, data, "x1 + x2")
    gaps = partial(rx.gap_time_aft, rx.simulate.gap_times(60, seed=0), "z1")
    trial, visits = rx.simulate.terminal_trial(80, seed=0), rx.simulate.additive_visits(80, seed=0)
    pair = rx.simulate.shared_frailty_pair(80, seed=0)
    margins = [rx.proportional_rates(pair.select(j), f"z{j}") for j in (1, 2)]
    cohort = rx.EventData.from_events(**rx.simulate.joint_cohort(60, seed=1), event_type="type")
    joint = partial(rx.joint_dynamic, cohort, "x1")
    fit, ratio = rates(), rx.rate_ratio(*margins)
    boot = {"variance": "bootstrap", "n_boot": 3, "seed": 0}
    return {
        "rates": (rates, "fitting: step 1"),
        "rates bootstrap": (partial(rates, **boot), "bootstrap"),
        "additive bootstrap": (partial(rx.additive_rates, data, "x1", **boot), "bootstrap"),
        "bands": (partial(rx.additive_rates(data, "x1").baseline_bands, 99, n_boot=3), "bootstrap"),
        "smoothed rate": (partial(fit.baseline_rate, 99), "smoothing"),
        "two parts": (
            partial(rx.additive_multiplicative_rates, data, additive="x1", multiplicative="x2"),
            "fitting",
        ),
        "visits": (partial(rx.additive_rates, visits, "z"), "cross-validation"),
        "frailty": (partial(rx.frailty_rates, data, "x1"), "fitting"),
        "marginal": (partial(rx.marginal_means, trial, "trt"), "fitting"),
        "gaps": (gaps, "fitting"),
        "gaps bootstrap": (partial(gaps, **boot), "bootstrap"),
        "ratio": (partial(rx.rate_ratio, *margins, link="log"), "fitting"),
        "ratio bootstrap": (partial(ratio.bootstrap_conf_int, n_boot=3, seed=0), "bootstrap"),
        "independence": (partial(rx.independence_test, *margins, grid=2), "residuals"),
        "goodness of fit": (partial(ratio.goodness_of_fit, grid=2), "margin 2"),
        "joint": (joint, "fitting"),
        "forecast": (partial(joint().forecast, cohort, 0.1, n_draws=2), "forecast"),
        "constancy": (partial(rx.check_constancy, fit, n_points=3), "residuals"),
        "form": (partial(rx.check_form, fit, n_points=3), "residuals"),
        "calculator": (rx.omitted_covariate, "settings"),
    }


def test_progress_means_the_same_everywhere(output_of):
    for name, (call, label) in calls().items():
        assert label in output_of(call, Terminal()), name
        assert label in output_of(call, io.StringIO(), progress=True), name
        assert output_of(call, io.StringIO()) == "", name
        assert output_of(call, Terminal(), progress=False) == "", name
        with pytest.raises(ValueError, match="progress must be True, False or None"):
            call(progress="no")


def test_whatever_resamples_takes_progress():
    functions = [getattr(rx, name) for name in rx.__all__]
    options = [inspect.signature(f).parameters for f in functions if inspect.isfunction(f)]
    resampling = [each for each in options if {"n_boot", "n_draws"} & set(each)]
    assert len(resampling) > 8
    assert all(each["progress"].default is None for each in resampling)


@pytest.mark.parametrize(("kernel", "shown"), [(object(), True), (None, False)])
def test_a_notebook_is_a_running_kernel(output_of, monkeypatch, kernel, shown):
    shell = SimpleNamespace(kernel=kernel)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(progress, "find_spec", lambda name: None)
    assert ("fitting" in output_of(calls()["rates"][0], io.StringIO())) == shown


@pytest.mark.parametrize("threads", [False, True])
def test_the_fits_of_a_study_show_no_bars_of_their_own(output_of, threads):
    trial = partial(rx.simulate.poisson_trial, 50)
    fit = partial(rx.proportional_rates, formula="trt")
    with ThreadPoolExecutor(2) as pool:
        options = {"truth": 0.0, "seed": 0, "executor": pool if threads else None}
        study = partial(rx.simulate.study, trial, fit, 3, **options)
        shown = output_of(study, Terminal())
        assert "study" in shown and "fitting" not in shown
        assert output_of(study, Terminal(), progress=False) == ""


def test_a_bar_waits_and_then_counts_what_went_before(monkeypatch):
    clock, screen = SimpleNamespace(now=0.0), Terminal()
    monkeypatch.setattr(progress, "monotonic", lambda: clock.now)
    monkeypatch.setattr(sys, "stderr", screen)
    with pytest.raises(KeyboardInterrupt), progress.progress_bar(10, "work", None) as bar:
        bar.update(3)
        assert screen.getvalue() == ""
        clock.now = 1.5
        bar.update()
        assert "4/10" in screen.getvalue()
        raise KeyboardInterrupt
    assert screen.getvalue().endswith(" \r")  # wiped
    with progress.progress_bar(10, "next", None) as bar:
        assert bar.wanted


def test_a_missing_or_closed_stream_is_quiet(monkeypatch):
    (closed := io.StringIO()).close()
    for stream in (None, closed):
        monkeypatch.setattr(sys, "stderr", stream)
        with progress.fitting(None) as bar:
            assert not bar.wanted


def test_a_quiet_fit_imports_neither_tqdm_nor_matplotlib():
    code = """
import sys, recurx as rx
data = rx.EventData.from_intervals(rx.simulate.registry(200, seed=0))
rx.proportional_rates(data, "x1", variance="bootstrap", n_boot=5)
print([name for name in ("tqdm", "matplotlib", "recurx.plotting") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("[]", "")
