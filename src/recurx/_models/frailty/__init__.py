from recurx._models.frailty.fit import frailty_rates

__all__ = ["frailty_rates"]
