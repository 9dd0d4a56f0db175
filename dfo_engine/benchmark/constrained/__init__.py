"""Problems with constraints, and the study that compares solvers on them."""

from dfo_engine.benchmark.constrained import designs, hs_first, hs_second
from dfo_engine.benchmark.constrained.problem import ConstrainedProblem

#: Every problem by name: Hock and Schittkowski's, then the designs.
PROBLEMS = {
    item.name: item
    for module in (hs_first, hs_second, designs)
    for item in vars(module).values()
    if isinstance(item, ConstrainedProblem)
}


def load_constrained(name: str) -> ConstrainedProblem:
    """Return the problem called `name`."""
    if name not in PROBLEMS:
        raise ValueError(
            f"No problem with constraints is called {name!r}; choose from {', '.join(PROBLEMS)}."
        )
    return PROBLEMS[name]
