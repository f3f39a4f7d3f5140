"""The classes of what recurx returns, for ``isinstance`` checks and annotations.

The models build them: their constructors are not public.
"""

from recurx._derived.checks.supremum import ModelCheck
from recurx._derived.ratio.result import RateRatioResult
from recurx._derived.ratio.supremum import SupremumTest
from recurx._derived.subgroups import Subgroups
from recurx._inference.intervals import ChiSquareTest
from recurx._inference.result import Result
from recurx._inference.summary import Summary
from recurx._models.counts.fit import CountResult
from recurx._models.frailty.fit import FrailtyResult
from recurx._models.gap_time.result import GapTimeResult
from recurx._models.hazards import HazardsResult
from recurx._models.joint.forecast import Forecast
from recurx._models.joint.part_results import PartResult, RecurrentResult, TransitionResult
from recurx._models.joint.result import JointResult
from recurx._models.joint_frailty.parts import JointFrailtyResult
from recurx._models.mean_function import MeanFunction
from recurx._models.omitted.result import OmittedCovariateResult
from recurx._models.penalized.result import PenalizedResult
from recurx._models.proportional import ProportionalResult
from recurx._models.sample_size import SampleSize
from recurx._models.survival import SurvivalFunction
from recurx._models.wins.fit import WinRatioResult
from recurx._rates.additive_result import AdditiveResult
from recurx._rates.calibration import Calibration
from recurx._rates.concordance import Concordance
from recurx._rates.group_curves import GroupCurves
from recurx._rates.result import RatesResult
from recurx._rates.time_varying.result import TimeVaryingResult
from recurx._rates.two_part.result import TwoPartResult

__all__ = [
    "AdditiveResult",
    "Calibration",
    "ChiSquareTest",
    "Concordance",
    "CountResult",
    "Forecast",
    "FrailtyResult",
    "GapTimeResult",
    "GroupCurves",
    "HazardsResult",
    "JointFrailtyResult",
    "JointResult",
    "MeanFunction",
    "ModelCheck",
    "OmittedCovariateResult",
    "PartResult",
    "PenalizedResult",
    "ProportionalResult",
    "RateRatioResult",
    "RatesResult",
    "RecurrentResult",
    "Result",
    "SampleSize",
    "Subgroups",
    "Summary",
    "SupremumTest",
    "SurvivalFunction",
    "TimeVaryingResult",
    "TransitionResult",
    "TwoPartResult",
    "WinRatioResult",
]
