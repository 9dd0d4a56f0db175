"""TLS for a study's cluster. tests/slurm runs it under a real batch system."""

import json
import os
import re
import signal
import ssl
import stat
import sys

import pytest
from distributed import Client, LocalCluster, Security

# Starts the job on this machine at once, as a batch system of one queue would.
SBATCH = """#!/bin/sh
cp "$1" "$(dirname "$0")/job.sh"
setsid sh "$(dirname "$0")/job.sh" > /dev/null 2>&1 &
echo $!
"""
CLUSTER = """
[cluster]
type = "slurm"
jobs = 1
cores = 1
memory = "2GB"
scheduler_options = { host = "127.0.0.1" }
worker_extra_args = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
"""
FILES = 'security = { ca_file = "cert.pem", cert = "cert.pem", key = "key.pem" }\n'


@pytest.fixture
def job_script(tmp_path, monkeypatch):
    """Put the commands of a batch system on the path; give where the job's script will be."""
    if sys.platform != "linux":
        pytest.skip("needs setsid")
    scancel, squeue = "#!/bin/bash\nkill -KILL -- -$1", "#!/bin/sh\nexit 1"
    for name, text in {"sbatch": SBATCH, "scancel": scancel, "squeue": squeue}.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    return tmp_path / "job.sh"


def write(security, path):
    path.with_name("cert.pem").write_text(security.tls_client_cert)
    path.with_name("key.pem").write_text(security.tls_client_key)


def test_the_scheduler_admits_only_the_runs_own_certificate(job_script, study, spawn, wait_until):
    path = study(CLUSTER)
    path.with_name("hang").write_text("2")
    process = spawn("run", path)
    wait_until(path.with_name("hanging").exists)
    (port,) = re.findall(r"tls://127\.0\.0\.1:(\d+)", job_script.read_text())
    (pem,) = path.with_name("fit-jobs").glob("*/*")
    assert [stat.S_IMODE(each.stat().st_mode) for each in (pem, pem.parent)] == [0o600, 0o700]

    def connect(scheme, security, timeout=2):
        address = f"{scheme}://127.0.0.1:{port}"
        with Client(address, security=security, timeout=timeout, set_as_default=False) as client:
            return list(client.nthreads())

    class NoCertificate(Security):
        def get_connection_args(self, role):
            return {"ssl_context": trusting}

    trusting = ssl.create_default_context(cafile=pem)
    trusting.check_hostname, trusting.verify_flags = False, ssl.VERIFY_DEFAULT
    stranger = Security.temporary()
    stranger.tls_ca_file = str(pem)
    for scheme, security in [("tcp", None), ("tls", NoCertificate()), ("tls", stranger)]:
        with pytest.raises(OSError):
            connect(scheme, security)
    (worker,) = connect("tls", Security(tls_ca_file=str(pem), tls_client_cert=str(pem)), 60)
    assert worker.startswith("tls://")

    process.terminate()
    _, err = process.communicate(timeout=90)
    assert process.returncode == 128 + signal.SIGTERM and "without TLS" not in err
    assert not list(path.with_name("fit-jobs").iterdir())


@pytest.mark.parametrize(
    ("settings", "scheme"),
    [
        (CLUSTER + "security = false", "tcp"),
        ("security = false\n" + CLUSTER, "tcp"),
        (CLUSTER + 'protocol = "tcp://"', "tcp"),
        (CLUSTER + "security = true", "tls"),
        (CLUSTER + FILES, "tls"),
    ],
    ids=["false", "false above", "protocol", "true", "files"],
)
def test_a_study_may_choose_and_is_warned_if_it_does_without(
    settings, scheme, job_script, study, spawn
):
    path = study(f"max_evals = 2\n{settings}")
    write(Security.temporary(), path)
    out, err = spawn("run", path, "--json").communicate(timeout=180)
    assert json.loads(out)["nfev"] == 2 and "Traceback" not in err
    assert f"{scheme}://127.0.0.1" in job_script.read_text()
    assert ("warning: The cluster runs without TLS" in err) == (scheme == "tcp")


def test_the_death_of_the_thread_that_watches_the_jobs_ends_the_run(
    job_script, cli, study, monkeypatch
):
    path = study(CLUSTER)
    path.with_name("hang").write_text("3")

    def ended(self, granted):
        return [1 / 0] if path.with_name("hanging").exists() else []

    monkeypatch.setattr("dfo_engine.cli.batch_jobs._Watch._ended", ended)
    result = cli("run", path)
    assert result.code == 1 and "watches the jobs died: ZeroDivisionError" in result.err
    assert "Best parameters" in result.err


@pytest.fixture(scope="module")
def secure():
    with LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tls://",
        security=Security.temporary(),
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
    ) as cluster:
        yield cluster


@pytest.mark.parametrize("how", ["scheduler", "no scheme", "scheduler_file", "--scheduler"])
def test_a_running_scheduler_is_reached_with_certificates(how, secure, cli, study):
    address = secure.scheduler_address
    place = {
        "scheduler": f"scheduler = '{address}'",
        "no scheme": f"scheduler = '{address.removeprefix('tls://')}'",
        "scheduler_file": "scheduler_file = 'contact.json'",
    }
    path = study(f"{FILES}max_evals = 3\n{place.get(how, '')}")
    write(secure.security, path)
    path.with_name("contact.json").write_text(json.dumps({"address": address}))
    before = secure.workers[0].state.executed_count
    result = cli("run", path, *[how, address] * (how == "--scheduler"))
    assert result.code == 3 and "0 failed" in result.out
    assert secure.workers[0].state.executed_count > before


@pytest.mark.parametrize(
    ("settings", "scheme", "code", "message"),
    [
        ("", "tls", 2, "uses TLS. Add security = {"),
        (FILES, "tls", 1, "does not accept the certificates"),
        (FILES, "tcp", 2, "does not use TLS"),
        (FILES.replace("key.pem", "absent.pem"), "tls", 2, "absent.pem, which does not exist"),
        (FILES.replace("key.pem", "sim.sh"), "tls", 2, "in PEM format"),
        ('security = { cert = "cert.pem" }', "tls", 2, "security.ca_file is missing"),
        ("security = true", "tls", 2, "only [cluster] makes certificates"),
        ('security = "yes"', "tls", 2, "it must be true, false or files"),
        (f"security = false\n{CLUSTER}security = true", None, 2, "both above and below"),
        (f'{CLUSTER}security = true\nprotocol = "tcp"', None, 2, "needs the protocol tls"),
    ],
)
def test_mistakes_are_named(settings, scheme, code, message, secure, cli, study):
    path = study(settings)
    write(Security.temporary(), path)
    address = ["--scheduler", secure.scheduler_address.replace("tls", scheme)] if scheme else []
    result = cli("run", path, *address)
    assert result.code == code and message in result.err
    assert not path.with_name("calls").exists()
