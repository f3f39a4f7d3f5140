from recurx._models.marginal.fit import marginal_means

__all__ = ["marginal_means"]
