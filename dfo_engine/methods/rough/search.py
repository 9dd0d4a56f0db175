"""A trust region on widely spaced values, from coarse to fine."""

import math
from functools import partial

import numpy as np
from numpy.linalg import norm

from dfo_engine._status import Ending
from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.context import Context
from dfo_engine.methods.rough.sample_set import LocalModel, SampleSet
from dfo_engine.methods.trust import endings
from dfo_engine.methods.trust.points import lowest, place, sample
from dfo_engine.methods.trust.step.candidates import spread
from dfo_engine.methods.trust.step.region import GOOD, POOR, Region

#: This share of the decrease so far is too slight to look further for, or to model as noise.
SLIGHT = 1e-7
#: Noise above this share of f is too heavy for differences; of the decrease, worth averaging out.
HEAVY = 0.01
# The region is as large as makes the values in it differ by this many times the noise.
_SIGNAL = 6.0
# In noise the search ends after so many times n + 2 evaluations without visible progress.
_PATIENCE = 8
# The region shrinks by this factor after a poor step, and no further than to so many units.
_SHRINK, _FINEST = 0.7, 1e-9
# Where nothing changes, it grows to this many units before the search gives up.
_REACH = 1e3
# The second search, which checks the first, starts at this many units and ends so much finer.
_COARSE, _FINER = 0.2, 10.0
# It takes at most this many rounds.
_ROUNDS = 16
# No second search could change these endings.
_FINAL = (endings.AT_EDGE, endings.FLAT, endings.SURROUNDED)


class RoughSearch:
    """Minimises from the centre of a `samples`; `first` is the value at the run's start."""

    def __init__(self, samples: SampleSet, first: float, tol: float, context: Context) -> None:
        self._samples, self._region = samples, samples.region
        self._first, self._tol, self._context = first, tol, context
        #: After `run`, the centre with its true value, and how much lower a point must be to count.
        self.answer, self.level = samples.here, 0.0

    def run(self) -> Steps[Ending]:
        """Search until a second search, from coarse to fine again, finds nothing lower.

        A fine search may settle on one stair, and one in noise at a bend of a narrow valley.
        """
        samples, region, axes = self._samples, self._region, np.eye(len(self._region.units))
        yield from samples.surround(axes)
        while (ending := (yield from self._settle())) not in _FINAL:
            coarse = max(_COARSE, min(2 * region.size, 1.0))
            # A region that has collapsed may be caught in a crease, and that at any scale.
            collapsed = region.size < _FINEST * _REACH
            for size in [coarse, coarse / _FINER**2][: 1 + collapsed]:
                samples.here = self.answer
                region.reopen(size)
                yield from samples.surround(axes)
                if (yield from self.finds(self.answer.value - self.level)):
                    break
            else:
                break
        return ending

    def finds(self, goal: float) -> Steps[bool]:
        """Say whether a short, coarse search that knows nothing of the centre gets below `goal`.

        If it ends higher up the same valley, the way from there to the centre may lead on.
        """
        samples, home = self._samples, self._samples.here
        poor, finest = False, self._region.size / _FINER
        samples.forget_middle()
        for _ in range(_ROUNDS):
            if (model := samples.model()) is None or model.flat:
                break
            if model.value < goal:
                return True
            if self._region.size < finest:
                break
            poor = (yield from self._round(model, poor))[1]
        samples.move(home)
        return (yield from samples.pattern_move(goal - 3 * samples.noise))

    def _settle(self) -> Steps[Ending]:
        """Search until nothing in the region matters."""
        samples, region, n = self._samples, self._region, len(self._region.units)
        mark, idle, poor, changed = math.inf, 0, False, False
        while True:
            model = yield from self._find_change(changed)
            if isinstance(model, Ending):
                self._conclude(samples.here.value, samples.noise)
                return model
            changed = True
            if mark - model.value > max(model.noise, self._negligible(model)):
                mark, idle = model.value, 0
            noisy = model.signal < 2 * _SIGNAL * model.noise
            samples.effort = 1 + (noisy and model.noise > HEAVY * (self._first - model.value))
            if (noisy or poor) and (yield from samples.check_noise(model, noisy)):
                poor = False
            elif (
                (noisy and idle >= _PATIENCE * (n + 2) * samples.effort)
                or self._is_exhausted(model)
                or region.size < _FINEST
            ):
                if (ending := (yield from self._finish(model, noisy))) is not None:
                    return ending
                idle = 0
            else:
                self._report(model)
                count, poor = yield from self._round(model, poor)
                idle += count * noisy

    def _conclude(self, value: float, noise: float) -> None:
        self.answer = self._samples.here._replace(value=value)
        self.level = max(SLIGHT * (self._first - value), 4 * EPS * abs(value)) + 3 * noise

    def _find_change(self, changed: bool) -> Steps[LocalModel | Ending]:
        """Return a model in which values differ, turning and resizing the region if need be."""
        samples, region, turned = self._samples, self._region, False
        while (model := samples.model()) is None or model.flat:
            grid = self._context.resolution(samples.here.x) / region.units
            if model is None and region.size > grid.max():
                if region.size < _FINEST:
                    return endings.SURROUNDED
                region.resize(_SHRINK**12)
            elif model is None or (turned and (changed or samples.here.value < self._first)):
                # The region lies within one cell of a grid, one stair, or a floor.
                return endings.IN_NOISE
            elif turned and not region.resize(10.0, _REACH):
                return endings.FLAT
            turned, n = True, len(region.units)
            yield from samples.surround(np.linalg.qr(self._context.rng.normal(size=(n, n)))[0])
        return model

    def _negligible(self, model: LocalModel) -> float:
        decrease, size = self._first - model.value, abs(model.value)
        return max(self._tol * min(decrease, max(size, self._tol * decrease)), 4 * EPS * size)

    def _is_exhausted(self, model: LocalModel) -> bool:
        """Say whether a well-founded model offers a negligible gain, or a negligible step."""
        negligible, size = self._negligible(model), self._region.size
        level = model.gain <= negligible and model.signal <= _REACH * negligible
        placed = size < 1 / _REACH and size**2 * model.gain < self._tol**1.5 * model.signal
        return model.near > len(model.step) and (level or placed)

    def _report(self, model: LocalModel) -> None:
        """Put the noise, and the model's estimate of the minimum, into the result."""
        samples, context = self._samples, self._context
        context.estimate = None
        if model.noise > self._negligible(model):
            x = place((samples.here.x + self._region.axes @ model.step)[None], context)[0]
            context.estimate = x, model.value - model.gain
            if not samples.given:
                context.noise = model.noise

    def _round(self, model: LocalModel, poor: bool) -> Steps[tuple[int, bool]]:
        """Evaluate a round and resize the region; return its size, and whether it was poor."""
        samples, region, context, n = self._samples, self._region, self._context, len(model.step)
        here, workers, aim = samples.here, context.workers, _SIGNAL * model.noise
        sparse, blind = model.near <= n, model.gain < model.noise and model.signal < 4 * aim
        # After a poor step, mend the model where it is least certain, or else shrink the region.
        trials = others = np.empty((0, n))
        if model.gain > self._negligible(model) and not (
            poor and (sparse or blind) and workers == 1
        ):
            trials = self._trials(model, min(max(workers // 3, 1), 5))
        if (spare := min(workers - len(trials), 4 * (n + 2))) and (sparse or blind or len(trials)):
            others = model.surface.least_certain(
                region.scatter(here.x, model.plane, spare, context), spare
            )
        purposes = ["trial"] * len(trials) + ["difference"] * len(others)
        found = yield from samples.evaluate(np.vstack([trials, others]), purposes)
        region.turn(model.hessian, model.noise)

        step = model.step
        if len(trials):
            best = lowest(found[: len(trials)])
            if math.isnan(best.value):  # the hidden constraint moves instead
                region.resize(_SHRINK if model.plane is None else _SHRINK**0.3)
                return len(found), False
            step = (best.x - here.x) @ model.to_ball
            predicted, actual = -model.surface.values(step[None])[0], model.value - best.value
            ratio = actual / predicted if predicted else math.nan
            context.report("step", predicted=predicted, ratio=ratio, radius=region.size)
            if actual > POOR * max(predicted, 0) and not blind:
                length = float(norm(step)) * (1 + (actual > GOOD * predicted))
                region.resize(max(length, 0.5 if model.signal > 2 * aim else 1.0))
                return len(found), False
        judged = bool(len(trials) or not len(others))
        if model.signal < aim / 2:
            region.resize(_SHRINK**-0.4, 2.0)
        elif model.signal > aim and judged and not sparse:
            region.resize(
                max(_SHRINK ** (1 if norm(step) > 0.1 else 4), (aim / model.signal) ** 0.5)
            )
        return len(found), judged

    def _trials(self, model: LocalModel, count: int) -> Matrix:
        def solve(ball: Region) -> Vector:
            return self._region.descend(
                model.surface, ball.radius, self._samples.here.x, model.plane, self._context
            )[0]

        return spread(
            solve, model.step, Region(1.0, 0 * model.step, 0 * model.step), count, self._context.rng
        )

    def _finish(self, model: LocalModel, noisy: bool) -> Steps[Ending | None]:
        """Return the ending, unless there is a way on along an edge."""
        samples, region, context = self._samples, self._region, self._context
        here, decrease = samples.here, self._first - model.value
        least = self._negligible(model) + 3 * model.noise
        self._report(model)
        self._conclude(model.value, model.noise)
        if model.plane is not None and (
            model.plane.offset < region.size / _REACH
            or region.descend(model.surface, 1.0, here.x, None, context)[1] > 2 * model.gain + least
        ):
            to_ball = region.units[:, None] * model.to_ball
            gradient, hessian = (
                to_ball @ model.surface.gradient(0 * model.step),
                to_ball @ model.hessian @ to_ball.T,
            )
            found = yield from samples.hidden.side_step(
                here,
                gradient,
                hessian,
                region.units,
                100 * max(SLIGHT * decrease, least),
                context,
                partial(sample, context=context),
            )
            if not found.value < here.value - least:
                return endings.AT_EDGE
            region.resize(float(norm(region.to_ball(found.x - here.x))))
            samples.add([found])
            return None
        if (yield from samples.pattern_move(model.value - self.level - 3 * model.noise)):
            return None
        if not noisy:
            return endings.BELOW_TOL
        return endings.IN_NOISE if decrease > 3 * model.noise else endings.ONLY_NOISE
