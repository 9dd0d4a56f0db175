import contextlib
import importlib
import os
import sys
import time
import types

import pytest

from dfo_engine import minimize
from dfo_engine.engine import progress


def slow(x):
    time.sleep(0.11)  # tqdm redraws ten times a second at most
    return 1234.5


@pytest.fixture(params=[(24, 100), (0, 0)], ids=["sized", "sizeless"])
def in_terminal(request):
    """Give a function that runs `minimize` with stderr on a pty, and returns what that shows."""
    termios = pytest.importorskip("termios")

    def run(fun, **options):
        screen, device = os.openpty()
        termios.tcsetwinsize(device, request.param)
        with open(device, "w", encoding="utf-8") as stream, contextlib.redirect_stderr(stream):
            minimize(fun, [1.0, 2.0], max_evals=2, **options)
        shown = b""
        with contextlib.suppress(OSError):  # Linux reports the end as an error
            while chunk := os.read(screen, 4096):
                shown += chunk
        os.close(screen)
        return shown.decode()

    return run


def test_a_long_run_in_a_terminal_shows_evaluations_and_the_best_value(in_terminal, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.05)
    shown = in_terminal(slow)
    assert "1/2" in shown and "2/2" in shown and "best=1234.5" in shown
    assert in_terminal(slow, progress=False) == ""


def test_a_short_run_shows_nothing(in_terminal, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 1000.0)
    assert in_terminal(sum) == ""


def test_a_log_file_gets_a_bar_only_on_request(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_DELAY", 0.0)
    minimize(sum, [1.0], max_evals=2)
    assert capsys.readouterr() == ("", "")
    minimize(sum, [1.0], max_evals=2, progress=True)
    out, err = capsys.readouterr()
    assert out == "" and "2/2" in err


def test_a_notebook_counts_as_watched(monkeypatch, capsys):
    shell = types.SimpleNamespace(kernel=None)
    monkeypatch.setitem(sys.modules, "IPython", types.SimpleNamespace(get_ipython=lambda: shell))
    assert progress._is_watched()
    del shell.kernel
    assert not progress._is_watched()


def test_the_widget_of_a_run_that_ends_within_its_budget_is_full(monkeypatch):
    pytest.importorskip("ipywidgets")
    shown = []
    monkeypatch.setattr("IPython.display.display", shown.append)
    monkeypatch.delitem(sys.modules, "tqdm.notebook", raising=False)
    monkeypatch.setattr("tqdm.auto.tqdm", importlib.import_module("tqdm.notebook").tqdm)
    result = minimize(lambda x: x @ x, [1.0], max_evals=1000, progress=True)
    _, widget, _ = shown[0].children
    assert widget.value == widget.max == result.nfev < 1000


def test_the_default_budget_promises_no_time(capsys):
    result = minimize(lambda x: x @ x, [1.0], progress=True)
    shown = capsys.readouterr().err
    assert "0 eval" in shown and f"{result.nfev}/{result.nfev}" in shown and "/1000" not in shown
