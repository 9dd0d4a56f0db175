"""The values of an output at the places where the data were measured."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dfo_engine._types import Vector
from dfo_engine._warn import warn
from dfo_engine.external.numerals import NUMBER
from dfo_engine.external.tables.cells import is_missing
from dfo_engine.external.tables.reader import Table

#: A position this near an end of the output, relative to its size, is at that end. It allows for
#: single precision, and for a time that is a sum of steps.
_ROUNDING = 2e-7
#: A column of numbers is taken for labels if it tells apart at least this many pairs of rows.
_LEAST_REPEATS = 3
#: Rows at distinct positions are of several series if their label changes this often.
_INTERLEAVED = 1 / 3


class Label(NamedTuple):
    """A column that tells apart the series of a table in long form, and one of its values."""

    column: str
    value: str
    is_text: bool
    #: Its value in each row.
    cells: list[str]

    def condition(self) -> str:
        """Return the key ``where`` that chooses this value."""
        key = self.column if self.column.isascii() and self.column.isalnum() else f'"{self.column}"'
        value = f'"{self.value}"' if self.is_text else f"{float(self.value):.15g}"
        return f"where = {{ {key} = {value} }}"


def find_label(table: Table, positions: Vector) -> Label | None:
    """Return the column that shows a table to hold several series, if there is one."""
    places = np.unique(positions, return_inverse=True)[1]
    count, distinct, found = len(places), int(places.max()) + 1, []
    if distinct == count and _turns(positions):
        return None
    for column, cells in table.others().items():
        values = dict.fromkeys(cells)
        if not 1 < len(values) <= count / min(distinct, 2):
            continue
        is_text = any(not NUMBER.fullmatch(each) and not is_missing(each) for each in values)
        codes = np.unique(cells, return_inverse=True)[1]
        pairs, changes = len(np.unique(places * len(values) + codes)), np.diff(codes) != 0
        if distinct == count:
            is_label = is_text and changes.sum() > max(_INTERLEAVED * count, _LEAST_REPEATS)
        else:
            # A switch changes only at a jump, where a position is printed before and after.
            is_switch = distinct > 1 and not (changes & (np.diff(places) != 0)).any()
            is_regular = pairs == count >= distinct + _LEAST_REPEATS or count >= 2 * distinct
            is_label = pairs > distinct and not is_switch and (is_text or is_regular)
        if is_label:
            first = next(each for each in values if not is_missing(each))
            is_text = not NUMBER.fullmatch(first)
            found.append(((not is_text, len(values)), Label(column, first, is_text, cells)))
    return min(found)[1] if found else None


def values_at(
    wanted: Vector,
    positions: Vector,
    values: Vector,
    table: Table,
    show: Callable[[float], str],
    *,
    log: bool,
    labels: Sequence[str],
) -> Vector:
    """Interpolate linearly, or with `log` geometrically; raise a ValueError, never extrapolate.

    If the data have `labels`, they may be in long form too, row for row.
    """
    is_paired = positions.shape == wanted.shape and np.allclose(positions, wanted, 1e-12, 0)
    if is_paired:
        _check_pairing(table, positions, labels)
        return values  # which also serves a loop that goes there and back
    if _turns(positions):
        return _looked_up(wanted, positions, values, table, show)
    _refuse_long_form(table, positions)
    if positions[0] > positions[-1]:
        positions, values = positions[::-1], values[::-1]
    _refuse_repeats(positions, values, show)
    wanted = _within(wanted, positions, show)
    after = np.searchsorted(positions, wanted, side="right")
    left, right = after - 1, np.minimum(after, len(positions) - 1)
    low, high = values[left], values[right]
    with np.errstate(all="ignore"):
        share = (wanted - positions[left]) / (positions[right] - positions[left])
        between = low + share * (high - low)
        if log:
            between = np.where(
                np.sign(low) * np.sign(high) > 0, low * (high / low) ** share, between
            )
    return np.where(positions[left] == wanted, low, between)


def _turns(positions: Vector) -> bool:
    steps = np.diff(positions)
    return bool((steps > 0).any() and (steps < 0).any())


def _refuse_long_form(table: Table, positions: Vector) -> None:
    if label := find_label(table, positions):
        raise ValueError(
            f"it holds several series, which column {label.column!r} tells apart. Choose one, as "
            f"in {label.condition()}"
        )


def _check_pairing(table: Table, positions: Vector, labels: Sequence[str]) -> None:
    """Raise if rows at the data's very positions are of the data's series in another order.

    Data without labels may be those series, or replicates of one, so they pair with a warning.
    """
    if len(set(positions)) == len(positions) or not (label := find_label(table, positions)):
        return
    if labels:
        if sorted(labels) == sorted(label.cells) and list(labels) != label.cells:
            _refuse_long_form(table, positions)
        return
    cells = np.array(label.cells)
    steps = [step for cell in {*cells} for step in np.diff(positions[cells == cell])]
    if not _turns(np.cumsum([0, *steps])):  # or they are the branches of a loop
        warn(
            f"An output holds several series, which column {label.column!r} tells apart, and its "
            "rows are paired with the data's in order. If the data are replicates of one series, "
            f"choose it, as in {label.condition()}."
        )


def _refuse_repeats(positions: Vector, values: Vector, show: Callable[[float], str]) -> None:
    """Raise if most positions have several values, unless those are the corners of a staircase."""
    if positions[0] == positions[-1] and len(positions) > 1:
        raise ValueError(f"all of its {len(positions)} rows are at {show(positions[0])}")
    stays, changes = np.diff(positions) == 0, np.abs(np.diff(values)) > 0
    conflicts = np.unique(positions[1:][stays & changes])
    if 2 * len(conflicts) > (~stays).sum() + 1 and (changes & ~stays).any():
        raise ValueError(
            f"it has several values at most positions, such as {show(conflicts[0])}. Choose the "
            "rows of one series with where, or print the positions with more digits"
        )


def _within(wanted: Vector, positions: Vector, show: Callable[[float], str]) -> Vector:
    low, high = positions[0], positions[-1]
    first_step = positions[min(1, len(positions) - 1)] - low
    last_step = high - positions[max(-2, -len(positions))]
    outside = (wanted < low - _ROUNDING * max(abs(low), first_step)) | (
        wanted > high + _ROUNDING * max(abs(high), last_step)
    )
    # Far from zero, as in seconds since 1970, that allowance could be many steps.
    if len(positions) > 1:
        outside |= (wanted < low - first_step / 100) | (wanted > high + last_step / 100)
    if outside.any():
        raise ValueError(
            f"it goes from {show(low)} to {show(high)}, but there are data at "
            f"{show(wanted[outside][0])}, and nothing is extrapolated. Let the program cover the "
            "data, in the same units, or remove those rows"
        )
    return np.clip(wanted, low, high)


def _looked_up(
    wanted: Vector, positions: Vector, values: Vector, table: Table, show: Callable[[float], str]
) -> Vector:
    """Serve an output in no order, such as a list of nodes, if it has each position once."""
    order = np.argsort(positions, kind="stable")
    first, last = (np.searchsorted(positions[order], wanted, side=s) for s in ("left", "right"))
    if (last - first == 1).all():
        return values[order[first]]
    _refuse_long_form(table, positions)
    steps = np.sign(np.diff(positions))
    turn = int(np.argmax(steps == -steps[steps != 0][0])) + 1
    raise ValueError(
        f"{table.place(turn)}: the positions turn back, from {show(positions[turn - 1])} to "
        f"{show(positions[turn])}, so they cannot be interpolated. If it holds several tables, "
        "choose one with after, a pattern for the line above it, or rows with where"
    )
