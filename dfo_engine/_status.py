"""The ways in which a run ends."""

from enum import IntEnum
from typing import NamedTuple


class Status(IntEnum):
    """Why a run ended. Only `CONVERGED` and `TARGET_REACHED` count as success."""

    #: The method's convergence test passed.
    CONVERGED = 0
    #: A value at or below ``f_target`` was found.
    TARGET_REACHED = 1
    #: ``max_evals`` is spent.
    MAX_EVALS = 2
    #: ``max_time`` has passed.
    MAX_TIME = 3
    #: No step decreases the objective, yet the point does not look like a minimum.
    STALLED = 4
    #: The objective seems to decrease without limit.
    UNBOUNDED = 5
    #: The start failed, or too many evaluations in a row did.
    FAILURES = 6
    #: Ctrl-C, an exception, or `Optimizer.close` ended the run.
    INTERRUPTED = 7
    #: The journal could not be written.
    JOURNAL_FAILED = 8
    #: A user's generator returned without a status.
    METHOD_ENDED = 9
    #: SciPy's ``maxiter`` option was reached.
    MAX_ITERATIONS = 10
    #: No point that meets the constraints was found; ``x`` is the least violating one.
    INFEASIBLE = 11
    #: The callback asked to stop. The number is SciPy's.
    CALLBACK = 99


class Ending(NamedTuple):
    """A status, and the sentence that explains it to the user."""

    status: Status
    message: str
