"""Filling of parameter values into command lines and input templates."""

import difflib
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dfo_engine._warn import warn
from dfo_engine.external import formats
from dfo_engine.external.encoding import detect_encoding
from dfo_engine.external.keys import INTEGER, is_number
from dfo_engine.space.grid import Precision, is_like_option, plain

# {name} or {name:20.12e}. After a dollar sign the braces belong to a shell script.
_PLACEHOLDER = re.compile(r"(?<!\$)\{([^{}:\r\n]++)(?::([^{}\r\n]*+))?\}")

#: The placeholder for the evaluation's seed, unless a parameter has this name.
SEED = "seed"
_INTEGER_FORMAT = re.compile(r"[<>]?\d*d?")


def placeholders(texts: Iterable[str]) -> dict[str, list[str | None]]:
    """Return each name that stands between braces, with what follows its colon each time."""
    specs: dict[str, list[str | None]] = {}
    for text in texts:
        for match in _PLACEHOLDER.finditer(text):
            specs.setdefault(match[1], []).append(match[2])
    return specs


def read_precisions(
    names: Sequence[str], words: Sequence[str], texts: Iterable[str]
) -> list[Precision]:
    """Return how exactly each parameter reaches the program, or raise if it would not."""
    specs, arguments, precisions = placeholders([*words, *texts]), set(words), []
    for name in names:
        if name not in specs:
            _refuse_absence(name, specs.keys() - set(names))
        good = check_formats(name, specs[name])
        precision = formats.precision_of(good, is_argument=f"{{{name}}}" in arguments)
        if len({formats.precision_of([each], is_argument=False) for each in good}) > 1:
            spelt = " and ".join(f"{{{name}:{each}}}" if each else f"{{{name}}}" for each in good)
            warn(f"{name} is written as {spelt}, so it takes only values that each writes exactly.")
        precisions.append(precision)
    return precisions


def _refuse_absence(name: str, others: set[str]) -> None:
    near = difflib.get_close_matches(name, others, n=1)
    near = near or [each for each in sorted(others) if each.strip().lower() == name.lower()]
    hint = f" Is {{{near[0]}}} meant for it?" if near else ""
    raise ValueError(
        f"The parameter {name!r} never reaches the program: write {{{name}}} in the "
        f"command or in a template.{hint}"
    )


def check_formats(name: str, specs: list[str | None]) -> list[str | None]:
    """Return the formats among `specs`. The others may be the program's own braces, as in JSON."""
    good = [spec for spec in dict.fromkeys(specs) if spec is None or formats.is_format(spec)]
    for spec in dict.fromkeys(specs):
        if spec is None or spec in good:
            continue
        right = formats.right_spelling(spec)
        message = (
            f"{{{name}:{spec}}} has the format {spec!r}, which is not one. Write "
            f"{{{name}:{right or '10.4f'}}}: a width, a point, the decimals, and e, f or g. Or "
            f"write {{{name}}} for all digits."
        )
        if not good or (right and not re.fullmatch(r"\s*-?[\d.]+\s*", spec)):
            raise ValueError(message)
        if right and spec == spec.strip():
            warn(f"{message} It is left as it is.")
    return good


def bind(text: str, fixed: Mapping[str, Any]) -> str:
    """Fill in an experiment's values. Text may hold placeholders, which are left for `fill`."""

    def replace(match: re.Match[str]) -> str:
        name, spec = match.groups()
        if name not in fixed:
            return match[0]
        if is_number(value := fixed[name]):
            value = int(value) if INTEGER.accepts(value) else float(value)
            return fill(match[0], {name: value})
        if spec is None:
            return value if isinstance(value, str) else value.isoformat()
        if isinstance(value, str) and _PLACEHOLDER.fullmatch(value):  # another name for a parameter
            return f"{value[:-1]}:{spec}}}"
        try:
            return format(value, spec)
        except ValueError:
            raise ValueError(
                f"values.{name} is {value!r}, which {match[0]} cannot write."
            ) from None

    return _PLACEHOLDER.sub(replace, text) if fixed else text


def fill(text: str, values: Mapping[str, float]) -> str:
    """Replace the placeholders that name one of `values`; leave all other braces alone."""

    def replace(match: re.Match[str]) -> str:
        name, spec = match.groups()
        if isinstance(values.get(name), int) and spec and _INTEGER_FORMAT.fullmatch(spec):
            return format(values[name], spec)
        if name not in values or not (spec is None or formats.is_format(spec)):
            return match[0]
        return formats.write(name, values[name], spec)

    return _PLACEHOLDER.sub(replace, text)


def fill_argument(argument: str, values: Mapping[str, float]) -> str:
    """Fill one word of a command line."""
    value = values.get(argument[1:-1]) if argument[:1] + argument[-1:] == "{}" else None
    if isinstance(value, float):
        return plain(value, positional=is_like_option(value))
    return fill(argument, values)


@dataclass(frozen=True)
class Template:
    """An input file with placeholders, decoded so that every other byte is written back."""

    #: The text as it was read, and with an experiment's values filled in.
    source: str
    text: str
    encoding: str
    permissions: int

    @classmethod
    def read(cls, path: Path, fixed: Mapping[str, Any]) -> "Template":
        """Load the template at `path`."""
        data = path.read_bytes()
        encoding = detect_encoding(data)
        text = data.decode(encoding, _lossless(encoding))
        return cls(text, bind(text, fixed), encoding, path.stat().st_mode & 0o777)

    def oddity(self) -> str | None:
        """Name what many programs cannot read in this file, if there is any such thing."""
        if self.encoding != "utf-8":
            return f"is in {self.encoding.upper()}"
        if self.text.startswith("\ufeff"):
            return "starts with a byte-order mark"
        return (
            "has CR alone as its line end" if "\r" in self.text and "\n" not in self.text else None
        )

    def filled_lines(self, values: Mapping[str, float]) -> list[tuple[int, str]]:
        """Return the lines that filling changes, with their numbers."""
        before, after = (
            re.split(r"\r\n?|\n", text.removeprefix("\ufeff"))
            for text in (self.source, fill(self.text, values))
        )
        unchanged = set(before)
        return [(number, line) for number, line in enumerate(after, 1) if line not in unchanged]

    def write(self, path: Path, values: Mapping[str, float]) -> None:
        """Write the filled template to `path`."""
        path.parent.mkdir(parents=True, exist_ok=True)
        path.unlink(missing_ok=True)  # a copied directory may hold a read-only file of this name
        path.write_bytes(fill(self.text, values).encode(self.encoding, _lossless(self.encoding)))
        path.chmod(self.permissions | 0o600)


def _lossless(encoding: str) -> str:
    return "surrogateescape" if encoding == "utf-8" else "surrogatepass"
