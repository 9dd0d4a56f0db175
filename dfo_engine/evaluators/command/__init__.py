"""External programs as objectives."""

from dfo_engine.evaluators.command.objective import CommandError, CommandObjective

__all__ = ["CommandError", "CommandObjective"]
