"""The package is one design: imports point one way, and an option means one thing."""

import ast
import inspect
from collections import defaultdict
from pathlib import Path

import recurx as rx

PACKAGE = Path(rx.__file__).parent
LAYERS = ["_core", "kernels", "_data", "_inference", "_models", "_distributed"]
LAYERS += ["simulate", "compat", "plotting"]
SHARED_OPTIONS = ["cluster", "weights", "strata", "by_type", "variance", "missing", "init"]
SHARED_OPTIONS += ["n_boot", "seed", "executor", "progress", "n_threads", "tau"]


def test_imports_point_downwards():
    upwards = set()
    for rank, layer in enumerate(LAYERS):
        for path in (PACKAGE / layer).rglob("*.py"):
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
                parts = (node.module or "").split(".") if isinstance(node, ast.ImportFrom) else []
                if parts[:1] == ["recurx"] and set(parts[1:2]) & set(LAYERS[rank + 1 :]):
                    upwards.add((path.relative_to(PACKAGE).as_posix(), parts[1]))
    assert upwards == {("_data/event_data.py", "_distributed")}


def test_shared_options_are_keywords_with_one_default():
    defaults = defaultdict(set)
    for function in filter(inspect.isfunction, (getattr(rx, name) for name in rx.__all__)):
        for name, option in inspect.signature(function).parameters.items():
            if name in SHARED_OPTIONS:
                assert option.kind is option.KEYWORD_ONLY, (function.__name__, name)
                defaults[name].add(option.default)
    assert {name: len(values) for name, values in defaults.items()} == dict.fromkeys(
        SHARED_OPTIONS, 1
    )


def test_every_public_name_is_in_the_reference():
    page = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
    assert {name for name in rx.__all__ if f"::: recurx.{name}" not in page} == {"__version__"}
