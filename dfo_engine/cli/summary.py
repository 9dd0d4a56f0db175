"""A result as text and as JSON."""

import json
import math
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_engine._types import Vector
from dfo_engine.cli.flags import flags_of
from dfo_engine.external.best import RECORD, ran_at
from dfo_engine.external.failures import tally
from dfo_engine.results.limit_table import HEADER
from dfo_engine.results.listing import first_value, plain
from dfo_engine.results.series import by_series, residuals_of, sigma_of
from dfo_engine.results.tables import aligned

#: The share of the probability that each interval holds.
LEVEL = 0.95
#: Causes of failures that the text lists; JSON has all.
_SHOWN_CAUSES = 6
_SUMMED = ("n", "n_missing", "sum_of_squares")
#: JSON has at most so many of a posterior's samples, evenly spaced; `load_journal` has them all.
_MOST_SAMPLES = 2000


def best_path(journal: Path) -> Path:
    """Return where the directory of a run's best evaluation is kept."""
    return journal.with_name(f"{journal.stem}-best")


def as_json(result: OptimizeResult, journal: Path | None, best: Path) -> str:
    """Return one object of strict JSON, with null for what is unknown or not finite."""
    return json.dumps(_finite(_fields(result, journal, best)), indent=2, allow_nan=False)


def as_text(result: OptimizeResult, journal: Path | None, best: Path) -> str:
    """Return the result for people. It ends with the parameters in full, to be copied."""
    if is_fit(result):
        blocks = [str(result.report()), series_table(series_fields(result))]
    else:
        minima = f"Minima:\n{result.minima.text('value')}" if result.minima else ""
        blocks = [limit_table(result), minima]
    if result.n_failed:
        blocks.append("\n".join(f"{n:>8}  {cause}" for n, cause in failure_rows(result)))
    return "\n\n".join(filter(None, [*blocks, closing_lines(result, journal, best)]))


def closing_lines(result: Any, journal: Path | None, best: Path | None) -> str:
    """Return how the run ended, unless a report says so, where its files are, and the answer."""
    fields = _run_fields(result, journal, best)
    parameters, kept = fields["parameters"], fields["best_run"]
    if kept and best and not ran_at(best, parameters):
        kept += f" (other parameters than these; see its {RECORD})"
    reused = f" ({result.n_from_journal} of the {result.nfev} evaluations came from it)"
    source = f"{journal}{reused * bool(result.n_from_journal)}" if journal else None
    rows = {"Last failure": fields["last_failure"], "Journal": source, "Best run": kept}
    if result.n_reused:
        rows["Runs saved"] = f"{result.n_reused}, which earlier journals held"
    remarks, is_feasible = {}, result.get("feasible", True) or not parameters
    if not is_fit(result):
        noise, remarks = fields["noise"], fields["flags"]
        value = repr(fields["fun"]) if parameters else "none"
        rows = {
            "Status": result.message,
            "Evaluations": f"{result.nfev} in {result.n_rounds} rounds, {result.n_failed} failed",
            **rows,
            "Noise": None if noise is None else f"{noise:.2g}" if noise else "none seen",
            "First value": repr(fields["first_fun"]) if parameters else None,
            "Best value" if is_feasible else "Value here": value,
        }
    lines = [f"{title + ':':<14}{text}" for title, text in rows.items() if text]
    if parameters:
        width = max(map(len, parameters))
        lines.append(f"{'Best' if is_feasible else 'Least violating'} parameters:")
        for name, value in parameters.items():
            remark = f"  # {remarks[name]}" if remarks.get(name) else ""
            lines.append(f"  {name:<{width}} = {value!r}{remark}")
    return "\n".join(lines)


def is_fit(result: Any) -> bool:
    """Whether a result is that of a fit in which some point has succeeded."""
    return math.isfinite(result.get("cost", math.nan))


def failure_rows(result: Any) -> list[list[str]]:
    """Return a header, and the count and the cause of the commonest failures."""
    causes = _failures(result)
    if rest := causes[_SHOWN_CAUSES:]:
        causes[_SHOWN_CAUSES:] = [(f"{len(rest)} other causes", sum(n for _, n in rest))]
    return [["failures", "cause"], *([str(count), cause] for cause, count in causes)]


def series_fields(fit: Any, at: Vector | None = None) -> list[dict[str, Any]]:
    """Return the misfit of each series of a fit, at its best point or `at` other residuals."""
    if not fit.get("series"):
        return []
    fields = []
    if at is None:
        both = np.column_stack([residuals_of(fit), fit.fun])
    else:
        sigma = sigma_of(fit.series)
        both = np.column_stack([at, at / (1.0 if sigma is None else sigma)])
    for series, rows in by_series(fit.series, both):
        residuals, weighted = rows.T
        fields.append(
            {
                "name": series.name,
                "experiment": series.experiment,
                "n": len(residuals),
                "n_missing": series.n_missing,
                "log": series.log,
                "rms": float(np.sqrt(np.mean(residuals**2))),
                "sum_of_squares": float(weighted @ weighted),
            }
        )
    return fields


def series_rows(fields: Sequence[dict[str, Any]]) -> list[list[str]]:
    """Return `series_fields` as cells below a header, with the sum of each experiment."""
    rows = [["series", "values", "missing", "rms difference", "sum of squares"]]
    for experiment, group in groupby(fields, key=lambda each: each["experiment"]):
        members = list(group)
        for each in members:
            rms = f"{each['rms']:.4g}" + " in logs" * each["log"]
            counts = (str(each[key]) for key in ("n", "n_missing"))
            rows.append([each["name"], *counts, rms, f"{each['sum_of_squares']:.7g}"])
        if experiment is not None and len(members) > 1:
            n, missing, squares = (sum(each[key] for each in members) for key in _SUMMED)
            rows.append([f"{experiment}, in all", str(n), str(missing), "", f"{squares:.7g}"])
    return rows


def series_table(fields: Sequence[dict[str, Any]]) -> str:
    """Return `series_fields` as text."""
    return aligned(series_rows(fields)) if fields else ""


def limit_table(result: Any, *, whole: bool = False) -> str:
    """Return the constraints at the best point as text, if there are any."""
    limits = result.get("constraints")
    rows = limits.cells(whole=whole) if limits else []
    header = HEADER if any(row[2] for row in rows) else ("output", "value", "", "")
    return aligned([header, *rows]) if rows else ""


def _failures(result: Any) -> list[tuple[str, int]]:
    return tally(map(str, result.history.reason[result.history.outcome != "ok"]))


def _by_name(result: Any, values: Any) -> dict[str, Any]:
    return dict(zip(result.history.names, np.asarray(values).tolist(), strict=True))


def _run_fields(result: Any, journal: Path | None, best: Path | None) -> dict[str, Any]:
    history, value = result.history, result.get("cost", result.fun)
    found = math.isfinite(value)
    failed = np.flatnonzero(history.outcome != "ok")
    return {
        "parameters": _by_name(result, result.x) if found else None,
        "fun": float(value),
        "first_fun": first_value(result),
        "noise": result.noise,
        "flags": _by_name(result, flags_of(result)) if found else None,
        "success": bool(result.success),
        "status": "unfinished" if result.status is None else result.status.name.lower(),
        "message": result.message,
        "nfev": int(result.nfev),
        "n_rounds": int(result.n_rounds),
        "n_failed": int(result.n_failed),
        "n_from_journal": int(result.n_from_journal),
        "n_reused": int(result.n_reused),
        "last_failure": str(history.reason[failed[-1]]) if failed.size else None,
        "journal": None if journal is None else str(journal),
        "best_run": str(best) if found and best and (best / RECORD).is_file() else None,
    }


def _fields(result: Any, journal: Path | None, best: Path) -> dict[str, Any]:
    fields = _run_fields(result, journal, best)
    fields["failures"] = [{"cause": cause, "count": count} for cause, count in _failures(result)]
    if result.minima is not None:
        for key in ("minima", "searches"):
            fields[key] = [_record(each, result.history.names) for each in result[key]]
    if "constraints" in result:
        fields |= {
            "feasible": result.feasible,
            "maxcv": result.maxcv,
            "outputs": result.outputs,
            "constraints": [each._asdict() for each in result.constraints],
        }
    if is_fit(result):
        fields |= {
            "cost": float(result.cost),
            "start": _by_name(result, result.x0),
            "stderr": _by_name(result, result.stderr),
            "correlation": result.correlation.tolist(),
            "reduced_chi_square": float(result.reduced_chi_square),
            "dof": int(result.dof),
            "no_errors": result.no_errors or None,
            "series": series_fields(result),
            "report": str(result.report()),
            "interval": _by_name(result, result.interval()),
            "output_interval": result.output_interval(),
            "residual_interval": result.residual_interval(),
            **{key: result[key] for key in ("sigma", "autocorrelation", "diagnostics")},
            "posterior": None,
        }
        if (posterior := result.posterior) is not None:
            some = posterior.samples[:: -(-len(posterior.samples) // _MOST_SAMPLES)]
            fields["posterior"] = posterior.summary() | {"samples": _by_name(result, some.T)}
    return fields


def _record(record: Any, names: Sequence[str]) -> dict[str, Any]:
    """Return a minimum or a search under the keys that the run as a whole has."""
    fields = plain(record)
    end, start = (dict(zip(names, fields.pop(key), strict=True)) for key in ("x", "x0"))
    more = {"status": fields["status"] or "unfinished", "success": record.success, "start": start}
    return {"parameters": end, **fields} | more


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(each) for key, each in value.items()}
    if isinstance(value, list | np.ndarray):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
