"""The solvers that users already have, by name, with settings: ``"cobyqa/units/radius=0.5"``.

A peer's tolerances are tight enough not to end a run that still makes progress, so its cost to the
stop is more than a user would pay. It gets the wrapper that a careful user would write, in which a
failed point does not derail it. The adapters in this package's modules say what each peer runs, and
their keywords are its settings:

units       Work in units of the start; a zero has the unit 1.
log         The same, but in the logarithm of each variable that has a positive lower bound.
retry       Run a failed point again, at most twice, nudged by one rounding error.
repel       See a failure as the worst value so far, and not as the best.
radius=R    The size of the first steps.
final=R     The last radius.
step=H      The relative step of the differences.
central     Take central differences.
one-round   Put each point and its stencil in one batch.
jac         SciPy's ``x_scale="jac"``.
noise       The library's own option for noisy functions.
scaled      Under constraints, measure f and each output in units of its first value or its limits.
slope       For SLSQP, measure f in units of the norm of its first gradient.
cube        For several starts, map the box to the unit cube.
screened    Restart from the best of every 16 Sobol points, and not from each.
tol=T       The ``ftol`` of a restarted ``trf``.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from scipy.optimize import Bounds

from dfo_engine._extras import require
from dfo_engine._types import Vector
from dfo_engine.benchmark.objective import CountedObjective
from dfo_engine.benchmark.peers import constrained, least_squares, restarts, scalar
from dfo_engine.benchmark.peers.view import DecadesView, View
from dfo_engine.benchmark.run import Solver


class Peer(NamedTuple):
    """An adapter ``adapter(view, max_evals, **settings)``, and the library that it runs."""

    adapter: Callable[..., object]
    library: str = "scipy"
    extra: str = "bench"
    takes_bounds: bool = True
    needs_residuals: bool = False
    claims: bool = False  #: whether it says that it has succeeded
    view: type[View] = View


PEERS = {
    "l-bfgs-b": Peer(scalar.lbfgsb),
    "l-bfgs-b-one-round": Peer(scalar.lbfgsb_one_round),
    "bfgs": Peer(scalar.bfgs, takes_bounds=False),
    "nelder-mead": Peer(scalar.nelder_mead),
    "newuoa": Peer(scalar.newuoa, "nlopt", takes_bounds=False),
    "bobyqa": Peer(scalar.bobyqa, "nlopt"),
    "cma-es": Peer(scalar.cma_es, "cma"),
    "cobyqa": Peer(scalar.cobyqa),
    "trf": Peer(least_squares.trf, needs_residuals=True),
    "minpack": Peer(least_squares.minpack, needs_residuals=True),
    "scipy-defaults": Peer(least_squares.scipy_defaults, needs_residuals=True),
    "dfo-ls": Peer(least_squares.dfo_ls, "dfols", needs_residuals=True, claims=True),
    "tranquilo": Peer(least_squares.tranquilo, "tranquilo", "tranquilo", needs_residuals=True),
}
_constrained = partial(Peer, view=constrained.ConstrainedView)
CONSTRAINED_PEERS = {
    "cobyla": _constrained(constrained.cobyla),
    "cobyqa": _constrained(constrained.cobyqa),
    "slsqp": _constrained(constrained.slsqp),
    "nlopt-cobyla": _constrained(constrained.nlopt_cobyla, "nlopt"),
}
_restarted = partial(Peer, view=restarts.BoxView)
RESTARTED_PEERS = {
    "l-bfgs-b": _restarted(restarts.lbfgsb),
    "dual-annealing": _restarted(restarts.dual_annealing),
    "shgo": _restarted(restarts.shgo),
    "cma-es": _restarted(restarts.cma_es, "cma"),
    "trf": _restarted(restarts.trf, needs_residuals=True),
    "dfo-ls": _restarted(restarts.dfo_ls, "dfols", needs_residuals=True),
}
PETAB_PEERS = {"dfo-ls": PEERS["dfo-ls"]._replace(view=DecadesView)}


def family(name: str) -> str:
    """Return a peer's name without its settings."""
    return name.partition("/")[0]


def _defaults(function: Callable[..., object]) -> dict[str, object]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}


def _settings(name: str, defaults: dict[str, object]) -> dict[str, Any]:
    """Read ``peer/flag/key=number``; a setting whose default is False is a flag."""
    settings: dict[str, Any] = {}
    for word in name.split("/")[1:]:
        key, equals, number = word.replace("one-round", "one_round").partition("=")
        try:
            settings[key] = float(number) if equals else True
            valid = (defaults[key] is False) != bool(equals) and 0 < settings[key] < math.inf
        except (KeyError, ValueError):
            valid = False
        if not valid:
            known = [k if value is False else f"{k}=NUMBER" for k, value in defaults.items()]
            raise ValueError(
                f"solvers holds {name!r}, with the setting {word!r}; {family(name)} takes "
                f"{', '.join(known).replace('_', '-')}, where a number is positive."
            )
    return dict(sorted(settings.items()))


def _run(
    peer: Peer,
    settings: dict[str, Any],
    fun: CountedObjective,
    x0: Vector,
    max_evals: int,
    bounds: Bounds | None,
) -> object:
    if peer.needs_residuals and not fun.residuals:
        raise TypeError("This peer needs residuals; give it fits, such as those of fit_names().")
    shared = _defaults(peer.view)
    view = peer.view(fun, x0, bounds, **{k: v for k, v in settings.items() if k in shared})
    return peer.adapter(view, max_evals, **{k: v for k, v in settings.items() if k not in shared})


def _run_unbounded(
    peer: Peer, settings: dict[str, Any], fun: CountedObjective, x0: Vector, max_evals: int
) -> object:
    return _run(peer, settings, fun, x0, max_evals, None)


def load_peer(name: str, peers: Mapping[str, Peer] = PEERS) -> Solver:
    """Return a peer that carries its library's version, which thus enters the store's keys."""
    peer = peers[family(name)]
    if peer.adapter is least_squares.scipy_defaults and "/" in name:
        raise ValueError(f"solvers holds {name!r}; scipy-defaults takes no settings, but trf does.")
    settings = _settings(name, _defaults(peer.view) | _defaults(peer.adapter))
    solver = partial(_run if peer.takes_bounds else _run_unbounded, peer, settings)
    vars(solver)["version"] = require(peer.library, peer.extra).__version__
    return solver


def never_claims(solver: Solver) -> bool:
    """Tell whether `solver` is a peer that claims no success, so that no check affects its runs."""
    runners = _run, _run_unbounded
    return isinstance(solver, partial) and solver.func in runners and not solver.args[0].claims
