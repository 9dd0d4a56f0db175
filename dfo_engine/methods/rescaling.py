"""A search on one number, begun again where its answer lies orders of magnitude from its start.

Such a search takes its units from the start, and judges a decrease by what it has gained so far.
Both are void if an amplitude starts at 1 and belongs at 1e-12, or a rate makes the start's value
1e20. So such an answer stands only once a search that starts there gains nothing.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from dfo_engine._status import Ending, Status
from dfo_engine._types import Mask, Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.points import Point
from dfo_engine.methods.trust.state import COARSE, FINE, LARGE, OUTLIER, WIDE
from dfo_engine.methods.wide_newton import WideNewton

# Few functions grow as so high a power of a variable that has its origin at 0.
_STEEP = 100.0


class Answer(NamedTuple):
    """How a search ended, from which value and where, and the least decrease that it counted."""

    ending: Ending
    first: float
    point: Point
    level: float
    #: Whether f has fallen so far that the search's tolerances, noise and model may be stale.
    needs_restart: bool


Search: TypeAlias = Callable[[Vector, float | None], Steps[Answer]]


def in_own_units(search: Search, x: Vector, fx: float | None, context: Context) -> Steps[Ending]:
    """Run `search` from `x`, and again from wherever other units are found."""
    newton, given = WideNewton(context), context.noise
    outcome = yield from _with_newton_start(search(x, fx), x, fx, newton, context)
    # The last answer: its value, its ending, and what its search had told the run.
    value, verdict, told = np.inf, None, (context.noise, context.estimate, context.solution)
    while True:
        if isinstance(outcome, Point):
            context.report("restart", value=outcome.value, units=newton.units.tolist())
            x, context.magnitudes, context.noise = outcome.x, newton.units.copy(), given
            context.estimate = context.solution = None
            if context.limits is not None:
                context.limits.outputs = outcome.outputs[None, 1:]
            needs_residuals = context.loss is not None and context.limits is not None
            outcome = yield from search(x, None if needs_residuals else outcome.value)
        ending, _, here, level, needs_restart = outcome
        if ending.status not in (Status.CONVERGED, Status.STALLED):
            return ending
        if not here.value < value - max(level, WIDE * abs(here.value)):
            # A search that starts at a minimum may call its lack of progress a stall.
            if verdict is not None and ending in (endings.ONLY_NOISE, endings.FLAT):
                ending, (context.noise, context.estimate, context.solution) = verdict, told
            return ending
        found = yield from _other_units(outcome, x, newton, bool(context.noise))
        if found is None and not needs_restart:
            return ending
        outcome, value, verdict = found or here, here.value, ending
        told = context.noise, context.estimate, context.solution


def _with_newton_start(
    steps: Steps[Answer], x: Vector, fx: float | None, newton: WideNewton, context: Context
) -> Steps[Answer | Point]:
    """Pass a search's batches on, unless its first differences lead to a far better start."""
    start = None if fx is None else newton.sampler.read(x[None], np.array([fx]))[0]
    # The power of each variable by which f grows, and the starts of 1 that are yet to be judged.
    powers, ones = np.full(len(x), np.nan), (np.abs(x) == 1) & (context.magnitudes == 1)
    sizes, is_due, values = np.clip(x, -newton.units, newton.units), not context.noise, None
    while True:
        try:
            points = steps.send(values)  # type: ignore[arg-type]
        except StopIteration as stop:
            return stop.value
        # By its first trial a search has told steep differences from noisy ones.
        sets_off = "trial" in getattr(points, "purpose", "trial")
        if is_due and start is not None and (sets_off or not np.isnan(powers[ones]).any()):
            steep = (np.abs(powers) > _STEEP) & (sets_off and not context.noise)
            if (
                found := (yield from _newton_start(start, powers, ones, steep, newton))
            ) is not None:
                steps.close()
                return found
            is_due, ones = not sets_off, np.zeros(len(x), bool)
        values = yield points
        for point in newton.sampler.read(np.asarray(points), values) if is_due else ():
            start, moved = start or point, np.flatnonzero(point.x != x)
            if len(moved) == 1 and start.value and np.isnan(powers[j := moved[0]]):
                powers[j] = (point.value / start.value - 1) * sizes[j] / (point.x[j] - x[j])


def _newton_start(
    start: Point, powers: Vector, ones: Mask, steep: Mask, newton: WideNewton
) -> Steps[Point | None]:
    """Return the minimum in the variables whose units are in doubt, if f is a parabola in them.

    Starts of 1 are in doubt if f grows as their square, or hardly changes with one. So are several
    steep variables, since they may cancel, as a line's slope and intercept do far from the origin.
    """
    sizes = np.abs(powers[ones])
    is_faint = LARGE * sizes.sum() < 1 or (OUTLIER * sizes < 1).any()
    are_guesses = is_faint or abs(powers[ones].sum() - 2) < 0.5
    ones, steep, units = ones & are_guesses, steep & (steep.sum() > 1), newton.units.copy()
    if not (ones | steep).any():
        return None
    found = yield from newton.descend(start, ones | steep, 0.0)
    if (np.abs(np.log(np.abs(found.x[ones]))) > 1).any() or (steep.any() and found is not start):
        return found
    newton.units = units
    return None


def _other_units(
    answer: Answer, start: Vector, newton: WideNewton, is_noisy: bool
) -> Steps[Point | None]:
    """Return the point to start again from, if variables have changed by orders of magnitude."""
    _, first, here, level, _ = answer
    x, units, fall = here.x, newton.units, abs(first) / OUTLIER**2
    grown = np.abs(x - start) > OUTLIER * units
    fallen = (LARGE * np.abs(x) < np.minimum(units, np.abs(start))) & (abs(here.value) < fall)
    if not (changed := grown | fallen).any() or here.value == 0:
        return None
    # What the others did meanwhile may have been in aid of a wrong amplitude.
    points = np.array([np.where(changed, x, start), np.where(fallen, 0.0, x)])
    back, *zeroed = yield from newton.sample(points[: 1 + fallen.any()])
    # A variable may well belong at 0, but an amplitude that falls takes f down all by itself.
    is_exact = any(not p.value or abs(here.value) < FINE**2 * abs(p.value) for p in zeroed)
    if is_exact or not (grown.any() or abs(back.value) < fall):
        return None
    newton.units = np.where((changed | (start == 0)) & (x != 0), np.abs(x), units)
    level = level if fallen.any() else max(level, fall / OUTLIER**2)  # the start's value is fair
    found = yield from newton.descend(here, changed, level)
    if (np.abs(x - start) > COARSE * units)[~changed].any() and not back.failed:
        units = newton.units.copy()
        if (back := (yield from newton.descend(back, changed, level))).value < found.value - level:
            return back
        newton.units = units
    # Growth leaves the tolerances as they were, but a search may have taken it for noise.
    return found if fallen.any() or is_noisy or found is not here else None
