"""A problem with several minima, and the form in which a seed presents it."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize

from dfo_engine._types import Vector
from dfo_engine.benchmark.objective import merit
from dfo_engine.benchmark.variants import Instance

#: A run has found the global minimum within this share of its value, or of 1 if that is larger.
TOLERANCE = 1e-4
# A seed cuts up to this share of the way from each side of the box to the minimum ...
_CUT = 0.5
# ... and moves a scalar function's origin by up to this share of the box.
_SHIFT = 0.3


@dataclass(frozen=True, eq=False)
class Multimodal:
    """A function in a box, with a point in the basin of its global minimum."""

    name: str
    fun: Callable[[Vector], Any]
    near: ArrayLike
    lower: ArrayLike
    upper: ArrayLike
    #: The variables of which only the order of magnitude is known.
    log: Sequence[int] = ()

    @property
    def n(self) -> int:
        """The number of variables."""
        return np.size(self.near)

    @cached_property
    def is_fit(self) -> bool:
        """Whether `fun` returns residuals."""
        return np.ndim(self.fun(np.array(self.near, dtype=float))) == 1

    @cached_property
    def least(self) -> float:
        """The global minimum's value, or cost."""
        x = np.array(self.near, dtype=float)
        box = optimize.Bounds(np.full(self.n, self.lower), np.full(self.n, self.upper))
        if self.is_fit:
            return float(optimize.least_squares(self.fun, x, bounds=box, x_scale="jac").cost)
        simplex = x + 1e-3 * np.vstack([0 * x, -np.eye(self.n)])
        options = {"initial_simplex": simplex, "xatol": 1e-8, "fatol": 1e-9, "maxfev": 5000}
        found = optimize.minimize(self.fun, x, method="Nelder-Mead", bounds=box, options=options)
        return float(found.fun)

    @property
    def target(self) -> float:
        """The value that counts as the global minimum."""
        return self.least + TOLERANCE * max(abs(self.least), 1.0)

    def instance(self, seed: int) -> Instance:
        """Return the problem with a random box, origin and start, none of which is special."""
        # Unlike a Generator, RandomState gives the same numbers in every release of numpy.
        random = np.random.RandomState([zlib.crc32(self.name.encode()), seed])
        log = np.isin(np.arange(self.n), self.log)
        corners = np.array([np.full(self.n, x, float) for x in (self.near, self.lower, self.upper)])
        corners[:, log] = np.log(corners[:, log])
        near, box = corners[0], corners[1:]
        box += _CUT * random.rand(2, self.n) * (near - box)
        shift = _SHIFT * random.uniform(-1, 1, self.n) * (box[1] - box[0]) * (not self.is_fit)
        while True:
            points = np.vstack([random.uniform(*box), box]) + shift
            points[:, log] = np.exp(points[:, log])
            if np.isfinite(merit(self.fun(points[0] - shift))):
                return Instance(
                    lambda x: self.fun(x - shift),
                    points[0],
                    box=(points[1], points[2]),
                    options={"log": log, "random_state": seed},
                    target=self.target,
                )
