"""Imports point one way between the packages, and each option is defined once."""

import ast
import dataclasses
import inspect
from pathlib import Path

import pytest

import dfo_engine
from dfo_engine import Optimizer, least_squares, minimize
from dfo_engine._options import Options

ROOT = Path(dfo_engine.__file__).parent
# Each part may import only those before it. "_" stands for the other modules named _*.py.
ORDER = [
    *("_", "fit", "surrogates", "space", "methods", "posterior", "results", "journal"),
    *("external", "evaluators", "search", "multistart", "engine"),
    *("_minimize", "_least_squares", "_scipy", "__init__", "plots", "benchmark", "cli", "__main__"),
]


def part_of(name):
    if not ((ROOT / name).is_dir() or (ROOT / f"{name}.py").exists()):
        return "__init__"  # a name that the package exports
    return "_" if name.startswith("_") and name not in ORDER else name


def imported_by(path):
    """Yield the part of each import from the package, those inside functions included."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            for alias in node.names:
                package, name, *_ = f"{prefix}{alias.name}.__init__".split(".")
                if package == "dfo_engine":
                    yield part_of(name)


def test_imports_point_one_way():
    edges = {
        (path, part_of(path.relative_to(ROOT).parts[0].removesuffix(".py")), target)
        for path in ROOT.rglob("*.py")
        for target in imported_by(path)
    }
    assert ("engine", "journal") in {edge[1:] for edge in edges}
    upward = [(path, to) for path, own, to in edges if ORDER.index(to) > ORDER.index(own)]
    assert not upward


@pytest.mark.parametrize("entry", [minimize, least_squares, Optimizer])
def test_every_keyword_is_an_option_with_the_same_default(entry):
    defaults = {each.name: each.default for each in dataclasses.fields(Options)}
    for name, parameter in inspect.signature(entry).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and name != "method":
            assert parameter.default == defaults[name]


def test_options_are_converted_once_and_cannot_change():
    options = Options(max_evals=1e3, random_state=None)
    assert options.max_evals == 1000 and isinstance(options.max_evals, int)
    assert dataclasses.replace(options, workers=2).random_state == options.random_state
    with pytest.raises(dataclasses.FrozenInstanceError):
        options.max_evals = 5
