"""Reading of a log of any length, a piece at a time, from its end."""

import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from dfo_engine.external.encoding import HEAD_BYTES, detect_encoding
from dfo_engine.external.numerals import DIGITS_TO_ZERO

#: The value is usually near the end, so the first reads are short. The last size caps the memory.
_WINDOW_BYTES = (1 << 20, 1 << 23, 1 << 25)
#: What two neighbouring windows share, so that a match across their border is whole in one.
_OVERLAP_BYTES = 1 << 20
#: Characters at a cut end that are left to the neighbouring window.
_MARGIN = 1 << 16
#: Digits beyond these change no float, and can make a user's pattern backtrack for hours.
_MAX_DIGITS = 400

_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\x1b\(B")
_EXCESS_DIGITS = re.compile(rf"(?<![0-9])([0-9]{{{_MAX_DIGITS}}})[0-9]+")


class Window(NamedTuple):
    """A piece of a file. Only matches within ``text[start:stop]`` are sure to be whole."""

    text: str
    start: int
    stop: int
    #: The byte of the file at which the text ends.
    end: int


def windows(path: Path) -> Iterator[Window]:
    """Yield ever longer ends of a file, and then pieces ever nearer its start."""
    size = path.stat().st_size
    for length in _WINDOW_BYTES:
        yield _window(path, size - length, size, size)
        if length >= size:
            return
    for end in range(size - length + _OVERLAP_BYTES, _OVERLAP_BYTES, _OVERLAP_BYTES - length):
        yield _window(path, end - length, end, size)


def windows_after(path: Path, window: Window) -> Iterator[Window]:
    """Yield the pieces of a file that follow `window`."""
    size, length = path.stat().st_size, _WINDOW_BYTES[-1]
    for done in range(window.end, size, length - _OVERLAP_BYTES):
        yield _window(path, done - _OVERLAP_BYTES, min(done - _OVERLAP_BYTES + length, size), size)


def read_end(path: Path, n_bytes: int) -> str:
    """Decode about the last `n_bytes` of a file, as `plain_text`."""
    size = os.path.getsize(path)
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(HEAD_BYTES))
        begin = max(size - n_bytes, 0)
        file.seek(begin if encoding == "utf-8" else begin - begin % 4)
        return plain_text(file.read().decode(encoding, "replace"))


def plain_text(text: str) -> str:
    """Return `text` with plain line ends and signs, no colours and no endless run of digits."""
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\u2212", "-").replace("\ufeff", "")
    if "\x1b" in text:
        text = _TERMINAL_CODES.sub("", text)
    if b"0" * (_MAX_DIGITS + 1) in text.encode("ascii", "replace").translate(DIGITS_TO_ZERO):
        text = _EXCESS_DIGITS.sub(r"\1", text)
    return text


def _window(path: Path, begin: int, end: int, size: int) -> Window:
    begin = max(0, begin - begin % 4)  # stay in step with UTF-16 and UTF-32
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(HEAD_BYTES))
        file.seek(begin)
        text = plain_text(file.read(end - begin).decode(encoding, "replace"))
    start = (text.find("\n", 0, _MARGIN) + 1 or _MARGIN) if begin else 0
    return Window(text, start, len(text) - _MARGIN * (end < size), end)
