"""The modules in which earlier releases kept the classes that their pickled results name."""

import importlib
import sys
from types import ModuleType
from typing import Any

#: Each former module, with the present home of its classes.
_MOVED = {
    "dfo_engine.engine.limit_table": "dfo_engine.results.limit_table",
    "dfo_engine.engine.outputs": "dfo_engine.results.outputs",
    "dfo_engine.engine.result": "dfo_engine.results.result",
    "dfo_engine.engine.series": "dfo_engine.results.series",
    "dfo_engine.engine.starts": "dfo_engine.multistart",
    "dfo_engine.engine.starts.listing": "dfo_engine.results.listing",
    "dfo_engine.engine.grid": "dfo_engine.space.grid",
    "dfo_engine.engine.journal_format": "dfo_engine.journal.lines",
    "dfo_engine.fit.report": "dfo_engine.results.report",
    "dfo_engine.fit.result": "dfo_engine.results.fit",
}


class _Former(ModuleType):
    """A former module, which imports its successor only when it is asked for a class."""

    def __getattr__(self, name: str) -> Any:
        if not name[:1].isupper():
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


def keep_former_modules(package: str) -> None:
    """Let `pickle` import the former modules of a package."""
    for name in _MOVED:
        if name.startswith(f"{package}."):
            sys.modules[name] = _Former(name)
