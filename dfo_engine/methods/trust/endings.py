"""The ways in which a search that has found no way on can end."""

from dfo_engine._status import Ending, Status

BELOW_TOL = Ending(Status.CONVERGED, "Converged: any further decrease is below tol.")
IN_NOISE = Ending(
    Status.CONVERGED, "Converged: any further decrease is lost in fun's noise or rounding."
)
AT_EDGE = Ending(Status.CONVERGED, "Converged at the edge of a region where evaluations fail.")
STALLED_AT_EDGE = Ending(Status.STALLED, "Stalled at the edge of a region where evaluations fail.")
FLAT = Ending(
    Status.STALLED, "Stalled: fun does not change around x0. Start elsewhere, or give x_scale."
)
ON_PLATEAU = Ending(
    Status.STALLED,
    "Stalled: some variables start on a plateau, where they have no effect. Start them elsewhere.",
)
ONLY_NOISE = Ending(Status.STALLED, "Stalled: the noise in fun is as large as the progress made.")
NOT_SMOOTH = Ending(
    Status.STALLED, "Stalled: no step gives the promised decrease; fun may not be smooth."
)
SURROUNDED = Ending(Status.FAILURES, "Stopped: evaluations fail on both sides of the best point.")
