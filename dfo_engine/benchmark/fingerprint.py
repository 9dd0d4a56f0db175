"""A digest of a solver's settings and code, equal across processes, to key stored runs."""

import dis
import functools
import hashlib
import importlib
import importlib.metadata
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

_PACKAGE = Path(__file__).parent.parent
# These have no say in which points are evaluated. Any other folder counts, a new one too.
_FRONT_ENDS = ("benchmark", "cli", "external", "plots")
# Class attributes that Python derives from the others, or that do not affect a run.
_BOOKKEEPING = ("__", "_abc_")


def source_digest(package: Path) -> str:
    """Digest the source files that decide which points dfo_engine evaluates."""
    files = sorted(package.rglob("*.py"))
    files = [path for path in files if path.relative_to(package).parts[0] not in _FRONT_ENDS]
    return hashlib.sha256(b"\0".join(path.read_bytes() for path in files)).hexdigest()


# Read at import, so that it describes the code that is loaded even if the files change later.
_ENGINE_SOURCE = source_digest(_PACKAGE)


@functools.cache
def library_version(module_name: str) -> str | None:
    """Return the version of the library that holds a module; None for the user's own code."""
    top = module_name.partition(".")[0]
    if top == "__main__" or module_name.startswith("dfo_engine.benchmark"):
        return None
    if module_name == "dfo_engine._extras":  # the peers use it, and must outlive engine changes
        return "imports"
    if top == "dfo_engine":
        return " ".join([_ENGINE_SOURCE, *map(_installed, ("numpy", "scipy", "scikit-learn"))])
    module = sys.modules.get(top)
    file = Path(getattr(module, "__file__", None) or "")
    if {"site-packages", "dist-packages"} & set(file.parts):
        return str(getattr(module, "__version__", None) or _installed_as(top))
    if top in sys.builtin_module_names or file.is_relative_to(sysconfig.get_path("stdlib")):
        return "python"
    return None


def _installed(distribution: str) -> str:
    return importlib.metadata.version(distribution)


def _installed_as(top: str) -> list[str]:
    return sorted(map(_installed, importlib.metadata.packages_distributions().get(top, [])))


def fingerprint(value: object) -> str:
    """Digest `value`: data by content, libraries by version, other code by what it does.

    A function counts with its defaults, its closure and the globals that it names, so a change
    in a helper or a constant shows. Comments, docstrings and line numbers do not count.
    """
    return hashlib.sha256(repr(_Describer().describe(value)).encode()).hexdigest()


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


class _Describer:
    """Turn an object into nested lists of plain values."""

    def __init__(self) -> None:
        self._open: list[int] = []  # the objects being described, to cut cycles
        self._definitions: dict[object, int] = {}  # each function and class is described once

    def describe(self, value: Any) -> object:
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return value
        if id(value) in self._open:
            return ["cycle", self._open[::-1].index(id(value))]
        self._open.append(id(value))
        try:
            return self._compound(value)
        finally:
            self._open.pop()

    def _compound(self, value: Any) -> object:
        if type(value) in (list, tuple):
            return [type(value).__name__, *map(self.describe, value)]
        if type(value) is dict:
            return ["dict", *map(self.describe, value.items())]
        if type(value) in (set, frozenset):
            return ["set", *sorted(repr(self.describe(item)) for item in value)]
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, hashlib.sha256(value.tobytes()).hexdigest()]
        if isinstance(value, CodeType):
            return self._code(value)
        if isinstance(value, ModuleType):
            return [value.__name__, library_version(value.__name__)]
        if isinstance(value, MethodType):
            return self.describe([value.__func__, value.__self__])
        if isinstance(value, property):
            return self.describe(value.fget)
        if isinstance(value, functools.cached_property):
            return self.describe(value.func)
        if isinstance(value, FunctionType | type):
            return self._definition(value)
        if hasattr(value, "__wrapped__"):  # a static method, or a cached function
            return self.describe(value.__wrapped__)
        return self._instance(value)

    def _code(self, code: CodeType) -> object:
        steps = [
            (step.opname, self.describe(step.argval) if step.opname != "KW_NAMES" else None)
            for step in dis.get_instructions(code)
        ]
        # Python 3.11 does not resolve KW_NAMES, whose argument is one of these tuples.
        tuples = [constant for constant in code.co_consts if isinstance(constant, tuple)]
        return [code.co_varnames, code.co_argcount, steps, self.describe(tuples)]

    def _definition(self, value: FunctionType | type) -> object:
        if value in self._definitions:
            return ["again", self._definitions[value]]
        self._definitions[value] = len(self._definitions)
        if isinstance(value, type):
            if version := library_version(value.__module__):
                return [value.__module__, value.__qualname__, version]
            members = {
                name: member
                for name, member in vars(value).items()
                if isinstance(member, FunctionType) or not name.startswith(_BOOKKEEPING)
            }
            return self.describe([value.__qualname__, value.__bases__, members])
        # Not __module__ and __qualname__, which a decorator copies from another function.
        module, name = value.__globals__.get("__name__", ""), value.__code__.co_qualname
        if version := library_version(module):
            # A function that a library made on request holds its settings in its closure.
            return [module, name, version, self._closure(value) if "<locals>" in name else None]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, vars(value)]
        return [self.describe([*parts, _named_objects(value)]), self._closure(value)]

    def _closure(self, function: FunctionType) -> object:
        contents = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # a variable that is not assigned yet
                contents.append(cell.cell_contents)
        return self.describe(contents)

    def _instance(self, value: Any) -> object:
        try:
            recipe = value.__reduce_ex__(4)
        except Exception:  # a lock, a file or the like, whose state cannot be read
            return [self.describe(type(value)), repr(value)]
        if isinstance(recipe, str):  # a compiled function, known by its name
            module = getattr(value, "__module__", None) or type(value).__module__
            return [module, recipe, library_version(module)]
        parts = [list(part) if isinstance(part, Iterator) else part for part in recipe]
        return self.describe([type(value), *parts])


def _named_objects(function: FunctionType) -> list[object]:
    """Return the globals and imports that `function` names, and what it takes from modules."""
    found: list[object] = []
    attributes = set()
    for step in _instructions(function.__code__):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            found.append(function.__globals__[step.argval])
        elif step.opname == "IMPORT_NAME":
            for name in (step.argval, f".{step.argval}"):  # absolute, or else relative
                with suppress(ImportError, TypeError, ValueError):
                    package = function.__globals__.get("__package__")
                    found.append(importlib.import_module(name, package))
                    break
        elif step.opname in ("LOAD_ATTR", "LOAD_METHOD", "IMPORT_FROM"):
            attributes.add(step.argval)
    for cell in function.__closure__ or ():
        with suppress(ValueError):
            if isinstance(cell.cell_contents, ModuleType):
                found.append(cell.cell_contents)
    visited = set()
    for item in found:  # grows on the way, to follow package.module.function
        if isinstance(item, ModuleType) and item not in visited:
            visited.add(item)
            if library_version(item.__name__) is None:
                found.extend(vars(item)[name] for name in sorted(attributes & set(vars(item))))
    return found
