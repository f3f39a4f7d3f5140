"""The calls that the next record will hold: a name, a call, and follow-ups on its result ``it``.

A record carries its own calls, so this file may change freely. inputs.py has the names they use.
"""

CALLS = {}


def case(name, call, *follow_ups):
    assert name not in CALLS
    CALLS[name] = call, follow_ups


def family(prefix, function, follow_ups, /, **arguments):
    for name, text in arguments.items():
        case(f"{prefix}-{name}", f"{function}({text})", *follow_ups)


for module in "", ".simulate", ".plotting", ".kernels", ".compat.lifelines":
    case(f"names-recurx{module}", f"rx{module}")
case("names-cython", "cython_declarations()")
case("names-flags", "flags()")
case("command", "'robust' in command('--subjects', '200', '--threads', '1', '--seed', '1')")

TESTS = "it.cov_params()", "it.conf_int(0.1)", "it.wald_test()", "it.summary()"
CURVES = "it.baseline(T)", "it.predict(new, T)"
RATES = (
    *CURVES,
    "it.baseline()",
    "it.predict_path(path, T)",
    "it.baseline_cov(T)",
    "it.baseline_rate(T, bandwidth=0.8)",
)
RESIDUALS = "it.residuals()", "it.residuals('score')", "it.residuals('dfbeta')"
BANDS = "it.baseline(T, monotone=True)", "it.baseline_bands(T, n_boot=6, seed=1)"
CHECKS = (
    "rx.check_form(it, n_points=8, n_draws=40, seed=1)",
    "rx.check_constancy(it, n_points=8, n_draws=40, seed=1)",
    "rx.check_form(it, 'x', n_points=5, n_draws=3, seed=1).paths('x')",
)
BOOTSTRAP = "variance='bootstrap', n_boot=4, seed=1"
GROUPED = "cluster='clinic', weights='w'"
F = "'x + arm'"

family(
    "data",
    "rx.EventData.from_events",
    ["it.to_frame()"],
    late="subjects, events, entry='late', outside='drop', terminal='died'",
    episodes="subjects, events.assign(d=0.1), episode_duration='d', washout=0.05, "
    "in_episode='drop'",
)
case("data-intervals", "rx.EventData.from_intervals(rows)", "it.to_frame()")
case("data-typed", "typed", "it.select('q').to_frame()")

case(
    "mean",
    "rx.mean_function(deaths, by='arm')",
    *("it.at()", "it.at(T, alpha=0.1)", "it.test()", "it.while_alive(3)", "it.summary()"),
)
family(
    "mean",
    "rx.mean_function",
    ["it.at(T)"],
    survivors="days, death='censor'",
    grouped=f"late, {GROUPED}",
    typed="typed",
    costs="costs",
)

case(
    "proportional",
    "rx.proportional_rates(data, 'x + arm + m')",
    *(*TESTS, *RATES, *RESIDUALS, *CHECKS, "it.residuals('martingale_by_type')"),
    *("it.residual_measures()", "it.wald_test('x = arm')", "it.wald_test(['x', 'm'])"),
    "it.baseline_rate(T)",
)
family(
    "proportional",
    "rx.proportional_rates",
    CURVES,
    days=f"days, {F}",
    efron=f"days, {F}, ties='efron'",
    grouped=f"late, {F}, strata='site', {GROUPED}",
    softplus=f"data, {F}, link='softplus'",
    linear=f"data, {F}, link='linear'",
    own_link=f"data, {F}, link=rx.Link(np.exp, np.exp, np.exp)",
    offset=f"data, {F}, offset='w', tau=3, variance='model'",
    by_type=f"typed, {F}, by_type='x'",
    costs=f"costs, {F}",
    bootstrap=f"days, {F}, {GROUPED}, {BOOTSTRAP}",
)
family(
    "proportional",
    "rx.proportional_rates",
    ["it.baseline(T)"],
    conditional=f"data, {F}, event_strata=3",
    gap=f"data, {F}, event_strata=2, timescale='gap'",
    formula="data, 'x * C(site) + I(x**2) + np.log(w)'",
    spline="data, 'bs(x, df=4) + center(w)'",
    start=f"data, {F}, init={{'x': 0.1}}, max_iter=0",
    empty="data",
)

case("additive", f"rx.additive_rates(data, {F})", *TESTS, *RATES, *RESIDUALS, *BANDS, *CHECKS)
family(
    "additive",
    "rx.additive_rates",
    CURVES,
    days=f"days, {F}, tau=90",
    grouped=f"late, {F}, strata='site', {GROUPED}",
    by_type=f"typed, {F}, by_type='x'",
    bootstrap=f"data, {F}, {GROUPED}, {BOOTSTRAP}",
)
MIXED = "additive='arm', multiplicative='x'"
case(
    "mixed", f"rx.additive_multiplicative_rates(data, {MIXED})", *TESTS, *RATES, *RESIDUALS, *BANDS
)
family(
    "mixed",
    "rx.additive_multiplicative_rates",
    CURVES,
    grouped=f"late, {MIXED}, strata='site', {GROUPED}",
    links=f"data, {MIXED}, multiplicative_link='softplus'",
    bootstrap=f"days, {MIXED}, {BOOTSTRAP}",
    visits="seen, additive='v', multiplicative='x', bandwidth=0.8",
)
case("visits", "rx.additive_rates(seen, 'x + v', bandwidth=0.8)", *TESTS[:2], *RATES, *BANDS)
family(
    "visits",
    "rx.additive_rates",
    CURVES,
    auto="seen, 'x + v'",
    carried="seen, 'x + v', between_visits='carry_forward'",
    grouped=f"seen, 'x + v', bandwidth=1, kernel='biweight', {GROUPED}",
)
family(
    "visits",
    "rx.proportional_rates",
    CURVES,
    proportional="seen, 'x + v', bandwidth=0.8",
    bootstrap=f"seen, 'x + v', bandwidth=0.8, {BOOTSTRAP}",
)

case("frailty", f"rx.frailty_rates(data, {F})", *TESTS, *RATES, *RESIDUALS)
family(
    "frailty",
    "rx.frailty_rates",
    CURVES,
    known=f"days, {F}, frailty_variance=0.5, variance='model'",
    grouped=f"late, {F}, strata='site', {GROUPED}",
    bootstrap=f"data, {F}, {BOOTSTRAP}",
)
case("marginal", f"rx.marginal_means(deaths, {F})", *TESTS, *RATES, *RESIDUALS)
family(
    "marginal",
    "rx.marginal_means",
    CURVES,
    grouped=f"days, {F}, strata='site', censoring_strata='arm', {GROUPED}",
    bootstrap=f"deaths, {F}, {BOOTSTRAP}",
)

case(
    "gap_time",
    f"rx.gap_time_aft(fixed, {F})",
    *(*TESTS, *CURVES, "it.predict_quantiles(new, [0.25, 0.5])", "it.residuals()"),
)
family(
    "gap_time",
    "rx.gap_time_aft",
    ["it.baseline(T)"],
    identity=f"fixed, {F}, smoothing='identity'",
    grouped=f"fixed, {F}, {GROUPED}",
    first=f"fixed, {F}, gaps='first'",
    logrank=f"fixed, {F}, smoothing=None, rank_weight='logrank', n_draws=20, seed=1",
    bootstrap=f"fixed, {F}, {BOOTSTRAP}",
    resampled=f"fixed, {F}, variance='resampled_score', n_boot=4, seed=1",
)

MARGINS = "rx.proportional_rates(p, 'x'), rx.proportional_rates(q, 'arm')"
ADDITIVE = "rx.additive_rates(p, 'x'), rx.additive_rates(q, 'arm')"
case(
    "ratio",
    f"rx.rate_ratio({MARGINS}, '1 + lag', link='log')",
    *(*TESTS, "it.predict({'lag': [0, 1]})", "it.contrast({'one': 'Intercept + lag'})"),
    "it.goodness_of_fit(grid=4, n_draws=30, seed=1)",
    "it.bootstrap_conf_int(0.5, n_boot=5, seed=1)",
)
family(
    "ratio",
    "rx.rate_ratio",
    ["it.cov_params()"],
    constant=MARGINS,
    steps=f"{MARGINS}, '1 + I(lag < 1) + arm'",
    additive=f"{ADDITIVE}, '1 + lag'",
    one_type=f"rx.proportional_rates(days, 'x', {GROUPED})",
    function=f"{MARGINS}, lambda s, t, z, theta: 1 + theta[0] / (1 + s + t), init={{'a': 0.5}}",
    bootstrap=f"{MARGINS}, {BOOTSTRAP}",
)
case("ratio-empirical", f"rx.empirical_rate_ratio({MARGINS}, bins=[0, 0.5, 1, 3])")
case("ratio-independence", f"rx.independence_test({MARGINS}, grid=4, n_draws=30, seed=1)")

case(
    "joint",
    "rx.joint_dynamic(typed, 'x', marker='m', health='h')",
    *(*TESTS, "it.recurrent.baseline(T)", "it.recurrent.survivor(T)", "it.recurrent.residuals()"),
    *("it.marker.rates()", "it.health.joint_cov()", "it.marker.residuals()"),
    "it.forecast(typed, [0.5, 1], at=1, n_draws=10, seed=1)",
    "it.simulate(subjects, seed=1)",
)
family(
    "joint",
    "rx.joint_dynamic",
    ["it.recurrent.baseline(T)"],
    constant="data, 'x', marker='m', baseline='constant', count_effect=None, variance='model'",
    grouped=f"data, 'x', marker='m', {GROUPED}, {BOOTSTRAP}",
    own_age="rx.EventData.from_events(subjects.assign(zero=-0.5), events), 'x', "
    "effective_age=rx.EffectiveAge('zero')",
)

family(
    "omitted",
    "rx.omitted_covariate",
    ["it.to_frame()", "it.sample_size(0.9)"],
    marginal="omitted_effect=[0.4, 1.0], odds_ratio=2",
    conditional="'conditional', event_strata=3",
    normal="omitted='normal', omitted_shift=0.5",
)

COX = "rows[['id', 'start', 'stop', 'event', 'x', 'arm', 'w']], 'event', id_col='id'"
case(
    "lifelines",
    f"Cox().fit({COX})",
    *("it.log_likelihood_ratio_test()", "it.predict_partial_hazard(rows.head())"),
    "it.predict_log_partial_hazard(rows.head())",
)
case("lifelines-robust", f"Cox().fit({COX}, weights_col='w', robust=True, strata='arm').summary")
case("lifelines-penalized", f"Cox(penalizer=0.1, l1_ratio=0.5).fit({COX}).summary")
case("lifelines-formula", f"Cox(alpha=0.1).fit({COX}, formula='x * arm').summary")

case(
    "kernels-risk_sets",
    "rx.kernels.RiskSets(subjects.late, subjects.exit, ~subjects.died, weights=subjects.w)",
    *("it.loss(X[:, 0])", "it.sums(X[:, 0])", "it.sums(X[:, 0], X)", "it.information(X[:, 0], X)"),
)
case("kernels-smoothed", "rx.kernels.smoothed_sums(subjects.exit, X, T, bandwidth=1.2)")
family(
    "kernels",
    "rx.kernels.gehan_loss",
    [],
    gehan="subjects.x, ~subjects.died, X, bandwidth=0.2",
    gehan_pairs="subjects.x, ~subjects.died, X, bandwidth=0.2, per_pair=True, weights=subjects.w",
)
case(
    "kernels-pairs",
    "rx.kernels.Margin(np.arange(1, 91) / 25, X[:, 0], subjects.late.values, subjects.exit.values)",
    "rx.kernels.pair_integrals(lambda s, t: np.exp(s - t), it, it, lags=(0, np.inf))",
)

for name in [
    *("additive_multiplicative_visits", "additive_visits", "gap_times", "markov_trial"),
    *("multitype_poisson", "piecewise_pair", "poisson_trial", "shared_frailty_pair"),
    *("terminal_trial", "time_covariate_pair", "time_dependent_pair"),
]:
    case(f"simulate-{name}", f"rx.simulate.{name}(20, seed=1).to_frame()")
case("simulate-registry", "rx.simulate.registry(20, seed=1)", "it.attrs")
case(
    "simulate-registry_days",
    "rx.simulate.registry(20, whole_days=True, changing=True, n_strata=2, seed=1)",
)
case("simulate-joint_cohort", "rx.simulate.joint_cohort(20, seed=1)")
case("simulate-parameters", "rx.simulate.JointParameters()")
case(
    "simulate-study",
    "rx.simulate.study(partial(rx.simulate.poisson_trial, 50), "
    "partial(rx.proportional_rates, formula='trt'), 4, truth={'trt': -0.3}, seed=1)",
)
for kind in "forest", "baseline", "baseline_rate":
    case(
        f"plot-{kind}", f"len(rx.proportional_rates(data, 'x').plot('{kind}', ax=axes()).lines) > 0"
    )
case("link", "rx.Link(np.exp, np.exp)")
case("effective_age", "rx.EffectiveAge('zero')")

case("dask-data", "lazy(rows)")
case("dask-mean", "rx.mean_function(lazy(rows), by='arm')", "it.at(T)")
case("dask-proportional", f"rx.proportional_rates(lazy(rows), {F})", *CURVES)
case("dask-additive", f"rx.additive_rates(lazy(rows), {F})", *CURVES)

family(
    "refuses",
    "rx.proportional_rates",
    [],
    unknown_column="data, 'absent'",
    collinear="data, 'x + I(2 * x)'",
    unknown_option="data, 'x', ties='neither'",
    not_event_data="rows, 'x'",
)
family(
    "refuses",
    "rx.EventData.from_intervals",
    [],
    overlap="pd.concat([rows, rows])",
    backwards="rows.assign(stop=rows.start - 1)",
    status="rows.assign(event=rows.event + 1)",
)
case("refuses-unknown_id", "rx.EventData.from_events(subjects.iloc[:40], events)")
case("refuses-alpha", "rx.proportional_rates(data, 'x').conf_int(2)")
