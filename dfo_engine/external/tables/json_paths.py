"""Columns of a JSON document, each named by a path such as ``wells.B1``."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfo_engine.external.tables.cells import Cells, Column, folded
from dfo_engine.space.names import suggest

_Index: TypeAlias = tuple[int, ...]
_START = re.compile(r"^[^\S\n]*(?=[{\[])", re.MULTILINE)


class _Leaves(NamedTuple):
    """What a path leads to, by the index in each list that it runs through."""

    values: dict[_Index, Any]
    #: The part of the path that leads to each of those lists.
    lists: tuple[str, ...]


def parse(text: str, first: int, *, in_log: bool = False) -> Any:
    """Return the document, or the list of them if there are several, as in JSON Lines.

    With `in_log`, other lines may stand around them.
    """
    decoder, documents, end = json.JSONDecoder(), [], 0
    try:
        while start := _START.search(text, end):
            if not in_log and text[end : start.start()].strip():
                break
            try:
                document, end = decoder.raw_decode(text, start.end())
                documents += [document] * (isinstance(document, dict) or not in_log)
            except json.JSONDecodeError as error:
                if not in_log:
                    raise
                end = max(error.pos, start.end() + 1)
        if not documents or (not in_log and text[end:].strip()):
            return json.loads(text)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at")
        raise ValueError(f"line {error.lineno + first - 1}: it is not JSON ({cause})") from None
    except RecursionError:
        raise ValueError("its brackets are nested too deeply") from None
    return documents[0] if len(documents) == 1 else documents


def json_cells(document: Any, columns: Sequence[Column]) -> Cells:
    """Return a row for each value of the first column, and beside it those of the others."""
    paths = [each if isinstance(each, str) else f"*.{each - 1}" for each in columns]
    rows = _leaves(document, paths[0])
    if not rows.values:
        raise ValueError(f"{paths[0]!r} is an empty list")
    parent = paths[0].rpartition(".")[0]
    picked = [_beside(rows, document, path, parent) for path in paths]

    def others() -> dict[str, list[str]]:
        found = {}
        for key in dict.fromkeys(_keys(document, paths[0].split("."))):
            if key not in paths and key.rpartition(".")[2] not in paths:
                with suppress(ValueError):
                    found[key] = _beside(rows, document, key, "")
        return found

    return Cells(picked, np.arange(1, len(rows.values) + 1), others, "entry")


def _beside(rows: _Leaves, document: Any, path: str, parent: str) -> list[str]:
    """Return a path's value for each row. It is sought beside the rows, then further out."""
    while parent:
        with suppress(ValueError):
            _leaves(document, f"{parent}.{path}")
            path = f"{parent}.{path}"
            break
        parent = parent.rpartition(".")[0]
    leaves = _leaves(document, path)
    # Lists that both paths run through have the same index. Other lists pair from the inside.
    pairs = enumerate(zip(rows.lists, leaves.lists, strict=False))
    shared = next((k for k, (a, b) in pairs if a != b), min(len(rows.lists), len(leaves.lists)))
    own = len(leaves.lists) - shared
    indices = [index[:shared] + index[max(len(index) - own, shared) :] for index in rows.values]
    matrix = next((a for a, b in pairwise(rows.lists) if b == f"{a}.*".lstrip(".")), None)
    if own and matrix is not None and len({*indices}) < len(indices):
        raise ValueError(
            f"{matrix or 'the document'!r} holds several lists. End the path in .0 for the first, "
            "or in .*.0 for the first entry of each"
        )
    if not set(indices) <= leaves.values.keys() or (own and len({*indices}) < len(leaves.values)):
        raise ValueError(
            f"the {len(leaves.values)} values of {path!r} do not pair with the "
            f"{len(rows.values)} of the column"
        )
    return [_cell(leaves.values[index], path) for index in indices]


def _leaves(document: Any, path: str) -> _Leaves:
    nodes: dict[_Index, Any] = {(): document}
    rest, done, lists = re.sub(r"\[(-?\d+|\*)\]", r".\1", path).lstrip(".").split("."), "", []
    while True:
        known = [node for node in nodes.values() if node is not None]
        is_list = any(isinstance(node, list) for node in known)
        if is_list and rest and re.fullmatch(r"-?\d+", rest[0]):
            k = int(key := rest.pop(0))
            if not all(isinstance(node, list) and -len(node) <= k < len(node) for node in known):
                raise ValueError(f"{done or 'the document'!r} has no entry {k}, counted from 0")
            nodes = {index: node and node[k] for index, node in nodes.items()}
        elif is_list:
            rest = rest[rest[:1] == ["*"] :]
            lists.append(done)
            entries = {i: node if isinstance(node, list) else [node] for i, node in nodes.items()}
            nodes = {(*i, k): each for i, node in entries.items() for k, each in enumerate(node)}
            key = "*"
        elif rest and nodes:
            key, rest = _next_key(known, rest, done)
            nodes = {i: n.get(key) if isinstance(n, dict) else None for i, n in nodes.items()}
        else:
            return _Leaves(nodes, tuple(lists))
        done = f"{done}.{key}" if done else key


def _next_key(nodes: Sequence[Any], rest: list[str], done: str) -> tuple[str, list[str]]:
    """Return the key that a path goes on with, which may hold dots itself, and what is left."""
    keys = dict.fromkeys(key for node in nodes if isinstance(node, dict) for key in node)
    for count in range(len(rest), 0, -1):
        name = ".".join(rest[:count])
        same = [name] if name in keys else [key for key in keys if folded(key) == folded(name)]
        if len(same) == 1:
            return same[0], rest[count:]
    within = f"{done.removesuffix('.*')!r}" if done.strip("*") else "the document"
    hint = f". {suggest(rest[0], list(keys))}" if keys else ""
    raise ValueError(f"{within} has no key {rest[0]!r}{hint}")


def _keys(node: Any, path: list[str], done: str = "") -> Iterator[str]:
    """Yield the path of each key of the objects that `path` runs through."""
    while isinstance(node, list) and node:
        node = node[0]
    if isinstance(node, dict) and path:
        yield from (done + key for key in node)
        yield from _keys(node.get(path[0]), path[1:], f"{done}{path[0]}.")


def _cell(value: Any, path: str) -> str:
    if isinstance(value, dict):
        first = f", as in '{path}.{next(iter(value))}'" if value else ""
        raise ValueError(f"{path!r} holds an object. Go on to one of its keys{first}")
    if isinstance(value, float):
        return f"{value:.17e}"  # so that no point can be taken for a mark of thousands
    return "" if value is None else value.strip() if isinstance(value, str) else json.dumps(value)
