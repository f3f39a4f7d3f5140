"""`subgroups`: an effect within the levels of some columns, with tests of interaction.

For each column the model is fitted again, with its levels and their products with the effect.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from recurx._core.matrices import linear_predictor
from recurx._core.sparse import Entries, Matrix, SparseRows, check_dense
from recurx._core.threads import parallel
from recurx._core.types import Floats, Ints
from recurx._data.design import Design, find_columns
from recurx._data.groups import group_codes
from recurx._data.messages import name_ids
from recurx._data.ordering import take
from recurx._data.sample import Names, Sample, as_names
from recurx._errors import DataError, cautions, first_few, noting_cautions
from recurx._inference.equation import Regression
from recurx._inference.fitted import FittedModel, Report
from recurx._inference.intervals import ChiSquareTest, chi_square_test, interval_columns
from recurx._inference.pipeline import estimate
from recurx._inference.resampling import Seed
from recurx._inference.result import Result, fitted_model
from recurx._inference.summary import Summary
from recurx._plottable import Plottable
from recurx._rates.means import Means
from recurx._rates.result import RatesResult
from recurx._rates.time_varying.result import TimeVaryingResult
from recurx._rates.two_part.result import TwoPartResult
from recurx._storage.archive import Savable
from recurx._storage.values import stored

#: The most subgroups from labels, from whole numbers and from other numbers.
_MOST_LABELS, _MOST_WHOLE, _MOST_NUMBERS = 200, 30, 10


@stored("subgroups")
@dataclass(frozen=True, repr=False)
class Subgroups(Plottable, Savable):
    """An effect in subgroups. Printing it shows the table.

    Attributes:
        term: The coefficient whose effect this is.
        tests: By column, the Wald test that the effect is the same in all of its subgroups.
    """

    term: str
    tests: dict[str, ChiSquareTest]
    _rows: pd.DataFrame
    _report: Report
    _method: str
    _scale: str

    def to_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for all subjects, and then one for each subgroup.

        The columns are ``by``, ``level``, ``subjects``, ``events``, ``estimate``, ``se``,
        ``lower``, ``upper`` and ``p_interaction``. The estimate is a ratio where the model has one.

        Returns:
            A pandas frame.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> found = rx.subgroups(fit, "x2", by="x1")
            >>> found.to_frame()["estimate"].round(2).tolist()
            [1.29, 1.19, 1.4]
        """
        parts, log = [], self._report.ratio is not None
        for by, rows in self._rows.groupby("by", sort=False):
            value, variance = rows["coef"].to_numpy(), rows["variance"].to_numpy()
            with np.errstate(over="ignore", invalid="ignore"):
                value, variance = (
                    (np.exp(value), variance * np.exp(2 * value)) if log else (value, variance)
                )
            df = int(rows["df"].iloc[0]) or None
            found = interval_columns(value, variance, alpha, log=log, df=df)
            p = self.tests[by].pvalue if by in self.tests else np.nan
            parts.append(
                rows[["by", "level", "subjects", "events"]].assign(**found, p_interaction=p)
            )
        return pd.concat(parts)

    def summary(self, alpha: float = 0.05) -> Summary:
        """The table, the counts and the tests. Its ``table`` is a DataFrame.

        Returns:
            What ``print`` shows.

        Examples:
            >>> data = rx.EventData.from_intervals(rx.simulate.registry(500, seed=0))
            >>> fit = rx.proportional_rates(data, "x1 + x2")
            >>> found = rx.subgroups(fit, "x2", by="x1")
            >>> len(found.summary().table)
            3
        """
        table = (
            self.to_frame(alpha).set_index(["by", "level"]).drop(columns=["se", "p_interaction"])
        )
        level = f"{100 * (1 - alpha):g}%"
        names = {"estimate": self._scale, "lower": f"lower {level}", "upper": f"upper {level}"}
        found = self._report.summary(table.rename(columns=names), self._method)
        return replace(found, notes=(*map(repr, self.tests.values()), *found.notes))

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def effect_scale(found: Subgroups) -> tuple[str, bool]:
    """What the estimates are called, and whether they are ratios."""
    return found._scale, found._report.ratio is not None


def subgroups(fit: Result, term: str, by: Names, *, seed: Seed = None) -> Subgroups:
    """An effect within the subgroups of each of some columns, with tests of interaction.

    For each column, the model is fitted again with the column and its interaction with the term.
    The other terms, the baselines and the options stay as they were.

    Args:
        fit: A proportional, additive, frailty or marginal fit, with its data.
        term: One coefficient, such as ``"trt"`` or ``"arm[T.high]"``.
        by: Columns of the data. A subject's subgroup is its value at entry.
        seed: For a fit with ``variance="bootstrap"``.

    Returns:
        A table with ``to_frame()``, ``tests``, ``plot()`` and ``save()``.

    Examples:
        >>> tables = rx.simulate.extract(1000, seed=0)
        >>> columns = dict(entry="entry", origin="entry", event_type="cause")
        >>> data = rx.EventData.from_events(**tables, **columns)
        >>> found = rx.subgroups(rx.proportional_rates(data, "drug + age"), "drug", by="income")
        >>> found.tests["income"].df
        4
    """
    if not isinstance(fit, RatesResult) or isinstance(fit, TwoPartResult | TimeVaryingResult):
        raise TypeError(
            "subgroups takes a proportional, additive, frailty, count or marginal fit without "
            f"visits or time_varying; got a {type(fit).__name__}. Write the interaction in the "
            "formula, and use contrast."
        )
    model = fitted_model(fit)
    equation = model.trained().equation
    assert isinstance(equation, Regression)
    if not isinstance(model.curves, Means):
        raise DataError("subgroups needs effects that are constant in time.")
    if model.training is not None and model.training.options.variance is None:
        raise ValueError("A test of interaction needs a variance; refit without variance=None.")
    if not (columns := as_names(by)):
        raise ValueError("by must name at least one column.")
    j, together = _effect(equation.design, term)
    levels = {name: _levels(equation.sample, name) for name in columns}
    report, variance = model.report, model.variance
    k = model.names.index(equation.design.names[j])
    whole = "", "all", report.n_subjects, report.n_events, model.params[k], variance.cov[k, k]
    rows, tests = [(*whole, variance.df or 0)], {}
    with parallel(model.n_threads), noting_cautions():
        for name, (level, labels) in levels.items():
            own, tests[name] = _within(model, j, together, name, level, labels, seed)
            rows += own
        notes = tuple(dict.fromkeys([*cautions(), *report.notes]))
    names = ["by", "level", "subjects", "events", "coef", "variance", "df"]
    title = f"{report.title}: {model.names[k]} in subgroups"
    report = replace(report, title=title, facts={}, notes=notes)
    scale = report.ratio or model.curves.rate.coefficient(equation.sample.unit)
    frame = pd.DataFrame(rows, columns=names)
    return Subgroups(model.names[k], tests, frame, report, variance.method, scale)


def _effect(design: Design, term: str) -> tuple[int, list[int]]:
    """The coefficient's column, and those of its term."""
    found = find_columns([term], design.names, design.terms)[0] if isinstance(term, str) else None
    if found is None or len(found) > 1:
        choices = design.names if found is None else [design.names[j] for j in found]
        raise DataError(f"term must be one coefficient, of {first_few(choices, 20)}; got {term!r}.")
    own = next(name for name, columns in design.terms.items() if found[0] in columns)
    used = set(design.uses.get(own, ()))
    if others := [t for t in design.terms if t != own and used & set(design.uses.get(t, ()))]:
        raise DataError(
            f"{term!r} is not the whole effect of {first_few(sorted(used))}, which is also in "
            f"{first_few(others)}. Fit the model without that, or use contrast."
        )
    return found[0], design.terms[own]


def _levels(sample: Sample, name: str) -> tuple[Ints, list[str]]:
    """Each subject's subgroup, and the subgroups' labels."""
    assert sample.study is not None
    rows, ids = sample.study.unmerged([name]), sample.spells.ids
    subject = np.arange(len(ids)) if rows.ids is ids else rows.ids.get_indexer(ids)
    values = take(rows.columns[name], rows.subject.searchsorted(subject))
    if (absent := np.asarray(pd.isna(values))).any():
        raise DataError(
            f"Column {name!r} is missing at entry: {name_ids(ids[absent])}. Give those subjects a "
            "level of their own, or leave them out of the fit."
        )
    level, labels = group_codes([values])
    most = _MOST_LABELS
    if not isinstance(values, pd.Categorical):
        most = _MOST_WHOLE if (values == np.round(values)).all() else _MOST_NUMBERS
    if len(labels) > most:
        raise DataError(
            f"Column {name!r} has {len(labels):,} values, so it is continuous or like an id. Cut "
            "it into a few groups before building the data, or write its interaction in the "
            "formula."
        )
    if len(labels) < 2:
        raise DataError(f"Column {name!r} has one value at entry, so it makes no subgroups.")
    return level, [str(label) for label in labels]


def _within(
    model: FittedModel,
    j: int,
    together: list[int],
    name: str,
    of_subject: Ints,
    labels: list[str],
    seed: Seed,
) -> tuple[list[Any], ChiSquareTest]:
    """The rows of one column's subgroups, and its test."""
    fit = model.trained()
    design, sample, n = fit.equation.design, fit.equation.sample, len(labels)
    spells, p = sample.spells, len(design.names)
    level = of_subject[spells.subject]

    def refuse(bad: Any, cause: str) -> None:
        if np.any(bad):
            which = first_few(label for label, own in zip(labels, bad, strict=True) if own)
            raise DataError(
                f"The subgroup with {name} = {which} {cause}, so it has no effect of its own. "
                "Merge it with another."
            )

    of_events = level[spells.event_spell]
    refuse(np.bincount(of_events, sample.event_weight, n) == 0, "has no events")
    x = {k: linear_predictor(design.matrix, np.eye(1, p, k)[0]) for k in together}
    spread = pd.Series(x[j]).groupby(level).agg(["min", "max"])
    refuse(spread["min"] == spread["max"], f"has one value of {design.names[j]!r}")

    main = [f"{name} = {label}" for label in labels[1:]]
    products = {k: [f"{design.names[k]} where {each}" for each in main] for k in together}
    added = [*main, *(each for own in products.values() for each in own)]
    wider = replace(
        design,
        matrix=_widened(design.matrix, level, n, [np.ones(len(level)), *x.values()]),
        names=design.names + added,
        centre=None if design.centre is None else np.append(design.centre, np.zeros(len(added))),
    )
    options = replace(fit.options, aliased="drop", seed=seed)
    found = estimate(replace(fit.equation, design=wider), options)
    names, needed = found.equation.names, [design.names[j], *products[j]]
    refuse([each not in names for each in needed], f"cannot tell {needed[0]!r} from other terms")

    own = [names.index(each) for each in needed]
    params, cov = found.solution.params[own], found.variance.cov[np.ix_(own, own)]
    df, sums = found.variance.df, np.eye(n)
    sums[:, 0] = 1.0
    test = chi_square_test(f"Interaction with {name}", params[1:], cov[1:, 1:], df)
    counts = np.bincount(of_subject), np.bincount(of_events, spells.event_count, n).astype(np.int64)
    figures = zip(labels, *counts, sums @ params, (sums @ cov @ sums.T).diagonal(), strict=True)
    return [(name, *row, df or 0) for row in figures], test


def _widened(matrix: Matrix, level: Ints, n_levels: int, columns: list[Floats]) -> Matrix:
    """The matrix, and then each of ``columns`` within each level but the first."""
    rows, shape = np.flatnonzero(level), (len(level), n_levels - 1)
    added = [sparse.csr_array((each[rows], (rows, level[rows] - 1)), shape) for each in columns]
    if not isinstance(matrix, SparseRows):
        check_dense(len(level), matrix.shape[1] + len(columns) * shape[1])
        return np.hstack([matrix, *(each.toarray() for each in added)])
    own = sparse.hstack([sparse.csr_array(matrix.own[::-1], matrix.shape), *added], format="csr")
    entries = Entries(own.indptr.astype(np.int64), own.indices.astype(np.int32), own.data)
    return replace(matrix, n_columns=own.shape[1], own=entries)
