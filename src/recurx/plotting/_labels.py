"""Coefficients in words, such as ``sex: M`` for ``sex[T.M]``, and their reference levels."""

import re
from collections.abc import Iterable, Mapping

from recurx._data.anatomy import DesignColumn, Ingredient
from recurx._errors import first_few, warn
from recurx._inference.fitted import FittedModel
from recurx._rates.means import Means

Labels = Mapping[str, str] | None

_LEVEL = re.compile(r"\[T\.(.*?)\]")
_BASIS = re.compile(r"(bs|ns|cr|cc|poly)\(")


def own_words(labels: Labels, names: Iterable[str]) -> Mapping[str, str]:
    """One mapping serves all the plots of an analysis, so it may hold more than these names."""
    if labels is None:
        return {}
    if not isinstance(labels, Mapping):
        raise TypeError(f'labels maps names to words, as {{"trt": "Drug"}}; got {labels!r}.')
    known = dict.fromkeys(names)
    if labels and known and known.keys().isdisjoint(labels):
        shown = first_few(map(repr, known), 12)
        warn(f"No key of labels is in this plot, whose names are {shown}.", UserWarning)
    return labels


def term_names(term: str) -> list[str]:
    """What a label can rename in a coefficient of which only the name is known."""
    return [term, *_LEVEL.sub("", term).split(":")]


def term_label(term: str, words: Mapping[str, str]) -> str:
    """Such a coefficient in words."""
    names = "|".join(map(re.escape, term_names(term)[1:]))
    renamed = re.sub(rf"(?<![^:])({names})(?![^\[:])", lambda m: words.get(m[1], m[1]), term)
    return words.get(term) or _LEVEL.sub(r": \1", renamed)


def column_label(column: DesignColumn, words: Mapping[str, str]) -> str:
    """``words`` renames variables."""
    label = " \N{MULTIPLICATION SIGN} ".join(_label(each, words) for each in column.ingredients)
    if column.by_type is None:
        return label or column.name
    split, kind = column.by_type
    type_name = words.get(split.type_name, split.type_name)
    return f"{label or 'Intercept'} ({type_name}: {split.types[kind]})"


def reference_label(column: DesignColumn, words: Mapping[str, str]) -> str | None:
    """For a factor's main effect, the level that has no coefficient. A flag needs none."""
    if len(column.ingredients) != 1:
        return None
    (one,) = column.ingredients
    if one.factor.levels is None or one.coding.ndim != 1 or _is_flag(one):
        return None
    left = [level for j, level in enumerate(one.factor.levels) if j not in one.coding]
    return f"{_name(one, words)}: {left[0]}" if len(left) == 1 else None


def scale_label(model: FittedModel) -> str:
    """What a fit's effects are called, with their unit."""
    name = model.report.ratio or "coefficient"
    if model.report.ratio is None and isinstance(model.curves, Means) and model.outline:
        name = model.curves.rate.coefficient(model.outline.unit)
    return name.capitalize()


def _name(one: Ingredient, words: Mapping[str, str]) -> str:
    text = one.factor.label
    if text in one.variables:
        return words.get(text, text)
    text = text[2:-1] if re.fullmatch(r"I\([^()]*(\([^()]*\)[^()]*)*\)", text) else text
    names = "|".join(map(re.escape, sorted(one.variables, key=len, reverse=True))) or "(?!)"
    return re.sub(rf"`?(?<!\w)({names})(?!\w)`?", lambda m: words.get(m[1], m[1]), text)


def _is_flag(one: Ingredient) -> bool:
    return list(map(str, one.factor.levels or ())) == ["False", "True"] and one.coding.tolist() == [
        1
    ]


def _label(one: Ingredient, words: Mapping[str, str]) -> str:
    name, levels, n = _name(one, words), one.factor.levels, one.coding.shape[-1]
    place = f"{one.place + 1} of {n}"
    if levels is not None:
        if one.coding.ndim == 2:
            return f"{name}, contrast {place}"
        return name if _is_flag(one) else f"{name}: {levels[one.coding[one.place]]}"
    if (basis := _BASIS.match(one.factor.label)) and len(set(one.variables)) == 1:
        name = words.get(one.variables[0], one.variables[0])
        return f"{name}, {'polynomial' if basis[1] == 'poly' else 'spline'} {place}"
    return name if n == 1 else f"{name}, {place}"
