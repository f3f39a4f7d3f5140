"""`win_ratio` and its result."""

from typing import Unpack

import numpy as np
import pandas as pd

from recurx._data.event_data import EventData, check_data, study_of
from recurx._data.sample import as_names
from recurx._data.selection import select_sample
from recurx._errors import caution
from recurx._inference.intervals import critical_value, two_sided
from recurx._inference.options import SOLVER, FitOptions, Shared, fit_call
from recurx._inference.pipeline import estimate
from recurx._inference.result import Result
from recurx._models.wins.equation import WinEquation
from recurx._models.wins.pairs import pairs_of
from recurx._storage.values import stored

_FEW_IN_AN_ARM = 10


@stored("win_ratio")
class WinRatioResult(Result):
    """A comparison of two arms by pairs. ``params`` holds the log win ratio."""

    @property
    def proportions(self) -> pd.Series:
        """The shares of pairs that are ``wins``, ``losses`` and ``ties`` for the treated arm."""
        wins, losses = self._model.details["shares"]
        return pd.Series({"wins": wins, "losses": losses, "ties": max(1 - wins - losses, 0.0)})

    def measures(self, alpha: float = 0.05) -> pd.DataFrame:
        """The win ratio, win odds and net benefit: estimate, se, lower, upper and pvalue.

        The net benefit is (odds - 1) / (odds + 1), and takes its interval and test from the odds.

        Returns:
            A frame with a row for each of the three.

        Examples:
            >>> fit = rx.win_ratio(rx.simulate.terminal_trial(200, seed=0), "trt")
            >>> fit.measures()["estimate"].round(2).tolist()
            [1.12, 1.09, 0.04]
        """
        log, se, df = self._model.params, self._se, self._model.variance.df
        width = critical_value(alpha, df) * se
        logs = np.column_stack([log, log - width, log + width])
        value, lower, upper = np.vstack([np.exp(logs), np.tanh(logs[1] / 2)]).T
        slope, source = np.append(value[:2], (1 - value[2] ** 2) / 2), [0, 1, 1]
        table = {"estimate": value, "se": slope * se[source], "lower": lower, "upper": upper}
        table["pvalue"] = two_sided(self._z, df)[source]
        return pd.DataFrame(table, ["win ratio", "win odds", "net benefit"])


@fit_call(without=("by_type", "offset", "aliased", *SOLVER))
def win_ratio(data: EventData, treatment: str, **shared: Unpack[Shared]) -> WinRatioResult:
    """Compare each treated subject with each control, over the follow-up that the two share.

    The one who dies later wins; failing that, the one with fewer events; failing that, the one
    whose last event is later (Mao, Kim and Li 2022). Events of all types count alike.

    Args:
        data: With deaths, and everyone followed from one origin.
        treatment: A column, or a formula's term, with two values. The higher value or the second
            level is the treated arm, and a ratio above 1 favours it.
        strata: Columns within whose combinations pairs are formed. A stratum's pairs are divided
            by its number of subjects.

    Returns:
        The log win ratio, with the win odds and the net benefit in ``measures()``.

    Examples:
        >>> fit = rx.win_ratio(rx.simulate.terminal_trial(300, seed=0), "trt")
        >>> list(fit.measures().index)
        ['win ratio', 'win odds', 'net benefit']
    """
    check_data(data)
    options, study = FitOptions(**shared), study_of(data)
    is_column = isinstance(treatment, str) and treatment in data.columns
    term = options.formula(data, f"`{treatment}`" if is_column else treatment)
    sample = select_sample(
        study.unpaused or study,
        term.variables,
        strata=options.strata,
        cluster=options.cluster,
        weights=options.weights,
        missing=options.missing,
        tau=options.tau,
    )
    design = sample.design(term)
    equation = WinEquation(sample, design, pairs_of(sample, design, as_names(options.strata)))
    wins, losses = map(float, equation.tally.shares)
    _caution_of_thin_data(equation)
    facts = {"deaths": sample.counts.deaths, "pairs": f"{wins:.1%} won, {losses:.1%} lost"}
    title = "Win ratio (death, then the count, then the last event)"
    model = estimate(equation, options).model(
        title, facts, ratio="win ratio", shares=[wins, losses]
    )
    return WinRatioResult(model)


def _caution_of_thin_data(equation: WinEquation) -> None:
    sample, pairs, arms = equation.sample, equation.pairs, equation.arms
    if not sample.counts.deaths:
        caution("There are no deaths, so the events alone decide the pairs.")
    if lone := np.count_nonzero(np.count_nonzero(arms, axis=1) == 1):
        caution(f"{lone:,} of {len(arms):,} strata hold one arm only, and give no pairs.")
    paired = (equation.weight > 0) & (arms.min(axis=1) > 0)[pairs.stratum]
    cluster = sample.cluster[pairs.first_spell]
    fewest = min(len(np.unique(cluster[paired & (pairs.treated == arm)])) for arm in (False, True))
    if fewest < _FEW_IN_AN_ARM:
        caution(f"One arm has only {fewest} subjects or clusters, so the intervals are too short.")
