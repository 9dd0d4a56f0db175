"""Import of optional dependencies."""

import importlib
from types import ModuleType

#: The distributions that are not named after their module.
_DISTRIBUTIONS = {"dfols": "DFO-LS", "libsbml": "python-libsbml", "roadrunner": "libroadrunner"}


def require(module: str, extra: str) -> ModuleType:
    """Import `module`, or say which extra of dfo_engine installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        package = _DISTRIBUTIONS.get(package, package)
        raise ImportError(
            f"This needs {package}, which is in dfo_engine's '{extra}' extra. "
            f"Run: pip install {package}"
        ) from error
