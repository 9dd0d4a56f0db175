"""Checks of the arguments that all benchmarks take."""

import numbers
from collections.abc import Iterable


def whole(name: str, value: object, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} is {value!r}; it must be a whole number, at least {least}.")
    return int(value)


def known(argument: str, names: Iterable[str] | None, choices: Iterable[str]) -> list[str]:
    """Return `names` as a list, or all the choices for None; refuse any other name."""
    choices = list(dict.fromkeys(choices))
    names = choices if names is None else [names] if isinstance(names, str) else list(names)
    if unknown := [name for name in names if name not in choices]:
        raise ValueError(f"{argument} holds {unknown[0]!r}; choose from {', '.join(choices)}.")
    return names
