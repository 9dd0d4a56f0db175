"""An edited problem never resumes in silence, and an unedited one always does."""

import os
import subprocess
import sys
import warnings

import numpy as np
import pytest

from dfo_engine import JournalError, evaluation_seed, least_squares, load_journal, minimize

pytestmark = pytest.mark.filterwarnings("error")
X0 = [1.0, 2.0]

# Each defines `f`, in which the user then changes @ from 3 to 5; with the part that is named.
EDITS = {
    "default": ("def f(x, t=@.0): return ((x - t) ** 2).sum()", "t"),
    "keyword default": ("def f(x, *, t=@): return ((x - t) ** 2).sum()", "t"),
    "string": ("def f(x): return ((x - float('@')) ** 2).sum()", "the code of fun"),
    "decorated": (
        "def logged(g): return lambda x: g(x)\n@logged\ndef f(x): return (x[0] - @) ** 2",
        "the code of g",
    ),
    "library's wrapper": (
        "import functools\n@functools.lru_cache\ndef t(): return @\nf = lambda x: x[0] - t()",
        "the code of t",
    ),
    "library's decorator": (
        "import numpy as np\n@np.errstate(all='ignore')\ndef f(x): return x[0] - @",
        "the code of fun",
    ),
    "helper": ("def t(): return @\ndef f(x): return x[0] - t()", "the code of t"),
    "int": ("T = @\ndef f(x): return x[0] - T", "T"),
    "list": ("T = [1, @]\ndef f(x): return x[0] - T[1]", "T"),
    "mixed list": ("T = ['a', @]\ndef f(x): return x[0] - T[1]", r"T, T\[1\]"),
    "dict": ("T = {'t': @}\ndef f(x): return x[0] - T['t']", r"T\['t'\]"),
    "set": ("T = {'a', '@'}\ndef f(x): return x[0] - ('3' in T)", "T"),
    "comprehension": ("T = @\ndef f(x): return sum([v - T for v in x])", "T"),
    "attribute": (
        "class M:\n def __init__(s): s.t = @\n def f(s, x): return x[0] - s.t\nf = M().f",
        "self.t",
    ),
    "class attribute": ("class M:\n t = @\n def __call__(s, x): return x[0] - s.t\nf = M()", "M.t"),
    "property": (
        "class M:\n @property\n def t(s): return @\nm = M()\ndef f(x): return x[0] - m.t",
        "the code of M.t",
    ),
    "slots": (
        "import dataclasses as d\n@d.dataclass(slots=True)\nclass M:\n t: int\n"
        "m = M(@)\ndef f(x): return x[0] - m.t",
        "m.t",
    ),
    "options": (
        "import argparse\no = argparse.Namespace(budget=@, t=@)\ndef f(x): return x[0] - o.t",
        "o.t, and",
    ),
    "module": (
        "m = type(sys)('model')\nexec('def t(): return @', vars(m))\nf = lambda x: x[0] - m.t()",
        "the code of m.t",
    ),
    "library's object": (
        "import numpy as np\np = np.polynomial.Polynomial([@, 1])\ndef f(x): return p(x[0])",
        "p.coef",
    ),
    "data file": (
        "with open('t.txt', 'w') as o: o.write('@')\nimport numpy as np\n"
        "def f(x): return x[0] - np.loadtxt('t.txt')",
        "the file t.txt",
    ),
    "script": (
        "import pathlib, runpy\nS = pathlib.Path('s.py').absolute()\nS.write_text('t = @')\n"
        "def f(x): return x[0] - runpy.run_path(str(S))['t']",
        r"the file .*s\.py",
    ),
}


def defined(source, value):
    names = {"__name__": "script", "sys": sys}
    lines = (line[:2] + line[2:].replace("@", str(value)) for line in source.splitlines())
    exec("\n".join(lines), names)
    return names["f"]


@pytest.mark.parametrize(("source", "part"), EDITS.values(), ids=EDITS)
def test_an_edit_is_named_and_refused(source, part, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    for budget in (1, 2):
        minimize(defined(source, 3), X0, journal=path, max_evals=budget)
    before = path.read_bytes()
    with pytest.raises(JournalError, match=f"before a change to {part}"):
        minimize(defined(source, 5), X0, journal=path)
    assert path.read_bytes() == before


def simulator(solve, shift, noise, calls):
    rng, times = np.random.default_rng(len(calls)), np.linspace(0, 1, 12)

    def fun(x):
        calls.append(x)
        residuals = x[0] * np.exp(-x[1] * times) - 2 + times + shift
        values = residuals if solve is least_squares else residuals @ residuals
        return values + noise * rng.normal(size=np.shape(values))

    return fun


@pytest.mark.parametrize("solve", [minimize, least_squares])
@pytest.mark.parametrize("noise", [0.0, 1e-4])
@pytest.mark.parametrize("budget", [2, 12, None], ids=["barely begun", "unfinished", "converged"])
def test_the_check_tells_a_harmless_edit_from_a_real_one(solve, noise, budget, path):
    calls, options = [], {"journal": path, "max_evals": budget}
    first = solve(simulator(solve, 0.0, noise, calls), X0, **options)
    with pytest.raises(JournalError, match="shift held other numbers"):
        solve(simulator(solve, 0.3, noise, calls), X0, **options)
    spent = len(calls) - first.nfev
    assert spent == 1 if budget is None or (budget > 2 and not noise) else spent <= 4
    with pytest.warns(RuntimeWarning, match="shift held other numbers, but") as notes:
        again = solve(simulator(solve, 1e-300, noise, calls), X0, **options)
    assert len(notes) == 1 and "\n" not in str(notes[0].message)
    assert again.nfev == first.nfev and (again.x == first.x).all()


BUSY = """
import logging, os, sys, threading, warnings
import numpy as np
from dfo_engine import minimize

warnings.simplefilter("error")
calls, log, lock, rng = 0, logging.getLogger("model"), threading.Lock(), np.random.default_rng()
KINDS, seen = {"a", "b", "c", object()}, {}

def f(x):
    global calls
    calls += 1
    seen[calls] = x
    with lock, open("calls.txt", "a") as file:
        print(calls, file=file)
    log.debug("%s", KINDS & {"a", "b"})
    if calls == 3:
        os._exit(0)
    return x @ x + 0 * rng.normal()

minimize(f, [1.0, 2.0], journal="run.jsonl")
"""


def test_what_the_objective_changes_itself_is_no_edit(tmp_path):
    (tmp_path / "calls.txt").touch()
    for number in (1, 2):
        (tmp_path / "fit.py").write_text("\n" * number + BUSY)
        environment = {**os.environ, "PYTHONHASHSEED": str(number)}
        subprocess.run([sys.executable, "fit.py"], cwd=tmp_path, env=environment, check=True)
    assert load_journal(tmp_path / "run.jsonl").nfev == 4


@pytest.mark.parametrize("solve", [minimize, least_squares])
def test_one_evaluation_finds_what_no_fingerprint_can(solve, path, monkeypatch):
    calls = []

    def fun(x):
        calls.append(x)
        residuals = x - float(os.environ["TARGET"])
        return residuals if solve is least_squares else residuals @ residuals

    monkeypatch.setenv("TARGET", "3")
    first = solve(fun, X0, journal=path, verify_journal=True)
    again = solve(fun, X0, journal=path, verify_journal=True)
    assert (first.n_from_journal, again.n_from_journal, again.nfev) == (0, first.nfev, first.nfev)
    assert len(calls) == first.nfev + 1

    before = path.read_bytes()
    for target, message in [("3.001", "another problem's: at its best"), ("?", "fun now fails")]:
        monkeypatch.setenv("TARGET", target)
        with pytest.raises(JournalError, match=message):
            solve(fun, X0, journal=path, max_evals=10_000, verify_journal=True)
    assert path.read_bytes() == before and len(calls) == first.nfev + 3


def test_a_run_cut_in_its_first_round_is_verified_too(path, monkeypatch):
    def fun(x):
        return x @ x + float(os.environ["SHIFT"])

    options = {"journal": path, "evaluator": "serial", "workers": 4}
    monkeypatch.setenv("SHIFT", "0")
    minimize(fun, X0, max_evals=1, **options)
    monkeypatch.setenv("SHIFT", "1")
    with pytest.raises(JournalError, match=r"gave 5\.0 and now gives 6\.0"):
        minimize(fun, X0, verify_journal=True, **options)


@pytest.mark.parametrize("seeded", [False, True])
def test_noise_is_no_mismatch(seeded, path):
    rng = np.random.default_rng(0)

    def fun(x):
        return x @ x + 1e-3 * (np.random.default_rng(evaluation_seed()) if seeded else rng).normal()

    # With a seed the value repeats exactly, even for a method that measures no noise.
    options = {"method": "gradient-descent", "max_evals": 30} if seeded else {}
    with warnings.catch_warnings(action="error"):
        first = minimize(fun, X0, journal=path, **options)
        assert minimize(fun, X0, journal=path, verify_journal=True, **options).fun == first.fun


def test_verifying_needs_a_journal():
    with pytest.raises(ValueError, match="verify_journal is True, but there is no journal"):
        minimize(np.sum, X0, verify_journal=True)


def test_a_changed_row_in_a_long_frame_of_starts_is_searched_from(tmp_path):
    pandas = pytest.importorskip("pandas")

    def wells(p):
        return min((p["a"] - 1) ** 2, (p["a"] - 50) ** 2 - 1)

    starts = pandas.DataFrame({"a": np.linspace(0.5, 2, 61)})
    options = {"starts": starts, "journal": tmp_path / "run.jsonl"}
    assert minimize(wells, {"a": 0.5}, **options).x == pytest.approx([1], abs=1e-3)
    starts.loc[30, "a"] = 48.0
    assert minimize(wells, {"a": 0.5}, **options).x == pytest.approx([50], abs=1e-3)
