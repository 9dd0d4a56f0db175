"""Numbers as text: little-endian doubles in base 64."""

import base64

import numpy as np

from dfo_engine._types import Vector


def pack(numbers: Vector) -> str:
    """Return numbers as text, to the last bit."""
    return base64.b64encode(numbers.astype("<f8").tobytes()).decode()


def unpack(text: str) -> Vector:
    """Undo `pack`."""
    return np.frombuffer(base64.b64decode(text), "<f8").astype(np.float64)
