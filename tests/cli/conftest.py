import json
import os
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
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


# A level that falls in two wells, in long form, and a forecast. It logs each call.
WELLS = r"""
BEGIN {
    print k, a, b, heat >> ENVIRON["CALLS"]
    if (k > limit) { print "diverged at k = " k > "/dev/stderr"; exit 3 }
    print "t,well,h" > "out.csv"
    for (t = 0; t <= 10; t++) {
        printf "%d,B1,%.17g\n", t, heat * a * exp(-k * t) > "out.csv"
        printf "%d,B2,%.17g\n", t, heat * b * exp(-2 * k * t) > "out.csv"
    }
    printf "{\"late\": {\"h\": %.17g}}\n", heat * a * exp(-15 * k) > "end.json"
}
"""
WELLS_STUDY = """\
command = "awk -v k={k} -v a={a} -v b={b} -v heat={heat} -v limit=9 -f wells.awk"
env = { CALLS = 'DIRECTORY/calls' }
SETTINGS
[parameters]
k = { start = 0.1, log = true }
a = { start = 1 }
b = { start = 1 }

[[experiment]]
name = "warm"
values = { heat = 2 }
outputs = { late = { file = "end.json", column = "late.h" } }
{warm B1}
{warm B2}
[[experiment]]
name = "cold"
values = { heat = 1, b = 0 }
{cold B1}
"""
WELLS_SERIES = """\
[[experiment.compare]]
data = { file = "h.csv", column = "h", along = "date", where = { case = "CASE", well = "WELL" } }
sigma = "estimate"
[experiment.compare.output]
file = "out.csv"
column = "h"
along = "t"
where = { well = "WELL" }
origin = 2022-01-01
unit = "days"
"""


@pytest.fixture
def wells(tmp_path):
    """Write a study of two experiments, with some replacements, and return its path.

    The truth is k = 0.3, a = 3 and b = 1.5, with errors of 0.02 in B1 and 0.2 in B2.
    """
    if os.name != "posix":
        pytest.skip("the simulator is an awk script")

    def wells(settings="", *replacements):
        rng, t, rows = np.random.default_rng(0), np.arange(11), ["case,date,well,h"]
        text = WELLS_STUDY.replace("SETTINGS", settings).replace("DIRECTORY", str(tmp_path))
        for case, well, size, rate, sd in (
            ("warm", "B1", 6, 0.3, 0.02),
            ("warm", "B2", 3, 0.6, 0.2),
            ("cold", "B1", 3, 0.3, 0.02),
        ):
            levels = size * np.exp(-rate * t) + rng.normal(0, sd, len(t))
            rows += [f"{case},2022-01-{day + 1:02},{well},{h}" for day, h in enumerate(levels)]
            series = WELLS_SERIES.replace("CASE", case).replace("WELL", well)
            text = text.replace(f"{{{case} {well}}}", series)
        for old, new in replacements:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "h.csv").write_text("\n".join(rows))
        (tmp_path / "wells.awk").write_text(WELLS)
        (tmp_path / "wells.toml").write_text(text, "utf-8")
        return tmp_path / "wells.toml"

    return wells
