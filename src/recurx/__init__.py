"""Recurrent-event analysis at the scale of national registries.

Names load on first use, so that ``import recurx.kernels`` brings in neither pandas nor formulaic.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from recurx._errors import ConvergenceWarning, DataError, DataWarning
from recurx._homes import HOMES as _HOMES
from recurx._version import __version__

if TYPE_CHECKING:
    from recurx import kernels as kernels
    from recurx import plotting as plotting
    from recurx import results as results
    from recurx import simulate as simulate
    from recurx._data.event_data import EventData as EventData
    from recurx._derived.checks import check_constancy as check_constancy
    from recurx._derived.checks import check_form as check_form
    from recurx._derived.loading import load as load
    from recurx._derived.ratio import empirical_rate_ratio as empirical_rate_ratio
    from recurx._derived.ratio import independence_test as independence_test
    from recurx._derived.ratio import rate_ratio as rate_ratio
    from recurx._derived.subgroups import subgroups as subgroups
    from recurx._inference.result import Result as Result
    from recurx._models.additive import additive_rates as additive_rates
    from recurx._models.additive_multiplicative import (
        additive_multiplicative_rates as additive_multiplicative_rates,
    )
    from recurx._models.counts import count_regression as count_regression
    from recurx._models.frailty import frailty_rates as frailty_rates
    from recurx._models.gap_time import gap_time_aft as gap_time_aft
    from recurx._models.hazards import proportional_hazards as proportional_hazards
    from recurx._models.joint import EffectiveAge as EffectiveAge
    from recurx._models.joint import joint_dynamic as joint_dynamic
    from recurx._models.joint_frailty import joint_frailty as joint_frailty
    from recurx._models.marginal import marginal_means as marginal_means
    from recurx._models.mean_function import mean_function as mean_function
    from recurx._models.omitted import omitted_covariate as omitted_covariate
    from recurx._models.penalized import penalized_rates as penalized_rates
    from recurx._models.proportional import proportional_rates as proportional_rates
    from recurx._models.rate_table import rate_table as rate_table
    from recurx._models.sample_size import sample_size as sample_size
    from recurx._models.survival import survival_function as survival_function
    from recurx._models.wins import win_ratio as win_ratio
    from recurx._rates.links import Link as Link

_SUBMODULES = (
    "kernels",
    "plotting",
    "results",
    "simulate",
)

__all__ = ["ConvergenceWarning", "DataError", "DataWarning", "__version__"]
__all__ += list(_HOMES) + list(_SUBMODULES)


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"recurx.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'recurx' has no attribute {name!r}")
    value = globals()[name] = getattr(import_module(f"recurx.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
