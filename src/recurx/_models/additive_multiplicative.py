"""`additive_multiplicative_rates`: Lyu's (2018) model 4.1. Its equation is `MixedEquation`."""

from typing import Unpack

from recurx._data.event_data import EventData, study_of
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._rates.links import ADDITIVE_LINKS, Link, read_link
from recurx._rates.two_part.parts import TwoFormulas
from recurx._rates.two_part.result import TwoPartResult
from recurx._rates.visits.fit import fit_two_parts
from recurx._rates.visits.read import VisitOptions


@fit_call()
def additive_multiplicative_rates(
    data: EventData,
    *,
    additive: str = "1",
    multiplicative: str = "1",
    additive_link: str | Link = "identity",
    multiplicative_link: str | Link = "exp",
    between_visits: str = "smooth",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    at_events: str = "raise",
    regular: str | None = None,
    visit_rate: str | None = None,
    **shared: Unpack[Shared],
) -> TwoPartResult:
    """Fit ``E[dN(t) | Z(t), X(t)] = g(gamma'Z(t)) dt + h(beta'X(t)) dmu0(t)``.

    The additive coefficients come first. The options for visits are those of `additive_rates`.

    Args:
        data: The events and covariates.
        additive: The formula of Z.
        multiplicative: The formula of X, which shares no term with that of Z.
        additive_link: g: ``"identity"``, ``"exp"``, ``"softplus"`` or a `Link`.
        multiplicative_link: h: ``"exp"``, ``"linear"`` (1 + x), ``"softplus"`` or a `Link`.
        offset: A column added to beta'X.

    Returns:
        The coefficients of both parts, with the baselines and predictions.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
        >>> fit = rx.additive_multiplicative_rates(data, additive="x1", multiplicative="x2")
        >>> fit.params.index.tolist()
        ['x1', 'x2']
    """
    options = FitOptions(**shared)
    return fit_two_parts(
        "Additive-multiplicative rates",
        data,
        TwoFormulas(additive, options.with_offset(multiplicative), study_of(data).names()),
        VisitOptions(between_visits, bandwidth, kernel, at_events, regular, visit_rate),
        options,
        g=read_link(additive_link, "additive_link", ADDITIVE_LINKS),
        h=read_link(multiplicative_link, "multiplicative_link"),
    )
