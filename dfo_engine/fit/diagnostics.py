"""Whether the residuals look as the error bars assume, and what to do if they do not."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import norm
from scipy.special import betainc, chdtr, fdtr, ndtri, stdtr

from dfo_engine._types import Mask, Matrix, Vector
from dfo_engine.fit.correlation import Block, decorrelate
from dfo_engine.fit.layout import APART
from dfo_engine.fit.misfit import Misfit

# The chance that a sound fit fails each test, over all its series. Together they are below 3%.
_CORRELATION, _TREND, _OUTLIER, _SERIES, _CHI_SQUARE = 0.015, 0.005, 0.003, 0.002, 0.003
# With many data, a flaw too small to matter is significant too. So neighbours must correlate by
# this much, scatters differ by this factor, and a gross outlier be so many deviations out.
_LEAST_RHO, _LEAST_RATIO, _GROSS = 0.1, 1.5, 4.0
# The same for the scatter beside an absolute sigma, which the error bars follow in proportion.
_LEAST_EXCESS = 1.15
# Residuals that are all alike would correlate by 1, which nothing makes independent.
_MOST_RHO = 0.99
# No test is made on fewer degrees of freedom, and at most this share of a series is outliers.
_LEAST_DOF, _MOST_OUTLIERS = 4, 0.1
# Residuals are the search's leftovers, and no errors of the data, if a further step would leave
# less than this share of them.
_LEFTOVER = 0.1
# A direction with less than this share in a series is not fitted to it.
_UNUSED = 1e-6
# So many outliers are looked for, and so many named.
_SOUGHT, _NAMED = 20, 3


class _Sample(NamedTuple):
    """The errors of one series, less whatever the parameters could make of them."""

    rows: NDArray[np.intp]
    errors: Vector
    #: Orthonormal columns for what has been taken out.
    basis: Matrix

    @classmethod
    def of(cls, rows: NDArray[np.intp], errors: Vector, columns: Matrix) -> "_Sample":
        axes, values, _ = np.linalg.svd(columns, full_matrices=False)
        basis = axes[:, values > _UNUSED * values.max(initial=0.0)]
        return cls(rows, errors - basis @ (basis.T @ errors), basis)

    @property
    def dof(self) -> int:
        return len(self.rows) - self.basis.shape[1]

    def standardised(self) -> Vector:
        """Return the errors over the share of their scatter that the fit leaves them."""
        return self.errors / np.sqrt(np.maximum(1 - (self.basis**2).sum(axis=1), _UNUSED))

    def only(self, kept: Mask) -> "_Sample":
        return _Sample.of(self.rows[kept], self.errors[kept], self.basis[kept])


def diagnose(
    misfit: Misfit,
    basis: Matrix,
    errors: Vector,
    floors: Vector,
    sizes: Matrix,
    rhos: Sequence[float],
) -> list[str]:
    """Return a sentence for each way in which the weighted residuals, `errors`, are amiss.

    `basis` spans the Jacobian, and errors below `floors` are rounding. The columns of `sizes` may
    grow with the model's values. `rhos` has the autocorrelation of each block, if it has one.
    """
    assert misfit.layout is not None
    named, sentences, samples = misfit.named_blocks(), [], {}
    for (name, block), rho in zip(named, rhos or [0.0] * len(named), strict=True):
        raw = _Sample.of(block.rows, errors[block.rows], basis[block.rows])
        least = max(_LEFTOVER * norm(errors[block.rows]), norm(floors[block.rows]))
        if raw.dof < _LEAST_DOF or not norm(raw.errors) > least:
            continue
        whose = "The residuals" + f" of {name!r}" * misfit.layout.is_named
        sample = _whitened(raw, block, rho)
        kept, deviations = _without_outliers(sample, _OUTLIER / len(named))
        if found := _correlation(kept, block, _CORRELATION / len(named)):
            sentences.append(_on_correlation(whose, found, is_modelled=bool(rhos)))
            # The other tests need independent errors.
            sample = _whitened(sample, block, found)
            kept, deviations = _without_outliers(sample, _OUTLIER / len(named))
        if ratio := _trend(kept, sizes, _TREND / len(named)):
            sentences.append(_on_trend(whose, ratio))
        elif deviations and misfit.loss.name == "linear":
            sentences.append(_on_outliers(misfit, deviations))
        if not found:
            samples[name] = block, kept
    if misfit.loss.name == "linear":
        sentences += _on_scatter(misfit, samples)
    return sentences


def diagnose_priors(scores: Mapping[str, float]) -> list[str]:
    """Return a sentence for each prior that the fit lies grossly far out in."""
    return [
        f"The data contradict the prior of {name}: the fit lies {abs(score):.1f} standard "
        "deviations from its median. The error bars take both as right, so they may hold neither. "
        "Check the prior's units, or widen it."
        for name, score in scores.items()
        if abs(score) > _GROSS
    ]


def _whitened(sample: _Sample, block: Block, rho: float) -> _Sample:
    if not rho or block.gaps is None:
        return sample
    white = decorrelate(np.vstack([sample.errors, sample.basis.T]), block.gaps, rho)[0]
    return _Sample.of(sample.rows, white[0], white[1:].T)


def _without_outliers(sample: _Sample, chance: float) -> tuple[_Sample, dict[int, float]]:
    """Return the sample less its gross outliers, and how many deviations out each row was.

    This is Rosner's test, which goes on past a residual that passes, as outliers mask each other.
    """
    clean, count, taken = sample, 0, {}
    for _ in range(min(int(_MOST_OUTLIERS * len(sample.rows)) or 1, _SOUGHT)):
        scores, dof = np.abs(sample.standardised()), sample.dof - 1
        k, others = int(np.argmax(scores)), sample.errors @ sample.errors - scores.max() ** 2
        # Only what stands out from the median is suspected, which saves most of the passes.
        if dof < _LEAST_DOF or scores[k] <= _GROSS * np.median(scores) / ndtri(0.75):
            break
        deviations = scores[k] / np.sqrt(max(others, (_UNUSED * scores[k]) ** 2) / dof)
        taken[int(sample.rows[k])] = float(deviations)
        sample = sample.only(np.arange(len(scores)) != k)
        if deviations > _GROSS and 2 * len(scores) * stdtr(dof, -deviations) < chance:
            clean, count = sample, len(taken)
    return clean, dict(list(taken.items())[:count])


def _correlation(sample: _Sample, block: Block, chance: float) -> float:
    """Return the correlation of neighbours if it is significant, and otherwise 0.

    This is Durbin and Watson's test, with a beta distribution that has their exact moments.
    """
    assert block.gaps is not None
    chains = np.append(0, np.cumsum(block.gaps >= APART))[np.isin(block.rows, sample.rows)]
    linked, dof = (np.diff(chains) == 0).astype(float), sample.dof
    steps = np.diff(sample.basis, axis=0) * linked[:, None]
    second = np.diff(steps, axis=0, prepend=0, append=0)
    trace = 2 * linked.sum() - np.sum(steps**2)
    squares = 4 * linked.sum() + 2 * linked[1:] @ linked[:-1] - 2 * np.sum(second**2)
    squares += np.sum((steps.T @ steps) ** 2)
    mean, variance = trace / dof, 2 * (squares - trace**2 / dof) / (dof * (dof + 2))
    if not (variance > 0 and mean > 0):
        return 0.0
    found = linked @ np.diff(sample.errors) ** 2 / (sample.errors @ sample.errors)
    total, rho = mean * (4 - mean) / variance - 1, float(1 - found / mean)
    is_significant = betainc(total * mean / 4, total * (1 - mean / 4), found / 4) < chance
    return min(rho, _MOST_RHO) if is_significant and rho > _LEAST_RHO else 0.0


def _trend(sample: _Sample, sizes: Matrix, chance: float) -> float:
    """Return by what factor the scatter changes with one of the `sizes`; 0 if with none.

    This is Spearman's test. The factor is that between the first third and the last.
    """
    scores, m = np.abs(sample.standardised()), len(sample.rows)
    columns = [each for each in np.abs(sizes[sample.rows]).T if np.ptp(each) > _UNUSED * each.max()]
    if not columns:
        return 0.0
    rhos = np.corrcoef(_ranks(scores), [_ranks(each) for each in columns])[0, 1:]
    rho, order = np.abs(rhos).max(), np.argsort(columns[int(np.argmax(np.abs(rhos)))])
    t = rho * np.sqrt((sample.dof - 1) / max(1 - rho**2, _UNUSED))
    low, high = sorted(norm(scores[third]) for third in (order[: m // 3], order[-(m // 3) :]))
    ratio = float(high / max(low, _UNUSED * norm(scores)))
    is_significant = 2 * len(columns) * stdtr(sample.dof - 1, -t) < chance
    return ratio if is_significant and ratio > _LEAST_RATIO else 0.0


def _ranks(values: Vector) -> Vector:
    """Return ranks, with ties at their mean."""
    ordered = np.sort(values)
    return (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2


def _on_correlation(whose: str, rho: float, *, is_modelled: bool) -> str:
    if is_modelled:
        return (
            f'{whose} are smoother than errors="autocorrelated" allows for, so the error bars may '
            "still be too narrow. The model may lack a feature of the data; if it does not, give a "
            "covariance matrix as sigma."
        )
    return (
        f"{whose} correlate with their neighbours ({rho:.2f}), so the error bars are too narrow, "
        f"by a factor of about {np.sqrt((1 + rho) / (1 - rho)):.1f}. Pass "
        'errors="autocorrelated", and look for a feature of the data that the model lacks.'
    )


def _on_trend(whose: str, ratio: float) -> str:
    return (
        f"{whose} have a scatter that changes with the model's value, by a factor of {ratio:.1f}, "
        "so some error bars are too narrow and others too wide. If it grows with the value, give "
        "a sigma in proportion to the data, or fit logarithms."
    )


def _on_outliers(misfit: Misfit, deviations: dict[int, float]) -> str:
    count, listed = len(deviations), ", ".join(map(misfit.name_of, list(deviations)[:_NAMED]))
    subject = (
        "There is a gross outlier," if count == 1 else f"There are {count} gross outliers, up to"
    )
    return (
        f"{subject} {max(deviations.values()):.0f} standard deviations out "
        f"({listed}{', ...' * (count > _NAMED)}). An outlier shifts the fit and distorts the error "
        'bars. Leave it out with an infinite sigma, or pass loss="soft_l1" with an f_scale.'
    )


def _on_scatter(misfit: Misfit, samples: dict[str, tuple[Block, _Sample]]) -> Iterator[str]:
    """Yield what is wrong with the given sigmas: beside each other, or beside their data."""
    given = {
        name: (float(sample.errors @ sample.errors), sample.dof)
        for name, (block, sample) in samples.items()
        if misfit.is_relative or block.scale is None
    }
    if not given:
        return
    squares, dofs = np.array(list(given.values())).T
    if len(given) > 1:
        rest = dofs.sum() - dofs
        ratios = squares / dofs / ((squares.sum() - squares) / rest)
        chances = np.minimum(fdtr(dofs, rest, ratios), fdtr(rest, dofs, 1 / ratios))
        # Of two series, either is out of line with the other.
        k = int(np.argmax(ratios) if len(given) == 2 else np.argmin(chances))
        ratio, tests = np.sqrt(ratios[k]), 2 * len(given) if len(given) > 2 else 2
        if tests * chances[k] < _SERIES and max(ratio, 1 / ratio) > _LEAST_RATIO:
            yield (
                f"For its weight, the series {list(given)[k]!r} scatters {ratio:.3g} times as much "
                f"as the rest. So it counts for too {'much' if ratio > 1 else 'little'} in the "
                'fit, and some error bars are too narrow. Pass sigma="estimate".'
            )
            return
    chance, ratio = chdtr(dofs.sum(), squares.sum()), np.sqrt(squares.sum() / dofs.sum())
    is_off = 2 * min(chance, 1 - chance) < _CHI_SQUARE and max(ratio, 1 / ratio) > _LEAST_EXCESS
    if is_off and not misfit.is_relative:
        remedy = 'Let it be "estimate"' if misfit.sigma.estimates else "Pass absolute_sigma=False"
        yield (
            f"The chi-square contradicts the absolute sigma: the data scatter {ratio:.3g} times as "
            f"much as it says, so the error bars are too {'narrow' if ratio > 1 else 'wide'} by "
            f"that factor. {remedy}, or correct sigma or the model."
        )
