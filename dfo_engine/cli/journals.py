"""When a study changes, its journal is set aside, and reused if the simulator is the same."""

import os
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from scipy.optimize import OptimizeResult

from dfo_engine.cli import sensitivity
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.study import Study
from dfo_engine.cli.wording import reworded
from dfo_engine.journal.file import has_evaluations, read_journal
from dfo_engine.journal.lines import JournalError, OtherProblem, OtherSimulator
from dfo_engine.journal.problem import Problem, find_change
from dfo_engine.journal.reuse import is_same_file


def solve_with_earlier_runs(
    solve: Callable[..., OptimizeResult], study: Study, journal: Path | None, is_strict: bool
) -> OptimizeResult:
    """Call ``solve(reuse=...)`` until it refuses no journal, or if `is_strict` a simulator."""
    reuse: list[Any] = list(study.options.get("reuse", ()))
    if journal is not None and not has_evaluations(journal):
        # An empty journal is that of a run which ended before it could take up the earlier one.
        reuse += [_numbered(journal, last)] if journal.exists() and (last := _last(journal)) else []
        reuse += sensitivity.runs_for(study)
    while True:
        try:
            return solve(reuse=reuse)
        except Failure as failure:
            refusal = failure.__context__
            if not isinstance(refusal, OtherProblem | OtherSimulator):
                raise
            if isinstance(refusal, OtherSimulator) and is_strict:
                raise
        if isinstance(refusal, OtherProblem):
            assert journal is not None
            reuse.append(kept := _set_aside(journal))
            _say(f"The study has changed, so its journal is now {kept}, and {journal} begins anew.")
        elif journal is not None and is_same_file(refusal.path, journal):
            kept = _set_aside(journal)
            reuse += (same := _of_this_simulator(journal, study, but=kept))
            then = f"builds on {same[0]}" if same else "starts afresh"
            _say(f"{refusal.finding} It is set aside as {kept}, and the run {then}.")
        else:
            reuse = [each for each in reuse if not is_same_file(refusal.path, each)]
            _say(f"{refusal.finding} None of its runs is used.")


def _of_this_simulator(journal: Path, study: Study, but: Path) -> list[Path]:
    """Return the latest journal that was set aside for an edit which is now undone, if any."""
    header = Problem(study.objective, named=True).header()
    for path in (_numbered(journal, number) for number in range(_last(journal), 0, -1)):
        with suppress(OSError, JournalError):
            if (
                path != but
                and has_evaluations(path)
                and not find_change(read_journal(path), header)
            ):
                return [path]
    return []


def _numbered(journal: Path, number: int) -> Path:
    return journal.with_name(f"{journal.stem}.{number}{journal.suffix}")


def _last(journal: Path) -> int:
    """Return the highest number under which this journal has been set aside, or 0."""
    pattern = re.compile(rf"{re.escape(journal.stem)}\.([1-9][0-9]*){re.escape(journal.suffix)}")
    found = filter(None, map(pattern.fullmatch, os.listdir(journal.parent)))
    return max((int(each[1]) for each in found), default=0)


def _set_aside(journal: Path) -> Path:
    """Give the journal the next number, and leave an empty one in its place."""
    kept = _numbered(journal, _last(journal) + 1)
    try:
        journal.rename(kept)
        journal.touch()
    except OSError as error:
        raise Failure(
            f"{journal} belongs to an earlier form of the study, and cannot be renamed to {kept}: "
            f"{error.strerror}. Give another path with --journal.",
            ExitCode.FAILED,
        ) from None
    return kept


def _say(text: str) -> None:
    print(f"dfo-engine: {reworded(text)}", file=sys.stderr)
