"""The ways in which a search that has found no way on can end."""

from dfo_engine._status import Ending, Status

#: The words by which a journal knows that failures may have ended a run, which is then resumed.
FAILING = "the edge of a region where evaluations fail"

BELOW_TOL = Ending(Status.CONVERGED, "Converged: any further decrease is below tol.")
IN_NOISE = Ending(
    Status.CONVERGED, "Converged: any further decrease is lost in fun's noise or rounding."
)
AT_EDGE = Ending(Status.CONVERGED, f"Converged at {FAILING}.")
FLAT = Ending(
    Status.STALLED, "Stalled: fun does not change around x0. Start elsewhere, or give x_scale."
)
ONLY_NOISE = Ending(Status.STALLED, "Stalled: the noise in fun is as large as the progress made.")
SURROUNDED = Ending(Status.FAILURES, "Stopped: evaluations fail on both sides of the best point.")
UNNOTICED = Ending(
    Status.CONVERGED, "Converged: no step gains anything that the data could notice."
)
INFEASIBLE = Ending(
    Status.INFEASIBLE, "Infeasible: no step lessens the violation of the constraints."
)
UNBOUNDED = Ending(Status.UNBOUNDED, "Stopped: x runs off to infinity. Add bounds or constraints.")
OVERFLOW = Ending(Status.STALLED, "Stalled: the model overflows or underflows; rescale x or fun.")
LEFT_BEHIND = Ending(
    Status.STALLED, "Stalled: steps from the best feasible point lead to worse ones."
)


def on_plateau(names: str) -> Ending:
    """Return the ending for variables that matter only elsewhere."""
    return Ending(
        Status.STALLED,
        f"Stalled on a plateau, where fun does not change with {names}. Start at values that "
        "change it.",
    )


def not_smooth(names: str) -> Ending:
    """Return the ending for variables whose differences do not hold."""
    return Ending(
        Status.STALLED,
        f"Stalled: no step gives the predicted decrease; fun may not be smooth in {names}. Smooth "
        "any jump or kink in the model, or hold that fixed and try several values.",
    )


def stalled_at_edge(names: str) -> Ending:
    """Return the ending for variables that lead to failures."""
    return Ending(
        Status.STALLED,
        f"Stalled at {FAILING}, mainly along {names}. Give bounds or "
        "constraints there, or mend the failures and run again.",
    )
