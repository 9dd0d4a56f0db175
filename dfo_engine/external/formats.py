"""The format of a placeholder, as in ``{k:10.4f}``: what it writes, and what it can hold."""

import re
from collections.abc import Collection

from dfo_engine.space.grid import Precision, plain, shortened

_FORMAT = re.compile(
    r"[<>]?[-+ ]?#?(?P<width>\d{0,4})(?:\.(?P<places>\d{1,3}))?(?P<type>[eEfFgG])", re.ASCII
)
_FORTRAN = re.compile(r"\(?(?:1P,?)?([FDG]|E[SN]?)(\d+)\.(\d+)(?:E\d)?\)?", re.IGNORECASE)
_C = re.compile(r"%(-?)([+ #]?\d*(?:\.\d+)?)[lL]?([eEfFgG])")
_UNTYPED = re.compile(r"[<>^]?[-+]?(\d+)?(\.\d+)?([dis]?)")
#: A double has no more significant digits, so a format with as many loses nothing.
_ALL_DIGITS = 17
#: The sign, first digit, point and exponent of a number written with ``e``.
_E_OVERHEAD = len("-1.e+00")


class FieldOverflow(ValueError):
    """A value is longer than the field that its format gives it."""


def is_format(spec: str) -> bool:
    """Whether the text after a placeholder's colon is a format."""
    return bool(_FORMAT.fullmatch(spec))


def right_spelling(spec: str) -> str | None:
    """Return the format that `spec` is a mistake for, if it seems to be meant for one."""
    spec = spec.strip()
    if is_format(spec):
        return spec
    if fortran := _FORTRAN.fullmatch(spec):
        kind = fortran[1][0].lower()
        return f"{fortran[2]}.{fortran[3]}{'e' if kind == 'd' else kind}"
    if c := _C.fullmatch(spec):
        return f"{'<' * len(c[1])}{c[2]}{c[3]}"
    if (untyped := _UNTYPED.fullmatch(spec)) and (untyped[1] or untyped[2]):
        width, places, letter = untyped.groups("")
        if places:
            return f"{width}{places}{'e' if letter == 'd' else 'f'}"
        if letter in ("d", "i"):
            return f"{width}.0f"
        room = int(width[:4]) - _E_OVERHEAD
        return f"{width}.{min(room, _ALL_DIGITS - 1)}e" if room > 1 else f"{width}.2f"
    return None


def write(name: str, value: float, spec: str | None) -> str:
    """Return the text of a value, or raise `FieldOverflow`."""
    if spec is None:
        return plain(shortened(value)) if isinstance(value, float) else str(value)
    text, parts = format(value, spec), _FORMAT.fullmatch(spec)
    assert parts is not None
    if 0 < int(parts["width"] or 0) < len(text):
        raise FieldOverflow(
            f"{name} = {value!r} needs {len(text)} characters, and its field {{{name}:{spec}}} has "
            f"{int(parts['width'])}. Widen the field, leave its width out, or bound {name}."
        )
    return text


def precision_of(specs: Collection[str | None], *, is_argument: bool) -> Precision:
    """Return the precision at which all of these formats write a value exactly."""
    decimals, digits = [], []
    for parts in filter(None, (_FORMAT.fullmatch(spec or "") for spec in specs)):
        places, kind = int(parts["places"] or 6), parts["type"].lower()
        if kind == "f":
            decimals.append(places)
        elif (count := places + 1 if kind == "e" else max(places, 1)) < _ALL_DIGITS:
            digits.append(count)
    return Precision(
        min(decimals, default=None), min(digits, default=None), None in specs, is_argument
    )
