"""How the failure of a program is worded, and which failures have one cause."""

import errno
import os
import re
import shutil
from collections.abc import Iterable
from pathlib import Path

from dfo_engine.external.windows import read_end

STDOUT, STDERR = "dfo-stdout.txt", "dfo-stderr.txt"
#: How much of the end of a stream a failure quotes: a short traceback, and no more, as it is
#: journalled with every failed point.
_QUOTED_LINES, _QUOTED_CHARACTERS = 6, 500

_PARTS = re.compile(
    r"(?:CommandError: |TimeoutError: )?(?P<cause>.*?)(?: End of stderr: (?P<stderr>.*?))?"
    r"(?: End of its output: .*?)?(?: \(files kept in .*\))?",
    re.DOTALL,
)
#: The numbers that differ between two failures of one cause: all but a code and a step's.
_INCIDENTAL = re.compile(r"(?<![\w.])(?<!code )(?<!signal )(?<!step )[-+]?\.?\d[\d.eEdD+-]*")


class CommandError(RuntimeError):
    """An external program gave no value. The message quotes its stderr and names its directory."""


def with_evidence(cause: str, directory: Path, *, stdout: bool, stderr_start: int = 0) -> str:
    """Follow a cause with the end of stderr from a byte on, and perhaps of standard output."""
    message = cause + "." * (cause[-1] not in ".?")
    if end := _end_of(directory / STDERR, stderr_start):
        message += f" End of stderr: {end}"
    if stdout and (end := _end_of(directory / STDOUT, 0)):
        message += f" End of its output: {end}"
    return f"{message} (files kept in {directory})"


def not_started(program: str, error: OSError) -> str:
    """Say why a program could not be started, and what to do."""
    if error.errno == errno.ENOENT and shutil.which(program):
        advice = "Check the interpreter on its #! line, and that its line ends are not CRLF"
    elif error.errno == errno.ENOENT:
        advice = f"There is no {program!r}" + ("" if os.path.dirname(program) else " in PATH")
        if " " in os.path.basename(program):
            advice += '. Several commands are a list of lists, as in [["./mesh"], ["./solve"]]'
    elif error.errno in (errno.EACCES, errno.ENOEXEC):
        advice = "Make it executable, with a #! line if it is a script, or name its interpreter"
    else:
        return f"could not be started: {error}"
    return f"could not be started ({error.strerror}). {advice}"


def tally(reasons: Iterable[str]) -> list[tuple[str, int]]:
    """Count the failures by cause, the commonest first, each in the words of its first case."""
    groups: dict[str, list[str]] = {}
    for reason in reasons:
        parts = _PARTS.fullmatch(reason)
        assert parts is not None
        cause = parts["cause"].partition("\n")[0]
        if parts["stderr"]:
            cause = f"{cause.rstrip('.')}: {parts['stderr'].rpartition(' | ')[2]}"
        groups.setdefault(" ".join(_INCIDENTAL.sub("", cause).split()), []).append(cause)
    return sorted(((each[0], len(each)) for each in groups.values()), key=lambda pair: -pair[1])


def _end_of(stream: Path, start: int) -> str:
    if not stream.is_file():
        return ""
    # Four bytes a character at most, and room for trailing blanks.
    length = min(8 * _QUOTED_CHARACTERS, stream.stat().st_size - start)
    lines = read_end(stream, length).splitlines()
    end = " | ".join([line.strip() for line in lines if line.strip()][-_QUOTED_LINES:])
    return end[-_QUOTED_CHARACTERS:]
