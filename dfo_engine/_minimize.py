"""The main entry point."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from dfo_engine._options import Options
from dfo_engine._types import PathLike
from dfo_engine.engine.driver import drive


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike | Mapping[str, float],
    args: Any = (),
    *,
    method: Any = "quasi-newton",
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
    """Find a local minimum of an expensive function, without derivatives.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` returns one real number. It gets its own float64 copy of ``x``. With
        `output_bounds` it returns ``(value, outputs)``.
    x0 : array_like, dict or pandas.Series
        The start. Its magnitudes serve as the variables' units unless `x_scale` is given. A dict
        names the variables: `fun` then gets a dict, and the result has one as ``params``. A
        Series with strings as its index names them too, but `fun` gets an array. Options that
        take a dict by name also take a Series.
    args : tuple
        Further arguments of `fun`. They are sent to each worker once.
    method : {"quasi-newton", "gradient-descent"}, method object or generator function
        "gradient-descent" is the paper's method. See `dfo_engine.methods` to write your own.
    surrogate : {"auto", "rbf", "mlp"}, None or scikit-learn regressor
        The model that proposes steps between gradients. A regressor is cloned.
    starts : int, or array_like of shape (k, n), optional
        Search from `x0` and from k - 1 points between the bounds, or from each row, under one
        budget. Rows may be dicts by name. See :doc:`starts`.
    evaluator : {"serial", "joblib", "dask"}, evaluator, dask Client or Executor, optional
        What runs the evaluations. A Client or an Executor is left open.
    workers : int, optional
        How many evaluations run at once; by default the evaluator's number. Given alone, it
        means that many joblib processes, and -1 means one a core. The method plans for it.
    bounds : scipy.optimize.Bounds, sequence of ``(low, high)``, or dict of them by name, optional
        None means no limit, and equal bounds fix a variable. No point outside is evaluated.
        SciPy's ``(lows, highs)`` works too. With two variables that could be two pairs, so a tuple
        of two lists or arrays is read as ``(lows, highs)`` if only that reading holds `x0`, and as
        pairs, with a warning, if both do. ``Bounds(lows, highs)`` leaves no doubt.
    output_bounds : sequence of ``(low, high)``, scipy.optimize.Bounds, or dict by name, optional
        Limits on the outputs that `fun` returns beside its value: an array, or a dict if this is
        one. None means no limit, equal limits make an equality, and one pair alone serves all.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of them, optional
        As in SciPy. No point that violates a linear one is evaluated. A nonlinear one is called
        once a point, on the worker, after `fun`. See :doc:`constraints`.
    x_scale : float, array_like or dict by name, optional
        The distance over which each variable matters. It does not apply to those in `log`.
    log : list of str or int, or bool, optional
        Positive variables to search in logarithms, by name or index, or True for all. Use it when
        only their order of magnitude is known. All that you give and get stays in your own units.
    noise : float, optional
        The standard deviation of the error in `fun`, in its own units; 0 if it is exact to
        rounding. By default it is measured. "gradient-descent" ignores it.
    max_evals : int, optional
        A hard cap on evaluations, those in the journal included. By default it is
        ``500 * max(k * (n + 1), workers)``, for k `starts`.
    max_time : float, optional
        Seconds after which no evaluation starts. Those that are running finish.
    f_target : float, optional
        Stop after the first batch that has a feasible value at or below this.
    tol : float, optional
        The tolerance of the method's convergence test; see `QuasiNewton` and `GradientDescent`.
    timeout : float or str, optional
        Seconds after which one evaluation is killed and counts as failed, or a multiple of the
        median run time such as ``"10x"``.
    stragglers : {"wait", "race"}
        With "race", an overdue point is run again on idle workers, and the first result wins.
    on_error : {"skip", "raise"}
        What an exception, a non-finite value, a time-out or a dead worker does after `x0`.
    journal : str or path-like, optional
        A file to which each evaluation is appended. The same call again resumes from it.
    verify_journal : bool
        Whether to evaluate the journal's best point again before resuming, even if no change to
        `fun` has been noticed. `JournalError` is raised if its value has changed by more than the
        noise. That call is not counted.
    reuse : path, or list of paths, optional
        Journals of earlier runs of the same simulator, which are read and never written. One call
        checks each, and the search then begins at their best point. Their evaluations lead the
        history, and count in ``n_reused`` and not in ``nfev``. See :doc:`rerun`.
    callback : callable, optional
        Called after each iteration, as ``callback(intermediate_result)`` if its parameter has
        that name and as ``callback(xk)`` otherwise. To stop the run, it raises
        ``StopIteration`` or returns True.
    progress : bool, optional
        Whether to show a bar. By default long runs in a terminal or a notebook do.
    random_state : int, numpy generator or None
        Seeds the method, the surrogate and `evaluation_seed`.

    Returns
    -------
    OptimizeResult
        ``x`` and ``fun`` are the best pair evaluated. ``success`` is true if the method converged
        or `f_target` was reached; ``status`` (a `Status`) and ``message`` say why the run ended.
        ``nfev``, ``nit``, ``n_rounds`` and ``n_failed`` are counts, and ``n_from_journal`` says how
        many of the evaluations an earlier call made. ``noise`` is the level given or measured,
        ``surrogate_gain`` is the paper's eta (1 means no gain), and ``history`` has every
        evaluation. Under noise the best value is partly luck, so ``x_model`` and ``fun_model`` give
        a model's estimate of the minimiser and its value; otherwise they are None. With
        `starts`, ``minima`` lists the distinct minima, best first, and ``searches`` each search.

        Under constraints ``x`` is the best feasible point, or else the least violating one, and
        ``feasible`` says which. ``outputs`` are those of `fun` there, ``maxcv`` is the largest
        violation, ``active`` names the constraints that it rests on, and ``constraints`` lists all.

    Notes
    -----
    Ctrl-C ends the run and returns its result. Any other exception that ends a run carries the
    result so far as its attribute ``result``.

    Examples
    --------
    >>> result = minimize(lambda x: (x[0] - 3) ** 2 + (x[1] + 1) ** 2, [1.0, 1.0])
    >>> result.x.round(3)
    array([ 3., -1.])
    """
    return drive(fun, x0, args, Options.among(locals()))
