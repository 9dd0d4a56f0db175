"""``dfo-engine bench``: run a preset study, or any solvers on any problems."""

import argparse
import pkgutil
import sys
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dfo_engine._extras import require
from dfo_engine.cli.exit_codes import ExitCode, Failure

if TYPE_CHECKING:
    from dfo_engine.benchmark import Study

_AD_HOC_SOLVERS = ["quasi-newton", "l-bfgs-b", "nelder-mead"]  # these need no extra
#: The options that only some kinds of study take; None is the study without a preset.
_APPLIES_TO = {
    "solvers": (None, "default", "fits", "constraints", "disguises"),
    "problems": (None, "default", "fits", "constraints", "starts", "petab", "paper"),
    "max_n": (None, "default", "fits", "constraints", "starts", "petab", "paper"),
    "draws": ("disguises",),
    "variant": (None,),
    "workers": (None,),
    "tol": (None,),
    "rows": ("default", "fits", "constraints", "starts", "petab"),
    "peers": ("default", "fits", "constraints", "starts"),
    "figures": ("paper",),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of the command."""
    add = parser.add_argument
    add(
        "preset",
        nargs="?",
        choices=["default", "fits", "constraints", "starts", "disguises", "petab", "paper"],
        help="default: the default method against its peers in every regime; "
        "fits: least_squares against its peers; "
        "constraints: minimize with constraints against its peers; "
        "starts: several starts against global solvers; "
        "disguises: the same fits in other units, origins and limits; "
        "petab: least_squares against DFO-LS on the published calibrations in PATH; "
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
    add("--draws", type=int, metavar="N", help="of disguises, from --seed on (default: 1000)")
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
    """Run the study, print its tables and write them, with the figures, to the output folder."""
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
        studies = {
            None: _ad_hoc,
            "constraints": _constraints,
            "starts": _starts,
            "disguises": _disguises,
            "petab": _petab,
            "paper": _paper,
        }
        studies.get(namespace.preset, _comparison)(namespace)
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
    from dfo_engine.benchmark import fit_names, paper, problem_names, rows, solver_names, variants
    from dfo_engine.benchmark.constrained import PROBLEMS
    from dfo_engine.benchmark.constrained.rows import ROWS as CONSTRAINED_ROWS
    from dfo_engine.benchmark.fits.variants import FIT_VARIANTS
    from dfo_engine.benchmark.multimodal import report
    from dfo_engine.benchmark.published.study import ROWS as PETAB_ROWS

    print("solvers:", *solver_names())
    print("variants:", *variants.VARIANTS)
    print("variants of fits:", *FIT_VARIANTS)
    print("rows:", *rows.ROWS)
    print("rows of fits:", *rows.FIT_ROWS)
    print("rows of constraints:", *CONSTRAINED_ROWS)
    print("rows of starts:", *report.ROWS)
    print("rows of petab:", *PETAB_ROWS)
    print("peers of starts:", *report.PEERS)
    print("figures:", *paper.FIGURES)
    print("problems:", *problem_names())
    print("fits:", *fit_names())
    print("problems with constraints:", *PROBLEMS)
    print("problems for starts:", *report.PROBLEMS)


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


def _common(namespace: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments that every kind of study takes."""
    from dfo_engine.benchmark import fit_names, load_fit, load_problem, problem_names, study
    from dfo_engine.benchmark.constrained import PROBLEMS, load_constrained

    collections: dict[str | None, tuple[Any, Any]] = {
        None: (problem_names, study.load_any),
        "fits": (fit_names, load_fit),
        "constraints": (PROBLEMS.keys, load_constrained),
    }
    names, load = collections.get(namespace.preset, (problem_names, load_problem))
    problems = [load(name) for name in namespace.problems or names()]
    if namespace.max_n is not None:
        problems = [problem for problem in problems if problem.n <= namespace.max_n]
        if not problems:
            raise ValueError(f"--max-n is {namespace.max_n}, which leaves no problem; raise it.")
    return {
        "problems": problems,
        "budget": 100 if namespace.budget is None else namespace.budget,
        "seed": namespace.seed,
        **_storage(namespace),
    }


def _storage(namespace: argparse.Namespace) -> dict[str, Any]:
    """Return the arguments that say where runs are kept, and how the missing ones are made."""
    return {
        "store": namespace.store or namespace.output / "store",
        "stored_only": namespace.stored_only,
        "n_jobs": namespace.jobs,
    }


def _report(
    namespace: argparse.Namespace, studies: Mapping[str, tuple["Study", float]], verdict: str = ""
) -> None:
    """Print and write the tables of each study, at its tolerance."""
    if not studies:
        raise ValueError(
            "The store holds no complete problem for these settings; drop --stored-only."
            if namespace.stored_only
            else "No row has any of these --peers and --problems; choose others."
        )
    summaries = [f"{name}\n\n{study.summary(tol)}" for name, (study, tol) in studies.items()]
    costs = [f"{name}\n\n{study.cost_table(tol)}" for name, (study, tol) in studies.items()]
    _write(namespace, "\n\n".join([*summaries, verdict]).strip(), costs)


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

    tol = results.TOLERANCE if namespace.tol is None else namespace.tol
    results.check_tolerance(tol)
    study = run_study(
        _solvers(namespace.solvers or _AD_HOC_SOLVERS),
        variant=namespace.variant or "smooth",
        workers=namespace.workers or 1,
        **_common(namespace),
    )
    _report(namespace, {namespace.variant or "smooth": (study, tol)} if study.problems else {})
    unit = "gradients" if namespace.workers in (None, "1") else "rounds"
    _draw(namespace, "data-profile", plots.plot_data_profile, study, tol, unit)
    _draw(namespace, "performance-profile", plots.plot_performance_profile, study, tol)
    if study.surrogate_gains():
        _draw(namespace, "gain", plots.plot_surrogate_gains, study)


def _comparison(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import comparison, plots, verdicts

    compare: Any = comparison.run_comparison
    names = [comparison.METHOD, comparison.ABLATION]
    if namespace.preset == "fits":
        compare, names[0] = comparison.run_fit_comparison, comparison.FIT_METHOD
    names = namespace.solvers or names
    studies = compare(
        _solvers(names), rows=namespace.rows, peers=namespace.peers, **_common(namespace)
    )
    studies = {name: study for name, study in studies.items() if study.problems}
    rows = {name: verdicts.row_of(name, study) for name, study in studies.items()}
    second = comparison.ABLATION if comparison.ABLATION in names else names[:2][-1]
    table = verdicts.comparison_table(studies, names[0], second)
    _report(namespace, {name: (studies[name], row.tol) for name, row in rows.items()}, table)
    for name, row in rows.items():
        study = studies[name]
        curves = [label for label in names if label in study.solvers]
        curves += verdicts.best_settings(row, study, row.tol, names)
        unit = (
            "rounds" if isinstance(row.workers, str) else "cost" if row.workers > 1 else "gradients"
        )
        _draw(
            namespace, name, partial(plots.plot_data_profile, solvers=curves), study, row.tol, unit
        )
        performance = partial(plots.plot_performance_profile, solvers=curves)
        _draw(namespace, f"{name}-performance", performance, study, row.tol)


def _constraints(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import plots
    from dfo_engine.benchmark.constrained import results, study

    names = namespace.solvers or [study.METHOD]
    studies = study.run_constrained_comparison(
        _solvers(names), rows=namespace.rows, peers=namespace.peers, **_common(namespace)
    )
    studies = {name: row for name, row in studies.items() if row.problems}
    tested = {name: (row, row.tol) for name, row in studies.items()}
    _report(namespace, tested, results.verdict(studies, names[0]))
    for name, row in studies.items():
        curves = dict.fromkeys([*names, *row.best_peers()])
        plot = partial(plots.plot_data_profile, solvers=curves)
        _draw(namespace, name, plot, row, row.tol, "rounds" if "stencils" in name else "gradients")


def _starts(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark.multimodal.report import BUDGET, report

    tables = report(
        namespace.problems,
        namespace.max_n,
        namespace.rows,
        namespace.peers,
        BUDGET if namespace.budget is None else namespace.budget,
        namespace.seed,
        **_storage(namespace),
    )
    _write(namespace, *tables)


def _disguises(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import disguises, study

    name, *others = namespace.solvers or ["least_squares"]
    fitter = disguises.FITTERS.get(name, _solvers([name])[name])
    if others or not callable(fitter):
        raise ValueError(
            f"--solvers is {' '.join(namespace.solvers)!r}; disguises takes one of "
            f"{', '.join(disguises.FITTERS)} and module:function."
        )
    count = disguises.DRAWS if namespace.draws is None else namespace.draws
    trials = disguises.run_disguises(
        range(namespace.seed, namespace.seed + study.whole("--draws", count, 1)),
        fitter,
        budget=100 if namespace.budget is None else namespace.budget,
        **_storage(namespace),
    )
    if not trials:
        raise ValueError("The store holds no complete draw for these settings; drop --stored-only.")
    _write(namespace, *disguises.report(trials))


def _petab(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark.published import study

    outcomes, skipped = study.run_published(
        namespace.path,
        namespace.problems,
        rows=namespace.rows,
        max_n=namespace.max_n,
        seed=namespace.seed,
        budget=100 if namespace.budget is None else namespace.budget,
        **_storage(namespace),
    )
    if not any(outcomes.values()):
        stored = "The store holds no complete problem for these settings; drop --stored-only."
        first = stored if namespace.stored_only else "No problem could be run."
        raise ValueError("\n".join([first, *skipped]))
    _write(namespace, *study.report(outcomes, skipped))


def _paper(namespace: argparse.Namespace) -> None:
    from dfo_engine.benchmark import paper, plots
    from dfo_engine.benchmark.results import TOLERANCE

    studies = paper.run_paper(figures=namespace.figures, **_common(namespace))
    tested = {name: (study, TOLERANCE) for name, study in studies.items()}
    _report(namespace, tested, paper.claims_table(studies))
    for name, study in studies.items():
        plot = plots.plot_surrogate_gains if name == "gain" else plots.plot_data_profile
        _draw(namespace, name, plot, study)
