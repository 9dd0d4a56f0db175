"""Telling the noise in each output from its shape, and measuring it."""

import numpy as np

from dfo_engine._types import Matrix, Vector
from dfo_engine.methods.base import EPS, Steps
from dfo_engine.methods.trust.estimation.probes import PLACES, scatter
from dfo_engine.methods.trust.points import Point, place
from dfo_engine.methods.trust.state import COARSE, FINE, LARGE, ROUNDING, WIDE, State

# A table is this far apart, in units, unless a probe has shown how large the noise is.
_SPACING = 1e-3
# With this many residuals, four places of a table are enough. Limited outputs get all six.
_MANY = 8
# A change in the noise by less than this factor may be chance.
_SIGNIFICANT = 4.0


def probe_noise(state: State, centre: Point, node: Point) -> Steps[bool]:
    """Repeat a difference over a far shorter interval, and measure the noise if they disagree.

    Say whether it has changed.
    """
    context, span, state.checked = state.context, node.x - centre.x, centre
    length = float(np.abs(span / state.frame.units).max())
    least = np.maximum(state.finest(centre.x), LARGE * ROUNDING * EPS * np.abs(centre.x))
    finest = np.fmax.reduce(least / np.abs(span) * (span != 0))
    share = min(max(FINE / 9 / length, finest), 0.3)
    x = place(centre.x + np.array([[share], [-1]]) * span, context)  # a grid may leave only one
    found = yield from state.sample(x[(x != centre.x).any(axis=1)][:1], "difference")
    near = next(iter(found), centre)
    share = float((near.x - centre.x) @ span / (span @ span))
    short, long = near.outputs - centre.outputs, node.outputs - centre.outputs
    aside = state.stencil.jacobian @ (near.x - centre.x - share * span) if state.stencils else 0.0
    rise, miss, change = state.norms(np.array([short, short - aside - share * long, long]))
    # The longer one is off by its curvature, which is greater if the unit is too long.
    curvature = np.fmin(
        np.fmax(LARGE * max(length, WIDE), change / state.usual_sizes()), 3 * COARSE
    )
    allowed = curvature * abs(share) * np.maximum(change, length * state.sizes())
    rough = ~(miss <= allowed + ROUNDING * state.norms(state.rounding())) & state.relevant()
    if not rough.any():
        return False
    # Until there is a Jacobian, the other variables' units are a guess.
    moved = np.ones(len(span))
    if not state.stencils and state.is_fit:
        moved = 1.0 * (span != 0)
    elif not state.stencils and context.magnitudes.any():
        moved = np.where(context.magnitudes > 0, 1.0, WIDE)
    # Outputs that did not move are rounded; otherwise slighter noise needs a straighter line.
    apart = np.fmin(np.sqrt(miss * length / change), 1.0)[rough].max()
    spacing = (
        float(np.clip(apart, WIDE / 10, _SPACING / 4) if state.stencils else _SPACING / 4)
        if rise[rough].all()
        else _SPACING
    )
    return (yield from measure_noise(state, centre, spacing, moved, miss * (rise > 0)))


def measure_noise(
    state: State,
    centre: Point,
    spacing: float = _SPACING,
    moved: Vector | float = 1.0,
    probed: Vector | float = 0.0,
) -> Steps[bool]:
    """Measure the noise along a line, on which each variable is `moved` by so many spacings.

    Say whether it has changed, or has put the units in doubt. `probed` is the error that a far
    shorter difference had; 0 if there was none, or it moved nothing.
    """
    before, known, state.checked, count = state.levels(), state.noise, centre, state.count
    noise = yield from scatters(state, centre, spacing, moved, probed)
    # One table has few points, so two that may well show the same noise are averaged.
    ratios = _by_output(state, state.norms(noise) / state.norms(known))
    alike = (ratios < _SIGNIFICANT) & (ratios > 1 / _SIGNIFICANT)
    state.noise = np.where(alike, np.hypot(noise, known) / np.sqrt(2), noise)
    if state.given_noise is None:
        state.context.noise = float(np.sqrt(np.mean(state.noise[:count] ** 2)))
    else:
        state.noise[:count] = state.given_noise
    state.context.report("noise", levels=state.norms(state.noise).tolist())
    risen, fallen = state.levels() > _SIGNIFICANT * before, before > _SIGNIFICANT * state.levels()
    state.curvatures = np.where(risen, 0.0, state.curvatures)  # it was the noise that curved
    misled = risen[0] & (state.shortened_by < LARGE * state.levels()[0])  # and so it was for these
    state.rescale(misled, state.scaling.first)
    state.shortened_by[misled] = np.inf
    if risen.any() and not known.any():  # differences too short for the noise teach nothing
        for k, stencil in enumerate(list(state.stencils)):
            state.stencils[k] = stencil._replace(points=[])
    return bool(
        ((risen | fallen) & state.relevant()).any() or (state.is_fit and state.rechecks_units)
    )


def scatters(
    state: State, centre: Point, spacing: float, moved: Vector | float, probed: Vector | float = 0.0
) -> Steps[Vector]:
    """Return each output's scatter about a parabola.

    This is the idea of More and Wild (2011), with a fit in place of their table of differences.
    The line is lengthened for outputs that are printed to too few digits to change along it, and
    shortened for those whose shape may pass for noise, since a shape soon stops scattering. A
    fit's shape on so short a line means that some unit is far too long.
    """
    noise, count, relevant = state.noise, state.count, state.relevant()
    known, wider, was_wide = state.norms(noise), np.zeros(len(relevant)), False
    wanted, way = np.append(state.given_noise is None, np.ones(len(known) - 1, bool)), 0
    while (wanted & relevant).any() and (
        table := (yield from _table(state, centre, spacing * moved))
    ):
        places, rises = table
        changes = (np.diff(rises, axis=0) != 0).mean(axis=0)
        pooled = changes[:count].sum() / rises[:, :count].any(axis=0).sum()
        moving = np.append(pooled, changes[count:]) > 0.7
        # A limited output that stays at 0 while the cost moves is clipped there, not rounded.
        wanted[1:] &= moving[1:] | (centre.outputs[count:] != 0) | ~moving[0]
        spread = scatter(places, rises, 2)
        size, curvature, rise = state.norms(
            np.array([spread, scatter(places, rises, 1), rises[-1]])
        )
        size *= size > ROUNDING * state.norms(state.rounding() + EPS * np.abs(rises[-1]) / spacing)
        # A large scatter in a few residuals, and none in the rest, is a jump in the model.
        own = spread[:count] / spread[:count].max()
        is_large = 3 * np.abs(rises[:, :count][:, own > COARSE]).max(
            initial=0
        ) > state.misfit() / np.sqrt(count)
        is_large &= moving[0] or not state.stencils  # where the rest stand still, it is rounding
        if state.is_fit and is_large and np.mean(own > WIDE**1.5) < 0.5:
            size[0], moving[0] = 0.0, True
        is_shape = LARGE * size < curvature
        # A shape's terms fall by equal factors, and are all alike on a line that is far too long.
        is_too_wide = (size * rise < _SIGNIFICANT * curvature**2) | (LARGE * size < wider)
        # One number's terms may be anything by chance, so any sign of a shape counts.
        is_too_wide[state.is_fit :] |= (3 * size < curvature)[state.is_fit :]
        is_too_wide[0] |= not state.is_fit and rise[0] > COARSE * abs(centre.value)
        is_too_wide &= ~is_shape & (moving | (probed > 0)) & ((way < 0) | ~(size <= LARGE * probed))
        wider = size * is_too_wide  # noise would stay as large on a shorter line
        spread *= _by_output(state, np.where(is_shape, np.fmin(known / size, size > 0), size > 0))
        noise = np.where(_by_output(state, wanted & (moving | (way >= 0))), spread, noise)
        doubted = (size > _SIGNIFICANT * known) & (is_too_wide | (moving & is_shape & (way == 0)))
        was_wide |= (wanted & doubted & is_too_wide)[0]
        way = way or (-1 if (wanted & doubted & relevant).any() else 1)
        wanted &= doubted if way < 0 else ~moving
        is_all_noise = spacing < FINE and (rise < 3 * size)[wanted].all()
        if is_all_noise or not FINE**1.5 < spacing < COARSE / 2:
            break
        spacing *= 1 / LARGE if way < 0 else 4 if changes.any() else 10
    state.rechecks_units |= bool(state.is_fit and was_wide and not noise[:count].any())
    return noise


def _by_output(state: State, groups: Vector) -> Vector:
    return np.append(np.full(state.count, groups[0]), groups[1:])


def _table(
    state: State, centre: Point, spacings: Vector | float
) -> Steps[tuple[Vector, Matrix] | None]:
    """Return places on an oblique line and the outputs' rises there; None if too many fail."""
    context, x, grid = state.context, centre.x, state.context.resolution(centre.x)
    places = PLACES[: None if state.relevant().sum() > 1 else 4 if state.count >= _MANY else 5]
    if grid.any():  # equal steps keep to a grid, so that its rounding does not pass for noise
        places = np.arange(len(places), dtype=float)
    least = state.least_interval * np.minimum(spacings / _SPACING, 1.0)
    least = np.maximum(2 * grid * (spacings > 0), least)
    span = places[-1] * np.maximum(spacings * state.scaling.frame(x).units, least)
    inwards = np.where(context.upper - x > x - context.lower, 1, -1)
    for _ in range(3):
        way = span * context.rng.uniform(0.5, 1.0, len(x)) * context.rng.choice([-1, 1], len(x))
        ends = place(x + np.array([way, -way, inwards * np.abs(way)]), context) - x
        step = ends[np.nansum(np.abs(ends / span), axis=1).argmax()] / places[-1]
        step = np.where(grid > 0, np.trunc(step / grid * (1 + FINE)) * grid, step)
        if not step.any():
            return None
        line = x + places[:, None] * step
        points = [centre, *(yield from state.sample(place(line[1:], context), "noise"))]
        good = np.array([not point.failed for point in points])
        if good.sum() >= max(len(places) - 1, 4):
            rises = np.array([point.outputs for point in points]) - centre.outputs
            if state.stencils:  # points that were moved off the line are no sign of noise
                rises -= (np.array([p.x for p in points]) - line) @ state.stencil.jacobian.T
            return places[good], rises[good]
    return None
