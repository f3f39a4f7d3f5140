"""recurx's kernels for other packages: arrays in, arrays out.

Arguments are checked and never changed. Contiguous float64 arrays are read where they lie.
Importing this module loads neither pandas nor formulaic. `cython_api` has the same sums for
compiled code.
"""

from recurx.kernels._gehan import GehanLoss, gehan_loss
from recurx.kernels._pairs import Margin, pair_integrals
from recurx.kernels._risk_sets import RiskSetLoss, RiskSets
from recurx.kernels._smoothing import smoothed_sums

__all__ = [
    "GehanLoss",
    "Margin",
    "RiskSetLoss",
    "RiskSets",
    "gehan_loss",
    "pair_integrals",
    "smoothed_sums",
]
