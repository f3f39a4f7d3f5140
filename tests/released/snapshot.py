"""Describe any public value in JSON, and say where a value breaks an earlier description.

A description is a number, text, a flag or None, or a list of a kind and its details.
"""

import inspect
import json
import warnings
import zlib
from collections.abc import Mapping
from functools import cache

import numpy as np
import pandas as pd
from released.inputs import namespace, uniform

RTOL, ATOL = 1e-9, 1e-11
# A supremum test takes the root of a singular covariance, which magnifies a processor's rounding.
LOOSER = {".process['se']": 1e-6, ".draws": 1e-6}
# So do the finite differences of a rate ratio given as a function, whose parameter is named a.
LOOSER[".cov_params()['a']"] = 1e-7
# These must exist, but their wording, or the solver's route, is free.
FREE = {"title", "facts", "notes", "n_iter", "__version__", "__maketables_vcov_info__"}
# Their constructors take private objects, so no program can call them.
MADE_BY_RECURX = {"EventData", "Result", "StudyResult"}


def evaluate(call, it=None):
    """The value of a recorded call, or the error that it raises. ``it`` is the case's result."""
    try:
        return eval(call, namespace() | {"it": it})
    except Exception as error:
        return error


def random_streams():
    """A checksum of NumPy's distributions, which NumPy may change between its versions."""
    rng = np.random.default_rng(0)
    draws = [rng.integers(90, size=99), rng.random(99), rng.normal(size=99), rng.permutation(99)]
    draws += [rng.exponential(size=99), rng.gamma([0.5, 2] * 50), rng.poisson([2, 40] * 50)]
    return _checksum([f"{value:.6g}" for value in np.concatenate(draws)])


def snapshot(call, follow_ups):
    """Describe the result of a call, and what each follow-up makes of it."""
    with warnings.catch_warnings(action="ignore"):
        it = evaluate(call)
        return {"it": describe(it)} | {f: describe(evaluate(f, it)) for f in follow_ups}


def describe(value, depth=0):
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return _number(value)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, Exception):
        return ["raises", _public_bases(type(value)), f"{value}"[:60]]
    if isinstance(value, pd.DataFrame):
        columns = [_array(column) for _, column in value.items()]
        return ["table", [str(name) for name in value.columns], _labels(value.index), columns]
    if isinstance(value, pd.Series):
        return ["series", _labels(value.index), _array(value)]
    if isinstance(value, np.ndarray | pd.Index):
        return ["array", list(value.shape), _array(value)]
    if isinstance(value, set):
        return ["includes", sorted(value)]
    if isinstance(value, Mapping):
        return ["mapping", {str(key): describe(item, depth + 1) for key, item in value.items()}]
    if isinstance(value, list | tuple):
        fields = list(getattr(value, "_fields", ()))
        return ["sequence", fields, [describe(item, depth + 1) for item in value]]
    if inspect.isclass(value) and issubclass(value, Exception):
        return ["includes", _public_bases(value)]
    if inspect.ismodule(value):
        return ["object", _members(value, value.__all__, depth)]
    if inspect.isclass(value) and _is_ours(value):
        methods = [name for name in _public(value) if _is_method(getattr(value, name))]
        signature = None if value.__name__ in MADE_BY_RECURX else _signature(value)
        return ["class", signature, _members(value, methods, depth)]
    if _is_method(value):
        return ["function", _signature(value)]
    if _is_ours(type(value)) and depth < 3:
        return ["object", _members(value, _public(value), depth)]
    return ["present"]


def _is_method(value):
    return inspect.isroutine(value) and callable(value) and not isinstance(value, np.ufunc)


def _is_ours(kind):
    return kind.__module__.startswith("recurx")


def _public(value):
    protocols = "__maketables", "_repr_html_"
    names = [name for name in dir(value) if name[0] != "_" or name.startswith(protocols)]
    return [name for name in names if not (name in ("count", "index") and "_fields" in dir(value))]


def _public_bases(kind):
    return [
        base.__name__
        for base in kind.__mro__[:-3]
        if base.__module__ == "builtins" or base.__name__ in namespace()["rx"].__all__
    ]


def _members(owner, names, depth):
    members = {}
    for name in names:
        value = evaluate(f"it.{name}", owner)
        if isinstance(value, AttributeError):
            continue
        free = name in FREE or inspect.ismodule(value)
        members[name] = ["present"] if free else describe(value, depth + 1)
    return members


def _signature(function):
    """Each parameter as ``name`` or ``name=default``, with Python's ``*`` and ``/`` markers."""
    signature = inspect.signature(function)
    bare = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    listed = []
    for p in bare:
        if p.kind is p.KEYWORD_ONLY and not any(text[0] == "*" for text in listed):
            listed.append("*")
        listed.append(str(p) if p.default is p.empty else f"{p.name}={_default(p.default)}")
    if only := sum(p.kind is p.POSITIONAL_ONLY for p in bare):
        listed.insert(only, "/")
    return " ".join(listed)


def _default(value):
    if isinstance(value, tuple):
        return f"({','.join(map(_default, value))})"
    if isinstance(value, float):
        return f"{value:.12g}"
    return getattr(value, "__name__", repr(value)).replace(" ", "_")


def _number(value):
    return float(f"{value:.12g}") if np.isfinite(value) else str(value)


def _checksum(texts):
    return f"{zlib.crc32(json.dumps(texts).encode()):x}"


def _labels(index):
    """Labels, which are exact, or a digest of times."""
    if index.dtype.kind == "f" or len(index) <= 4:
        return _array(index)
    return f"{len(index)}#{_checksum(index.to_frame().astype(str).to_numpy().tolist())}"


@cache
def _direction(n):
    return (0.5 + uniform("size", n)) * np.where(uniform("sign", n) < 0.5, -1, 1)


def _array(values):
    """Up to 3 values as they are. More numbers as their count, their norm and one projection."""
    values = np.asarray(values).ravel()
    if values.dtype.kind not in "biuf":
        texts = ["NA" if pd.isna(value) is True else str(value) for value in values]
        return texts if len(texts) <= 3 else f"{len(texts)}#{_checksum(texts)}"
    values = values.astype(float)
    if len(values) <= 3:
        return [_number(value) for value in values]
    finite = np.isfinite(values)
    odd = [f"{i}{values[i]}" for i in np.flatnonzero(~finite)]
    size = f"{len(values)}#{_checksum(odd) if odd else ''}"
    values = np.where(finite, values, 0)
    return [size, _number(np.linalg.norm(values)), _number(values @ _direction(len(values)))]


def breaks(old, new, where):
    """Yield a line for each way in which ``new`` fails to keep what ``old`` gave."""

    def each(old, new):
        for name in old:
            if name not in new:
                yield f"{where}: {name} is gone"
            else:
                yield from breaks(old[name], new[name], f"{where}.{name}")

    rtol = next((loose for end, loose in LOOSER.items() if where.endswith(end)), RTOL)
    match old, new:
        case ["present"], _:
            kept = True
        case ["raises", was, _], ["raises", now, _]:
            kept = set(was) <= set(now)
        case ["includes", was], ["includes", now]:
            kept = set(was) <= set(now)
        case ["function", was], ["function" | "class", now, *_]:
            kept = accepts(was, now)
        case ["class", was, methods], ["class", now, found]:
            kept = was is None or accepts(was, now)
            yield from each(methods, found)
        case ["object" | "mapping" as kind, was], [other, now] if kind == other:
            kept = True
            yield from each(was, now)
        case ["sequence", fields, was], ["sequence", found, now] if len(was) == len(now):
            kept = fields in ([], found)
            yield from each(dict(enumerate(was)), dict(enumerate(now)))
        case ["table", names, index, was], ["table", found, labels, now]:
            kept = found[: len(names)] == names and close(index, labels, rtol)
            if kept:
                for name, before, after in zip(names, was, now, strict=False):
                    yield from breaks(before, after, f"{where}[{name!r}]")
        case _:
            kept = close(old, new, rtol)
    if not kept:
        yield f"{where}: was {str(old)[:700]}, is {str(new)[:700]}"


def close(old, new, rtol, scale=0.0):
    """Equal, but for numbers, which may differ by ``rtol`` of the largest in their array."""
    if isinstance(old, list) and isinstance(new, list):
        scale = max((abs(value) for value in old if isinstance(value, float)), default=0.0)
        return len(old) == len(new) and all(
            close(a, b, rtol, scale) for a, b in zip(old, new, strict=True)
        )
    if isinstance(old, float) and isinstance(new, int | float):
        return abs(new - old) <= rtol * max(abs(old), scale) + ATOL
    return old == new


def accepts(old, new):
    """Whether every call of the old signature means the same under the new one."""

    def split(signature):
        listed = signature.split()
        star = next((i for i, text in enumerate(listed) if text[0] == "*"), len(listed))
        only = listed.index("/") if "/" in listed else 0
        return [text for text in listed[:star] if text != "/"], set(listed) - {"*", "/"}, only

    (placed, every, only), (now_placed, now_every, now_only) = split(old), split(new)
    return (
        now_placed[: len(placed)] == placed
        and now_only <= only
        and every <= now_every
        and all("=" in text or text[0] == "*" for text in now_every - every)
    )
