"""The outputs that were not measured, at the posterior's samples."""

import numpy as np

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.posterior.emulator import Emulator
from dfo_engine.posterior.result import quantiles_of
from dfo_engine.posterior.runs import Runs
from dfo_engine.posterior.target import Target

# An output of one sign that varies by this factor is emulated in logarithms, and keeps its sign.
_WIDE = 5.0
# Fresh runs in the tails may miss an output by this share of its standard deviation.
_TOLERANCE = 0.25
# Outputs that vary by less than this share of themselves are constant but for rounding.
_ROUNDING = 1e-10


class Forecasts:
    """An emulator of the outputs, in whatever units. One that is ever NaN has no band."""

    def __init__(self, target: Target) -> None:
        self._target, self._tolerance_factors = target, np.empty(0)
        #: The true and the predicted outputs of the latest fresh runs.
        self._fresh = np.empty((2, 0, len(target.outputs[0])))
        with np.errstate(all="ignore"):
            self._emulate(None)

    def record(self, runs: Runs, tolerance_factors: Vector) -> None:
        """Compare fresh runs with the emulator before it learns them, as `Check` does."""
        pair = (
            runs.outputs,
            self._restore(self._emulator.weights(runs.steps) @ self._emulator.basis),
        )
        self._fresh = np.hstack([self._fresh, pair])[:, -len(tolerance_factors) :]
        self._tolerance_factors = tolerance_factors

    def learn(self) -> None:
        """Catch up with the target's runs."""
        self._emulate(self._emulator)

    def poor(self, samples: Matrix) -> Mask:
        """Say which outputs the fresh runs did not bear out."""
        basis = self._emulator.basis
        covariance = np.atleast_2d(np.cov(self._emulator.weights(samples).T))
        spreads = np.sqrt(np.abs(np.sum(basis * (covariance @ basis), axis=0)))
        return self._errors() > _TOLERANCE * spreads + _ROUNDING * np.abs(basis[0])

    def quantiles(self, samples: Matrix, rng: np.random.Generator) -> Matrix:
        """Return the bands, widened by the emulator's errors."""
        weights = np.c_[self._emulator.weights(samples), rng.normal(size=len(samples))]
        table = quantiles_of(weights, np.vstack([self._emulator.basis, self._errors()]))
        return np.sort(self._restore(table), axis=0)

    def _errors(self) -> Vector:
        true, predicted = self._transform(self._fresh)
        return np.sqrt(self._tolerance_factors**-2 @ (true - predicted) ** 2 / max(len(true), 1))

    def _emulate(self, earlier: Emulator | None) -> None:
        value, slopes = self._target.outputs
        seen = np.vstack([value, self._target.runs.outputs])
        self._is_known, self._signs = np.isfinite(seen).all(axis=0), np.sign(value)
        self._least, most = np.min(seen * self._signs, axis=0), np.max(seen * self._signs, axis=0)
        self._is_log = (self._least > 0) & (most > _WIDE * self._least)
        seen, slopes = self._transform(seen), np.where(self._is_log, slopes / value, slopes)
        slopes = np.where(self._is_known & np.isfinite(slopes), slopes, 0.0)
        sizes = np.maximum(np.ptp(seen, axis=0) / 4, _ROUNDING * np.abs(seen[0]))
        sizes = np.maximum(sizes, np.abs(slopes.T * self._target.units).max(axis=1) / 100) + 1e-300
        geometry = self._target.geometry
        self._emulator = Emulator(seen[0], slopes, seen[1:], lambda y: y / sizes, geometry, earlier)

    def _transform(self, rows: Matrix) -> Matrix:
        logs = np.log(np.maximum(rows * self._signs, self._least / _WIDE))
        return np.where(self._is_known, np.where(self._is_log, logs, rows), 0.0)

    def _restore(self, rows: Matrix) -> Matrix:
        rows = np.where(self._is_log, self._signs * np.exp(rows * self._is_log), rows)
        return np.where(self._is_known, rows, np.nan)
