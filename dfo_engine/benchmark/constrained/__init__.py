"""Problems with constraints: 77 of Hock and Schittkowski, and 12 engineering designs."""

from dfo_engine.benchmark.constrained import designs, hs_first, hs_second
from dfo_engine.benchmark.constrained.problem import ConstrainedProblem

#: Every problem by name: Hock and Schittkowski's, then the designs.
PROBLEMS = {
    item.name: item
    for module in (hs_first, hs_second, designs)
    for item in vars(module).values()
    if isinstance(item, ConstrainedProblem)
}
