"""The study's keys for clusters, stragglers and seeds. tests/slurm submits real jobs."""

import pytest

from dfo_engine import load_journal

SLURM = '[cluster]\ntype = "slurm"\njobs = 2\n'


@pytest.mark.parametrize(
    ("settings", "code", "message"),
    [
        ('[cluster]\ntype = "slrum"\njobs = 1', 2, "cluster.type is 'slrum'; it must be one of"),
        ('[cluster]\ntype = "pbs"', 2, "cluster.jobs is missing"),
        (SLURM + "processes = 4", 2, "cluster.processes is 4"),
        (SLURM + "max_evals = 4", 2, "max_evals stands below [cluster]"),
        (SLURM, 2, "You must specify how much cores and memory"),
        ('scheduler = "tcp://127.0.0.1:1"\n' + SLURM, 2, "each name a cluster"),
        ('scheduler_file = "absent.json"', 1, "absent.json does not exist"),
        ('scheduler_file = "sim.sh"', 2, "must be a file that dask wrote"),
        ('stragglers = "kill"', 2, '"wait" or "race"'),
        ('timeout = "0.5x"', 2, "a multiple above 1"),
    ],
)
def test_mistakes_are_refused_before_any_evaluation(settings, code, message, cli, study):
    path = study(settings)
    result = cli("run", path)
    assert result.code == code and message in result.err
    assert not path.with_name("calls").exists()


def test_a_study_may_race_and_time_out_relatively(cli, study):
    path = study('stragglers = "race"\ntimeout = "100x"\nworkers = 2\nmax_evals = 4')
    assert cli("check", path).code == 0
    report = cli("run", path, "--json").json()
    assert (report["nfev"], report["n_failed"]) == (4, 0)
    assert not path.with_name("fit-runs").exists()


def test_a_resumed_run_says_what_it_reused_and_can_verify_it(cli, study):
    path = study()
    assert "came from it" not in cli("run", path, "--max-evals", 3).out
    resumed = cli("run", path, "--max-evals", 5, "--verify-journal")
    assert "(3 of the 5 evaluations came from it)" in resumed.out
    assert cli("run", path, "--max-evals", 5, "--json").json()["n_from_journal"] == 5

    script = path.with_name("sim.sh")
    script.write_text(script.read_text().replace("(a - 3)", "(a - 5)"))
    refused = cli("run", path, "--verify-journal")
    assert refused.code == 2 and "is another problem's" in refused.err


def test_the_seed_is_filled_in(cli, tmp_path):
    (tmp_path / "in.template").write_text("{k:.2f}\n{seed:12d}\n")
    path = tmp_path / "fit.toml"
    path.write_text(
        'command = ["sh", "-c", "test $(tail -1 in) = {seed} && tail -1 in"]\n'
        'templates = ["in.template"]\nmax_evals = 5\n[parameters]\nk = { start = 1.0 }'
    )
    cli("run", path)
    seeds = load_journal(tmp_path / "fit.jsonl").history.fun
    assert len(set(seeds)) == 5 and f"= {seeds[0]:.0f} &&" in cli("check", path).out
