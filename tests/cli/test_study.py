import math

import pytest

from dfo_engine.cli.study import load_study

STUDY = """\
# 20 \u00b0C
command = ["sim", "{k}", "{E}"]
max_evals = 50

[parameters]
k = { start = 0.5, bounds = [0, inf] }

[parameters.E]
start = 2e9
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_a_study_reads_as_windows_editors_save_it(path, encoding):
    path.write_bytes(STUDY.replace("\n", "\r\n").encode(encoding))
    study = load_study(path)
    assert study.objective.names == ("k", "E") and study.x0 == [0.5, 2e9]
    assert study.options == {"max_evals": 50, "bounds": [(0, math.inf), (-math.inf, math.inf)]}
    assert study.journal == path.with_name("study.jsonl")


def test_a_code_page_is_not_guessed_outside_comments(cli, path):
    path.write_bytes(STUDY.replace('"sim"', '"#r\u00e9sum\u00e9"').encode("cp1252"))
    assert "line 2 is not UTF-8" in cli("run", path).err


def test_one_scale_leaves_the_others_at_their_starts(path):
    path.write_text(STUDY.replace("max_evals = 50", "surrogate = 'none'") + "scale = 1e8", "utf-8")
    options = load_study(path).options
    assert options["x_scale"] == [0.5, 1e8] and options["surrogate"] is None


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_evals", "max_eval", "unknown key 'max_eval'. Did you mean 'max_evals'?"),
        ("max_evals", "budget", "Did you mean 'max_evals'?"),
        ("max_evals", "xyzzy", "The keys are: command,"),
        ("command", "Comand", "Did you mean 'command'?"),
        ("start = 2e9", "strat = 2e9", "'parameters.E.strat'. Did you mean 'start'?"),
        ("start = 2e9", "start = 2e9\nlower = 0", "Did you mean 'bounds'?"),
        ("start = 2e9", "start = 2e9\nworkers = 2", "workers stands below [parameters.E]"),
        ("[parameters]", "[parameters]\ntimeout = 2", "timeout stands below [parameters]"),
        ("start = 2e9", "", "parameters.E.start is missing"),
        ("command", "# command", "command is missing"),
        ("2e9", '"2e9"', "parameters.E.start is '2e9'; it must be a finite number"),
        ("2e9", "nan", "finite number"),
        pytest.param("2e9", "9" * 400, "finite number", id="400 digits"),
        pytest.param("= 50", "= " + "9" * 400, "whole number", id="400-digit budget"),
        pytest.param("2e9", "9" * 5000, "thousands of digits", id="5000 digits"),
        pytest.param("2e9", "0x" + "f" * 5000, "finite number", id="5000 hexadecimal digits"),
        pytest.param("2e9", "[" * 2000 + "]" * 2000, "nested too deeply", id="deep lists"),
        pytest.param("start = 2e9", "start" + ".a" * 2000 + " = 1", "number", id="deep keys"),
        ("max_evals = 50", "loss = 'huber'", "no [[compare]]"),
        ("2e9", "2,5", "decimal point"),
        ("2e9", ".5", "a digit on each side"),
        ("2e9", "2D9", "with an e"),
        ("[0, inf]", "[0, 0,5]", "[lower, upper]"),
        ("[0, inf]", "[1, 0]", "lower first"),
        ("[0, inf]", "[1, 2]", "parameters.k.start is 0.5"),
        ("= 50", "= true", "whole number"),
        ("= 50", "= 0", "max_evals is 0"),
        ("max_evals = 50", "method = 'newton'", "method is 'newton'"),
        ("max_evals = 50", "timeout = '1h'", "number of seconds"),
        ("max_evals = 50", "templates = ['absent.in']", "absent.in does not exist"),
        ("max_evals = 50", "scheduler = 'tcp://127.0.0.1:port'", "must be an address"),
        ('"sim"', r'"C:\Users\sim.exe"', "single quotes"),
        ('"sim"', r'"C:\temp\new\run.exe"', "single quotes"),
        ("max_evals = 50", r'pattern = "\bf ="', "single quotes"),
        ('"sim"', "\u201csim\u201d", "typographic quotes"),
        ('"{E}"', '"{e}"', "'E' never reaches the program"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(cli, path, old, new, message):
    path.write_text(STUDY.replace(old, new), "utf-8")
    result = cli("run", path)
    assert result.code == 2 and message in result.err
    assert list(path.parent.iterdir()) == [path]


def test_a_missing_study_is_named(cli, path):
    result = cli("run", path)
    assert result.code == 2 and f"cannot read {path}" in result.err
