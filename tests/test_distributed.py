"""Fits on a Dask DataFrame equal those in memory. One cluster serves the whole module."""

import logging
import pickle
import subprocess
import sys
import time
import warnings
from functools import partial
from importlib import import_module
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from cohorts import messy_cohort

import recurx as rx
from recurx._data.pooled import PooledColumn
from recurx._rates.multiplicative import MultiplicativeEquation

dask = pytest.importorskip("dask")
dd = pytest.importorskip("dask.dataframe")
distributed = pytest.importorskip("distributed")
partitioned = import_module("recurx._data.partitioned.sample")
OnWorkers = partitioned.OnWorkers
regroup = import_module("recurx._data.partitioned.partitions").regroup

TIMES = [-1.0, 0.4, 3.0, 7.25, 12.0, 500.0]
NEW = {"x": [0.3, -1.0], "z": [0.1, 0.2], "arm": [0, 1], "site": ["c", "a"], "exposure": [0.0, 0.1]}
build = rx.EventData.from_intervals


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    with dask.config.set(scheduler=client), client.as_current():
        yield client


@pytest.fixture(autouse=True)
def in_this_thread():
    """The graphs are the same under any scheduler, and this one is the quickest."""
    with dask.config.set(scheduler="sync"):
        yield


def lazy(frame, n=4):
    return dd.from_pandas(frame.reset_index(drop=True), npartitions=n, sort=False)


def same(found, expected):
    check = pd.testing.assert_frame_equal if found.ndim == 2 else pd.testing.assert_series_equal
    check(found, expected, rtol=1e-9, atol=1e-12, check_dtype=False)  # Dask has its own text type


def same_fit(found, expected):
    same(found.params, expected.params)
    same(found.cov_params(), expected.cov_params())
    same(found.baseline(TIMES), expected.baseline(TIMES))
    same(found.predict(NEW, TIMES), expected.predict(NEW, TIMES))
    assert found.dropped == expected.dropped
    if not expected.dropped:
        assert repr(found) == repr(expected)
    assert (found.nobs, found.n_events) == (expected.nobs, expected.n_events)


def compare(model, frame, *args, reading=None, n=4, **options):
    found, expected = (
        model(build(each, **reading or {}), *args, **options) for each in (lazy(frame, n), frame)
    )
    if model is rx.mean_function:
        same(found.at(), expected.at())
        assert repr(found) == repr(expected)
    else:
        same_fit(found, expected)
    return found, expected


@pytest.fixture(scope="module")
def frame():
    """Sorted by site, so that each level is absent from some partition, and subjects are split."""
    rows = messy_cohort(1, 60, whole_days=True)
    rows["id"] += 100 * rows["site"].map({"a": 2, "b": 1, "c": 0})
    return rows.sort_values("id", kind="stable", ignore_index=True)


MODELS = [(rx.proportional_rates, "x + z + site"), (rx.additive_rates, "x + z + site")]
MODELS += [(rx.mean_function, "site")]


@pytest.mark.parametrize(("model", "formula"), MODELS)
def test_parquet_on_a_cluster(on_cluster, frame, tmp_path, model, formula):
    lazy(frame, 5).to_parquet(tmp_path)
    found = model(build(dd.read_parquet(tmp_path)), formula)
    found, expected = pickle.loads(pickle.dumps(found)), model(build(frame), formula)
    if model is rx.mean_function:
        same(found.at(), expected.at())
    else:
        same_fit(found, expected)
        same(found.baseline(), expected.baseline())


def test_scattered_subjects_and_clusters_on_a_cluster(on_cluster, frame):
    rows = frame.sample(frac=1, random_state=0)
    rows["site"] = pd.Categorical(rows["site"], ["c", "unused", "a", "b"])
    compare(rx.proportional_rates, rows, "x + site", cluster="family", weights="w")


def held(equation):
    """What the workers keep of a fit between its rounds."""
    return [each for kept in equation.indexed.blocks._kept.values() for each in kept]


def test_only_sums_travel(on_cluster):
    rng, n = np.random.default_rng(0), 120_000
    rows = {"id": np.arange(n), "start": 0, "stop": rng.integers(1, 20, n), "event": 1}
    rows = pd.DataFrame(rows | {"x": rng.normal(size=n)})
    source = lazy(rows, 6).persist()
    distributed.wait(source)

    def largest_transfer(dask_worker):
        sizes = [size for log in dask_worker.transfer_incoming_log for size in log["keys"].values()]
        dask_worker.transfer_incoming_log.clear()
        return max(sizes, default=0)

    evaluate = MultiplicativeEquation.__call__
    largest = []

    def watched(equation, beta):
        distributed.wait(held(equation))
        on_cluster.run(largest_transfer)
        point = evaluate(equation, beta)
        largest.extend(on_cluster.run(largest_transfer).values())
        return point

    with patch.object(MultiplicativeEquation, "__call__", watched):
        rx.proportional_rates(build(source), "x")
    largest.extend(on_cluster.run(largest_transfer).values())  # the variance and the baseline
    assert 0 < max(largest) < 5_000  # a partition is 800,000 bytes


def test_a_worker_ends_in_mid_fit(on_cluster, monkeypatch):
    evaluate, steps, lost = MultiplicativeEquation.__call__, [], []

    def evaluate_after_a_loss(equation, beta):
        steps.append(beta)
        if len(steps) == 2:
            keys = [block.key for block in held(equation)]
            holders = on_cluster.who_has()
            victim = holders[keys[0]][0]
            lost.extend(key for key in keys if list(holders[key]) == [victim])
            (nanny,) = (
                w for w in on_cluster.cluster.workers.values() if w.worker_address == victim
            )
            on_cluster.sync(nanny.process.process.kill)
        return evaluate(equation, beta)

    monkeypatch.setattr(MultiplicativeEquation, "__call__", evaluate_after_a_loss)
    tables, options = rx.simulate.extract(200, seed=0), {"entry": "entry", "origin": "entry"}
    data = rx.EventData.from_events(**{k: lazy(v, 2) for k, v in tables.items()}, **options)
    found, expected = (
        rx.proportional_rates(each.persist(), "drug + sex + ns(age, df=2)")
        for each in (data, rx.EventData.from_events(**tables, **options))
    )
    same(found.params, expected.params)
    same(found.cov_params(), expected.cov_params())
    assert lost and len(steps) > 2


def test_bootstraps_and_studies_take_a_dask_executor(client, frame):
    data, executor = build(frame), client.get_executor()
    for model in (rx.proportional_rates, rx.additive_rates):
        fit = partial(model, data, "x + site", variance="bootstrap", n_boot=6, seed=3)
        same(fit(executor=executor).bootstrap_params, fit().bootstrap_params)

    def generate(seed):
        rng = np.random.default_rng(seed)
        rows = {"id": np.arange(40), "start": 0, "stop": rng.exponential(size=40), "event": 1}
        return rx.EventData.from_intervals(rows | {"x": rng.normal(size=40)})

    estimate = partial(rx.proportional_rates, formula="x")
    run = partial(rx.simulate.study, generate, estimate, truth={"x": 0}, replicates=6, seed=1)
    assert repr(run(executor=executor)) == repr(run())


@pytest.mark.parametrize(
    "options",
    [
        {"strata": ["site", "arm"], "weights": "w", "offset": "exposure"},
        {"link": "softplus", "cluster": "family"},
        {"event_strata": 2, "timescale": "gap"},
        {"variance": "model", "tau": 9.5},
        {"variance": None, "init": [0.1, 0.2], "max_iter": 0},
    ],
    ids=lambda options: "-".join(options),
)
def test_proportional_options(options):
    found, expected = compare(rx.proportional_rates, messy_cohort(2, 60), "x + z", **options)
    assert found.llf == pytest.approx(expected.llf, rel=1e-12)
    assert (found.n_iter, found.converged) == (expected.n_iter, expected.converged)
    same(found.information, expected.information)


@pytest.mark.parametrize(
    "options",
    [
        {"strata": "site", "weights": "w", "cluster": "family"},
        {"variance": "model", "tau": 9.5},
        {"variance": None},
    ],
    ids=lambda options: "-".join(options),
)
def test_additive_options(options):
    rows, reading = messy_cohort(3, 60), {"increment": "size"}
    found, expected = compare(rx.additive_rates, rows, "x + z", reading=reading, **options)
    same(found.baseline(TIMES, monotone=True), expected.baseline(TIMES, monotone=True))


@pytest.mark.parametrize("seed", range(3))
def test_any_cut_into_partitions_gives_the_same_answer(seed):
    """Partitions may be empty, in any order, or all of one subject."""
    rows, rng = messy_cohort(seed, 25), np.random.default_rng(seed)
    rows["id"] = rows["id"].map("p{:02}".format)
    cuts = np.sort([0, 1, 2, 2, *rng.integers(len(rows), size=8), len(rows)])
    pieces = [rows[cuts[j] : cuts[j + 1]] for j in rng.permutation(len(cuts) - 1)]
    data = build(dd.from_map(pd.DataFrame, pieces, meta=rows[:0]))
    same_fit(*(rx.proportional_rates(each, "x + site") for each in (data, build(rows))))


@pytest.mark.parametrize("model", [rx.proportional_rates, rx.additive_rates])
def test_aliased_terms_are_dropped(frame, model):
    options = {"strata": "arm", "aliased": "drop"}
    found, expected = compare(model, frame, "x + I(2 * x) + arm + site", **options)
    assert sorted(found.aliased) == sorted(expected.aliased) == ["I(2 * x)", "arm"]


@pytest.mark.parametrize(("model", "formula"), MODELS)
def test_a_fit_is_saved_and_loaded(frame, tmp_path, model, formula):
    model(build(lazy(frame)), formula).save(tmp_path / "fit")
    loaded, expected = rx.load(tmp_path / "fit"), model(build(frame), formula)
    if model is rx.mean_function:
        same(loaded.at(), expected.at())
    else:
        same_fit(loaded, expected)


def test_sorted_rows_are_not_shuffled(frame, monkeypatch):
    monkeypatch.setattr(dd.DataFrame, "shuffle", None)
    compare(rx.mean_function, frame, ["site", "arm"], weights="w", n=7)


def test_small_partitions_are_joined_and_files_may_have_been(frame, tmp_path):
    assert len(regroup(lazy(frame, 30), "id")) < 12
    assert len(regroup(lazy(frame, 30).persist(), "id")) == 30  # those would have to travel
    compare(rx.mean_function, frame, n=30)
    lazy(frame, 12).to_parquet(tmp_path)
    rows = dd.read_parquet(tmp_path)  # the fewer columns Dask reads, the more files it joins
    both = (build(each.assign(stop=each["stop"] * 1)) for each in (rows, frame))
    same(*(rx.mean_function(each).at() for each in both))


@pytest.mark.filterwarnings("ignore:Fewer than two")
def test_each_group_ends_where_its_follow_up_does():
    frame = messy_cohort(5, 400)
    found, expected = (rx.mean_function(build(each), "family") for each in (lazy(frame, 1), frame))
    np.testing.assert_array_equal(found._outline.last, expected._outline.last)


def test_categories_that_differ_by_partition_are_sorted(frame):
    rows = frame.assign(id=frame["id"] % 100)  # the ranges of ids overlap, so rows are shuffled
    data = build(lazy(rows).astype({"site": "category", "id": "category"}))
    same_fit(*(rx.proportional_rates(each, "x + site") for each in (data, build(rows))))


def test_dates(frame):
    zero = pd.Timestamp("2020-01-01")
    dates = {name: zero + pd.to_timedelta(frame[name], unit="D") for name in ("start", "stop")}
    reading = {"origin": np.datetime64("2020-01-01"), "unit": "weeks"}
    compare(rx.additive_rates, frame.assign(**dates), "x", reading=reading)
    as_text = frame.assign(**dates, born=zero).astype({"start": str, "stop": str, "born": str})
    compare(rx.mean_function, as_text, reading={"origin": "born"})


def test_ids_meet_however_they_are_spelled(frame):
    rows = frame.sample(frac=1, random_state=2)
    rows["id"] = rows["id"].astype(str) + np.where(np.arange(len(rows)) < 100, " ", "")
    compare(rx.mean_function, rows)


def test_event_types_absent_from_some_partitions():
    rows = messy_cohort(4, 40, types=3)
    rows = rows[(rows["id"] > 15) | (rows["kind"] == "k1")]
    reading = {"event_type": "kind"}
    compare(rx.proportional_rates, rows, "x + z", by_type="x", reading=reading)
    compare(rx.additive_rates, rows, "x + z", by_type="x", reading=reading)
    data, eager = build(lazy(rows, 6), **reading), build(rows, **reading)
    assert data.event_types == eager.event_types
    same(*(rx.mean_function(each.select("k2")).at() for each in (data, eager)))
    with pytest.raises(rx.DataError, match="no event type 'k9'"):
        data.select("k9")


def test_transforms_and_a_rare_level():
    rows = messy_cohort(5, 400)
    rows.loc[rows["id"].isin([201, 203]), "site"] = "rare"
    spline = "bs(x, knots=[0], degree=2, lower_bound=-3, upper_bound=3)"
    compare(rx.proportional_rates, rows, f"{spline} + C(z > 0) + C(arm) * exp(z) + site", n=2)


@pytest.mark.parametrize(
    "formula",
    [
        "scale(x) + center(log(w)):arm + poly(z, 2)",
        "bs(x, df=5) + cr(z, df=3, constraints='center')",
    ],
)
def test_transforms_learn_from_all_partitions(formula, monkeypatch):
    monkeypatch.setattr("recurx._data.pooled._PROBES", 4)
    rows = messy_cohort(5, 300)
    found, expected = (rx.additive_rates(build(each), formula) for each in (lazy(rows, 3), rows))
    same(found.params, expected.params)
    same(found.predict(rows[:3], TIMES), expected.predict(rows[:3], TIMES))


@pytest.mark.parametrize("decimals", [0, 9])
def test_quantiles_of_partitions_are_exact(decimals, monkeypatch):
    monkeypatch.setattr("recurx._data.pooled._PROBES", 5)
    x, levels = np.random.default_rng(0).exponential(3, 301).round(decimals), np.linspace(0, 1, 24)
    parts = OnWorkers.of([dask.delayed(each) for each in np.split(x, [0, 1, 200])])
    np.testing.assert_array_equal(PooledColumn(parts).quantiles(levels), np.quantile(x, levels))


def test_a_wide_design_stays_sparse_on_the_workers():
    rows = messy_cohort(5, 200, whole_days=True, types=2)
    rows["ward"], rows["far"] = (rows["id"] % 11).map("w{}".format), 30 + rows["z"]
    rows["full"] = np.where(rows["id"] == 101, 0, 5 + rows["x"])  # no zero in the sketch
    formula, options = "full + far + ward + ns(w, df=2) + I(2 * arm) + arm", {"aliased": "drop"}
    evaluate, kinds = MultiplicativeEquation.__call__, []

    def watched(equation, beta):
        kinds.extend(equation.indexed.blocks.total(lambda block: [type(block.x).__name__]))
        return evaluate(equation, beta)

    def fit(frame):
        data = build(frame, event_type="kind")
        return rx.proportional_rates(data, formula, by_type="ns(w, df=2)", **options)

    with patch.object(MultiplicativeEquation, "__call__", watched):
        found = fit(lazy(rows, 2))
    assert set(kinds) == {"SparseRows"}
    same(found.cov_params(), (expected := fit(rows)).cov_params())
    same(found.predict(rows[:3], TIMES), expected.predict(rows[:3], TIMES))


@pytest.mark.filterwarnings("ignore:Subjects have several events")
def test_efrons_ties_span_partitions(frame):
    rows = frame.assign(w=frame["w"] * (frame["id"] % 7 > 0))
    options = {"ties": "efron", "weights": "w", "strata": "arm", "n": 6}
    found, expected = compare(rx.proportional_rates, rows, "x + z", **options)
    assert found.llf == pytest.approx(expected.llf, rel=1e-12)


def dying():
    """Everyone is followed from 0, without a break."""
    rows = messy_cohort(8, 80, whole_days=True)
    each = rows.assign(stop=rows["stop"] - rows["start"]).groupby("id")
    rows = rows.assign(stop=each["stop"].cumsum(), w=each["w"].transform("first"))
    rows["start"] = rows["stop"] - each.obj["stop"]
    last = rows["stop"] == rows.groupby("id")["stop"].transform("max")
    return rows.assign(dead=last & (rows["id"] % 3 == 0))


def test_means_that_death_stops():
    rows, reading = dying(), {"reading": {"terminal": "dead"}}
    compare(rx.mean_function, rows, "arm", weights="w", cluster="family", **reading)
    compare(rx.mean_function, rows, death="censor", **reading)
    rows = rows.sort_values(["site", "id"], kind="stable")
    rows["id"] = pd.factorize(rows["id"])[0]  # so that partitions lack levels
    options = {"strata": "arm", "censoring_strata": "site", "weights": "w"}
    compare(rx.marginal_means, rows, "x", **options, **reading)
    rows.loc[rows["id"] >= 40, ["start", "stop"]] += 1
    late = dd.from_map(pd.DataFrame, [rows[rows["id"] < 40], rows[rows["id"] >= 40]])
    with pytest.raises(rx.DataError, match="Late entry, after time 0"):
        rx.marginal_means(build(late, terminal="dead"), "x")


def test_partitions_that_are_dropped_whole_are_counted(frame):
    rows = frame.astype({"arm": "Int64", "start": float})
    rows.loc[:70, "arm"] = pd.NA
    rows.loc[len(rows) - 70 :, "start"] = np.nan
    rows.loc[100:104, "family"] = np.nan
    options = {"reading": {"missing": "drop"}, "missing": "drop", "n": 8, "cluster": "family"}
    found, _ = compare(rx.proportional_rates, rows, "x + C(arm)", **options)
    assert found.dropped["rows with missing values"] == 146
    with pytest.raises(rx.DataError, match="No row is complete in 'x'"):
        rx.additive_rates(build(lazy(frame.assign(x=np.nan))), "x", missing="drop")


def test_weight_zero_and_a_stratum_without_events(frame):
    rows = frame.assign(w=np.where(frame["id"] % 5 == 0, 0, frame["w"]))
    rows.loc[rows["site"] == "a", "event"] = 0
    found, _ = compare(rx.proportional_rates, rows, "x", weights="w", strata="site")
    assert "12 subjects" in repr(found) and "1 without events" in repr(found)


def test_a_huge_risk_and_a_far_origin():
    rows = messy_cohort(6, 40).assign(big=0.0)
    rows.loc[len(rows)] = rows.iloc[-1].to_dict() | {"id": 99, "start": 1, "stop": 3, "big": 40}
    rows["x"] += 1e6
    found, expected = (
        rx.proportional_rates(build(each), "x + z", offset="big") for each in (lazy(rows), rows)
    )
    same(found.params, expected.params)
    same(found.bse, expected.bse)


def test_nothing_is_read_until_it_is_needed(frame):
    reads = []

    def read(rows):
        reads.append(len(rows))
        return rows

    source = lazy(frame).map_partitions(read, meta=frame[:0])
    data = build(source)
    assert "4 partitions" in repr(data) and "site" in data.columns
    with pytest.raises(rx.DataError, match="no column 'end'"):
        build(source, stop="end")
    with pytest.raises(rx.DataError, match="no column 'sight'"):
        rx.mean_function(data, "sight")
    assert not reads
    assert (data.n_subjects, data.n_events, data.dropped) == (60, frame["event"].sum(), {})


def test_dask_is_imported_only_on_use():
    code = (
        "import sys, recurx as rx\n"
        "rows = {'id': [1, 2], 'start': 0, 'stop': [1, 2], 'event': 1}\n"
        "rx.mean_function(rx.EventData.from_intervals(rows))\n"
        "assert 'dask' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_faults_across_partitions_are_named(frame):
    first = frame["id"][0]
    with pytest.raises(rx.DataError, match=f"overlaps or repeats.*id {first}"):
        rx.mean_function(build(lazy(pd.concat([frame, frame[:1]]))))
    moved = frame.assign(family=frame["family"].mask(frame.index == 0, 999))
    with pytest.raises(rx.DataError, match=f"more than one cluster: id {first}"):
        rx.mean_function(build(lazy(moved)), cluster="family")
    for model in (rx.proportional_rates, rx.additive_rates):
        with pytest.raises(rx.DataError, match="no events"):
            model(build(lazy(frame.assign(event=0))), "x")
        with pytest.raises(rx.DataError, match="collinear"):
            model(build(lazy(frame)), "x + I(2 * x)")
    rows = messy_cohort(5, 400)
    with pytest.raises(rx.DataError, match=r"log\(w\).*not finite.*id 77"):
        rx.additive_rates(build(lazy(rows.assign(w=rows["w"] * (rows["id"] != 77)), 1)), "log(w)")


def test_rows_persisted_by_cluster(frame):
    data = build(lazy(frame, 2)).persist(cluster="family")
    same(*(rx.mean_function(each, cluster="family").at() for each in (data, build(frame))))
    for family, fault in [(999, "more than one cluster"), (np.nan, "missing in some rows")]:
        rows = frame.assign(family=frame["family"].mask(frame.index == 0, family))
        with pytest.raises(rx.DataError, match=fault):
            build(lazy(rows, 2)).persist(cluster="family")


def test_warnings_are_about_all_the_data(frame):
    rows = frame.assign(event=np.where(frame.index < 100, frame["event"] + 1, 1))
    with warnings.catch_warnings(action="error"):
        rx.mean_function(build(lazy(rows), event_value=2))
    with pytest.warns(rx.DataWarning, match="event_value=3 is not among"):
        rx.mean_function(build(lazy(rows), event_value=3))
    with pytest.warns(rx.DataWarning, match="differ only in case"):
        rx.mean_function(build(lazy(frame.replace({"site": {"c": "A"}}))), "site")
    with pytest.warns(rx.DataWarning, match="Fewer than two clusters"):
        rx.mean_function(build(lazy(frame)), "site", cluster="site")


def test_a_large_grid_warns_and_then_refuses(monkeypatch):
    data = build(lazy(messy_cohort(7, 60)))
    monkeypatch.setattr(partitioned, "_SMALL_GRID", 50)
    with pytest.warns(rx.DataWarning, match="outweigh the data. Round the times"):
        rx.proportional_rates(data, "x")
    monkeypatch.setattr(partitioned, "MAX_SUMS", 100)
    with pytest.raises(rx.DataError, match=r"distinct times.*limit is 100\. Round"):
        rx.proportional_rates(data, "x")


def refused(name):
    return pytest.raises(ValueError, match=f"{name}.* is not supported on a Dask DataFrame")


def test_unsupported_options_are_refused_by_name(frame):
    data = build(lazy(frame))
    for value in ("bootstrap", "jackknife"):
        with refused(f"proportional_rates with variance={value!r}"):
            rx.proportional_rates(data, "x", variance=value)
    for term in ("I(x - np.mean(x))", "center(x / x.max())", "ns(x, knots=[x.median()])"):
        with refused(term[:2].replace("(", r"\(")):
            rx.additive_rates(data, term)
    data = build(lazy(dying()), terminal="dead")
    with refused("marginal_means with censoring="):
        rx.marginal_means(data, "x", censoring="x")
    with refused("marginal_means with a cluster in several censoring_strata"):
        rx.marginal_means(data, "x", censoring_strata="arm", cluster="family")


def test_other_models_refuse_lazy_data_by_name(frame):
    data = build(lazy(frame))
    calls = {
        "additive_multiplicative_rates": lambda: rx.additive_multiplicative_rates(data),
        "frailty_rates": lambda: rx.frailty_rates(data, "x"),
        "gap_time_aft": lambda: rx.gap_time_aft(data, "x"),
        "joint_dynamic": lambda: rx.joint_dynamic(data, "x"),
        "survival_function": lambda: rx.survival_function(data),
        "to_frame": data.to_frame,
        "ids": lambda: data.ids,
    }
    for name, call in calls.items():
        with refused(f"^{name}"):
            call()


@pytest.mark.parametrize("model", [rx.proportional_rates, rx.additive_rates])
def test_what_needs_the_spells_is_refused_by_name(frame, model):
    fit = model(build(lazy(frame)), "x")
    calls = {
        "influence": lambda: fit.influence,
        "residuals": fit.residuals,
        "baseline_rate": fit.baseline_rate,
        "baseline_cov": lambda: fit.baseline_cov([1, 2]),
        "predict_path": lambda: fit.predict_path({"time": [0, 2], "x": [0, 1]}),
        "rate_ratio": lambda: rx.rate_ratio(fit),
        "empirical_rate_ratio": lambda: rx.empirical_rate_ratio(fit, fit),
        "independence_test": lambda: rx.independence_test(fit, fit),
        "check_constancy": lambda: rx.check_constancy(fit),
        "check_form": lambda: rx.check_form(fit),
    }
    own = "baseline_bands" if model is rx.additive_rates else "residual_measures"
    for name, call in (calls | {own: getattr(fit, own)}).items():
        with refused(f"^{name}"):
            call()


def test_a_mean_function_refuses_by_name(frame):
    mean = rx.mean_function(build(lazy(frame)), "arm")
    with refused("^test"):
        mean.test()
    with refused("^while_alive"):
        mean.while_alive(3)


@pytest.mark.parametrize("outcome", ["terminal", [1, 2]])
def test_tables_and_hazards(outcome, request):
    if outcome == "terminal":
        request.getfixturevalue("on_cluster")
    rows = messy_cohort(4, 40, whole_days=True, types=2).drop(columns="z")
    rows["died"] = (rows.stop == rows.groupby("id").stop.transform("max")) & (rows.id % 3 == 0)

    def answers(frame):
        data = build(frame, event_type="kind", terminal="died")
        fit = rx.proportional_hazards(data, "x", outcome=outcome)
        curves = rx.mean_function(data, "arm", death="censor")
        rates = rx.rate_table(data, "arm", breaks=[4], outcome=outcome, weights="w")
        return rates, fit.predict_survival(NEW, TIMES), curves.at(TIMES), curves.compare(7)

    for found, expected in zip(answers(dd.from_pandas(rows, 3)), answers(rows), strict=True):
        pd.testing.assert_frame_equal(found, expected)


def test_fits_inside_tasks_leave_the_workers_free(client, frame):
    def fit(rows):
        data = rx.EventData.from_intervals(dd.from_pandas(rows, npartitions=2, sort=False))
        with distributed.get_client().as_current():
            return rx.additive_rates(data, "x").params

    one = min(client.nthreads())
    for future in [client.submit(fit, frame, pure=False, workers=[one]) for _ in range(2)]:
        same(future.result(timeout=120), rx.additive_rates(build(frame), "x").params)


def test_a_fit_whose_workers_are_all_paused_says_so(on_cluster, frame, monkeypatch):
    def pause(dask_worker, paused):
        """With a limit of almost nothing, a worker's own monitor pauses it."""
        dask_worker.memory_manager.memory_pause_fraction = 1e-9 if paused else 0.8

    monkeypatch.setattr("recurx._data.partitioned.tasks._CHECK_SECONDS", 0.1)
    on_cluster.run(pause, paused=True)
    try:
        while set(on_cluster.run(lambda dask_worker: dask_worker.status.name).values()) != {
            "paused"
        }:
            time.sleep(0.05)
        with pytest.raises(MemoryError, match="Every Dask worker has been paused"):
            rx.mean_function(build(lazy(frame)))
    finally:
        on_cluster.run(pause, paused=False)
