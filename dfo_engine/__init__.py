"""Minimise expensive black-box functions without derivatives."""

from dfo_engine._least_squares import least_squares
from dfo_engine._minimize import minimize
from dfo_engine._scipy import scipy_method
from dfo_engine._seeds import evaluation_seed
from dfo_engine._status import Status
from dfo_engine._version import __version__
from dfo_engine.engine import history as _history  # noqa: F401  (a released attribute path)
from dfo_engine.engine.optimizer import Optimizer
from dfo_engine.evaluators import command as _command  # noqa: F401  (a released attribute path)
from dfo_engine.external import CommandObjective
from dfo_engine.journal.lines import JournalError
from dfo_engine.journal.load import load_journal

__all__ = [
    "CommandObjective",
    "JournalError",
    "Optimizer",
    "Status",
    "__version__",
    "evaluation_seed",
    "least_squares",
    "load_journal",
    "minimize",
    "scipy_method",
]
