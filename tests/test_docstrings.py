"""Every public function says what it returns and shows an example, and every example runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import recurx as rx
from recurx._inference.options import Shared

PACKAGE = Path(rx.__file__).parent
DOCS = Path(__file__).resolve().parents[1] / "docs"


def examples():
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>> " in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
            module = import_module(name.removesuffix(".__init__"))
            found = doctest.DocTestFinder().find(module, globs={"rx": rx})
            yield from (each for each in found if each.examples)


EXAMPLES = {each.name: each for each in examples()}


def public_functions():
    for module in (rx, rx.simulate, rx.kernels, rx.plotting):
        yield from filter(inspect.isfunction, [getattr(module, name) for name in module.__all__])


@pytest.mark.parametrize("function", list(public_functions()), ids=lambda each: each.__name__)
def test_function_has_returns_and_an_example(function):
    assert re.search(r"^Returns:?$", inspect.getdoc(function), re.MULTILINE)
    assert f"{function.__module__}.{function.__name__}" in EXAMPLES


@pytest.mark.parametrize("name", EXAMPLES)
def test_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("Agg")
    assert doctest.DocTestRunner(verbose=False).run(EXAMPLES[name]).failed == 0
    pyplot.close("all")


def test_results_has_every_kind_of_result():
    functions = filter(inspect.isfunction, [getattr(rx, name) for name in rx.__all__])
    returned = {
        name
        for function in functions
        for name in re.findall(r"(\w+)(?![\w.])", str(function.__annotations__["return"]))
    }
    assert "ProportionalResult" in returned
    assert returned - {"class", "Any", "DataFrame"} <= set(rx.results.__all__)


def test_the_reference_has_every_result_class_and_no_private_path():
    shown = re.findall(r"^::: (\S+)", (DOCS / "api.md").read_text(encoding="utf-8"), re.MULTILINE)
    assert [path for path in shown if "._" in path] == []
    assert {f"recurx.results.{name}" for name in rx.results.__all__} - set(shown) == {
        "recurx.results.Result"
    }


def test_the_page_of_results_has_every_shared_option():
    page = (DOCS / "results.md").read_text(encoding="utf-8")
    assert [name for name in Shared.__annotations__ if f"\n| `{name}` |" not in page] == []
