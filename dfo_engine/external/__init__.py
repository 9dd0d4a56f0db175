"""External programs as objectives."""

from dfo_engine.external.failures import CommandError
from dfo_engine.external.objective import CommandObjective

__all__ = ["CommandError", "CommandObjective"]
