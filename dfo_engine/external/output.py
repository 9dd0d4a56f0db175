"""Reading of one number from what a simulator wrote, refusing whatever is ambiguous."""

import os
import re
from collections import deque
from pathlib import Path

from dfo_engine.external.encoding import HEAD_BYTES, detect_encoding

#: The value is usually near the end, so a long log is searched from there, this much at first.
_FIRST_WINDOW_BYTES = 1 << 20
#: Characters of a line that an error message quotes.
_QUOTED_CHARACTERS = 120

_NUMBER = re.compile(
    r"""[-+]?(?:
        [0-9]*\.[0-9]+[-+][0-9]{3}(?![0-9.])   # Fortran drops the letter of a three-digit exponent
      | (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[edq][-+]?[0-9]+)?
      | nan(?:\(\w*\))? | inf(?:inity)?
    )""",
    re.VERBOSE | re.IGNORECASE,
)
# What may stand between a label and its number.
_SEPARATOR = re.compile(r"""["']?[^\S\n]*(?:[=:][^\S\n]*)?["']?""")
# What may follow a number: nothing, a space, or punctuation that no digit follows.
_CLEAN_END = re.compile(r"""$|\s|[;|<)\]}"']|,(?![0-9])|\.(?:\s|$)""")
# A number that goes on after a gap: 1.5 E+03, 1.5 x 10^3, 1'234.
_CONTINUED = re.compile(r"\s+[ed][-+ ]?[0-9]|\s*[x*\u00d7\u00b7]\s*10|'[0-9]", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}[ \u00a0\u2009\u202f][0-9]{3}(?![0-9])")
# The text before a number, if that number is only the tail of a longer one.
_CUT_START = re.compile(r"(?:[-+.0-9\u2010-\u2015\ufffd]|[0-9.][edq]|[0-9]['^])\Z", re.IGNORECASE)
_TERMINAL_CODES = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]|\x1b\(B|\ufeff")
# Blanks, padding, DOS's end-of-file mark.
_PADDING = "".join(map(chr, range(33))) + "\u00a0"


def read_value(path: Path, pattern: re.Pattern[str] | None) -> float:
    """Return the value in the file at `path`, or raise a ValueError that says why there is none."""
    size = path.stat().st_size
    from_start = pattern is not None and r"\A" in pattern.pattern
    window = size if from_start else _FIRST_WINDOW_BYTES
    while True:
        text = read_end(path, window)
        if window < size:
            text = text.partition("\n")[2]  # the first line is cut
        value = _on_last_line(text) if pattern is None else _at_last_match(text, pattern)
        if value is not None:
            return value
        if window >= size:
            break
        window *= 8
    if pattern is None or not text.strip():
        raise ValueError("it is empty")
    raise ValueError(
        f"nothing matches the pattern '{pattern.pattern}'; the last line is "
        f"{_quote(_last_line(text))}"
    )


def read_end(path: Path, n_bytes: int) -> str:
    """Decode about the last `n_bytes` of a file, with plain line ends, signs and no colours."""
    with path.open("rb") as file:
        encoding = detect_encoding(file.read(HEAD_BYTES))
        start = max(0, file.seek(0, os.SEEK_END) - n_bytes)
        file.seek(start - start % 4)  # stay in step with UTF-16 and UTF-32
        text = file.read().decode(encoding, "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\u2212", "-")
    return _TERMINAL_CODES.sub("", text)


def _last_line(text: str) -> str:
    """Return the last line that holds more than padding and stray bytes."""
    end = len(text.rstrip(_PADDING + "\ufffd"))
    return _line_at(text, end).strip(_PADDING) if end else ""


def _on_last_line(text: str) -> float | None:
    line = _last_line(text)
    if not line:
        return None
    if _NUMBER.fullmatch(line):
        return _to_float(line)
    advice = _comma_advice(line) or "Print the value alone on the last line, or give a pattern"
    raise ValueError(f"the last line, {_quote(line)}, is not one number. {advice}")


def _at_last_match(text: str, pattern: re.Pattern[str]) -> float | None:
    matches = deque(pattern.finditer(text), maxlen=1)
    if not matches:
        return None
    match = matches[0]
    return _in_group(match) if pattern.groups else _after_label(match)


def _after_label(match: re.Match[str]) -> float:
    """Read the number that follows a pattern without a group."""
    text = match.string
    separator = _SEPARATOR.match(text, match.end())
    start = separator.end() if separator else match.end()
    if re.fullmatch(r"\w\w", text[max(0, start - 1) : start + 1]):
        raise ValueError(
            f"the pattern's last match ends inside a word, in {_quote(_line_at(text, start))}, "
            "and not before a number. Include what follows the label, as in 'misfit ='"
        )
    number = _whole_number(match, start)
    if re.match(r"[\s,;:=]+[-+]?\.?[0-9]", text[number.end() : _line_end(text, start)]):
        raise ValueError(
            f"several numbers follow the pattern in {_quote(_line_at(text, start))}. "
            r"Mark the value with a group, as in 'misfit +(\S+)'"
        )
    return _to_float(number[0])


def _in_group(match: re.Match[str]) -> float:
    """Read the number that starts where the pattern's group does."""
    text, captured = match.string, match[1] or ""
    if not captured.strip():
        raise ValueError(f"the pattern's group is empty in {_quote(_line_at(text, match.start()))}")
    number = _whole_number(match, match.end(1) - len(captured.lstrip()))
    if text[number.end() : match.end(1)].strip(_PADDING + ".,;\"')]}"):
        raise ValueError(f"the pattern's group holds {_quote(captured)}, which is not one number")
    _refuse_stale_match(match)
    return _to_float(number[0])


def _refuse_stale_match(match: re.Match[str]) -> None:
    """Raise if a later line fails to match only for its value, such as NaN or asterisks."""
    text = match.string
    lead = text[match.start() : match.start(1)]
    if not lead.strip():
        return
    label = re.sub(r"[0-9]+", "[0-9]+", r"\s*".join(map(re.escape, lead.split())))
    for later in re.compile(rf"(?<!\w){label}(?!\w)[^\S\n]*\S*").finditer(text, match.end()):
        before = text[text.rfind("\n", 0, later.start()) + 1 : later.start()]
        after = text[later.end() : _line_end(text, later.end())]
        if match.re.search(before + lead + match[1] + after):
            raise ValueError(
                "the pattern matches an earlier line but not the value in "
                rf"{_quote(_line_at(text, later.end()))}. Write its group as (\S+)"
            )


def _whole_number(match: re.Match[str], start: int) -> re.Match[str]:
    """Match the number at `start`, or raise if it may be only part of what was printed."""
    text = match.string

    def is_named_comma(position: int) -> bool:
        """A comma that the pattern spells out, outside its group, separates columns."""
        return (
            text[position : position + 1] == ","
            and "," in match.re.pattern
            and match.start() <= position < match.end()
            and not (match.re.groups and match.start(1) <= position < match.end(1))
        )

    number = _NUMBER.match(text, start)
    if number:
        before = text[max(0, start - 2) : start]
        rest = text[number.end() : _line_end(text, start)].rstrip(_PADDING)
        cut = _CUT_START.search(before) or (
            re.fullmatch("[0-9],", before) and not is_named_comma(start - 1)
        )
        ends = _CLEAN_END.match(rest) or is_named_comma(number.end())
        goes_on = _CONTINUED.match(rest) or _SPACED_THOUSANDS.match(text, start)
        if ends and not cut and not goes_on:
            return number
    line = _line_at(text, start)
    raise ValueError(
        f"the pattern's last match, in {_quote(line)}, does not mark one whole number. "
        f"{_comma_advice(line)}".rstrip(". ")
    )


def _to_float(number: str) -> float:
    number = number.lower().partition("(")[0].replace("d", "e").replace("q", "e")
    return float(re.sub(r"(?<=[0-9])(?=[-+])", "e", number))


def _comma_advice(line: str) -> str:
    if not re.search(r"[0-9],[0-9]", line):
        return ""
    return (
        "A comma between digits may mark decimals, thousands or columns. Make the program print "
        "a decimal point (LC_ALL=C in env often does), or spell out the columns in a pattern"
    )


def _line_end(text: str, position: int) -> int:
    end = text.find("\n", position)
    return len(text) if end < 0 else end


def _line_at(text: str, position: int) -> str:
    return text[text.rfind("\n", 0, position) + 1 : _line_end(text, position)]


def _quote(line: str) -> str:
    line = line.strip()
    return repr(line if len(line) <= _QUOTED_CHARACTERS else "..." + line[-_QUOTED_CHARACTERS:])
