"""``dfo-engine bench``: run a preset benchmark, or any solvers on any problems."""

import argparse
import pkgutil
import sys
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dfo_engine._extras import require
from dfo_engine.cli.exit_codes import ExitCode, Failure

if TYPE_CHECKING:
    from dfo_engine.benchmark import Study

_AD_HOC_SOLVERS = ["quasi-newton", "l-bfgs-b", "nelder-mead"]  # these need no extra
_COMPARISONS = ("default", "fits", "constraints", "starts", "petab")
#: The options that only some benchmarks take; None is the one without a preset.
_APPLIES_TO = {
    "solvers": (None, *_COMPARISONS, "disguises", "posterior"),
    "problems": (None, *_COMPARISONS, "paper", "posterior"),
    "max_n": (None, *_COMPARISONS, "paper", "posterior"),
    "draws": ("disguises", "posterior", "coverage"),
    "budget": (None, *_COMPARISONS, "disguises", "paper"),
    "variant": (None,),
    "workers": (None,),
    "tol": (None,),
    "rows": (*_COMPARISONS, "coverage"),
    "peers": _COMPARISONS,
    "figures": ("paper",),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the command."""
    add = parser.add_argument
    add(
        "preset",
        nargs="?",
        choices=[*_COMPARISONS, "disguises", "posterior", "coverage", "paper"],
        help="default: the default method against its peers in every regime; "
        "fits: least_squares against its peers; "
        "constraints: minimize with constraints against its peers; "
        "starts: several starts against global solvers; "
        "disguises: the same fits in other units, origins and limits; "
        "petab: least_squares against DFO-LS on the published calibrations in PATH; "
        "posterior: 95%% intervals against long Markov chains (linear, posterior or pyvbmc); "
        "coverage: how often intervals hold the truth, and diagnostics warn, on repeated data; "
        "paper: the paper's six figures and its claims; none: --solvers on --problems",
    )
    add("path", nargs="?", metavar="PATH", help="for petab: a clone of its benchmark collection")
    add("--list", action="store_true", help="list solvers, variants, rows, figures and problems")
    add("--solvers", nargs="+", metavar="NAME", help="names, or module:function for your own")
    add("--problems", nargs="+", metavar="NAME", help="default: all")
    add("--max-n", type=int, metavar="N", help="skip the problems with more variables")
    add("--variant", help="the form of the problems (default: smooth)")
    add("--workers", metavar="P", help="evaluations counted as a round: 8, n+1, '4(n+1)'")
    add("--tol", type=float, help="of the convergence test (default: 1e-4)")
    add("--rows", nargs="+", metavar="ROW", help="only these rows of a comparison")
    add("--peers", nargs="+", metavar="NAME", help="only these peers of a comparison")
    add("--figures", nargs="+", metavar="NAME", help="only these figures of the paper preset")
    add(
        "--draws",
        type=int,
        metavar="N",
        help="from --seed on: of disguises (default: 1000), or of data for posterior (default: 3) "
        "or coverage (default: 150)",
    )
    add("--budget", type=int, help="in simplex gradients (default: 100, and 500 for starts)")
    add("--seed", type=int, default=0, help="of the variants and the perturbed starts (default: 0)")
    add("--jobs", type=int, default=-1, help="processes to use (default: one a core)")
    add(
        "--output",
        type=Path,
        default=Path("dfo-bench"),
        metavar="DIR",
        help="for tables and figures (default: dfo-bench)",
    )
    add("--store", type=Path, metavar="DIR", help="keeps finished runs (default: OUTPUT/store)")
    add("--stored-only", action="store_true", help="run nothing; report on what is stored")
    add("--per-problem", action="store_true", help="also print the cost on each problem")
    add("--no-figures", action="store_true", help="write tables only")


def run(namespace: argparse.Namespace) -> int:
    """Run the benchmark, print its tables, and write them and the figures to --output."""
    if namespace.list:
        _list()
        return 0
    for option, presets in _APPLIES_TO.items():
        if getattr(namespace, option) is not None and namespace.preset not in presets:
            usage = f"dfo-engine bench {presets[0] or ''}".strip()
            flag = option.replace("_", "-")
            raise Failure(f"--{flag} does not apply here; it goes with `{usage}`.")
    if namespace.path is None and namespace.preset == "petab":
        raise Failure("petab needs PATH, a clone of the PEtab benchmark collection, after it.")
    if namespace.path is not None and namespace.preset != "petab":
        raise Failure(f"{namespace.path!r} is not an option; only `bench petab` takes a path.")
    try:
        if not namespace.no_figures:
            _check_matplotlib()
        others = {None: _ad_hoc, "disguises": _disguises, "paper": _paper, "posterior": _posterior}
        others["coverage"] = _coverage
        others.get(namespace.preset, _comparison)(namespace)
    except BrokenPipeError:
        raise
    except (ValueError, TypeError, ImportError, OSError) as error:
        raise Failure(str(error)) from error
    except KeyboardInterrupt:
        print("Finished runs are stored; the same command continues.", file=sys.stderr)
        return ExitCode.INTERRUPTED
    print(f"Results are in {namespace.output}", file=sys.stderr)
    return 0


def _check_matplotlib() -> None:
    try:
        require("matplotlib", "bench")
    except ImportError as error:
        raise ImportError(f"{error}, or pass --no-figures.") from error


def _list() -> None:
    from dfo_engine import benchmark
    from dfo_engine.benchmark import constrained, coverage, multimodal, paper, presets, variants
    from dfo_engine.benchmark.fits.variants import FIT_VARIANTS
    from dfo_engine.benchmark.posterior.models import MODELS

    print("solvers:", *benchmark.solver_names())
    print("variants:", *variants.VARIANTS)
    print("variants of fits:", *FIT_VARIANTS)
    for name, preset in presets.PRESETS.items():
        rows, of = preset.rows.values(), "" if name == "default" else f" of {name}"
        print(f"rows{of}:", *preset.rows, *dict.fromkeys(row.group for row in rows if row.group))
        print(f"peers{of}:", *dict.fromkeys(peer for row in rows for peer in row.peers))
    print("rows of coverage:", *coverage.CASES, *coverage.SAMPLED_CASES)
    print("figures:", *paper.FIGURES)
    print("problems:", *benchmark.problem_names())
    print("fits:", *benchmark.fit_names())
    print("problems with constraints:", *constrained.PROBLEMS)
    print("problems for starts:", *multimodal.PROBLEMS)
    print("problems for posterior:", *(model.name for model in MODELS))


def _solvers(names: list[str]) -> dict[str, Any]:
    """Import the solvers that are given as module:function."""
    solvers: dict[str, Any] = {name: name for name in names}
    for name in (name for name in names if ":" in name):
        if str(Path.cwd()) not in sys.path:
            sys.path.insert(0, str(Path.cwd()))  # as `python -m` does
        try:
            solvers[name] = pkgutil.resolve_name(name)
        except (ImportError, AttributeError, ValueError) as error:
            raise ValueError(
                f"--solvers holds {name!r}, which cannot be imported ({error}); "
                "give module:function, for a module in this directory or installed."
            ) from error
    return solvers


def _small(problems: list[Any], max_n: int | None) -> list[Any]:
    if not (chosen := [problem for problem in problems if max_n is None or problem.n <= max_n]):
        raise ValueError(f"--max-n is {max_n}, which leaves no problem; raise it.")
    return chosen


def _options(namespace: argparse.Namespace) -> dict[str, Any]:
    """Return the budget, if one is given, and how runs are made and kept."""
    budget = {} if namespace.budget is None else {"budget": namespace.budget}
    store = namespace.store or namespace.output / "store"
    return budget | {"store": store, "stored_only": namespace.stored_only, "n_jobs": namespace.jobs}


def _report(
    namespace: argparse.Namespace,
    studies: Mapping[str, tuple["Study", float]],
    verdict: str = "",
    details: Sequence[str] = (),
) -> None:
    """Print and write the tables of each row, at its tolerance."""
    done = {name: (study, tol) for name, (study, tol) in studies.items() if study.problems}
    skipped = [note for study, _ in studies.values() if not study.problems for note in study._notes]
    if not done:
        reason = "No row has any of these --peers and --problems; choose others."
        if namespace.stored_only:
            reason = "The store holds no complete problem for these settings; drop --stored-only."
        elif skipped:
            reason = "No problem could be run."
        raise ValueError("\n".join([reason, *skipped]))
    summaries = [f"{name}\n\n{study.summary(tol)}" for name, (study, tol) in done.items()]
    costs = [f"{name}\n\n{study.cost_table(tol)}" for name, (study, tol) in done.items()]
    _write(namespace, "\n\n".join([*summaries, *skipped, verdict]).strip(), [*costs, *details])


def _write(namespace: argparse.Namespace, summary: str, costs: list[str]) -> None:
    prefix = namespace.preset or "study"
    namespace.output.mkdir(parents=True, exist_ok=True)
    (namespace.output / f"{prefix}-summary.txt").write_text(summary + "\n", encoding="utf-8")
    (namespace.output / f"{prefix}-costs.txt").write_text("\n\n".join(costs) + "\n", "utf-8")
    print(*(costs if namespace.per_problem else []), summary, sep="\n\n")


def _draw(namespace: argparse.Namespace, name: str, plot: Any, *args: object) -> None:
    from dfo_engine.benchmark.plots import write_figure

    if not namespace.no_figures:
        write_figure(namespace.output / f"{namespace.preset or 'study'}-{name}.png", plot, *args)


def _ad_hoc(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import plots, results, run_study
    from dfo_engine.benchmark.study import resolve_problems

    tol = results.TOLERANCE if namespace.tol is None else namespace.tol
    results.check_tolerance(tol)
    study = run_study(
        _solvers(namespace.solvers or _AD_HOC_SOLVERS),
        _small(resolve_problems(namespace.problems), namespace.max_n),
        variant=namespace.variant or "smooth",
        workers=namespace.workers or 1,
        seed=namespace.seed,
        **_options(namespace),
    )
    _report(namespace, {namespace.variant or "smooth": (study, tol)})
    unit = "gradients" if namespace.workers in (None, "1") else "rounds"
    _draw(namespace, "data-profile", plots.plot_data_profile, study, tol, unit)
    _draw(namespace, "performance-profile", plots.plot_performance_profile, study, tol)
    if study.surrogate_gains():
        _draw(namespace, "gain", plots.plot_surrogate_gains, study)


def _comparison(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import comparison, plots, report
    from dfo_engine.benchmark.solvers import ABLATION

    preset = comparison.PRESETS[namespace.preset]
    if namespace.path:  # a model's size shows only when it is loaded
        problems = preset.load(namespace.problems, namespace.path, namespace.max_n)
    else:
        problems = _small(preset.load(namespace.problems), namespace.max_n)
    solvers = namespace.solvers and _solvers(namespace.solvers)
    chosen = {"rows": namespace.rows, "peers": namespace.peers, "seed": namespace.seed}
    studies = comparison.compare(preset, solvers, problems, **chosen, **_options(namespace))
    outcomes, shown = [], {}
    for name, study in studies.items():
        row = preset.rows[name]
        first, *others = shown[name] = [*map(str, solvers or row.solvers or preset.solvers)]
        second = [ABLATION] if ABLATION in others else others[:1]
        outcomes.append(report.Outcome(name, row, study, [first, *second]))
    tested = {name: (study, row.tol) for name, row, study, _ in outcomes}
    outcomes = [outcome for outcome in outcomes if outcome.study.problems]
    details = [f"{outcome.name}\n\n{report.run_table(outcome)}" for outcome in outcomes]
    _report(namespace, tested, report.report(outcomes), details)
    for outcome in outcomes:
        name, row, study, _ = outcome
        curves = [s for s in shown[name] if s in study.solvers] + outcome.best_peers(row.tol)
        unit = "rounds" if isinstance(row.workers, str) else "cost"
        data = partial(plots.plot_data_profile, solvers=curves)
        _draw(namespace, name, data, study, row.tol, "gradients" if row.workers == 1 else unit)
        performance = partial(plots.plot_performance_profile, solvers=curves)
        _draw(namespace, f"{name}-performance", performance, study, row.tol)


def _disguises(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import disguises

    name, *others = namespace.solvers or ["least_squares"]
    fitter = disguises.FITTERS.get(name, _solvers([name])[name])
    if others or not callable(fitter):
        raise ValueError(
            f"--solvers is {' '.join(namespace.solvers)!r}; disguises takes one of "
            f"{', '.join(disguises.FITTERS)} and module:function."
        )
    seeds = _seeds(namespace, disguises.DRAWS)
    trials = disguises.run_disguises(seeds, fitter, **_options(namespace))
    if not trials:
        raise ValueError("The store holds no complete draw for these settings; drop --stored-only.")
    _write(namespace, *disguises.report(trials))


def _seeds(namespace: argparse.Namespace, draws: int) -> range:
    from dfo_engine.benchmark.arguments import whole

    count = draws if namespace.draws is None else whole("--draws", namespace.draws, 1)
    return range(namespace.seed, namespace.seed + count)


def _coverage(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import coverage

    if namespace.stored_only:
        raise ValueError("--stored-only does not apply here, as these fits are not stored.")
    seeds = _seeds(namespace, coverage.DRAWS)
    _write(namespace, coverage.report(namespace.rows, seeds, namespace.jobs), [])


def _posterior(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark.posterior import study

    if namespace.stored_only:
        raise ValueError("--stored-only does not apply here, as only the slow peers are stored.")
    models = _small(study.choose_models(namespace.problems), namespace.max_n)
    seeds = _seeds(namespace, study.DRAWS)
    solvers, store = namespace.solvers or ["linear", "posterior"], _options(namespace)["store"]
    _write(namespace, study.report(study.run_posteriors(solvers, models, seeds, store)), [])


def _paper(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import paper, plots, presets
    from dfo_engine.benchmark.results import TOLERANCE

    problems = _small(presets.PRESETS["default"].load(namespace.problems), namespace.max_n)
    options = _options(namespace)
    studies = paper.run_paper(problems, namespace.figures, seed=namespace.seed, **options)
    tested = {name: (study, TOLERANCE) for name, study in studies.items()}
    _report(namespace, tested, paper.claims_table(studies))
    for name, study in studies.items():
        plot = plots.plot_surrogate_gains if name == "gain" else plots.plot_data_profile
        _draw(namespace, name, plot, study)
