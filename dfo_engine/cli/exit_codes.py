"""How a command ends."""

from enum import IntEnum


class ExitCode(IntEnum):
    """What a batch script can learn from a command."""

    SUCCESS = 0
    FAILED = 1
    BAD_INPUT = 2  # as argparse has it
    OUT_OF_BUDGET = 3
    NOT_CONVERGED = 4
    INFEASIBLE = 5
    INTERRUPTED = 130  # as shells have it: 128 and the signal's number


class Failure(Exception):
    """An error to show as one message, without a traceback."""

    def __init__(self, message: str, code: ExitCode = ExitCode.BAD_INPUT) -> None:
        super().__init__(message)
        self.code = code
