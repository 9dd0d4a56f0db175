"""A result as text and as JSON."""

import json
import math
from pathlib import Path
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult


def as_json(result: OptimizeResult, journal: Path | None) -> str:
    """Return one object of strict JSON, with null for what is unknown or not finite."""
    return json.dumps(_fields(result, journal), indent=2, allow_nan=False)


def as_text(result: OptimizeResult, journal: Path | None) -> str:
    """Return the result for people, with numbers in full so that they can be copied."""
    fields = _fields(result, journal)
    rows = {
        "Status": result.message,
        "Evaluations": f"{result.nfev} in {result.n_rounds} rounds, {result.n_failed} failed",
        "Last failure": fields["last_failure"],
        "Journal": journal,
        "Best value": "none" if fields["fun"] is None else repr(fields["fun"]),
    }
    lines = [f"{title + ':':<14}{text}" for title, text in rows.items() if text]
    if parameters := fields["parameters"]:
        width = max(map(len, parameters))
        lines.append("Best parameters:")
        lines += [f"  {name:<{width}} = {value!r}" for name, value in parameters.items()]
    return "\n".join(lines)


def _fields(result: OptimizeResult, journal: Path | None) -> dict[str, Any]:
    history = result.history
    found = math.isfinite(result.fun)
    failed = np.flatnonzero(history.outcome != "ok")
    return {
        "parameters": dict(zip(history.names, result.x.tolist(), strict=True)) if found else None,
        "fun": float(result.fun) if found else None,
        "success": bool(result.success),
        "status": "unfinished" if result.status is None else result.status.name.lower(),
        "message": result.message,
        "nfev": int(result.nfev),
        "n_rounds": int(result.n_rounds),
        "n_failed": int(result.n_failed),
        "last_failure": str(history.reason[failed[-1]]) if failed.size else None,
        "journal": None if journal is None else str(journal),
    }
