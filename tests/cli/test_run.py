import json
import os
import shutil
import signal
from pathlib import Path

import psutil
import pytest

import dfo_engine
from dfo_engine import load_journal, minimize
from dfo_engine.cli.study import load_study


def lines(study_path, name):
    path = study_path.with_name(name)
    return path.read_text().splitlines() if path.exists() else []


def running(pid):
    try:
        return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_study_converges_and_running_it_again_evaluates_nothing(cli, study):
    path = study()
    first = cli("run", path, "--json")
    report = first.json()
    assert (first.code, report["status"], report["success"]) == (0, "converged", True)
    assert report["parameters"] == pytest.approx({"alpha": 3, "beta": -1}, abs=1e-3)
    assert "iteration 1: best" in first.err
    assert not path.with_name("fit-runs").exists()

    again = cli("run", path)
    assert again.code == 0 and "Resuming" in again.err
    assert f"alpha = {report['parameters']['alpha']!r}" in again.out
    assert len(lines(path, "calls")) == report["nfev"]


def test_a_spent_budget_has_its_own_code_and_a_larger_one_continues(cli, study):
    path = study("max_evals = 3")
    assert cli("run", path).code == 3
    more = cli("run", path, "--max-evals", 4, "--json", "--quiet")
    assert more.json()["nfev"] == len(lines(path, "calls")) == 4
    assert more.err == ""


def test_the_journal_can_be_moved_or_left_out(cli, study, tmp_path):
    path = study("max_evals = 1")
    assert cli("run", path, "--no-journal", "--json").json()["journal"] is None
    cli("run", path, "--journal", tmp_path / "other.jsonl")
    assert [each.name for each in tmp_path.rglob("*.jsonl")] == ["other.jsonl"]


def test_failed_points_are_skipped_with_one_warning(cli, study):
    path = study("max_evals = 8", limit=1)
    result = cli("run", path, "--json")
    report = result.json()
    assert report["nfev"] == 8 and "mesh tangled" in report["last_failure"]
    assert result.err.count("mesh tangled") == 1
    assert len(list(path.with_name("fit-runs").iterdir())) == report["n_failed"] > 0


def test_a_failure_at_the_start_is_reported_and_can_be_mended(cli, study):
    result = cli("run", study(limit=0), "--json")
    assert result.code == 1 and result.out == ""
    assert "exited with code 7" in result.err and "mesh tangled" in result.err
    assert cli("run", study("max_evals = 2"), "--json").json()["n_failed"] == 0


def test_the_timeout_kills_a_hanging_simulator(cli, study):
    path = study("timeout = 1.5\nmax_evals = 2")
    path.with_name("hang").write_text("2")
    assert "timed out after 1.5 s" in cli("run", path).out
    assert list(load_journal(path.with_suffix(".jsonl")).history.outcome) == ["ok", "timeout"]
    assert not any(map(running, lines(path, "hanging")))


def test_another_problems_journal_is_set_aside_untouched(cli, study):
    path = study("max_evals = 1")
    cli("run", path)
    before = path.with_suffix(".jsonl").read_bytes()
    path.write_text(path.read_text().replace("beta", "gamma").replace("alpha", "delta"))
    result = cli("run", path)
    assert result.code == 3 and "None of its runs is used" in result.err
    assert path.with_name("fit.1.jsonl").read_bytes() == before


@pytest.mark.parametrize(
    ("number", "workers"), [(signal.SIGKILL, 2), (signal.SIGTERM, 1)], ids=["SIGKILL", "SIGTERM"]
)
def test_a_killed_run_leaves_no_simulator_and_resumes_exactly(
    cli, study, spawn, wait_until, number, workers
):
    settings = f"workers = {workers}\nmax_evals = 10"
    whole = load_study(study(settings, directory="whole"))
    expected = minimize(whole.objective, whole.x0, evaluator="serial", **whole.options)

    path = study(settings)
    journal = path.with_suffix(".jsonl")
    path.with_name("hang").write_text("3")
    process = spawn("run", path, "--json")
    wait_until(lambda: lines(path, "hanging") and load_journal(journal).nfev)
    assert cli("show", journal, "--json").json()["status"] == "unfinished"
    assert "in use" in cli("run", path).err
    if number == signal.SIGTERM:  # a batch system signals the simulator too, and may do so first
        os.kill(int(lines(path, "hanging")[0]), number)
        wait_until(lambda: not any(map(running, lines(path, "hanging"))))
    process.send_signal(number)
    out, err = process.communicate(timeout=90)
    wait_until(lambda: not any(map(running, lines(path, "hanging"))))
    if number == signal.SIGTERM:
        assert process.returncode == 143 and "Traceback" not in err
        report = json.loads(out)
        assert report["status"] == "interrupted" and "SIGTERM" in report["message"]
        assert report["n_failed"] == 0

    finished, calls = load_journal(journal).nfev, len(lines(path, "calls"))
    path.with_name("hang").unlink()
    cli("run", path)
    assert load_journal(journal).history.x.tolist() == expected.history.x.tolist()
    assert len(lines(path, "calls")) - calls == expected.nfev - finished


def test_ctrl_c_prints_the_best_point_so_far(study, spawn, wait_until):
    path = study()
    path.with_name("hang").write_text("2")
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # not ignored, as with &
    process = spawn("run", path)
    signal.signal(signal.SIGINT, inherited)
    wait_until(lambda: lines(path, "hanging"))
    process.send_signal(signal.SIGINT)
    out, err = process.communicate(timeout=90)
    assert process.returncode == 130 and "alpha = 1.0" in out and "Traceback" not in err
    assert not any(map(running, lines(path, "hanging")))


@pytest.mark.parametrize("key", ["scheduler", "scheduler_file"])
def test_a_study_runs_on_a_dask_scheduler(key, cli, study):
    from distributed import Client, LocalCluster

    with LocalCluster(
        n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        place = cluster.scheduler_address if key == "scheduler" else "contact.json"
        path = study(f"{key} = '{place}'\nmax_evals = 3")
        with Client(cluster, set_as_default=False) as client:
            client.write_scheduler_file(str(path.with_name("contact.json")))
        result = cli("run", path)
        executed = cluster.workers[0].state.executed_count
    assert result.code == 3 and "0 failed" in result.out
    assert executed >= 3


def test_the_example_runs_and_fits_its_data_at_the_true_parameters(cli, tmp_path):
    example = Path(__file__).parents[2] / "examples" / "external"
    shutil.copytree(example, tmp_path / "example", ignore=shutil.ignore_patterns("*.jsonl"))
    path = tmp_path / "example" / "study.toml"
    report = cli("run", path, "--json", "--max-evals", 3, "--workers", 1).json()
    assert (report["nfev"], report["n_failed"]) == (3, 0)
    rounding = 20 * 0.0005**2  # 20 measurements, to the millimetre
    assert load_study(path).objective([40, 1.6, 0.1]) < rounding < report["fun"]


def test_version(cli, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli("--version")
    assert capsys.readouterr().out == f"dfo-engine {dfo_engine.__version__}\n"
