"""The regimes of the comparison under constraints, and the peers' settings in each."""

from typing import NamedTuple

from dfo_engine.benchmark.constrained.variants import NOISY, NOISY_LIMITS, NOISY_TOLERANCE, Variant
from dfo_engine.benchmark.results import TOLERANCE
from dfo_engine.benchmark.variants import FAILURE_RATE


class Row(NamedTuple):
    """One regime. Unless `told`, linear constraints are measured like any other output."""

    peers: tuple[str, ...]
    variant: Variant = Variant()
    tol: float = TOLERANCE
    workers: int | str = 1
    told: bool = True


_SLSQP = ("slsqp", "slsqp/scaled", "slsqp/units/scaled", "slsqp/units/slope")
_EXACT = (*_SLSQP, "cobyla", "cobyla/units/scaled", "cobyqa/units/scaled", "nlopt-cobyla/scaled")
_STEPS = ("scaled/step=0.03", "slope/step=0.03", "scaled/central/step=0.1")
# Under this noise a radius below 1e-5 shows nothing.
_NOISY = (
    *(f"slsqp/units/{settings}" for settings in _STEPS),
    *(f"{peer}/final=1e-5" for peer in ("cobyla", "cobyla/units/scaled", "cobyqa/units/scaled")),
    "nlopt-cobyla/units/scaled",
)
_FAILING = tuple(f"{peer}/retry" for peer in (*_SLSQP, "cobyla"))

ROWS = {
    "exact": Row(_EXACT),
    "all-outputs": Row(_EXACT, told=False),
    "noisy": Row(_NOISY, NOISY, NOISY_TOLERANCE),
    "noisy-limits": Row(_NOISY, NOISY_LIMITS, NOISY_TOLERANCE),
    "failing": Row(_FAILING, Variant(failures=FAILURE_RATE)),
    "stencils-1": Row(tuple(f"{peer}/one-round" for peer in _SLSQP), workers="n+1"),
}
