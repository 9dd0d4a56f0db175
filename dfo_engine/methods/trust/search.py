"""The search for fits and for constraints: descend, check the answer, and say how it ended."""

from numpy.linalg import LinAlgError

from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.loop import TrustRegion
from dfo_engine.methods.trust.refit import refit
from dfo_engine.methods.trust.safeguards.curvature import probe_around, probe_curvature
from dfo_engine.methods.trust.safeguards.plateau import PlateauSearch, idle_variables
from dfo_engine.methods.trust.state import State
from dfo_engine.methods.trust.verdict import Verdict

# A search that rests where it is infeasible, or above a point that it has seen, tries so often.
_RETRIES = 3


def search(state: State, x: Vector, fx: float | None) -> Steps[Ending]:
    """Minimise f or a fit's cost from `x`, within any limits."""
    context, loop = state.context, TrustRegion(state)
    try:
        yield from loop.open(x, fx)
        if (earlier := context.earlier) is not None and earlier.solution is not None:
            given = state.given_noise
            if (
                ending := (yield from refit(state, loop, earlier.solution, earlier.noise))
            ) is not None:
                return ending
            context.report("restart")
            context.noise, here = given, state.here
            state = State(here.x, context, state.tol)
            state.open(here)
            loop = TrustRegion(state)
        if earlier is not None:
            loop.recall(earlier)
        return (yield from _search(state, loop))
    except LinAlgError:
        return endings.OVERFLOW


def _search(state: State, loop: TrustRegion) -> Steps[Ending]:
    context = state.context
    start, retries = state.here, 0
    answer: Verdict | None = None
    plateau: PlateauSearch | None = None

    def ending_of(verdict: Verdict) -> Ending:
        was_worse = (
            verdict.here.value < start.value - 2 * verdict.least
            or not verdict.now.is_feasible(start)
        )
        return verdict.ending(was_worse)

    while (verdict := (yield from loop.converge())) is not None:
        best, found = loop.best, None
        context.report(
            "verdict", feasible=verdict.feasible, stationary=verdict.stationary, slope=verdict.slope
        )
        if best is not None and (not verdict.feasible or verdict.is_lower(best)):
            # An earlier point is better. If the search has rested there, that is the answer.
            if answer is not None and not answer.is_lower(best):
                break
            if (retries := retries + 1) > _RETRIES:
                return endings.LEFT_BEHIND
            loop.resume(best, cautious=True)
            continue
        if answer is not None and not answer.is_lower(verdict.here):
            if (not verdict.stationary, verdict.here.value) < (
                not answer.stationary,
                answer.here.value,
            ):
                answer, plateau = verdict, None
            break
        ending = ending_of(verdict)
        if not verdict.feasible:
            if (retries := retries + 1) > _RETRIES or not (
                found := (yield from probe_around(verdict))
            ):
                return ending
        else:
            answer = verdict
            plateau = PlateauSearch(state, idle_variables(verdict), verdict.least, verdict.now)
            if ending in (endings.ONLY_NOISE, endings.SURROUNDED):
                break
            found = yield from plateau.run()
            if found is None and verdict.now.plane is not None:
                found = yield from loop.edge.follow(verdict)
            elif found is None:
                found = yield from (probe_around if ending == endings.FLAT else probe_curvature)(
                    verdict
                )
            if found is None:
                break
        loop.resume(found)
    else:
        return endings.UNBOUNDED
    assert answer is not None
    answer.report()
    ending = ending_of(answer)
    if plateau is None or ending.status != Status.CONVERGED:
        return ending
    if state.is_fit:
        context.solution = plateau.rest.x
    return plateau.stall(answer) or ending
