"""``dfo-engine check --sensitivity``: one step in each parameter, and what it shows."""

import hashlib
import math
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from dfo_engine._types import Matrix, Vector
from dfo_engine.cli.study import Study
from dfo_engine.external.failures import tally
from dfo_engine.journal.reuse import Unchanged
from dfo_engine.methods.base import Steps, batch
from dfo_engine.methods.context import Context
from dfo_engine.methods.trust.estimation.scaling import start_sizes
from dfo_engine.results.series import Series, by_series, sigma_of
from dfo_engine.results.tables import aligned
from dfo_engine.space.search_space import SearchSpace

#: The share of its size by which a parameter moves: enough to show in four printed digits.
_STEP = 0.01
#: An effect is lost among others if they mimic all of it but this share, which is about the error
#: of a difference over `_STEP`.
_MIMICKED = 0.02
#: Effects that differ by less than this share are hard to tell apart: ten times the error bar.
_SIMILAR = 0.1
#: A parameter takes part in mimicking another if it has this weight.
_INVOLVED = 0.2
#: A table that is wider than this is turned, if that makes it narrower.
_WIDTH = 96


def journal_of(study: Study) -> Path:
    """Return where the runs of this very study are recorded. Any edit gives another file."""
    objective, options = study.objective, study.options
    settings = [options.get(key) for key in ("bounds", "x_scale", "log")]
    settings += [(c.A.tolist(), c.lb, c.ub) for c in options.get("constraints", ())]
    identity = [
        objective,
        objective.fingerprints(),
        study.x0,
        settings,
        options.get("random_state"),
    ]
    digest = hashlib.sha256(ascii(identity).encode()).hexdigest()[:12]
    return study.path.with_name(f"{study.path.stem}-sensitivity") / f"{digest}.jsonl"


def runs_for(study: Study) -> list[str]:
    """Return, for ``reuse``, the sensitivity runs of this very study, or else the latest."""
    if not study.path.with_name(f"{study.path.stem}-sensitivity").is_dir():
        return []
    if (own := journal_of(study)).is_file():
        return [Unchanged(own)]
    return list(map(str, sorted(own.parent.glob("*.jsonl"), key=lambda p: p.stat().st_mtime)[-1:]))


class OneAtATime:
    """A method that evaluates the start and one step in each parameter, all in one batch."""

    auto_surrogate, evaluates_start = None, True

    def __init__(self, space: SearchSpace) -> None:
        self._space = space

    def __call__(self, x: Vector, fx: float | None, context: Context) -> Steps[None]:
        """Step each way that the bounds and the linear constraints leave most room for."""
        sizes = start_sizes(context)
        room = context.upper - context.lower
        steps = np.diag(np.maximum(_STEP * np.minimum(sizes, 10 * room), context.resolution(x)))
        ahead, behind = (context.snap(self._exact(x + side * steps)) for side in (1, -1))
        misses = [
            np.abs((points - x - side * steps) / steps.diagonal()).sum(axis=1)
            for points, side in ((ahead, 1), (behind, -1))
        ]
        points = np.where((misses[1] < misses[0] - _STEP)[:, None], behind, ahead)
        # Under an equality, the steps of two parameters may be one and the same.
        moves, kept = (points - x) / steps.diagonal(), list[int]()
        for j in range(len(x)):
            kept += [j] * bool(np.linalg.matrix_rank(moves[[*kept, j]], _STEP) > len(kept))
        points = points[kept]
        yield batch(np.vstack([x, points]), ["start", *["sensitivity"] * len(points)])

    def _exact(self, points: Matrix) -> Matrix:
        """Return points that survive the way to the user's variables and back, to the last bit."""
        for _ in range(3):
            points = self._space.to_method(self._space.to_user(points))
        return points


def describe(result: Any, space: SearchSpace, series: Sequence[Series]) -> Iterator[str]:
    """Yield the table of the effects, and then what they mean."""
    history, names = result.history, np.array(result.history.names)
    values = history.residuals if series else history.fun[:, None]
    sigma = sigma_of(series)
    changes = (values[1:] - values[0]) / (1.0 if sigma is None else sigma)
    moves = space.to_method(history.x[1:]) - space.to_method(history.x[0])
    moves /= np.where(space.magnitudes() > 0, space.magnitudes(), 1.0)
    free = np.flatnonzero(space.free)
    moved = [free[np.abs(move) > _STEP * np.abs(move).max()] for move in moves]
    labels = [" with ".join(names[each]) for each in moved]
    rows = [["parameter", "step", *([each.name for each in series] or ["value"])]]
    for label, indices, x, change in zip(labels, moved, history.x[1:], changes, strict=True):
        parts = [part for _, part in by_series(series, change)] if series else [change]
        step = ", ".join(f"{each:+.3g}" for each in (x - history.x[0])[indices])
        rows.append([label, step, *(_effect(part, bool(series)) for part in parts)])
    table, turned = aligned(rows), aligned(list(zip(*rows, strict=True)))
    unit = "the rms change of each series" + ", over its sigma" * (sigma is not None)
    yield f"Sensitivity at the start, as {unit if series else 'the change of the value'}:"
    yield min(table, turned, key=lambda text: max(text.index("\n"), _WIDTH))
    remarks = list(_remarks(labels, changes, series))
    remarks += [f"Failed: {cause}" for cause, _ in tally(history.reason[history.outcome != "ok"])]
    if pinned := [names[j] for j in free if not any(j in each for each in moved)]:
        remarks.append(f"The constraints leave no room to move {_joined(pinned)}.")
    yield "\n".join(textwrap.fill(each, _WIDTH, subsequent_indent="  ") for each in remarks)


def _effect(change: Vector, is_series: bool) -> str:
    size = math.sqrt(np.mean(change**2)) if is_series else change[0]
    return "failed" if not math.isfinite(size) else f"{size:.3g}" if size else "-"


def _remarks(labels: Sequence[str], changes: Matrix, series: Sequence[Series]) -> Iterator[str]:
    sizes, names = np.linalg.norm(changes, axis=1), np.array(labels)
    if (sizes == 0).any():
        yield (
            f"No effect: {_joined(names[sizes == 0])}. The program may ignore such a parameter, "
            "or print too few digits, or the start may lie where it does not matter."
        )
    if not series or not (acts := sizes > 0).any():
        return
    parts = by_series(series, np.abs(changes[acts]).sum(axis=0))
    if unmoved := [each.name for each, part in parts if not part.any()]:
        yield f"No parameter moves {_joined(unmoved)}."
    # A series whose sigma is yet to be estimated may have any unit, so each counts alike.
    blocks = by_series(series, changes[acts].T)
    effects = np.vstack([b / ((s.is_estimated and np.linalg.norm(b)) or 1.0) for s, b in blocks])
    directions = (effects / np.linalg.norm(effects, axis=0)).T
    same, similar = (_groups(directions, share) for share in (_MIMICKED, _SIMILAR))
    for group in same:
        yield (
            f"Cannot be told apart: {_joined(names[acts][group])}. Here their effects cancel; fix "
            "one, give it a prior, or add data of another kind."
        )
    for group in (each for each in similar if each not in same):
        yield f"Hard to tell apart: {_joined(names[acts][group])}. Expect wide, correlated errors."
    if not similar and acts.sum() > 1:
        yield "The parameters that have an effect can be told apart."


def _groups(directions: Matrix, share: float) -> list[list[int]]:
    """Return the sets of effects of which one is a sum of the others, but for `share` of it."""
    count = len(directions)
    directions = np.linalg.qr(directions.T).R.T  # the same angles, in fewer dimensions
    linked = np.zeros((count, count), bool)
    for j in range(count if count > 1 else 0):
        others = np.arange(count) != j
        # Combinations of the others that all but cancel are no help, and would involve them all.
        weights = np.linalg.lstsq(directions[others].T, directions[j], rcond=share / 4)[0]
        if np.linalg.norm(weights @ directions[others] - directions[j]) <= share:
            linked[j, others] = np.abs(weights) >= _INVOLVED * np.abs(weights).max()
    labels = connected_components(linked, directed=False)[1]
    groups = (np.flatnonzero(labels == label).tolist() for label in np.unique(labels))
    return [group for group in groups if len(group) > 1]


def _joined(names: Any) -> str:
    *others, last = names
    return f"{', '.join(others)} and {last}" if others else str(last)
