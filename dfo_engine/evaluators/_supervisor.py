"""The process that starts and ends a run's children on one machine, and does nothing else.

It never runs the objective, so it can always take them down when its own parent dies, even by
SIGKILL. And on Linux it can fork them, in a hundredth of the time that a new interpreter takes.
"""

import gc
import multiprocessing
import os
import signal
import socket
import sys
from contextlib import suppress
from functools import partial
from multiprocessing.connection import Connection
from time import monotonic

import numpy.random  # here, or most of a new child's time would go to it
import psutil

from dfo_engine.evaluators._child import serve
from dfo_engine.evaluators._cores import thread_environment
from dfo_engine.evaluators._process import finish, kill_trees, launch

# Seconds for a child to flush its files, or to stop its program, before it is killed.
EXIT_GRACE = 3.0
# Seconds between checks for a dead process whose pipe is held open by one that it forked.
POLL_INTERVAL = 0.2
# macOS can lose a descriptor that its sender closes before it has arrived.
ACKNOWLEDGE = sys.platform != "linux"


class Supervisor:
    """The handle of a supervisor, which knows each child by a number."""

    def __init__(self, payload: bytes, threads: int) -> None:
        self.connection, far_end = multiprocessing.Pipe()
        self._process = launch(_supervise, far_end, thread_environment(threads))
        with suppress(OSError):  # here and below, its death shows as the end of `connection`
            self.connection.send_bytes(payload)

    def spawn(self, number: int) -> Connection:
        """Have a child started, and return the connection to it."""
        connection, far_end = multiprocessing.Pipe()
        with far_end, suppress(OSError):
            self.connection.send(("spawn", number))
            if sys.platform == "win32":
                self.connection.send(far_end)
            else:
                with _socket(self.connection) as channel:
                    socket.send_fds(channel, [b"?" if ACKNOWLEDGE else b"."], [far_end.fileno()])
                    if ACKNOWLEDGE:
                        channel.recv(1)
        return connection

    def tell(self, order: str, number: int) -> None:
        """Order a child to be interrupted or killed, or noted as one that "cleans_up"."""
        with suppress(OSError):
            self.connection.send((order, number))

    def reap(self, number: int) -> str | None:
        """Say how a dying child ended, or return None if the supervisor has died too."""
        self.tell("reap", number)
        with suppress(EOFError, OSError):
            return self.connection.recv()
        return None

    def close(self) -> str:
        """End the supervisor, once its children have had time to exit; say how it ended."""
        self.tell("close", 0)
        self.connection.close()
        return finish(self._process, 2 * EXIT_GRACE)


def _socket(connection: Connection) -> socket.socket:
    channel = socket.socket(fileno=os.dup(connection.fileno()))
    channel.setblocking(True)  # whatever default time-out the user has set
    return channel


def _supervise(parent: Connection) -> None:
    caller, grace = os.getppid(), 0.0
    children: dict[int, psutil.Process] = {}
    graceful = set()
    gc.freeze()  # or each child's collector would copy the memory that it shares
    try:
        payload = parent.recv_bytes()
        while os.getppid() == caller and not grace:
            if not parent.poll(POLL_INTERVAL):
                kill_trees(c.pid for c in children.values() if c.status() == psutil.STATUS_ZOMBIE)
                continue
            match parent.recv():
                case "spawn", number:
                    children[number] = _spawn(parent, payload, children)
                case "cleans_up", number:
                    graceful.add(number)
                case "interrupt", number:
                    children[number].send_signal(signal.SIGINT)
                case "kill", number:
                    finish(children.pop(number))
                case "reap", number:
                    parent.send(finish(children.pop(number), POLL_INTERVAL))
                case "close", _:
                    grace = EXIT_GRACE
    except (EOFError, ConnectionError):
        pass
    finally:
        for number in () if grace else graceful & children.keys():  # the caller has died
            children[number].send_signal(signal.SIGINT)
            grace = EXIT_GRACE
        deadline = monotonic() + grace
        for child in children.values():
            finish(child, deadline - monotonic())


def _spawn(parent: Connection, payload: bytes, others: dict[int, psutil.Process]) -> psutil.Process:
    if sys.platform == "win32":
        connection = parent.recv()
    else:
        with _socket(parent) as channel:
            mark, (descriptor,), *_ = socket.recv_fds(channel, 1, 1)
            if mark == b"?":
                channel.send(b".")
        connection = Connection(descriptor)
    if sys.platform != "linux":
        return launch(partial(serve, payload), connection, {})
    if pid := os.fork():  # safe, since the objective has loaded no library here
        connection.close()
        return psutil.Process(pid)
    os.setsid()
    parent.close()
    others.clear()  # not this process's to stop
    numpy.random.seed()  # noqa: NPY002, or all children would draw the same numbers
    serve(payload, connection)
    sys.exit()
