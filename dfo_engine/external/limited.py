"""The outputs of a program that a run may limit: where each stands, and how it is read."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dfo_engine._outcome import CONSTRAINT
from dfo_engine._types import Vector
from dfo_engine.external.compare import table_reader
from dfo_engine.external.compare_keys import OUTPUT_KEYS
from dfo_engine.external.inputs import inner_name
from dfo_engine.external.keys import check_table, shown
from dfo_engine.external.output import read_value, value_pattern

#: Those of a compared output, which has positions as well.
KEYS = {key: kind for key, kind in OUTPUT_KEYS.items() if key != "along"}


def read_outputs(tables: Any, result_file: str | None) -> dict[str, "Output"]:
    """Check the argument ``outputs``."""
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise TypeError(
            f"outputs is {shown(tables)}; it must have a dict for each name, such as "
            "{'stress': {'pattern': 'stress ='}}."
        )
    for name in tables:
        if not isinstance(name, str) or not name.strip() or name.startswith(CONSTRAINT):
            raise ValueError(f"outputs has the name {name!r}; call it something else.")
    return {name: Output(f"outputs.{name}", keys, result_file) for name, keys in tables.items()}


class Output:
    """One number, or one column of a table."""

    def __init__(self, key: str, keys: Mapping[str, Any], result_file: str | None) -> None:
        check_table(keys, KEYS, required=[], prefix=f"{key}.")
        if not keys.keys() & {"pattern", "column", "file"}:
            raise ValueError(f"{key} does not say where it stands; give it a pattern or a column.")
        if "column" not in keys and (extra := keys.keys() - {"file", "pattern", "factor"}):
            raise ValueError(f"{key}.{min(extra)} is for a table, so give {key}.column too.")
        #: Its file; None for standard output.
        self.file = inner_name(keys["file"], f"{key}.file") if "file" in keys else result_file
        self._factor = float(keys.get("factor", 1))
        self._reader = table_reader(keys, key) if "column" in keys else None
        self._pattern = None
        if self._reader is None and "pattern" in keys:
            self._pattern = value_pattern(keys["pattern"], f"{key}.pattern")
        how = [getattr(keys.get(k), "pattern", keys.get(k)) for k in ("column", "after", "pattern")]
        #: All on which its values depend, in the same words everywhere.
        self.identity = ascii([self.file, self._factor, *how])

    def read(self, path: Path) -> float | Vector:
        """Return the number or the column, or raise a ValueError that says why there is none."""
        if self._reader is None:
            return read_value(path, self._pattern) * self._factor
        return self._reader.read(path, is_output=True).columns[0] * self._factor
