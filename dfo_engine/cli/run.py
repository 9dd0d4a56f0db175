"""``dfo-engine run``: fit or minimise the output of a program, as a study file describes it."""

import argparse
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from scipy.optimize import OptimizeResult

from dfo_engine import Status
from dfo_engine.cli.cluster import client_of
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.exports import add_export_arguments, check_exports, export
from dfo_engine.cli.journals import solve_with_earlier_runs
from dfo_engine.cli.study import open_study
from dfo_engine.cli.summary import as_json, as_text, best_path
from dfo_engine.cli.wording import reword
from dfo_engine.external import CommandError

_EXIT_CODES = {
    Status.CONVERGED: ExitCode.SUCCESS,
    Status.TARGET_REACHED: ExitCode.SUCCESS,
    Status.FAILURES: ExitCode.FAILED,
    Status.JOURNAL_FAILED: ExitCode.FAILED,
    Status.MAX_EVALS: ExitCode.OUT_OF_BUDGET,
    Status.MAX_TIME: ExitCode.OUT_OF_BUDGET,
    Status.INFEASIBLE: ExitCode.INFEASIBLE,
    Status.INTERRUPTED: ExitCode.INTERRUPTED,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.epilog = (
        "Exit codes: 0 converged or reached f_target, 1 failed, 2 bad input, 3 out of budget, "
        "4 stopped without converging, 5 no point met the constraints, 130 Ctrl-C, 143 SIGTERM."
    )
    parser.add_argument("study", type=Path, help="the study, a .toml file")
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")
    add_export_arguments(parser)
    journal = parser.add_mutually_exclusive_group()
    journal.add_argument(
        "--journal",
        metavar="FILE",
        type=Path,
        help="the journal to write and resume from (default: STUDY.jsonl, beside the study)",
    )
    journal.add_argument("--no-journal", action="store_true", help="neither record nor resume")
    parser.add_argument(
        "--verify-journal",
        action="store_true",
        help="before resuming, run the best recorded point again, and refuse a different result",
    )
    overrides = parser.add_argument_group("in place of the study's settings")
    overrides.add_argument("--max-evals", metavar="N", type=int, help="evaluations in all")
    overrides.add_argument("--workers", metavar="N", type=int, help="evaluations at once")
    overrides.add_argument("--scheduler", metavar="ADDRESS", help="a dask scheduler to use")


def run(arguments: argparse.Namespace) -> int:
    """Run or resume the study, and print the best parameters."""
    study = open_study(arguments.study)
    journal = None if arguments.no_journal else arguments.journal or study.journal
    best = best_path(journal or study.journal)
    check_exports(arguments)
    options: dict[str, Any] = {"journal": journal, "verify_journal": arguments.verify_journal}
    for key in ("max_evals", "workers"):
        if getattr(arguments, key) is not None:
            options[key] = getattr(arguments, key)
    options["progress"] = not arguments.quiet and sys.stderr.isatty()
    if not arguments.quiet:
        _announce(journal)
        if not options["progress"]:  # a bar would fill a batch job's log with carriage returns
            options["callback"] = _log_progress

    with _signals_as_interrupts() as received:
        try:
            with client_of(study.cluster, arguments.scheduler) as client:
                solve = partial(study.solve, best, evaluator=client, **options)
                result = solve_with_earlier_runs(solve, study, journal, arguments.verify_journal)
        except KeyboardInterrupt:  # before the run began
            print("dfo-engine: interrupted", file=sys.stderr)
            return 128 + received[0] if received else ExitCode.INTERRUPTED
        except Failure as failure:  # such as a lost cluster
            so_far = getattr(failure.__context__, "result", None)
            if so_far is not None and not isinstance(failure.__context__, CommandError):
                reword(so_far)
                print(as_text(so_far, journal, best), file=sys.stderr)
            raise
        if result.status == Status.INTERRUPTED:
            cause = signal.Signals(received[0]).name if received else "Ctrl-C"
            resume = " The same command resumes the run." if journal else ""
            result.message = f"Interrupted by {cause}.{resume}"
            result.message += "" if result.get("feasible", True) else " No point was feasible."
        print((as_json if arguments.json else as_text)(result, journal, best))
    export(arguments, result, study.path.stem, journal)
    if result.status == Status.INTERRUPTED and received:
        return 128 + received[0]
    return _EXIT_CODES.get(result.status, ExitCode.NOT_CONVERGED)


def _announce(journal: Path | None) -> None:
    if journal is not None:
        resuming = journal.is_file() and journal.stat().st_size > 0
        print(f"{'Resuming from' if resuming else 'Recording to'} {journal}", file=sys.stderr)


def _log_progress(intermediate_result: OptimizeResult) -> None:
    now = intermediate_result
    best = f"cost {now.cost:.8g}" if "cost" in now else f"{now.fun:.8g}"
    best = f"best {best}" if now.get("feasible", True) else f"infeasible by {now.maxcv:.3g}"
    line = f"iteration {now.nit}: {best} after {now.nfev} evaluations"
    with suppress(OSError):  # a lost log must not end the run
        print(line + (f", {now.n_failed} failed" if now.n_failed else ""), file=sys.stderr)


@contextmanager
def _signals_as_interrupts() -> Iterator[list[int]]:
    """Treat a batch system's SIGTERM, and a closed terminal, like Ctrl-C; list what arrives."""
    received: list[int] = []

    def interrupt(number: int, _frame: object) -> None:
        received.append(number)
        if len(received) == 1:  # a repeat would break into the clean-up
            raise KeyboardInterrupt

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in ("SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number is not None and signal.getsignal(number) == signal.SIG_DFL:  # not if nohup
                previous[number] = signal.signal(number, interrupt)
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
