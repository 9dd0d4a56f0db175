"""Scripts without a `__main__` guard, stopped as a terminal or a batch system stops them."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import psutil
import pytest

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")

SCRIPT = """
import ctypes, os, pathlib, signal, subprocess, sys
from dfo_engine import minimize

signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits SIG_IGN

def fun(x):
    if list(x) != [1, 2]:
        subprocess.Popen(["sleep", "600"], start_new_session=True)
        pathlib.Path(f"busy{os.getpid()}").touch()
        ctypes.PyDLL(None).sleep(600)  # holds the GIL
    return x @ x

result = minimize(fun, [1, 2], evaluator=sys.argv[1], workers=2, method="gradient-descent")
print(result.status.name, result.fun)
"""


@pytest.mark.parametrize(
    ("evaluator", "send", "number"),
    [
        ("joblib", "kill", "SIGINT"),
        ("joblib", "killpg", "SIGINT"),
        ("joblib", "killpg", "SIGKILL"),
        ("dask", "killpg", "SIGINT"),
        ("dask", "kill", "SIGKILL"),
    ],
)
def test_a_stopped_run_leaves_no_process(evaluator, send, number, tmp_path, eventually, is_running):
    (tmp_path / "script.py").write_text(SCRIPT)
    with open(tmp_path / "log", "w") as log:
        script = subprocess.Popen(
            [sys.executable, "script.py", evaluator],
            cwd=tmp_path,
            env={**os.environ, "TMPDIR": str(tmp_path)},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
    family = []
    try:
        eventually(lambda: len(list(tmp_path.glob("busy*"))) == 2 or script.poll() is not None)
        assert script.poll() is None, (tmp_path / "log").read_text()
        family = psutil.Process(script.pid).children(recursive=True)
        assert sum(process.name() == "sleep" for process in family) == 2
        getattr(os, send)(script.pid, getattr(signal, number))
        script.wait(90)
        eventually(lambda: not any(is_running(process.pid) for process in family))
    finally:
        script.kill()
        script.wait()
        for process in family:
            with suppress(psutil.Error):
                process.kill()
    if number == "SIGINT":
        output = (tmp_path / "log").read_text()
        assert "INTERRUPTED 5.0" in output and "Traceback" not in output
    assert not list(tmp_path.glob("dfo-*"))
