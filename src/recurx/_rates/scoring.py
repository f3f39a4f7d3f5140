"""A fit's risks on the spells of its own data or of new data."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from recurx._core.types import Floats, Ints
from recurx._data.design import Encoding
from recurx._data.event_data import EventData, check_data, study_of
from recurx._data.frames import read_columns
from recurx._data.ordering import take
from recurx._data.sample import Outline, Sample
from recurx._data.selection import select_sample
from recurx._errors import DataError, first_few
from recurx._inference.fitted import FittedModel

#: Beyond so many points, a baseline is read at quantiles of the times and interpolated.
_MOST_POINTS = 100_000


def sample_like(data: EventData, outline: Outline, encoder: Encoding, **options: Any) -> Sample:
    """New data, stratified and timed as a fit's were."""
    check_data(data)
    study, labels = study_of(data), outline.strata.labels
    if study.unit != outline.unit and None not in (study.unit, outline.unit):
        raise DataError(f"The fit's times are in {outline.unit}, and these are in {study.unit}.")
    strata = [name for name in labels if name in data.columns and name != study.type_name]
    for name in labels.keys() - strata if outline.conditional else ():
        if name.startswith("prior_events"):
            options["event_strata"] = max(int(labels[name].max()), 1)
    columns = [name for name in encoder.variables if name not in labels]
    sample = select_sample(study, columns, strata=strata, timescale=outline.clock, **options)
    if lacking := [name for name in labels if name not in sample.strata.labels]:
        raise DataError(f"The fit is stratified by {first_few(lacking)}, which these data lack.")
    return sample


def own_sample(sample: Sample, **options: Any) -> Sample:
    """The data of a fit, which bring their own clusters and weights."""
    if given := [name for name, value in options.items() if value is not None]:
        raise ValueError(f"{given[0]} goes with new data; pass those as data=.")
    return sample


def scored_sample(model: FittedModel, data: EventData | None, **options: Any) -> Sample:
    if data is None:
        return own_sample(model.trained().equation.sample.whole, **options)
    assert model.outline is not None
    assert model.encoder is not None
    outcome = model.details.get("outcome")
    return sample_like(data, model.outline, model.encoder, outcome=outcome, **options)


def _stratum(sample: Sample) -> Ints:
    stratum = sample.timeline.stratum
    return np.zeros(len(sample.cluster), np.int64) if stratum is None else stratum


def fitted_strata(sample: Sample, outline: Outline) -> Ints:
    """Per spell, its stratum among those of the fit."""
    labels = {name: np.asarray(values) for name, values in sample.strata.labels.items()}
    return outline.strata.match(labels or {"": np.zeros(1, int)}, len(sample.strata))[1][
        _stratum(sample)
    ]


def combine(x: Floats, params: Floats) -> Floats:
    """``x @ params``, summed in one order so that equal rows tie exactly."""
    total = np.zeros(len(x))
    for j in np.flatnonzero(params):
        total += x[:, j] * params[j]
    return total


def encoded(sample: Sample, encoder: Encoding, width: int) -> Iterator[tuple[Floats, Any]]:
    """The design and the offset of the spells, a block at a time."""
    labels, n = sample.strata.labels, len(sample.cluster)
    given = {
        name: labels[name].take(_stratum(sample)) for name in encoder.variables if name in labels
    }
    columns = {name: sample.spells.columns[name] for name in encoder.variables if name not in given}
    columns |= read_columns(given, list(given))[0] if given else {}
    for rows in np.array_split(np.arange(n), 1 + n * width // 2**22):
        x, offset = encoder.encode({k: take(v, rows) for k, v in columns.items()}, len(rows))
        yield x, 0.0 if offset is None else offset


def spell_effects(model: FittedModel, sample: Sample) -> tuple[Floats, Floats]:
    """Per spell, the additive part g of its rate and the factor h."""
    rate, params, parts = model.curves.rate, model.curves.params, []
    k, p = rate.n_additive, len(rate.centre)
    assert model.encoder is not None
    for x, offset in encoded(sample, model.encoder, p):
        centred = x - rate.centre
        eta = combine(centred[:, k:], params[k:p]) + offset - rate.offset_centre
        parts.append([rate.g._at(combine(centred[:, :k], params[:k]))[0], rate.h._at(eta)[0]])
    excess, factor = np.concatenate(parts, axis=1)
    if not np.isfinite(excess + factor).all():
        raise DataError("Some covariates are too far from those of the fit to give a rate.")
    return excess, factor


def spell_risks(model: FittedModel, sample: Sample) -> Floats:
    """Per spell, a number that orders the rates at any time."""
    excess, factor = spell_effects(model, sample)
    if np.ptp(excess) and np.ptp(factor):
        raise DataError(
            "With both additive and multiplicative terms, the order of the rates changes with "
            "time, so there is no risk score to rank."
        )
    return excess if np.ptp(excess) else factor


def spell_means(model: FittedModel, sample: Sample) -> Callable[[Floats], Floats]:
    """Each spell's fitted mean, at a time for each."""
    assert model.outline is not None
    if model.report.ratio == "mean ratio" and sample.counts.deaths:
        raise DataError(
            "A marginal mean counts the dead as having no events, so it gives no expected count "
            "over the time at risk. Compare predict with mean_function in groups of risk."
        )
    means, stratum = model.curves, fitted_strata(sample, model.outline)
    excess, factor = spell_effects(model, sample)
    origin, first = means.rate.baseline_effects(means.params), model.outline.first[stratum]
    factor, last = factor / origin.factor, model.outline.last[stratum]
    excess = excess - factor * origin.excess

    def mean(times: Floats) -> Floats:
        knots, most = np.unique(times), max(_MOST_POINTS // means.n_strata, 200)
        if len(knots) > most:
            knots = knots[np.linspace(0, len(knots) - 1, most).astype(np.int64)]
        table = means.baseline(knots)[2].reshape(means.n_strata, len(knots))
        place = stratum * len(knots) + np.interp(times, knots, np.arange(len(knots)))
        baseline = np.interp(place, np.arange(table.size), table.ravel())
        return factor * baseline + excess * (times.clip(first, last) - first)

    return mean
