"""What an omitted covariate does to an estimated treatment effect (Zhong and Cook 2019)."""

from recurx._models.omitted.calculator import omitted_covariate

__all__ = ["omitted_covariate"]
