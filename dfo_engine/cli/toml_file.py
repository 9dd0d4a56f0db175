"""Reading of TOML as editors really save it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from dfo_engine.external.encoding import detect_encoding

_STRING_OR_COMMENT = re.compile(r"""'[^'\n]*'|"(?:\\.|[^"\\\n])*"|#.*""")
#: Characters of a line that an error quotes.
_QUOTED = 300
BACKSLASH_HINT = (
    "Between double quotes a backslash starts an escape. Put Windows paths and patterns in single "
    r"quotes, as in 'C:\runs\sim.exe', or use forward slashes."
)


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a file in UTF-8, UTF-16 or UTF-32, or raise a ValueError that gives the remedy."""
    text = _decode(path.read_bytes())
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        position = re.search(r"at line (\d+)", str(error))
        lines = text.split("\n") if position else text.rstrip().split("\n")
        line = lines[int(position[1]) - 1 if position else -1].strip()
        line = line if len(line) <= _QUOTED else f"{line[:_QUOTED]}..."
        raise ValueError(f"{error}:\n    {line}\n{_hint(line)}".rstrip()) from None
    except RecursionError:
        raise ValueError(
            "its brackets are nested too deeply; a study needs a few levels."
        ) from None
    except ValueError:  # from int()
        raise ValueError("it holds a whole number of thousands of digits.") from None


def _decode(data: bytes) -> str:
    text = data.decode(detect_encoding(data), "replace")
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    for number, line in enumerate(text.split("\n"), start=1):
        # A legacy code page cannot be told from the bytes, but in a comment it does not matter.
        if "\ufffd" in line and "\ufffd" in _without_comment(line):
            raise ValueError(
                f"line {number} is not UTF-8:\n    {line.strip()}\nSave the file as UTF-8."
            )
    return text


def _without_comment(line: str) -> str:
    return _STRING_OR_COMMENT.sub(lambda match: "" if match[0][0] == "#" else match[0], line)


def _hint(line: str) -> str:
    if re.search(r'"[^"]*\\', line):
        return BACKSLASH_HINT
    bare = _STRING_OR_COMMENT.sub("", line)
    hints = {
        r"[\u2018\u2019\u201c-\u201e]": "Replace the typographic quotes by plain ones.",
        r"[\u00a0\u200b\u202f\u3000]": "Replace the special space on this line by a plain one.",
        r"[\u2013\u2212]": "Replace the typographic minus sign by a plain one.",
        r"= *[-+]?\d+,\d": "Write numbers with a decimal point and without commas.",
        r"(?<![\w.])\.\d|\d\.(?!\d)": "TOML needs a digit on each side of the point, as in 0.5.",
        r"\d[dD][-+]?\d": "Write exponents with an e, as in 1.5e3.",
        r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"[^\x00-\x7f].*=": 'Put a name with letters outside ASCII in quotes: "name" = ...',
        r"= *[A-Za-z./]": "Text must stand in quotes.",
    }
    return next((hint for pattern, hint in hints.items() if re.search(pattern, bare)), "")
