import signal
import subprocess
import sys
import time

import psutil
import pytest

from dfo_engine.external import CommandError, CommandObjective

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses setsid and a subreaper")

# Deaf to SIGTERM, with a child, and an orphan that has left the process group.
STUBBORN = """
trap '' TERM
sleep 100 & echo $! >> "$PIDS"
(setsid sleep 100 & echo $! >> "$PIDS")
echo $$ >> "$PIDS"
echo meshing >&2
echo {k}
"""


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.fixture
def pids(tmp_path):
    path = tmp_path / "pids"
    path.touch()
    return lambda: [int(pid) for pid in path.read_text().split()]


def options(tmp_path, ending):
    return {
        "command": ["sh", "-c", STUBBORN + ending],
        "names": ["k"],
        "env": {"PIDS": str(tmp_path / "pids")},
        "workdir": str(tmp_path / "runs"),
    }


def test_a_timeout_kills_all_that_the_program_started(tmp_path, pids):
    objective = CommandObjective(**options(tmp_path, "wait"))
    with pytest.raises(TimeoutError, match=r"after 1 s.*meshing.*kept in"):
        objective.with_timeout(1)([0])
    assert len(pids()) == 3 and not any(map(running, pids()))
    assert len(list((tmp_path / "runs").iterdir())) == 1


def test_with_timeout_leaves_the_original_unlimited():
    objective = CommandObjective(["sh", "-c", "sleep 0.1; echo {k}"], ["k"])
    objective.with_timeout(0.001)
    assert objective([2]) == 2


def test_a_finished_program_leaves_no_background_process(tmp_path, pids):
    assert CommandObjective(**options(tmp_path, ""))([2]) == 2
    assert len(pids()) == 3 and not any(map(running, pids()))


def test_a_program_that_signals_its_own_group_harms_only_itself(tmp_path):
    with pytest.raises(CommandError, match="signal 9"):
        CommandObjective(["sh", "-c", "echo {k}; kill -KILL 0"], ["k"], workdir=tmp_path)([0])


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL], ids=lambda each: each.name)
def test_the_program_does_not_outlive_its_caller(tmp_path, pids, number):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "from dfo_engine.external import CommandObjective\n"
        f"CommandObjective(**{options(tmp_path, 'wait')!r})([0])"
    )
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.DEVNULL) as caller:
        try:
            wait_until(lambda: len(pids()) == 3)
        finally:
            caller.send_signal(number)
    wait_until(lambda: not any(map(running, pids())))
    wait_until(lambda: not any((tmp_path / "runs").iterdir()))
