"""The regimes of each comparison, and the settings with which the peers enter them.

A row holds the settings that suit its regime, and the cheapest of them on the whole row is the one
to beat.
"""

from typing import NamedTuple

from dfo_engine.benchmark.constrained import variants as constrained
from dfo_engine.benchmark.results import TOLERANCE
from dfo_engine.benchmark.run import Solver
from dfo_engine.benchmark.solvers import Solvers, engine_solver

SMALL = 16  # beyond this many variables COBYQA takes minutes a problem
NOISY_TOLERANCE = 1e-2  # a third of the heavy noise; nothing finer can be told from luck


class Row(NamedTuple):
    """One regime."""

    peers: tuple[str, ...]
    variant: str = "smooth"
    max_n: int | None = None
    workers: int | str = 1
    tol: float = TOLERANCE
    only: tuple[str, ...] = ()  #: the collections, in a preset that has several
    budgets: int = 1  #: the row's budget, in budgets of the preset
    seeds: int = 1  #: the forms in which each problem is posed
    solvers: Solvers = ()  #: in place of the preset's own
    group: str = ""  #: a name that chooses several rows


def _with(settings: str, *peers: str) -> tuple[str, ...]:
    return tuple(f"{peer}/{settings}" for peer in peers)


_COBYQA = "cobyqa/units/radius=0.5"
_BOBYQA = "bobyqa/units/radius=0.5"
_NEWUOA = "newuoa/units/radius=0.5"
_SIMPLEX = "nelder-mead/radius=0.5"
_SMOOTH = ("l-bfgs-b/units", "bobyqa", "l-bfgs-b", "bfgs", "newuoa", "nelder-mead", "cma-es")
_SCALED = ("l-bfgs-b/units", "bobyqa", _BOBYQA, _NEWUOA, _COBYQA)
_NOISY = (
    *("l-bfgs-b/units/central/step=0.1", _NEWUOA, "l-bfgs-b/units/central/step=0.03"),
    *("newuoa/units", "bobyqa", _SIMPLEX, "cma-es", _COBYQA, "cobyqa/units"),
)
_HEAVY = (
    *("l-bfgs-b/units/central/step=0.5", "cma-es", "l-bfgs-b/units/step=0.3", "cma-es/radius=0.6"),
    *("cma-es/radius=1", "bobyqa", _SIMPLEX, _COBYQA),
)
_ROUNDED = ("l-bfgs-b/units/step=0.001", "bobyqa", "l-bfgs-b/units/step=0.003", _BOBYQA)
_FAILING = (*_with("retry", "l-bfgs-b/units", "bobyqa", "l-bfgs-b"), "bobyqa")
_PENALTIES = (
    *_with("retry/repel", "l-bfgs-b/units", _BOBYQA, "l-bfgs-b", _COBYQA),
    *("l-bfgs-b/units/retry", f"{_BOBYQA}/retry", "bobyqa/retry"),
)
_BOUNDED = ("l-bfgs-b/units", "bobyqa", "l-bfgs-b", _BOBYQA, _COBYQA, "cobyqa/units")
_ONE_ROUND = ("l-bfgs-b-one-round/units", "l-bfgs-b-one-round")
_PARALLEL = ("l-bfgs-b/units", "l-bfgs-b", *_ONE_ROUND)

ROWS = {
    "smooth": Row(_SMOOTH),
    "smooth-small": Row((*_SMOOTH, _BOBYQA, _COBYQA), max_n=SMALL),
    "scaled": Row(_SCALED, "scaled", SMALL),
    "noisy": Row(_NOISY, "noisy", SMALL),
    "heavy-noise": Row(_HEAVY, "heavy-noise", SMALL, tol=NOISY_TOLERANCE),
    "rounded": Row(_ROUNDED, "rounded", SMALL),
    "rounded-x": Row((*_ROUNDED, _COBYQA), "rounded-x", SMALL),
    "failing": Row(_FAILING, "failing", SMALL),
    "penalties": Row(_PENALTIES, "penalties", SMALL),
    "bounded": Row(_BOUNDED, "bounded", SMALL),
    "bounded-small": Row(_BOUNDED, "bounded", 4),
    "workers-4": Row(_PARALLEL, workers=4),
    "workers-8": Row(_PARALLEL, workers=8),
    "stencils-1": Row(_ONE_ROUND, workers="n+1"),
    "stencils-4": Row(_ONE_ROUND, workers="4(n+1)"),
    "stencils-8": Row(_ONE_ROUND, workers="8(n+1)"),
}

# Without a positive lower bound, "log" is the same as "units".
_SCIPY = ("trf/units", "trf/jac", "trf", "minpack/jac", "minpack/units", "minpack")
_SCIPY_LOG = ("trf/log", "trf/log/jac", "minpack/log")
_EXACT = (*_SCIPY, "dfo-ls/units", "dfo-ls", "tranquilo/units")
_EXACT_ODE = (*_SCIPY[:5], *_SCIPY_LOG, "dfo-ls/units", "dfo-ls/log", "tranquilo/log")
_INEXACT = (
    *_with("step=0.01", "trf/jac", "trf/units", "trf/log", "minpack/jac", "minpack/log"),
    *_with("step=0.03", "trf/jac", "trf/log"),
    *("dfo-ls/log", "dfo-ls/log/noise"),
)
_SCIPY_ROUNDS = _with("one-round", *_SCIPY[:4], "trf/log", "minpack/log")
_ALL = ("nist", "more-wild", "ode")

FIT_ROWS = {
    "nist": Row(_EXACT, only=("nist",)),
    "more-wild": Row(_EXACT, only=("more-wild",)),
    "ode": Row(_EXACT_ODE, only=("ode",)),
    "4-digits": Row(_INEXACT, "4-digits", only=("nist", "ode")),
    "loose-solver": Row(_INEXACT, "loose-solver", only=("ode",)),
    "stencils-1": Row(_SCIPY_ROUNDS, workers="n+1", only=_ALL),
    "stencils-4": Row(_SCIPY_ROUNDS, workers="4(n+1)", only=_ALL),
    # With room for every solver to stop by itself: SciPy's own limit is 100 n (n + 1) evaluations.
    "nist-defaults": Row(("scipy-defaults",), only=("nist",), budgets=10),
}

_SLSQP = ("slsqp", "slsqp/scaled", "slsqp/units/scaled", "slsqp/units/slope")
_COBYLA = ("cobyla", "cobyla/units/scaled", "cobyqa/units/scaled")
_CONSTRAINED = (*_SLSQP, *_COBYLA, "nlopt-cobyla/scaled")
_NOISY_CONSTRAINED = (
    *_with("step=0.03", "slsqp/units/scaled", "slsqp/units/slope"),
    "slsqp/units/scaled/central/step=0.1",
    *_with("final=1e-5", *_COBYLA),  # under this noise a smaller radius shows nothing
    "nlopt-cobyla/units/scaled",
)

CONSTRAINED_ROWS = {
    "exact": Row(_CONSTRAINED, "exact"),
    "all-outputs": Row(_CONSTRAINED, "all-outputs"),
    "noisy": Row(_NOISY_CONSTRAINED, "noisy", tol=constrained.NOISY_TOLERANCE),
    "noisy-limits": Row(_NOISY_CONSTRAINED, "noisy-limits", tol=constrained.NOISY_TOLERANCE),
    "failing": Row(_with("retry", *_SLSQP, "cobyla"), "failing"),
    "stencils-1": Row(_with("one-round", *_SLSQP), "exact", workers="n+1"),
}


def with_starts(*counts: int) -> dict[str, Solver]:
    """Return dfo_engine with no option but each number of starts."""
    return {f"starts={count}": engine_solver(starts=count) for count in counts}


_GLOBAL = (
    *("l-bfgs-b", "l-bfgs-b/cube", "l-bfgs-b/screened", "dual-annealing"),
    *_with("cube", "dual-annealing", "shgo", "cma-es"),
)
# A loose tolerance leaves a wrong basin early, and about halves the cost.
_RESTARTED = (
    *("trf/cube/tol=0.1", "trf/cube/screened/tol=0.1", "trf/cube/screened/tol=0.01"),
    "dfo-ls/cube/screened/final=1e-4",
)
_SERIAL = Row(_GLOBAL, "multimodal", only=("functions", "fits"), seeds=5, group="evaluations")
_ROUNDS = _SERIAL._replace(peers=(), seeds=2, group="rounds")

STARTS_ROWS = {
    "all": _SERIAL,
    "functions": _SERIAL._replace(only=("functions",)),
    "fits": _SERIAL._replace(peers=(*_RESTARTED, *_GLOBAL), only=("fits",)),
    "stencils-1": _ROUNDS._replace(workers="n+1", solvers=("dfo_engine",)),
    "stencils-16": _ROUNDS._replace(workers="16(n+1)", solvers=with_starts(16)),
}

# A careful modeller's tolerance for the solver, and a usual one.
PETAB_ROWS = {
    name: Row(_with("final=1e-6", "dfo-ls", "dfo-ls/noise"), name)
    for name in ("rtol-1e-8", "rtol-1e-6")
}
