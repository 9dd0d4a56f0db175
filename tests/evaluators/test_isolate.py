"""Where an objective runs on dask: in children of the workers, or in the workers themselves."""

import importlib
import logging
import os
import sys
import textwrap
import uuid

import dask.array as da
import distributed
import numpy as np
import psutil
import pytest

from dfo_engine import minimize
from dfo_engine.evaluators import DaskEvaluator


@pytest.fixture(scope="module")
def directory(shared_client, tmp_path_factory):
    """Where both the tests and the workers find modules."""
    path = tmp_path_factory.mktemp("modules")
    shared_client.run(lambda: sys.path.extend([str(path), str(path / "site-packages")]))
    (path / "site-packages").mkdir()
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(path)
        patch.syspath_prepend(path / "site-packages")
        yield path


@pytest.fixture
def module(directory, shared_client):
    """Write and import a module; on the workers, run `setup` with it as m."""

    def module(source, setup=None, folder=""):
        name = f"model_{uuid.uuid4().hex}"
        (directory / folder / f"{name}.py").write_text(textwrap.dedent(source))
        importlib.invalidate_caches()
        shared_client.run(importlib.invalidate_caches)
        if setup is not None:
            shared_client.run(lambda: exec(setup, {"m": importlib.import_module(name)}))
        return importlib.import_module(name)

    return module


@pytest.fixture
def run(shared_client, outcomes_of, caplog):
    """Give the outcomes of some points, and see that no worker is lost."""
    caplog.set_level(logging.INFO, "dfo_engine")

    def run(fun, points=(0,), timeout=None, **options):
        workers = shared_client.run(os.getpid)
        with DaskEvaluator(shared_client, **options).open(fun, (), timeout) as pool:
            outcomes = outcomes_of(pool, points)
        assert shared_client.run(os.getpid) == workers
        return outcomes

    return run


def values(outcomes):
    return [each.value if each.kind == "ok" else each.kind for each in outcomes]


@pytest.mark.parametrize(
    ("source", "setup"),
    [
        ("K = 1\ndef fun(x): return K", "m.K = 7"),
        ("def fun(x): return globals().get('K', 1)", "m.K = 7"),
        ("_C = {'a': {'k': [1]}}\ndef fun(x): return _C['a']['k'][0]", "m._C['a']['k'][0] = 7"),
        ("import numpy\nA = numpy.ones(9999)\ndef fun(x): return A[5555]", "m.A[5555] = 7"),
        ("class C: k = 1\ndef fun(x): return C.k", "m.C.k = 7"),
        ("def k(): return 1\ndef fun(x): return k()", "m.k = lambda: 7"),
        (
            "import threading, time, types\n"
            "M = types.SimpleNamespace(lock=threading.Lock(), made=time.time(), k=1)\n"
            "def fun(x): return M.k",
            "m.M.k = 7",
        ),
        (
            "import functools\nsettings = functools.cache(lambda: {'k': 1})\n"
            "def fun(x): return settings()['k']",
            "m.settings()['k'] = 7",
        ),
        ("import sys\ndef fun(x): return getattr(sys, 'dfo_k', 1)", "m.sys.dfo_k = 7"),
    ],
)
def test_an_objective_sees_what_was_set_up_in_its_module(source, setup, module, run, caplog):
    assert values(run(module(source, setup).fun, range(4))) == [7] * 4
    assert caplog.text.count("own threads, where it must be thread-safe, because the worker") == 1


@pytest.mark.parametrize("folder", ["", "site-packages"])
@pytest.mark.parametrize(
    "source",
    [
        "import {0}\ndef fun(x): return {0}.K",
        "def fun(x):\n from {0} import K\n return K",
        "import importlib\ndef fun(x): return importlib.import_module('{0}').K",
        "import {0}\nclass Fun:\n def __call__(self, x): return {0}.K\nfun = Fun()",
    ],
)
def test_a_module_is_found_behind_others(source, folder, module, run):
    settings = module("K = 1", "m.K = 7", folder)
    model = module(source.format(settings.__name__), folder=folder)
    assert values(run(lambda x: model.fun(x))) == [7]


def test_a_fit_finds_the_target_of_a_plugin(module, shared_client):
    model = module("TARGET = 0.0\ndef fun(x): return (x[0] - TARGET) ** 2")

    class Plugin(distributed.WorkerPlugin):
        def setup(self, worker):
            model.TARGET = 3.0

    shared_client.register_plugin(Plugin(), name="target")
    try:
        result = minimize(model.fun, [1.0], evaluator=shared_client, workers=2)
    finally:
        shared_client.unregister_worker_plugin("target")
    assert result.success and result.x == pytest.approx([3], abs=1e-4)


NOT_THREAD_SAFE = """
    import ctypes, dataclasses, enum, logging, os, pathlib, re, threading, time
    import numpy as np
    from os import environ
    from sys import stderr
    from distributed import Client, get_worker
    from scipy.stats import norm

    STARTED, SCRATCH, LIBRARY = time.time(), f"run-{os.getpid()}", ctypes.CDLL(None)
    LOCK, LOG, RNG = threading.Lock(), logging.getLogger("model"), np.random.default_rng()
    NAMES, HOME, PATTERN = {"a", "b", "c", "d"}, pathlib.Path("/"), re.compile("a")
    Kind = enum.Enum("Kind", "A B")

    @dataclasses.dataclass
    class Case:
        x: float = 0.0

    CASE = Case()

    def unused():
        return get_worker()

    def fun(x):
        CASE.x = x[0]
        time.sleep(0.1)
        return os._exit(1) if x[0] == 3 else CASE.x
"""


@pytest.mark.parametrize("setup", [None, "str(m.HOME), m.LOG.info('imported')"])
def test_a_module_that_is_merely_imported_keeps_its_children(setup, module, run, caplog):
    assert values(run(module(NOT_THREAD_SAFE, setup).fun, range(4))) == [0, 1, 2, "crash"]
    (record,) = [each for each in caplog.records if "runs fun" in each.message]
    assert record.levelno == logging.INFO and "child processes" in record.message


def test_a_package_that_can_use_dask_keeps_its_children(module, run):
    source = """
        import os
        def fun(x, cluster=None):
            if cluster:
                from dask.distributed import Lock, get_client
            return os._exit(1)
    """
    assert values(run(module(source, folder="site-packages").fun)) == ["crash"]


PACKAGE = """
    import os, types
    _OPTIONS, settings, model = {}, types.SimpleNamespace(k=[1]), None
    _cache, _handlers = {}, {}
    def fun(x):
        _cache["last"], _handlers["last"] = x[0], object()
        return os._exit(1) if x[0] else model() if model else _OPTIONS.get("k", settings.k[0])
"""


@pytest.mark.parametrize(
    "setup", ["m._OPTIONS['k'] = 7", "m.settings.k[0] = 7", "m.model = lambda: 7"]
)
def test_the_settings_of_an_installed_package_are_seen(setup, module, run):
    assert values(run(module(PACKAGE, setup, "site-packages").fun)) == [7]


def test_a_package_that_the_worker_has_used_keeps_its_children(module, run):
    assert values(run(module(PACKAGE, "m.fun([0])", "site-packages").fun, [0, 1])) == [1, "crash"]


def test_the_search_for_modules_imports_nothing_ahead_of_the_objective(module, run):
    late = module("import os\nK = float(os.environ.get('DFO_K', 1))").__name__
    model = module(
        f"import os\ndef fun(x):\n os.environ['DFO_K'] = '7'\n import {late}\n return {late}.K"
    )
    assert values(run(model.fun, range(4))) == [7] * 4


@pytest.mark.parametrize("folder", ["", "site-packages"])
def test_get_worker_works_inside_try(folder, module, run):
    source = """
        def fun(x):
            try:
                from dask.distributed import get_worker
                return get_worker().state.nthreads
            except ValueError:
                return -1
    """
    assert values(run(module(source, folder=folder).fun, range(4))) == [2] * 4


@pytest.mark.parametrize("timeout", [None, 600])
@pytest.mark.parametrize("name", ["Semaphore", "Lock", "Variable", "Queue", "array"])
def test_an_objective_may_hold_dasks_objects(name, timeout, shared_client, run, tmp_path):
    with shared_client.as_current():
        if name == "array":
            held = shared_client.persist(da.ones(7, chunks=4))
        else:
            held = getattr(distributed, name)()
        if name == "Variable":
            held.set(7)

    def fun(x):
        (tmp_path / str(os.getpid())).touch()
        if name in ("Semaphore", "Lock"):
            with held:
                return 7
        if name == "Queue":
            held.put(7)
        if name == "array":
            return held.sum().compute()
        return held.get()

    assert values(run(fun, range(2), timeout)) == [7, 7]
    assert {int(path.name) for path in tmp_path.iterdir()} <= {
        *shared_client.run(os.getpid).values()
    }


def test_a_time_out_in_a_thread_frees_the_slot_and_the_licence(
    shared_client, run, tmp_path, eventually, is_running
):
    with shared_client.as_current():
        licences = distributed.Semaphore(9)

    def fun(x):
        if x[0] == 0:
            with licences:
                os.system(f"echo $$ > {tmp_path}/pid; exec sleep 600")
        if x[0] == 1:  # deaf to the interrupt
            open(tmp_path / "pipe").close()
        return x[0]

    os.mkfifo(tmp_path / "pipe")
    try:
        outcomes = run(fun, [0, 1, 1, 1, 1, 2], timeout=3)
    finally:
        os.close(os.open(tmp_path / "pipe", os.O_RDWR))
    assert values(outcomes) == ["timeout"] * 5 + [2]
    eventually(lambda: not is_running(int((tmp_path / "pid").read_text())))
    eventually(lambda: licences.get_value() == 0)


HOLDS_THE_GIL = """
    import ctypes, threading
    K = 1
    def fun(x):
        return ctypes.PyDLL(None).sleep(600) if x[0] else K
"""


def test_a_time_out_kills_a_child_that_has_the_workers_values(module, run):
    assert values(run(module(HOLDS_THE_GIL, "m.K = 7").fun, [0, 1, 0], 3)) == [7, "timeout", 7]


@pytest.mark.parametrize(
    ("source", "setup", "lack"),
    [
        (HOLDS_THE_GIL, "m.guard = m.threading.Lock()", ".guard, which a child lacks"),
        (HOLDS_THE_GIL + "    class C: k = 1", "m.C.k = 7", ".C, which a child lacks"),
        (
            HOLDS_THE_GIL + "        from distributed import get_worker",
            None,
            "dask's get_worker, which a child lacks",
        ),
    ],
)
def test_a_time_out_keeps_the_children_and_warns_of_what_they_lack(
    source, setup, lack, module, run, caplog
):
    source = source.replace("return ctypes", "if x[0] < 2: return ctypes")
    assert values(run(module(source, setup).fun, [0, 1], 3)) == [1, "timeout"]
    assert any(lack in r.message and r.levelno == logging.WARNING for r in caplog.records)


def test_an_objective_that_hides_its_need_moves_in_when_it_fails(run):
    def fun(x):
        return eval("__import__('distributed').get_worker().state.nthreads")

    assert values(run(fun)) == [2]


def test_isolate_overrides_the_choice(module, run, shared_client):
    assert values(run(module("K = 1\ndef fun(x): return K", "m.K = 7").fun, isolate=True)) == [1]
    (outcome,) = run(lambda x: distributed.get_worker() and 0, isolate=True)
    assert outcome.reason == "ValueError: No worker found"
    evaluator = DaskEvaluator(shared_client, isolate=False)
    pids = minimize(lambda x: os.getpid(), [0.0], evaluator=evaluator, workers=2, max_evals=4)
    assert {*pids.history.fun} <= {*shared_client.run(os.getpid).values()}


def test_a_worker_that_missed_the_set_up_is_pointed_out(module, shared_client, caplog, eventually):
    model = module("K = 1\ndef fun(x): return K")
    shared_client.run(lambda: setattr(model, "K", 7), workers=[min(shared_client.nthreads())])
    with DaskEvaluator(shared_client).open(model.fun, (), None) as pool:
        points = np.zeros((4, 1))
        eventually(lambda: {o.value for _, o in pool.evaluate(points, lambda: True)} == {1, 7})
    assert caplog.text.count("is not set up as others are") == 1


def test_the_local_cluster_keeps_the_objective_out_of_the_callers_process(module, outcomes_of):
    model = module("import os\nK = 1\ndef fun(x): return os._exit(1) if x[0] else K")
    model.K = 7
    with DaskEvaluator(workers=1).open(model.fun, (), None) as pool:
        assert values(outcomes_of(pool, [0, 1])) == [1, "crash"]

    def fun(x):
        return os.getpid()

    with DaskEvaluator(workers=1, isolate=False).open(fun, (), None) as pool:
        (pid,) = values(outcomes_of(pool, [0]))
        assert pid != os.getpid()
        command = psutil.Process(int(pid)).parent()
        assert "worker" in command.cmdline()
        for process in (command, *command.children()):
            process.kill()
        with pytest.raises(RuntimeError, match="local dask workers have ended"):
            outcomes_of(pool, [0])


@pytest.mark.parametrize("isolate", ["yes", None, 2])
def test_a_wrong_isolate_is_refused(isolate):
    with pytest.raises(ValueError, match=r"isolate is .*; choose 'auto', True or False"):
        DaskEvaluator(isolate=isolate)
