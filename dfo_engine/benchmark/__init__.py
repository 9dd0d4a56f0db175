"""Test problems, and benchmarks that compare solvers on them."""

from dfo_engine.benchmark.comparison import run_comparison, run_fit_comparison
from dfo_engine.benchmark.fits import fit_names, load_fit
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.plots import (
    plot_data_profile,
    plot_performance_profile,
    plot_surrogate_gains,
)
from dfo_engine.benchmark.problems import Problem, load_problem, problem_names
from dfo_engine.benchmark.report import comparison_table
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.solvers import engine_solver, solver_names
from dfo_engine.benchmark.store import read_store
from dfo_engine.benchmark.study import run_study

__all__ = [
    "FitProblem",
    "Problem",
    "Run",
    "Study",
    "comparison_table",
    "engine_solver",
    "fit_names",
    "load_fit",
    "load_problem",
    "plot_data_profile",
    "plot_performance_profile",
    "plot_surrogate_gains",
    "problem_names",
    "read_store",
    "run_comparison",
    "run_fit_comparison",
    "run_study",
    "solver_names",
]
