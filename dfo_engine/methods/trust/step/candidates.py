"""The trial points of one round: as many as there are workers for."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.trust.step.region import Region

# Neighbouring radii differ by this factor, and each costs a search of the model, so they are few.
_RATIO, _RADII = 2.0, 7
# Further points, at most so many times n + 1, scatter about these by this share of their length.
_SCATTER, _MOST = 0.3, 8


def spread(
    solve: Callable[[Region], Vector],
    step: Vector,
    region: Region,
    count: int,
    rng: np.random.Generator,
) -> Matrix:
    """Return up to `count` steps: `step`, the best at other radii, then points around those."""
    steps = [step]
    longest = shortest = float(norm(step))
    limited = longest > 0.9 * region.radius
    for k in range(1, min(count, _RADII)):
        if k % 2 == 0:
            longest *= _RATIO if limited else _RATIO**0.5
            further = solve(region._replace(radius=longest)) if limited else step
            limited = bool(norm(further) > 0.9 * longest)
            if not limited and norm(further) <= 1.1 * max(map(norm, steps)):
                further = further * (longest / (norm(further) or 1.0))  # the model sees no more
            steps.append(further)
        else:
            shortest /= _RATIO
            steps.append(solve(region._replace(radius=shortest)))
    for k in range(min(count, _RADII + _MOST * (len(step) + 1)) - len(steps)):
        base = steps[k % 3]
        offset = rng.normal(size=len(step)) * (step != 0)
        steps.append(base + offset * (_SCATTER * norm(base) / norm(offset)))
    return np.array(steps)
