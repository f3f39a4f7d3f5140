"""`gap_time_aft`: from the options to a result."""

from dataclasses import replace
from typing import Unpack

from recurx._data.event_data import EventData, study_of
from recurx._data.resolution import check_resolution
from recurx._errors import check_count, check_option
from recurx._inference.options import FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._inference.resampling import N_BOOT
from recurx._models.gap_time.cautions import caution_of_rounding
from recurx._models.gap_time.distribution import ResidualDistribution
from recurx._models.gap_time.equation import GapTimeEquation
from recurx._models.gap_time.gaps import GAPS, check_one_type, check_spells
from recurx._models.gap_time.recorded import RecordedGaps
from recurx._models.gap_time.result import GapTimeResult
from recurx._models.gap_time.variances import perturbation, resampled_score


@fit_call(without=["strata", "by_type"], variances=["resampled_score", "perturbation"])
def gap_time_aft(
    data: EventData,
    formula: str = "1",
    *,
    smoothing: str | None = "scaled",
    rank_weight: str = "gehan",
    method: str = "auto",
    gaps: str = "weighted",
    zero_gaps: str = "raise",
    resolution: float | str | None = "auto",
    n_draws: int = N_BOOT,
    **shared: Unpack[Shared],
) -> GapTimeResult:
    """Fit ``log(gap) = beta'Z + error`` by ranks (Lyu 2018, chapter 2).

    A gap starts at entry and after each event. The errors share one unknown distribution, and
    those of a subject may be correlated.

    Args:
        data: Events of one type, with unbroken follow-up and covariates fixed in time.
        formula: The covariates, such as ``"log(age) + sex"``.
        smoothing: ``"scaled"`` is free of the covariates' units, ``"identity"`` is the published
            form, and None solves the unsmoothed equation.
        rank_weight: ``"gehan"`` or ``"logrank"``.
        method: ``"exact"`` has a bandwidth per pair of gaps; ``"fast"`` has one for all and takes
            O(n log n) time; ``"auto"`` is exact while that is cheap.
        gaps: ``"weighted"``: a subject's m complete gaps with weight 1/m, or its one censored gap.
            For comparison, ``"first"``: first gaps only; ``"clustered"``: all gaps, unweighted.
        zero_gaps: ``"merge"`` counts a subject's events at one time as one. ``"keep"`` takes
            them for distinct events, which rounding has put in one unit.
        resolution: The unit to which times are rounded, over which each gap is then spread.
            ``"auto"`` finds it, for the default ``smoothing``. None takes the times as exact.
        n_draws: The number of perturbations.
        offset: A column added to the log gap's linear predictor.
        tau: The time at which follow-up is censored, on the data's clock and not the gap's.
        variance: ``"robust"`` (the analytic sandwich), ``"jackknife"``, ``"bootstrap"``,
            ``"resampled_score"`` (the paper's sandwich), ``"perturbation"`` (Parzen's) or None.
        init: Starting values, in order or by name; by default from least squares.
            ``max_iter=0`` evaluates the model there.
        max_iter: The most Newton steps, and the most rounds of reweighting.
        n_boot: The number of samples for the bootstrap and the resampled score.

    Returns:
        The log time ratios, with the distribution and quantiles of a gap.

    Examples:
        >>> data = rx.simulate.gap_times(100, seed=1)
        >>> rx.gap_time_aft(data, "z1 + z2").params.round(2).to_dict()
        {'z1': 0.58, 'z2': 0.37}
    """
    options = FitOptions(**shared)
    terms = options.formula(data, formula)
    check_option("smoothing", smoothing, ("scaled", "identity", None))
    check_option("rank_weight", rank_weight, ("gehan", "logrank"))
    check_option("method", method, ("auto", "exact", "fast"))
    check_option("gaps", gaps, GAPS)
    check_option("zero_gaps", zero_gaps, ("raise", "merge", "keep"))
    check_resolution(resolution)
    if smoothing is None and resolution not in (None, "auto"):
        raise ValueError("A resolution smooths the equation, so it needs a smoothing too.")
    check_count("n_draws", n_draws, 2)
    check_one_type(data)
    sample = options.sample(data, terms.variables)
    check_spells(study_of(data), sample.spells, zero_gaps)
    design = sample.design(terms)
    used = RecordedGaps.of(sample.spells, design, gaps, zero_gaps, resolution, smoothing)
    weight = used.weights(sample.weight)
    found = estimate(
        GapTimeEquation(sample, design, used, weight, smoothing, rank_weight, method), options
    )
    equation = found.equation
    if equation.names:
        caution_of_rounding(found)
        if options.variance == "resampled_score":
            found = replace(found, variance=resampled_score(found.training, options))
        elif options.variance == "perturbation":
            found = replace(found, variance=perturbation(found.training, options, n_draws))

    facts = {
        "gaps": f"{len(weight):,} ({GAPS[gaps]})",
        "rank weight": rank_weight,
        "smoothing": smoothing or "none",
        "method": equation.method,
        **used.facts,
    }
    notes = []
    if sample.counts.deaths:
        notes.append("Death is treated as censoring, independent of the gaps given the covariates.")
    if sample.counts.sized:
        notes.append("The events' increments play no part in this model.")
    curves = ResidualDistribution(found.training)
    return GapTimeResult(
        found.model(
            "Gap-time AFT", facts, notes, ratio="time ratio", curves=curves, method=equation.method
        )
    )
