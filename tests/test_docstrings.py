"""Every public call says what it returns and shows an example, and every example runs."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from matplotlib import pyplot

import recurx as rx
from recurx._inference.options import Shared
from recurx.compat import lifelines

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


def public_calls():
    """Functions, methods, and the classes that document a constructor."""
    for module in (rx, rx.results, rx.simulate, rx.kernels, rx.plotting, lifelines):
        for each in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(each):
                yield each
            elif inspect.isclass(each):
                if "Args:" in (each.__doc__ or ""):
                    yield each
                for name, member in inspect.getmembers(each):
                    method = getattr(member, "__func__", member)
                    if name[0] != "_" and inspect.isfunction(method):
                        yield method


CALLS = {
    f"{each.__module__}.{each.__qualname__}": each
    for each in public_calls()
    if each.__module__.startswith("recurx")
}


def test_every_call_has_an_example():
    assert {"contrast", "Link", "from_events", "registry"} <= {c.__name__ for c in CALLS.values()}
    assert [name for name in CALLS if name not in EXAMPLES] == []


def test_every_call_says_what_it_returns():
    silent = [
        name
        for name, call in CALLS.items()
        if inspect.isfunction(call)
        and call.__annotations__["return"] not in (None, "None")
        and not re.search(r"^Returns:?$", inspect.getdoc(call), re.MULTILINE)
    ]
    assert silent == []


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
