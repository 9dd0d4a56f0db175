"""The objective's journey to another process."""

import io
import mmap
import multiprocessing
import os
import pickle
import random
import sys
import zlib
from importlib.machinery import ModuleSpec
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from dfo_engine._warn import warn
from dfo_engine.evaluators._objective import Objective, describe

# Bytes of a mapped file that a worker compares, to be sure that it sees the same file.
_SAMPLE = 1024


class Script(NamedTuple):
    """What an objective that opens a process pool needs of the user's `__main__`."""

    #: Its functions and classes, which came by value and which a pool will look up by name.
    definitions: dict[str, Any]
    path: str | None
    module: str | None
    start_method: str | None

    def impersonate(self) -> None:
        """Make this process's `__main__` stand for the user's."""
        main = sys.modules["__main__"] = sys.modules["__mp_main__"] = type(sys)("__main__")
        vars(main).update(self.definitions)
        if self.path is not None and os.path.isfile(self.path):  # a spawned pool imports it
            main.__file__ = self.path
            main.__spec__ = ModuleSpec(self.module, None) if self.module else None
            multiprocessing.set_start_method(self.start_method, force=True)


class _Pickler(cloudpickle.Pickler):
    """Notes, on the way, what will not work in a worker as it does here."""

    def __init__(self, file: io.BytesIO, share_files: bool) -> None:
        super().__init__(file)
        self.share_files = share_files
        self.definitions: dict[str, Any] = {}
        self.has_generator = False

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, np.ndarray):
            return (self.share_files and _by_file_name(obj)) or NotImplemented
        if isinstance(obj, np.random.Generator | np.random.RandomState | random.Random):
            self.has_generator = True
        elif callable(obj) and getattr(obj, "__module__", None) == "__main__":
            names = vars(sys.modules["__main__"]).items()
            self.definitions.update((name, obj) for name, value in names if value is obj)
        return super().reducer_override(obj)


def pack(objective: Objective, copies: int = 1, share_files: bool = True) -> bytes:
    """Serialise once for `copies` workers, or say which part cannot be sent."""
    file, main = io.BytesIO(), sys.modules["__main__"]
    pickler = _Pickler(file, share_files)
    path, spec = getattr(main, "__file__", None), getattr(main, "__spec__", None)
    try:
        pickler.dump(objective)
        method = multiprocessing.get_start_method(allow_none=True)
        pickler.dump(Script(dict(pickler.definitions), path, spec and spec.name, method))
    except Exception as error:
        parts = (f"args[{i}]" for i, arg in enumerate(objective.args) if not _pickles(arg))
        raise TypeError(
            f"{next(parts, 'fun')} cannot be sent to the workers, because it cannot be pickled "
            f"({describe(error)}). Create open files, locks and connections inside fun, "
            "or use evaluator='serial' or a ThreadPoolExecutor."
        ) from error
    if pickler.has_generator and copies > 1:
        warn(
            "fun or args holds a random number generator. Each worker gets a copy, so all will "
            "draw the same numbers. If fun draws from it, make one inside fun instead: "
            "np.random.default_rng(dfo_engine.evaluation_seed())."
        )
    return file.getvalue()


def unpack(payload: bytes) -> tuple[Objective, Script]:
    """Rebuild the objective on a worker, and set any variables of modules that follow it."""
    try:
        unpickler = pickle.Unpickler(file := io.BytesIO(payload))
        objective, script = unpickler.load(), unpickler.load()
        for module, name, value in pickle.load(file) if file.tell() < len(payload) else ():
            setattr(module, name, value)
        return objective, script
    except (Exception, SystemExit) as error:
        raise unloadable(describe(error)) from error


def unloadable(why: str) -> TypeError:
    """Return the error for an objective that pickles here but does not load on a worker."""
    return TypeError(
        f"fun or args cannot be sent to the workers: a worker could not unpickle them ({why}). "
        "Make their modules importable on every worker, or use evaluator='serial'."
    )


def _pickles(value: object) -> bool:
    try:
        cloudpickle.dumps(value)
    except Exception:
        return False
    return True


def _by_file_name(array: np.ndarray) -> tuple[Any, ...] | None:
    """Reduce a view of a memory map to its place in the file, if the file holds its values."""
    root: Any = array
    while isinstance(root.base, np.ndarray):
        root = root.base
    mapped = isinstance(root, np.memmap) and isinstance(root.base, mmap.mmap) and root.mode != "c"
    if not mapped or type(array) not in (np.ndarray, np.memmap) or not array.size:
        return None
    root.flush()
    whole = (root.filename, root.offset, root.nbytes, _checksum(root))
    view = (array.shape, array.dtype, array.ctypes.data - root.ctypes.data, array.strides)
    try:
        _mapped(type(array), *whole, *view)
    except (OSError, TypeError, ValueError):  # it has no name, or was deleted or replaced
        return None
    return _mapped, (type(array), *whole, *view)


def _mapped(kind: type, path: str, start: int, size: int, checksum: int, *view: Any) -> Any:
    """Map a file so that what the objective writes stays in its own process, as with a copy."""
    root = np.memmap(path, np.uint8, "c", start, (size,))
    if _checksum(root) != checksum:
        raise ValueError(f"{path} is another file here")
    shape, dtype, offset, strides = view
    return np.ndarray(shape, dtype, root, offset, strides).view(kind)


def _checksum(root: np.ndarray) -> int:
    """Check evenly spread pieces: reading it all would take as long as sending it."""
    data = root.ravel("K").view(np.uint8)
    starts = np.linspace(0, max(len(data) - _SAMPLE, 0), 16, dtype=np.int64)
    return zlib.crc32(b"".join(data[start : start + _SAMPLE].tobytes() for start in starts))
