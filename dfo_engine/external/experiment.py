"""One run of a program: its inputs, its steps, and what is read afterwards."""

import contextlib
import os
import shlex
import signal
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from dfo_engine._outcome import Reading
from dfo_engine._types import Vector
from dfo_engine.external.best import write_record
from dfo_engine.external.compare import read_comparisons
from dfo_engine.external.failures import STDERR, STDOUT, CommandError, not_started, with_evidence
from dfo_engine.external.inputs import Inputs, inner_name
from dfo_engine.external.keys import INTEGER, shown
from dfo_engine.external.output import read_value, value_pattern
from dfo_engine.external.process import Job, run_program
from dfo_engine.external.quantity import in_file, read_outputs

_T = TypeVar("_T")


class Experiment:
    """What is run and read under one set of conditions. A study without any has one, unnamed.

    `settings` has the arguments of `CommandObjective` as they hold here, and ``name`` and
    ``values`` if it is one of ``experiments``.
    """

    def __init__(self, settings: Mapping[str, Any], base: Path) -> None:
        self.name: str | None = settings.get("name")
        result_file, pattern, stdin = (settings[key] for key in ("result_file", "pattern", "stdin"))
        self.result_file = None if result_file is None else inner_name(result_file, "result_file")
        self.pattern = None if pattern is None else value_pattern(pattern)
        self.comparisons = read_comparisons(settings["compare"] or (), base, self.name)
        prefix = "" if self.name is None else f"{self.name}."
        outputs = read_outputs(settings["outputs"] or {}, self.result_file)
        self.outputs = {prefix + name: output for name, output in outputs.items()}
        quantities = [*(each.output for each in self.comparisons), *self.outputs.values()]
        results = list(filter(None, [self.result_file, *(each.file for each in quantities)]))
        given = (settings[key] for key in ("command", "templates", "files"))
        self.inputs = Inputs(*given, results=results, base=base, fixed=settings.get("values", {}))
        self._exit_codes = _checked_exit_codes(settings["exit_codes"])
        self.stdin = None if stdin is None else inner_name(stdin, "stdin")
        if self.stdin is not None and not self.inputs.provides(self.stdin):
            raise ValueError(f"stdin is {self.stdin!r}; list that file in templates or files too.")
        self._env = {str(name): str(value) for name, value in (settings["env"] or {}).items()}
        self.fingerprint = self.inputs.fingerprint(self._env)

    def run(
        self, directory: Path, values: Mapping[str, float], timeout: float | None, keep: bool
    ) -> tuple[float | Vector, Reading]:
        """Run each step in `directory`; return the value or the residuals, and the outputs."""
        commands = self.inputs.command_lines(values)
        self.inputs.prepare(directory, values)
        write_record(directory, map(shlex.join, commands), values)
        stdin = os.devnull if self.stdin is None else str(directory / self.stdin)
        streams = (stdin, str(directory / STDOUT), str(directory / STDERR))
        env, started = {**os.environ, "PWD": str(directory), **self._env}, time.monotonic()
        for step, argv in enumerate(commands):
            left = timeout and max(timeout - (time.monotonic() - started), 1e-3)
            self._run_step(step, Job(argv, env, str(directory), *streams, left, keep), timeout)
        value = self._value(directory)
        return value, {
            name: self._taken(directory, output.file, output.values, f"value for {name}")
            for name, output in self.outputs.items()
        }

    def subject(self, step: int | None = None) -> str:
        """Name the program, with its experiment and its step, at the start of a message."""
        programs = self.inputs.programs()
        subject = programs[0]
        if len(programs) > 1 and step is None:
            subject = f"the steps {', '.join(programs)}"
        elif len(programs) > 1 and step is not None:
            subject = f"step {step + 1} ({programs[step]})"
        return subject if self.name is None else f"in experiment {self.name!r}, {subject}"

    def _run_step(self, step: int, job: Job, timeout: float | None) -> None:
        directory = Path(job.directory)
        earlier = os.path.getsize(job.stderr) if os.path.exists(job.stderr) else 0

        def message(cause: str, gave_up: bool = False) -> str:
            cause = f"{self.subject(step)} {cause}{self._oddities() * gave_up}"
            is_silent = gave_up and os.path.getsize(job.stderr) == earlier
            return with_evidence(cause, directory, stdout=is_silent, stderr_start=earlier)

        try:
            code = run_program(job)
        except OSError as error:
            raise CommandError(message(not_started(job.argv[0], error))) from None
        if code is None:
            raise TimeoutError(message(f"timed out after {timeout:g} s"))
        if code < 0:
            raise CommandError(message(f"was ended by signal {-code} ({signal.strsignal(-code)})"))
        if code not in self._exit_codes:
            cause = f"exited with code {code}"
            if self.comparisons or self.result_file or self.pattern:
                with contextlib.suppress(CommandError):
                    self._value(directory)
                    cause += f", yet left its results; if that is normal, set exit_codes = [{code}]"
            raise CommandError(message(cause, gave_up=True))

    def _value(self, directory: Path) -> float | Vector:
        if self.name is None and not self.comparisons:
            file, pattern = self.result_file, self.pattern
            return self._taken(directory, file, lambda path: read_value(path, pattern), "value")
        parts = [
            self._taken(directory, c.output.file, c.residuals, f"values for {c.series.name}")
            for c in self.comparisons
        ]
        return np.concatenate([np.empty(0), *parts])

    def _taken(
        self, directory: Path, file: str | None, read: Callable[[Path], _T], what: str
    ) -> _T:
        """Return what is read from a file. If there is nothing, the program may have said why."""
        source = file or "its output"
        try:
            return read(directory / (file or STDOUT))
        except OSError as error:
            cause = f"left no readable {source} ({error.strerror}){self._oddities()}"
        except ValueError as error:
            cause = f"gave no {what} in {in_file(source, error)}"
        raise CommandError(with_evidence(f"{self.subject()} {cause}", directory, stdout=True))

    def _oddities(self) -> str:
        """Return a sentence on each input file that a program may have been unable to read."""
        return "".join(
            f". {name} {oddity}, like its template, and few programs read that"
            for name, template in self.inputs.templates.items()
            if (oddity := template.oddity())
        )


def _checked_exit_codes(codes: Any) -> set[int]:
    listed = list(codes) if np.iterable(codes) else [codes]
    if not all(INTEGER.accepts(code) and code >= 0 for code in listed):
        raise ValueError(f"exit_codes is {shown(codes)}; it must be a list such as [0, 1].")
    return {0, *listed}
