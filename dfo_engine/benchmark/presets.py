"""The comparisons: for each, its problems, its rows and peers, and how it runs one row."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from dfo_engine.benchmark import constrained, multimodal, peers, published, rows
from dfo_engine.benchmark.arguments import known
from dfo_engine.benchmark.constrained.variants import Posed
from dfo_engine.benchmark.fits import fit_names, load_fit
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.jobs import Case, run_cases
from dfo_engine.benchmark.peers import PEERS, Peer, family, load_peer
from dfo_engine.benchmark.problems import Problem, load_problem
from dfo_engine.benchmark.results import FIT_SHARE, Criteria, Study
from dfo_engine.benchmark.rows import Row
from dfo_engine.benchmark.run import Run, Solver
from dfo_engine.benchmark.solvers import ABLATION, FIT_METHOD, METHOD, Solvers
from dfo_engine.benchmark.study import resolve_problems, run_study
from dfo_engine.benchmark.variants import Instance, perturbed

CHECKERS = 2  # the first peers of a row, which are of two kinds and take little time
# These go on from a success on the exact problem. COBYLA's first steps get it off a saddle.
CONSTRAINED_CHECKERS = ("slsqp", "slsqp/slope", "cobyla/radius=0.01")
STARTS_CHECKER = "cobyqa/radius=0.001"  # short steps, since any local minimum is a true success
PETAB_CHECKER = "trf/log/step=0.001"  # the step stands well clear of the solver's error

Labelled: TypeAlias = dict[str, Solver]


class Preset(NamedTuple):
    """A comparison. ``run(row, solvers, problems, seed, **options)`` returns one row's runs."""

    rows: Mapping[str, Row]
    solvers: Solvers
    load: Callable[..., Any]  #: returns the problems of some names, or all for None
    run: Callable[..., Study | None]
    peers: Mapping[str, Peer] = PEERS
    budget: int = 100


def _load_fits(problems: Iterable[FitProblem | str] | None) -> list[FitProblem]:
    chosen = resolve_problems(fit_names() if problems is None else problems, load_fit)
    if foreign := [problem.name for problem in chosen if problem.name not in fit_names()]:
        raise ValueError(
            f"problems holds {foreign[0]!r}, which is in no row; use run_study for it."
        )
    return chosen


def _look_up(collection: Mapping[str, Any], names: Iterable[str] | None) -> list[Any]:
    chosen = [collection[name] for name in dict.fromkeys(known("problems", names, collection))]
    return sorted(chosen, key=lambda problem: problem.n)


def _run_variant(row: Row, solvers: Labelled, problems: list[Any], **options: Any) -> Study | None:
    if not (problems and row.peers):
        return None
    able = [p for p in row.peers if row.variant != "bounded" or PEERS[family(p)].takes_bounds]
    return run_study(solvers, problems, variant=row.variant, check_with=able[:CHECKERS], **options)


def _run_default(
    row: Row, solvers: Labelled, problems: list[Problem], seed: int, **options: Any
) -> Study | None:
    chosen = [perturbed(p, seed) for p in problems if p.n <= (row.max_n or p.n)]
    return _run_variant(row, solvers, chosen, seed=seed, **options)


def _run_fits(row: Row, solvers: Labelled, fits: list[FitProblem], **options: Any) -> Study | None:
    names = {name for collection in row.only for name in fit_names(collection)}
    return _run_variant(row, solvers, [fit for fit in fits if fit.name in names], **options)


def _run_constraints(
    row: Row, solvers: Labelled, problems: list[Any], seed: int, **options: Any
) -> Study:
    posed = {problem.name: Posed(problem, row.variant, seed, row.tol) for problem in problems}
    cases = [Case(name, p.problem.n, seed, p.instance, p) for name, p in posed.items()]
    checkers = [load_peer(name, peers.CONSTRAINED_PEERS) for name in CONSTRAINED_CHECKERS]
    runs = run_cases(solvers, cases, row.variant, checkers=checkers, **options)
    criteria = Criteria(dict.fromkeys(posed, row.tol), lambda run: posed[run.problem].is_false(run))
    return Study(runs, solvers, criteria=criteria)


def _run_starts(
    row: Row, solvers: Labelled, problems: list[Any], seed: int, **options: Any
) -> Study:
    cases, targets = [], {}
    for problem in (p for p in problems if ("fits" if p.is_fit else "functions") in row.only):
        for k in range(seed, seed + row.seeds):
            name, pose = f"{problem.name}-{k}", partial(problem.instance, k)
            targets[name] = problem.target
            cases.append(Case(name, problem.n, k, pose, problem))
    runs = run_cases(solvers, cases, row.variant, checkers=[load_peer(STARTS_CHECKER)], **options)
    return Study(runs, solvers, criteria=Criteria(targets))


def _load_petab(names: Iterable[str] | None, path: str, max_n: int | None) -> dict[str, Any]:
    """Return a loader for each problem, which takes the tolerance of its solver."""
    load = partial(published.load_calibration, max_n=math.inf if max_n is None else max_n)
    folders = published.problem_folders(Path(path).expanduser(), names)
    return {folder.name: partial(load, folder) for folder in folders}


def _leaves_a_share_of_the_cost(run: Run) -> bool | None:
    if run.f_answer is None or run.f_continued is None:
        return None
    return run.f_continued < (1 - FIT_SHARE) * run.f_answer


def _run_petab(
    row: Row, solvers: Labelled, loaders: Mapping[str, Any], seed: int, **options: Any
) -> Study:
    runs, targets, skipped = [], dict[str, float](), []
    for name, load in loaders.items():
        try:
            calibration = load(float(row.variant.removeprefix("rtol-")))
            starts = calibration.starts(seed)
        except ImportError:
            raise
        except Exception as error:  # petab, libSBML and libroadrunner raise all kinds
            reason = str(error).partition("\n")[0].rstrip(".")
            kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
            skipped.append(f"Skipped {name} in {row.variant}: {kind}{reason}.")
            continue
        told = {"log": [scale != "lin" for scale in calibration.scales]}
        pose = partial(Instance, calibration.fit.residuals, box=calibration.fit.box, options=told)
        cases = [Case(fit.name, fit.n, seed, partial(pose, fit.x0), [fit, told]) for fit in starts]
        checkers = [load_peer(PETAB_CHECKER)]
        runs += (found := run_cases(solvers, cases, row.variant, checkers=checkers, **options))
        best = min([calibration.fit.fun(calibration.fit.x0), *(run.best for run in found)])
        targets |= {fit.name: (1 + FIT_SHARE) * best for fit in starts}
    criteria = Criteria(targets, _leaves_a_share_of_the_cost)
    return Study(runs, solvers, criteria=criteria, notes=skipped)


PRESETS = {
    "default": Preset(
        rows.ROWS, (METHOD, ABLATION), partial(resolve_problems, load=load_problem), _run_default
    ),
    "fits": Preset(rows.FIT_ROWS, (FIT_METHOD, ABLATION), _load_fits, _run_fits),
    "constraints": Preset(
        rows.CONSTRAINED_ROWS,
        (FIT_METHOD,),
        partial(_look_up, constrained.PROBLEMS),
        _run_constraints,
        peers.CONSTRAINED_PEERS,
    ),
    "starts": Preset(
        rows.STARTS_ROWS,
        rows.with_starts(16, 64),
        partial(_look_up, multimodal.PROBLEMS),
        _run_starts,
        peers.RESTARTED_PEERS,
        budget=500,
    ),
    "petab": Preset(rows.PETAB_ROWS, (FIT_METHOD,), _load_petab, _run_petab, peers.PETAB_PEERS),
}
