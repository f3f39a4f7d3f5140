"""`additive_rates`: E dN(t) = dmu0(t) + beta'Z(t) dt. Its equation is `AdditiveEquation`."""

from typing import Unpack

from recurx._data.event_data import EventData
from recurx._errors import DataError
from recurx._inference.options import SOLVER, FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._rates.additive import AdditiveEquation
from recurx._rates.additive_result import AdditiveResult
from recurx._rates.means import rates_model


@fit_call(without=["offset", *SOLVER], variances=["model"])
def additive_rates(
    data: EventData,
    formula: str = "1",
    *,
    between_visits: str = "smooth",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    at_events: str = "raise",
    regular: str | None = None,
    cross_moments: str = "centred",
    **shared: Unpack[Shared],
) -> AdditiveResult:
    """Fit ``E[dN(t) | Z(t)] = dmu0(t) + beta'Z(t) dt``, with a baseline per stratum and type.

    The coefficients are rate differences, in events per unit of time.

    Args:
        data: The events and covariates.
        formula: The covariates, such as ``"trt + log(age) + C(site)"``.
    """
    options = FitOptions(**shared)
    terms = options.formula(data, formula)
    sample = options.summable(data, terms.variables)
    if (design := sample.design(terms, options.by_type)).offset is not None:
        raise DataError("An additive part takes no offset.")
    found = estimate(AdditiveEquation(sample, design.centred()), options)
    return AdditiveResult(rates_model(found, "Additive rates"))
