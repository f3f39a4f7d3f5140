"""What people write in a formula out of habit, mostly from R, and how recurx spells it."""

import re
from collections.abc import Mapping

from recurx._errors import DataError, DataWarning, warn

_SPELLINGS = {
    "cluster": 'pass cluster="{x}"; by default each subject is a cluster',
    "strata": 'pass strata="{x}"',
    "Surv Recur reSurv Event": "give the times and the status to EventData.from_intervals or "
    'from_events, and list only the covariates, as in "trt + age"',
    "terminal": 'pass terminal="{x}" to EventData.from_intervals or from_events',
    "factor as.factor as.character ordered pd.Categorical": "write C({x})",
    "relevel": 'write C({x}, Treatment("reference"))',
    "frailty frailty.gamma frailty.gaussian": "fit rx.frailty_rates, or for robust errors alone "
    'pass cluster="{x}"',
    "tt": 'pass time_varying="{x}:log(t)"',
    "pspline rcs s nsk": "write ns({x}, df=4), a natural spline without a penalty",
    "pol": "write poly({x}, 2)",
    "as.numeric as.integer const": "write {x} alone",
    "c": "write a list, as in knots=[40, 60]",
    "ifelse": "write np.where(condition, yes, no)",
    "pmin": "write np.minimum({x}, ...)",
    "pmax": "write np.maximum({x}, ...)",
    "mean median min max": "write {x}.{name}()",
    "sd": "write {x}.std(), or scale({x}) to standardise",
    "cut pd.cut": "write C(np.digitize({x}, [40, 60]))",
    "qcut pd.qcut quantile": "write np.quantile({x}, 0.5), or for groups "
    "C(np.digitize({x}, np.quantile({x}, [0.25, 0.5, 0.75])))",
    "interaction": "write a:b",
    "is.na": 'make a column of it beforehand, or pass missing="drop"',
    "ln": "write log({x})",
    "floor round sin cos": "write np.{name}({x})",
}
_CALLS = {name: way for names, way in _SPELLINGS.items() for name in names.split()}
_CALL = re.compile(r"(?<![\w.])([^\W\d][\w.]*)\s*\(\s*(?=([^\W\d][\w.]*|`[^`]*`)?)")
_MARKS = {
    r"\(\s*1\s*\|": "For a random effect, fit rx.frailty_rates.",
    r"\b(TRUE|FALSE)\b": "Write True and False.",
    r"\w::\w": "Write a function without its package, as in ns(age, df=3).",
    r"%in%\s*(c\(|\[)": "For %in%, write I(site.isin(['a', 'b'])).",
    r"&&|\|\||!(?!=)": "The logical operators are &, | and ~, as in I(~a & (x > 0)).",
    r"\bref\s*=": 'Write a reference level as C(site, Treatment("b")).',
}


def with_advice(error: Exception, formula: str, own: Mapping[str, str] = {}) -> Exception:
    """The error of a formula that failed, or a better one if a habit explains it."""
    calls = {**_CALLS, **own}
    text = re.sub(r""""[^"]*"|'[^']*'""", "''", formula)
    advice = {
        name: f"Instead of {name}(...), {calls[name].format(x=first or 'x', name=name)}."
        for name, first in _CALL.findall(text)
        if name in calls
    }
    bare = re.sub("`[^`]*`", "x", text)
    ways = [*advice.values(), *(way for mark, way in _MARKS.items() if re.search(mark, bare))]
    return DataError(" ".join([*ways, str(error)])) if ways else error


def own_operators(formula: str) -> str:
    """The formula with each call, braces or quoted name as one word: its own operators are left."""
    text = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", lambda match: _word(match[0]), formula)
    kept, hidden = [], [False]
    for position, character in enumerate(text):
        if character in "({":
            is_call = character == "{" or re.search(r"\w\s*$", text[:position]) is not None
            hidden.append(hidden[-1] or is_call)
        kept.append(_word(character) if hidden[-1] else character)
        if character in ")}" and len(hidden) > 1:
            hidden.pop()
    return "".join(kept)


def _word(text: str) -> str:
    return re.sub(r"\W", lambda match: "" if match[0].isspace() else f"u{ord(match[0])}", text)


def warn_of_lost_arithmetic(formula: str) -> None:
    """Warn where an operator was surely meant as arithmetic, since on terms it does nothing."""
    text = own_operators(formula)
    words, subtracted = re.findall(r"[\w.]+", text), re.findall(r"-\s*([^\W\d][\w.]*)", text)
    if re.search(r"\w\s*(\^|\*\*)|(?<![\w.])([\w.]+)\s*[:*]\s*\2(?![\w.])", text):
        lost = "a power of one term, or its product with itself, is that term alone. Write I(x**2)"
    elif any(words.count(word) == 1 for word in subtracted):
        lost = "a minus removes a term that is not there. Write a difference as I(a - b)"
    else:
        return
    warn(f"In {formula!r} {lost}.", DataWarning)
