from dfo_engine.external import best
from dfo_engine.external.best import RECORD, BestRun, ran_at, write_record


def test_few_large_directories_are_held_and_the_lowest_stands_in_for_a_lost_one(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(best, "_HELD_BYTES", 1)
    keeper = BestRun(tmp_path / "best", tmp_path / "runs", float)
    for value in (5.0, -1e-7, 3.0, 40.0, 2.0):
        directory = tmp_path / f"dfo-{value}"
        directory.mkdir()
        write_record(directory, [], {"k": value})
        keeper.offer(directory, value, copy=False)
    assert len(list(tmp_path.rglob(RECORD))) == 3
    keeper.settle({"k": 5.0})
    assert ran_at(tmp_path / "best", {"k": -1e-7}) and len(list(tmp_path.rglob(RECORD))) == 1


def test_lower_infeasible_runs_do_not_crowd_out_the_best_feasible_one(tmp_path, monkeypatch):
    monkeypatch.setattr(best, "_HELD_BYTES", 1)
    keeper = BestRun(tmp_path / "best", tmp_path / "runs", float, lambda k: max(2 - k, 0.0))
    for value in (5.0, 2 - 1e-9, 3.0, -1.0, 0.0, 1.0, 1.5):
        directory = tmp_path / f"dfo-{value}"
        directory.mkdir()
        write_record(directory, [], {"k": value})
        keeper.offer(directory, value, value, copy=False)
    keeper.settle({"k": 2 - 1e-9})
    assert ran_at(tmp_path / "best", {"k": 2 - 1e-9})
