"""An external program as an objective."""

import copy
import errno
import math
import numbers
import os
import re
import shlex
import shutil
import signal
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from dfo_engine.external.inputs import Inputs, PathLike, inner_name
from dfo_engine.external.output import read_end, read_value
from dfo_engine.external.process import Job, run_program

_STDOUT, _STDERR, _RECORD = "dfo-stdout.txt", "dfo-stderr.txt", "dfo-command.txt"
#: How much of the end of stderr a failure quotes: a short traceback, and no more, as it is
#: journalled with every failed point.
_STDERR_LINES, _STDERR_CHARACTERS = 6, 500


class CommandError(RuntimeError):
    """An external program gave no value. The message quotes its stderr and names its directory."""


class CommandObjective:
    """An objective that runs a program, without a shell, in a fresh directory for each point.

    Parameters
    ----------
    command : list of str, or str
        The program and its arguments. ``{name}`` stands for a parameter's value, at full
        precision. A string is split at spaces outside quotes. The program and scripts run from
        where they are; other files that an argument names by a relative path are copied.
    names : list of str
        The parameters' names, in the order of ``x``. Each must appear in `command` or a template.
    templates : list of paths, or dict, optional
        Input files with ``{name}`` placeholders. ``"case.in.template"`` is written as ``case.in``;
        a dict maps the name to write to the template's path. They are read once, here.
    files : list of paths, optional
        Files and directories to copy, unchanged, into each evaluation's directory.
    stdin : str, optional
        The filled template or copied file that the program reads as its standard input.
    result_file : str, optional
        The file in which the program leaves the value. By default it is read from standard output.
    pattern : str, optional
        A regular expression whose last match marks the value: the number in its group or, if it
        has none, the number after it. By default the last line must be the value alone.
    env : dict, optional
        Environment variables to add for the program.
    workdir : path, optional
        Where the evaluations' directories are made; by default, the system's temporary directory.
    keep : bool, default False
        Keep every evaluation's directory. Those of failed evaluations are always kept.
    base_dir : path, optional
        What relative paths start from; by default, the current directory.

    Attributes
    ----------
    names : tuple of str
        The parameters' names, which also label a run's history.

    Examples
    --------
    >>> import sys
    >>> program = "import sys; print(float(sys.argv[1]) ** 2)"
    >>> objective = CommandObjective([sys.executable, "-c", program, "{k}"], names=["k"])
    >>> objective([3.0])
    9.0
    """

    def __init__(
        self,
        command: str | Sequence[PathLike],
        names: Sequence[str],
        *,
        templates: PathLike | Sequence[PathLike] | Mapping[str, PathLike] = (),
        files: PathLike | Sequence[PathLike] = (),
        stdin: PathLike | None = None,
        result_file: PathLike | None = None,
        pattern: str | re.Pattern[str] | None = None,
        env: Mapping[str, str] | None = None,
        workdir: PathLike | None = None,
        keep: bool = False,
        base_dir: PathLike = ".",
    ) -> None:
        base = Path(base_dir).expanduser().absolute()
        self.names = _checked_names(names)
        self._result_file = None if result_file is None else inner_name(result_file, "result_file")
        self._inputs = Inputs(command, templates, files, self._result_file, base)
        self._inputs.check_placeholders(self.names)
        self._stdin = None if stdin is None else inner_name(stdin, "stdin")
        if self._stdin is not None and not self._inputs.provides(self._stdin):
            raise ValueError(f"stdin is {self._stdin!r}; list that file in templates or files too.")
        self._pattern = None if pattern is None else _compiled(pattern)
        self._env = {str(name): str(value) for name, value in (env or {}).items()}
        self._workdir = None if workdir is None else base / Path(workdir).expanduser()
        if self._workdir is not None and self._inputs.copies_directory(self._workdir):
            raise ValueError(
                f"workdir {self._workdir} lies within files, so it would be copied into itself. "
                "Choose another workdir."
            )
        self._keep = bool(keep)
        self._timeout: float | None = None
        self._fingerprint = self._inputs.fingerprint(self._env)

    def __repr__(self) -> str:
        """Identify the problem, and nothing that may change between two sittings of one run."""
        fields = {
            "names": list(self.names),
            "templates": sorted(self._inputs.templates),
            "stdin": self._stdin,
            "result_file": self._result_file,
            "pattern": self._pattern and self._pattern.pattern,
            "inputs": self._fingerprint,
        }
        shown = ", ".join(f"{key}={value!r}" for key, value in fields.items() if value)
        return f"CommandObjective({self._inputs.words!r}, {shown})"

    def with_timeout(self, seconds: float | None) -> Self:
        """Return a copy that kills the program, with all it started, after `seconds`.

        The copy then raises `TimeoutError`. ``minimize(..., timeout=seconds)`` does this for you.
        """
        if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds > 0):
            raise ValueError(f"timeout is {seconds!r}; it must be a positive number of seconds.")
        limited = copy.copy(self)
        limited._timeout = None if seconds is None else float(seconds)
        return limited

    def __call__(self, x: ArrayLike) -> float:
        """Run the program at `x` and return its value, or raise `CommandError`."""
        point = np.atleast_1d(np.asarray(x, dtype=float))
        if point.shape != (len(self.names),):
            raise ValueError(
                f"x has shape {point.shape}; it must hold one value for each of {self.names}."
            )
        if self._workdir is not None:
            self._workdir.mkdir(parents=True, exist_ok=True)
        directory = Path(tempfile.mkdtemp(prefix="dfo-", dir=self._workdir)).absolute()
        keep = self._keep
        try:
            self._run(directory, dict(zip(self.names, point.tolist(), strict=True)))
            value = self._read(directory)
            keep = keep or not math.isfinite(value)
            return value
        except (CommandError, TimeoutError):
            keep = True
            raise
        finally:
            if not keep:
                shutil.rmtree(directory, ignore_errors=True)

    def _run(self, directory: Path, values: dict[str, float]) -> None:
        argv = self._inputs.prepare(directory, values)
        record = [shlex.join(argv), *(f"# {name} = {value!r}" for name, value in values.items())]
        (directory / _RECORD).write_text("\n".join(record) + "\n", "utf-8", "surrogateescape")
        job = Job(
            argv,
            env={**os.environ, "PWD": str(directory), **self._env},
            directory=str(directory),
            stdin=os.devnull if self._stdin is None else str(directory / self._stdin),
            stdout=str(directory / _STDOUT),
            stderr=str(directory / _STDERR),
            timeout=self._timeout,
            keep=self._keep,
        )
        try:
            code = run_program(job)
        except OSError as error:
            raise CommandError(self._failure(_not_started(argv[0], error), directory)) from None
        if code is None:
            raise TimeoutError(self._failure(f"timed out after {self._timeout:g} s", directory))
        if code < 0:
            cause = f"was ended by signal {-code} ({signal.strsignal(-code)})"
            raise CommandError(self._failure(cause, directory))
        if code > 0:
            raise CommandError(self._failure(f"exited with code {code}", directory))

    def _read(self, directory: Path) -> float:
        source = self._result_file or "its output"
        try:
            return read_value(directory / (self._result_file or _STDOUT), self._pattern)
        except OSError as error:
            cause = f"left no readable {source} ({error.strerror})"
        except ValueError as error:
            cause = f"gave no value in {source}: {error}"
        raise CommandError(self._failure(cause, directory))

    def _failure(self, cause: str, directory: Path) -> str:
        """Describe a failure on one line, so that it can stand in a table of reasons."""
        message = f"{os.path.basename(self._inputs.words[0])} {cause}."
        if (directory / _STDERR).is_file():
            # Four bytes a character at most, and room for trailing blanks.
            lines = read_end(directory / _STDERR, 8 * _STDERR_CHARACTERS).splitlines()
            end = " | ".join([line.strip() for line in lines if line.strip()][-_STDERR_LINES:])
            if end:
                message += f" End of stderr: {end[-_STDERR_CHARACTERS:]}"
        return f"{message} (files kept in {directory})"


def _checked_names(names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str | set | frozenset):
        raise TypeError(f"names is {names!r}; give a list, with one name for each variable.")
    listed = tuple(names)
    if not listed:
        raise ValueError("names is empty; give one name for each variable.")
    for name in listed:
        if not isinstance(name, str) or not re.fullmatch(r"[^{}:\r\n]+", name):
            raise ValueError(f"names holds {name!r}; a name is text without braces or colons.")
        if listed.count(name) > 1:
            raise ValueError(f"names holds {name!r} twice; each parameter needs its own name.")
    return tuple(map(str, listed))


def _compiled(pattern: str | re.Pattern[str]) -> re.Pattern[str]:
    text, flags = (pattern, 0) if isinstance(pattern, str) else (pattern.pattern, pattern.flags)
    try:
        compiled = re.compile(text, flags | re.MULTILINE)
    except re.error as error:
        raise ValueError(f"pattern '{text}' is not a regular expression: {error}.") from None
    if compiled.groups > 1:
        raise ValueError(
            f"pattern '{text}' has {compiled.groups} groups; only the value may be in one. "
            "Write the others as (?:...)."
        )
    return compiled


def _not_started(program: str, error: OSError) -> str:
    if error.errno == errno.ENOENT and shutil.which(program):
        advice = "Check the interpreter on its #! line, and that its line ends are not CRLF"
    elif error.errno == errno.ENOENT:
        advice = f"There is no {program!r}" + ("" if os.path.dirname(program) else " in PATH")
    elif error.errno in (errno.EACCES, errno.ENOEXEC):
        advice = "Make it executable, with a #! line if it is a script, or name its interpreter"
    else:
        return f"could not be started: {error}"
    return f"could not be started ({error.strerror}). {advice}"
