"""The same fit in other units, from another origin, and with a limit that is never reached."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import geometric_mean
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeResult

from dfo_engine import least_squares, minimize
from dfo_engine._types import Matrix, Vector
from dfo_engine.benchmark.arguments import whole
from dfo_engine.benchmark.fingerprint import fingerprint
from dfo_engine.benchmark.fits.curves import CURVES
from dfo_engine.benchmark.fits.problem import FitProblem
from dfo_engine.benchmark.jobs import Case, run_cases
from dfo_engine.benchmark.results import FIT_SHARE, Criteria, Study
from dfo_engine.benchmark.run import Run
from dfo_engine.benchmark.tables import format_table
from dfo_engine.benchmark.variants import Instance

DRAWS = 1000
SPREAD = 0.3  # a guess read off a plot: this share of a value, or of a width for a position
NOISE_DECADES = (-3, -1.5)  # of the curve's range: from a good instrument to a poor one
UNIT_DECADES = 6  # micro to mega
DATA_DECADES = 15  # femtoamperes to hertz of visible light
ORIGIN_DECADES = (1, 6)  # in widths, up to those of spectral lines and Julian dates
LIMIT_DECADES = (1, 3)  # a limit is this much further from the answer than a start can be
SAME_ANSWER = 0.1  # standard errors; nobody would report two such answers differently
POLISH_TOLERANCE = 1e-12  # far below the 1% that is judged

FORMS = ("plain", "unlimited", "disguised")
LIMITS = ("bounds", "linear", "nonlinear", "output")
VERDICTS = ("right", "false success", "other minimum", "failure")

#: Anything that is called as `dfo_engine.least_squares` is.
Fitter: TypeAlias = Callable[..., OptimizeResult]


def minimize_squares(fun: Callable[[Vector], Any], x0: Vector, **options: Any) -> OptimizeResult:
    """Fit with `dfo_engine.minimize`, which sees only the sum of squares."""

    def squares(x: Vector) -> Any:
        if "output_bounds" not in options:
            return np.sum(fun(x) ** 2)
        residuals, outputs = fun(x)
        return np.sum(residuals**2), outputs

    return minimize(squares, x0, **options)


FITTERS: dict[str, Fitter] = {"least_squares": least_squares, "minimize": minimize_squares}


def _polish(fit: FitProblem, start: Vector) -> Vector:
    """Return the best point that SciPy reaches from `start`, in the plain or the Jacobian's scales.

    Its variables are the move from `start`, since SciPy takes its first radius from their size.
    """
    points = [start]
    for x_scale in (1.0, "jac"):
        with np.errstate(all="ignore"), suppress(ValueError):  # a Jacobian that overflows
            move = scipy.optimize.least_squares(
                lambda move: fit.model(start + move) - fit.data,
                np.zeros(fit.n),
                "cs",
                x_scale=x_scale,
                ftol=POLISH_TOLERANCE,
                xtol=POLISH_TOLERANCE,
                gtol=None,
            )
            points.append(start + move.x)
    return min(points, key=fit.fun)


@dataclass(frozen=True, eq=False)
class Draw:
    """A plain fit and its twin, whose parameters are ``units * (shear @ plain + origin)``.

    The form "plain" is the first, "unlimited" the twin, and "disguised" the twin with its limit.
    """

    seed: int
    curve: str
    limit: str
    ones: bool  # whether the twin starts with amplitudes of 1
    plain: FitProblem
    best: Vector  # what SciPy reaches on the plain fit from the true values
    units: Vector
    shear: Matrix
    origin: Vector
    scale: float  # of the data
    margin: float  # of the limit

    def to_twin(self, plain: Vector) -> Vector:
        """Return the twin's parameters."""
        return self.units * (self.shear @ plain + self.origin)

    def to_plain(self, x: Vector) -> Vector:
        """Return the plain parameters for the twin's."""
        unshear = 2 * np.eye(len(x)) - self.shear  # the exact inverse of a single shear
        return unshear @ (x / self.units - self.origin)

    def _model(self, x: Vector) -> Vector:
        return self.scale * self.plain.model(self.to_plain(x))

    @cached_property
    def twin(self) -> FitProblem:
        """The disguised fit, less its limit."""
        amplitudes = np.isin(list(CURVES[self.curve].kinds), ["a", "i"])
        x0 = np.where(amplitudes & self.ones, 1.0, self.to_twin(self.plain.x0))
        return FitProblem(self.plain.name, self._model, x0, self.scale * self.plain.data)

    def problem(self, form: str) -> FitProblem:
        """Return the fit of one of `FORMS`."""
        if form not in FORMS:
            raise ValueError(f"form is {form!r}; choose from {', '.join(FORMS)}.")
        return self.plain if form == "plain" else self.twin

    @cached_property
    def _extent(self) -> tuple[Vector, Vector, float]:
        """The answer, how far the limit lets each parameter go from it, and the largest output."""
        answer, fit = self.to_twin(self.best), self.twin
        reach = abs(fit.x0 - answer) + self.units * abs(self.shear).sum(axis=1)
        level = max(abs(fit.model(fit.x0)).max(), np.abs(fit.data).max())
        return answer, self.margin * reach, self.margin * level

    def _limited(self, x: Vector) -> Vector:
        """Return the quantities that the limit applies to."""
        answer, reach, _ = self._extent
        if self.limit == "bounds":
            return x
        if self.limit == "linear":
            return np.array([x @ (1 / reach)])
        if self.limit == "nonlinear":
            return np.array([np.sum(((x - answer) / reach) ** 2)])
        return np.array([np.mean(self.twin.model(x))])

    def _range(self) -> tuple[Any, Any]:
        answer, reach, level = self._extent
        return {
            "bounds": (answer - reach, answer + reach),
            "linear": (-np.inf, answer @ (1 / reach) + 1),
            "nonlinear": (-np.inf, 1.0),
            "output": (-level, level),
        }[self.limit]

    def within_limit(self, x: Vector) -> bool:
        """Tell whether a point of the twin is strictly inside the limit."""
        (low, high), values = self._range(), self._limited(x)
        return bool(((low < values) & (values < high)).all())

    def solve(
        self,
        form: str = "disguised",
        fitter: Fitter = least_squares,
        residuals: Callable[[Vector], Vector] | None = None,
        **options: Any,
    ) -> OptimizeResult:
        """Fit one form with `options`; `residuals` may stand in for its own, to watch the calls."""
        fit = self.problem(form)
        fun = residuals or fit.residuals
        if form != "disguised":
            return fitter(fun, fit.x0, **options)
        low, high = self._range()
        if self.limit == "output":
            options["output_bounds"] = [(low, high)]
            return fitter(lambda x: (fun(x), self._limited(x)), fit.x0, **options)
        if self.limit == "bounds":
            options["bounds"] = Bounds(low, high)
        elif self.limit == "linear":
            options["constraints"] = LinearConstraint([1 / self._extent[1]], low, high)
        else:
            options["constraints"] = NonlinearConstraint(self._limited, low, high)
        return fitter(fun, fit.x0, **options)

    def target(self, form: str) -> float:
        """Return the cost of one form below which an answer is right."""
        scale = 1.0 if form == "plain" else self.scale
        return (1 + FIT_SHARE) * self.plain.fun(self.best) * scale**2

    def verdict(self, result: Any, form: str = "disguised") -> str:
        """Return the one of `VERDICTS` that the ``x`` and ``success`` of a result deserve."""
        if not result.success:
            return "failure"
        x = np.array(result.x, dtype=float)
        answer = x if self.problem(form) is self.plain else self.to_plain(x)
        cost = self.plain.fun(answer)
        if cost <= self.target("plain"):
            return "right"
        polished = _polish(self.plain, answer)
        if form == "disguised" and not self.within_limit(self.to_twin(polished)):
            polished = self._polish_within_limit(answer)
        at_minimum = math.isfinite(cost) and self.plain.fun(polished) >= (1 - FIT_SHARE) * cost
        return "other minimum" if at_minimum else "false success"

    def _polish_within_limit(self, start: Vector) -> Vector:
        """Return the best point inside the limit on SLSQP's way from a plain `start`."""
        fit, (low, high), seen = self.plain, self._range(), [start]
        slopes = [fit.model(start + 1e-30j * way).imag * 1e30 for way in np.eye(fit.n)]
        effects = np.linalg.norm(slopes, axis=1) / math.sqrt(fit.fun(start))
        units = 1 / np.fmax(effects, 1 / (1 + abs(start)))

        def cost(move: Vector) -> float:
            seen.append(start + units * move)
            return fit.fun(seen[-1]) / fit.fun(start)

        def room(move: Vector) -> Vector:
            values = self._limited(self.to_twin(start + units * move))
            return np.minimum(high - values, values - low) / np.minimum(high - low, abs(high) + 1)

        with np.errstate(all="ignore"):
            inside = NonlinearConstraint(room, POLISH_TOLERANCE**0.5, np.inf)
            scipy.optimize.minimize(cost, np.zeros(fit.n), method="SLSQP", constraints=inside)
        return min([start, *(x for x in seen if self.within_limit(self.to_twin(x)))], key=fit.fun)


def _evaluate(curve: str, parameters: Vector) -> Vector:
    return CURVES[curve].formula(CURVES[curve].axis, *parameters)


def draw(seed: int) -> Draw:
    """Return one draw. Any 104 seeds in a row hold each curve with each limit and kind of start.

    >>> case = draw(3)
    >>> case.curve, case.limit, case.ones
    ('logistic', 'linear', True)
    >>> case.verdict(case.solve("plain"), "plain")
    'right'
    """
    # Unlike a Generator, RandomState gives the same numbers in every release of numpy.
    random = np.random.RandomState(whole("seed", seed, 0))
    name = list(CURVES)[seed % len(CURVES)]
    kinds, typical = np.array(list(CURVES[name].kinds)), np.array(CURVES[name].typical)
    n, model = len(kinds), partial(_evaluate, name)

    def near(values: Vector) -> Vector:
        return values + np.where(kinds == "p", 1, values) * random.uniform(-SPREAD, SPREAD, n)

    truth = near(typical)
    exact = model(truth)
    noise = np.ptp(exact) * 10 ** random.uniform(*NOISE_DECADES)
    data = exact + noise * random.standard_normal(len(exact))
    plain = FitProblem(f"{name}-{seed}", model, near(truth), data)
    scale = 10 ** random.uniform(-DATA_DECADES, DATA_DECADES)
    units = 10 ** random.uniform(-UNIT_DECADES, UNIT_DECADES, n)
    origin = 10 ** random.uniform(*ORIGIN_DECADES)
    return Draw(
        seed=seed,
        curve=name,
        limit=LIMITS[seed // 2 % len(LIMITS)],
        ones=seed % 2 == 1,
        plain=plain,
        best=_polish(plain, truth),
        units=units * np.where(np.isin(kinds, ["a", "i"]), scale, 1),
        shear=np.eye(n) - origin * np.diag(kinds[:-1] == "i", 1),
        origin=origin * (kinds == "p"),
        scale=scale,
        margin=10 ** random.uniform(*LIMIT_DECADES),
    )


class Trial(NamedTuple):
    """A draw, with the run and the verdict of each of `FORMS`."""

    draw: Draw
    runs: dict[str, Run]
    verdicts: dict[str, str]

    @property
    def limit_unreached(self) -> bool:
        """Whether the run without the limit stayed inside it, so that it should change nothing."""
        return self.runs["unlimited"].n_outside == 0

    @property
    def limit_changed_answer(self) -> bool:
        """Whether the limit changed the verdict, or moved a success by a noticeable amount."""
        free, limited = self.runs["unlimited"], self.runs["disguised"]
        if self.verdicts["unlimited"] != self.verdicts["disguised"] or not free.success:
            return self.verdicts["unlimited"] != self.verdicts["disguised"]
        first, second = (self.draw.twin.residuals(np.array(run.x)) for run in (free, limited))
        deviation = np.linalg.norm(first) / math.sqrt(len(first) - free.n)
        return not np.linalg.norm(first - second) <= SAME_ANSWER * deviation


def _pose(seed: int, form: str) -> Instance:
    """Pose one form. The points beyond the twin's limit count as outside, imposed or not."""
    case = draw(seed)
    fit, limit = case.problem(form), None if form == "plain" else case.within_limit
    return Instance(fit.residuals, fit.x0, options={"case": case, "form": form}, within_limit=limit)


def _fit(fitter: Fitter, fun: Any, x0: Vector, max_evals: int, case: Draw, form: str) -> object:
    return case.solve(form, fitter, lambda x: fun(x), max_evals=max_evals)  # a plain function


def run_disguises(
    seeds: Iterable[int] = range(DRAWS), fitter: Fitter = least_squares, **options: Any
) -> list[Trial]:
    """Fit and judge every form of each draw. `options` are as in `run_study`."""
    draws, code, found = [draw(seed) for seed in seeds], fingerprint(_pose), dict[Any, Run]()
    solver = {getattr(fitter, "__name__", "fitter"): partial(_fit, fitter)}
    for form in FORMS:
        cases = [
            Case(d.plain.name, d.plain.n, d.seed, partial(_pose, d.seed, form), [code, form])
            for d in draws
        ]
        found |= {(run.seed, form): run for run in run_cases(solver, cases, form, **options)}
    trials = []
    for case in draws:
        runs = {form: found[case.seed, form] for form in FORMS if (case.seed, form) in found}
        if len(runs) == len(FORMS):
            trials.append(Trial(case, runs, {f: case.verdict(run, f) for f, run in runs.items()}))
    return trials


def cost_ratio(trials: Iterable[Trial], form: str = "disguised", base: str = "plain") -> float:
    """Return the geometric mean of the evaluations of `form` over `base`, where both are right."""
    both = [t.runs for t in trials if t.verdicts[form] == t.verdicts[base] == "right"]
    return geometric_mean([r[form].nfev / r[base].nfev for r in both]) if both else math.nan


def _verdict_row(label: str, trials: Sequence[Trial], form: str) -> list[object]:
    counts = Counter(trial.verdicts[form] for trial in trials)
    shares = [f"{counts[verdict]} ({counts[verdict] / len(trials):.1%})" for verdict in VERDICTS]
    runs, solver = [trial.runs[form] for trial in trials], trials[0].runs[form].solver
    targets = {trial.draw.plain.name: trial.draw.target(form) for trial in trials}
    study = Study(runs, [solver], criteria=Criteria(targets))
    costs = study.mean_cost()[solver], study.stopping_costs()[solver][1]
    spent = [*(f"{cost:.1f}" for cost in costs), f"{cost_ratio(trials, form):.2f}"]
    return [label, len(trials), *shares, *spent]


def report(trials: Sequence[Trial]) -> tuple[str, list[str]]:
    """Return the summary, and the tables by curve and of the draws that are not right."""
    starts = {
        "fair starts": [trial for trial in trials if not trial.draw.ones],
        "amplitudes of 1": [trial for trial in trials if trial.draw.ones],
        "all starts": trials,
    }
    header = ["draws", "right", "false successes", "other minima", "failures"]
    header += ["to target", "to stop", "runs over plain"]
    verdicts = [_verdict_row("plain", trials, "plain")] + [
        _verdict_row(f"{form}, {start}", chosen, form)
        for form in FORMS[1:]
        for start, chosen in starts.items()
        if chosen
    ]
    unreached = [trial for trial in trials if trial.limit_unreached]
    limits = {limit: [t for t in unreached if t.draw.limit == limit] for limit in LIMITS}
    effects = [
        [
            limit,
            len(chosen),
            f"{cost_ratio(chosen, 'disguised', 'unlimited'):.2f}",
            sum(trial.limit_changed_answer for trial in chosen),
        ]
        for limit, chosen in (limits | {"all": unreached}).items()
    ]
    summary = [
        format_table(["form", *header], verdicts),
        format_table(
            ["limit never reached", "draws", "runs over none", "answers changed"], effects
        ),
    ]
    curves = {curve: [t for t in trials if t.draw.curve == curve] for curve in CURVES}
    by_curve = [_verdict_row(curve, some, "disguised") for curve, some in curves.items() if some]
    wrong = [
        [case.seed, case.curve, case.limit, "1" if case.ones else "fair", *found.values()]
        for case, _, found in trials
        if {*found.values()} != {"right"}
    ]
    return "\n\n".join(summary), [
        format_table(["disguised curve", *header], by_curve),
        format_table(["seed", "curve", "limit", "amplitudes", *FORMS], wrong),
    ]
