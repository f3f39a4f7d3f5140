"""Summaries in the layout that lifelines prints."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from recurx._errors import check_option

_TESTS = ("cmp to", "z", "p", "-log2(p)")


def surprise(p: Any) -> Any:
    """-log2(p)."""
    with np.errstate(divide="ignore"):
        return -np.log2(p)


@dataclass(frozen=True, repr=False)
class Page:
    """A table between two lists of facts."""

    title: str
    above: Mapping[str, object]
    table: pd.DataFrame
    below: Mapping[str, object]
    decimals: int

    def show(self, style: str | None) -> None:
        """Print in a style; with none, as HTML in a notebook and as text elsewhere."""
        check_option("style", style, (None, "ascii", "html", "latex"))
        if style is None and "IPython" in sys.modules and sys.modules["IPython"].get_ipython():
            sys.modules["IPython"].display.display(self)
        else:
            print({"html": self._repr_html_, "latex": self.latex}.get(style or "", self.__repr__)())

    def __repr__(self) -> str:
        cells = self._cells().rename(columns=lambda name: f" {name}")
        tests = cells.columns.str.strip().isin(_TESTS) & (cells.shape[1] > 7)
        parts = [cells.loc[:, keep] for keep in (~tests, tests) if keep.any()]
        return "\n".join(
            [
                self.title,
                *(f"{name:>18} = {value}" for name, value in self.above.items()),
                "\n---",
                "\n\n".join(part.to_string() for part in parts),
                *(["---"] if self.below else []),
                *(f"{name} = {value}" for name, value in self.below.items()),
            ]
        )

    def _repr_html_(self) -> str:
        above, below = (
            pd.Series(facts, dtype=object).to_frame().to_html(header=False) if facts else ""
            for facts in (self.above, self.below)
        )
        table = self._cells().to_html(index_names=False)
        return f"<div>{escape(self.title)}{above}{table}{below}</div>"

    def latex(self) -> str:
        return self.table.style.format(precision=self.decimals).to_latex()

    def _cells(self) -> pd.DataFrame:
        return self.table.apply(lambda c: c.map(lambda value: self._cell(c.name, value)))

    def _cell(self, column: str, value: float) -> str:
        if column == "p" and value < (least := 0.5 * 10**-self.decimals):
            return f"<{least:g}"
        return f"{value:.{self.decimals}{'e' if 'exp(' in column and value > 1e5 else 'f'}}"


@dataclass(frozen=True, repr=False)
class StatisticalResult:
    """The likelihood ratio test, under lifelines' names."""

    test_statistic: float
    degrees_freedom: int
    p_value: float
    test_name = "log-likelihood ratio test"
    null_distribution = "chi squared"

    @property
    def name(self) -> list[str]:
        return [self.test_name]

    @property
    def summary(self) -> pd.DataFrame:
        p = self.p_value
        return pd.DataFrame(
            {"test_statistic": self.test_statistic, "p": p, "-log2(p)": surprise(p)}, self.name
        )

    def print_summary(self, decimals: int = 2, style: str | None = None, **kwargs: Any) -> None:
        self._page(decimals, kwargs).show(style)

    def to_ascii(self, decimals: int = 2, **kwargs: Any) -> str:
        return repr(self._page(decimals, kwargs))

    def to_html(self, decimals: int = 2, **kwargs: Any) -> str:
        return self._page(decimals, kwargs)._repr_html_()

    def to_latex(self, decimals: int = 2, **kwargs: Any) -> str:
        return self._page(decimals, kwargs).latex()

    __repr__ = to_ascii
    _repr_html_ = to_html

    def _page(self, decimals: int, more: Mapping[str, object]) -> Page:
        facts = {
            "degrees_freedom": self.degrees_freedom,
            "null_distribution": self.null_distribution,
        }
        title = f"<recurx.StatisticalResult: {self.test_name}>"
        return Page(title, {**facts, **more}, self.summary, {}, decimals)
