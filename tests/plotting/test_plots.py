"""What each plot draws is what its result holds."""

import sys
from itertools import combinations, pairwise, product

import numpy as np
import pandas as pd
import pytest
from matplotlib import cbook, pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import recurx as rx
from recurx import plotting
from recurx._data.event_data import study_of

SUBJECTS = pd.DataFrame(
    {"id": list("abcd"), "entry": [0, 0, 1, 0], "exit": [9, 4, 7, 6], "died": [0, 1, 0, 0]}
).assign(arm=[0, 1, 0, 1], state=1)
EVENTS = pd.DataFrame(
    {"id": list("aaaabbcd"), "time": [1, 2, 5, 8, 3, 4, 6, 2.5], "kind": list("xyxxxyyx")}
)


def small(subjects=SUBJECTS, events=EVENTS, **options):
    return rx.EventData.from_events(subjects, events, entry="entry", terminal="died", **options)


def line(ax, label):
    (found,) = [each for each in ax.lines if each.get_label() == label]
    return np.asarray(found.get_xydata()).T


def note(ax):
    return ax.get_title("right").replace("\n", " ")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.fixture(scope="module")
def registry():
    return rx.EventData.from_intervals(rx.simulate.registry(300, n_strata=10, seed=0))


@pytest.fixture(scope="module")
def margins():
    data = rx.simulate.piecewise_pair(150, frailty_variance=(1.0, 0.5), seed=0)
    return [rx.proportional_rates(data.select(j), f"z{j}") for j in (1, 2)]


def test_histories_show_follow_up_events_and_deaths(ax):
    assert small(event_type="kind").plot(ids=["c", "b"], ax=ax) is ax
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["c", "b"]
    assert {tuple(s.ravel()) for s in ax.collections[0].get_segments()} == {
        (1, 0, 7, 0),
        (0, 1, 4, 1),
    }
    assert line(ax, "kind = y").tolist() == [[4, 6], [1, 0]]
    assert line(ax, "death").tolist() == [[4], [1]]
    assert note(ax) == "2 of 4 subjects"


def test_histories_colour_states_and_mark_a_change_at_exit(ax):
    changes = pd.DataFrame({"id": ["a", "b"], "time": [3, 4], "state": [2, 3]})
    small(changes=changes).plot(ids=["a", "b"], states="state", ax=ax)
    boxes = {each.get_label(): each.get_paths() for each in ax.collections}
    assert [tuple(path.get_extents().intervalx) for path in boxes["state = 2"]] == [(3, 9)]
    assert_allclose(ax.lines[-1].get_xydata(), [[4, 1]], atol=1e-12)
    assert "state = 3" in legend(ax)


def test_a_small_mean_function_is_exact_and_ends_with_its_group(ax):
    curves = rx.mean_function(small(), by="arm")
    curves.plot(alpha=0.2, ax=ax)
    time, mean = line(ax, "arm = 1")
    table = curves.at(time, alpha=0.2).query("arm == 1")
    assert (time[0], time[-1], ax.lines[1].get_drawstyle()) == (0, 6, "steps-post")
    assert {2.5, 3, 4} <= set(time)
    assert_allclose(mean, table["estimate"])
    assert ax.collections[1].get_paths()[0].get_extents().ymax == table["upper"].max()
    assert note(ax) == "80% pointwise bands"


def test_many_times_and_strata_are_thinned_with_a_note(registry):
    fit = rx.proportional_rates(registry, "x1", strata="site")
    ax = fit.plot("baseline")
    assert "the first 8 of 10 curves" in note(ax) and "read at 500 times" in note(ax)
    assert len({each.get_color() for each in ax.lines}) == 8
    for kind, read in (("baseline", fit.baseline), ("baseline_rate", fit.baseline_rate)):
        ax = fit.plot(kind, where={"site": [2, 9]})
        time, values = line(ax, "site = 9")
        assert_allclose(values, read(time).query("site == 9")["estimate"])
        assert legend(ax) == ["site = 2", "site = 9"]
    ax = fit.plot("predictions", newdata={"x1": [0, 1], "site": [4, 3]}, times=[300, 100])
    expected = fit.predict({"x1": 1, "site": 3}, [100, 300])["estimate"]
    assert_allclose(line(ax, "x1 = 1, site = 3")[1], expected)


@pytest.mark.parametrize("model", [rx.additive_rates, rx.frailty_rates, rx.marginal_means])
def test_every_rates_model_has_its_curves(model):
    fit = model(rx.simulate.terminal_trial(40, seed=0), "trt")
    time, values = line(fit.plot("baseline", label="mine"), "mine")
    assert_allclose(values, fit.baseline(time)["estimate"])


def test_a_costly_curve_of_a_large_fit_is_read_at_few_times(monkeypatch):
    monkeypatch.setattr(plotting._strata, "_LARGE", 30)
    ax = rx.frailty_rates(rx.simulate.terminal_trial(40, seed=0), "trt").plot("baseline")
    assert len(ax.lines[0].get_xdata()) == 12 and "read at 12 times" in note(ax)


def test_overlays_take_new_colours_and_keep_notes(registry, ax):
    rx.mean_function(registry).plot(label="one", ax=ax)
    rx.mean_function(small()).plot(label="two", ax=ax)
    assert legend(ax) == ["one", "two"] and ax.lines[0].get_color() != ax.lines[1].get_color()
    assert note(ax) == "95% pointwise bands; read at 500 times"
    assert not pyplot.get_fignums()


def test_a_forest_has_ratios_only_where_the_model_does(registry):
    fit = rx.proportional_rates(registry, "x1 + x2 + C(site)")
    ax = fit.plot(terms=["x2", "x1"], alpha=0.1)
    assert_allclose(ax.lines[0].get_xdata(), np.exp(fit.params[["x2", "x1"]]))
    limits = [segment[:, 0] for segment in ax.collections[0].get_segments()]
    assert_allclose(limits, np.exp(fit.conf_int(0.1).loc[["x2", "x1"]]))
    assert (ax.get_xscale(), ax.get_xlabel()) == ("log", "Rate ratio")
    assert len(fit.plot(terms="C(site)").get_yticks()) == 10
    additive = rx.additive_rates(registry, "x1", variance=None)
    ax = additive.plot()
    assert (ax.get_xscale(), note(ax)) == ("linear", "")
    assert_allclose(ax.lines[0].get_xdata(), additive.params)


def test_a_diverging_fit_is_drawn_and_says_so(ax):
    with pytest.warns(rx.ConvergenceWarning):
        fit = rx.proportional_rates(small(events=EVENTS.query("id in ['a', 'c']")), "arm")
    fit.plot(ax=ax).figure.draw_without_rendering()
    assert "did not converge" in note(ax)


@pytest.mark.parametrize("n", [30, 300])
def test_gap_distribution(n, ax):
    fit = rx.gap_time_aft(rx.simulate.gap_times(n, seed=1), "z1 + z2")
    fit.plot("gap_distribution", newdata={"z1": [0, 1], "z2": 0.5}, ax=ax)
    time, share = line(ax, "z1 = 1")
    assert (time[0], share[0]) == (0, 1)
    assert_allclose(share, fit.predict({"z1": 1, "z2": 0.5}, time * (1 + 1e-12))["estimate"])
    assert ("read at" in note(ax)) == (n == 300) and "z2 = 0.5" in note(ax)
    assert "every covariate at zero" in note(fit.plot("gap_distribution"))


def test_covariate_means_are_the_kernel_average_of_the_visits():
    data = rx.simulate.additive_visits(100, seed=0)
    fit = rx.additive_rates(data, "z")
    ax = fit.plot("covariate_means", n_visits=10**6)
    (time, mean), (u, z) = line(ax, "smoothed mean"), ax.lines[1].get_xydata().T
    visits = study_of(data).visits
    regular = visits.columns["z"][~visits.at_event]
    assert_allclose(np.sort(z), np.sort(regular), atol=1e-12)
    h = fit.bandwidth
    kernel = np.maximum(1 - ((time.clip(h, time[-1] - h)[:, None] - u) / h) ** 2, 0)
    assert_allclose(mean, kernel @ z / kernel.sum(axis=1), rtol=1e-6)
    assert "a random 20 of" in note(fit.plot("covariate_means", n_visits=20))
    assert_allclose(line(fit.plot("cross_validation"), "cross-validation").T, fit.bandwidth_search)
    with pytest.raises(rx.DataError, match="chose no bandwidth"):
        rx.additive_rates(data, "z", bandwidth=2 * h).plot("cross_validation")


def test_event_pairs_are_those_within_a_subject():
    def times(kind):
        return [EVENTS["time"][(EVENTS["id"] == i) & (EVENTS["kind"] == kind)] for i in "abcd"]

    def points(ax):
        return sorted(map(tuple, ax.lines[0].get_xydata()))

    data = small(event_type="kind")
    x, y = data.select("x"), data.select("y")
    across = sorted(p for a, b in zip(times("x"), times("y"), strict=True) for p in product(a, b))
    assert points(plotting.event_pairs(x, y)) == across
    assert points(x.plot("event_pairs")) == [p for a in times("x") for p in combinations(a, 2)]
    only_b = small(SUBJECTS[1:2], EVENTS.query("id == 'b' and kind == 'x'"))
    assert points(plotting.event_pairs(only_b, y)) == [(3, 4)]
    ax = plotting.event_pairs(x, y, n_pairs=3)
    assert len(set(points(ax)) & set(across)) == 3 and note(ax) == "a random 3 of 4 pairs"
    with pytest.raises(rx.DataError, match="select"):
        data.plot("event_pairs")


def test_the_ratio_as_a_surface_and_by_lag(margins):
    ratio = rx.rate_ratio(*margins, "1 + s + z1", link="log")
    intercept, by_s, by_z = ratio.params
    mesh = ratio.plot("ratio_surface", newdata={"z1": 1}).collections[0]
    s = mesh.get_coordinates()[0, :, 0]
    assert_allclose(mesh.get_array()[7], np.exp(intercept + by_z + by_s * (s[1:] + s[:-1]) / 2))
    assert mesh.norm(1.0) == pytest.approx(0.5)
    ax = ratio.plot("ratio_by_lag", newdata={"z1": 0}, s=1.5)
    assert_allclose(line(ax, "z1 = 0")[1], np.exp(intercept + 1.5 * by_s))
    assert "from s = 1.5" in note(ax)
    with pytest.raises(rx.DataError, match="one row with 'z1'"):
        ratio.plot("ratio_surface")
    assert note(ratio.plot("event_pairs")) == note(plotting.event_pairs(*margins))

    past = rx.rate_ratio(margins[0], None, "1 + I(lag <= 1)")
    hidden = past.plot("ratio_surface").collections[0].get_array().mask
    assert hidden[0, -1] and not hidden[-1, 0]
    lag, rho = line(past.plot("ratio_by_lag", label="fit"), "fit")
    assert_allclose(rho, past.predict({"lag": lag})["estimate"])


def test_empirical_ratio(margins):
    bins = rx.empirical_rate_ratio(*margins, bins=[0, 1, 3])
    assert_allclose(line(plotting.empirical_ratio(bins, label="b"), "b"), [[0.5, 2], bins.estimate])
    cells = rx.empirical_rate_ratio(*margins, by="grid", bins=(2, 3))
    drawn = plotting.empirical_ratio(cells).collections[0].get_array()
    assert_allclose(drawn.T.ravel(), cells["estimate"])


def test_the_residual_process_has_dots_exactly_when_the_test_rejects(margins):
    test = rx.rate_ratio(*margins).goodness_of_fit(grid=(4, 3), n_draws=200, seed=0)
    for factor in (0.999, 1.001):
        ax = test.plot(alpha=test.pvalue * factor)
        assert (len(ax.lines[0].get_xdata()) > 0) == (factor > 1)
    assert_allclose(ax.collections[0].get_array().T.ravel(), test.process["estimate"])


def test_cumulative_residuals(registry, ax):
    check = rx.check_constancy(rx.proportional_rates(registry, "x1 + x2"), n_draws=30, seed=0)
    check.plot(ax=ax)
    worst = check.table["statistic"].idxmax()
    assert_allclose(line(ax, "observed")[1], check.paths(worst)["observed"])
    assert legend(ax) == ["observed", "30 draws under the model"] and "worst of 2" in note(ax)


def test_joint_survivor_curves_and_forecasts():
    data = rx.EventData.from_events(**rx.simulate.joint_cohort(60, seed=1), event_type="type")
    fit = rx.joint_dynamic(data, "x1", marker="w", health="v", absorbing=[4])
    for kind in ("survivor", "baseline"):
        age, values = line(fit.plot(kind), "type = 2")
        assert_allclose(values, getattr(fit.recurrent, kind)(age).query("type == 2")["estimate"])
    assert len(fit.health.plot().get_yticks()) == len(fit.health.params)
    future = fit.forecast(data, [1, 2], at=1, n_draws=10, seed=0)
    assert_allclose(line(future.plot(), "type = 3")[1], future.summary().table["events[3]"])
    who = future.origin.index[3]
    drawn = line(future.plot(outcome="health", id=who), "v = 2")[1]
    assert_allclose(drawn, future.health["estimate"].loc[who, :, 2])
    absorbed = future.plot(outcome="absorption").lines[0].get_ydata()
    assert_allclose(absorbed, future.summary().table["absorbed"])


def test_omitted_covariate_curves():
    result = rx.omitted_covariate(odds_ratio=[[4], [1], [2]], omitted_effect=[0.5, 1])
    x, bias = line(result.plot(), "omitted_effect = 1")
    assert_allclose([x, bias], [[1, 2, 4], result.bias[[1, 2, 0], 1]])
    ax = result.plot(y=["robust_se", "naive_se"], x="omitted_effect")
    assert_allclose(line(ax, "odds_ratio = 2")[1], result.robust_se[2])
    assert_allclose(ax.lines[5].get_ydata(), result.naive_se[2])
    one = rx.omitted_covariate(odds_ratio=3)
    x, density = line(one.plot(), "the estimate")
    assert x[density.argmax()] == pytest.approx(one.limit)


def test_labels_are_never_mathematics_and_never_hidden():
    odd = ["$\\bad{$", "_x \\$1 $2"]
    subjects = SUBJECTS.assign(**{"_$a$": odd * 2}, id=lambda f: "$" + f["id"] + "^^$")
    events = EVENTS.assign(id="$" + EVENTS["id"] + "^^$", kind=odd * 4)
    data = small(subjects, events, event_type="kind")
    fit = rx.proportional_rates(data.select(odd[0]), "C(`_$a$`)", variance=None, max_iter=0)
    curves = rx.mean_function(small(subjects, events), by="_$a$").plot()
    for ax in (data.plot(states="_$a$"), fit.plot(), curves):
        ax.figure.draw_without_rendering()
        texts = [each.get_text() for each in ax.figure.findobj(Text)]
        assert any("$" in text for text in texts) and not any(map(cbook.is_math_text, texts))
    shown = [text.replace("\\$", "$").strip() for text in legend(curves)]
    assert shown == [f"_$a$ = {value}" for value in odd]


def test_mistakes_are_named_and_leave_no_figure(registry):
    fit = rx.proportional_rates(registry, "x1", strata="site")
    for call, error, words in [
        (lambda: fit.plot("survivor"), ValueError, "baseline_rate"),
        (lambda: plotting.forest(registry), TypeError, "Its plots are event_pairs, histories"),
        (lambda: fit.plot(terms="age"), ValueError, "x1"),
        (lambda: fit.plot(ax=[]), TypeError, "one matplotlib Axes"),
        (lambda: fit.plot("baseline", where={"site": 77}), rx.DataError, "site = 77"),
        (lambda: fit.plot("baseline", where={"arm": 1}), ValueError, "site"),
        (lambda: fit.plot("baseline", times=[]), ValueError, "empty"),
        (lambda: registry.plot(ids=["nobody"]), rx.DataError, "nobody"),
        (lambda: registry.plot(states="nothing"), rx.DataError, "nothing"),
    ]:
        with pytest.raises(error, match=words):
            call()
    assert not pyplot.get_fignums()


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    for name in list(sys.modules):
        if name.startswith("recurx.plotting"):  # so that importing it is tried too
            monkeypatch.delitem(sys.modules, name)
        elif name.split(".")[0] == "matplotlib":
            monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.setattr(rx, "plotting", plotting)
    with pytest.raises(ImportError, match=r"recurx\[plot\]"):
        small().plot()


def test_a_conditional_baseline_is_not_called_a_mean(registry):
    ax = rx.proportional_rates(registry, "x1", event_strata=1, timescale="gap").plot("baseline")
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("Gap time", "Baseline cumulative rate")


def same_curves(found, expected):
    assert (note(found), found.get_xlabel()) == (note(expected), expected.get_xlabel())
    for a, b in zip(found.lines, expected.lines, strict=True):
        assert (a.get_label(), a.get_drawstyle()) == (b.get_label(), b.get_drawstyle())
        assert_allclose(a.get_xydata(), b.get_xydata(), atol=1e-9)
    for a, b in zip(found.collections, expected.collections, strict=True):
        assert_allclose(a.get_paths()[0].vertices, b.get_paths()[0].vertices, atol=1e-7)


def test_fits_on_dask_have_the_same_curves():
    dask_frames = pytest.importorskip("dask.dataframe")
    frame = rx.simulate.registry(60, n_strata=2, seed=0)
    lazy = rx.EventData.from_intervals(dask_frames.from_pandas(frame, 2))
    both = lazy, rx.EventData.from_intervals(frame)
    for model in (rx.proportional_rates, rx.additive_rates):
        fits = (model(data, "x1", strata="site") for data in both)
        same_curves(*(fit.plot("predictions", newdata={"x1": 1}) for fit in fits))
    same_curves(*(rx.mean_function(data, "site").plot() for data in both))
    with pytest.raises(ValueError, match="memory"):
        lazy.plot()


@pytest.mark.parametrize(
    "model",
    ["mean_function", "proportional_rates", "additive_rates", "frailty_rates", "marginal_means"],
)
def test_a_loaded_fit_has_the_same_curves(model, tmp_path):
    fit = getattr(rx, model)(rx.simulate.terminal_trial(20, seed=0), "trt")
    fit.save(tmp_path / "fit")
    kind = None if model == "mean_function" else "baseline"
    same_curves(rx.load(tmp_path / "fit").plot(kind), fit.plot(kind))


def test_numbers_at_risk_do_not_overlap_on_narrow_axes():
    data = rx.simulate.terminal_trial(12_000, duration=7, seed=0)
    ax = Figure(figsize=(2.8, 3)).subplots()
    ax.set_xticks(range(8))
    rx.mean_function(data, death="censor").plot(ax=ax, at_risk=True, times=[1, 7])
    ax.figure.draw_without_rendering()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_text()[0].isdigit()]
    assert len(boxes) > 2
    assert all(a.x1 < b.x0 for a, b in pairwise(boxes))
