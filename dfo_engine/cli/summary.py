"""A result as text and as JSON."""

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_engine.cli.flags import flags_of
from dfo_engine.external.best import RECORD, ran_at
from dfo_engine.results.limit_table import HEADER
from dfo_engine.results.listing import first_value, plain
from dfo_engine.results.series import by_series, residuals_of

# JSON has at most so many of a posterior's samples, evenly spaced; `load_journal` has them all.
_MOST_SAMPLES = 2000


def best_path(journal: Path) -> Path:
    """Return where the directory of a run's best evaluation is kept."""
    return journal.with_name(f"{journal.stem}-best")


def as_json(result: OptimizeResult, journal: Path | None, best: Path) -> str:
    """Return one object of strict JSON, with null for what is unknown or not finite."""
    return json.dumps(_finite(_fields(result, journal, best)), indent=2, allow_nan=False)


def as_text(result: OptimizeResult, journal: Path | None, best: Path) -> str:
    """Return the result for people. It ends with the parameters in full, to be copied."""
    fields = _fields(result, journal, best)
    parameters, kept = fields["parameters"], fields["best_run"]
    if kept and not ran_at(best, parameters):
        kept += f" (other parameters than these; see its {RECORD})"
    reused = f" ({result.n_from_journal} of the {result.nfev} evaluations came from it)"
    source = f"{journal}{reused * bool(result.n_from_journal)}" if journal else None
    places = {"Last failure": fields["last_failure"], "Journal": source, "Best run": kept}
    blocks, remarks = [], fields["flags"] or {}
    if "report" in fields:
        blocks = [fields["report"], series_table(fields["series"])]
        rows, remarks = places, {}
    else:
        noise, blocks = fields["noise"], [limit_table(result)]
        if result.minima:
            blocks.append(f"Minima:\n{result.minima.text('value')}")
        rows = {
            "Status": result.message,
            "Evaluations": f"{result.nfev} in {result.n_rounds} rounds, {result.n_failed} failed",
            **places,
            "Noise": None if noise is None else f"{noise:.2g}" if noise else "none seen",
            "First value": repr(fields["first_fun"]) if parameters else None,
            "Best value": repr(fields["fun"]) if parameters else "none",
        }
    if parameters and not fields.get("feasible", True):
        rows = {"Value here" if k == "Best value" else k: text for k, text in rows.items()}
    lines = [f"{title + ':':<14}{text}" for title, text in rows.items() if text]
    if parameters:
        width = max(map(len, parameters))
        lines.append(f"{'Best' if fields.get('feasible', True) else 'Least violating'} parameters:")
        for name, value in parameters.items():
            remark = f"  # {remarks[name]}" if remarks.get(name) else ""
            lines.append(f"  {name:<{width}} = {value!r}{remark}")
    return "\n\n".join(filter(None, [*blocks, "\n".join(lines)]))


def series_fields(fit: Any) -> list[dict[str, Any]]:
    """Return the misfit of each series of a fit."""
    fields = []
    both = np.column_stack([residuals_of(fit), fit.fun])
    for series, rows in by_series(fit.series, both) if fit.get("series") else ():
        residuals, weighted = rows.T
        fields.append(
            {
                "name": series.name,
                "n": len(residuals),
                "n_missing": series.n_missing,
                "log": series.log,
                "rms": float(np.sqrt(np.mean(residuals**2))),
                "sum_of_squares": float(weighted @ weighted),
            }
        )
    return fields


def series_table(fields: Sequence[dict[str, Any]]) -> str:
    """Return `series_fields` as text."""
    rows = [["series", "values", "missing", "rms difference", "sum of squares"]]
    for each in fields:
        rms = f"{each['rms']:.4g}" + " in logs" * each["log"]
        counts = (str(each[key]) for key in ("n", "n_missing"))
        rows.append([each["name"], *counts, rms, f"{each['sum_of_squares']:.7g}"])
    return aligned(rows) if fields else ""


def limit_table(result: Any, *, whole: bool = False) -> str:
    """Return the constraints at the best point as text, if there are any."""
    limits = result.get("constraints")
    return aligned([HEADER, *limits.cells(whole=whole)]) if limits else ""


def aligned(rows: Sequence[Sequence[str]], *, left: int = 1) -> str:
    """Return cells in columns, of which the first `left` are flush left and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    sides = "<" * left + ">" * len(widths)
    return "\n".join(
        "  ".join(f"{cell:{sides[j]}{widths[j]}}" for j, cell in enumerate(row)).rstrip()
        for row in rows
    )


def _fields(result: Any, journal: Path | None, best: Path) -> dict[str, Any]:
    history, value = result.history, result.get("cost", result.fun)
    found = math.isfinite(value)
    failed = np.flatnonzero(history.outcome != "ok")

    def by_name(values: Any) -> dict[str, Any] | None:
        return dict(zip(history.names, np.asarray(values).tolist(), strict=True)) if found else None

    fields = {
        "parameters": by_name(result.x),
        "fun": float(value),
        "first_fun": first_value(result),
        "noise": result.noise,
        "flags": by_name(flags_of(result)) if found else None,
        "success": bool(result.success),
        "status": "unfinished" if result.status is None else result.status.name.lower(),
        "message": result.message,
        "nfev": int(result.nfev),
        "n_rounds": int(result.n_rounds),
        "n_failed": int(result.n_failed),
        "n_from_journal": int(result.n_from_journal),
        "last_failure": str(history.reason[failed[-1]]) if failed.size else None,
        "journal": None if journal is None else str(journal),
        "best_run": str(best) if found and (best / RECORD).is_file() else None,
    }
    if result.minima is not None:
        for key in ("minima", "searches"):
            fields[key] = [_record(each, history.names) for each in result[key]]
    if "constraints" in result:
        fields |= {
            "feasible": result.feasible,
            "maxcv": result.maxcv,
            "outputs": result.outputs,
            "constraints": [each._asdict() for each in result.constraints],
        }
    if "cost" in result and found:
        fields |= {
            "cost": float(value),
            "start": by_name(result.x0),
            "stderr": by_name(result.stderr),
            "correlation": result.correlation.tolist(),
            "reduced_chi_square": float(result.reduced_chi_square),
            "dof": int(result.dof),
            "no_errors": result.no_errors or None,
            "series": series_fields(result),
            "report": str(result.report()),
            "interval": by_name(result.interval()),
            "output_interval": result.output_interval(),
            "residual_interval": result.residual_interval(),
            **{key: result[key] for key in ("sigma", "autocorrelation", "diagnostics")},
            "posterior": None,
        }
        if (posterior := result.posterior) is not None:
            some = posterior.samples[:: -(-len(posterior.samples) // _MOST_SAMPLES)]
            fields["posterior"] = posterior.summary() | {"samples": by_name(some.T)}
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
