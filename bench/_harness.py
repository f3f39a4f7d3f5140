"""What every benchmark shares: timing, peak memory, targets and the report.

A benchmark is a script with a function ``rows(quick) -> list[Row]`` and, under its main guard,
a call of ``main(title, rows)``.
"""

import argparse
import gc
import math
import multiprocessing
import os
import pickle
import platform
import re
import sys
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import recurx
from recurx._core import cpu, threads

STATUS = Path("/proc/self/status")
CPU_INFO = Path("/proc/cpuinfo")


class Timing(NamedTuple):
    seconds: float
    result: Any


def best_times(
    contenders: Mapping[str, Callable[[], Any]], *, repeats: int = 5, budget: float = 8.0
) -> dict[str, Timing]:
    """Each contender's best time of ``repeats``, and what it returned.

    They take turns, so that a busy spell of the machine hits all alike. One that has used
    ``budget`` seconds is not run again.
    """
    times: dict[str, list[float]] = {name: [] for name in contenders}
    results = {}
    for _ in range(repeats):
        for name, contender in contenders.items():
            if sum(times[name]) >= budget:
                continue
            results[name] = None
            gc.collect()
            began = time.perf_counter()
            results[name] = contender()
            times[name].append(time.perf_counter() - began)
    return {name: Timing(min(times[name]), results[name]) for name in contenders}


def argsort_baseline(size: int) -> Callable[[], Any]:
    """A contender that stands for the machine's speed: NumPy's argsort of ``size`` doubles."""
    return np.random.default_rng(0).random(size).argsort


def peak_memory(function: Callable[[Any], Any], data: Any, *, warm_up: Any = None) -> float:
    """The most resident bytes that ``function(data)`` needs on top of ``data``; NaN off Linux.

    The call runs in a new process that loads ``data`` from a file, so native allocations count and
    nothing that this process has done does. It first calls ``function(warm_up)``, if that small
    input is given, to leave imports out. The function must be importable, or a partial of one.
    """
    if not STATUS.exists():
        return math.nan
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "input.pickle")
        with path.open("wb") as file:
            pickle.dump(data, file, protocol=5)  # loads arrays without a second copy
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(_peak_in_this_process, function, path, warm_up).result()


def _peak_in_this_process(function: Callable[[Any], Any], path: Path, warm_up: Any) -> int:
    if warm_up is not None:
        function(warm_up)
    with path.open("rb") as file:
        data = pickle.load(file)
    before = _status_bytes("VmRSS")
    function(data)
    return _status_bytes("VmHWM") - before


def _status_bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+) kB", STATUS.read_text())[0])


@dataclass(frozen=True)
class Row:
    """One measured figure, what it was worked out from, and its target if it has one."""

    case: str
    measure: str
    value: float
    detail: str = ""
    at_least: float | None = None
    at_most: float | None = None
    unit: str = "x"

    @property
    def missed(self) -> bool:
        """Whether a target was missed. A figure that could not be measured meets none."""
        too_low = self.at_least is not None and not self.value >= self.at_least
        too_high = self.at_most is not None and not self.value <= self.at_most
        return too_low or too_high

    def cells(self) -> list[str]:
        bounds = {"at least": self.at_least, "at most": self.at_most}
        target = ", ".join(f"{k} {v:g}{self.unit}" for k, v in bounds.items() if v is not None)
        if target:
            target += ": **missed**" if self.missed else ": met"
        value = "not measured" if math.isnan(self.value) else _figure(self.value) + self.unit
        return [self.case, self.measure, value, target, self.detail]


def _figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def seconds(value: float) -> str:
    return f"{_figure(value)} s" if value >= 1 else f"{_figure(value * 1e3)} ms"


def megabytes(value: float) -> str:
    return f"{_figure(value / 1e6)} MB"


def hardware() -> str:
    """One line on the machine and the software that the figures came from."""
    names = re.findall(r"model name\s*: (.*)", CPU_INFO.read_text()) if CPU_INFO.exists() else []
    with threads.parallel(None):
        cores = threads.thread_count()
    parts = [names[0] if names else platform.machine(), f"{cores} cores", f"{cpu.active()} kernels"]
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
        parts.append(f"{memory / 2**30:.0f} GiB")
    return (
        f"{', '.join(parts)}; {platform.system()}, Python {platform.python_version()}, "
        f"NumPy {np.__version__}, recurx {recurx.__version__}."
    )


def report(title: str, rows: Sequence[Row]) -> str:
    """The rows as a Markdown table, under a heading and above a line on the hardware."""
    table = [["Case", "Measure", "Result", "Target", "From"], ["---"] * 5]
    table += [row.cells() for row in rows]
    lines = [f"| {' | '.join(cells)} |" for cells in table]
    return "\n".join([f"## {title}", "", *lines, "", hardware()])


def write_section(page: str, name: str, text: str) -> None:
    """Put ``text`` between a page's two markers for ``name``."""
    path = Path(__file__).resolve().parents[1] / "docs" / page
    begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
    before, found, rest = path.read_text(encoding="utf-8").partition(begin)
    if not found or end not in rest:
        raise ValueError(f"{path} needs the lines {begin} and {end}.")
    path.write_text(f"{before}{begin}\n{text}\n{rest[rest.index(end) :]}", encoding="utf-8")


def main(title: str, rows: Callable[[bool], list[Row]]) -> None:
    """Run a benchmark from the command line. The exit status is 1 if a target was missed."""
    parser = argparse.ArgumentParser(description=f"Benchmark: {title}.")
    parser.add_argument(
        "--quick", action="store_true", help="small sizes, where speed and memory have no targets"
    )
    measured = rows(parser.parse_args().quick)
    print(report(title, measured))
    sys.exit(any(row.missed for row in measured))
