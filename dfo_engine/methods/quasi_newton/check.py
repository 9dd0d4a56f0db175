"""The last check of a point that differences call a minimum: a coarse probe of curvature."""

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending
from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.methods.base import Steps, at_bound
from dfo_engine.methods.quasi_newton.noise import SIGNIFICANT
from dfo_engine.methods.quasi_newton.state import State
from dfo_engine.methods.trust.estimation.probes import form_through, singular
from dfo_engine.methods.trust.estimation.stencil import beside
from dfo_engine.methods.trust.points import Point, lowest, place, sample
from dfo_engine.methods.trust.safeguards.plateau import PlateauSearch
from dfo_engine.methods.trust.state import COARSE

# A rise within this factor of the model's is as expected.
_EXPECTED = 3.0
# Less than this share of a variable's size is no move.
_MOVED = 1e-3
# A step of this many sizes is within the error of forward differences.
_UNRESOLVED = 3e-6
# Up to this many unexplored directions, the curvature in every pair of them is measured.
_ALL_PAIRS = 8


class CurvatureProbe:
    """Steps along each axis of the model's Hessian, and more where the rise is unexpected.

    The steps are COARSE sizes long. A symmetric start confines a run to a subspace, so the rest is
    searched for a way down. A decrease counts if it exceeds `level`.
    """

    def __init__(self, state: State, level: float) -> None:
        self._state, self._level = state, level
        self._explored, self._rest = _directions(state)
        self._points = [Point(state.x, state.fx, np.empty(0))]
        #: Whether any rise was unexpected.
        self.surprised = False
        # Whether the model is far too stiff where it has been, as in a ripple.
        self._rippled = False
        self._on_stair = False
        # What the slopes and the measured curvatures predict, and the longest step, in sizes.
        self._gain = self._distance = 0.0

    @property
    def lower(self) -> Point | None:
        """The lowest point, if it is clearly below the centre."""
        best = lowest(self._points)
        return best if best.value < self._state.fx - self._level else None

    def confirms(self, settled: bool) -> bool:
        """Say whether f rises smoothly, and the slopes predict no more than their own error."""
        values = np.array([point.value for point in self._points])
        resolved = self._distance < _UNRESOLVED or self._gain < SIGNIFICANT**2 * self._level
        rises = len(values) == 1 or np.nanmax(values) > self._state.fx
        complete = settled or not np.isnan(values).any()
        return bool(resolved and rises and complete and not self._on_stair)

    def is_off_saddle(self, point: Point) -> bool:
        """Say whether a point lies mostly across the path, along which the model was right."""
        step = (point.x - self._state.x) / self._state.sizes
        return not self._rippled and bool(norm(self._rest @ step) > norm(self._explored @ step))

    def run(self) -> Steps[None]:
        """Probe, and stop early at a lower point."""
        state, known = self._state, len(self._explored)
        steps = COARSE * np.vstack([self._explored, self._conjugates()]) * state.sizes
        if not len(steps):
            return
        steps, remainders = yield from self._remainders(
            steps * np.where(steps @ state.g > 0, -1, 1)[:, None]
        )
        shares = np.maximum(-steps @ state.g, 0.0) / (2 * np.fmax(remainders, self._level))
        gains = np.nan_to_num(-shares * (steps @ state.g) / 2)
        self._gain, self._distance = (
            float(gains.sum()),
            COARSE * float(shares[gains > self._level].max(initial=0)),
        )
        expected = (state.curvature.to_frame(steps.T) ** 2).sum(axis=0) / 2
        odd = ~((expected / _EXPECTED < remainders) & (remainders < expected * _EXPECTED))
        self.surprised = bool(odd.any())
        odd[expected.argmin()] = True  # a stair can pass for curvature on one side, but not both
        odd |= bool(state.context.noise)  # rounded values may have hidden any slope
        self._rippled = bool((remainders < expected * COARSE**3)[:known].any())
        if self.lower is None:
            # A curved valley falls only nearby, and a faint slope shows only far away.
            near = steps[:known][(remainders > expected * _EXPECTED)[:known]]
            far = steps[
                (remainders != 0) & (np.abs(remainders) <= self._level) & (not state.context.noise)
            ]
            # A short step, over which a smooth function would just clearly rise, may show a stair.
            stiffest = np.nan_to_num(remainders).argmax()
            share = np.sqrt(SIGNIFICANT**2 * self._level / remainders[stiffest])
            short = steps[[stiffest] if 0 < share < 1 else []] * share
            _, more = yield from self._remainders(
                np.vstack([-steps[odd], COARSE * near, far / COARSE**2, short])
            )
            self._on_stair = len(short) > 0 and (
                self._points[-1].value == state.fx or abs(more[-1]) > SIGNIFICANT**3 * self._level
            )
            self.surprised |= not np.allclose(
                more[: odd.sum()], remainders[odd], rtol=COARSE * _EXPECTED, atol=0
            )
        # Among equal curvatures in random directions, none can be negative.
        count, remainders = len(self._rest), remainders[known:]
        if (
            count > 1
            and self.lower is None
            and not np.std(remainders) * count < np.mean(remainders)
        ):
            yield from self._seek_saddle(
                COARSE ** (1 + (np.fmax.reduce(remainders) > self._level / COARSE**4))
            )

    def follow(self) -> Steps[None]:
        """Go on past the lowest point, in ever longer steps, for as long as that gains."""
        best = None
        while best is not (best := lowest(self._points)):
            yield from self._remainders(_EXPECTED * (best.x - self._state.x)[None])

    def _conjugates(self) -> Matrix:
        """Return the unexplored directions, tilted to follow the model's valleys."""
        state, ways = self._state, self._rest
        if len(ways) and len(self._explored):
            known, rest = (
                state.curvature.to_frame((w * state.sizes).T) for w in (self._explored, ways)
            )
            ways = ways - np.linalg.lstsq(known, rest, rcond=None)[0].T @ self._explored
        return ways / norm(ways, axis=1, keepdims=True)

    def _seek_saddle(self, length: float) -> Steps[None]:
        """Measure the Hessian in the unexplored directions, and try its most concave one."""
        state, count = self._state, len(self._rest)
        pairs = count * (count + 1) // 2 if count <= _ALL_PAIRS else 2 * count
        ways = state.context.rng.normal(size=(pairs + 1, count))
        ways /= norm(ways, axis=1, keepdims=True)
        steps, remainders = yield from self._remainders(length * ways @ self._rest * state.sizes)
        if self.lower is None and (good := ~np.isnan(remainders)).any():
            curvatures, axes = form_through(
                (steps / state.sizes @ self._rest.T)[good] / length, remainders[good]
            )
            if curvatures[0] < COARSE**2 * curvatures[-1]:
                lengths = [COARSE, -COARSE, COARSE**2, -(COARSE**2)]
                yield from self._remainders(np.outer(lengths, axes[0] @ self._rest * state.sizes))

    def _remainders(self, steps: Matrix) -> Steps[tuple[Matrix, Vector]]:
        """Evaluate steps, turned back at a bound; return them and their rises less the slope's."""
        state = self._state
        blocked = np.where(steps < 0, state.x <= state.lower, state.x >= state.upper)
        points = place(state.x + np.where(blocked, -steps, steps), state.context)
        found = yield from sample(points, "difference", state.context)
        self._points += found
        steps = points - state.x
        return steps, np.array([point.value for point in found]) - state.fx - steps @ state.g


def insensitive(state: State, decrease: float) -> Mask:
    """Return the variables that have shown no slope, beside the `decrease`, near where they are."""
    points, gradients = map(np.array, zip(*state.path, strict=True))
    near = np.abs(points - state.x) <= state.sizes / 2
    return ~(near & (np.abs(gradients) * state.sizes > _MOVED * decrease)).any(axis=0)


def leave_plateau(
    state: State, centre: Point, doubted: Mask, level: float
) -> Steps[tuple[Point | None, Ending | None]]:
    """Change the `doubted` variables. Return any point `level` below the centre, and any stall.

    One number's slope vanishes at a minimum too, so a variable is idle only if halving it is.
    """
    x, shared = centre.x, state.at(centre.x, centre.value)
    sizes = shared.frame.units
    spans = np.diag(
        -np.copysign(np.where(np.abs(x) > _MOVED * sizes, np.minimum(sizes, np.abs(x)), sizes), x)
        / 2
    )
    found = yield from shared.sample(beside(shared, spans[doubted]), "difference")
    if (best := lowest([centre, *found])).value < centre.value - level:
        return best, None
    idle = doubted.copy()
    idle[doubted] = [abs(point.value - centre.value) <= level for point in found]
    plateau = PlateauSearch(shared, idle, level)
    return (yield from plateau.run()), plateau.stall()


def _directions(state: State) -> tuple[Matrix, Matrix]:
    """Return orthonormal directions, in sizes, that the run has moved along, and the rest."""
    sizes, slopes = state.sizes, np.abs(state.g)
    # A variable stays out if its slope presses it on its bound as no curvature could undo.
    pressed = (
        slopes * state.curvature.coordinate_widths() ** 2 > _MOVED * sizes
    ) & state.curvature.informed
    pressed |= slopes * sizes > _MOVED * abs(state.fx) + state.decrease
    basis = np.eye(len(sizes))[~(pressed & at_bound(state.x, state.g, state.lower, state.upper))]
    if not len(basis):
        return basis, basis
    moves, ways = singular((np.array([x for x, _ in state.path]) - state.x) / sizes @ basis.T)
    explored, rest = ways[moves > _MOVED] @ basis, ways[moves <= _MOVED] @ basis
    if len(explored):
        explored = singular(state.curvature.to_frame((explored * sizes).T))[1] @ explored
    if len(rest):
        rest = np.linalg.qr(state.context.rng.normal(size=(len(rest),) * 2))[0] @ rest
    return explored, rest
