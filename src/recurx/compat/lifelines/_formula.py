"""A formula as lifelines evaluates it, through formulaic, but safe from dtypes and other rows."""

import builtins
import re
import warnings
from collections.abc import Callable
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term
from formulaic.transforms import TRANSFORMS as FORMULAIC

from recurx._core.types import Floats, Ints
from recurx._data.arithmetic import OperatorError, widened
from recurx._data.encoding import decoded
from recurx._data.expressions import (
    HELPERS,
    Learner,
    names_in,
    needs_other_rows,
    on_floats,
    other_rows_error,
    parse,
)
from recurx._data.habits import warn_of_lost_arithmetic, with_advice
from recurx._data.messages import show
from recurx._data.transforms import TRANSFORMS
from recurx._errors import DataError

_QUOTED = re.compile(r""""[^"]*"|'[^']*'|`([^`]*)`""")
_SPELLINGS = {
    "cluster": 'pass id_col="{x}" and robust=True, or to CoxPHFitter cluster_col="{x}"',
    "Surv": "pass event_col and the columns of times to fit, and list only the covariates",
    "tt": "cut the rows at every event time, and make a column of {x} times a function of time",
}


def _marked(_: int, value: Any) -> Any:
    """Keeps apart the rewritten factors, whose text names the columns."""
    return value


class FittedFormula:
    """Makes the columns of a formula, with what it learnt from ``frame``."""

    def __init__(
        self,
        text: str,
        frame: pd.DataFrame,
        penalised: bool,
        refuse_missing: Callable[[Any, pd.Index, str], None],
    ) -> None:
        self._text, self._refuse_missing = text, refuse_missing
        # A penalty settles a spline that spans the constant, so lifelines keeps all its columns.
        self._splines = ("ns",) if penalised else ("ns", "cr", "cc")
        self._written: dict[str, str] = {}
        self._in_expressions: set[Any] = set()
        self._only_for: int | None = None
        try:
            self._spec = self._rewrite(formulaic.Formula(text, _ordering="none"), frame)
            design = self._evaluate(frame)
        except (FormulaicError, SyntaxError) as error:
            if isinstance(cause := error.__cause__, OperatorError):
                raise DataError(f"The formula {text!r} cannot be evaluated: {cause}.") from None
            raise with_advice(error, text, _SPELLINGS) from cause
        warn_of_lost_arithmetic(text)
        self._spec = design.model_spec
        self.names = [name for name in self._named(design) if name != "Intercept"]

        def again(rows: Ints) -> Floats:
            return np.asarray(self._evaluate(frame.iloc[rows]), np.float64)

        if self._in_expressions and needs_other_rows(np.asarray(design, np.float64), again):
            self._only_for = _digest(design)

    def columns(self, frame: pd.DataFrame, allow_missing: bool = False) -> pd.DataFrame:
        """If a term looks at other rows, only the fitted rows can be given."""
        if self._only_for is None:
            design = self._evaluate(frame, allow_missing)
        else:
            design = self._if_fitted(frame)
        columns = pd.DataFrame(design).set_axis(self._named(design), axis=1)
        return columns.reindex(pd.RangeIndex(len(frame))).set_axis(frame.index)

    def _if_fitted(self, frame: pd.DataFrame) -> Any:
        try:
            design = self._evaluate(frame)
        except (DataError, FormulaicError) as error:
            raise other_rows_error([self._text]) from error
        if _digest(design) != self._only_for:
            raise other_rows_error([self._text])
        return design

    def _named(self, design: Any) -> list[str]:
        names = list(design.columns)
        for rewritten, written in self._written.items():
            names = [name.replace(rewritten, written) for name in names]
        return names

    def _context(self) -> dict[str, Any]:
        splines = {name: TRANSFORMS[name].apply for name in self._splines}
        return {**HELPERS, **splines, "_rx_marked": _marked}

    def _rewrite(self, formula: Any, frame: pd.DataFrame) -> Any:
        if not isinstance(formula, formulaic.SimpleFormula):
            error = DataError(f"A formula lists covariates only, in one part; got {self._text!r}.")
            raise with_advice(error, self._text, _SPELLINGS)
        factors = dict.fromkeys(factor for term in formula for factor in term.factors)
        new = {factor.expr: self._factor(factor, j, frame) for j, factor in enumerate(factors)}
        return formulaic.Formula([Term([new[f.expr] for f in term.factors]) for term in formula])

    def _factor(self, factor: Any, number: int, frame: pd.DataFrame) -> Any:
        if factor.eval_method.value != "python":
            return factor
        quoted = [match[1] for match in _QUOTED.finditer(factor.expr) if match[1] is not None]
        text = _QUOTED.sub(
            lambda match: match[0] if match[1] is None else f"_rx{quoted.index(match[1])}_",
            factor.expr,
        )
        names = {name: name for name in names_in(parse(text))}
        names |= {f"_rx{j}_": name for j, name in enumerate(quoted)}
        names |= {name: name for name in frame if "Q" in names and repr(name) in text}
        self._in_expressions |= set(names.values())
        data = {key: _readable(frame[name]) for key, name in names.items() if name in frame}
        data = {key: column.reset_index(drop=True) for key, column in data.items()}
        scope = {"__builtins__": builtins, **FORMULAIC, **self._context(), "Q": data.get, **data}
        splines = {name: TRANSFORMS[name] for name in self._splines}
        try:
            fixed = on_floats(Learner(scope, [*data, "Q"], len(frame), splines).fixed(text))
        except (NameError, TypeError, ValueError) as error:
            failure = DataError(f"The term {factor.expr!r} cannot be evaluated: {error}.")
            raise with_advice(failure, self._text, _SPELLINGS) from error
        if fixed == text:
            return factor
        fixed = re.sub(r"\b_rx(\d+)_", lambda match: f"`{quoted[int(match[1])]}`", fixed)
        self._written[fixed := f"_rx_marked({number}, {fixed})"] = factor.expr
        return Factor(fixed, eval_method="python")

    def _evaluate(self, frame: pd.DataFrame, allow_missing: bool = False) -> Any:
        terms = getattr(self._spec, "formula", self._spec)
        alone = {f.expr for term in terms for f in term.factors} - self._in_expressions
        used = [name for name in frame if name in alone or name in self._in_expressions]
        data = frame.reset_index(drop=True)
        for name in used:
            column = data[name] = _readable(data[name])
            if name in alone and column.dtype.kind in "iu":
                data[name] = column.to_numpy(np.float64, na_value=np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            try:
                design = self._spec.get_model_matrix(data, context=self._context())
            except DataMismatchWarning as unseen:
                raise DataError(
                    f"A factor has a level that the fit has not seen. {unseen}"
                ) from None
        if len(design) < len(frame) and not allow_missing:
            culprits = [name for name in used if frame[name].hasnans] or used
            lost = ~np.isin(np.arange(len(frame)), design.index)
            self._refuse_missing(lost, frame.index, f"A term made from {show(culprits)} is missing")
        return design


def _readable(column: pd.Series) -> pd.Series:
    """Numbers in 64 bits, and bytes as text."""
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if pd.api.types.infer_dtype(column.cat.categories if categorical else column) != "bytes":
        return widened(column)
    text = pd.Series(decoded(pd.Categorical(column)), column.index, name=column.name)
    return text if categorical else text.astype(object)


def _digest(design: Any) -> int:
    """The same for the same rows in any order."""
    return int(pd.util.hash_array(np.asarray(design, np.float64).sum(axis=1)).sum())
