"""Size the bars of a truss for least mass, under limits on stress and deflection.

One analysis gives the mass, the stresses and the deflections, so one function returns them all.
This is the ten-bar cantilever of the structural optimisation literature, in inches and pounds.
"""

import numpy as np
from numpy.typing import NDArray

from dfo_engine import minimize

Array = NDArray[np.float64]

# Two square bays. The last two nodes are fixed to the wall, and the other lower ones are loaded.
NODES = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
LOADS = np.array([0, 0, 0, -1e5, 0, 0, 0, -1e5])
MODULUS, DENSITY = 1e7, 0.1


def analyse(areas: Array) -> tuple[float, dict[str, Array]]:
    """Return the mass, each bar's stress, and how far each free node sinks."""
    stretch, lengths = np.zeros((len(BARS), *NODES.shape)), np.zeros(len(BARS))
    for bar, (start, end) in enumerate(BARS):
        lengths[bar] = np.linalg.norm(span := NODES[end] - NODES[start])
        stretch[bar, end], stretch[bar, start] = span / lengths[bar], -span / lengths[bar]
    stretch = stretch[:, :4].reshape(len(BARS), -1)  # by the displacements of the free nodes
    displacements = np.linalg.solve(stretch.T * (MODULUS * areas / lengths) @ stretch, LOADS)
    stress = MODULUS * (stretch @ displacements) / lengths
    return DENSITY * areas @ lengths, {"stress": stress, "deflection": -displacements[1::2]}


if __name__ == "__main__":
    result = minimize(
        analyse,
        np.full(len(BARS), 10.0),
        bounds=[(0.1, 40)] * len(BARS),
        output_bounds={"stress": (-25_000, 25_000), "deflection": (-2, 2)},
    )
    print(result.message)
    print(f"Mass: {result.fun:.1f} lb, after {result.nfev} analyses")
    print("Areas:", *result.x.round(2))
    print(result.constraints)
