"""Telling, without spending an evaluation, whether a journal belongs to this problem.

What proves a difference is refused. What may be a harmless edit, such as a renamed function or a
mended script, is named, and one evaluation then settles it.
"""

import contextlib
import dataclasses
import functools
import inspect
import numbers
import os
import re
import sys
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import islice
from types import CodeType
from typing import Any

import numpy as np

from dfo_engine._outcome import Tables
from dfo_engine._types import Vector
from dfo_engine.journal.contents import Contents
from dfo_engine.journal.fingerprint import CODE, OF_LIMITS, Digest, as_numbers, fingerprint, summary
from dfo_engine.journal.lines import MEASURED, OtherProblem, is_fit

# Data that another BLAS computed differ by less than this, relative to their sum of magnitudes.
_ROUNDING = 1e-12
# The header stays short, and containers that hold themselves end.
_MAX_ARRAYS, _MAX_DEPTH = 100, 4
# The label under which an objective's `fingerprints()` has the measurements that it fits.
_MEASUREMENTS = "compare"
# How the label begins of the part that stands for the whole of such an objective.
_COMMAND = "the command "


class Problem:
    """What a journal can record of an objective; nothing, if the user does the evaluating."""

    def __init__(
        self,
        fun: Callable[..., Any] | None = None,
        args: tuple[Any, ...] = (),
        named: bool = False,
    ) -> None:
        self._fun, self._args, self._named = fun, args, named
        self._roots = {"fun": fun} | {f"args[{k}]": value for k, value in enumerate(args)}
        #: What gives a program's residuals from the tables that an earlier run recorded.
        self.reread: Callable[[Tables], Vector] | None = getattr(fun, "_recorded_residuals", None)
        self._of_constraints: dict[str, Any] = {}
        self._parts: dict[str, Digest] = {}

    def include(self, functions: Mapping[str, tuple[Callable[..., Any], tuple[Any, ...]]]) -> None:
        """Count the nonlinear constraints, with their arguments, as parts of the objective."""
        for label, (function, args) in functions.items():
            self._of_constraints[label] = function
            self._of_constraints |= {f"args[{k}] of {label}": value for k, value in enumerate(args)}

    def header(self) -> dict[str, Any]:
        """Return the header's fields, which are the same in every process."""
        unknown = {"objective": None, "code": None, "data": None}
        if self._fun is None and not self._of_constraints:
            return unknown
        self._parts = self._digests(files=True, commands=True)
        more = {"python": sys.implementation.cache_tag, "parts": self._parts}
        return (
            unknown if self._fun is None else _describe(self._fun, self._args, self._named)
        ) | more

    def data(self) -> dict[str, list[float]] | None:
        """Return the header's field ``data`` as it stands now."""
        return None if self._fun is None else _describe(self._fun, self._args, self._named)["data"]

    def unsteady(self, *, files: bool) -> list[str]:
        """Name the parts that have changed since `header`, such as counters, logs and caches."""
        now = self._digests(files=files, commands=False)
        return [label for label, digest in now.items() if self._parts.get(label, digest) != digest]

    def _digests(self, *, files: bool, commands: bool) -> dict[str, Digest]:
        parts = fingerprint(self._roots, files=files, commands=commands)
        if self._of_constraints:
            more = fingerprint(self._of_constraints, files=files, commands=commands)
            parts |= {k + OF_LIMITS: each for k, each in more.items() if parts.get(k) != each}
        return parts


def _describe(fun: Callable[..., Any], args: tuple[Any, ...], has_names: bool) -> dict[str, Any]:
    """Return the fields that every release compares, and whose meaning therefore never changes."""
    if has_names and " at 0x" not in repr(fun):  # such as a CommandObjective, which says it all
        return {"objective": repr(fun), "code": None, "data": _summaries(args, {})}
    bound: dict[str, Any] = {}
    while isinstance(fun, functools.partial):
        bound |= {f"partial[{k}]": v for k, v in (*enumerate(fun.args), *fun.keywords.items())}
        fun = fun.func
    name = getattr(fun if inspect.isroutine(fun) else type(fun), "__name__", "function")
    bound |= getattr(getattr(fun, "__self__", fun), "__dict__", {})
    function = fun if inspect.isroutine(fun) else type(fun).__call__
    with contextlib.suppress(TypeError, ValueError):  # compiled code, or an unset variable
        variables = inspect.getclosurevars(function)
        bound |= {**variables.globals, **variables.nonlocals}
    words = [str(a) for a in args if isinstance(a, str | bool | os.PathLike)]
    digest = zlib.crc32(ascii([_instructions(getattr(function, "__code__", None)), words]).encode())
    code = f"{sys.implementation.cache_tag}:{digest:08x}"
    return {"objective": name, "code": code, "data": _summaries(args, bound)}


def require_same_problem(path: str, old: Contents, new: dict[str, Any]) -> None:
    """Raise unless a run with the `new` header may go on where the `old` journal ends."""
    header, other = old.header or {}, f"The journal {path} is another problem's:"
    reuse = "give journal another path, and this one as reuse"
    if is_fit(header) != is_fit(new):
        call = "least_squares" if is_fit(header) else "minimize"
        raise OtherProblem(
            f"{other} {call} wrote it. Resume with {call}, or give journal another path."
        )
    if header["version"] != new["version"]:
        raise OtherProblem(
            f"{other} it was written {'with' if header['version'] == MEASURED else 'without'} "
            f"outputs, output_bounds or nonlinear constraints. To build on its runs, {reuse}."
        )
    for key in ("x0", "names"):
        if None not in (header[key], new[key]) and header[key] != new[key]:
            raise OtherProblem(
                f"{other} it has {key}={header[key]}, not {new[key]}. Use the same {key} to "
                f"resume, or {reuse}."
            )
    if (changed := _changed_numbers(old, new)) and changed[0].startswith("args["):
        raise OtherProblem(
            f"{other} {changed[0]} held other numbers. Give journal another path, and if the "
            "values of fun do not depend on this change, this one as reuse."
        )
    if _MEASUREMENTS in _edited(header, new, old.unsteady):
        raise OtherProblem(
            f"{other} it was written before a change to the measurements, or to how they are "
            f"compared. To build on its runs, {reuse}."
        )


def find_change(old: Contents, new: dict[str, Any]) -> str:
    """Return the words that follow "The journal was written", if its objective seems another."""
    header = old.header or {}
    edited = [each for each in _edited(header, new, old.unsteady) if each != _MEASUREMENTS]
    named = [each.removesuffix(OF_LIMITS) for each in edited if not each.startswith(_COMMAND)]
    objectives = header["objective"], new["objective"]
    is_other = None not in objectives and objectives[0] != objectives[1]
    old_code, new_code = ((fields.get("code") or "").partition(":") for fields in (header, new))
    if is_other and all(each.startswith("CommandObjective(") for each in objectives):
        before, now = (re.sub(r"inputs='\w+'", "", each) for each in objectives)
        named = named or ["a template, a script or env" if before == now else "the command"]
    elif is_other:
        return "for the objective {}, not {}".format(*objectives)
    elif changed := _changed_numbers(old, new):
        return f"when the objective's {changed[0]} held other numbers"
    elif old_code[0] == new_code[0] and old_code != new_code:  # bytecode of one Python compares
        return "before a change to the code of fun or to the text in args"
    if not (named := named or edited):
        return ""
    return f"before a change to {', '.join(named[:3])}" + " and more" * (len(named) > 3)


def _changed_numbers(old: Contents, new: dict[str, Any]) -> list[str]:
    # An objective may write to its own data, so their state at the last end is as good.
    before, after = (old.header or {}).get("data") or {}, (old.end or {}).get("data") or {}
    return [
        name
        for name, now in (new["data"] or {}).items()
        if name in before and not any(_close(now, each.get(name)) for each in (before, after))
    ]


def _edited(header: dict[str, Any], new: dict[str, Any], unsteady: Collection[str]) -> list[str]:
    """Name the parts that both headers have, and that differ."""

    def same(label: str, old: Digest, now: Digest) -> bool:
        if isinstance(old, list) and isinstance(now, list):
            return _close(now, old)
        if label.startswith(CODE) and header.get("python") != new.get("python"):
            return True
        return str(old).partition("@")[0] == str(now).partition("@")[0]

    before, parts = header.get("parts") or {}, new.get("parts") or {}
    shared = (label for label in parts if label in before and label not in unsteady)
    return [label.rstrip("'") for label in shared if not same(label, before[label], parts[label])]


def _instructions(code: Any) -> Any:
    """Return what a function's code does, without its file name and line numbers."""
    if not isinstance(code, CodeType):
        return code if isinstance(code, numbers.Number | tuple) else None
    return [code.co_code, code.co_names, [_instructions(value) for value in code.co_consts]]


def _summaries(args: tuple[Any, ...], bound: dict[str, Any]) -> dict[str, list[float]]:
    """Summarise the numbers in `args`, then the floats and arrays that the objective holds."""
    held = {name: value for name, value in bound.items() if isinstance(value, float | np.ndarray)}
    named = {f"args[{k}]": value for k, value in enumerate(args)} | held
    arrays = (found for name, value in named.items() for found in _arrays(name, value, 0))
    return {name: summary(array) for name, array in islice(arrays, _MAX_ARRAYS)}


def _arrays(name: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each array of numbers within `value`, with the expression that leads to it."""
    if (array := as_numbers(value)) is not None:
        yield name, array
        return
    parts: Any = ()
    if isinstance(value, Mapping) or (hasattr(value, "iloc") and hasattr(value, "columns")):
        parts = ((f"[{key!r}]", part) for key, part in value.items())
    elif isinstance(value, list | tuple):
        parts = ((f"[{k}]", part) for k, part in enumerate(value))
    elif dataclasses.is_dataclass(value):
        parts = ((f".{f.name}", getattr(value, f.name, None)) for f in dataclasses.fields(value))
    if depth < _MAX_DEPTH:
        for suffix, part in islice(parts, _MAX_ARRAYS):
            yield from _arrays(name + suffix, part, depth + 1)


def _close(new: list[float], old: list[float] | None) -> bool:
    if old is None or old[0] != new[0]:
        return False
    return max(abs(new[1] - old[1]), abs(new[2] - old[2])) <= _ROUNDING * old[1]
