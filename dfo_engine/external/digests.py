"""Digests of what files hold, by which a journal knows that they have changed."""

import hashlib
import os
from collections.abc import Collection, Iterator
from pathlib import Path

#: Of a file with more blocks than this, as many are read, evenly spread.
_BLOCK_BYTES, _MAX_BLOCKS = 1 << 20, 256
#: What tools leave in a directory without changing what a program finds there.
_IGNORED = {"__pycache__", ".git", ".DS_Store", "Thumbs.db"}


def content_digest(path: Path, name: str, unused: Collection[str]) -> str:
    """Digest a file, or a directory that is copied as `name`, less the `unused` names."""
    digest = hashlib.sha256()
    for file in _files(path):
        inner = (Path(name) / file.relative_to(path)).as_posix()
        if inner not in unused:
            digest.update(os.fsencode(inner))
            for block in _blocks(file):
                digest.update(block)
    return digest.hexdigest()[:16]


def _files(path: Path) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    for parent, directories, names in os.walk(path, followlinks=True):
        directories[:] = sorted(set(directories) - _IGNORED)
        yield from (Path(parent, name) for name in sorted(set(names) - _IGNORED))


def _blocks(path: Path) -> Iterator[bytes]:
    if not (path.is_file() and os.access(path, os.R_OK)):  # a program may be executable only
        return
    size = path.stat().st_size
    yield b" %d " % size
    stride = max(_BLOCK_BYTES, (size - _BLOCK_BYTES) // (_MAX_BLOCKS - 1))
    with path.open("rb") as file:
        for offset in range(0, size, stride):
            file.seek(offset)
            yield file.read(_BLOCK_BYTES)
