from recurx._models.additive.fit import additive_multiplicative_rates, additive_rates

__all__ = ["additive_multiplicative_rates", "additive_rates"]
