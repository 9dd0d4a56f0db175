"""Mistakes that TOML lets pass: a key below the wrong header, and a backslash that escapes."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from dfo_engine.cli.cluster import OWN_KEYS
from dfo_engine.cli.limits import OUTPUT_KEYS
from dfo_engine.cli.parameters import PARAMETER_KEYS
from dfo_engine.cli.toml_file import BACKSLASH_HINT
from dfo_engine.external import compare_keys, experiment_keys
from dfo_engine.external.keys import listed

# In "C:\temp\new" TOML finds a tab and a line break, and in "misfit\b" a backspace.
_ACCIDENTAL_ESCAPES = re.compile(r"[\b\f]|\S[\t\n\r]\w")
_PATH_KEYS = ("templates", "files", "stdin", "result_file", "workdir", "journal", "file")
_NESTED = ("experiment", "compare", "output", "data", "outputs")
_EXPERIMENT_KEYS = (*experiment_keys.KEYS, "parameters")


def refuse_misplaced_keys(
    table: Mapping[str, Any], known: Collection[str], within: str = ""
) -> None:
    """Raise for a key of the study that TOML has put into the table of a header above it."""
    if stray := table.keys() & compare_keys.KEYS.keys() - {"name"}:
        raise ValueError(f"{min(stray)} is for one series, so put it below [[{within}compare]].")
    for header, keys, own in _tables(table, within):
        for key in keys if isinstance(keys, dict) else ():
            if key not in own and (key in known or (within and key in _EXPERIMENT_KEYS)):
                remedy = "Move it to the top"
                if header.endswith("compare]]") and key == "pattern":
                    remedy = "Write it as output = { pattern = '...' }"
                elif within and key in _EXPERIMENT_KEYS:
                    remedy = "Move it up, to just below [[experiment]]"
                raise ValueError(
                    f"{key} stands below {header}, so TOML puts it in that table. {remedy}."
                )
    for experiment in listed(table.get("experiment", ())):
        if isinstance(experiment, dict):
            refuse_misplaced_keys(experiment, known, "experiment.")


def refuse_accidental_escapes(table: Mapping[str, Any], prefix: str = "") -> None:
    """Raise if a path or a pattern holds what a backslash before a letter turned into."""
    for key, value in table.items():
        if key == "command":
            steps = value if any(isinstance(each, list) for each in listed(value)) else [value]
            # A word with spaces, or a whole command in one string, may be a script of many lines.
            texts = [
                word
                for step in steps
                for k, word in enumerate(listed(step))
                if " " not in str(word) or (k == 0 and word is not step)
            ]
        elif key in _PATH_KEYS and not prefix.endswith("outputs."):
            texts = listed(list(value.values()) if isinstance(value, dict) else value)
        elif key in ("pattern", "after") and isinstance(value, str):
            texts = [value] * ("\b" in value)
        else:
            texts = []
            for each in listed(value) if key in _NESTED or prefix.endswith("outputs.") else ():
                if isinstance(each, dict) and prefix.count(".") < len(_NESTED):
                    refuse_accidental_escapes(each, f"{prefix}{key}.")
        for text in texts:
            if isinstance(text, str) and _ACCIDENTAL_ESCAPES.search(text):
                raise ValueError(
                    f"{prefix}{key} holds a control character, in {text!r}. {BACKSLASH_HINT}"
                )


def _tables(table: Mapping[str, Any], within: str) -> Iterator[tuple[str, Any, Collection[str]]]:
    """Yield each header, the keys below it, and those that belong there."""
    for name, own in (("parameters", PARAMETER_KEYS), ("outputs", OUTPUT_KEYS)):
        entries = table[name] if isinstance(table.get(name), dict) else {}
        loose = {key: value for key, value in entries.items() if not isinstance(value, dict)}
        yield f"[{within}{name}]", loose, ()
        yield from ((f"[{within}{name}.{key}]", each, own) for key, each in entries.items())
    for each in listed(table.get("compare")):
        yield f"[[{within}compare]]", each, compare_keys.KEYS
    for each in listed(table.get("experiment")):
        yield "[[experiment]]", each, _EXPERIMENT_KEYS
    yield "[cluster]", table.get("cluster"), OWN_KEYS
