"""dfo_engine against DFO-LS on the calibrations of the PEtab benchmark collection."""

import functools
import hashlib
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from dfo_engine._extras import require
from dfo_engine._types import Vector
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.objective import CountedObjective
from dfo_engine.benchmark.peers.least_squares import Patched
from dfo_engine.benchmark.peers.view import sizes
from dfo_engine.benchmark.published.model import Model, problem_folders
from dfo_engine.benchmark.results import FIT_SHARE, spent_until
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.solvers import engine_solver
from dfo_engine.benchmark.study import run_study, whole
from dfo_engine.benchmark.tables import format_table
from dfo_engine.benchmark.variants import problem_generator

ROWS = {"rtol-1e-8": 1e-8, "rtol-1e-6": 1e-6}  # a careful modeller's solver, and a usual one
STARTS = 3
START_FACTOR = 3.0  # what a modeller knows from the literature
START_TRIES = 20  # to find a start that can be simulated
FIRST_RADIUS, LAST_RADIUS = 0.1, 1e-6  # DFO-LS's, in the authors' scales
CHECKER = "trf/log/step=0.001"  # the step stands well clear of the solver's error
SOLVERS = OURS, PEER = "dfo_engine", "dfo-ls"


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


def _dfo_ls(
    scales: list[str], fun: CountedObjective, x0: Vector, max_evals: int, bounds: Bounds
) -> OptimizeResult:
    """DFO-LS in the authors' logarithms. A linear parameter is in units of its start or range."""
    logged = np.array(scales) != "lin"
    units = np.where(np.array(scales) == "log10", math.log(10), 1.0)
    units = np.where(logged, units, np.minimum(sizes(x0), bounds.ub - bounds.lb))

    def to_z(x: Vector) -> Vector:
        return np.clip(np.where(logged, np.log(x), x) / units, -1e20, 1e20)  # its infinity

    def to_x(z: Vector) -> Vector:
        return np.clip(np.where(logged, np.exp(z * units), z * units), bounds.lb, bounds.ub)

    lower, upper = to_z(bounds.lb), to_z(bounds.ub)
    found = require("dfols", "bench").solve(
        Patched(lambda z: fun(to_x(z))),
        to_z(x0),
        bounds=(lower, upper),
        rhobeg=min(FIRST_RADIUS, (upper - lower).min() / 2),
        rhoend=LAST_RADIUS,
        maxfun=max_evals,
        do_logging=False,
    )
    return OptimizeResult(x=to_x(found.x), success=found.flag == found.EXIT_SUCCESS)


class Outcome(NamedTuple):
    """A run, and the lowest cost known for its model: the published one, or any run's."""

    run: Run
    best: float

    @property
    def arrival(self) -> float:
        """The evaluations until the cost was within 1% of the best; inf if it never was."""
        return spent_until(self.run, self.best, FIT_SHARE * self.best, "rounds")

    @property
    def arrived(self) -> bool:
        """Whether the cost came within 1% of the best."""
        return math.isfinite(self.arrival)

    @property
    def false_success(self) -> bool:
        """Whether the check gained more than 1% from an answer that was called a success."""
        answer, continued = self.run.f_answer, self.run.f_continued
        return answer is not None and continued is not None and continued < (1 - FIT_SHARE) * answer


#: The outcomes of dfo_engine and of DFO-LS from one start.
Pair = tuple[Outcome, Outcome]


def _compare(calibration: Calibration, starts: list[FitProblem], **options: Any) -> list[Pair]:
    logged = [index for index, scale in enumerate(calibration.scales) if scale != "lin"]
    peer = partial(_dfo_ls, calibration.scales)
    vars(peer)["version"] = require("dfols", "bench").__version__  # for the store's keys
    solvers = {OURS: engine_solver(log=logged), PEER: peer}
    study = run_study(solvers, starts, check_with=[CHECKER], **options)
    published = calibration.fit.fun(calibration.fit.x0)
    best = min([published, *(run.best for run in study.runs.values())])
    return [
        (Outcome(study.runs[OURS, name], best), Outcome(study.runs[PEER, name], best))
        for name in study.problems
    ]


def run_published(
    path: str | os.PathLike[str],
    problems: Iterable[str] | None = None,
    *,
    rows: Iterable[str] | None = None,
    max_n: int | None = None,
    seed: int = 0,
    **options: Any,
) -> tuple[dict[str, list[Pair]], list[str]]:
    """Return the outcomes of each of `ROWS`, and a sentence for each problem that is skipped.

    `problems` are names of folders, or their first words. `options` are those of `run_study`.
    """
    outcomes: dict[str, list[Pair]] = {row: [] for row in rows or ROWS}
    if unknown := [row for row in outcomes if row not in ROWS]:
        raise ValueError(f"rows holds {unknown[0]!r}; choose from {', '.join(ROWS)}.")
    folders, seed = problem_folders(Path(path).expanduser(), problems), whole("seed", seed, 0)
    skipped = []
    for folder in folders:
        for row, pairs in outcomes.items():
            try:
                calibration = load_calibration(
                    folder, ROWS[row], math.inf if max_n is None else max_n
                )
                starts = calibration.starts(seed)
            except ImportError:
                raise
            except Exception as error:  # petab, libSBML and libroadrunner raise all kinds
                reason = str(error).partition("\n")[0].rstrip(".")
                kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
                skipped.append(f"Skipped {folder.name} in {row}: {kind}{reason}.")
            else:
                pairs += _compare(calibration, starts, **options)
    return outcomes, skipped


def _measures(pairs: Sequence[Pair]) -> Iterator[list[object]]:
    both = [pair for pair in pairs if all(outcome.arrived for outcome in pair)]
    means: dict[str, list[list[float]]] = {
        f"runs to 1% ({len(both)} where both arrive)": [[o.arrival for o in p] for p in both],
        f"runs to stop (those {len(both)})": [[o.run.nfev for o in p] for p in both],
        f"runs to stop (all {len(pairs)})": [[max(o.run.nfev, 1) for o in p] for p in pairs],
    }
    for label, counts in means.items():
        if counts:
            ours, theirs = map(geometric_mean, zip(*counts, strict=True))
            yield [label, f"{ours:.0f}", f"{theirs:.0f}", f"{ours / theirs:.2f}"]
    tallies = {
        f"arrive (of {len(pairs)})": [[o.arrived for o in p] for p in pairs],
        "arrive, but denied success": [[o.arrived and not o.run.success for o in p] for p in pairs],
        "false successes": [[o.false_success for o in p] for p in pairs],
    }
    for label, flags in tallies.items():
        yield [label, *np.sum(flags, axis=0).tolist(), ""]


def _cells(outcome: Outcome) -> list[object]:
    run = outcome.run
    claim = "false" if outcome.false_success else "yes" if run.success else "no"
    return [f"{outcome.arrival:.0f}", run.nfev, f"{run.best:.5g}", "raised" if run.error else claim]


def report(outcomes: dict[str, list[Pair]], skipped: list[str]) -> tuple[str, list[str]]:
    """Return the summary, and for each row a table of its runs."""
    summaries, details = [], []
    header = ["start", "n", "best cost"]
    header += [h for solver in SOLVERS for h in (f"{solver} to 1%", "to stop", "cost", "success")]
    for row, pairs in outcomes.items():
        if pairs:
            summaries.append(format_table([row, *SOLVERS, "ratio"], _measures(pairs)))
            lines = [
                [ours.run.problem, ours.run.n, f"{ours.best:.5g}", *_cells(ours), *_cells(theirs)]
                for ours, theirs in pairs
            ]
            details.append(f"{row}\n\n{format_table(header, lines)}")
    return "\n\n".join([*summaries, "\n".join(skipped)]).strip(), details
