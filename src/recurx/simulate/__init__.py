"""Generators of recurrent-event data with known truth.

Each is called as ``NAME(n, *, options..., seed=None)`` for ``n`` subjects. The seed is an integer,
a ``SeedSequence`` or a ``Generator``; the defaults are those of the paper that set out the design.
"""

from recurx.simulate._cai_schaubel import multitype_poisson
from recurx.simulate._chen import (
    piecewise_pair,
    shared_frailty_pair,
    time_covariate_pair,
    time_dependent_pair,
)
from recurx.simulate._extract import extract
from recurx.simulate._ghosh_lin import terminal_trial
from recurx.simulate._lyu import additive_multiplicative_visits, additive_visits
from recurx.simulate._lyu_gaps import gap_times
from recurx.simulate._recording import observe_at_visits, round_times
from recurx.simulate._registry import registry
from recurx.simulate._study import StudyResult, study
from recurx.simulate._tong_liu_pena import JointParameters, joint_cohort
from recurx.simulate._zhong_cook import markov_trial, poisson_trial

__all__ = [
    "JointParameters",
    "StudyResult",
    "additive_multiplicative_visits",
    "additive_visits",
    "extract",
    "gap_times",
    "joint_cohort",
    "markov_trial",
    "multitype_poisson",
    "observe_at_visits",
    "piecewise_pair",
    "poisson_trial",
    "registry",
    "round_times",
    "shared_frailty_pair",
    "study",
    "terminal_trial",
    "time_covariate_pair",
    "time_dependent_pair",
]
