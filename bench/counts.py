"""`count_regression` on the registry extract, against the proportional fit and statsmodels."""

import numpy as np
import statsmodels.formula.api as smf
from _extract import FIXED, WIDE, build, extract
from _harness import Row, best_times, main, seconds

import recurx as rx


def against_proportional(n: int, quick: bool) -> list[Row]:
    data = build(extract(n))
    fits = {
        "proportional": lambda: rx.proportional_rates(data, WIDE),
        "constant": lambda: rx.count_regression(data, WIDE),
        "Weibull": lambda: rx.count_regression(data, WIDE, baseline="weibull"),
    }
    times = best_times(fits, repeats=3)
    base = times.pop("proportional")
    return [
        Row(
            f"{n:,} subjects, {len(base.result.params)} columns, {name} baseline",
            "time over that of `proportional_rates`",
            own.seconds / base.seconds,
            f"{seconds(own.seconds)} and {seconds(base.seconds)}",
            at_most=1 if name == "constant" and not quick else None,
        )
        for name, own in times.items()
    ]


def against_statsmodels(n: int, quick: bool) -> list[Row]:
    """Both go from the two tables to robust errors. The peer takes only fixed covariates."""
    tables = extract(n)
    subjects, events = tables["subjects"], tables["events"]
    # A spline's knots would differ between the two, so age is a polynomial here.
    formula = FIXED.replace("bs(age, df=5)", "I((age - 70) / 10) + I(((age - 70) / 10) ** 2)")

    def ours():
        data = rx.EventData.from_events(subjects, events, entry="entry", origin="entry")
        return rx.count_regression(data, formula)

    def peer():
        frame = subjects.assign(count=subjects["id"].map(events["id"].value_counts()).fillna(0))
        days = (frame["exit"] - frame["entry"]).dt.days
        model = smf.negativebinomial(f"count ~ {formula}", frame, exposure=days)
        # Its Newton's method diverges from its own start, and its default stops short of the root.
        near = model.fit(disp=0, skip_hessian=True, warn_convergence=False)
        return model.fit(near.params, method="newton", cov_type="HC0", disp=0)

    times = best_times({"ours": ours, "peer": peer}, repeats=3)
    (own_time, fit), (peer_time, theirs) = times["ours"], times["peer"]
    # The two name and order the terms differently.
    ours_found = np.array(
        [[*fit.params, fit.frailty_variance], [*fit.bse, fit.frailty_variance_se]]
    )
    found = ours_found, np.array([theirs.params, theirs.bse])
    apart = np.abs(np.subtract(*(each[:, each[0].argsort()] for each in found))).max()
    case = f"{n:,} subjects, {len(fit.params)} columns"
    return [
        Row(
            case,
            "speed over statsmodels' negative binomial",
            peer_time / own_time,
            f"{seconds(own_time)} and {seconds(peer_time)}",
            at_least=None if quick else 20,
        ),
        Row(case, "largest difference in an estimate or an error", apart, at_most=1e-6, unit=""),
    ]


def rows(quick: bool) -> list[Row]:
    return [
        *against_proportional(3_000 if quick else 1_000_000, quick),
        *against_statsmodels(3_000 if quick else 300_000, quick),
    ]


if __name__ == "__main__":
    main("Count regression", rows)
