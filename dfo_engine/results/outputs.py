"""The vectors that evaluations gave, kept on disk once they would fill memory."""

import tempfile
import threading
import weakref
from typing import Any

import numpy as np

from dfo_engine._types import Vector
from dfo_engine.fit.layout import Layout

# Up to this many bytes stay in memory, so that most runs never touch the disk.
_IN_MEMORY = 2**23


class Outputs:
    """Rows of equal length, in an unnamed temporary file."""

    def __init__(self) -> None:
        #: The length of each row; None until there is one.
        self.size: int | None = None
        #: What the objective returned, of which a row is the flat form.
        self.layout: Layout | None = None
        self._count = 0
        self._file = tempfile.SpooledTemporaryFile(_IN_MEMORY)  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def add(self, vector: Vector) -> int:
        """Keep a vector, and return its row."""
        if self.size not in (None, len(vector)):
            raise ValueError(f"a row has length {len(vector)}, not {self.size}")
        with self._lock:
            self._file.seek(8 * len(vector) * self._count)
            self._file.write(vector.tobytes())
        self.size, self._count = len(vector), self._count + 1
        return self._count - 1

    def __getitem__(self, row: int | None) -> Vector:
        """Return a row; all NaN for None."""
        size = self.size or 0
        if row is None:
            return np.full(size, np.nan)
        with self._lock:
            self._file.seek(8 * size * row)
            return np.frombuffer(self._file.read(8 * size)).copy()

    def __reduce__(self) -> tuple[Any, ...]:
        return Outputs, (), [self[row] for row in range(self._count)]

    def __setstate__(self, rows: list[Vector]) -> None:
        for vector in rows:
            self.add(vector)
