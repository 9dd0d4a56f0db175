"""The process in which the objective runs."""

import multiprocessing
import os
import pickle
import signal
import sys
import traceback
from contextlib import suppress
from multiprocessing.connection import Connection

from dfo_engine.evaluators._objective import describe, times_itself
from dfo_engine.evaluators._payload import unpack
from dfo_engine.evaluators._report import NeedsWorker, Unloadable, evaluate_encoded, report_of


def serve(payload: bytes, connection: Connection) -> None:
    """Load the objective, say so, and answer each job with a report."""
    if sys.platform != "win32":
        os.set_inheritable(connection.fileno(), False)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # even if the caller ignores it
    with suppress(EOFError, ConnectionError, KeyboardInterrupt):
        try:
            objective, script = unpack(payload)
        except TypeError as error:
            connection.send(Unloadable(describe(error.__cause__ or error)))
            return
        script.impersonate()
        connection.send((os.getpid(), times_itself(objective.fun) and os.name == "posix"))
        while job := connection.recv():
            if callable(job):
                connection.send(job(objective))
                continue
            outcome = evaluate_encoded(objective, *job)
            for stream in (sys.stdout, sys.stderr):  # a later kill would lose what fun printed
                with suppress(Exception):
                    stream.flush()
            report = report_of(outcome)
            update = NeedsWorker(report) if _asked_for_dask(outcome.error) else report
            connection.send_bytes(pickle.dumps(update))
    for child in multiprocessing.active_children():  # the exit would wait for the objective's pool
        child.terminate()


def _asked_for_dask(error: BaseException | None) -> bool:
    """Tell whether an exception began in one of dask's functions that work only in a worker."""
    if error is None or (distributed := sys.modules.get("distributed")) is None:
        return False
    names = ("get_worker", "get_client", "secede")
    codes = {getattr(distributed, name).__code__ for name in names}
    chain = filter(None, (error, error.__cause__, error.__context__))
    return any(f.f_code in codes for e in chain for f, _ in traceback.walk_tb(e.__traceback__))
