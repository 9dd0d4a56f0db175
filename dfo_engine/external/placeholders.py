"""Filling of parameter values into command lines and input templates."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dfo_engine.external.encoding import detect_encoding

# {name} or {name:20.12e}. After a dollar sign the braces belong to a shell script.
_PLACEHOLDER = re.compile(r"(?<!\$)\{([^{}:\r\n]+)(?::([<>]?[-+ ]?#?\d*(?:\.\d+)?[eEfFgG]))?\}")

#: Smaller numbers would take too many zeros to write without an exponent.
_SMALLEST_POSITIONAL = 1e-30


def placeholder_names(texts: Iterable[str]) -> set[str]:
    """Return all that stands between braces as a parameter's name would."""
    return {match[1] for text in texts for match in _PLACEHOLDER.finditer(text)}


def fill(text: str, values: Mapping[str, float]) -> str:
    """Replace the placeholders that name one of `values`; leave all other braces alone."""

    def replace(match: re.Match[str]) -> str:
        name, spec = match.groups()
        if name not in values:
            return match[0]
        return format(values[name], spec) if spec else _full_precision(values[name])

    return _PLACEHOLDER.sub(replace, text)


def fill_argument(argument: str, values: Mapping[str, float]) -> str:
    """Fill one word of a command line."""
    for name, value in values.items():
        # Option parsers such as argparse take -1.0e-05 for an option, but not -0.00001.
        if argument == f"{{{name}}}" and value < -_SMALLEST_POSITIONAL:
            return np.format_float_positional(value, trim="0")
    return fill(argument, values)


def _full_precision(value: float) -> str:
    """Write the shortest text that reads back as `value`.

    It always has a decimal point: without one Fortran's formatted input shifts the digits, and
    YAML 1.1 sees a string.
    """
    text = repr(value)
    return text if "." in text else text.replace("e", ".0e")


@dataclass(frozen=True)
class Template:
    """An input file with placeholders, decoded so that every other byte is written back."""

    text: str
    encoding: str
    permissions: int

    @classmethod
    def read(cls, path: Path) -> "Template":
        """Load the template at `path`."""
        data = path.read_bytes()
        encoding = detect_encoding(data)
        text = data.decode(encoding, _lossless(encoding))
        return cls(text, encoding, path.stat().st_mode & 0o777)

    def write(self, path: Path, values: Mapping[str, float]) -> None:
        """Write the filled template to `path`."""
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a copied directory may hold a read-only file of this name
        path.write_bytes(fill(self.text, values).encode(self.encoding, _lossless(self.encoding)))
        path.chmod(self.permissions | 0o600)


def _lossless(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"
