"""The first code that a new interpreter runs, as a script and before any import of ours.

Importing the package loads SciPy, which would take most of the start-up time of a worker. So
the package's `__init__` is put off until an objective asks for one of its names.
"""

import importlib.util
import pickle
import sys
from typing import Any


def _defer(package: str) -> None:
    spec = None if package in sys.modules else importlib.util.find_spec(package)
    if spec is None or (loader := spec.loader) is None:
        return
    module = importlib.util.module_from_spec(spec)

    def import_now(name: str) -> Any:
        if name.startswith("_") and not name.startswith("__"):  # a submodule, which loads alone
            raise AttributeError(name)
        if vars(module).pop("__getattr__", None):
            loader.exec_module(module)
        return getattr(module, name)

    vars(module)["__getattr__"] = import_now
    sys.modules[package] = module


if __name__ == "__main__":
    sys.path[:], sys.argv[:], connection_type, handle, target = pickle.load(sys.stdin.buffer)
    _defer("dfo_engine")
    pickle.loads(target)(connection_type(handle))
