"""``python -m recurx``: simulate a registry, fit it, and print the table and the time taken."""

import argparse
import time
from collections.abc import Callable, Sequence

import recurx as rx


def _at_least(minimum: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        digits = text.replace(",", "").replace("_", "")
        if not digits.isdecimal() or int(digits) < minimum:
            raise argparse.ArgumentTypeError(
                f"must be a whole number of at least {minimum}; got {text!r}"
            )
        return int(digits)

    return parse


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        prog="python -m recurx",
        description="Simulate a registry of recurrent events and fit the proportional rates model.",
    )
    parser.add_argument("--subjects", type=_at_least(1), default=10**6, help="default: 1,000,000")
    parser.add_argument("--threads", type=_at_least(1), help="default: every available core")
    parser.add_argument("--seed", type=_at_least(0), default=0, help="default: 0")
    parser.add_argument("--version", action="version", version=f"recurx {rx.__version__}")
    options = parser.parse_args(argv)
    try:
        _simulate_and_fit(options.subjects, options.threads, options.seed)
    except rx.DataError as error:
        parser.exit(1, f"This registry cannot be fitted; try more --subjects. {error}\n")
    except MemoryError:
        parser.exit(1, f"Not enough memory for {options.subjects:,} subjects; try fewer.\n")


def _simulate_and_fit(n: int, n_threads: int | None, seed: int) -> None:
    frame = rx.simulate.registry(n, seed=seed)
    truth = frame.attrs["coefficients"]
    print(f"Simulated {n:,} subjects in {len(frame):,} rows.")
    print("True coefficients:", ", ".join(f"{name} {value:g}" for name, value in truth.items()))
    print(flush=True)

    # Names load on first use, and imports are no part of the time taken.
    from_intervals, proportional_rates = rx.EventData.from_intervals, rx.proportional_rates
    began = time.perf_counter()
    data = from_intervals(frame, n_threads=n_threads)
    fit = proportional_rates(data, " + ".join(truth), n_threads=n_threads)
    elapsed = time.perf_counter() - began
    print(fit)
    print(f"\nTime from the frame to robust standard errors: {elapsed:.3f} s")


if __name__ == "__main__":
    main()
