"""How an earlier run ended, and what is needed to tell whether its answer still holds."""

import json
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from dfo_engine._packing import unpack
from dfo_engine._types import Vector
from dfo_engine.fit.misfit import Misfit
from dfo_engine.journal.contents import Contents, End
from dfo_engine.journal.lines import is_converged, read_weights
from dfo_engine.results.series import layout_of
from dfo_engine.results.setting import Setting

# What says nothing of the answer, or is too large to carry from journal to journal.
_NOT_CARRIED = ("type", "line", "crc", "data", "unsteady", "posterior")


class WarmStart(NamedTuple):
    """An end line, which is empty if the run was killed, and the problem it was written for."""

    end: dict[str, Any]
    x0: Sequence[float]
    #: The bounds, with None for an open side.
    lower: Sequence[float | None]
    upper: Sequence[float | None]
    #: Its `digest_of` and its `mean_weight`.
    problem: str = ""
    weight: float = 1.0

    @classmethod
    def of(cls, contents: Contents) -> Self:
        """Return the latest end that converged, or else the latest of any kind."""
        carried = next((s.warm_start for s in reversed(contents.segments) if s.warm_start), None)
        own, x0 = contents.earlier_end, (contents.header or {}).get("x0", [])
        if carried and (own is None or is_converged(carried["end"]) > is_converged(own.fields)):
            return cls.from_json(carried)
        own = own or End({}, contents.weights, contents.setting)
        end = {name: each for name, each in own.fields.items() if name not in _NOT_CARRIED}
        lower, upper = (own.setting.get(side, [None] * len(x0)) for side in ("lower", "upper"))
        problem = digest_of(own.weights, own.setting)
        return cls(end, x0, lower, upper, problem, _weight_at(own, contents, len(x0)))

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        """Undo ``_asdict()``."""
        return cls(*(fields[name] for name in cls._fields))

    @property
    def has_converged(self) -> bool:
        """Whether the run converged."""
        return is_converged(self.end)

    def bounds(self) -> tuple[Vector, Vector]:
        """Return the lower and the upper bounds."""
        setting = Setting.from_json({"lower": self.lower, "upper": self.upper}, len(self.x0))
        return setting.lower, setting.upper

    def noise(self, misfit: Misfit | None) -> float | None:
        """Return the noise that the run found, under today's weights; None if it did not look."""
        noise = self.end.get("noise")
        return noise and noise * mean_weight(misfit) / self.weight

    def reordered(self, places: Sequence[int | None], x0: Sequence[float]) -> "WarmStart":
        """Return it for parameters that stood at these `places`; None for one fixed at `x0`."""

        def moved(old: Sequence[Any], new: Sequence[float] = x0) -> list[Any]:
            return [new[j] if k is None else old[k] for j, k in enumerate(places)]

        end: dict[str, Any] = {
            k: self.end[k] for k in ("status", "message", "noise") if k in self.end
        }
        for name, new in (("x", x0), ("units", [0.0] * len(x0))):
            if name in self.end:
                end[name] = moved(self.end[name], new)
        return WarmStart(end, moved(self.x0), moved(self.lower), moved(self.upper), "", self.weight)


def mean_weight(misfit: Misfit | None) -> float:
    """Return the root mean square of the factors on a fit's residuals."""
    if misfit is None or misfit.left_out.all():
        return 1.0
    weights = misfit.weigh(np.ones(len(misfit.left_out)))[~misfit.left_out]
    return float(np.hypot.reduce(np.abs(weights)) / np.sqrt(len(weights))) or 1.0


def digest_of(weights: dict[str, Any] | None, setting: dict[str, Any]) -> str:
    """Return a checksum of all that decides where one simulator has its minimum, bounds apart."""
    misfit = dict(weights or {})
    for name in ("lower", "upper", "errors", *["absolute_sigma"] * ("priors" not in misfit)):
        misfit.pop(name, None)
    sigma = misfit.get("sigma")
    if misfit.get("loss") == "linear" and "priors" not in misfit and not isinstance(sigma, dict):
        values = np.ones(1) if sigma is None else unpack(sigma)  # a common factor moves nothing
        ratios = [f"{each:.12g}" for each in values / values.min()]
        misfit["sigma"] = ratios if len(set(ratios)) > 1 else None
    data = [[each[k] for k in ("positions", "data", "log")] for each in setting.get("series", ())]
    parts = setting.get("constraints", {}).get("parts", ())
    limits = [[each[k] for k in ("label", "low", "high", "matrix")] for each in parts]
    return checksum([misfit, data, limits])


def checksum(value: Any) -> str:
    """Return eight digits that stand for anything that JSON can hold."""
    return f"{zlib.crc32(json.dumps(value, sort_keys=True).encode()):08x}"


def _weight_at(end: End, contents: Contents, n: int) -> float:
    layout = None if contents.outputs is None else contents.outputs.layout
    if end.weights is None or layout is None:
        return 1.0
    misfit = read_weights(end.weights, layout_of(Setting.from_json(end.setting, n).series))[0]
    misfit.settle(layout, "the journal has")
    misfit.rescale(dict(end.fields.get("scales", ())))
    return mean_weight(misfit)
