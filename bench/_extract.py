"""The simulated registry extract that speed is measured on, from `recurx.simulate.extract`."""

import recurx as rx

#: 53 columns; and 309 with 300 hospitals.
WIDE = "drug + sex + bs(age, df=5) + region + income + year + " + " + ".join(
    f"c{j}" for j in range(17)
)
HOSPITALS = "drug + sex + bs(age, df=5) + c0 + c1 + c2 + hospital"
#: The same without the covariate that changes, for the models that need fixed ones.
FIXED = WIDE.removeprefix("drug + ")


def extract(n, seed=0, n_hospitals=300):
    return rx.simulate.extract(n, n_hospitals=n_hospitals, seed=seed)


def build(tables, **options):
    return rx.EventData.from_events(
        **tables, entry="entry", origin="entry", event_type="cause", terminal="died", **options
    )


def table_bytes(tables):
    return sum(table.memory_usage(deep=True).sum() for table in tables.values())
