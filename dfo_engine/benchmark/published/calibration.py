"""A PEtab problem as a fit, and its starts."""

import functools
import hashlib
import math
import os
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dfo_engine._extras import require
from dfo_engine._types import Vector
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.published.model import Model
from dfo_engine.benchmark.variants import problem_generator

STARTS = 3
START_FACTOR = 3.0  # what a modeller knows from the literature
START_TRIES = 20  # to find a start that can be simulated


@functools.lru_cache(1)
def _model(folder: Path, rtol: float, digest: str) -> Model:
    """Build a model once in each process, since a compiled one cannot be sent there."""
    return Model(folder, rtol)


def _outputs(folder: Path, rtol: float, digest: str, x: Vector) -> Vector:
    return _model(folder, rtol, digest).outputs(x)


def _digest(folder: Path) -> str:
    """Digest a problem's files and the libraries that read them, for the store's keys."""
    parts = [require(name, "petab").__version__.encode() for name in ("petab.v1", "roadrunner")]
    parts += [path.read_bytes() for path in sorted(folder.iterdir()) if path.is_file()]
    return hashlib.sha256(b"\0".join(parts)).hexdigest()


class Calibration(NamedTuple):
    """A problem as a fit from its published values, with the scales "lin", "log" or "log10"."""

    fit: FitProblem
    scales: list[str]

    def starts(self, seed: int = 0) -> list[FitProblem]:
        """Return the fit from each start: log-uniform near the published values, in the box."""
        fit, random = self.fit, problem_generator(self.fit.name, seed)
        assert fit.box is not None
        low, high = (np.clip(fit.x0 * START_FACTOR**k, *fit.box) for k in (-1, 1))
        ratio = np.divide(high, low, out=np.ones(fit.n), where=low != 0)
        points = (
            np.clip(low * ratio ** random.random(fit.n), *fit.box) for _ in range(START_TRIES)
        )
        usable = (point for point in points if math.isfinite(fit.fun(point)))
        starts = [
            FitProblem(f"{fit.name}-{number}", fit.model, point, fit.data, fit.sigma, fit.box)
            for number, point in zip(range(1, STARTS + 1), usable, strict=False)
        ]
        if len(starts) < STARTS:
            raise ValueError(f"only {len(starts)} of {START_TRIES} starts could be simulated")
        return starts


def load_calibration(
    folder: str | os.PathLike[str], rtol: float = 1e-8, max_n: float = math.inf
) -> Calibration:
    """Load the problem in `folder`, to be simulated at the relative tolerance `rtol`."""
    source = (path := Path(folder).resolve()), rtol, _digest(path)
    model = _model(*source)
    table = model.parameters
    if not 0 < len(table) <= max_n:
        raise ValueError(f"it has {len(table)} parameters to fit, not 1 to {max_n}")
    lower, upper = (table[side].to_numpy(float) for side in ("lowerBound", "upperBound"))
    published = np.clip(table["nominalValue"].to_numpy(float), lower, upper)
    outputs = partial(_outputs, *source)
    fit = FitProblem(path.name, outputs, published, model.data(), model.sigma(), (lower, upper))
    if not math.isfinite(fit.fun(published)):
        raise ValueError("its residuals at the published values are not finite")
    return Calibration(fit, list(table["parameterScale"]))
