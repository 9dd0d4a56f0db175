"""Cubic interpolation in plain floats, which is much faster than numpy at this size."""

import math


def interpolate(nodes: list[float], data: list[float]) -> tuple[float, float, float]:
    """Return a, b, c of a z + b z^2 + c z^3. The first node is 0; a repeated node has a slope."""
    count = len(nodes)
    repeated = [k > 0 and nodes[k] == nodes[k - 1] for k in range(count)]
    values = [data[k - 1] if repeated[k] else data[k] for k in range(count)]
    column = [
        data[k] if repeated[k] else (values[k] - values[k - 1]) / (nodes[k] - nodes[k - 1])
        for k in range(1, count)
    ]
    leading = [column[0], 0.0, 0.0]
    for order in range(2, count):
        column = [
            (column[k + 1] - column[k]) / ((nodes[k + order] - nodes[k]) or math.inf)
            for k in range(count - order)
        ]
        leading[order - 1] = column[0]
    first, second, third = leading
    p, q = nodes[1], nodes[min(2, count - 1)]
    return first - second * p + third * p * q, second - third * (p + q), third


def minimise_cubic(
    cubic: tuple[float, float, float], low: float, high: float
) -> tuple[float, float]:
    """Return the minimiser of a z + b z^2 + c z^3 on [low, high], and the decrease there."""
    size = max(map(abs, cubic))
    if not 0 < size < math.inf:
        return 0.0, 0.0
    a, b, c = (coefficient / size for coefficient in cubic)
    candidates = [0.0, low, high]
    if b * b >= 3 * a * c and (root := b + math.sqrt(b * b - 3 * a * c)):
        candidates.append(min(max(-a / root, low), high))
    value, z = min((z * (a + z * (b + z * c)), z) for z in candidates)
    return z, -value * size
