"""The entry point for fits."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dfo_engine._options import Options
from dfo_engine._types import PathLike
from dfo_engine.engine.driver import drive
from dfo_engine.external import CommandObjective
from dfo_engine.results.series import Series, with_sigma


def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike | Mapping[str, float],
    args: Any = (),
    *,
    sigma: ArrayLike | str | Mapping[str, Any] | None = None,
    absolute_sigma: bool = False,
    errors: Literal["independent", "autocorrelated"] = "independent",
    priors: Mapping[Any, Any] | None = None,
    uncertainty: Literal["linear", "posterior"] = "linear",
    outputs: bool = False,
    loss: str | Callable[..., Any] = "linear",
    f_scale: float = 1.0,
    method: Any = "gauss-newton",
    surrogate: Any = "auto",
    starts: Any = None,
    evaluator: Any = None,
    workers: int | None = None,
    bounds: Any = None,
    output_bounds: Any = None,
    constraints: Any = None,
    x_scale: ArrayLike | Mapping[str, float] | None = None,
    log: Any = None,
    noise: float | None = None,
    max_evals: int | None = None,
    max_time: float | None = None,
    f_target: float | None = None,
    tol: float | None = None,
    timeout: float | str | None = None,
    stragglers: Literal["wait", "race"] = "wait",
    on_error: Literal["skip", "raise"] = "skip",
    journal: PathLike | None = None,
    verify_journal: bool = False,
    reuse: PathLike | Sequence[PathLike] | None = None,
    callback: Callable[..., Any] | None = None,
    progress: bool | None = None,
    random_state: Any = 0,
) -> OptimizeResult:
    """Fit an expensive model to data, without derivatives, and say how far to trust the fit.

    The options that are not described here are those of `minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns the residuals, model minus data, equally many at every point:
        an array, or a dict with one for each series. Arrays are flattened. Complex residuals
        count as their real parts, followed by their imaginary parts. A NaN or a masked entry marks
        a failed point, unless `sigma` leaves that datum out. With `outputs` or `output_bounds` it
        returns ``(residuals, outputs)``.
    sigma : float, array_like, "estimate" or dict, optional
        The standard deviation of the measurements, or of each, either flat or in the shape of the
        residuals, which are divided by it. An infinite or masked entry leaves that datum out of
        the fit and of the degrees of freedom; its row of ``fun`` and ``jac`` is then 0. An
        ``(m, m)`` matrix is the measurements' covariance, as in SciPy's ``curve_fit``. "estimate"
        finds one sigma for each series. A dict gives any of these by series; beside an
        "estimate", the others are absolute.
    absolute_sigma : bool
        If false, `sigma` gives only relative weights, and the error bars follow the scatter of
        the residuals. If true, they follow `sigma` alone. This is as in SciPy's ``curve_fit``.
    errors : {"independent", "autocorrelated"}
        With "autocorrelated", the error bars allow for errors that persist from one measurement
        of a series to the next.
    priors : dict, optional
        Frozen SciPy distributions, by the name or the index of their parameter.
    uncertainty : {"linear", "posterior"}
        With "posterior", the run goes on after the fit to sample the posterior, from which the
        intervals then come; see :doc:`intervals`.
    outputs : bool
        Whether `fun` returns outputs beside its residuals: numbers, or a dict of them. They are
        forecasts, with intervals from ``output_interval()``.
    loss : {"linear", "soft_l1", "huber", "cauchy", "arctan", "l1", "max"} or callable
        The first five, and a function, are as in SciPy's ``least_squares``. With "l1" the cost is
        the sum of the residuals' magnitudes, and with "max" the largest.
    f_scale : float
        The weighted residual beyond which one of SciPy's losses begins to discount.
    method : "gauss-newton", or as for `minimize`
        The methods of `minimize` see only the cost, and give no error bars.
    surrogate : {"auto", "rbf"}, None or multi-output regressor
        The model of the residuals. "auto" is `KernelSurrogate`, and None gives plain
        Levenberg-Marquardt.
    noise : float, optional
        The standard deviation of the simulator's own error in a weighted residual; 0 if it is
        exact to rounding. By default it is measured.
    f_target : float, optional
        Stop after the first batch that has a cost at or below this.
    tol : float, optional
        Stop once the step that is left is below this many standard errors; see `GaussNewton`.

    Returns
    -------
    OptimizeResult
        As from `minimize`, but with SciPy's meanings for ``x``, ``cost`` (half the sum of squares),
        ``fun`` (the residuals, over `sigma`), ``jac``, ``grad`` and ``active_mask``. ``nfev``
        counts every call. ``covariance``, ``stderr`` and ``correlation`` say how well the data
        determine ``x``, ``interval()`` gives intervals, and ``diagnostics`` says where the data
        belie them. ``report()`` says all that in words; :doc:`fitting` lists the other fields.
    """
    options = Options.among(locals(), residuals=True)
    series: list[Series] = []
    if isinstance(fun, CommandObjective) and fun.comparisons:
        series, sigma = with_sigma([each.series for each in fun.comparisons], sigma)
        outputs = outputs or getattr(fun, "has_outputs", False)
        fun, options = fun._unweighted(), replace(options, sigma=sigma, outputs=outputs)
    return drive(fun, x0, args, options, series)
