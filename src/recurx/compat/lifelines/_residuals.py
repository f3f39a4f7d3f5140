"""The residuals of a Cox fit on one row a subject, in the frame's order."""

import numpy as np
from scipy.special import xlogy

from recurx._core.matrices import exp_risk
from recurx._core.risk_sets import ratio
from recurx._core.types import Floats
from recurx._errors import DataError
from recurx._rates.partial_likelihood import PartialLikelihood, Rates

KINDS = ("martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score", "delta_beta")
OVERFLOW = "The covariates are so far from those fitted that a hazard overflows."


def rates_at(equation: PartialLikelihood, beta: Floats) -> Rates:
    if (rates := equation.rates(beta)) is None:
        raise DataError(OVERFLOW)
    return rates


def martingale(equation: PartialLikelihood, beta: Floats) -> Floats:
    """The event less the cumulative hazard, with Breslow's baseline, per unit of weight."""
    sets = equation.sets
    at_risk = sets.sums(rates_at(equation, beta).risk)
    jump = ratio(equation.cell_events, at_risk.total)
    expected = exp_risk(equation.x, beta) * sets.integrals(jump, by_tree=at_risk.by_tree)
    return sets.events_by_spell(None) - expected


def deviance(equation: PartialLikelihood, beta: Floats) -> Floats:
    residual, event = martingale(equation, beta), equation.sets.events_by_spell(None)
    half_square = -residual - xlogy(event, event - residual)
    return np.sign(residual) * np.sqrt(2 * np.maximum(half_square, 0))


def schoenfeld(equation: PartialLikelihood, x: Floats, beta: Floats) -> Floats:
    """A row's covariates less Efron's mean of its risk set; 0 for a row without an event."""
    sets, residuals = equation.sets, np.zeros_like(x)
    mean = rates_at(equation, beta).at_risk.values
    residuals[sets.event_spell] = x[sets.event_spell] - mean[sets.event_cell]
    return residuals
