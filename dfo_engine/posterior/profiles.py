"""Profiles of an emulated posterior, from the fit's answer to the far ends of each coordinate."""

from typing import NamedTuple

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.posterior.emulator import Emulator
from dfo_engine.posterior.target import Target

# The nodes are evenly spaced in asinh of the distance in standard deviations: so many at this
# spacing, and so many more over whatever is left.
_NEAR, _SPACING, _FAR = 30, 0.16, 14
# Gauss-Newton iterations at each node, and the shares of a step that are tried.
_ITERATIONS, _SHARES = 2, np.array([0.0, 0.25, 1.0])
# The differences, in standard deviations.
_DIFFERENCE = 1e-4


class Profiles(NamedTuple):
    """A row for each node, and a column for each side: all the low ones, then all the high."""

    #: The best steps that have the side's coordinate at the node, and their energies.
    steps: Matrix
    energies: Matrix
    #: The logarithm of the volume that each stands for, by Laplace's approximation.
    volumes: Matrix


def trace(target: Target, emulator: Emulator) -> Profiles:
    """Follow the valley of each coordinate to both of its ends, all at once."""
    domain, units, n = target.domain, target.units, len(target.units)
    white = target.likelihood.whiten(emulator.basis)
    root = np.transpose(np.linalg.qr(white.T, mode="r"))

    def residuals(steps: Matrix) -> Matrix:
        flat = steps.reshape(-1, n)
        rows = np.c_[emulator.weights(flat) @ root, domain.scores(flat)]
        return np.nan_to_num(rows.reshape(*steps.shape[:-1], -1), posinf=0.0, neginf=0.0)

    is_held, (low, high) = np.tile(np.eye(n, dtype=bool), (2, 1)), domain.far
    nodes = _nodes(domain.far.ravel(), np.tile(units, 2))
    flat = 12 * np.diag((units / (high - low)) ** 2)  # the information in a uniform prior
    stencil, sides = _DIFFERENCE * np.vstack([np.zeros(n), np.diag(units)]), np.arange(2 * n)
    path, volumes = [np.zeros((2 * n, n))] * 2, []
    for node in nodes:
        steps = np.clip(np.where(is_held, node[:, None], 2 * path[-1] - path[-2]), low, high)
        for _ in range(_ITERATIONS):
            rows = residuals(steps[:, None] + stencil)
            slopes = (rows[:, 1:] - rows[:, :1]) / _DIFFERENCE
            gradient, hessian = slopes @ rows[:, 0, :, None], slopes @ slopes.transpose(0, 2, 1)
            is_blocked = np.where(gradient[..., 0] > 0, steps <= low, steps >= high) | is_held
            damping = np.eye(n) / (1 + (steps[:, None] / units) ** 2) / 4
            step = np.linalg.solve(
                _without(hessian + damping, is_blocked), -gradient * ~is_blocked[..., None]
            )
            trials = np.clip(steps + _SHARES[:, None, None] * step[..., 0] * units, low, high)
            steps = trials[np.sum(residuals(trials) ** 2, axis=-1).argmin(axis=0), sides]
        path.append(steps)
        pressing = np.eye(n) * (gradient * is_blocked[..., None]) ** 2  # a bound narrows it too
        volumes.append(-np.linalg.slogdet(_without(hessian + flat + pressing, is_held))[1] / 2)
    steps = np.array(path[2:])
    every = steps.reshape(-1, n)
    energies = target.likelihood.within(emulator.basis)(emulator.weights(every))
    energies += domain.energy(every)
    energies[~(np.isfinite(energies) & (target.failures.margin(every) > 0))] = np.inf
    lengths = np.abs(np.gradient(nodes, axis=0))
    return Profiles(steps, energies.reshape(nodes.shape), np.log(lengths) + volumes)


def _nodes(ends: Vector, units: Vector) -> Matrix:
    last = np.arcsinh(np.abs(ends) / units)
    turn = np.minimum(_NEAR * _SPACING, last * _NEAR / (_NEAR + _FAR))
    places = np.r_[np.linspace(0, turn, _NEAR, endpoint=False), np.linspace(turn, last, _FAR)]
    return np.clip(np.sinh(places) * units, 0, np.abs(ends)) * np.sign(ends)


def _without(matrices: Matrix, is_out: Mask) -> Matrix:
    """Put the identity in some rows and columns of each matrix, and keep it invertible."""
    identity = np.eye(is_out.shape[1])
    matrices = np.nan_to_num(matrices, posinf=0.0, neginf=0.0) * (1 + 1e-12 * identity)
    return np.where(is_out[:, None] | is_out[:, :, None], identity, matrices)
