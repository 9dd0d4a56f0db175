"""Evaluation in processes on this machine."""

from collections.abc import Iterator
from contextlib import closing, contextmanager

from dfo_engine._pace import Pace
from dfo_engine.evaluators._children import Children
from dfo_engine.evaluators._cores import check_workers, thread_share
from dfo_engine.evaluators._dispatch import Dispatcher
from dfo_engine.evaluators._objective import Objective
from dfo_engine.evaluators._payload import pack, unloadable
from dfo_engine.evaluators.base import Evaluator, Pool


class JoblibEvaluator(Evaluator):
    """Evaluate in processes on this machine, which last for the whole run.

    Each worker receives the objective once. A time-out or a crash replaces one worker and
    leaves the others running. The objective may open a process pool of its own; one that spawns
    needs the script's ``__main__`` guard, as it does in a serial run.

    Parameters
    ----------
    workers : int, default -1
        The number of processes; -1 means one a core.

    Examples
    --------
    >>> from dfo_engine import minimize
    >>> result = minimize(lambda x: x @ x, [1.0, 2.0], evaluator=JoblibEvaluator(2))
    """

    def __init__(self, workers: int = -1) -> None:
        self._workers = check_workers(workers)

    def __repr__(self) -> str:
        return f"JoblibEvaluator(workers={self._workers})"

    @property
    def workers(self) -> int:
        """How many evaluations it runs at once."""
        return self._workers

    def _for_width(self, workers: int) -> Evaluator:
        return self if workers >= self._workers else JoblibEvaluator(workers)

    @contextmanager
    def _open(self, objective: Objective, pace: Pace) -> Iterator[Pool]:
        payload, threads = pack(objective, self._workers), thread_share(self._workers)
        with closing(Children(payload, self._workers, threads, pace.is_watched)) as children:
            if failure := children.load():
                raise unloadable(failure.why)
            yield Dispatcher(children, pace)
