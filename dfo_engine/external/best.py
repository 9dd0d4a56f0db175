"""Keeping the directory of a run's best evaluation, whichever worker it ran on."""

import contextlib
import math
import os
import shutil
import time
import uuid
import zlib
from collections.abc import Callable, Iterable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple, Self

#: The file in each evaluation's directory that holds its command and its parameters.
RECORD = "dfo-command.txt"
#: A method may report a point that noise has put above many near it. So as many directories are
#: held as fit into these bytes, within these counts.
_HELD_BYTES, _FEWEST_HELD, _MOST_HELD = 1 << 28, 3, 100
#: Workers do not know what the method will count as feasible. So the best under each of these
#: violations, and the latest, are held in turn.
_TOLERANCES = (1e-6, 0.0, 1e-8, 1e-4, 1e-2)


class _Held(NamedTuple):
    merit: float
    when: str
    violation: float
    path: Path

    @classmethod
    def of(cls, path: Path) -> Self:
        numbers, _, when = path.name.partition("_")
        merit, _, violation = numbers.partition("~")
        return cls(float(merit), when, float(violation or 0), path)


class BestRun:
    """Holds the directories of the lowest evaluations, until `settle` leaves one at `path`.

    Workers need no lock: each adds its own directory and then removes those that rank too low.
    Under constraints, `violation` tells from the outputs how far outside a point is.
    """

    def __init__(
        self,
        path: Path,
        workdir: Path,
        merit: Callable[[Any], float],
        violation: Callable[[Any], float] | None = None,
    ) -> None:
        self.path, self._merit, self._violation = path.absolute(), merit, violation
        self._all_holders = workdir.absolute() / f"lowest-{zlib.crc32(os.fsencode(path.name)):08x}"
        self._holder = self._all_holders / uuid.uuid4().hex[:8]
        self._deposits = self._all_holders / f"{self._holder.name}-new"

    def offer(self, directory: Path, value: Any, outputs: Any = None, *, copy: bool) -> None:
        """Take a successful evaluation's directory, or a `copy` of it, if it is among the best."""
        merit = float(self._merit(value))
        violation = 0.0 if self._violation is None else self._violation(outputs)
        if not math.isfinite(merit + violation):
            return
        name = f"{merit!r}~{violation!r}_{time.time_ns()}_{directory.name}"
        with contextlib.suppress(OSError):  # a full disk must not fail the evaluation
            size = sum(each.lstat().st_size for each in directory.rglob("*"))
            held = min(max(_HELD_BYTES // (size + 1), _FEWEST_HELD), _MOST_HELD)
            self._holder.mkdir(parents=True, exist_ok=True)
            _take(directory, self._holder / name, copy)
            for worse in self._ranked(self._holder.iterdir())[held:]:
                _remove(worse)

    def expect_experiments(self) -> None:
        """Drop what was deposited, and let the workers that see this directory deposit more."""
        _remove(self._deposits)
        with contextlib.suppress(OSError):
            self._deposits.mkdir(parents=True)

    def deposit(self, directory: Path, folder: str, *, copy: bool) -> None:
        """Take one experiment's directory, whose point cannot be ranked until all have run."""
        with contextlib.suppress(OSError):
            (place := self._deposits / directory.name).mkdir()
            _take(directory, place / folder, copy)

    def offer_experiments(
        self, parts: Mapping[str, Mapping[str, float]], value: Any, outputs: Any
    ) -> None:
        """Offer a point, given the parameters of each experiment by the name of its folder.

        Points may share a run, so each gets hard links to its files.
        """
        with contextlib.suppress(OSError):
            (point := self._deposits / uuid.uuid4().hex[:8]).mkdir()
            for folder, values in parts.items():
                runs = chain(*(p.glob(f"*/{folder}") for p in (self._deposits, self._holder)))
                if run := next((each for each in runs if ran_at(each, values)), None):
                    shutil.copytree(run, point / folder, symlinks=True, copy_function=_link)
            write_record(point, [], {k: v for values in parts.values() for k, v in values.items()})
            self.offer(point, value, outputs, copy=False)

    def settle(self, values: Mapping[str, float]) -> None:
        """Leave the directory of these parameters at `path`, or else the lowest that is held."""
        held = self._ranked(self._all_holders.glob("????????/*_*_*"))
        exact = sorted(
            (each for each in held if ran_at(each, values)), key=lambda p: p.parent != self._holder
        )
        is_free = not os.path.lexists(self.path) or (self.path / RECORD).is_file()
        if held and is_free and (exact or not ran_at(self.path, values)):
            _remove(self.path)
            with contextlib.suppress(OSError):
                shutil.move((exact or held)[0], self.path)
        _remove(self._all_holders)

    def _ranked(self, directories: Iterable[Path]) -> list[Path]:
        """Put first the directories that the run is likeliest to report."""
        held = list(map(_Held.of, directories))
        if self._violation is None:
            return [each.path for each in sorted(held)]
        orders = [
            sorted(held, key=lambda each: (each.violation * (each.violation > most), each))
            for most in _TOLERANCES
        ]
        orders.insert(1, sorted(held, key=lambda each: each.when, reverse=True))
        in_turn = chain.from_iterable(zip(*orders, strict=True))
        return list(dict.fromkeys(each.path for each in in_turn))


def write_record(directory: Path, commands: Iterable[str], values: Mapping[str, float]) -> None:
    """Write a directory's `RECORD`."""
    lines = [*commands, *_record_lines(values)]
    (directory / RECORD).write_text("\n".join(lines) + "\n", "utf-8", "surrogateescape")


def ran_at(directory: Path, values: Mapping[str, float]) -> bool:
    """Whether an evaluation's directory is that of these parameters."""
    try:
        lines = (directory / RECORD).read_text("utf-8", "surrogateescape").split("\n")
    except OSError:
        return False
    return set(_record_lines(values)) <= set(lines)


def _record_lines(values: Mapping[str, float]) -> list[str]:
    return [f"# {name} = {value!r}" for name, value in values.items()]


def _take(directory: Path, target: Path, copy: bool) -> None:
    if copy:  # a link, as the directory stays anyway
        target.symlink_to(directory, target_is_directory=True)
    else:
        directory.rename(target)


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:  # a file system without hard links
        shutil.copy2(source, target)


def _remove(path: Path) -> None:
    if path.is_symlink():
        path.unlink(missing_ok=True)
    else:
        shutil.rmtree(path, ignore_errors=True)
