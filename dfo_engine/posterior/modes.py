"""The search for probability where the chains cannot go: another minimum, or a wide plateau."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.posterior.profiles import Profiles, trace
from dfo_engine.posterior.runs import Runs
from dfo_engine.posterior.sampler import Chains
from dfo_engine.posterior.target import Target

Indices: TypeAlias = NDArray[np.intp]

# This share of the probability beyond the samples would move the end of a 95% interval.
_MATTERS = 0.02
# A rise in energy there may be only this share of the emulator's, or of a profile that levels off.
_OPTIMISM, _LEVELLING = 0.7, 0.5
# A profile that falls by this much, to this share of the barrier before it, may be another minimum.
_FALL, _OF_BARRIER = 2.0, 0.6
# A profile that levels off below this rise may turn down again. So many of those get a run, at this
# multiple of the distance that the chains reach.
_LOW, _PROBES, _PROBE = 200.0, 2, 5.0
# A run whose energy rises by more than this is not worth making, and would wreck the emulator.
_EXTREME = 1e4
# Of a heavy region, the nearest part that holds this share is tested, as far runs may be slow.
_ENOUGH = 0.3
# One run stands for at most so many nodes of a profile.
_NODES = 5
# The most rounds, and the standard deviations within which two runs are the same.
_ROUNDS, _SAME = 4, 0.1


class ModeSearch:
    """Runs where the profiles of an emulator put much probability beyond the samples.

    They have an emulator of their own, so that extreme ones do not disturb the one that is sampled.
    """

    def __init__(self, target: Target) -> None:
        self._target, self._rounds = target, 0
        self._runs = Runs(*(part[:0] for part in target.runs))
        #: The sides that are being tested, and the energy below which each run would matter.
        self._sides, self._limits = np.empty(0, int), np.empty(0)
        self._has_failed = np.zeros(2 * len(target.units), bool)
        #: The step of a run that bore out another mode, and the coordinates in which it lies apart.
        self.found: tuple[Vector, Indices] | None = None

    def candidates(self, chains: Chains) -> Matrix:
        """Return the steps to run next; none once the matter is settled."""
        self.found = self.found or self._among_runs(chains)
        if self.found is not None or self._rounds == _ROUNDS:
            return chains.samples[:0]
        steps = self._propose(chains, is_warped=True)
        if self._rounds and not len(steps):  # a warp is monotonic, and so would hide a turn
            steps = self._propose(chains, is_warped=False)
        return steps

    def record(self, runs: Runs) -> None:
        """Take the runs of the `candidates`."""
        self._rounds += 1
        energies = self._target.energy_of(runs)
        is_ok = energies < self._limits + _EXTREME  # False for a failure
        self._has_failed[self._sides[~is_ok]] = True
        self._runs = self._runs.joined(Runs(*(part[is_ok] for part in runs)))
        margins = np.nan_to_num(self._limits - energies, nan=-np.inf)
        if margins.max() > 0:
            best = int(margins.argmax())
            self.found = runs.steps[best], self._sides[[best]] % len(self._target.units)

    def _propose(self, chains: Chains, is_warped: bool) -> Matrix:
        target, samples = self._target, chains.samples
        earlier = target.emulator if is_warped else None
        _, emulator = target.emulate(self._runs, target.domain.far[0], earlier, is_warped)
        profiles = trace(target, emulator)
        steps = profiles.steps
        is_beyond = np.concatenate([steps < samples.min(axis=0), steps > samples.max(axis=0)], 2)
        if not np.abs(profiles.energies[0] - target.smooth_energy(steps[0])).max() < _FALL:
            return samples[:0]  # this emulator is wrong even at the answer
        # Where the way is open to the chains, they judge the probability better than Laplace does.
        is_shut = ~(target.energy(np.concatenate(steps)).reshape(len(steps), -1) < chains.ceiling)
        is_beyond = is_beyond.diagonal(0, 1, 2) & np.logical_or.accumulate(is_shut)
        nodes, sides, limits = _nodes_to_run(profiles, is_beyond, self._rounds == 0)
        limits = np.maximum(limits, np.median(chains.energies))
        # Several sides may lead to one place, and a place that has been run has no more to tell.
        chosen, known = [], self._runs.steps
        for k, step in enumerate(steps[nodes, sides]):
            is_known = np.abs(known - step) < _SAME * (target.units + np.abs(step) / 5)
            if not (is_known.all(axis=1).any() or self._has_failed[sides[k]]):
                chosen.append(k)
                known = np.vstack([known, step])
        self._sides, self._limits = sides[chosen], limits[chosen]
        return known[len(self._runs.steps) :]

    def _among_runs(self, chains: Chains) -> tuple[Vector, Indices] | None:
        """Return a run as probable as the samples, which lies where they did not go."""
        target = self._target
        steps, energies = target.evidence()
        low, high = (
            chains.tempered.min(axis=0) - target.units,
            chains.tempered.max(axis=0) + target.units,
        )
        is_apart = (steps < low) | (steps > high)
        energies = np.where(is_apart.any(axis=1), energies, np.inf)
        if not (energies < np.quantile(chains.energies, 0.95)).any():
            return None
        best = np.nanargmin(energies)
        return steps[best], np.flatnonzero(is_apart[best])


def _nodes_to_run(
    profiles: Profiles, is_beyond: Mask, is_first: bool
) -> tuple[Indices, Indices, Vector]:
    """Return the nodes to run, their sides, and the energy below which each would matter."""
    _, energies, volumes = profiles
    rises = energies - energies[0]
    within = np.logaddexp.reduce(np.where(is_beyond, -np.inf, volumes - rises))
    volumes = volumes - np.tile(np.logaddexp(*np.split(within, 2)), 2)
    levelled, level, distances = _levelled(profiles, is_beyond)
    least = np.fmin(np.minimum(rises, _OPTIMISM * rises), levelled)
    is_beyond = is_beyond & (rises < _EXTREME)
    expected, possible = (
        np.nan_to_num(np.exp(volumes - each) * is_beyond) for each in (rises, least)
    )
    barriers = np.maximum.accumulate(np.where(np.isfinite(rises), rises, 0.0))
    is_dip = is_beyond & (
        rises < np.minimum(barriers - _FALL, np.minimum(_OF_BARRIER * barriers, _LOW))
    )
    is_heavy = possible.sum(axis=0) > _MATTERS
    is_far = is_beyond & (distances > _PROBE / 2)
    level = np.where(is_far.any(axis=0) & is_first, level, np.inf)
    may_turn = (level < _LOW) & (level.argsort().argsort() < _PROBES)
    reasons = [is_heavy, is_dip.any(axis=0), may_turn]
    places = [
        np.where(expected.cumsum(axis=0) - expected < _ENOUGH, possible, 0.0).argmax(axis=0),
        np.where(is_dip, rises, np.inf).argmin(axis=0),
        np.where(is_far, np.abs(distances - _PROBE), np.inf).argmin(axis=0),
    ]
    sides = np.flatnonzero(np.any(reasons, axis=0))
    nodes = np.select(reasons, places)[sides]
    # A run stands for its node, and for some neighbours if the emulator finds those heavy too.
    region = np.minimum(expected.sum(axis=0), _ENOUGH)[sides]
    multiple = np.where(region > _MATTERS, np.clip(region / expected[nodes, sides], 1, _NODES), 1)
    return nodes, sides, energies[0, sides] + volumes[nodes, sides] + np.log(multiple / _MATTERS)


def _levelled(profiles: Profiles, is_beyond: Mask) -> tuple[Matrix, Vector, Matrix]:
    """Return the rises if each profile went on flattening as it does among the samples.

    Their limits come next, and then the nodes' distances over that which the chains reach.

    The root of the rise, which is straight for a normal posterior, is continued as a hyperbola.
    The emulator would seldom foresee a plateau, as where a rate is too fast to matter.
    """
    count, sides = len(is_beyond), np.arange(is_beyond.shape[1])
    distances = np.abs(np.tile(profiles.steps, 2).diagonal(0, 1, 2))
    edge = np.clip(count - 1 - is_beyond.sum(axis=0), 1, None)
    middle = np.abs(distances - distances[edge, sides] / 2).argmin(axis=0)
    inverses = (profiles.energies - profiles.energies[0]) ** -0.5
    (t1, t2), (y1, y2) = (each[[middle, edge], sides] for each in (1 / distances, inverses))
    hyperbola = y2 + (y1 - y2) / (t1 - t2) * (np.vstack([1 / distances, 0 * t2]) - t2)
    rises = np.where((hyperbola > 0) & (y1 > y2), _LEVELLING / hyperbola**2, np.inf)
    return rises[:-1], rises[-1], distances * t2
