"""Run the benchmarks, each in a process of its own, and write their tables into the manual."""

import argparse
import subprocess
import sys
from pathlib import Path

from _harness import write_section

HERE = Path(__file__).parent
BY_MODEL = [
    "proportional",
    "loss",
    "peers",
    "data_build",
    "additive",
    "gap_time",
    "rate_ratio",
    "joint",
    "death",
    "joint_frailty",
    "win_ratio",
    "counts",
    "time_varying",
    "averages",
    "penalized",
    "omitted",
    "lifelines_drop_in",
]
#: Each benchmark, and the page that holds its table.
BENCHMARKS = (
    dict.fromkeys(["headline", "extract", "scaling"], "benchmarks.md")
    | dict.fromkeys(BY_MODEL, "benchmarks-models.md")
    | dict.fromkeys(["overview", "interrupt", "cluster"], "benchmarks-limits.md")
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes; nothing is written")
    options = parser.parse_args()
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    unmet = []
    for name in options.names or BENCHMARKS:
        command = [sys.executable, str(HERE / f"{name}.py"), *["--quick"] * options.quick]
        done = subprocess.run(command, stdout=subprocess.PIPE, encoding="utf-8", check=False)
        print(done.stdout, flush=True)
        if done.returncode:
            unmet.append(name)
        if "\n| " in done.stdout and not options.quick:
            table = done.stdout[done.stdout.index("## ") :].strip()
            write_section(BENCHMARKS[name], name, table)
    if unmet:
        sys.exit(f"Failed, or missed a target: {', '.join(unmet)}")


if __name__ == "__main__":
    main()
