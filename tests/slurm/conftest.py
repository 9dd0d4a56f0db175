"""A real SLURM of one node, on loopback, that lasts for the tests. Run them with tox -e slurm.

It needs the programs below; on Debian, the packages slurmctld, slurmd, slurm-client and munge.
"""

import getpass
import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "scontrol", "sinfo")
# Seconds before a test gives up. SLURM looks at time limits only twice a minute.
PATIENCE = 240
# A site's limit on submitted jobs, as its own plugin; MaxSubmitJobs would need a database.
SUBMIT_PLUGIN = """
function slurm_job_submit()
    local file, live = io.open("%s"), 0
    local limit = tonumber(file:read())
    file:close()
    for _, job in pairs(slurm.jobs) do
        if job.job_state %% 256 < 2 then live = live + 1 end  -- pending or running
    end
    if live < limit then return slurm.SUCCESS end
    slurm.log_user("AssocMaxSubmitJobLimit")
    return 2050  -- ESLURM_ACCOUNTING_POLICY
end
function slurm_job_modify() return slurm.SUCCESS end
"""


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.2)
    return value


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, check=False).stdout


class Slurm:
    wait_for = staticmethod(wait_for)

    def __init__(self, home):
        self.limit_file = home / "limit"

    def limit_jobs(self, number=1000):
        self.limit_file.with_suffix(".new").write_text(f"{number}\n")
        self.limit_file.with_suffix(".new").replace(self.limit_file)

    def jobs(self, states="PENDING,CONFIGURING,RUNNING,COMPLETING"):
        return output_of("squeue", "--noheader", "--format=%i", f"--states={states}").split()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def configuration(home, node):
    user = getpass.getuser()
    settings = {
        "ClusterName": "tests",
        "SlurmctldHost": f"{node}(127.0.0.1)",
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": user,
        "SlurmdUser": user,
        "AuthInfo": f"socket={home}/munge.socket",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home,
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU",
        "SchedulerParameters": "batch_sched_delay=0",
        "SlurmdParameters": "config_overrides",  # more CPUs than the machine has
        "MailProg": shutil.which("true"),
        "KillWait": 5,
        "JobSubmitPlugins": "lua",
        "NodeName": f"{node} NodeAddr=127.0.0.1 CPUs=4 RealMemory=64000",
        "PartitionName": "batch Nodes=ALL Default=YES State=UP",
    }
    for daemon in ("Slurmctld", "Slurmd"):
        settings |= {f"{daemon}Port": free_port(), f"{daemon}PidFile": home / f"{daemon}.pid"}
    return "".join(f"{key}={value}\n" for key, value in settings.items())


@pytest.fixture(scope="session")
def slurm():
    node = socket.gethostname().partition(".")[0]
    if not socket.gethostbyname(node).startswith("127."):  # where the daemons will listen
        pytest.fail(f"the name {node} must resolve to a loopback address")
    with ExitStack() as stack:
        patch = stack.enter_context(pytest.MonkeyPatch.context())
        patch.setenv("PATH", "/usr/sbin", prepend=os.pathsep)
        if missing := [program for program in PROGRAMS if not shutil.which(program)]:
            pytest.fail(f"SLURM is not installed: there is no {', '.join(missing)}")
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        home.chmod(0o755)  # munged insists that all can reach its socket
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "slurm.conf").write_text(configuration(home, node))
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        slurm = Slurm(home)
        slurm.limit_jobs()
        (home / "job_submit.lua").write_text(SUBMIT_PLUGIN % slurm.limit_file)

        def start(*command):
            daemon = stack.enter_context(subprocess.Popen(command))
            stack.callback(daemon.terminate)

        files = (f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed"))
        start("munged", "--foreground", f"--socket={home}/munge.socket", *files)
        wait_for((home / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D")
        wait_for(lambda: output_of("sinfo", "--noheader", "--format=%t").strip() == "idle")
        yield slurm
        output_of("scancel", "--partition=batch")
        wait_for(lambda: not slurm.jobs())
