"""What is reused from a store, and what never is."""

import functools
import os
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from sklearn.svm import SVR

import dfo_engine
from dfo_engine.benchmark import FitProblem, Problem, Study, engine_solver, read_store, run_study
from dfo_engine.benchmark import fingerprint as fingerprints
from dfo_engine.benchmark.constrained.variants import Posed
from dfo_engine.benchmark.fingerprint import fingerprint, source_digest
from dfo_engine.benchmark.fits.variants import FIT_VARIANTS
from dfo_engine.benchmark.multimodal.problem import Multimodal
from dfo_engine.benchmark.peers import load_peer
from dfo_engine.benchmark.presets import PRESETS
from dfo_engine.benchmark.variants import VARIANTS
from dfo_engine.surrogates import RBFSurrogate

SAMPLE = Path(__file__).parent / "store-format-1"


def stepper(step):
    return lambda fun, x0: fun(x0 + step)


def compiled(source, **names):
    module = types.ModuleType("scratch")
    vars(module).update(names)
    exec(source, vars(module))
    return module


def test_a_finished_run_is_reused_under_any_label(tmp_path):
    first = run_study({"old": stepper(0.1)}, ["beale"], store=tmp_path)
    second = run_study({"new": stepper(0.1)}, ["beale", "rosenbr"], store=tmp_path)
    assert second.runs["new", "beale"].seconds == first.runs["old", "beale"].seconds
    assert len(read_store(tmp_path)) == 2


@pytest.mark.parametrize(
    "change",
    [
        {"solvers": {"it": stepper(0.2)}},
        {"budget": 7},
        {"variant": "noisy"},
        {"seed": 1},
        {"workers": 2},
        {"problems": [Problem("mine", lambda x: x @ x, np.array([1.0, 0.0]))]},
        {"problems": [Problem("mine", lambda x: (x @ x) ** 2, np.array([0.0, 1.0]))]},
    ],
)
def test_a_changed_setting_is_run_again(tmp_path, change):
    problem = Problem("mine", lambda x: x @ x, np.array([0.0, 1.0]))
    options = {"solvers": {"it": stepper(0.1)}, "problems": [problem], "store": tmp_path}
    run_study(**options)
    run_study(**{**options, **change})
    assert len(read_store(tmp_path)) == 2


@pytest.mark.parametrize(
    "template",
    [
        "def solver(fun, x0): fun(x0 + {})",
        "def solver(fun, x0, step={}): fun(x0 + step)",
        "def solver(fun, x0): fun(x0, option_{}=0)",
        "STEP = [{}]\ndef solver(fun, x0): [fun(x0 + STEP) for _ in x0]",
        "def helper(x): return x + {}\ndef solver(fun, x0): fun(helper(x0))",
        "import functools\n@functools.cache\ndef step(): return {}\ndef solver(f, x): step()",
        "class S:\n def __call__(self, fun, x0): fun(x0 + {})\nsolver = S()",
        "class S:\n def go(self, fun, x0): pass\ns = S()\ns.step = {}\nsolver = s.go",
        "class S:\n @staticmethod\n def step(): return {}\ndef solver(fun, x0): S.step()",
        "import numpy as np\nA = np.zeros(9999)\nA[5000] = {}\ndef solver(fun, x0): fun(A)",
    ],
)
def test_key_follows_a_solvers_code_and_data(template):
    one, again, two = (fingerprint(compiled(template.format(k)).solver) for k in (1, 1, 2))
    assert one == again != two


def test_key_follows_a_helper_in_another_module():
    one, two = (
        compiled("def solver(f, x): other.go(f, x)", other=compiled(f"def go(f, x): f(x + {k})"))
        for k in (1, 2)
    )
    assert fingerprint(one.solver) != fingerprint(two.solver)


def test_key_sees_through_a_borrowed_name():
    one, two = (functools.wraps(scipy.optimize.minimize)(stepper(k)) for k in (1, 2))
    assert fingerprint(one) != fingerprint(two)


def test_key_ignores_comments_and_docstrings():
    one = compiled('def solver(fun, x0):\n "Old."\n fun(x0)')
    two = compiled('\n\ndef solver(fun, x0):\n "New."\n fun(x0)  # once')
    assert fingerprint(one.solver) == fingerprint(two.solver)


def test_key_follows_the_settings_of_a_surrogate():
    surrogates = [None, "rbf", RBFSurrogate(), RBFSurrogate(sobolev=False), SVR(), SVR(C=2)]
    assert len({fingerprint(engine_solver(surrogate=s)) for s in surrogates}) == len(surrogates)


@pytest.mark.parametrize(
    ("file", "counts"),
    [("_kernel.py", True), ("new/deep/step.py", True), ("new/plots.py", True), ("cli/a.py", False)],
)
def test_source_digest_covers_any_folder_but_the_front_ends(tmp_path, file, counts):
    before = source_digest(tmp_path)
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("CHANGED = True\n")
    assert (source_digest(tmp_path) != before) == counts


def test_no_code_that_the_digest_leaves_out_takes_part_in_a_run():
    called, package = set(), Path(dfo_engine.__file__).parent
    options = {"bounds": [(-2, 2)] * 2, "starts": 2, "max_evals": 30, "evaluator": "serial"}
    sys.setprofile(lambda frame, *_: called.add(frame.f_code.co_filename))
    try:
        dfo_engine.least_squares(np.sin, [1.0, 0.5], **options)
        dfo_engine.minimize(lambda x: x @ x, [1.0, 0.5], **options)
    finally:
        sys.setprofile(None)
    ours = [Path(file) for file in called if Path(file).is_relative_to(package)]
    folders = {file.relative_to(package).parts[0] for file in ours}
    assert "methods" in folders
    assert folders.isdisjoint(fingerprints._FRONT_ENDS)


def test_engine_source_changes_our_key_and_no_peers(monkeypatch):
    unchanged = [load_peer("trf/units"), VARIANTS, FIT_VARIANTS, Posed, Multimodal]
    unchanged += [preset.peers for preset in PRESETS.values()]

    def keys():
        fingerprints.library_version.cache_clear()
        return fingerprint(engine_solver()), [fingerprint(part) for part in unchanged]

    with monkeypatch.context() as patch:
        patch.setattr(fingerprints, "_ENGINE_SOURCE", "edited")
        ours, theirs = keys()
    assert keys()[0] != ours
    assert keys()[1] == theirs


def test_key_follows_a_peers_settings_in_any_order():
    names = ["trf/units/step=0.1", "trf/step=0.1/units", "trf/units/step=0.2"]
    one, again, two = (fingerprint(load_peer(name)) for name in names)
    assert one == again != two


def test_key_follows_a_fits_data(tmp_path):
    for data in ([1.0, 2.0], [1.0, 2.0], [2.0, 1.0]):
        run_study(["trf"], [FitProblem("mine", np.exp, np.ones(2), np.array(data))], store=tmp_path)
    assert len(read_store(tmp_path)) == 2


def test_key_follows_a_peers_version(monkeypatch):
    nlopt = pytest.importorskip("nlopt")
    before = fingerprint(load_peer("newuoa"))
    monkeypatch.setattr(nlopt, "__version__", "99.0")
    assert fingerprint(load_peer("newuoa")) != before


def test_another_process_finds_the_same_runs(tmp_path):
    solvers = ["l-bfgs-b", "gradient-descent"]
    run_study(solvers, ["beale"], variant="bounded", budget=3, store=tmp_path)
    script = (
        "from dfo_engine.benchmark import run_study\n"
        f"run_study({solvers}, ['beale'], variant='bounded', budget=3, store={str(tmp_path)!r})"
    )
    subprocess.run(
        [sys.executable, "-c", script], check=True, env=os.environ | {"PYTHONHASHSEED": "7"}
    )
    assert len(read_store(tmp_path)) == 2


def test_a_damaged_file_is_run_again(tmp_path):
    first = run_study(["bfgs"], ["beale"], store=tmp_path)
    (path,) = tmp_path.iterdir()
    path.write_text(path.read_text()[:40])
    with pytest.raises(ValueError, match="not a stored run"):
        read_store(tmp_path)
    run_study(["bfgs"], ["beale"], store=tmp_path)
    assert read_store(tmp_path)[0].progress == first.runs["bfgs", "beale"].progress


def test_stored_only_runs_nothing(tmp_path):
    run_study(["bfgs"], ["beale"], store=tmp_path)
    study = run_study(["bfgs"], ["beale", "rosenbr"], store=tmp_path, stored_only=True)
    assert study.problems == ["beale"]
    assert len(read_store(tmp_path)) == 1


def test_format_1_stays_readable():
    (run,) = read_store(SAMPLE)
    assert (run.solver, run.problem, run.n, run.nfev) == ("nelder-mead", "rosenbr", 2, 9)
    assert run.progress[0] == (1, 1, run.f0)
    assert Study([run], [run.solver]).solved() == {"nelder-mead": 1}


def test_format_2_stays_readable():
    (run,) = read_store(SAMPLE.with_name("store-format-2"))
    assert (run.solver, run.problem, run.m, run.success) == ("fitter", "DanWood-2", 6, True)
    assert run.x == pytest.approx((0.7689, 3.860), rel=1e-3)
    assert run.stderr == (0.018, None)
    assert Study([run], [run.solver]).false_successes() == {"fitter": []}


def test_a_newer_format_is_refused_by_name(tmp_path):
    (tmp_path / "a.run.json").write_text('{"format": 99}')
    with pytest.raises(ValueError, match="format 99"):
        read_store(tmp_path)
