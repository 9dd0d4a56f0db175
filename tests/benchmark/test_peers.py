"""Each peer solves an easy problem in every form, and is counted as it would run."""

import math

import numpy as np
import pytest
import scipy.optimize

from dfo_engine.benchmark import FitProblem, Problem, load_fit, load_problem, run_study
from dfo_engine.benchmark.peers import PEERS, family, load_peer
from dfo_engine.benchmark.presets import PRESETS

MINIMISERS = [name for name, peer in PEERS.items() if not peer.needs_residuals]
# tranquilo spends minutes on compiling itself.
FITTERS = [name for name in PEERS if name not in [*MINIMISERS, "tranquilo"]]


def bowl(n):
    return Problem("bowl", lambda x: float((x - 1) ** 2 @ np.arange(1, n + 1)), np.full(n, 3.0))


def only_run(peer, problem, **options):
    if isinstance(peer, str):
        pytest.importorskip(PEERS[family(peer)].library)
    return run_study({"it": peer}, [problem], **options).runs["it", problem.name]


def points_of(peer, fun, x0, **options):
    points = []
    only_run(peer, Problem("watched", lambda x: points.append(x) or fun(x), x0), **options)
    return np.array(points[2:])  # the study looks at the start twice


@pytest.mark.parametrize("peer", MINIMISERS)
@pytest.mark.parametrize(("n", "variant"), [(1, "smooth"), (2, "smooth"), (2, "failing")])
def test_peer_solves_a_bowl(peer, n, variant):
    run = only_run(peer, bowl(n), variant=variant)
    assert run.error is None
    assert run.best < 1e-6 * run.f0


@pytest.mark.parametrize("peer", [name for name in MINIMISERS if PEERS[name].takes_bounds])
@pytest.mark.parametrize("settings", ["", "/units"])
def test_peer_reaches_the_bound_and_stays_inside(peer, settings):
    run = only_run(peer + settings, bowl(1), variant="bounded")
    assert (run.error, run.n_outside) == (None, 0)
    assert run.best == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("peer", [*FITTERS, "trf/log", "minpack/log", "dfo-ls/log", "bobyqa"])
def test_peer_fits_within_every_kind_of_bound(peer):
    box = np.array([0, 1, -math.inf, -math.inf]), np.array([1, math.inf, 5, math.inf])
    fit = FitProblem("cubes", lambda x: x**3, np.array([0.5, 3, 5, 1]), np.full(4, 8.0), box=box)
    run = only_run(peer, fit)
    assert (run.error, run.n_outside) == (None, 0)
    assert run.best == pytest.approx(7**2 / 2, rel=1e-5)


@pytest.mark.parametrize("peer", ["trf", "minpack", "dfo-ls"])
def test_peer_survives_a_fit_that_fails_beyond_its_answer(peer):
    run = only_run(peer, FitProblem("root", np.sqrt, np.array([9.0]), np.array([0.5])))
    assert run.error is None
    assert run.best < 1e-10


def test_a_peer_for_fits_says_that_it_needs_residuals():
    with pytest.warns(RuntimeWarning, match="needs residuals"):
        only_run("trf", bowl(2))


@pytest.mark.parametrize("peer", ["l-bfgs-b", "cobyqa/radius=0.5", "newuoa/radius=0.5"])
def test_in_units_of_the_start_a_peer_takes_the_same_steps_whatever_the_units(peer):
    units, problem = np.array([2.0**-9, 2.0**9]), load_problem("rosenbr")
    plain = points_of(f"{peer}/units", problem.fun, problem.x0, budget=5)
    scaled = points_of(
        f"{peer}/units", lambda x: problem.fun(x / units), problem.x0 * units, budget=5
    )
    np.testing.assert_array_equal(scaled / units, plain)


@pytest.mark.parametrize("variant", ["failing", "penalties"])
def test_a_retry_leaves_the_differences_whole(variant):
    clean, retried = (
        only_run("l-bfgs-b", bowl(8)),
        only_run("l-bfgs-b/retry", bowl(8), variant=variant),
    )
    clean_cost, cost = (next(e for e, _, f in r.progress if f < 1e-8) for r in (clean, retried))
    assert clean_cost < cost < 1.5 * clean_cost


@pytest.mark.parametrize("settings", ["step=0.001", "central/step=0.1"])
def test_a_wider_step_sees_through_printed_digits(settings):
    raised = Problem("raised", lambda x: 100 + bowl(3).fun(x), bowl(3).x0)
    assert only_run("l-bfgs-b", raised, variant="rounded").best > 120
    assert only_run(f"l-bfgs-b/{settings}", raised, variant="rounded").best < 100.01


def test_lbfgsb_and_trf_evaluate_the_points_of_scipys_own_differences():
    def lbfgsb(fun, x0):
        scipy.optimize.minimize(fun, x0, method="L-BFGS-B", jac="2-point")

    def trf(fun, x0):
        scipy.optimize.least_squares(fun, x0, diff_step=0.01)

    for own, peer, problem in [
        (lbfgsb, "l-bfgs-b", load_problem("rosenbr")),
        (trf, "trf/step=0.01", load_fit("Rat42-1")),
    ]:
        theirs, ours = (only_run(solver, problem, budget=4).progress for solver in (own, peer))
        assert np.array(ours) == pytest.approx(np.array(theirs), rel=1e-6)


def test_lbfgsb_takes_a_round_for_the_point_and_then_maps_the_stencil():
    run = only_run("l-bfgs-b", bowl(6), workers=4)
    assert run.n_rounds == run.nfev / 7 * (1 + 2)


def test_one_round_lbfgsb_takes_scipys_points_in_half_the_rounds():
    usual, fused = (
        only_run(peer, bowl(6), workers="n+1") for peer in ("l-bfgs-b", "l-bfgs-b-one-round")
    )
    assert [(e, f) for e, _, f in fused.progress[:12]] == [
        (e, f) for e, _, f in usual.progress[:12]
    ]
    assert (fused.n_rounds, usual.n_rounds) == (fused.nfev / 7, 2 * usual.nfev / 7)


@pytest.mark.parametrize("peer", ["trf", "minpack"])
def test_one_round_fits_take_each_trial_with_its_stencil(peer):
    usual, fused = (
        only_run(name, load_fit("Rat42-1"), workers="n+1") for name in (peer, f"{peer}/one-round")
    )
    assert fused.nfev == 4 * fused.n_rounds
    assert fused.n_rounds < usual.n_rounds
    assert fused.best == pytest.approx(usual.best)


@pytest.mark.parametrize("peer", [*MINIMISERS, *FITTERS])
def test_ctrl_c_passes_through_a_peer(peer):
    def interrupted(x):
        if x[0] != 3:
            raise KeyboardInterrupt
        return x

    with pytest.raises(KeyboardInterrupt):
        only_run(peer, FitProblem("stop", interrupted, np.full(2, 3.0)))


@pytest.mark.parametrize("preset", PRESETS.values(), ids=PRESETS)
def test_every_setting_of_every_row_exists(preset):
    names = {name for row in preset.rows.values() for name in row.peers}
    for name in sorted(names):
        if family(name) != "tranquilo":
            pytest.importorskip(preset.peers[family(name)].library)
            assert callable(load_peer(name, preset.peers))


@pytest.mark.parametrize("word", ["unit", "units=2", "radius", "radius=wide", "radius=-1", ""])
def test_a_bad_setting_lists_the_good_ones(word):
    with pytest.raises(ValueError, match="cobyqa takes units, log, retry, radius=NUMBER, repel"):
        load_peer(f"cobyqa/{word}")
