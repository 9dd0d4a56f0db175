"""The options of a run, as one value that checks itself."""

import os
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, Self

import numpy as np

from dfo_engine import _checks


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The keywords of `minimize`, `least_squares` and `Optimizer`, which describe them.

    Making one converts and checks each option that means something alone. One of the type `Any`
    needs the variables or the evaluator, and is checked by the code that reads it, before the
    first evaluation.
    """

    #: Whether the objective returns residuals.
    residuals: bool = False
    sigma: Any = None
    absolute_sigma: bool = False
    errors: str = "independent"
    priors: Any = None
    uncertainty: str = "linear"
    outputs: bool = False
    loss: Any = "linear"
    f_scale: float = 1.0

    bounds: Any = None
    output_bounds: Any = None
    constraints: Any = None
    x_scale: Any = None
    log: Any = None

    method: Any = None
    surrogate: Any = "auto"
    starts: Any = None
    noise: float | None = None
    tol: float | None = None
    #: A seed, once converted.
    random_state: int = 0

    max_evals: int | None = None
    max_time: float | None = None
    f_target: float | None = None
    callback: Any = None

    evaluator: Any = None
    workers: Any = None
    timeout: Any = None
    stragglers: Any = "wait"
    on_error: str = "skip"
    journal: str | os.PathLike[str] | None = None
    verify_journal: bool = False
    #: A tuple of paths, once converted.
    reuse: Any = None
    progress: bool | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **more: Any) -> Self:
        """Return the options among the `arguments` of an entry point."""
        names = {each.name for each in fields(cls)}
        return cls(**{name: value for name, value in arguments.items() if name in names} | more)

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            _checks.choice(name, getattr(self, name), choices)
        for name, convert in _NUMBERS.items():
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, convert(name, value))
        object.__setattr__(self, "random_state", _read_seed(self.random_state))
        object.__setattr__(self, "reuse", _read_paths(self.reuse))
        if self.verify_journal and self.journal is None:
            raise ValueError(
                "verify_journal is True, but there is no journal; give journal a path."
            )
        for name in () if self.residuals else _OF_A_FIT:
            value, default = getattr(self, name), getattr(Options, name)
            if not (value is None if default is None else value == default):
                raise ValueError(f"{name} applies to a fit; pass residuals=True as well.")
        if self.uncertainty == "posterior" and self.f_target is not None:
            raise ValueError(
                'uncertainty is "posterior", which needs the minimum; leave f_target out.'
            )
        given = self.sigma.values() if isinstance(self.sigma, Mapping) else [self.sigma]
        if any(isinstance(each, str) for each in given) and (
            self.noise or self.f_target is not None
        ):
            raise ValueError(
                "noise and f_target refer to weighted residuals, whose weights are not known while "
                "sigma is to be estimated; leave them out."
            )


_OF_A_FIT = ("sigma", "absolute_sigma", "errors", "priors", "uncertainty", "outputs", "loss")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "absolute_sigma": (True, False),
    "errors": ("independent", "autocorrelated"),
    "uncertainty": ("linear", "posterior"),
    "outputs": (True, False),
    "on_error": ("skip", "raise"),
    "verify_journal": (True, False),
    "progress": (True, False, None),
}
_NUMBERS: dict[str, Callable[[str, Any], float]] = {
    "f_scale": _checks.positive,
    "noise": partial(_checks.positive, or_zero=True),
    "tol": partial(_checks.positive, or_zero=True),
    "max_evals": _checks.count,
    "max_time": partial(_checks.positive, or_inf=True),
    "f_target": _checks.real,
}


def _read_paths(reuse: Any) -> tuple[Any, ...]:
    is_many = np.iterable(reuse) and not isinstance(reuse, str | bytes | Mapping)
    paths = [] if reuse is None else list(reuse) if is_many else [reuse]
    if not all(isinstance(each, str | os.PathLike) for each in paths):
        raise TypeError(
            f"reuse is {reprlib.repr(reuse)}; it must be the path of an earlier journal, such as "
            "'first.jsonl', or a list of them."
        )
    return tuple(sorted(paths, key=os.fspath) if isinstance(reuse, set) else paths)


def _read_seed(random_state: Any) -> int:
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if isinstance(random_state, int | np.integer) and 0 <= random_state < 2**32:
        return int(random_state)
    try:
        return int(np.random.default_rng(random_state).integers(2**32))
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state is {random_state!r}; it must be a non-negative integer, a numpy "
            "generator or None."
        ) from None
