"""Programs written against a release keep working: what `interface.json` records never changes or goes.

Run this file to add new names to the record before a release.
"""

import ast
import dataclasses
import inspect
import json
import re
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest
from helpers import run_doctests

import streamot
from streamot.cli import parser
from streamot.connectors import quix, river, spark

RECORD = Path(__file__).with_name("interface.json")
PUBLIC = {name: getattr(streamot, name) for name in streamot.__all__} | {
    "river.DriftCorrector": river.DriftCorrector,
    "quix.drift_events": quix.drift_events,
    "spark.drift_events": spark.drift_events,
    "spark.fit": spark.fit,
    "spark.transform": spark.transform,
    "quix.transform": quix.transform,
    "quix.route": quix.route,
}
LAYERS = [
    "errors",
    "extras",
    "kernels",
    "threads",
    "storage",
    "tables",
    "solvers",
    "drift",
    "compare",
    "report",
    "monitors",
    "pipeline",
    "cli",
]


def parameters(name, function):
    for place, each in enumerate(inspect.signature(function).parameters.values()):
        order = f" at {place}" if each.kind is each.POSITIONAL_OR_KEYWORD else ""
        default = "" if each.default is each.empty else f"={each.default!r}"
        if each.name != "self":
            yield f"{name}({each.name}{default}{order})"


def members(name, thing):
    yield name
    if not isinstance(thing, type):
        yield from parameters(name, thing) if inspect.isfunction(thing) else ()
    elif not dataclasses.is_dataclass(thing) and inspect.isfunction(thing.__init__):
        yield from parameters(name, thing)
    for parent in getattr(thing, "__mro__", ()):
        for member in [*vars(parent), *inspect.get_annotations(parent)]:
            if parent.__module__.startswith("streamot") and not member.startswith("_"):
                yield from members(f"{name}.{member}", getattr(thing, member, None))


def flags():
    for command, options in parser.build()._subparsers._group_actions[0].choices.items():
        for action in options._actions:
            for flag in action.option_strings or [action.metavar]:
                yield from (f"streamot {command} {flag} {choice}".strip() for choice in action.choices or [""])


def interface():
    return {line for name, thing in PUBLIC.items() for line in members(name, thing)} | set(flags())


def test_nothing_released_has_changed():
    assert not set(json.loads(RECORD.read_text())) - interface()


def test_nothing_is_public_by_accident():
    assert not interface() - set(json.loads(RECORD.read_text()))


def undescribed(names, docstring):
    """The names that head no entry in a section of the docstring."""
    heads = re.findall(r"^([\w*, ]+)\n    \S", docstring, re.M)
    return set(names) - {"self"} - set(re.findall(r"\w+", " ".join(heads)))


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_parameters_its_result_and_an_example(name):
    thing, reference = PUBLIC[name], (RECORD.parents[1] / "docs" / "reference" / "python.md").read_text()
    assert re.search(rf":: streamot\.(connectors\.)?{name}\b", reference) and ">>> " in thing.__doc__
    if dataclasses.is_dataclass(thing):
        fields = [field.name for field in dataclasses.fields(thing) if not field.name.startswith("_")]
        assert not undescribed(fields, inspect.getdoc(thing))
    elif "__init__" in vars(thing):
        assert not undescribed(inspect.signature(thing).parameters, inspect.getdoc(thing))
    for path in (line for line in members(name, thing) if "(" not in line):
        member = inspect.getattr_static(thing, path.rpartition(".")[2], None) if path != name else thing
        if isinstance(member, property) or inspect.isfunction(member):
            assert (docstring := inspect.getdoc(member)), path
        if inspect.isfunction(member):
            signature = inspect.signature(member)
            assert not undescribed(signature.parameters, docstring), path
            assert signature.return_annotation is None or re.search(r"\b[Rr]eturns?\b", docstring), path


@pytest.mark.parametrize("name", [name for name in PUBLIC if not name.startswith(("spark.", "quix."))])
def test_the_examples_of_a_public_name(name, tmp_path, monkeypatch):
    """Those for Spark and Quix Streams are run with the tests of the engines."""
    monkeypatch.chdir(tmp_path)
    run_doctests(PUBLIC[name])


@pytest.mark.parametrize("rank", range(len(LAYERS)), ids=LAYERS)
def test_imports_point_one_way(rank):
    place = Path(streamot.__file__).parent / LAYERS[rank]
    for path in place.rglob("*.py") if place.is_dir() else [place.with_suffix(".py")]:
        # Relative imports of this level start from the top of the package.
        top = len(path.relative_to(place.parent).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module:
                assert not node.module.startswith("streamot"), path
                assert node.level != top or node.module.split(".")[0] in LAYERS[:rank], (path, node.module)


def imports_of(name, path):
    """The modules that one imports anywhere: at its top, in a function, for types only, or by a string."""
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{each.name}" for each in node.names))
        elif isinstance(node, ast.Import):
            yield from (each.name for each in node.names)
        elif isinstance(node, ast.Call) and "import_module" in ast.unparse(node.func):
            yield getattr(node.args[0], "value", "")


def test_imports_make_no_circle():
    root = Path(streamot.__file__).parents[1]
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).replace("connectors", "streamot.connectors"): path
        for folder in ("streamot", "connectors")
        for path in (root / folder).rglob("*.py")
        # Packages only offer names, and import them on first use.
        if path.name != "__init__.py"
    }
    graph = {name: set(imports_of(name, path)) & paths.keys() for name, path in paths.items()}
    assert len(list(TopologicalSorter(graph).static_order())) == len(paths) and sum(map(len, graph.values())) > 500


if __name__ == "__main__":
    released = json.loads(RECORD.read_text()) if RECORD.exists() else []
    RECORD.write_text(json.dumps(sorted({*released, *interface()}), indent=0) + "\n")
