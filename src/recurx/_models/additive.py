"""`additive_rates`: E dN(t) = dmu0(t) + beta'Z(t) dt.

Its equation is `AdditiveEquation`, or `BlockEquation` where covariates are seen at visits.
"""

from typing import Unpack

from recurx._data.event_data import EventData
from recurx._errors import DataError
from recurx._inference.options import SOLVER, FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._rates.additive import AdditiveEquation
from recurx._rates.additive_result import AdditiveResult
from recurx._rates.means import rates_model
from recurx._rates.time_varying.fit import fit_time_varying
from recurx._rates.time_varying.result import TimeVaryingResult
from recurx._rates.two_part.parts import TwoFormulas
from recurx._rates.visits.fit import fit_two_parts
from recurx._rates.visits.read import VisitOptions


@fit_call(without=["offset", *SOLVER], variances=["model"])
def additive_rates(
    data: EventData,
    formula: str = "1",
    *,
    time_varying: str | None = None,
    between_visits: str = "smooth",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    at_events: str = "raise",
    regular: str | None = None,
    visit_rate: str | None = None,
    cross_moments: str = "centred",
    **shared: Unpack[Shared],
) -> AdditiveResult | TimeVaryingResult:
    """Fit ``E[dN(t) | Z(t)] = dmu0(t) + beta'Z(t) dt``, with a baseline per stratum and type.

    The coefficients are rate differences, in events per unit of time.

    Args:
        data: The events and covariates.
        formula: The covariates, such as ``"trt + log(age) + C(site)"``.
        time_varying: Covariates times functions of the time ``t``, such as ``"trt:log(t)"``,
            ``"trt:I(t > 365)"`` or ``"trt:ns(t, df=3)"``. They follow the formula's terms.
        between_visits: Where the formula uses a column of ``visits``: ``"smooth"``,
            ``"carry_forward"``, ``"linear"``, or ``"stationary"`` if it has no trend.
        bandwidth: The kernel's half-width, or ``"auto"`` to cross-validate it.
        kernel: ``"epanechnikov"``, ``"biweight"``, ``"triweight"`` or ``"uniform"``.
        at_events: ``"carry_forward"`` gives an event without its values the last ones before it.
        regular: A 0/1 column of ``visits`` that marks the regular ones. By default they are those
            not at the time of an event.
        visit_rate: A formula for the rate of regular visits, where it depends on covariates. Each
            visit is weighted by the inverse. A column of ``visits`` stands for its last value.
        cross_moments: For covariates not seen at the same visits, ``"centred"`` is free of their
            origins; ``"published"`` is Lyu's (2018) form, which is not.

    Returns:
        The rate differences, per unit of the data's time, with the baselines and predictions.

    Examples:
        >>> data = rx.simulate.terminal_trial(200, seed=0)
        >>> rx.additive_rates(data, "trt").params.round(2).to_dict()
        {'trt': -0.22}
    """
    options = FitOptions(**shared)
    terms = options.formula(data, formula)
    visits = VisitOptions(
        between_visits, bandwidth, kernel, at_events, regular, visit_rate, cross_moments
    )
    if time_varying is not None:
        title = "Additive rates"
        return fit_time_varying(title, data, terms, time_varying, visits, options, additive=True)
    if visits.records(terms, data):
        parts = TwoFormulas(formula, "1", data.columns)
        return fit_two_parts("Additive rates", data, parts, visits, options)
    sample = options.summable(data, terms.variables)
    if (design := sample.design(terms, options.by_type, compact=True)).offset is not None:
        raise DataError("An additive part takes no offset.")
    found = estimate(AdditiveEquation(sample, design.centred()), options)
    return AdditiveResult(rates_model(found, "Additive rates"))
