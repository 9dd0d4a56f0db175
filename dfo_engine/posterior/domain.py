"""The coordinates of a posterior, its prior, and the part of it that may be explored so far."""

import numpy as np
from scipy.linalg import qr
from scipy.special import ndtri

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.posterior.calibration import Calibration, equalities_of

# The first box reaches this many linear standard errors, but at most this far in a logarithm.
_FIRST_ERRORS, _FIRST_LOG = 7.0, 2.0
# Samples press on a side if this share of them is in this outer part of the way to it.
_PRESSING, _OUTER = 0.005, 0.25
_GROWTH = 3.0
# Without a bound, the box ends at this multiple of a parameter's size, or at 9 decades.
_FAR, _FAR_LOG = 300.0, 21.0


class Domain:
    """Steps from the fit's answer, in the searched variables that equalities leave free.

    Samples are kept within a box, a trust region that grows wherever they press on it. So the
    emulator is never asked about places far from all runs, and open bounds need no other care.
    """

    def __init__(self, calibration: Calibration) -> None:
        self._space = space = calibration.space
        self._x, self._priors = calibration.x, calibration.priors
        free, equalities = np.flatnonzero(space.free), equalities_of(space)
        sizes = np.where(self._x == 0, 1.0, np.abs(self._x))
        tied = np.empty(0, int)
        if equalities.any():
            # Pivoting by the room that each has keeps a parameter at its bound as a coordinate.
            room = np.minimum(self._x - space.lower, space.upper - self._x)
            pivots = qr(equalities * np.clip(room, 1e-6 * sizes, sizes)[free], pivoting=True)[2]
            tied = pivots[: np.linalg.matrix_rank(equalities)]
        own = np.setdiff1d(np.arange(len(free)), tied)
        #: The parameter that each coordinate stands for, and whether it is its logarithm.
        self.indices, self.log = free[own], space.log[free[own]]
        #: The change of every parameter with each of those.
        self._moves = np.eye(len(self._x))[self.indices]
        if len(tied):
            follow = np.linalg.lstsq(equalities[:, tied], -equalities[:, own], rcond=None)[0]
            self._moves[:, free[tied]] = follow.T
        self._is_plain = space.polytope is None and not self._priors
        self._sizes = sizes[self.indices]
        #: The least and the greatest steps, as two rows.
        self.bounds = self.steps(np.array([space.lower, space.upper]))
        #: The same for the samples at present, and for the farthest that they may ever go.
        self.box = self.far = self.bounds

    def steps(self, points: Matrix) -> Matrix:
        """Map the user's points to steps."""
        own, x = points[:, self.indices], self._x[self.indices]
        with np.errstate(all="ignore"):
            return np.where(self.log, np.log(np.maximum(own, 0) / x), own - x)

    def points(self, steps: Matrix) -> Matrix:
        """Map steps to the user's points."""
        x = self._x[self.indices]
        own = np.where(self.log, x * np.exp(steps * self.log), x + steps)
        points = self._x + (own - x) @ self._moves
        points[:, self.indices] = own
        return points

    def slopes(self, jacobian: Matrix) -> Matrix:
        """Return derivatives by the user's variables as a row for each coordinate."""
        return (self._moves * np.where(self.log, self._x[self.indices], 1.0)[:, None]) @ jacobian.T

    def open_box(self, slopes: Matrix) -> Matrix:
        """Set the first box from the whitened slopes; return the linear fit's axes within it."""
        alone = np.nan_to_num(1 / np.linalg.norm(slopes, axis=1), posinf=0.0)
        spreads = np.full(len(alone), np.inf)
        for k, j in enumerate(self.indices):
            if j in self._priors:
                quartiles = self._priors[j].ppf([0.25, 0.75])
                spreads[k] = np.ptp(quartiles) / (self._x[j] if self.log[k] else 1.0)
        sizes = np.maximum(self._sizes, 3 * alone)
        sizes = np.maximum(sizes, np.nan_to_num(spreads, posinf=0.0))
        reach = np.minimum(np.where(self.log, _FIRST_LOG, sizes), np.ptp(self.bounds, axis=0))
        units = np.minimum(reach / 2, spreads)
        scaled = slopes * units[:, None]
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        axes = (vectors / np.sqrt(1 + np.maximum(values, 0))).T * units
        reach = np.minimum(reach, _FIRST_ERRORS * np.linalg.norm(axes, axis=0))
        far = np.outer([-1, 1], np.where(self.log, _FAR_LOG, _FAR * sizes))
        self.far = np.where(np.isfinite(self.bounds), self.bounds, far)
        self.box = np.clip(np.outer([-1, 1], reach), *self.far)
        return axes

    def energy(self, steps: Matrix) -> Vector:
        """Return minus the log prior of each step; infinite outside the constraints."""
        energy = np.zeros(len(steps))
        if self._is_plain:
            return energy
        points, space = self.points(steps), self._space
        for j, prior in self._priors.items():
            if space.free[j]:
                energy -= prior.logpdf(points[:, j]) + (np.log(points[:, j]) if space.log[j] else 0)
        if space.polytope is not None:
            matrix, low, high = space.polytope.rows
            values, is_equality = points @ matrix.T, space.polytope.allowance(space.x0) > 0
            inside = (is_equality | (low <= values) & (values <= high)).all(axis=1)
            inside &= ((space.lower <= points) & (points <= space.upper)).all(axis=1)
            energy[~inside] = np.inf
        return np.where(np.isfinite(energy), energy, np.inf)

    def scores(self, steps: Matrix) -> Matrix:
        """Return the normal score of each step under each prior."""
        points = self.points(steps) if self._priors else steps
        shares = [prior.cdf(points[:, j]) for j, prior in self._priors.items()]
        return ndtri(np.clip(np.reshape(shares, (-1, len(steps))).T, 1e-15, 1 - 1e-15))

    def holds(self, steps: Matrix) -> Mask:
        """Say which steps are in the box."""
        return ((self.box[0] <= steps) & (steps <= self.box[1])).all(axis=1)

    def growing(self, samples: Matrix) -> Mask:
        """Return the sides of the box on which the samples press, and which can give way."""
        return self._pressed(samples) & (self.box != self.far)

    def grow(self, samples: Matrix) -> None:
        """Move those sides."""
        self.box = np.clip(self.box * np.where(self.growing(samples), _GROWTH, 1), *self.far)

    def open_ends(self, samples: Matrix) -> Mask:
        """Return the ``(n, 2)`` ends of the parameters that nothing but the box holds."""
        sides = self._pressed(samples) & (self.box == self.far) & np.isinf(self.bounds)
        rising, falling = self._moves > 0, self._moves < 0
        return (sides @ rising | sides[::-1] @ falling).T

    def _pressed(self, samples: Matrix) -> Mask:
        low, high = (1 - _OUTER) * self.box
        return np.mean([samples < low, samples > high], axis=1) > _PRESSING
