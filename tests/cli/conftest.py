import json
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import pytest

from dfo_engine.cli import main

# Logs each call. If the file "hang" exists, it hangs from the call whose number stands there.
SIMULATOR = r"""
cd "$(dirname "$0")"
echo "$1 $2" >> calls
if [ -e hang ] && [ "$(wc -l < calls)" -ge "$(cat hang)" ]; then
    echo $$ >> hanging
    exec sleep 100
fi
LC_ALL=C awk -v a="$1" -v b="$2" 'BEGIN {
    if (a > ENVIRON["LIMIT"] + 0) { print "mesh tangled" > "/dev/stderr"; exit 7 }
    printf "%.17g\n", (a - 3) ^ 2 + (b + 1) ^ 2 + 2
}'
"""
PARAMETERS = """
[parameters]
alpha = { start = 1.0, bounds = [0, 10] }
beta = { start = 2 }
"""


@pytest.fixture
def cli(capsys):
    """Run the command in this process."""

    def cli(*arguments):
        code = main([str(each) for each in arguments])
        out, err = capsys.readouterr()
        assert "Traceback" not in err
        return SimpleNamespace(code=code, out=out, err=err, json=lambda: json.loads(out))

    return cli


@pytest.fixture
def study(tmp_path):
    """Write a study whose minimum is 2, at alpha = 3 and beta = -1, and return its path."""
    if os.name != "posix":
        pytest.skip("the simulator is an sh script")

    def study(settings="", limit=100, directory="my study"):
        path = tmp_path / directory / "fit.toml"
        path.parent.mkdir(exist_ok=True)
        path.with_name("sim.sh").write_text(SIMULATOR)
        command = 'command = ["sh", "sim.sh", "{alpha}", "{beta}"]'
        path.write_text(f"{command}\nenv = {{ LIMIT = {limit} }}\n{settings}\n{PARAMETERS}")
        return path

    return study


@pytest.fixture
def spawn():
    """Start the command as a process of its own, which does not outlive the test."""
    processes = []

    def spawn(*arguments):
        command = [sys.executable, "-m", "dfo_engine", *map(str, arguments)]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        processes.append(subprocess.Popen(command, text=True, **pipes))
        return processes[-1]

    yield spawn
    for process in reversed(processes):
        process.kill()
        process.communicate()


@pytest.fixture
def wait_until():
    def wait_until(condition):
        deadline = time.monotonic() + 90
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    return wait_until
