"""Evaluation on a dask cluster. dask itself is imported on first use."""

import reprlib
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

from dfo_engine import _checks
from dfo_engine._pace import Pace
from dfo_engine.evaluators._cores import check_workers, core_count
from dfo_engine.evaluators._dispatch import Dispatcher
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._payload import pack
from dfo_engine.evaluators.base import Evaluator, Pool

if TYPE_CHECKING:
    from distributed import Client


def is_client(value: object) -> bool:
    """Tell whether `value` is a dask Client, without importing dask."""
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(value, distributed.Client)


class DaskEvaluator(Evaluator):
    """Evaluate on a dask cluster: your own, or a local one that lasts for the run.

    Workers may join and leave during the run. Each receives the objective once, and the points
    of one that dies are run again.

    Parameters
    ----------
    client : distributed.Client, optional
        The client of your cluster; it is left open. Without one, each run starts a cluster on
        loopback and closes it.
    workers : int, optional
        The most evaluations at once. The default, and -1, mean every thread of your cluster, or
        one a core on a local cluster.
    isolate : {"auto", True, False}, default "auto"
        True evaluates in child processes of the workers, and False in the workers' own threads.
        "auto" takes the threads only for an objective that needs dask's objects, or what has
        been set up in a worker's modules.

    Notes
    -----
    With "auto", each worker reads the objective's code before the first evaluation, and logs its
    choice to the logger ``dfo_engine``. It takes the threads in three cases:

    * The objective holds one of dask's objects, such as a ``Semaphore`` or an actor, or only the
      worker can unpickle it.
    * Its code names such a class, ``get_worker`` or ``get_client``. With a ``timeout`` it runs in
      children, with a warning, and moves to the threads if one of those calls fails.
    * It uses a module whose variables in the worker differ from a fresh child's. With a ``timeout``
      it runs in children that get a copy of those variables, and a warning names any that cannot
      be copied.

    This cannot tell a set-up from scratch data that an earlier call left behind, so pass True for
    an objective that keeps such data and is not thread-safe. In installed packages it sees only
    numbers, texts and arrays that the code names. Pass False if you have set up any other object
    there, or state in compiled code, the standard library, NumPy or pandas. A plugin sets up every
    worker, whereas ``client.run`` misses those that join later.

    In a thread, a crash costs the worker. A time-out frees the slot and, on Linux, kills the
    programs that the call started, but the call itself gets a ``KeyboardInterrupt`` only when it
    next runs Python code. Time spent waiting for a ``Semaphore`` counts.

    A worker's ``memory_limit`` and the dashboard do not cover the children. Evaluations of under
    two seconds share a task, so the dashboard shows fewer tasks than evaluations. A point under
    which four workers die is a "crash". A worker that cannot load the objective is left out with a
    warning; if it is the first, the run raises. Pass the client itself and not its
    ``get_executor()``, on which one crash costs several workers.

    Examples
    --------
    >>> from dfo_engine import minimize
    >>> result = minimize(lambda x: x @ x, [1.0, 2.0], evaluator=DaskEvaluator(workers=2))
    """

    def __init__(
        self,
        client: "Client | None" = None,
        *,
        workers: int | None = None,
        isolate: bool | Literal["auto"] = "auto",
    ) -> None:
        if client is not None and not is_client(client):
            raise TypeError(
                f"client is {reprlib.repr(client)}; it must be a dask Client or None. For a "
                "cluster or an address, pass Client(it); for a count, pass workers=."
            )
        _checks.choice("isolate", isolate, ("auto", True, False))
        self._client = client
        self._isolate = isolate if isolate == "auto" else bool(isolate)
        self._workers = None if workers is None else check_workers(workers)
        if workers == -1:
            self._workers = None

    def __repr__(self) -> str:
        client = "" if self._client is None else f"{self._client!r}, "
        isolate = "" if self._isolate == "auto" else f", isolate={self._isolate}"
        return f"DaskEvaluator({client}workers={self._workers}{isolate})"

    @property
    def workers(self) -> int:
        """How many evaluations it runs at once.

        For your own cluster this counts the threads that it has or has asked for, and is 1 if
        there are none yet.
        """
        if self._workers is not None:
            return self._workers
        if self._client is None:
            return core_count()
        _check_usable(self._client)
        return max(1, sum(self._client.nthreads().values()), _requested(self._client.cluster))

    def _for_width(self, workers: int) -> Evaluator:
        workers = min(workers, self._workers or workers)
        return DaskEvaluator(self._client, workers=workers, isolate=self._isolate)

    @contextmanager
    def _open(self, objective: Objective, pace: Pace) -> Iterator[Pool]:
        payload = cache(lambda share: pack(objective, (self._workers or 2) if share else 1, share))
        payload(True)  # to refuse what cannot be sent before anything starts

        from dfo_engine.evaluators._dask.backend import DaskBackend
        from dfo_engine.evaluators._dask.local import local_cluster

        with ExitStack() as stack:
            client, spread = self._client, None
            if client is None:
                client, spread = stack.enter_context(local_cluster(self.workers))
            _check_usable(client)
            cap = self._workers or sys.maxsize
            backend = DaskBackend(client, payload, pace, cap, self._isolate, spread)
            yield Dispatcher(stack.enter_context(closing(backend)), pace)


def _check_usable(client: "Client") -> None:
    if client.asynchronous:
        raise ValueError(
            "evaluator is an asynchronous dask Client; pass one made with asynchronous=False."
        )
    if client.status != "running":
        raise ValueError(f"evaluator is a dask Client that is {client.status}; pass an open one.")


def _requested(cluster: object) -> int:
    """Count the threads that a cluster was scaled to, such as jobs still in a batch queue."""
    import dask

    def threads(spec: dict[str, Any]) -> int:
        options = spec.get("options", {})
        section = options.get("config_name") or getattr(spec.get("cls"), "config_name", None)
        cores = options.get("cores") or dask.config.get(f"jobqueue.{section}.cores", None)
        return options.get("nthreads") or cores or 1

    return sum(map(threads, getattr(cluster, "worker_spec", {}).values()))
