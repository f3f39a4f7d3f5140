from recurx._derived.ratio.empirical import empirical_rate_ratio
from recurx._derived.ratio.fit import independence_test, rate_ratio

__all__ = ["empirical_rate_ratio", "independence_test", "rate_ratio"]
