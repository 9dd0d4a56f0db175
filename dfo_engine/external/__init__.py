"""External programs as objectives."""

from dfo_engine.external.objective import CommandError, CommandObjective

__all__ = ["CommandError", "CommandObjective"]
