"""Each peer solves an easy problem in every form, and is counted as it would run."""

import numpy as np
import pytest
import scipy

from dfo_engine.benchmark import Problem, run_study
from dfo_engine.benchmark.peers import PEERS


def bowl(n):
    return Problem("bowl", lambda x: float((x - 1) ** 2 @ np.arange(1, n + 1)), np.full(n, 3.0))


def only_run(peer, problem, **options):
    pytest.importorskip(PEERS[peer][1])
    return run_study([peer], [problem], **options).runs[peer, problem.name]


@pytest.mark.parametrize("peer", PEERS)
@pytest.mark.parametrize(("n", "variant"), [(1, "smooth"), (2, "smooth"), (2, "failing")])
def test_peer_solves_a_bowl(peer, n, variant):
    run = only_run(peer, bowl(n), variant=variant)
    assert run.error is None
    assert run.best < 1e-6 * run.f0


@pytest.mark.parametrize("peer", sorted({*PEERS} - {"bfgs", "newuoa"}))
def test_peer_reaches_the_bound_and_stays_inside(peer):
    run = only_run(peer, bowl(1), variant="bounded")
    assert (run.error, run.n_outside) == (None, 0)
    assert run.best == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("old_scipy", [False, True])
def test_lbfgsb_takes_a_round_for_the_point_and_then_maps_the_stencil(old_scipy, monkeypatch):
    if old_scipy:
        monkeypatch.setattr(scipy, "__version__", "1.14.0")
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


@pytest.mark.parametrize("peer", PEERS)
def test_ctrl_c_passes_through_a_peer(peer):
    def interrupted(x):
        if x[0] != 3:
            raise KeyboardInterrupt
        return 1.0

    with pytest.raises(KeyboardInterrupt):
        only_run(peer, Problem("stop", interrupted, np.full(2, 3.0)))
