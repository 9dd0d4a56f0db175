"""The adapter for dfo_engine itself, and solvers by name."""

import inspect
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any, TypeAlias

from scipy.optimize import OptimizeResult

import dfo_engine
from dfo_engine._types import Vector
from dfo_engine.benchmark.objective import BudgetSpent, CountedObjective, merit
from dfo_engine.benchmark.peers import PEERS, Peer, family, load_peer
from dfo_engine.benchmark.run import Solver

Solvers: TypeAlias = Mapping[str, Solver | str] | Iterable[Solver | str]

METHOD, FIT_METHOD, ABLATION = "quasi-newton", "dfo_engine", "no-surrogate"
_PAPER = {"method": "gradient-descent", "residuals": False}
_OWN: dict[str, dict[str, Any]] = {
    "dfo_engine": {},
    "quasi-newton": {"residuals": False},
    "no-surrogate": {"surrogate": None},
    "gradient-descent": {**_PAPER, "surrogate": None},
    "gradient-descent-rbf": {**_PAPER, "surrogate": "rbf"},
    "gradient-descent-mlp": {**_PAPER, "surrogate": "mlp"},
}
_SET_BY_BENCHMARK = ("x0", "max_evals", "bounds", "workers", "journal")


def _ask_and_tell(
    options: dict[str, Any], fun: CountedObjective, x0: Vector, **told: Any
) -> OptimizeResult:
    options = {"residuals": fun.residuals, **told, **options}
    if "output_bounds" in told:  # then fun returns f and the outputs as one vector
        options["output_bounds"] = told["output_bounds"] or None
    run = dfo_engine.Optimizer(x0, **options)
    with suppress(BudgetSpent):  # the rounds can run out before the evaluations do
        while not run.done:
            seen = fun.batch(run.ask())
            if "output_bounds" in told:
                run.tell([(row[0], row[1:]) if len(row) > 1 else row[0] for row in seen])
            else:
                run.tell(seen if options["residuals"] else [merit(each) for each in seen])
    return run.result()


def engine_solver(**options: Any) -> Solver:
    """Return a solver that evaluates the points of ``dfo_engine.minimize(fun, x0, **options)``.

    On a fit they are those of `dfo_engine.least_squares`, unless ``residuals=False``.

    Parameters
    ----------
    **options
        Options of `dfo_engine.Optimizer`, such as ``method`` and ``surrogate``. `run_study` sets
        the budget, the bounds and the workers.

    Returns
    -------
    callable
    """
    allowed = [
        n for n in inspect.signature(dfo_engine.Optimizer).parameters if n not in _SET_BY_BENCHMARK
    ]
    for name in options:
        if name not in allowed:
            raise TypeError(
                f"engine_solver got the option {name!r}; it takes {', '.join(allowed)}. "
                "The budget, the bounds and the workers are run_study's to set."
            )
    return partial(_ask_and_tell, dict(sorted(options.items())))


def solver_names() -> list[str]:
    """Return the names that `run_study` accepts as solvers: dfo_engine's own, then the peers."""
    return [*_OWN, *PEERS]


def _resolve(solver: Solver | str, peers: Mapping[str, Peer]) -> Solver:
    if solver is dfo_engine.minimize:
        return engine_solver()
    if isinstance(solver, partial) and solver.func is dfo_engine.minimize:
        return engine_solver(**solver.keywords)
    if callable(solver):
        return solver
    if not isinstance(solver, str):
        raise TypeError(f"solvers holds {solver!r}; a solver is a name or solver(fun, x0).")
    if solver.lower() in _OWN:
        return engine_solver(**_OWN[solver.lower()])
    if family(solver.lower()) in peers:
        return load_peer(solver.lower(), peers)
    raise ValueError(f"solvers holds {solver!r}; the known names are {', '.join([*_OWN, *peers])}.")


def named_solvers(solvers: Solvers, peers: Mapping[str, Peer] = PEERS) -> dict[str, Solver]:
    """Return callables by label, from any form that `run_study` accepts."""
    if isinstance(solvers, str) or callable(solvers):
        solvers = [solvers]
    if not isinstance(solvers, Mapping):
        labelled: dict[str, Solver | str] = {}
        for item in solvers:
            label = item if isinstance(item, str) else getattr(item, "__name__", "solver")
            if label in labelled:
                raise ValueError(f"Two solvers are called {label!r}; pass a dict to label them.")
            labelled[label] = item
        solvers = labelled
    if not solvers:
        raise ValueError("solvers is empty; give at least one name or callable.")
    return {label: _resolve(solver, peers) for label, solver in solvers.items()}
