"""The package is one design: imports point one way, and an option means one thing."""

import ast
import inspect
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import recurx as rx

PACKAGE = Path(rx.__file__).parent
LAYERS = ["_version _homes _errors _plottable", "_core", "kernels _storage", "_data", "_inference"]
LAYERS += ["_rates", "_models", "_derived", "__init__", "simulate compat plotting"]
LAYERS += ["results __main__"]
RANK = {name: rank for rank, names in enumerate(LAYERS) for name in names.split()}
#: The lazy public names, ``plot()`` and ``load`` find a module by its name.
BY_NAME = {"recurx", "recurx._plottable", "recurx._derived.loading"}
#: Documented by the standard library and IPython, despite the underscore.
NOT_PRIVATE = {"_replace", "_asdict", "_fields", "_make", "_getframe", "_repr_html_"}
#: Of pandas; used in this one place, and only where it exists.
GUARDED = {("recurx._data.frames", "_get_column_array")}
SHARED_OPTIONS = ["cluster", "weights", "strata", "by_type", "variance", "missing", "init"]
SHARED_OPTIONS += [
    "n_boot",
    "seed",
    "executor",
    "progress",
    "n_threads",
    "tau",
    "aliased",
    "offset",
]


def module_name(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    return ".".join(parts).removesuffix(".__init__")


PATHS = {
    module_name(path): path for path in PACKAGE.rglob("*.py*") if path.suffix in (".py", ".pyi")
}
NODES = {
    name: list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    for name, path in PATHS.items()
}


def layer(module):
    return (module + ".__init__").split(".")[1]


def package(module):
    """A layer; among the models and what derives from them, one of those."""
    depth = 3 if layer(module) in ("_models", "_derived") else 2
    return ".".join(module.split(".")[:depth])


def imports(module):
    """The modules of recurx that it names anywhere, in functions and for annotations too."""
    found = set()
    for node in NODES[module]:
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            inner = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {name if name in PATHS else node.module for name in inner}
    return found & PATHS.keys()


#: The top module's own imports are the lazy names, spelt out for type checkers.
IMPORTS = {module: imports(module) for module in PATHS if module != "recurx"}
EDGES = [(module, other) for module, others in IMPORTS.items() for other in others]


def test_imports_point_downwards():
    assert {layer(module) for module in PATHS} == RANK.keys()
    assert [(a, b) for a, b in EDGES if RANK[layer(a)] < RANK[layer(b)]] == []


def test_imports_make_no_circle():
    """Importing a module from outside its package runs the package's ``__init__`` too."""
    graph = defaultdict(set)
    for module, other in (edge for edge in EDGES if PATHS[edge[0]].suffix == ".py"):
        around = {
            p for p in PATHS if other.startswith(f"{p}.") and not f"{module}.".startswith(f"{p}.")
        }
        graph[module] |= {other, *around}
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


def test_few_modules_import_by_name():
    def names(module):
        return {getattr(node, "id", None) or getattr(node, "attr", None) for node in NODES[module]}

    assert {m for m in PATHS if names(m) & {"import_module", "__import__"}} == BY_NAME


def test_no_model_imports_another():
    among_models = [(a, b) for a, b in EDGES if layer(a) == layer(b) == "_models"]
    assert among_models
    assert [(a, b) for a, b in among_models if package(a) != package(b)] == []


def private_names(node):
    """Those that a node defines, and those that it reads from something other than self."""
    match node:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return [name], []
        case ast.Name(id=name, ctx=ast.Store()):
            return [name], []
        case ast.Attribute(value=ast.Name(id="self" | "cls"), attr=name, ctx=context):
            return [name] * isinstance(context, ast.Store), []
        case ast.Attribute(value=ast.Call(func=ast.Name(id="super"))):
            return [], []
        case ast.Attribute(attr=name):
            return [], [name]
        case ast.Call(func=ast.Name(id="getattr" | "hasattr"), args=[_, ast.Constant(name), *_]):
            return [], [name]
        case ast.ImportFrom(module=source, names=aliases):
            return [], [each.name for each in aliases if f"{source}.{each.name}" not in PATHS]
    return [], []


def test_no_private_name_is_read_across_packages():
    defined, read = set(), set()
    for module, nodes in NODES.items():
        for own, foreign in map(private_names, nodes):
            defined |= {(package(module), name) for name in own}
            read |= {(module, name) for name in foreign if name[:1] == "_" != name[1:2]}
    outside = {(module, name) for module, name in read if (package(module), name) not in defined}
    assert sorted(pair for pair in outside - GUARDED if pair[1] not in NOT_PRIVATE) == []


def test_no_class_name_repeats():
    homes = defaultdict(list)
    for module, nodes in NODES.items():
        for node in nodes:
            if isinstance(node, ast.ClassDef):
                homes[node.name.lstrip("_")].append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}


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
