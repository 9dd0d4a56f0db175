"""The ways in which programs spell a number."""

import re

# No two parts can match the same digits, so a match takes time linear in their count.
NUMBER = re.compile(
    r"""[-+]?(?:
        [0-9]*\.[0-9]+[-+][0-9]{3}(?![0-9.])   # Fortran drops the letter of a three-digit exponent
      | (?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[edq][-+]?[0-9]+)?
      | nan(?:\(\w*\))? | inf(?:inity)?
    )""",
    re.VERBOSE | re.IGNORECASE,
)
#: For `bytes.translate`: makes every digit a zero.
DIGITS_TO_ZERO = bytes.maketrans(b"123456789", b"000000000")

#: Characters of a line that an error message quotes.
_QUOTED_CHARACTERS = 120


def to_float(number: str) -> float:
    """Convert what `NUMBER` matches."""
    number = number.lower().partition("(")[0].replace("d", "e").replace("q", "e")
    return float(re.sub(r"(?<=[0-9])(?=[-+])", "e", number))


def quote(line: str) -> str:
    """Return a line, or its end, for a message."""
    line = line.strip()
    return repr(line if len(line) <= _QUOTED_CHARACTERS else "..." + line[-_QUOTED_CHARACTERS:])
