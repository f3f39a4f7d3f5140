"""`proportional_rates`: E dN(t) = g(beta'Z(t)) dmu0(t), with a baseline per stratum and type.

Cai and Schaubel's (2004) equation 5 is `MultiplicativeEquation`. Strata by the number of earlier
events make it Zhong and Cook's (2019) equation 9.
"""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from recurx._core.threads import parallel
from recurx._data.event_data import EventData
from recurx._data.sample import Block
from recurx._errors import caution, check_option
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import Estimate, estimate
from recurx._rates.link_measures import link_measures
from recurx._rates.links import EXP, Link, read_link
from recurx._rates.means import rates_model
from recurx._rates.multiplicative import MultiplicativeEquation
from recurx._rates.partial_likelihood import Rates
from recurx._rates.result import RatesResult
from recurx._rates.time_varying.fit import fit_time_varying
from recurx._rates.time_varying.result import TimeVaryingResult
from recurx._rates.two_part.parts import TwoFormulas
from recurx._rates.two_part.result import TwoPartResult
from recurx._rates.visits.fit import fit_two_parts
from recurx._rates.visits.read import VisitOptions
from recurx._storage.values import stored


@stored("proportional_result")
class ProportionalResult(RatesResult):
    """A fitted proportional rates model."""

    @property
    def llf(self) -> float:
        """The log partial likelihood.

        Events of one subject are dependent, so differences in it do not give a valid test.
        """
        return self._model.details["llf"]

    @property
    def score(self) -> pd.Series:
        """The estimating function at `params`: zero, unless the fit stopped early."""
        return self._series(self._model.details["score"])

    @property
    def information(self) -> pd.DataFrame:
        """The information at `params`: Cai and Schaubel's (2004) equation 8, times n."""
        return self._matrix(self._model.details["information"])

    def residual_measures(self) -> pd.Series:
        """How far the events are from the fit, for comparing links; smaller is better.

        ``sum_of_squares`` adds M(tau)^2 over subjects and event types, and ``supremum`` is the
        largest sum of |M(t)| over time (Cai and Schaubel 2004, section 6). On the gap time scale
        the supremum is NaN.

        Returns:
            A Series of the two.

        Examples:
            >>> fit = rx.proportional_rates(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.residual_measures().round().to_dict()
            {'sum_of_squares': 479.0, 'supremum': 220.0}
        """
        fit = self._model.trained()
        with parallel(self._model.n_threads):
            on = fit.equation.on("events")
            rates = on.fitted_rates(fit.params).whole
            return link_measures(fit.equation.sample, on.grid, on.likelihoods.whole, rates)


@fit_call(variances=["model"])
def proportional_rates(
    data: EventData,
    formula: str = "1",
    *,
    link: str | Link = "exp",
    ties: str = "breslow",
    event_strata: int | None = None,
    timescale: str = "total",
    time_varying: str | None = None,
    between_visits: str = "smooth",
    bandwidth: float | str = "auto",
    kernel: str = "epanechnikov",
    at_events: str = "raise",
    regular: str | None = None,
    visit_rate: str | None = None,
    **shared: Unpack[Shared],
) -> ProportionalResult | TwoPartResult | TimeVaryingResult:
    """Fit ``E[dN(t) | Z(t)] = g(beta'Z(t)) dmu0(t)``, with a baseline per stratum and event type.

    Where the formula uses a column of ``visits``, the options ``between_visits``, ``bandwidth``,
    ``kernel``, ``at_events``, ``regular`` and ``visit_rate`` are those of `additive_rates`.

    Args:
        data: The events and covariates.
        formula: The covariates, such as ``"trt + log(age) + C(site)"``.
        time_varying: Covariates times functions of the time ``t``, such as ``"trt:log(t)"``,
            ``"trt:I(t > 365)"`` or ``"trt:ns(t, df=3)"``. They follow the formula's terms.
        link: g: ``"exp"``, ``"linear"`` (1 + x), ``"softplus"`` (log(1 + e^x)) or a `Link`.
        ties: ``"breslow"``, which is the one for counts, or ``"efron"``.
        event_strata: k, to stratify on min(N(t-), k): the partially conditional model.
        timescale: ``"total"``, or ``"gap"`` for the time since entry or the last event.

    Returns:
        The coefficients, which under the default link are log rate ratios, with the baselines,
        predictions and residuals.

    Examples:
        >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
        >>> rx.proportional_rates(data, "x1 + x2").params.round(2).to_dict()
        {'x1': -0.42, 'x2': 0.25}
    """
    options, g = FitOptions(**shared), read_link(link)
    check_option("ties", ties, ("breslow", "efron"))
    terms = options.formula(data, formula)
    title = "Proportional rates" if event_strata is None else "Partially conditional rates"
    visits = VisitOptions(between_visits, bandwidth, kernel, at_events, regular, visit_rate)
    facts = {"link": g.name, "ties": ties, "time scale": timescale}
    if time_varying is not None:
        check_option("ties, with time_varying,", ties, ("breslow",))
        if g != EXP:
            raise ValueError(f'time_varying needs link="exp"; got {g.name!r}.')
        clock: Any = {"event_strata": event_strata, "timescale": timescale}
        return fit_time_varying(title, data, terms, time_varying, visits, options, facts, **clock)
    if visits.records(terms, data):
        check_option("ties, with covariates seen at visits,", ties, ("breslow",))
        check_option("timescale, with covariates seen at visits,", timescale, ("total",))
        parts = TwoFormulas("1", terms.text, data.columns)
        return fit_two_parts(title, data, parts, visits, options, h=g, event_strata=event_strata)
    sample = options.summable(data, terms.variables, event_strata=event_strata, timescale=timescale)
    design = sample.design(terms, options.by_type, compact=g == EXP)
    equation = MultiplicativeEquation(sample, design.centred() if g == EXP else design, g, ties)
    found = estimate(equation, options)
    if ties == "efron":
        _caution_of_counts(found)
    point = found.solution.point
    model = rates_model(
        found,
        title,
        facts,
        ratio="rate ratio" if g == EXP else None,
        llf=point.objective,
        score=point.score,
        information=point.information,
    )
    return ProportionalResult(model)


def _caution_of_counts(found: Estimate[MultiplicativeEquation]) -> None:
    """Efron's method takes those with a tied event out of the risk set, though they stay at risk.

    That inflates a coefficient by about half their share of the risk set.
    """
    n, share = found.equation.indexed.blocks.total(_share_that_stays, found.solution.point.rates)
    precision = found.training.derivative.diagonal().clip(min=0) ** 0.5
    bias = share / n / 2 * np.abs(found.solution.params * precision).max(initial=0)
    repeats = 1 - n / found.equation.counts.events
    if repeats > 0.01 or bias > 0.3:
        caution(
            "Subjects have several events at one time, or stay at risk after a tied event. Efron's "
            'method then overstates the effects: Breslow\'s, ties="breslow", is the one for counts.'
        )


def _share_that_stays(block: Block, rates: Rates) -> tuple[int, float]:
    """The events, and the tied spells' share summed over those after which the spell goes on."""
    line, efron = block.sample.timeline, rates.efron
    if efron is None:
        return len(line.event_time), 0.0
    stays = line.event_time[efron.ties.event] < line.stop[efron.ties.spell]
    return len(line.event_time), float(efron.share[efron.ties.slot] @ stays)
