"""Chen (2019): cells of every simulation table, and the small-sample interval."""

import math
from functools import partial

import numpy as np

import recurx as rx
from recurx.simulate import (
    piecewise_pair,
    shared_frailty_pair,
    time_covariate_pair,
    time_dependent_pair,
)

TITLE = "Chen (2019): the rate ratio"
QUANTITIES = ("bias", "sd", "mean_se", "coverage")
ADDITIVE = {"margins": "additive"}
BY_COVARIATE = {"frailty_variance": (0.75, 0.25), "covariate": "binary"}


def fit_margins(margins, data):
    model = rx.additive_rates if margins == "additive" else rx.proportional_rates
    return [model(data.select(j), f"z{j}", n_threads=1) for j in (1, 2)]


def estimate(margins, form, data):
    fits = fit_margins(margins, data)
    options = {} if isinstance(form, str) else {"init": {"theta": 0.5}}
    ratio = rx.rate_ratio(*fits, form, integration_tol=1e-4, n_threads=1, **options)
    return {"a": fits[0], "b": fits[1], "rho": ratio}


def scenario_two(s, t, z, theta):
    return 1 + theta[0] * (0.9 - 0.15 * s) * (0.9 - 0.15 * t)


def scenario_four_additive(s, t, z, theta):
    first, second = 0.5 + 0.1 * z["z1"], 0.5 + 0.2 * z["z1"]
    return 1 + theta[0] * first / (0.5 * s + first) * second / (0.5 * t + second)


def scenario_four_proportional(s, t, z, theta):
    first, second = 0.5 * s * np.exp(0.1 * z["z1"]), 0.5 * t * np.exp(0.2 * z["z1"])
    return 1 + theta[0] * first / (0.25 + first) * second / (0.25 + second)


def check(margins, independence, data):
    fits, seed = fit_margins(margins, data), data.n_events
    if independence:
        return rx.independence_test(*fits, grid=10, n_draws=500, seed=seed, n_threads=1)
    return rx.rate_ratio(*fits, n_threads=1).goodness_of_fit(grid=10, n_draws=500, seed=seed)


def intervals(margins, data):
    ratio = rx.rate_ratio(*fit_margins(margins, data), link="log", n_threads=1)
    found = {"Wald": (ratio.params.iloc[0], ratio.bse.iloc[0])}
    limits = ratio.bootstrap_conf_int(n_boot=39, seed=data.n_events).iloc[0]
    return found | {"studentised bootstrap": (*found["Wald"], *limits)}


#: By cell: the generator, the form, and by term the truth, bias, SD, mean SE and coverage.
#: Tables 1 and 10, of the margins' coefficients, share their data with Tables 2 and 11.
ESTIMATES = [
    (
        "Tables 1 and 2",
        "0.75 t, theta 1.25, N 200",
        partial(shared_frailty_pair, 200, frailty_variance=0.25, baseline=0.75, **ADDITIVE),
        "1",
        {
            "a.z1": (0.5, -0.0126, 0.2938, 0.2830, 0.945),
            "b.z2": (1.0, 0.0145, 0.3876, 0.3936, 0.958),
            "rho.Intercept": (1.25, -0.0011, 0.0770, 0.0726, 0.933),
        },
    ),
    (
        "Table 2",
        "0.5 t, theta 1.75, N 200",
        partial(shared_frailty_pair, 200, frailty_variance=0.75, baseline=0.5, **ADDITIVE),
        "1",
        {"rho.Intercept": (1.75, -0.0101, 0.1916, 0.1656, 0.884)},
    ),
    (
        "Table 3",
        "t, theta 0.5, N 200",
        partial(time_dependent_pair, 200, baseline=1, **ADDITIVE),
        scenario_two,
        {"rho.theta": (0.5, -0.0047, 0.1832, 0.1698, 0.916)},
    ),
    (
        "Table 4",
        "0.5 t, N 200",
        partial(shared_frailty_pair, 200, baseline=0.5, **BY_COVARIATE, **ADDITIVE),
        "0 + z1 + I(1 - z1)",
        {
            "rho.z1": (1.25, -0.0055, 0.1193, 0.1075, 0.919),
            "rho.I(1 - z1)": (1.75, -0.0160, 0.3267, 0.2703, 0.872),
        },
    ),
    (
        "Table 5",
        "theta2 0.5, N 200",
        partial(time_covariate_pair, 200, baseline=0.5, **ADDITIVE),
        scenario_four_additive,
        {"rho.theta": (0.5, -0.0202, 0.2703, 0.3050, 0.956)},
    ),
    (
        "Tables 10 and 11",
        "0.25 t^2, theta 1.25, N 200",
        partial(shared_frailty_pair, 200, frailty_variance=0.25),
        "1",
        {
            "a.z1": (0.2, -0.0063, 0.1679, 0.1710, 0.962),
            "b.z2": (0.4, 0.0019, 0.1569, 0.1600, 0.955),
            "rho.Intercept": (1.25, -0.0022, 0.0443, 0.0432, 0.922),
        },
    ),
    (
        "Table 11",
        "0.5 t^2, theta 1.5, N 500",
        partial(shared_frailty_pair, 500, baseline=0.5),
        "1",
        {"rho.Intercept": (1.5, -0.0015, 0.0454, 0.0446, 0.925)},
    ),
    (
        "Table 12",
        "0.25 t^2, theta 0.5, N 200",
        partial(time_dependent_pair, 200),
        scenario_two,
        {"rho.theta": (0.5, -0.0042, 0.1075, 0.1040, 0.932)},
    ),
    (
        "Table 13",
        "0.25 t^2, N 200",
        partial(shared_frailty_pair, 200, **BY_COVARIATE),
        "0 + z1 + I(1 - z1)",
        {
            "rho.z1": (1.25, -0.0040, 0.0639, 0.0608, 0.917),
            "rho.I(1 - z1)": (1.75, -0.0174, 0.1691, 0.1527, 0.877),
        },
    ),
    (
        "Table 14",
        "theta2 0.5, N 200",
        partial(time_covariate_pair, 200, baseline=0.25),
        scenario_four_proportional,
        {"rho.theta": (0.5, -0.0015, 0.0908, 0.0835, 0.922)},
    ),
]

#: By table and cell: the generator and the rate of rejection. Table 8 tests independence.
TESTS = [
    ("Table 8", "size", partial(shared_frailty_pair, 200, frailty_variance=0, **ADDITIVE), 0.043),
    (
        "Table 8",
        "theta 1.25",
        partial(shared_frailty_pair, 200, frailty_variance=0.25, **ADDITIVE),
        0.995,
    ),
    ("Table 9", "size, theta 1.5", partial(shared_frailty_pair, 200, **ADDITIVE), 0.038),
    (
        "Table 9",
        "PWC2",
        partial(
            piecewise_pair,
            200,
            frailty_variance=(0.5, 0.25),
            shift=(0.5, 0.75),
            baseline=0.125,
            power=2,
            **ADDITIVE,
        ),
        0.579,
    ),
    ("Table 16", "size, 0.25 t^2, theta 1.5", partial(shared_frailty_pair, 200), 0.025),
    ("Table 17", "PWC1, 0.125 t^2", partial(piecewise_pair, 200, baseline=0.125), 0.443),
    ("Table 17", "PWC1, 0.25 t^2", partial(piecewise_pair, 200), 0.867),
    ("Table 18", "TD2, 0.25 t^2", partial(time_dependent_pair, 200, frailty_variance=1), 0.415),
    (
        "Table 19",
        "TCD3, 0.25 t^2",
        partial(
            time_covariate_pair,
            200,
            frailty_variance=1,
            private=1,
            baseline=0.25,
            covariate="uniform",
        ),
        0.704,
    ),
]

#: The cells of Tables 2 and 11 with strong association, where the paper covers 0.884 and 0.897.
SMALL_SAMPLES = [
    ("0.5 t, theta 1.75, N 200", {"baseline": 0.5, **ADDITIVE}),
    ("0.25 t^2, theta 1.75, N 200", {}),
]


def figures(run):
    for table, name, generator, form, terms in ESTIMATES:
        estimator = partial(estimate, generator.keywords.get("margins"), form)
        truth = {term: values[0] for term, values in terms.items()}
        cell = run(
            table, name, generator, estimator, replicates=200, paper_replicates=1000, truth=truth
        )
        for term, (_, *published) in terms.items():
            yield from cell.compare(term, digits=4, **dict(zip(QUANTITIES, published, strict=True)))
    for table, name, generator, rate in TESTS:
        estimator = partial(check, generator.keywords.get("margins"), table == "Table 8")
        replicates = 300 if "size" in name else 100
        cell = run(
            table,
            f"{name}, N 200",
            generator,
            estimator,
            replicates=replicates,
            paper_replicates=1000,
        )
        ours = cell.study.table.loc["test", "rejection"]
        pooled = (ours * cell.replicates + rate * 1000) / (cell.replicates + 1000)
        error = math.sqrt(pooled * (1 - pooled) / cell.replicates)
        yield cell.figure("rejection", rate, ours, error, failures=len(cell.study.failures))
    for name, options in SMALL_SAMPLES:
        cell = run(
            "Small samples",
            name,
            partial(shared_frailty_pair, 200, frailty_variance=0.75, **options),
            partial(intervals, options.get("margins")),
            replicates=250,
            paper_replicates=1000,
            truth=dict.fromkeys(["Wald", "studentised bootstrap"], math.log(1.75)),
        )
        for term in ("Wald", "studentised bootstrap"):
            yield from cell.compare(term, f"log scale, {term}", coverage=math.nan)
