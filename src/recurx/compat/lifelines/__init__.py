"""Stand-ins for lifelines. They do not need it installed."""

from recurx.compat.lifelines._cox_ph import CoxPHFitter
from recurx.compat.lifelines._fitter import CoxTimeVaryingFitter

__all__ = ["CoxPHFitter", "CoxTimeVaryingFitter"]
