"""Back ends that turn points into outcomes.

An evaluator holds only settings, so one object serves many runs.

An ``np.memmap`` goes to the workers as its file's name, and what they write to it stays with them.
A dask worker that does not see the file gets a copy, as does an executor other than
``ProcessPoolExecutor``.

A serial replay limits BLAS as its parallel run did, since rounding depends on the number of
threads. In the processes of your own executor, that limit reaches neither the programs that the
objective starts nor the libraries that it first imports during a call. ``dask worker`` sets a limit
of one thread, so set ``OMP_NUM_THREADS=1`` elsewhere if values must agree to the last bit. Such
processes cannot be stopped either: after Ctrl-C or a lost race, their evaluations run to the end.

An objective can enforce a time-out itself, on any evaluator, through a method
``with_timeout(seconds)`` that returns a copy which raises ``TimeoutError``. Before its process is
killed for any reason, such an objective gets a ``KeyboardInterrupt`` and three seconds to clean up.
"""

from dfo_engine.evaluators.dask import DaskEvaluator
from dfo_engine.evaluators.joblib import JoblibEvaluator
from dfo_engine.evaluators.serial import SerialEvaluator

__all__ = ["DaskEvaluator", "JoblibEvaluator", "SerialEvaluator"]
