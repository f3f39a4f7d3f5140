"""The module that holds each public name."""

HOMES = {
    "EffectiveAge": "_models.joint",
    "EventData": "_data.event_data",
    "Link": "_rates.links",
    "Result": "_inference.result",
    "additive_multiplicative_rates": "_models.additive_multiplicative",
    "additive_rates": "_models.additive",
    "check_constancy": "_derived.checks",
    "check_form": "_derived.checks",
    "empirical_rate_ratio": "_derived.ratio",
    "frailty_rates": "_models.frailty",
    "gap_time_aft": "_models.gap_time",
    "independence_test": "_derived.ratio",
    "joint_dynamic": "_models.joint",
    "load": "_derived.loading",
    "marginal_means": "_models.marginal",
    "mean_function": "_models.mean_function",
    "omitted_covariate": "_models.omitted",
    "proportional_rates": "_models.proportional",
    "rate_ratio": "_derived.ratio",
    "subgroups": "_derived.subgroups",
}
