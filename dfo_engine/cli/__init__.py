"""The ``dfo-engine`` command."""

import argparse
import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence

from dfo_engine._version import __version__
from dfo_engine.cli.exit_codes import ExitCode, Failure
from dfo_engine.cli.wording import reworded

__all__ = ["main"]

#: Each is a module of this package, with `add_arguments(parser)` and `run(arguments)`.
_COMMANDS = {
    "check": "Run a study's start once, and show what was written and read.",
    "run": "Fit or minimise the output of a program, as a study file describes it.",
    "show": "Summarise and plot a journal, also while its run goes on.",
    "bench": "Compare solvers on test problems.",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, by default that of the process, and return its exit code."""
    words = sys.argv[1:] if argv is None else list(argv)
    arguments = _parser(words[0] if words else None).parse_args(words)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a Greek name in an ASCII locale
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            code = arguments.run_command(arguments)
        sys.stdout.flush()
        return int(code)
    except Failure as failure:
        print(f"dfo-engine: error: {failure}", file=sys.stderr)
        return int(failure.code)
    except KeyboardInterrupt:
        print("dfo-engine: interrupted", file=sys.stderr)
        return int(ExitCode.INTERRUPTED)
    except BrokenPipeError:  # as with `| head`; Python would fail again when it flushes at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(ExitCode.FAILED)


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    """Import only the `chosen` command, so that a study does not load the benchmark."""
    parser = argparse.ArgumentParser(
        prog="dfo-engine", description="Minimise expensive black-box functions without derivatives."
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name, summary in _COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if name == chosen:
            module = importlib.import_module(f"{__name__}.{name}")
            module.add_arguments(command)
            command.set_defaults(run_command=module.run)
    return parser


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    """Print a warning; of a traceback in it only the exception, as the frames are all ours."""
    text, _marker, trace = str(message).partition("Traceback (most recent call last)")
    exception = trace.rstrip().rpartition("\n")[2].partition(": ")[2]
    print(f"dfo-engine: warning: {reworded(text)}{exception}", file=sys.stderr)
