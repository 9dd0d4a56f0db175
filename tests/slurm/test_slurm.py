"""Studies on a real SLURM, run from the command line."""

import json
import os
import shutil
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from dfo_engine import load_journal

pytestmark = pytest.mark.slurm

# While the file "gate" is missing, every call after the sixth waits for it.
SIMULATOR = r"""#!/bin/sh
home=$(dirname "$0")
echo "$SLURM_JOB_ID $1 $2" >> "$home/calls"
while [ "$(wc -l < "$home/calls")" -gt 6 ] && [ ! -e "$home/gate" ]; do sleep 0.2; done
LC_ALL=C awk -v a="$1" -v k="$2" 'BEGIN {
    for (t = 0; t < 5; t++) printf "%d %.17g\n", t, a * exp(-k * t)
}'
"""
FIT = """
[[compare]]
output = { column = 2, along = 1 }
data = { file = "measured.csv", column = "level", along = "time" }

[parameters]
a = { start = 1.0 }
k = { start = 1.0 }
"""
CLUSTER = """
[cluster]
type = "slurm"
jobs = 2
cores = 2
memory = "2GB"
walltime = "00:01:00"
scheduler_options = { host = "127.0.0.1" }
worker_extra_args = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
"""
HELD = 'job_extra_directives = ["--hold"]\n'
DIRECTLY = 'command = ["./sim.sh", "{a}", "{k}"]\n'


@pytest.fixture
def home(tmp_path):
    (tmp_path / "sim.sh").write_text(SIMULATOR)
    (tmp_path / "sim.sh").chmod(0o755)
    (tmp_path / "calls").touch()
    (tmp_path / "measured.csv").write_text("time,level\n0,8\n1,4\n2,2\n3,1\n4,0.5\n")
    return tmp_path


@contextmanager
def running(home, study, *options, **variables):
    (home / "fit.toml").write_text(study)
    command = [sys.executable, "-m", "dfo_engine", "run", "fit.toml", "--json", *options]
    with (
        open(home / "log", "w") as log,
        subprocess.Popen(
            command, cwd=home, env=os.environ | variables, stdout=subprocess.PIPE, stderr=log
        ) as process,
    ):
        try:
            yield process
        finally:
            process.terminate()


def calls(home):
    return [line.split() for line in (home / "calls").read_text().splitlines()]


def test_a_study_calibrates_through_a_scancel_and_a_wall_time(slurm, home):
    with running(home, DIRECTLY + CLUSTER + FIT) as process:
        slurm.wait_for(lambda: len(calls(home)) > 6 and len(slurm.jobs("RUNNING")) == 2)
        first = set(slurm.jobs())
        cancelled = calls(home)[6][0]
        subprocess.run(["scancel", cancelled], check=True)
        (expired,) = first - {cancelled}
        slurm.wait_for(lambda: expired in slurm.jobs("TIMEOUT"))
        (home / "gate").touch()
        report = json.loads(process.communicate(timeout=240)[0])
    assert process.returncode == 0 and report["n_failed"] == 0, (home / "log").read_text()
    assert report["parameters"] == pytest.approx({"a": 8, "k": 0.693147}, rel=1e-4)
    assert {job for job, *_ in calls(home)} > first
    slurm.wait_for(lambda: not slurm.jobs())

    with running(home, DIRECTLY + FIT, "--workers=4", "--journal=here.jsonl") as process:
        process.wait()
    there, here = (load_journal(home / name).history for name in ("fit.jsonl", "here.jsonl"))
    assert there.x.tolist() == here.x.tolist()


def test_jobs_cancelled_in_the_queue_are_replaced_and_sigterm_leaves_none(slurm, home):
    later = 'job_extra_directives = ["--begin=now+1hour"]\n'
    with running(home, DIRECTLY + CLUSTER + later + FIT) as process:
        slurm.wait_for(lambda: len(slurm.jobs("PENDING")) == 2)
        first = slurm.jobs()
        subprocess.run(["scancel", *first], check=True)
        slurm.wait_for(lambda: len(set(slurm.jobs()) - set(first)) == 2)
        process.terminate()
        assert process.wait(60) == 128 + signal.SIGTERM
    assert not slurm.jobs()


def counting_squeue(home):
    """Return a PATH on which each call of squeue adds a character to the file "asked"."""
    (home / "squeue").write_text(f'#!/bin/sh\necho >> asked\nexec {shutil.which("squeue")} "$@"')
    (home / "squeue").chmod(0o755)
    (home / "asked").touch()
    return f"{home}:{os.environ['PATH']}"


def test_a_run_goes_on_with_the_jobs_that_a_limit_grants_and_takes_more_later(slurm, home, request):
    request.addfinalizer(slurm.limit_jobs)
    slurm.limit_jobs(1)
    cluster = CLUSTER.replace("jobs = 2", "jobs = 5").replace("00:01:00", "01:00:00") + HELD
    with running(home, DIRECTLY + cluster + FIT, PATH=counting_squeue(home)) as process:
        (first,) = slurm.wait_for(slurm.jobs)
        slurm.wait_for(lambda: len((home / "asked").read_text()) > 8 or process.poll() is not None)
        assert slurm.jobs() == [first], (home / "log").read_text()[-300:]
        subprocess.run(["scontrol", "release", first], check=True)
        slurm.limit_jobs(2)
        slurm.wait_for(lambda: len(slurm.jobs()) == 2 and first in slurm.jobs("RUNNING"))
        (home / "gate").touch()
        report = json.loads(process.communicate(timeout=240)[0])
    log = (home / "log").read_text()
    assert process.returncode == 0 and report["n_failed"] == 0 and "Traceback" not in log, log
    assert "4 of the 5 jobs could not be submitted" in log
    assert log.count("sbatch: error: Batch job submission failed: Job violates accounting") == 1
    slurm.wait_for(lambda: not slurm.jobs())


def test_a_run_that_is_granted_no_job_any_more_ends_with_what_it_has(slurm, home, request):
    request.addfinalizer(slurm.limit_jobs)
    with running(home, DIRECTLY + CLUSTER + FIT) as process:
        slurm.wait_for(lambda: len(calls(home)) > 6)
        slurm.limit_jobs(0)
        subprocess.run(["scancel", *slurm.jobs()], check=True)
        assert process.wait(480) == 1
    so_far, _, error = (home / "log").read_text().partition("dfo-engine: error: ")
    assert "no job left" in error and "Job violates" in error and "Best parameters" in so_far


def test_one_job_that_waits_is_kept_whatever_squeue_hides_and_replaced_if_it_ends(slurm, home):
    cluster = CLUSTER.replace("jobs = 2", "jobs = 1") + HELD
    hiding = {"SQUEUE_STATES": "RUNNING", "SQUEUE_NAMES": "other"}
    with running(home, DIRECTLY + cluster + FIT, PATH=counting_squeue(home), **hiding):
        first = slurm.wait_for(slurm.jobs)
        slurm.wait_for(lambda: len((home / "asked").read_text()) > 2)
        assert slurm.jobs() == first
        subprocess.run(["scancel", *first], check=True)
        slurm.wait_for(lambda: set(slurm.jobs()) - set(first))
    slurm.wait_for(lambda: not slurm.jobs())


def test_the_jobs_of_a_killed_run_end_by_themselves(slurm, home):
    with running(home, DIRECTLY + CLUSTER.replace("00:01:00", "01:00:00") + FIT) as process:
        slurm.wait_for(lambda: len(calls(home)) > 6)
        process.kill()
    slurm.wait_for(lambda: not slurm.jobs())


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ('queue = "absent"', "could not be submitted"),
        ('job_script_prologue = ["exit 1"]', "keep ending before their worker starts"),
    ],
)
def test_jobs_that_cannot_work_end_the_run(mistake, message, slurm, home):
    with running(home, f"{DIRECTLY}{CLUSTER}{mistake}\n{FIT}") as process:
        assert process.wait(240) == 1
    log = (home / "log").read_text()
    assert message in log and "Traceback" not in log
    slurm.wait_for(lambda: not slurm.jobs())


@pytest.mark.parametrize(
    ("settings", "option", "stop"),
    [
        ("timeout = 2", "--quiet", None),
        ("timeout = 2", "--chdir=/", None),
        ("workers = 2", "--parsable", signal.SIGTERM),
        ("workers = 2", "--parsable", signal.SIGKILL),
    ],
)
def test_the_job_of_sbatch_wait_ends_with_its_evaluation(settings, option, stop, slurm, home):
    submit = ["sbatch", "--output=/dev/null", "--mem=10"]
    other = subprocess.check_output([*submit, "--parsable", "--wrap=sleep 600"], cwd=home).decode()
    command = json.dumps([*submit, "--wait", option, "--wrap=sleep 600 # {a}"])
    study = f"command = {command}\n{settings}\n[parameters]\na = {{ start = 1.0 }}"
    with running(home, study) as process:
        slurm.wait_for(lambda: len(slurm.jobs()) > 1)
        if stop:
            process.send_signal(stop)
        process.wait(60)
    slurm.wait_for(lambda: slurm.jobs() == other.split())
    subprocess.run(["scancel", other.strip()], check=True)
    slurm.wait_for(lambda: not slurm.jobs())


def test_cores_from_dasks_configuration_are_counted(slurm):
    import dask
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    from dfo_engine.evaluators import DaskEvaluator

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"jobqueue.slurm.cores": 4, "jobqueue.slurm.memory": "1GB"}),
        SLURMCluster(scheduler_options=local, job_extra_directives=["--hold"]) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.scale(jobs=3)
        assert DaskEvaluator(client).workers == 12
        slurm.wait_for(lambda: len(slurm.jobs()) == 3)
