"""What the numerics may take from the machine: memory and BLAS threads."""

from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path

import psutil
from threadpoolctl import ThreadpoolController

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
_OTHER_SURROGATE = (
    'Use fewer variables or points, or minimize with surrogate="auto" or surrogate=None.'
)


def require_memory(n_floats: int, what: str, remedy: str = _OTHER_SURROGATE) -> None:
    """Raise ValueError if `what`, which holds `n_floats` doubles, cannot fit on this machine."""
    needed, limit = 8 * n_floats, _memory_limit()
    if needed > limit:
        raise ValueError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory and this machine has "
            f"{limit / 1e9:,.1f} GB. {remedy}"
        )


def one_blas_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread.

    The work is many small products, which threads slow down on a machine busy with evaluations.
    It also keeps rounding, and so the run, independent of the number of cores.
    """
    return _controller().limit(limits=1, user_api="blas")


@cache
def _memory_limit() -> int:
    total: int = psutil.virtual_memory().total
    with suppress(OSError, ValueError):  # not in a container, or the file says "max"
        total = min(total, int(_CONTAINER_LIMIT.read_text()))
    return total


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # scans the loaded libraries, which takes milliseconds
