"""The result of a run, from its journal alone."""

import contextlib

import numpy as np
from scipy.optimize import OptimizeResult

from dfo_engine._status import Ending, Status
from dfo_engine._types import PathLike, Vector
from dfo_engine.fit.misfit import Misfit
from dfo_engine.journal.contents import Contents
from dfo_engine.journal.file import read_journal
from dfo_engine.journal.lines import (
    JournalError,
    read_jacobian,
    read_weights,
)
from dfo_engine.posterior import Posterior
from dfo_engine.results.feasibility import ConstrainedLedger
from dfo_engine.results.fit import describe_fit, with_bounds
from dfo_engine.results.ledger import Ledger
from dfo_engine.results.listing import fields_of
from dfo_engine.results.series import layout_of
from dfo_engine.results.setting import Setting

# A linear row that is missed by less than this share of its terms is met.
_ROUNDING = 1e-12


def load_journal(path: PathLike) -> OptimizeResult:
    """Read a journal, even while its run goes on.

    Parameters
    ----------
    path : str or path-like
        The file that a run was given as ``journal``.

    Returns
    -------
    OptimizeResult
        As from `minimize` or `least_squares`. If the run has not ended, or was killed,
        ``status`` is None.

    Raises
    ------
    JournalError
        If the file is damaged, of a newer format, or no journal.
    """
    contents = read_journal(path)
    header, end = contents.header or {}, contents.end or {}
    x0, misfit = np.array(header.get("x0", [])), None
    setting = Setting.from_json(contents.setting, len(x0))
    if contents.weights is not None:
        misfit, lower, upper = read_weights(contents.weights, layout_of(setting.series))
        if misfit.loss.name != "unknown" and not misfit.priors.has_unrecorded:
            contents.rescore(misfit)
        else:  # the recorded costs must serve
            misfit.adapts = False
        if contents.outputs is not None and contents.outputs.layout is not None:
            misfit.settle(contents.outputs.layout, "the journal has")
            misfit.rescale(dict(end.get("scales", ())))
    ledger = _ledger_of(contents, x0, misfit, setting)
    if end.get("fun") is not None:  # the lowest value may lie outside the last run's bounds
        ledger.prefer(np.array(end["x"]))
    result = ledger.result(
        Ending(Status[end["status"]], end["message"]) if end else None,
        end.get("nit", 0),
        surrogate_gain=end.get("surrogate_gain"),
        noise=end.get("noise"),
        n_from_journal=ledger.nfev,
        **fields_of(
            end.get("minima"), end.get("searches"), header.get("names"), misfit is not None
        ),
        **setting.of_result(),
    )
    if misfit is None:
        result.x_model = np.array(end["x_model"]) if "x_model" in end else None
        result.fun_model = end.get("fun_model")
        return result
    posterior = Posterior.from_json(end["posterior"]) if "posterior" in end else None
    fit = with_bounds(result, np.clip(x0, lower, upper), lower, upper)
    return describe_fit(fit, ledger, read_jacobian(end), posterior)


def _ledger_of(contents: Contents, x0: Vector, misfit: Misfit | None, setting: Setting) -> Ledger:
    """Return a journal's evaluations, judged as its last run judged them if that has ended."""
    books, end = (x0, (contents.header or {}).get("names"), misfit, contents.outputs), contents.end
    ledger, tolerance, rows = Ledger(*books), None, None
    if (constraints := setting.constraints) is not None:
        # Limits that do not fit the outputs ended the run with an error; the evaluations stand.
        with contextlib.suppress(JournalError):
            contents.require_outputs(constraints, "")
            tolerance = np.array(end["tolerance"]) if end and end.get("active") else None
            judges_rows = tolerance is None or len(tolerance) > constraints.p
            ledger = ConstrainedLedger(*books, constraints, judges_rows=judges_rows)
            if end and tolerance is not None:
                ledger.active = np.array(end["active"])
                rows, best = None if judges_rows else constraints.rows, np.array(end["x"])
    if rows is not None:  # the best point shows what violation a grid makes unavoidable
        slack = rows.excess(best) + _ROUNDING * np.abs(rows.matrix) @ np.abs(best)
    for _, _, x, entry, _ in contents.history():
        is_kept = rows is None or bool((rows.excess(x) <= slack).all())
        if not entry.round:  # another run's bounds may have been wider
            is_kept &= bool(((setting.lower <= x) & (x <= setting.upper)).all())
        ledger.add(x[None], [entry], eligible=is_kept)
    ledger.review(tolerance)
    return ledger
