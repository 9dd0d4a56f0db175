"""The earlier address of `dfo_engine.external`, for programs and pickles that use it."""

import sys

from dfo_engine.external import CommandError, CommandObjective, objective, output

__all__ = ["CommandError", "CommandObjective"]

sys.modules[f"{__name__}.objective"] = objective
sys.modules[f"{__name__}.output"] = output
