"""What the distributions hold, and that each one works once it is installed.

The tests marked ``packaging`` download the dependencies, so they run only in ``tox -e packaging``.
"""

import configparser
import json
import re
import shutil
import subprocess
import sys
import tarfile
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(*command, cwd=None, code=0):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=900)
    assert done.returncode == code, done.stdout + done.stderr
    return done


def tracked_files(repository):
    return run("git", "ls-files", "-z", cwd=repository).stdout.split("\0")[:-1]


def test_oldest_environment_pins_every_declared_lower_bound():
    setup, tox = configparser.ConfigParser(), configparser.ConfigParser()
    setup.read(ROOT / "setup.cfg")
    tox.read(ROOT / "tox.ini")
    needed = f"{setup['options']['install_requires']} {setup['options.extras_require']['test']}"
    pins = set(needed.replace(">=", "==").split())
    assert pins == set(tox["testenv:oldest"]["deps"].split())


@pytest.fixture(scope="module")
def repository(tmp_path_factory):
    """A new repository of the tracked files as they are now, with no left-overs of a build."""
    copy = tmp_path_factory.mktemp("repository")
    for name in tracked_files(ROOT):
        (copy / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, copy / name)
    identity = ("-c", "user.name=test", "-c", "user.email=test@example.invalid")
    for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run("git", *identity, *command, cwd=copy)
    return copy


@pytest.fixture(scope="module")
def distributions(repository, tmp_path_factory):
    built = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--outdir", built, repository)
    (wheel,), (sdist,) = built.glob("*.whl"), built.glob("*.tar.gz")
    return {"wheel": wheel, "sdist": sdist, "git": f"git+{repository.as_uri()}"}


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """The programs of a new virtual environment, which never gets an extra."""
    directory = tmp_path_factory.mktemp("venv")
    venv.create(directory, with_pip=True)
    return directory / "bin"


@pytest.fixture(scope="module", params=["wheel", "sdist", "git"])
def installed(request, distributions, environment):
    run(environment / "pip", "install", distributions[request.param])
    yield environment
    run(environment / "pip", "uninstall", "--yes", "dfo_engine")


@pytest.mark.packaging
def test_sdist_holds_every_tracked_file(repository, distributions):
    with tarfile.open(distributions["sdist"]) as archive:
        held = {name.partition("/")[2] for name in archive.getnames()}
    assert set(tracked_files(repository)) - held <= {".gitignore"}


@pytest.mark.packaging
class TestInstalled:
    @pytest.fixture(autouse=True)
    def _outside_the_checkout(self, repository, tmp_path, monkeypatch):
        monkeypatch.chdir(shutil.copytree(repository / "examples", tmp_path / "examples"))
        monkeypatch.delenv("PYTHONPATH", raising=False)

    def test_package_is_whole_and_marked_as_typed(self, installed, repository):
        (site,) = installed.parent.glob("lib/*/site-packages")
        package = [name for name in tracked_files(repository) if name.startswith("dfo_engine/")]
        assert [name for name in package if not (site / name).exists()] == []
        assert (site / "dfo_engine" / "py.typed").exists()

    def test_example_calibrates_the_model(self, installed):
        printed = run(installed / "python", "lynx_hare.py").stdout
        before, after = map(float, re.search(r"([\d.]+) at the start, ([\d.]+)", printed).groups())
        assert after < before / 2

    def test_command_line_runs_the_external_study(self, installed):
        ran = run(installed / "dfo-engine", "run", "external/study.toml", "--json")
        shown = run(installed / "dfo-engine", "show", "external/study.jsonl", "--json")
        run(installed / "dfo-engine", "show", "external/study.jsonl", "--plot", "fit.png")
        assert json.loads(ran.stdout)["success"]
        assert json.loads(shown.stdout)["parameters"] == json.loads(ran.stdout)["parameters"]

    @pytest.mark.parametrize(
        ("extra", "statement"),
        [
            ("xlsx", "from dfo_engine._extras import require; require('openpyxl', 'xlsx')"),
            ("pandas", "result.history.to_dataframe()"),
            ("bench", "from dfo_engine.benchmark import run_study; run_study('bobyqa', ['beale'])"),
        ],
        ids=["xlsx", "pandas", "bench"],
    )
    def test_missing_extra_is_named(self, installed, extra, statement):
        start = "from dfo_engine import minimize; result = minimize(sum, [1.0], max_evals=2)"
        error = run(installed / "python", "-c", f"{start}; {statement}", code=1).stderr
        assert re.search(f"^ImportError: .*'{extra}' extra", error, re.MULTILINE)
