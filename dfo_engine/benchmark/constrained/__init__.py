"""Problems with constraints: 77 of Hock and Schittkowski, and 12 engineering designs.

The former are from W. Hock and K. Schittkowski, "Test Examples for Nonlinear Programming Codes"
(1981), with the book's starts moved into the box. About half of all the starts are infeasible.

A problem is solved by a point that violates nothing by more than 1e-5, and whose f is above the
published optimum f* by at most 1e-4 of the gap ``|f(x0) - f*|``. Under noise these are ten times
wider, or two standard deviations if that is more. Another local minimum counts as unsolved. A
success is false if it violates a constraint by ten times the tolerance, or if SLSQP or COBYLA,
going on from it without noise, gains 1% of the gap (under noise, and 20 standard deviations).

A solver's ``fun`` returns one vector, f and then the measured outputs. The solver may also take the
keywords ``output_bounds`` and ``constraints`` (a ``LinearConstraint``, or None). The values in a
stored run are errors: the larger of ``(f - f*) / gap`` and ten times the violation.
"""

from dfo_engine.benchmark.constrained import designs, hs_first, hs_second
from dfo_engine.benchmark.constrained.problem import ConstrainedProblem

#: Every problem by name: Hock and Schittkowski's, then the designs.
PROBLEMS = {
    item.name: item
    for module in (hs_first, hs_second, designs)
    for item in vars(module).values()
    if isinstance(item, ConstrainedProblem)
}
