from recurx._models.counts.fit import count_regression

__all__ = ["count_regression"]
