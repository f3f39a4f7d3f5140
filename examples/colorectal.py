"""Do larger tumours go with more new lesions? The FFCD 2000-05 trial in colorectal cancer.

    python examples/colorectal.py FOLDER

FOLDER holds colorectal.csv and colorectalLongi.csv: the data sets of those names in the R package
frailtypack, written with write.csv. The trial is that of Ducreux et al. (2011), Lancet Oncology
12:1032. Tumour size is known only at visits. Time is in years.
"""

import argparse
from pathlib import Path

import pandas as pd

import recurx as rx

#: Only a twentieth of the visits are later.
TAU = 2.0


def read(folder: Path) -> rx.EventData:
    rows = pd.read_csv(folder / "colorectal.csv").rename(columns={"time1": "time"})
    visits = pd.read_csv(folder / "colorectalLongi.csv")
    subjects = rows.groupby("id", as_index=False).agg(
        exit=("time", "max"), dead=("state", "max"), treatment=("treatment", "first")
    )
    subjects["combination"] = subjects.pop("treatment") == "C"
    events = rows.loc[rows["new.lesions"] == 1, ["id", "time"]]
    visits = visits.rename(columns={"year": "time", "tumor.size": "size"})[["id", "time", "size"]]
    # Lesions are found at scheduled scans, so a visit with an event is a regular one too.
    visits["scheduled"] = True
    return rx.EventData.from_events(subjects, events, terminal="dead", visits=visits)


def analyse(data: rx.EventData) -> dict[str, rx.Result]:
    options = {"tau": TAU, "regular": "scheduled"}
    formula = "size + combination"
    smoothed = rx.additive_rates(data, formula, **options)
    return {
        "additive, smoothed": smoothed,
        "additive, twice the bandwidth": rx.additive_rates(
            data, formula, bandwidth=2 * smoothed.bandwidth, **options
        ),
        "additive, bootstrap errors": rx.additive_rates(
            data, formula, variance="bootstrap", seed=0, **options
        ),
        "additive, carried forward": rx.additive_rates(
            data, formula, between_visits="carry_forward", **options
        ),
        "additive, interpolated": rx.additive_rates(
            data, formula, between_visits="linear", **options
        ),
        "proportional, smoothed": rx.proportional_rates(data, formula, **options),
        "size additive, treatment multiplicative": rx.additive_multiplicative_rates(
            data, additive="size", multiplicative="combination", **options
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="with colorectal.csv and colorectalLongi.csv")
    fits = analyse(read(parser.parse_args().folder))
    first = fits["additive, smoothed"]
    print(first, end="\n\n")
    cells = {
        name: fit.params.map("{:.3f}".format) + fit.bse.map(" ({:.3f})".format)
        for name, fit in fits.items()
    }
    print(pd.DataFrame(cells).T.to_string(), end="\n\n")
    print(first.baseline_bands([0.5, 1, 1.5, 2], monotone=True, seed=0).round(2).to_string())


if __name__ == "__main__":
    main()
