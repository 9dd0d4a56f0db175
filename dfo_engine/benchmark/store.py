"""Finished runs on disk, one JSON file each; docs/studies.rst gives the format."""

import dataclasses
import json
import os
import uuid
from pathlib import Path

from dfo_engine.benchmark.run import Run

#: Part of every key. Raise it when the fields, or the way runs are counted, change.
FORMAT = 2


def _read(path: Path) -> Run:
    try:
        record = json.loads(path.read_text(encoding="utf-8"))
        version = record.pop("format")
        if version in (1, FORMAT):  # format 1 lacks the fields that have defaults
            progress = tuple((int(e), int(r), float(f)) for e, r, f in record.pop("progress"))
            record = {k: tuple(v) if isinstance(v, list) else v for k, v in record.items()}
            return Run(progress=progress, **record)
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is not a stored run ({error}); delete it.") from error
    raise ValueError(
        f"{path} has format {version!r}, and this dfo_engine reads up to {FORMAT}; upgrade it."
    )


def load(store: Path, key: str) -> Run | None:
    """Return the run kept under `key`; None if it is missing or damaged."""
    try:
        return _read(store / f"{key}.run.json")
    except (FileNotFoundError, ValueError):
        return None


def save(store: Path, key: str, run: Run) -> None:
    """Keep `run` under `key`. The file appears whole or not at all."""
    record = {"format": FORMAT, **dataclasses.asdict(run)}
    draft = store / f"{uuid.uuid4().hex}.tmp"
    try:
        draft.write_text(json.dumps(record, allow_nan=False) + "\n", encoding="utf-8")
        draft.replace(store / f"{key}.run.json")
    finally:
        draft.unlink(missing_ok=True)


def read_store(store: str | os.PathLike[str]) -> list[Run]:
    """Return every run in a store, those of earlier settings and code included.

    Parameters
    ----------
    store : path
        The directory given to `run_study`.

    Returns
    -------
    list of Run
    """
    return [_read(p) for p in sorted(Path(store).iterdir()) if p.name.endswith(".run.json")]
