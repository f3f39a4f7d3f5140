"""The gap-time AFT model: both methods against their baselines, and the exact kernel.

A full run also draws docs/images/gap-time-scaling.png.
"""

import ctypes
import math
import shlex
import subprocess
import sysconfig
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import Row, argsort_baseline, best_times, main, megabytes, peak_memory, seconds
from scipy.special import ndtr

import recurx as rx
from recurx._core import cpu
from recurx._core.gehan import RankRows
from recurx._core.gehan_exact import ExactSums
from recurx._core.threads import parallel

ROOT = Path(__file__).resolve().parents[1]
TERMS = [f"x{j}" for j in range(1, 6)]


def ours(frame: pd.DataFrame, n_threads: int | None = None, **options: str | None) -> np.ndarray:
    """From the frame to the estimates and their standard errors."""
    data = rx.EventData.from_intervals(frame, n_threads=n_threads)
    fit = rx.gap_time_aft(data, " + ".join(TERMS), n_threads=n_threads, **options)
    return np.array([fit.params, fit.bse])


def all_pairs(frame: pd.DataFrame) -> np.ndarray:
    """The same fit in NumPy: Newton's method from least squares, over all pairs in strips."""
    events = frame.groupby("id")["event"].transform("sum")
    used = frame.assign(w=1 / np.maximum(events, 1))[(frame.event == 1) | (events == 0)]
    subjects = frame.groupby("id")[TERMS].first().to_numpy(float)
    unit = np.linalg.inv(np.linalg.cholesky(np.cov(subjects.T, ddof=0)).T)
    z = (used[TERMS].to_numpy(float) - subjects.mean(axis=0)) @ unit
    y, w = np.log(used.stop - used.start).to_numpy(), used.w.to_numpy()
    d, squares, n = w * used.event.to_numpy(), (z * z).sum(axis=1), len(subjects)
    beta = (w * y) @ z / n
    while True:
        e, slope, terms = y - z @ beta, 0.0, np.zeros_like(z)
        for a in (slice(begin, begin + 32) for begin in range(0, len(y), 32)):
            r = np.sqrt(np.maximum(squares[a, None] + squares - 2 * z[a] @ z.T, 1e-12) / n)
            # Clipping changes no digit, and spares NumPy its slow path for underflow.
            t, weight = np.clip((e - e[a, None]) / r, -9, 9), d[a, None] * w
            cdf, density = weight * ndtr(t), weight * np.exp(-t * t / 2) / r / np.sqrt(2 * np.pi)
            terms[a] += z[a] * cdf.sum(axis=1)[:, None] - cdf @ z
            terms += cdf.T @ z[a] - z * cdf.sum(axis=0)[:, None]
            cross = z[a].T @ density @ z
            slope += (z[a].T * density.sum(axis=1)) @ z[a] + (z.T * density.sum(axis=0)) @ z
            slope -= cross + cross.T
        step = np.linalg.solve(slope, terms.sum(axis=0) / 2)
        beta = beta - step
        if np.abs(step).max() < 1e-8:
            scores = pd.DataFrame(terms).groupby(used.id.to_numpy()).sum().to_numpy()
            influence = scores @ np.linalg.inv(slope) @ unit.T
            return np.array([unit @ beta, np.linalg.norm(influence, axis=0)])


def registry(n_rows: int, **design: bool) -> pd.DataFrame:
    return rx.simulate.registry(n_rows // 4, seed=0, **design)


def exact_fit(n_rows: int, target: float | None) -> list[Row]:
    frame = registry(n_rows)
    exact = partial(ours, frame, method="exact")
    timings = best_times(
        {"recurx": exact, "one thread": partial(exact, 1), "numpy": partial(all_pairs, frame)},
        budget=5,
    )
    own, serial, other = timings.values()
    case = f"exact, {len(frame):,} rows"
    times = f"{seconds(own.seconds)} ({seconds(serial.seconds)} on one thread)"
    times += f" against {seconds(other.seconds)}"
    difference = np.abs(own.result - other.result).max()
    return [
        Row(case, "speed-up over all pairs in NumPy", other.seconds / own.seconds, times, target),
        Row(case, "largest difference in an estimate or SE", difference, at_most=1e-6, unit=""),
    ]


def one_gap(n: int) -> list[Row]:
    """surpyval solves the unsmoothed equation, so both of our forms stand beside it."""
    from surpyval import RankAFT

    frame = registry(4 * n).groupby("id").head(1)

    def peer(part: pd.DataFrame) -> np.ndarray:
        model = RankAFT.fit(part.stop.to_numpy(), part[TERMS].to_numpy(float), c=1 - part.event)
        model.param_cb()
        return -model.beta

    peer(frame[:100])
    contenders = {
        "smoothed": partial(ours, frame, method="exact"),
        "unsmoothed": partial(ours, frame, method="exact", smoothing=None),
    }
    timings = best_times({**contenders, "peer": partial(peer, frame)}, repeats=3, budget=3)
    other, found = timings.pop("peer"), []
    for name, (own, (beta, se)) in timings.items():
        detail = f"{seconds(own)} against {seconds(other.seconds)}; estimates within "
        detail += f"{np.abs((beta - other.result) / se).max():.2g} SE"
        case = f"exact, {name}, {n:,} single gaps"
        found.append(Row(case, "speed-up over surpyval's RankAFT", other.seconds / own, detail))
    return found


def fast_fit(n: int, targets: bool, **design: bool) -> list[Row]:
    frame, fast = registry(4 * n, **design), partial(ours, method="fast")
    small = registry(800, **design)
    fast(small)
    contenders = {"recurx": partial(fast, frame), "argsort": argsort_baseline(len(frame))}
    own, argsort = (timing.seconds for timing in best_times(contenders, budget=6).values())
    peak, size = peak_memory(fast, frame, warm_up=small), frame.memory_usage().sum()
    case = f"fast, {n:,} subjects" + ", whole days" * bool(design)
    times = f"{seconds(own)}; {seconds(argsort)} for {len(frame):,} doubles"
    sizes = f"{megabytes(peak)} above {megabytes(size)}"
    most_time, most_memory = (10, 3) if targets else (None, None)
    return [
        Row(case, "time over an argsort of the rows", own / argsort, times, at_most=most_time),
        Row(case, "peak memory over the input's size", peak / size, sizes, at_most=most_memory),
    ]


def rounding_cost(n: int, target: float | None, method: str = "auto") -> list[Row]:
    """A fit on whole days, against the same design on continuous times."""
    days, exact = (registry(4 * n, whole_days=whole) for whole in (True, False))
    fit = partial(ours, method=method)
    contenders = {"days": partial(fit, days), "continuous": partial(fit, exact)}
    own, other = (timing.seconds for timing in best_times(contenders, budget=6).values())
    case, times = (
        f"{method}, {n:,} subjects, whole days",
        f"{seconds(own)} against {seconds(other)}",
    )
    return [Row(case, "time over continuous times", own / other, times, at_most=target)]


def agreement(n: int) -> list[Row]:
    """The fast fit against the exact one, at the worst of designs that strain it."""
    rng, moves, ratios = np.random.default_rng(n), {}, {}
    for covariates in ("usual", "rare", "heavy-tailed"):
        for times in ("continuous", "whole days", "whole days without effects"):
            x = (
                rng.standard_t(3, (n, 5))
                if covariates == "heavy-tailed"
                else rng.normal(size=(n, 5))
            )
            x[:, 0] = rng.random(n) < (0.01 if covariates == "rare" else 0.5)
            gap = 30 * np.exp(0.2 * ("without" not in times) * x.sum(axis=1) + rng.normal(size=n))
            stop = np.minimum(gap, rng.uniform(1, 200, n))
            frame = pd.DataFrame(x, columns=TERMS).assign(
                id=range(n),
                start=0,
                stop=np.ceil(stop) if "days" in times else stop,
                event=gap == stop,
            )
            (beta, se), fast = ours(frame, method="exact"), ours(frame, method="fast")
            moves[f"{covariates}, {times}"] = np.abs((fast[0] - beta) / se).max()
            ratios[f"{covariates}, {times}"] = 100 * np.abs(fast[1] / se - 1).max()
    case = f"fast against exact, {n:,} single gaps, 9 designs"
    return [
        Row(case, measure, max(found.values()), max(found, key=found.get), at_most=most, unit=unit)
        for measure, found, most, unit in (
            ("largest difference in an estimate", moves, 0.01, " SE"),
            ("largest difference in an SE", ratios, 2, "%"),
        )
    ]


def scalar_kernel(folder: str) -> ctypes.CDLL | None:
    """The kernel's own source, compiled with vectorisation off. None without GCC or Clang."""
    library = Path(folder, "scalar.so")
    command = shlex.split(sysconfig.get_config_var("CC") or "cc")
    command += ["-O3", "-fno-math-errno", "-fno-trapping-math", "-DRX_ISA=baseline", "-shared"]
    command += ["-fno-tree-vectorize", "-fno-tree-slp-vectorize", "-fPIC", "-o", str(library)]
    try:
        subprocess.run([*command, ROOT / "src/recurx/_core/simd/near_pairs.c", "-lm"], check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return ctypes.CDLL(str(library))


def kernel(n: int, targets: bool) -> list[Row]:
    """One evaluation of the exact sums, sorting included, on three gaps a subject."""
    from unittest.mock import patch

    rng, weight, best = np.random.default_rng(0), np.ones(3 * n), cpu.active()
    data = RankRows(
        rng.normal(size=3 * n), weight > 0, 3 * np.arange(n + 1), rng.normal(size=(n, 5))
    )
    sums = ExactSums.of(data, n**-0.5)

    def evaluate(isa: str, n_threads: int = 1) -> np.ndarray:
        cpu.use(isa)
        with parallel(n_threads):
            slope = sums.gehan(np.zeros(5), weight, weight).slope
        cpu.use(best)
        return slope

    def scalar_block(table, variance, block, own, others, _added) -> float:
        scratch, objective = np.empty(64 * own.size + 4096), np.empty(1)
        arrays = [
            ctypes.c_void_p(a.ctypes.data) for a in (table, block, scratch, own, others, objective)
        ]
        library.rx_near_gehan_baseline(
            arrays[0], ctypes.c_int64(5), ctypes.c_double(variance), None, *arrays[1:]
        )
        return objective[0]

    def scalar() -> np.ndarray:
        with patch("recurx._core.near_pairs.gehan", scalar_block):
            return evaluate(best)

    contenders = {isa: partial(evaluate, isa) for isa in cpu.available()}
    contenders["two threads"] = partial(evaluate, best, 2)
    with tempfile.TemporaryDirectory() as folder:
        if library := scalar_kernel(folder):
            contenders["scalar"] = scalar
        timings = best_times(contenders, budget=3)
    for timing in timings.values():
        np.testing.assert_allclose(timing.result, timings[best].result, rtol=1e-8)

    def ratio(measure: str, slow: str, quick: str, target: float | None) -> Row:
        if slow not in timings:
            return Row(case, measure, math.nan, "needs a C compiler", target if targets else None)
        slow_time, quick_time = timings[slow].seconds, timings[quick].seconds
        detail = f"{seconds(quick_time)} against {seconds(slow_time)}"
        return Row(case, measure, slow_time / quick_time, detail, target if targets else None)

    case = f"exact sums, {3 * n:,} gaps"
    return [
        ratio("two threads over one", best, "two threads", 1.6),
        ratio(f"{best} over the same C with vectorisation off", "scalar", best, 3),
        *(
            ratio(f"{isa} over the baseline build (SSE2, 2 lanes)", "baseline", isa, None)
            for isa in cpu.available()[1:]
        ),
    ]


def scaling() -> list[Row]:
    """Time from the frame to the standard errors, against the number of rows."""
    from matplotlib.figure import Figure

    sizes = [1000, 3000, 10_000, 30_000, 100_000, 1_000_000, 10_000_000]
    lines = {
        "all pairs in NumPy": (all_pairs, 3000),
        "exact": (partial(ours, method="exact"), 100_000),
        "fast": (partial(ours, method="fast"), math.inf),
    }
    points: dict[str, dict[int, float]] = {name: {} for name in lines}
    for size in sizes:
        frame = registry(size)
        fits = {name: partial(fit, frame) for name, (fit, most) in lines.items() if size <= most}
        for name, timing in best_times(fits, budget=1).items():
            points[name][len(frame)] = timing.seconds
    figure = Figure(figsize=(6, 3.6), layout="constrained")
    axes = figure.subplots()
    for (name, line), marker in zip(points.items(), "s^o", strict=True):
        axes.loglog(list(line), list(line.values()), marker=marker, label=name)
    axes.set(xlabel="rows (about 4 a subject)", ylabel="seconds, from the frame to the SEs")
    axes.set_title("gap_time_aft with 5 covariates")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    (ROOT / "docs/images").mkdir(exist_ok=True)
    figure.savefig(ROOT / "docs/images/gap-time-scaling.png", dpi=100, metadata={"Software": None})
    (few, short), (many, long) = list(points["fast"].items())[-2:]
    detail = f"{seconds(short)} to {seconds(long)}"
    return [Row(f"fast, {few:,} to {many:,} rows", "growth in time", long / short, detail)]


def rows(quick: bool = False) -> list[Row]:
    ours(registry(4000), method="fast")  # leaves the imports out of the timings
    if quick:
        return [
            *exact_fit(1000, None),
            *one_gap(300),
            *fast_fit(20_000, False),
            *rounding_cost(2000, None),
            *kernel(500, False),
        ]
    return [
        *exact_fit(8000, 100),
        *one_gap(2000),
        *fast_fit(1_000_000, True),
        *fast_fit(1_000_000, True, whole_days=True),
        *(row for n in (2000, 100_000, 1_000_000) for row in rounding_cost(n, 2)),
        *rounding_cost(500, 2, "fast"),
        *agreement(5000),
        *agreement(20_000),
        *kernel(8000, True),
        *scaling(),
    ]


if __name__ == "__main__":
    main("Gap-time AFT", rows)
