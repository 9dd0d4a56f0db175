"""The text of a journal: JSON lines, each numbered and checksummed. See docs/journal.rst."""

import json
import math
import zlib
from typing import Any, NamedTuple

import numpy as np

from dfo_engine._outcome import Tables
from dfo_engine._packing import pack, unpack
from dfo_engine._status import Status
from dfo_engine._types import Vector
from dfo_engine.fit.layout import UNNAMED, Layout
from dfo_engine.fit.misfit import Misfit
from dfo_engine.fit.priors import Priors
from dfo_engine.fit.sigma import ESTIMATE, Sigma
from dfo_engine.fit.uncertainty import Jacobian
from dfo_engine.posterior import Posterior
from dfo_engine.results.history import Entry
from dfo_engine.results.listing import plain
from dfo_engine.results.outputs import Outputs

FORMAT = "dfo_engine journal"
#: Version 2 adds residuals, and version 3 outputs. A run writes the lowest that it needs.
SCALAR, FIT, MEASURED = 1, 2, 3
#: What stands between the rest of a line and its checksum.
BEFORE_CHECKSUM = b', "crc": "'


class JournalError(ValueError):
    """A journal cannot be used. The file is left as it was."""


class OtherProblem(JournalError):
    """A journal cannot be resumed, although its runs may be those of the same simulator."""


class OtherSimulator(JournalError):
    """The runs in the journal at `path` are not what the objective gives now."""

    path = ""
    #: What shows that, without the advice of the whole message.
    finding = ""


class Record(NamedTuple):
    """One evaluation, with its place among the batches of its segment.

    One that came from another journal has the batch 0, and as its slot the place that set its seed.
    """

    batch: int
    slot: int
    x: Vector
    entry: Entry
    tables: Tables | None = None


def encode(fields: dict[str, Any], number: int) -> bytes:
    """Return the `number`th line of a journal."""
    body = json.dumps({**fields, "line": number}, allow_nan=False).encode()[:-1]
    return b'%s%s%08x"}\n' % (body, BEFORE_CHECKSUM, zlib.crc32(body))


def header_fields(
    x0: Vector, names: Any, problem: dict[str, Any], is_fit: bool, is_measured: bool
) -> dict[str, Any]:
    """Return the fields of the first line."""
    kind = (
        {"version": MEASURED, "fit": is_fit}
        if is_measured
        else {"version": FIT if is_fit else SCALAR}
    )
    return {"format": FORMAT, **kind, "x0": x0.tolist(), "names": names, **problem, "asks": True}


def is_fit(header: dict[str, Any]) -> bool:
    """Say whether a journal holds residuals."""
    return bool(header["version"] == FIT or header.get("fit"))


def record_fields(
    record: Record, outputs: Outputs | None, positions: dict[str, Any]
) -> dict[str, Any]:
    """Return the fields of an evaluation. JSON has no NaN or infinity, so those are strings.

    `positions` has those that were last written for each table, which are not written again.
    """
    entry = {name: _plain(value) for name, value in record.entry._asdict().items()}
    if (reading := entry.pop("outputs")) is not None:
        entry["outputs"] = {label: _plain(each) for label, each in reading.items()}
    if entry.pop("row") is not None and outputs is not None and outputs.layout is not None:
        entry["residuals"] = pack(outputs[record.entry.row])
        entry |= outputs.layout.to_json()
    for key, table in (record.tables or {}).items():
        is_same = key in positions and positions[key] == table["along"]
        entry.setdefault("tables", {})[key] = {"values": table["values"]} if is_same else table
        positions[key] = table["along"]
    place = {"batch": record.batch, "slot": record.slot}
    return {
        "type": "evaluation" if record.batch else "reused",
        "x": record.x.tolist(),
        **entry,
        **place,
    }


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return [_plain(each) for each in value.tolist()]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def weights_fields(misfit: Misfit, lower: Vector, upper: Vector) -> dict[str, Any]:
    """Return the fields of the line that holds a fit's settings."""
    sigma, given = misfit.sigma, {k: _sigma_field(each) for k, each in misfit.sigma.entries.items()}
    more = {
        "errors": misfit.errors != "independent" and misfit.errors,
        "priors": misfit.priors and misfit.priors.to_json(),
    }
    return {name: value for name, value in more.items() if value} | {
        "type": "weights",
        "sigma": None
        if sigma.is_default
        else {"series": given}
        if sigma.is_by_series
        else given[UNNAMED],
        "loss": misfit.loss.name,
        "f_scale": misfit.loss.f_scale,
        "absolute_sigma": misfit.absolute_sigma,
        "lower": pack(lower),
        "upper": pack(upper),
    }


def _sigma_field(sigma: Sigma | None) -> Any:
    if sigma is None:
        return {ESTIMATE: True}
    return {"matrix": pack(sigma.values)} if sigma.is_square else pack(sigma.values)


def _read_sigma(given: Any) -> Any:
    if not isinstance(given, dict):
        return given and unpack(given)
    if "series" in given:
        return {name: _read_sigma(each) for name, each in given["series"].items()}
    if "matrix" in given:
        return (flat := unpack(given["matrix"])).reshape(math.isqrt(len(flat)), -1)
    return ESTIMATE


def read_weights(fields: dict[str, Any], series: Layout | None) -> tuple[Misfit, Vector, Vector]:
    """Return a fit's settings and bounds. A loss that was a function keeps only its name."""
    is_named = fields["loss"] != "callable"
    misfit = Misfit(
        _read_sigma(fields["sigma"]),
        fields["loss"] if is_named else "linear",
        fields["f_scale"],
        fields["absolute_sigma"],
        fields.get("errors", "independent"),
        Priors.from_json(fields["priors"]) if "priors" in fields else None,
        series,
    )
    misfit.loss.name = fields["loss"] if is_named else "unknown"
    return misfit, unpack(fields["lower"]), unpack(fields["upper"])


def restart_fields(
    best: tuple[Vector, float] | None, warm_start: dict[str, Any], reused: int, sources: list[str]
) -> dict[str, Any]:
    """Return the fields of the line that opens a segment, after so many `reused` lines."""
    x, fun = (None, None) if best is None else (best[0].tolist(), best[1])
    fields = {"type": "restart", "x": x, "fun": fun, "warm_start": warm_start}
    return fields | ({"reused": reused, "sources": sources} if sources else {})


def end_fields(result: Any, data: Any) -> dict[str, Any]:
    """Return the fields of the line that says how a run ended."""
    fields = {"type": "end", "status": result.status.name, "message": result.message}
    fields |= {"x": result.x.tolist(), "nit": result.nit}
    for name in ("fun", "surrogate_gain", "noise"):
        value = result.get("cost", result.fun) if name == "fun" else result[name]
        fields[name] = float(value) if value is not None and math.isfinite(value) else None
    if result.get("x_model") is not None and math.isfinite(result.fun_model):
        fields |= {"x_model": result.x_model.tolist(), "fun_model": float(result.fun_model)}
    if result.minima is not None:
        fields |= {name: list(map(plain, result[name])) for name in ("minima", "searches")}
    return fields | {"data": data}


def fit_fields(
    misfit: Misfit, jacobian: Jacobian | None, posterior: Posterior | None
) -> dict[str, Any]:
    """Return the further fields of that line in a fit."""
    fields: dict[str, Any] = {"scales": list(misfit.scales.items())} if misfit.scales else {}
    if posterior is not None:
        fields["posterior"] = posterior.to_json()
    if jacobian is not None:
        fields |= {"jac": pack(jacobian.matrix), "jac_error": pack(jacobian.error)}
        fields["jac_at_solution"] = jacobian.at_solution
        if jacobian.normals is not None:
            fields["normals"] = pack(jacobian.normals)
    return fields


def read_jacobian(end: dict[str, Any]) -> Jacobian | None:
    """Return the Jacobian on an end line, if it has one."""
    if "jac" not in end:
        return None
    error = unpack(end["jac_error"]).reshape(-1, len(end["x"]))
    matrix = unpack(end["jac"]).reshape(-1, len(error))
    normals = unpack(end["normals"]).reshape(-1, len(error)) if "normals" in end else None
    return Jacobian(matrix, error, end["jac_at_solution"], normals)


def is_converged(end: dict[str, Any]) -> bool:
    """Say whether an end line is that of a run that converged."""
    return end.get("status") == Status.CONVERGED.name
