"""Reading of one number from what a simulator wrote, refusing whatever is ambiguous."""

import re
from collections.abc import Iterable
from itertools import chain
from pathlib import Path

from dfo_engine.external.numerals import NUMBER, quote, to_float
from dfo_engine.external.windows import Window, windows, windows_after

# What may stand between a label and its number.
_SEPARATOR = re.compile(r"""["']?[^\S\n]*(?:[=:][^\S\n]*)?["']?""")
# What may follow a number: nothing, a space, or punctuation that no digit follows.
_CLEAN_END = re.compile(r"""$|\s|[;|<)\]}"']|,(?![0-9])|\.(?:\s|$)""")
# A number that goes on after a gap: 1.5 E+03, 1.5 x 10^3, 1'234.
_CONTINUED = re.compile(r"\s+[ed][-+ ]?[0-9]|\s*[x*\u00d7\u00b7]\s*10|'[0-9]", re.IGNORECASE)
_SPACED_THOUSANDS = re.compile(r"[-+]?[0-9]{1,3}[ \u00a0\u2009\u202f][0-9]{3}(?![0-9])")
# The text before a number, if that number is only the tail of a longer one.
_CUT_START = re.compile(r"(?:[-+.0-9\u2010-\u2015\ufffd]|[0-9.][edq]|[0-9]['^])\Z", re.IGNORECASE)
# The first letters of a pattern, less the last, which a quantifier may follow.
_LEADING_WORD = re.compile(r"\^(?:(?: |\\s)[*+]?)*(\w+)\w")
# Blanks, padding, DOS's end-of-file mark.
_PADDING = "".join(map(chr, range(33))) + "\u00a0"


def compile_pattern(pattern: str | re.Pattern[str], key: str = "pattern") -> re.Pattern[str]:
    """Compile a user's regular expression, so that ``^`` and ``$`` match at each line."""
    text, flags = (pattern, 0) if isinstance(pattern, str) else (pattern.pattern, pattern.flags)
    try:
        return re.compile(text, flags | re.MULTILINE)
    except (re.error, RecursionError, OverflowError) as error:
        raise ValueError(f"{key} '{text}' is not a regular expression: {error}.") from None


def value_pattern(pattern: str | re.Pattern[str], key: str = "pattern") -> re.Pattern[str]:
    """Compile a pattern for `read_value`."""
    compiled = compile_pattern(pattern, key)
    if compiled.groups > 1:
        raise ValueError(
            f"{key} '{compiled.pattern}' has {compiled.groups} groups; only the value may be in "
            "one. Write the others as (?:...)."
        )
    return compiled


def read_value(path: Path, pattern: re.Pattern[str] | None) -> float:
    """Return the value in the file at `path`, or raise a ValueError that says why there is none."""
    last_line = ""
    for window in windows(path):
        last_line = last_line or _last_line(window.text[window.start :])
        if pattern is None:
            if last_line:
                return _alone(last_line)
        elif match := _last_match(window, pattern):
            if not pattern.groups:
                return _after_label(match)
            value = _in_group(match)
            rest = window._replace(start=match.end())
            _refuse_stale_match(match, chain([rest], windows_after(path, window)))
            return value
    if pattern is None or not last_line:
        raise ValueError("it is empty")
    raise ValueError(
        f"nothing matches the pattern '{pattern.pattern}'; the last line is {quote(last_line)}"
    )


def _last_line(text: str) -> str:
    """Return the last line that holds more than padding and stray bytes."""
    end = len(text.rstrip(_PADDING + "\ufffd"))
    return _line_at(text, end).strip(_PADDING) if end else ""


def _alone(line: str) -> float:
    if NUMBER.fullmatch(line):
        return to_float(line)
    advice = _comma_advice(line) or "Print the value alone on the last line, or give a pattern"
    raise ValueError(f"the last line, {quote(line)}, is not one number. {advice}")


def _last_match(window: Window, pattern: re.Pattern[str]) -> re.Match[str] | None:
    # A search from each line's start is slow, so first look for the word that a match needs.
    word = _LEADING_WORD.match(pattern.pattern)
    is_needed = word and "|" not in pattern.pattern and not pattern.flags & (re.I | re.X)
    if word and is_needed and word[1] not in window.text:
        return None
    last = None
    for match in pattern.finditer(window.text, window.start):
        if match.end() <= window.stop:
            last = match
    return last


def _after_label(match: re.Match[str]) -> float:
    """Read the number that follows a pattern without a group."""
    text = match.string
    separator = _SEPARATOR.match(text, match.end())
    start = separator.end() if separator else match.end()
    if re.fullmatch(r"\w\w", text[max(0, start - 1) : start + 1]):
        raise ValueError(
            f"the pattern's last match ends inside a word, in {quote(_line_at(text, start))}, "
            "and not before a number. Include what follows the label, as in 'misfit ='"
        )
    number = _whole_number(match, start)
    if re.match(r"[\s,;:=]+[-+]?\.?[0-9]", text[number.end() : _line_end(text, start)]):
        raise ValueError(
            f"several numbers follow the pattern in {quote(_line_at(text, start))}. "
            r"Mark the value with a group, as in 'misfit +(\S+)'"
        )
    return to_float(number[0])


def _in_group(match: re.Match[str]) -> float:
    """Read the number that starts where the pattern's group does."""
    text, captured = match.string, match[1] or ""
    if not captured.strip():
        raise ValueError(f"the pattern's group is empty in {quote(_line_at(text, match.start()))}")
    number = _whole_number(match, match.end(1) - len(captured.lstrip()))
    if text[number.end() : match.end(1)].strip(_PADDING + ".,;\"')]}"):
        raise ValueError(f"the pattern's group holds {quote(captured)}, which is not one number")
    return to_float(number[0])


def _refuse_stale_match(match: re.Match[str], rest: Iterable[Window]) -> None:
    """Raise if a later line fails to match only for its value, such as NaN or asterisks."""
    lead = match.string[match.start() : match.start(1)]
    if not lead.strip():
        return
    label = re.sub(r"[0-9]+", "[0-9]+", r"\s*".join(map(re.escape, lead.split())))
    labelled = re.compile(rf"(?<!\w){label}(?!\w)[^\S\n]*\S*")
    word = max(re.split(r"[\s0-9]+", lead), key=len)  # far quicker to look for than the label
    for text, start, stop, _ in rest:
        for later in labelled.finditer(text, start) if word in text else ():
            before = text[text.rfind("\n", 0, later.start()) + 1 : later.start()]
            after = text[later.end() : _line_end(text, later.end())]
            if later.end() <= stop and match.re.search(before + lead + match[1] + after):
                raise ValueError(
                    "the pattern matches an earlier line but not the value in "
                    rf"{quote(_line_at(text, later.end()))}. Write its group as (\S+)"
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

    number = NUMBER.match(text, start)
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
        f"the pattern's last match, in {quote(line)}, does not mark one whole number. "
        f"{_comma_advice(line)}".rstrip(". ")
    )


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
