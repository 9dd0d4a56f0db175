"""The likelihood of residuals, with unknown scatter and autocorrelation integrated out."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.fit.correlation import Block, decorrelate

# The integral over artanh(rho) has so many nodes, where its density is within exp(-7) of the most.
_NODES, _DROP = 12, 7.0
# A series this long can tell its own autocorrelation, for which it needs its own scatter.
_LONG = 12


class Likelihood:
    """An energy is minus the logarithm of a density, up to a constant.

    An unknown sigma has the prior 1 / sigma, and an autocorrelation 1 / sqrt(1 - rho^2).
    """

    def __init__(self, blocks: Sequence[Block], residuals: Vector, slopes: Matrix) -> None:
        members = defaultdict(list)
        for k, block in enumerate(blocks):
            is_apart = block.gaps is not None and len(block.rows) >= _LONG
            if len(block.rows):
                members[block.scale, k if is_apart else None].append(block)
        self._groups = [_Group(each, residuals, slopes) for each in members.values()]
        #: Whether the scatter is unknown for data that the model can meet exactly.
        self.is_degenerate = any(group.is_degenerate for group in self._groups)

    def whiten(self, rows: Matrix) -> Matrix:
        """Return rows of residuals in units of their likeliest independent errors."""
        return np.hstack([g.whiten(rows, g.rho)[0] / g.scatter for g in self._groups])

    def energy(self, rows: Matrix) -> Vector:
        """Return the energy of each row of residuals."""
        total = np.zeros(len(rows))
        for group in self._groups:
            squares = [np.sum(group.whiten(rows, rho)[0] ** 2, axis=1) for rho in group.nodes]
            total += group.energy(np.transpose(squares))
        return total

    def within(self, basis: Matrix) -> Callable[[Matrix], Vector]:
        """Return the energy of ``weights @ basis`` as a function of the weights, whatever m is."""
        grams = [
            np.hstack([(white := group.whiten(basis, rho)[0]) @ white.T for rho in group.nodes])
            for group in self._groups
        ]

        def energy(weights: Matrix) -> Vector:
            total = np.zeros(len(weights))
            for group, gram in zip(self._groups, grams, strict=True):
                halves = (weights @ gram).reshape(len(weights), len(group.nodes), len(basis))
                total += group.energy(np.einsum("kgp,kp->kg", halves, weights))
            return total

        return energy


class _Group:
    """Series with one sigma and one autocorrelation."""

    def __init__(self, blocks: Sequence[Block], residuals: Vector, slopes: Matrix) -> None:
        self._blocks, self._is_absolute = blocks, blocks[0].scale is None
        self._count = sum(len(block.rows) for block in blocks)
        self.nodes, self._offsets, self.rho = np.zeros(1), np.zeros(1), 0.0
        linear = np.vstack([residuals, slopes])
        own = self.whiten(linear, 0.0)[0]
        rank = np.linalg.matrix_rank(_unit_rows(own[1:]))
        self.is_degenerate = not self._is_absolute and (self._count <= rank or not own[0].any())
        if not self.is_degenerate and any(block.gaps is not None for block in blocks):
            self._place_nodes(linear)
        white = self.whiten(linear[:1], self.rho)[0][0]
        is_known = self._is_absolute or self.is_degenerate
        self.scatter = 1.0 if is_known else float(np.sqrt(white @ white / (self._count - rank)))

    def whiten(self, rows: Matrix, rho: float) -> tuple[Matrix, float]:
        parts = [
            (rows[:, at], 0.0) if gaps is None else decorrelate(rows[:, at], gaps, rho)
            for at, _, gaps in self._blocks
        ]
        return np.hstack([white for white, _ in parts]), sum(log_det for _, log_det in parts)

    def energy(self, squares: Matrix) -> Vector:
        """Return the energy, given a column of sums of squares for each node."""
        energies = self._of_squares(squares, self._count) + self._offsets
        if len(self.nodes) == 1:
            return energies[:, 0]
        least = energies.min(axis=1)
        return least - np.log(np.exp(least[:, None] - energies).sum(axis=1))

    def _of_squares(self, squares: Matrix, count: int) -> Matrix:
        return squares / 2 if self._is_absolute else count / 2 * np.log(squares)

    def _place_nodes(self, linear: Matrix) -> None:
        """Narrow the nodes to where the linear fit, with or without its parameters, puts rho."""
        basis = np.linalg.svd(_unit_rows(linear[1:]), full_matrices=False)
        rows = np.vstack([basis[2][basis[1] > 1e-6], linear[0]])
        ends = np.array([-2.5, 3.5])
        for _ in range(4):
            grid = np.linspace(ends[0], ends[1], _NODES)
            self._offsets, energies = np.empty(_NODES), np.empty((2, _NODES))
            for k, node in enumerate(grid):
                white, log_det = self.whiten(rows, np.tanh(node))
                self._offsets[k] = log_det / 2 + np.log(np.cosh(node))
                gram = white @ white.T
                values, vectors = np.linalg.eigh(gram[:-1, :-1])
                seen = values > 1e-12
                gain = np.sum((gram[-1, :-1] @ vectors[:, seen]) ** 2 / values[seen])
                left = max(gram[-1, -1] - gain, 1e-12 * gram[-1, -1])
                restricted = self._of_squares(np.array(left), self._count - seen.sum())
                energies[0, k] = restricted + np.log(values[seen]).sum() / 2
                energies[1, k] = self._of_squares(gram[-1, -1], self._count)
            energies += self._offsets
            likely = grid[(energies < energies.min(axis=1)[:, None] + _DROP).any(axis=0)]
            ends = np.clip(likely[[0, -1]] + np.array([-1, 1]) * (grid[1] - grid[0]), *ends)
        self.nodes, self.rho = np.tanh(grid), float(np.tanh(grid[energies[0].argmin()]))


def _unit_rows(rows: Matrix) -> Matrix:
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    return rows / np.where(lengths > 0, lengths, 1.0)
