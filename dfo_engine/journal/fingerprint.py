"""A walk through all that an objective can be seen to depend on, with a digest of each part."""

import argparse
import contextlib
import datetime
import functools
import inspect
import numbers
import os
import site
import sys
import sysconfig
import zlib
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from enum import Enum
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeAlias

import numpy as np

#: A summary of numbers, or a checksum of anything else.
Digest: TypeAlias = list[float] | str

#: How the labels of code and of files begin.
CODE, FILE = "the code of ", "the file "
#: How the label ends of a part on which only the values of the constraints depend.
OF_LIMITS = " (constraints)"
# The header stays short, and the walk quick. What lies nearest to the objective comes first.
_MAX_PARTS, _MAX_ITEMS = 2000, 200
# A larger array, which may be mapped from disk, is sampled; so is a file of more such blocks.
_MAX_NUMBERS, _BLOCK, _MAX_BLOCKS = 2**22, 2**20, 64
# No longer text is taken for the name of a file.
_MAX_PATH = 1000

_LIBRARIES = tuple(
    os.path.join(directory, "")
    for directory in (
        *(sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")),
        *site.getsitepackages(),
        site.getusersitepackages(),
    )
)


def fingerprint(roots: Mapping[str, Any], *, files: bool, commands: bool) -> dict[str, Digest]:
    """Return a digest of each part of the `roots`, under a label that a user will recognise.

    The walk follows the user's own functions, classes and modules. Of a library's it takes only
    the name, and the arrays and functions that its objects hold. With `files` it reads those that
    a text names, and with `commands` it asks an object such as a `CommandObjective` for its
    ``fingerprints()``.
    """
    parts: dict[str, Digest] = {}
    queue, walk = deque(roots.items()), _Walk(next(iter(roots.values())), files, commands)
    for _ in range(_MAX_PARTS):
        if not queue:
            break
        label, value = queue.popleft()
        with contextlib.suppress(Exception):  # an object may raise whatever it is asked
            for name, digest in walk.digests(label, value):
                while name in parts:
                    name += "'"
                parts[name] = digest
            queue += walk.within(label, value)
    return parts


def as_numbers(value: Any) -> Any:
    """Return `value` as an array, if it holds numbers and nothing else; otherwise None."""
    if isinstance(value, numbers.Number | list | tuple | np.ndarray) or hasattr(value, "iloc"):
        with contextlib.suppress(Exception):  # ragged, or not numbers
            array = np.asarray(value)
            if array.dtype.kind in ("fiucb" if array.ndim else "fiuc") and array.size:
                return array
    return None


def summary(array: Any) -> list[float]:
    """Return a count, the sum of magnitudes and a weighted sum; a hash would trip on rounding."""
    sample = array.flat[:: -(-array.size // _MAX_NUMBERS)]
    with np.errstate(all="ignore"):
        values = np.asarray(sample.real + 2 * sample.imag, dtype=np.float64)
        values = np.where(np.isfinite(values), values, 0.0)
        sums = [np.abs(values).sum(), (values * np.cos(np.arange(len(values)))).sum()]
    return [array.size, *np.nan_to_num(sums).tolist()]


class _Walk:
    def __init__(self, fun: Any, files: bool, commands: bool) -> None:
        self._files, self._commands = files, commands
        # The objective's own module is the user's, even if it is installed.
        self._module = getattr(fun, "__module__", None)
        self._seen: dict[int, Any] = {}
        #: The names that the code so far has used, which tell what it takes from a module.
        self._names: dict[str, None] = {}

    def digests(self, label: str, value: Any) -> Iterator[tuple[str, Digest]]:
        """Yield what stands for `value` itself."""
        if isinstance(value, FunctionType) and self._is_own(value):
            yield CODE + label, _checksum(_instructions(value.__code__, value.__doc__))
        elif isinstance(value, str | os.PathLike):
            yield label, _checksum(os.fspath(value))
            yield from _file(os.fspath(value)) if self._files else ()
        elif (array := as_numbers(value)) is not None:
            yield label, summary(array) if array.ndim or np.isfinite(array) else str(array)
        elif isinstance(value, np.ndarray):
            yield label, _checksum(_plain(value.flat[:_MAX_NUMBERS].tolist()))
        elif _plain(value) is not None or value is None:
            yield label, _checksum(_plain(value))
        elif isinstance(name := getattr(value, "__name__", None), str):
            yield label, _checksum(name)
        else:
            yield label, _checksum(type(value).__name__)

    def within(self, label: str, value: Any) -> Iterable[tuple[str, Any]]:
        """Return the labelled values that `value` holds or refers to."""
        if isinstance(value, ModuleType | argparse.Namespace):  # each user takes other names
            names = vars(value) if self._is_own(value) else {}
            used = [n for n in self._names if n in names and (id(value), n) not in self._seen]
            self._seen.update(dict.fromkeys(((id(value), name) for name in used), value))
            return [(f"{label}.{name}", names[name]) for name in used if name[:2] != "__"]
        if id(value) in self._seen or isinstance(value, Enum) or as_numbers(value) is not None:
            return ()
        self._seen[id(value)] = value  # kept, so that its id goes to nothing else
        if isinstance(value, FunctionType):
            return self._of_function(label, value)
        if isinstance(value, MethodType):
            return [(label, value.__func__), ("self", value.__self__)]
        if isinstance(value, functools.partial):
            bound = (*enumerate(value.args), *value.keywords.items())
            return [(label, value.func), *((f"partial[{key}]", part) for key, part in bound)]
        if isinstance(value, Mapping) or (hasattr(value, "iloc") and hasattr(value, "columns")):
            items = ((key, part) for key, part in value.items() if _plain(key) is not None)
            return [(f"{label}[{key!r}]", part) for key, part in islice(items, _MAX_ITEMS)]
        if isinstance(value, list | tuple):
            return [(f"{label}[{k}]", part) for k, part in enumerate(value[:_MAX_ITEMS])]
        return self._of_object(label, value)

    def _of_function(self, label: str, function: FunctionType) -> Iterator[tuple[str, Any]]:
        code, held = function.__code__, {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not set yet
                held[name] = cell.cell_contents
        if not self._is_own(function):  # perhaps a decorator's wrapper
            yield from ((label, part) for part in held.values() if callable(part))
            return
        positional = reversed(code.co_varnames[: code.co_argcount])
        held |= zip(positional, reversed(function.__defaults__ or ()), strict=False)
        held |= function.__kwdefaults__ or {}
        nested = list(_nested(code))
        names = dict.fromkeys(name for each in nested for name in each.co_names)
        self._names |= names
        known = function.__globals__
        yield from held.items()
        yield from ((n, known[n]) for n in names if n in known and not n.startswith("__"))
        yield from ((f"{label}.{name}", part) for name, part in vars(function).items())
        texts = (text for each in nested for text in each.co_consts if isinstance(text, str))
        yield from ((f"the name {text}", text) for text in texts if _is_file(text))

    def _of_object(self, label: str, value: Any) -> Iterator[tuple[str, Any]]:
        if callable(getattr(type(value), "fingerprints", None)):  # it says what it depends on
            if self._commands:
                yield f"the command {label}", repr(value)
                yield from value.fingerprints().items()
            return
        is_class = isinstance(value, type)
        is_own = self._is_own(value if is_class else type(value))
        held = dict(getattr(value, "__dict__", {}))
        if is_class:
            yield from ((base.__name__, base) for base in value.__bases__ if is_own)
            held = {n: part for n, part in held.items() if is_own and not _is_made(n, part)}
        elif is_own:
            slots = inspect.getmembers_static(type(value), inspect.ismemberdescriptor)
            held |= {name: getattr(value, name, None) for name, _ in slots}
            yield type(value).__name__, type(value)
        elif isinstance(value, property | staticmethod | classmethod | functools.cached_property):
            held = {n: getattr(value, n) for n in ("fget", "__func__", "func") if hasattr(value, n)}
        elif not isinstance(value, SimpleNamespace):
            held = {n: p for n, p in held.items() if isinstance(p, np.ndarray) or callable(p)}
        yield from ((f"{label}.{name}", part) for name, part in islice(held.items(), _MAX_ITEMS))

    def _is_own(self, thing: Any) -> bool:
        """Tell whether a function, class or module is the user's, and not a library's."""
        if isinstance(thing, argparse.Namespace):
            return True
        if isinstance(thing, FunctionType):  # whose __module__ a decorator may have copied
            names = thing.__globals__
        elif isinstance(thing, ModuleType):
            names = vars(thing)
        else:
            names = getattr(sys.modules.get(thing.__module__), "__dict__", {})
        module, file = names.get("__name__", ""), names.get("__file__")
        if module.partition(".")[0] == "dfo_engine":
            return False
        if not file:  # a notebook, or a module that is built in
            return module not in sys.stdlib_module_names
        return module in (self._module, "__main__") or not file.startswith(_LIBRARIES)


def _is_made(name: str, part: Any) -> bool:
    """Tell whether Python made this entry of a class, so that it varies with Python's release."""
    code = getattr(inspect.unwrap(part) if callable(part) else part, "__code__", None)
    is_written = code is not None and code.co_filename != "<string>"
    return name.startswith(("__", "_abc_")) and not is_written


def _nested(code: CodeType) -> Iterator[CodeType]:
    """Yield a function's code, with that of its comprehensions and inner functions."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _instructions(code: CodeType, docstring: str | None) -> list[Any]:
    """Return what a function does, without its file name, line numbers and docstring."""
    constants = list(code.co_consts)
    if constants and docstring is not None and constants[0] == docstring:
        constants[0] = None
    inner = [_instructions(c, None) if isinstance(c, CodeType) else _plain(c) for c in constants]
    return [code.co_code, code.co_names, inner]


def _plain(value: Any, depth: int = 0) -> Any:
    """Return a form of simple data that reads the same in every process; None for the rest."""
    if isinstance(value, str | bytes | numbers.Number | np.generic | Enum | range | slice):
        return value if isinstance(value, str | bytes) else str(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return str(value)
    if depth > 2:
        return None
    if isinstance(value, set | frozenset | Mapping):  # a mapping's values are parts of their own
        return sorted(ascii(_plain(item, depth + 1)) for item in islice(value, _MAX_NUMBERS))
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    return None


def _checksum(value: Any) -> str:
    return f"{zlib.crc32(value if isinstance(value, bytes) else ascii(value).encode()):08x}"


def _is_file(path: Any) -> bool:
    return len(path) < _MAX_PATH and os.path.isfile(path)


def _file(path: Any) -> Iterator[tuple[str, Digest]]:
    """Yield the checksum of a file that a text names, and after an @ when it was written."""
    if _is_file(path):
        with open(path, "rb") as file:
            status = os.fstat(file.fileno())
            checksum = zlib.crc32(b"%d" % status.st_size)
            for start in range(0, status.st_size, max(_BLOCK, status.st_size // _MAX_BLOCKS)):
                file.seek(start)
                checksum = zlib.crc32(file.read(_BLOCK), checksum)
        yield f"{FILE}{os.fsdecode(path)}", f"{checksum:08x}@{status.st_mtime_ns}"
