"""Methods, and the steps from which to build your own.

A method is a generator function ``method(x, fx, context)``. It yields ``(k, n)`` arrays of points
and is sent their ``(k,)`` values, NaN where an evaluation failed. It may return a `Status`,
or a pair of a status and a message.
"""

from dfo_engine.methods.base import batch, evaluate
from dfo_engine.methods.context import Context
from dfo_engine.methods.differences import forward_difference
from dfo_engine.methods.gauss_newton import GaussNewton
from dfo_engine.methods.gradient_descent import GradientDescent
from dfo_engine.methods.quasi_newton.method import QuasiNewton
from dfo_engine.methods.surrogate_steps import surrogate_steps

__all__ = [
    "Context",
    "GaussNewton",
    "GradientDescent",
    "QuasiNewton",
    "batch",
    "evaluate",
    "forward_difference",
    "surrogate_steps",
]
