"""The `paper` preset: the six figures of arXiv 2502.07435, and its claims beside measurements."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby
from typing import Any

import numpy as np

from dfo_engine.benchmark.arguments import known
from dfo_engine.benchmark.problems.problem import Problem
from dfo_engine.benchmark.results import Study
from dfo_engine.benchmark.run import Solver
from dfo_engine.benchmark.solvers import engine_solver
from dfo_engine.benchmark.study import resolve_problems, run_study
from dfo_engine.benchmark.tables import format_table
from dfo_engine.surrogates import MLPSurrogate, RBFSurrogate

GAIN_MARGIN = 0.1  # the paper gives its median gains to one decimal, as approximate
SIMILAR_SHARE = 0.05  # profiles this close on average count as "not depending much" on a choice

BASE = "base method"
MLP, MLP_VALUES = "MLP, Sobolev", "MLP, values only"
RBF, RBF_VALUES = "RBF, Sobolev", "RBF, values only"
ACTIVATIONS = (MLP, "MLP, Sobolev, sigmoid", "MLP, Sobolev, SiLU")
KERNELS = (RBF, "RBF, Sobolev, multiquadric", "RBF, Sobolev, cubic")

#: The solvers of each figure, in the paper's order.
FIGURES = {
    "mlp": (BASE, MLP_VALUES, MLP),
    "rbf": (BASE, RBF_VALUES, RBF),
    "gain": (MLP_VALUES, MLP, RBF_VALUES, RBF),
    "mlp-rbf": (BASE, RBF, MLP),
    "activations": (BASE, *ACTIVATIONS),
    "kernels": (BASE, *KERNELS),
}
_PAPER_GAINS = {MLP: 0.4, RBF: 0.3, MLP_VALUES: 0.7, RBF_VALUES: 0.6}


def _solvers() -> dict[str, Solver]:
    surrogates = {
        BASE: None,
        RBF: RBFSurrogate("gaussian"),
        RBF_VALUES: RBFSurrogate("gaussian", sobolev=False),
        KERNELS[1]: RBFSurrogate("multiquadric"),
        KERNELS[2]: RBFSurrogate("cubic"),
        MLP: MLPSurrogate("softplus"),
        MLP_VALUES: MLPSurrogate("softplus", sobolev=False, alpha=0),  # its loss has no penalty
        ACTIVATIONS[1]: MLPSurrogate("sigmoid"),
        ACTIVATIONS[2]: MLPSurrogate("silu"),
    }
    return {
        label: engine_solver(method="gradient-descent", surrogate=surrogate)
        for label, surrogate in surrogates.items()
    }


def run_paper(
    problems: Iterable[Problem | str] | None = None,
    figures: Iterable[str] | None = None,
    **options: Any,
) -> dict[str, Study]:
    """Return the runs behind each figure, on the sizes for which they are complete."""
    figures = known("figures", figures, FIGURES)
    chosen = resolve_problems(problems)
    needed = {k: v for k, v in _solvers().items() if any(k in FIGURES[name] for name in figures)}
    if not options.get("stored_only"):
        whole = run_study(needed, chosen, **options)
        return {name: whole.select(FIGURES[name]) for name in figures}
    studies = {}
    for name in figures:
        study = run_study({label: needed[label] for label in FIGURES[name]}, chosen, **options)
        complete: list[str] = []
        for _, group in groupby(chosen, key=lambda problem: problem.n):
            names = [problem.name for problem in group]
            if not set(names) <= set(study.problems):
                break
            complete += names
        if complete:
            studies[name] = study.select(problems=complete)
    return studies


def _areas(study: Study) -> dict[str, float]:
    """Return the mean height of each data profile over the budget."""
    budget = next(iter(study.runs.values())).budget
    return {s: float(np.maximum(1 - c / budget, 0).mean()) for s, c in study.costs().items()}


def _ahead(study: Study, first: str, *others: str) -> tuple[str, bool]:
    areas = _areas(study)
    rest = " and ".join(f"{areas[other]:.3f}" for other in others)
    return f"{areas[first]:.3f} against {rest}", all(areas[first] > areas[o] for o in others)


def _similar(study: Study, labels: tuple[str, ...]) -> tuple[str, bool]:
    spread = float(np.ptp([_areas(study)[label] for label in labels]))
    return f"within {spread:.3f}", spread <= SIMILAR_SHARE


def _widening(study: Study, label: str) -> tuple[str, bool]:
    budget, costs = next(iter(study.runs.values())).budget, study.costs()
    early, late = (
        int((costs[label] <= spent).sum() - (costs[BASE] <= spent).sum())
        for spent in (budget / 4, budget)
    )
    return f"{early:+d} problems at {budget / 4:g}, {late:+d} at {budget}", late > early


def _claims(figure: str, study: Study) -> Iterator[tuple[str, str, bool]]:
    if figure in ("mlp", "rbf"):
        _, values, sobolev = FIGURES[figure]
        model = figure.upper()
        yield f"The {model} beats the base method", *_ahead(study, sobolev, BASE)
        yield "It does so on values alone too", *_ahead(study, values, BASE)
        yield f"Sobolev learning improves the {model}", *_ahead(study, sobolev, values)
    elif figure == "gain":
        medians = {s: float(np.median(gains)) for s, gains in study.surrogate_gains().items()}
        for label, claimed in _PAPER_GAINS.items():
            close = abs(medians[label] - claimed) <= GAIN_MARGIN
            yield f"Median gain about {claimed}: {label}", f"{medians[label]:.2f}", close
        for claim, lower, higher in (
            ("Sobolev learning lowers the MLP's gain", MLP, MLP_VALUES),
            ("Sobolev learning lowers the RBF's gain", RBF, RBF_VALUES),
            ("The RBF's gain is below the MLP's", RBF, MLP),
        ):
            measured = f"{medians[lower]:.2f} against {medians[higher]:.2f}"
            yield claim, measured, medians[lower] < medians[higher]
    elif figure == "mlp-rbf":
        yield "The MLP beats the RBF", *_ahead(study, MLP, RBF)
        yield "The MLP's lead on the base grows with the budget", *_widening(study, MLP)
        yield "The RBF's lead on the base grows with the budget", *_widening(study, RBF)
    elif figure == "activations":
        yield "The activation matters little", *_similar(study, ACTIVATIONS)
        yield "SoftPlus beats sigmoid and SiLU", *_ahead(study, *ACTIVATIONS)
    else:
        yield "The kernel matters little", *_similar(study, KERNELS)
        yield "Gaussian beats multiquadric and cubic", *_ahead(study, *KERNELS)


def claims_table(studies: Mapping[str, Study]) -> str:
    """Set each claim beside its measurement; profiles are compared by their mean height."""
    rows = [
        [claim, len(study.problems), measured, "yes" if holds else "no"]
        for figure, study in studies.items()
        for claim, measured, holds in _claims(figure, study)
    ]
    return format_table(["claim", "problems", "measured", "holds"], rows)
