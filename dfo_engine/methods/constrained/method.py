"""What the default methods do under constraints: descend, look, and say how it ended."""

from dfo_engine._kernel import PRIOR
from dfo_engine._status import Ending, Status
from dfo_engine._types import Vector
from dfo_engine.methods.base import Steps
from dfo_engine.methods.constrained.look import look, look_around, look_off_plateau
from dfo_engine.methods.constrained.rest import UNBOUNDED, Rest
from dfo_engine.methods.constrained.search import Search
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust import endings

# A search that rests where it is infeasible, or above a point that it has seen, tries so often.
_RETRIES = 3

_LEFT_BEHIND = Ending(
    Status.STALLED, "Stalled: steps from the best feasible point lead to worse ones."
)


def within_limits(x: Vector, fx: float | None, context: Context, tol: float) -> Steps[Ending]:
    """Minimise from `x` within the limits, until gains are below `tol` of the cost's scale."""
    prior = PRIOR if context.surrogate is None else context.surrogate.kernel_prior()
    if prior is None:
        context.warn(
            "surrogate",
            "Under constraints the only surrogate is the kernel model, so it is used in place of "
            "the one given. Leave surrogate out, or pass a KernelSurrogate.",
        )
    search = Search(
        context, tol, prior or PRIOR, context.auto_surrogate or context.surrogate is not None
    )
    start = yield from search.open(x, fx)
    answer: Rest | None = None
    retries = 0
    while (rest := (yield from search.converge())) is not None:
        best, found = search.best, None
        if best is not None and (not rest.feasible or _is_lower(best.value, rest)):
            # An earlier point is better. If the search has rested there, that is the answer.
            if answer is not None and not _is_lower(best.value, answer):
                break
            if (retries := retries + 1) > _RETRIES:
                return _LEFT_BEHIND
            search.resume(best, cautious=True)
            continue
        if answer is not None and not _is_lower(rest.here.value, answer):
            answer = min(answer, rest, key=lambda each: (not each.stationary, each.here.value))
            break
        has_gained = _is_lower(rest.here.value, rest, start.value) or not rest.now.is_feasible(
            start
        )
        ending = rest.ending(has_gained)
        if not rest.feasible:
            if (retries := retries + 1) > _RETRIES or (
                found := (yield from look_around(rest))
            ) is None:
                return ending
        else:
            answer = rest
            found = (
                yield from look_around(rest)
                if ending == endings.FLAT
                else look(rest, list(search.path))
            )
            if (found := found or (yield from look_off_plateau(rest))) is None:
                break
        search.resume(found)
    else:
        return UNBOUNDED
    assert answer is not None
    answer.report()
    return answer.ending(
        _is_lower(answer.here.value, answer, start.value) or not answer.now.is_feasible(start)
    )


def _is_lower(value: float, rest: Rest, other: float | None = None) -> bool:
    """Say whether `value` is clearly below `other`, or else below the cost at `rest`."""
    other = rest.now.merit.cost(rest.now.outputs) if other is None else other
    slack = float(abs(rest.proposal.multipliers) @ (rest.now.tolerance + rest.now.blur))
    return value < other - 2 * (rest.least + slack)
