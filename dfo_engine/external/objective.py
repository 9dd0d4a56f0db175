"""An external program as an objective."""

import copy
import hashlib
import numbers
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from dfo_engine._outcome import Reading, Tables
from dfo_engine._seeds import evaluation_seed, seeds_at
from dfo_engine._types import PathLike, Vector
from dfo_engine.external.best import BestRun
from dfo_engine.external.experiment import Experiment
from dfo_engine.external.experiment_keys import folder_names, read_experiments
from dfo_engine.external.failures import CommandError
from dfo_engine.external.formats import FieldOverflow
from dfo_engine.external.inputs import Command, Templates
from dfo_engine.external.keys import shown
from dfo_engine.external.placeholders import SEED, placeholders, read_precisions
from dfo_engine.journal.fingerprint import OF_LIMITS
from dfo_engine.results.series import sigma_of
from dfo_engine.space.grid import Grid


class CommandObjective:
    """An objective that runs a program, without a shell, in a fresh directory for each point.

    Parameters
    ----------
    command : list of str, or str
        The program and its arguments. ``{name}`` stands for a parameter's value, and
        ``{name:10.4f}`` formats it. A string is split at spaces outside quotes. The program and
        scripts run from where they are; other files that an argument names by a relative path are
        copied. A list of such lists is a sequence of steps, which run in one directory.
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
    experiments : list of dict, optional
        In place of `compare`: conditions that share the parameters, each with the keys of a study's
        ``[[experiment]]`` table, less ``parameters``. Each is one run of the program.
    outputs : dict, optional
        By name, further outputs to limit or to forecast, each with the keys that it has in a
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

    Notes
    -----
    **Placeholders.** All other bytes of a template stay as they are: its encoding, its line ends,
    other braces and a shell's ``${name}``. A plain ``{name}`` takes at most 20 characters, as
    CalculiX and others read no more, which leaves 13 digits. A negative value that is a whole word
    of the command has no exponent, since option parsers would take it for an option.

    A format has Python's width, decimals and ``e``, ``f`` or ``g``. Points and bounds are rounded
    to what is written, by the coarsest format of each parameter, and no input runs twice unless it
    holds ``{seed}``. A value too long for its width fails. A run knows of all this only if it is
    given the objective itself, and not a function that calls it.

    **Paths.** A script is known by its suffix or its ``#!`` line. Absolute paths, and those through
    ``..``, are shared and not copied, which suits large inputs that are only read. Templates travel
    to the workers; the program, scripts and `files` must be at the same paths on each.

    **The value.** A pattern matches anywhere in a line unless it starts with ``^``, and one ``=``
    or ``:`` after it is skipped. What may be only part of a number, such as ``1,5`` or ``1.#INF``,
    is refused, and no earlier line takes its place. In a log of more than 32 MB, a match may span
    up to 200 kB.

    **Failures.** The directory of a failed run has the command and the parameters in
    ``dfo-command.txt``, and the output in ``dfo-stdout.txt`` and ``dfo-stderr.txt``. At a time-out
    the program's process group gets SIGTERM, and half a second later SIGKILL; on Linux, so do
    descendants that left it. The same follows Ctrl-C, the death of the caller and the program's own
    exit. So a program must not return before its work is done: use ``sbatch --wait``, whose job is
    then cancelled too. On Windows, where the tests do not run, the program outlives a Python
    process that is killed.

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
        command: Command,
        names: Sequence[str],
        *,
        templates: Templates = (),
        files: PathLike | Sequence[PathLike] = (),
        stdin: PathLike | None = None,
        result_file: PathLike | None = None,
        pattern: str | re.Pattern[str] | None = None,
        compare: Sequence[Mapping[str, Any]] = (),
        experiments: Sequence[Mapping[str, Any]] = (),
        outputs: Mapping[str, Mapping[str, Any]] | None = None,
        exit_codes: int | Sequence[int] = (),
        env: Mapping[str, str] | None = None,
        workdir: PathLike | None = None,
        keep: bool = False,
        base_dir: PathLike = ".",
    ) -> None:
        base = Path(base_dir).expanduser().absolute()
        self.names = _checked_names(names)
        shared: dict[str, Any] = {"command": command, "templates": templates, "files": files}
        shared |= {"result_file": result_file, "pattern": pattern, "exit_codes": exit_codes}
        shared |= {"compare": compare, "outputs": outputs, "env": env, "stdin": stdin}
        # The attributes from here to `grid` are for the engine and the command line.
        self.experiments = read_experiments(experiments or (), shared, self.names, base)
        self.comparisons = [each for one in self.experiments for each in one.comparisons]
        self.has_outputs = any(each.outputs for each in self.experiments)
        inputs = [each.inputs for each in self.experiments]
        written = [placeholders(each.texts()) for each in inputs]
        #: For each experiment, whether it uses each parameter.
        self.uses = np.array([[name in each for name in self.names] for each in written])
        self._is_seeded = [SEED in each and SEED not in self.names for each in written]
        words = [word for each in inputs for word in each.words()]
        texts = [text for each in inputs for text in each.texts()]
        self.grid = Grid(read_precisions(self.names, words, texts), repeats=any(self._is_seeded))
        self._workdir = None if workdir is None else base / Path(workdir).expanduser()
        if self._workdir and any(each.copies_directory(self._workdir) for each in inputs):
            raise ValueError(
                f"workdir {self._workdir} lies within files, so it would be copied into itself. "
                "Choose another workdir."
            )
        self._folders = folder_names(self.experiments)
        self._keep = bool(keep)
        self._timeout: float | None = None
        self._best: BestRun | None = None
        self._sigma = sigma_of([each.series for each in self.comparisons])

    def __repr__(self) -> str:
        """Identify the problem, and nothing that may change when a run is resumed."""
        return f"CommandObjective({'; '.join(map(self._described, self.experiments))})"

    def fingerprints(self) -> dict[str, str]:
        """Return, by name, digests of the data and files that a journal should notice edits of."""
        digests: dict[str, str] = {}
        for experiment in self.experiments:
            of = "" if experiment.name is None else f" of {experiment.name}"
            digests |= {label + of: each for label, each in experiment.inputs.digests().items()}
            for name, output in experiment.outputs.items():
                digests[f"how {name} is read{OF_LIMITS}"] = output.identity()
        if self.comparisons:
            identities = " ".join(each.identity() for each in self.comparisons)
            digests["compare"] = hashlib.sha256(identities.encode()).hexdigest()[:16]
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

    def _recorded_residuals(self, tables: Tables) -> Vector:
        """Return the unweighted residuals of an earlier run; NaN where its `tables` do not tell."""
        return np.concatenate([each.recorded_residuals(tables) for each in self.comparisons])

    def _offering_to(self, best: BestRun) -> Self:
        """Return a copy that offers each successful evaluation's directory to `best`."""
        offering = copy.copy(self)
        offering._best = best
        return offering

    def __call__(self, x: ArrayLike | Mapping[str, float]) -> Any:
        """Run the program at `x` and return its value or residuals, or raise `CommandError`."""
        point = self._point(x)
        self._begin()
        return self._join(point, [self._run(k, point) for k in range(len(self.experiments))])

    def _filled(self, k: int, point: Vector, seed: int | None = None) -> dict[str, float]:
        """Return what fills the placeholders of the `k`th experiment, each with its own seed."""
        pairs = zip(self.names, point.tolist(), self.uses[k], strict=True)
        values = {name: value for name, value, is_used in pairs if is_used}
        if seed is not None and self._is_seeded[k]:
            values[SEED] = seeds_at(seed, [k])[0] if k else seed
        return values

    def _begin(self) -> None:
        """Prepare for a batch of points."""
        if self._best is not None and self.experiments[0].name is not None:
            self._best.expect_experiments()

    def _run(self, k: int, point: Vector) -> tuple[float | Vector, Reading]:
        """Run the `k`th experiment in a directory of its own."""
        experiment, keep = self.experiments[k], self._keep
        if self._workdir is not None:
            self._workdir.mkdir(parents=True, exist_ok=True)
        prefix = "dfo-" if experiment.name is None else f"dfo-{self._folders[k]}-"
        directory = Path(tempfile.mkdtemp(prefix=prefix, dir=self._workdir)).absolute()
        try:
            values = self._filled(k, point, evaluation_seed())
            value, outputs = experiment.run(directory, values, self._timeout, keep)
            keep |= not all(np.isfinite(each).all() for each in (value, *outputs.values()))
            if self._best is not None and experiment.name is not None:
                self._best.deposit(directory, self._folders[k], copy=keep)
            elif self._best is not None:
                self._best.offer(directory, value, outputs, copy=keep)
            return value, outputs
        except FieldOverflow as error:
            raise CommandError(f"{experiment.subject(0)} was not run: {error}") from None
        except (CommandError, TimeoutError):
            keep = True
            raise
        finally:
            if not keep:
                shutil.rmtree(directory, ignore_errors=True)

    def _join(self, point: Vector, parts: Sequence[tuple[Any, Reading | None]]) -> Any:
        """Return what the objective gives, from what each experiment gave."""
        value = np.concatenate([each for each, _ in parts]) if self.comparisons else parts[0][0]
        outputs = {name: each for _, reading in parts for name, each in (reading or {}).items()}
        if self._best is not None and self.experiments[0].name is not None:
            runs = {folder: self._filled(k, point) for k, folder in enumerate(self._folders)}
            self._best.offer_experiments(runs, value, outputs)
        value = value if self._sigma is None else value / self._sigma
        return (value, outputs) if outputs else value

    def _point(self, x: Any) -> Vector:
        if isinstance(x, Mapping):
            if x.keys() != set(self.names):
                raise ValueError(f"x has {shown(list(x))}; it must have each of {self.names}.")
            x = [x[name] for name in self.names]
        point = np.atleast_1d(np.asarray(x, dtype=float))
        if point.shape != (len(self.names),):
            raise ValueError(
                f"x has shape {point.shape}; it must hold one value for each of {self.names}."
            )
        return point

    def _described(self, experiment: Experiment) -> str:
        fields = {
            "experiment": experiment.name,
            "names": list(self.names),
            "templates": sorted(experiment.inputs.templates),
            "stdin": experiment.stdin,
            "result_file": experiment.result_file,
            "pattern": experiment.pattern and experiment.pattern.pattern,
            "inputs": experiment.fingerprint,
        }
        steps = experiment.inputs.steps
        given = (f"{key}={value!r}" for key, value in fields.items() if value)
        return ", ".join([repr(steps if len(steps) > 1 else steps[0]), *given])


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
