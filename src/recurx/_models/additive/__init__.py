from recurx._models.additive.fit import additive_rates

__all__ = ["additive_rates"]
