"""What an objective could need of a dask worker: dask's objects, or the state of its modules."""

import dis
import gc
import io
import os
import sys
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from importlib import import_module
from importlib.util import resolve_name
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple, TypeAlias

import cloudpickle
import numpy as np

#: Checksums of values, by module, name, and the keys or attributes that lead to them.
State: TypeAlias = dict[tuple[str, ...], int]

# What works only in a process that belongs to the cluster.
_BOUND = {"get_worker", "get_client", "default_client", "worker_client", "secede", "Future"}
_BOUND |= {"Actor", "Semaphore", "Lock", "MultiLock", "Variable", "Queue", "Event"}
_IMPORTERS = {"import_module", "__import__", "modules"}
# A worker fills the caches of these by itself, so neither their code nor their tables are read.
_LIBRARIES = sys.stdlib_module_names | {"dfo_engine", "dask", "distributed", "numpy", "scipy"}
_LIBRARIES |= {"pandas", "pyarrow", "sklearn", "matplotlib", "joblib", "threadpoolctl", "psutil"}
_LIBRARIES |= {"cloudpickle", "fsspec", "jinja2", "msgpack", "toolz", "tornado", "tqdm", "yaml"}
# A larger dict is data, and gets one checksum. A package keeps its settings no deeper than this.
MAX_KEYS, SETTINGS_DEPTH = 200, 3


class Choice(NamedTuple):
    """Where a worker runs the objective, why, and whether the user should look into that."""

    in_worker: bool
    why: str = ""
    warns: bool = True


class Inspection(NamedTuple):
    """What a fresh child finds in the objective."""

    #: Those of dask's objects that it holds, and those that its code names.
    held: set[str]
    named: set[str]
    #: The modules that it can reach, the names in its code and in the user's part of that, and
    #: what they are in the child.
    modules: set[str]
    names: set[str]
    own_names: set[str]
    state: State
    #: What the child imported ahead of the user's code, which may have had to prepare for it.
    imported: set[str]

    def differences(self, other: State | None = None) -> set[tuple[str, ...]]:
        """Return where another state, by default that of this process, is not the child's."""
        other = _state(self) if other is None else other
        return {path for path, _ in self.state.items() ^ other.items()}


def choose(
    found: Inspection, examine: Callable[..., Any], kills: bool
) -> tuple[Choice, bytes | None]:
    """Choose, in the worker; if the children must start again, say what they get of its state.

    `examine` replaces the children, with such a state if given, and inspects a new one.
    """
    uses = f"it uses dask's {', '.join(sorted(found.held | found.named))}"
    if found.held or (found.named and not kills):
        return Choice(True, uses), None
    # What also differs between two children, such as a time or an address, was not set up.
    changed, chance = found.differences(), set()
    if changed and isinstance(second := examine(), Inspection):
        changed -= (chance := found.differences(second.state))
    variables = sorted({path[:2] for path in changed})
    differs = f"the worker has its own {', '.join(map('.'.join, variables[:3]))}"
    if changed and not kills:
        return Choice(True, differs), None
    copies = b"" if changed or found.imported else None
    if changed:  # only a child can be killed, so it gets the worker's values if they travel
        with suppress(Exception):
            owners = [(sys.modules[module], name) for module, name in variables]
            packed = cloudpickle.dumps([(*owner, getattr(*owner)) for owner in owners])
            copies = b"" if examine(packed).differences() - chance else packed
    if lacks := differs if changed and not copies else found.named and uses:
        return Choice(False, f"there is a timeout, though {lacks}, which a child lacks"), copies
    why = f"there is a timeout; {differs}, which is copied" if changed else "it needs no worker"
    return Choice(False, why, warns=False), copies


def inspect_objective(loaded: Collection[str], objective: object) -> Inspection:
    """Follow all that the objective refers to, in a child of a worker that has `loaded`."""
    found = Inspection(set(), set(), {"builtins"}, set(), set(), {}, set())
    seen: dict[int, Any] = {id(sys.modules): None, id(sys.modules["__main__"]): None}
    todo: list[Any] = [objective]
    while todo := [value for value in todo if id(value) not in seen]:
        seen.update(new := {id(value): value for value in todo})
        todo = [part for value in new.values() for part in _references(value, found, loaded)]
        for module in filter(None, map(sys.modules.get, found.modules)):
            todo += [vars(module)[name] for name in found.names & vars(module).keys()]
    found.modules.intersection_update(loaded)
    return found._replace(state=_state(found))


def _references(value: Any, found: Inspection, loaded: Collection[str]) -> Iterator[Any]:
    """Note what `value` is, and give what it refers to."""
    if issubclass(type(value), ModuleType):
        return found.modules.add(value.__name__)
    kind = value if issubclass(type(value), type | FunctionType) else type(value)
    if (home := _home(kind)).startswith("distributed.") and kind.__name__ in _BOUND:
        return (found.named if kind is value else found.held).add(kind.__name__)
    if home in sys.modules and home != "__main__" and not _is_library(home):
        found.modules.add(home)
    if type(value) is FunctionType:
        yield from (value.__closure__, value.__defaults__, value.__kwdefaults__, vars(value))
        if not _is_library(home):
            yield from _read(value.__code__, value.__globals__, found, loaded)
    elif kind is not value or not _is_library(home):
        yield from filter(gc.is_tracked, gc.get_referents(value))


def _read(code: CodeType, scope: dict, found: Inspection, loaded: Collection[str]) -> Iterator[Any]:
    """Note the names in some code, and give the globals and the modules that it asks for."""
    texts = {each for each in code.co_consts if isinstance(each, str)}  # as for getattr
    found.names.update(code.co_names, texts)
    yield from (scope[name] for name in code.co_names if name in scope)
    installed = "-packages" in code.co_filename
    wanted = {text for text in texts if text in loaded and _IMPORTERS & {*code.co_names}}
    if dis.opmap["IMPORT_NAME"] in code.co_code[::2]:
        steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
        for level, parts, step in zip(steps, steps[1:], steps[2:], strict=False):
            if step.opname == "IMPORT_NAME":
                with suppress(ImportError):
                    name = resolve_name("." * level.argval + step.argval, scope.get("__package__"))
                    wanted |= {name, *(f"{name}.{part}" for part in parts.argval or ())}
    if not installed:
        found.own_names.update(code.co_names, texts)
        found.modules.update({"__main__"}.intersection(code.co_names))
    for name in wanted - {"__main__", "__mp_main__"}:
        if "distributed" in name.split("."):  # which many packages use only if there is a client
            follow = not installed or "get_worker" in code.co_names
        else:
            follow = name in sys.modules if _is_library(name) else name in loaded or not installed
        if follow:
            found.modules.add(name)
            with suppress(Exception, SystemExit):
                is_early = not installed and name not in sys.modules
                yield import_module(name)
                found.imported.update([name] * is_early)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _read(inner, scope, found, loaded)


def _state(found: Inspection) -> State:
    """Sum up the user's modules. Others fill caches with use, so take only the settings named."""
    state: State = {}
    for module in filter(sys.modules.get, found.modules):
        is_own, is_base = _is_own(module), _is_library(module) or module == "__main__"
        names, depth = (found.own_names, 0) if is_base else (found.names, SETTINGS_DEPTH)
        for name, value in _public(sys.modules[module]).items():
            with suppress(Exception):
                is_code = callable(value) or isinstance(value, ModuleType)
                if is_own and f"{module}.{name}" not in sys.modules:
                    _add_up((module, name), value, state)
                elif name in names and _may_be_setting(name) and not is_code:
                    _add_up((module, name), _settings(value, depth), state)
    return state


def _settings(value: Any, depth: int) -> Any:
    """Return the numbers and texts in `value`, under their keys; None if there are none."""
    items = value if depth and type(value) in (list, tuple) else [value]
    if all(isinstance(item, int | float | str | os.PathLike | np.ndarray) for item in items):
        return value
    if not depth or callable(value) or isinstance(value, ModuleType):
        return None
    parts = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    kept = {key: _settings(parts[key], depth - 1) for key in parts if _may_be_setting(key)}
    return {key: part for key, part in kept.items() if part is not None} or None


def _may_be_setting(key: object) -> bool:
    return isinstance(key, str) and "cache" not in key.lower()


def _add_up(path: tuple[str, ...], value: Any, state: State) -> None:
    """Enter checksums that are the same in any process that holds an equal value."""
    todo, seen = [(path, value)], {}
    while todo:
        path, value = todo.pop()
        kind: Any = type(value)
        label, parts = kind.__name__, list[Any]()
        if kind in (int, float, complex, bool, str, bytes):
            label = hex(value) if kind is int else value if kind is bytes else repr(value)
        elif kind is np.ndarray and not value.dtype.hasobject:
            label, parts = value.ravel().view(np.uint8), [value.shape, value.dtype.str]
        elif issubclass(kind, ModuleType | np.memmap):
            label = str(vars(value).get("__name__") or vars(value).get("filename"))
        elif id(value) not in seen and not issubclass(kind, io.IOBase | type(os.environ)):
            seen[id(value)] = value
            if kind is dict and len(value) <= MAX_KEYS and {*map(type, value)} <= {str}:
                todo += [((*path, key), value[key]) for key in sorted(value)]
            else:
                parts = _parts(value)
        data = label.encode() if isinstance(label, str) else label
        state[path] = zlib.crc32(data, state.get(path, 0))
        todo += [(path, part) for part in parts]


def _parts(value: Any) -> list[Any]:
    if issubclass(kind := type(value), type | FunctionType):
        if not _is_own(_home(value)):
            return [value.__qualname__]
        own = [getattr(value, name, None) for name in ("__closure__", "__defaults__")]
        return [value.__qualname__, _public(value), *own]
    if kind in (list, tuple, dict):
        return list(value.items() if kind is dict else value)
    if kind in (set, frozenset):
        return sorted(value, key=repr)
    with suppress(Exception):
        if isinstance(reduced := value.__reduce_ex__(4), tuple):
            return [*reduced[:3], *(list(items or ()) for items in reduced[3:5])]
    return gc.get_referents(value)


def _public(owner: object) -> dict[str, Any]:
    """Return attributes, without those that Python itself keeps."""
    return {k: v for k, v in dict(vars(owner)).items() if not k.endswith(("__", "_abc_impl"))}


def _home(kind: Any) -> str:
    return str(kind.__globals__.get("__name__") if type(kind) is FunctionType else kind.__module__)


def _is_own(module: str) -> bool:
    file = getattr(sys.modules.get(module), "__dict__", {}).get("__file__") or ""
    return bool(file) and not ("-packages" in file or module == "__main__" or _is_library(module))


def _is_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES
