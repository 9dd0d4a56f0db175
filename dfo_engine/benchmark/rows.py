"""The regimes of the two comparisons, and the settings with which the peers enter each.

A row holds the settings that suit its regime, and the cheapest of them on the whole row is the one
to beat. The first two also check the successes.
"""

from typing import NamedTuple

from dfo_engine.benchmark.results import TOLERANCE

SMALL = 16  # beyond this many variables COBYQA takes minutes a problem
NOISY_TOLERANCE = 1e-2  # a third of the heavy noise; nothing finer can be told from luck


class Row(NamedTuple):
    """One regime."""

    peers: tuple[str, ...]
    variant: str = "smooth"
    max_n: int | None = None
    workers: int | str = 1
    tol: float = TOLERANCE
    #: The collections of fits.
    fits: tuple[str, ...] = ()
    #: The row's budget, in budgets of the study.
    budgets: int = 1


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
    "nist": Row(_EXACT, fits=("nist",)),
    "more-wild": Row(_EXACT, fits=("more-wild",)),
    "ode": Row(_EXACT_ODE, fits=("ode",)),
    "4-digits": Row(_INEXACT, "4-digits", fits=("nist", "ode")),
    "loose-solver": Row(_INEXACT, "loose-solver", fits=("ode",)),
    "stencils-1": Row(_SCIPY_ROUNDS, workers="n+1", fits=_ALL),
    "stencils-4": Row(_SCIPY_ROUNDS, workers="4(n+1)", fits=_ALL),
    # With room for every solver to stop by itself: SciPy's own limit is 100 n (n + 1) evaluations.
    "nist-defaults": Row(("scipy-defaults",), fits=("nist",), budgets=10),
}
