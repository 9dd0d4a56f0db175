"""An external program as an objective."""

import contextlib
import copy
import errno
import hashlib
import numbers
import os
import re
import shlex
import shutil
import signal
import tempfile
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dfo_engine._seeds import evaluation_seed
from dfo_engine._types import Vector
from dfo_engine.external.best import RECORD, BestRun, record_lines
from dfo_engine.external.compare import Comparison, in_file, read_comparisons
from dfo_engine.external.formats import FieldOverflow
from dfo_engine.external.inputs import Inputs, PathLike, inner_name
from dfo_engine.external.keys import INTEGER, shown
from dfo_engine.external.limited import read_outputs
from dfo_engine.external.output import read_value, value_pattern
from dfo_engine.external.placeholders import SEED, has_seed, read_precisions
from dfo_engine.external.process import Job, run_program
from dfo_engine.external.windows import read_end
from dfo_engine.journal.fingerprint import OF_LIMITS
from dfo_engine.results.series import sigma_of
from dfo_engine.space.grid import Grid

STDOUT, _STDERR = "dfo-stdout.txt", "dfo-stderr.txt"
#: How much of the end of stderr a failure quotes: a short traceback, and no more, as it is
#: journalled with every failed point.
_STDERR_LINES, _STDERR_CHARACTERS = 6, 500

_T = TypeVar("_T")


class CommandError(RuntimeError):
    """An external program gave no value. The message quotes its stderr and names its directory."""


class CommandObjective:
    """An objective that runs a program, without a shell, in a fresh directory for each point.

    Parameters
    ----------
    command : list of str, or str
        The program and its arguments. ``{name}`` stands for a parameter's value, and
        ``{name:10.4f}`` formats it. A string is split at spaces outside quotes. The program and
        scripts run from where they are; other files that an argument names by a relative path are
        copied.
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
    compare : list of dict, optional
        In place of `result_file` and `pattern`: outputs to compare with data, each with the keys
        of a study's ``[[compare]]`` table. The objective then returns the residuals over sigma,
        for `least_squares`. The data are read once, here.
    outputs : dict, optional
        By name, further outputs to read for ``output_bounds``, each with the keys that it has in a
        study, less ``bounds``. The objective then returns ``(value, outputs)``, with a dict.
    exit_codes : list of int, optional
        The codes beside 0 with which the program ends normally.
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
        compare: Sequence[Mapping[str, Any]] = (),
        outputs: Mapping[str, Mapping[str, Any]] | None = None,
        exit_codes: int | Sequence[int] = (),
        env: Mapping[str, str] | None = None,
        workdir: PathLike | None = None,
        keep: bool = False,
        base_dir: PathLike = ".",
    ) -> None:
        base = Path(base_dir).expanduser().absolute()
        self.names = _checked_names(names)
        self._result_file = None if result_file is None else inner_name(result_file, "result_file")
        if compare and (result_file or pattern):
            raise ValueError(
                "compare says what to read, so result_file and pattern would go unused. Give "
                "them as file and pattern in its output."
            )
        # This, `inputs` and `grid` are for the engine and the command line.
        self.comparisons = read_comparisons(compare or (), base)
        self._outputs = read_outputs(outputs or {}, self._result_file)
        files_read = [each.file for each in self.comparisons]
        files_read += [each.file for each in self._outputs.values()]
        results = filter(None, [self._result_file, *files_read])
        self.inputs = inputs = Inputs(command, templates, files, list(results), base)
        texts = [template.text for template in inputs.templates.values()]
        self._is_seeded = SEED not in self.names and has_seed([*inputs.words, *texts])
        self.grid = Grid(read_precisions(self.names, inputs.words, texts), repeats=self._is_seeded)
        self._exit_codes = _checked_exit_codes(exit_codes)
        self._stdin = None if stdin is None else inner_name(stdin, "stdin")
        if self._stdin is not None and not self.inputs.provides(self._stdin):
            raise ValueError(f"stdin is {self._stdin!r}; list that file in templates or files too.")
        self._pattern = None if pattern is None else value_pattern(pattern)
        self._env = {str(name): str(value) for name, value in (env or {}).items()}
        self._workdir = None if workdir is None else base / Path(workdir).expanduser()
        if self._workdir is not None and self.inputs.copies_directory(self._workdir):
            raise ValueError(
                f"workdir {self._workdir} lies within files, so it would be copied into itself. "
                "Choose another workdir."
            )
        self._keep = bool(keep)
        self._timeout: float | None = None
        self._best: BestRun | None = None
        self._sigma = sigma_of([each.series for each in self.comparisons])
        self._fingerprint = self.inputs.fingerprint(self._env)

    def __repr__(self) -> str:
        """Identify the problem, and nothing that may change between two sittings of one run."""
        fields = {
            "names": list(self.names),
            "templates": sorted(self.inputs.templates),
            "stdin": self._stdin,
            "result_file": self._result_file,
            "pattern": self._pattern and self._pattern.pattern,
            "inputs": self._fingerprint,
        }
        shown = ", ".join(f"{key}={value!r}" for key, value in fields.items() if value)
        return f"CommandObjective({self.inputs.words!r}, {shown})"

    def fingerprints(self) -> dict[str, str]:
        """Return, by name, digests of the data and files that a journal should notice edits of."""
        digests = self.inputs.digests()
        if self.comparisons:
            identities = " ".join(each.identity() for each in self.comparisons)
            digests["compare"] = hashlib.sha256(identities.encode()).hexdigest()[:16]
        for name, output in self._outputs.items():
            digests[f"how {name} is read{OF_LIMITS}"] = output.identity
        return digests

    def with_timeout(self, seconds: float | None) -> Self:
        """Return a copy that kills the program, with all it started, after `seconds`.

        The copy then raises `TimeoutError`. ``minimize(..., timeout=seconds)`` does this for you.
        """
        if seconds is not None and not (isinstance(seconds, numbers.Real) and seconds > 0):
            raise ValueError(f"timeout is {seconds!r}; it must be a positive number of seconds.")
        limited = copy.copy(self)
        limited._timeout = None if seconds is None else float(seconds)
        return limited

    def _unweighted(self) -> Self:
        """Return a copy that does not divide by sigma, so that a journal outlives a new one."""
        unweighted = copy.copy(self)
        unweighted._sigma = None
        return unweighted

    def _offering_to(self, best: BestRun) -> Self:
        """Return a copy that offers each successful evaluation's directory to `best`."""
        offering = copy.copy(self)
        offering._best = best
        return offering

    def __call__(self, x: ArrayLike | Mapping[str, float]) -> Any:
        """Run the program at `x` and return its value or residuals, or raise `CommandError`."""
        values = self._values(x)
        if self._is_seeded:
            values[SEED] = evaluation_seed()
        if self._workdir is not None:
            self._workdir.mkdir(parents=True, exist_ok=True)
        directory = Path(tempfile.mkdtemp(prefix="dfo-", dir=self._workdir)).absolute()
        keep = self._keep
        try:
            self._run(directory, values)
            value = self._read(directory)
            outputs = {name: self._output(directory, name) for name in self._outputs}
            if not all(np.isfinite(each).all() for each in (value, *outputs.values())):
                keep = True
            elif self._best is not None:
                self._best.offer(directory, value, outputs, copy=keep)
            value = value if self._sigma is None else value / self._sigma
            return (value, outputs) if outputs else value
        except FieldOverflow as error:
            raise CommandError(f"{self._program()} was not run: {error}") from None
        except (CommandError, TimeoutError):
            keep = True
            raise
        finally:
            if not keep:
                shutil.rmtree(directory, ignore_errors=True)

    def _values(self, x: Any) -> dict[str, float]:
        if isinstance(x, Mapping):
            if x.keys() != set(self.names):
                raise ValueError(f"x has {shown(list(x))}; it must have each of {self.names}.")
            x = [x[name] for name in self.names]
        point = np.atleast_1d(np.asarray(x, dtype=float))
        if point.shape != (len(self.names),):
            raise ValueError(
                f"x has shape {point.shape}; it must hold one value for each of {self.names}."
            )
        return dict(zip(self.names, point.tolist(), strict=True))

    def _run(self, directory: Path, values: dict[str, float]) -> None:
        argv = self.inputs.command_line(values)
        self.inputs.prepare(directory, values)
        record = [shlex.join(argv), *record_lines(values)]
        (directory / RECORD).write_text("\n".join(record) + "\n", "utf-8", "surrogateescape")
        job = Job(
            argv,
            env={**os.environ, "PWD": str(directory), **self._env},
            directory=str(directory),
            stdin=os.devnull if self._stdin is None else str(directory / self._stdin),
            stdout=str(directory / STDOUT),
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
        if code not in self._exit_codes:
            cause = f"exited with code {code}"
            if self.comparisons or self._result_file or self._pattern:
                with contextlib.suppress(CommandError):
                    self._read(directory)
                    cause += f", yet left its results; if that is normal, set exit_codes = [{code}]"
            raise CommandError(self._failure(cause, directory, gave_up=True))

    def _read(self, directory: Path) -> float | Vector:
        if self.comparisons:
            return np.concatenate([self._compare(directory, each) for each in self.comparisons])
        source = self._result_file or "its output"
        try:
            return read_value(directory / (self._result_file or STDOUT), self._pattern)
        except OSError as error:
            cause = f"left no readable {source} ({error.strerror})"
        except ValueError as error:
            cause = f"gave no value in {source}: {error}"
        raise CommandError(self._failure(cause, directory))

    def _compare(self, directory: Path, comparison: Comparison) -> Vector:
        what = f"values for {comparison.series.name}"
        return self._taken(directory, comparison.file, comparison.residuals, what)

    def _output(self, directory: Path, name: str) -> float | Vector:
        output = self._outputs[name]
        return self._taken(directory, output.file, output.read, f"value for {name}")

    def _taken(
        self, directory: Path, file: str | None, read: Callable[[Path], _T], what: str
    ) -> _T:
        source = file or "its output"
        try:
            return read(directory / (file or STDOUT))
        except OSError as error:
            cause = f"left no readable {source} ({error.strerror})"
            raise CommandError(self._failure(cause, directory, gave_up=True)) from None
        except ValueError as error:
            cause = f"gave no {what} in {in_file(source, error)}"
            raise CommandError(self._failure(cause, directory)) from None

    def _program(self) -> str:
        return os.path.basename(self.inputs.words[0])

    def _failure(self, cause: str, directory: Path, *, gave_up: bool = False) -> str:
        """Describe a failure on one line, so that it can stand in a table of reasons.

        If the program `gave_up`, the cause may be in its input or its output.
        """
        message = f"{self._program()} {cause}" + "." * (cause[-1] not in ".?")
        for name, template in self.inputs.templates.items() if gave_up else ():
            if oddity := template.oddity():
                message += f" {name} {oddity}, like its template, and few programs read that."
        if end := _end_of(directory / _STDERR):
            message += f" End of stderr: {end}"
        elif gave_up and (end := _end_of(directory / STDOUT)):
            message += f" End of its output: {end}"
        return f"{message} (files kept in {directory})"


def _end_of(stream: Path) -> str:
    if not stream.is_file():
        return ""
    # Four bytes a character at most, and room for trailing blanks.
    lines = read_end(stream, 8 * _STDERR_CHARACTERS).splitlines()
    end = " | ".join([line.strip() for line in lines if line.strip()][-_STDERR_LINES:])
    return end[-_STDERR_CHARACTERS:]


def _checked_exit_codes(codes: Any) -> set[int]:
    listed = list(codes) if np.iterable(codes) else [codes]
    if not all(INTEGER.accepts(code) and code >= 0 for code in listed):
        raise ValueError(f"exit_codes is {shown(codes)}; it must be a list such as [0, 1].")
    return {0, *listed}


def _checked_names(names: Sequence[str]) -> tuple[str, ...]:
    if isinstance(names, str | set | frozenset):
        raise TypeError(f"names is {names!r}; give a list, with one name for each variable.")
    listed = tuple(names)
    if not listed:
        raise ValueError("names is empty; give one name for each variable.")
    for name, count in Counter(listed).items():
        if not isinstance(name, str) or not re.fullmatch(r"[^{}:\r\n]+", name):
            raise ValueError(f"names holds {name!r}; a name is text without braces or colons.")
        if count > 1:
            raise ValueError(f"names holds {name!r} twice; each parameter needs its own name.")
    return tuple(map(str, listed))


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
