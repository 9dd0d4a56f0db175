import math
import os
import pickle
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dfo_engine.external import CommandError, CommandObjective

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the simulators are sh scripts")


@pytest.fixture(autouse=True)
def in_empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(script, **options):
    return CommandObjective(["sh", "-c", script, "sh", "{k}"], ["k"], workdir="runs", **options)


def executable(path, text):
    Path(path).parent.mkdir(exist_ok=True)
    Path(path).write_bytes(text.encode())
    Path(path).chmod(0o755)


def only_directory():
    (directory,) = Path("runs").iterdir()
    return directory


@pytest.mark.parametrize("value", [0.1 + 0.2, -1.4901161193847656e-08, 1e22, 5e-324, -1e-300])
def test_values_make_the_round_trip_exactly(value):
    assert shell('echo "$1"')([value]) == value


def test_a_small_negative_value_is_not_taken_for_an_option():
    code = "import argparse as a; p = a.ArgumentParser(); p.add_argument('-k')\n"
    command = [sys.executable, "-c", code + "print(p.parse_args().k)", "-k", "{k}"]
    assert CommandObjective(command, ["k"])([-1e-8]) == -1e-8


def test_arguments_are_not_interpreted_by_a_shell():
    word = "a b; $HOME `date` * > 'x'"
    script = 'printf %s "$2" > seen; echo $1'
    CommandObjective(["sh", "-c", script, "sh", "{k}", word], ["k"], workdir="runs", keep=True)([1])
    assert (only_directory() / "seen").read_text() == word


def test_each_evaluation_starts_clean_and_leaves_nothing():
    objective = shell("echo x >> count; wc -l < count")
    assert [objective([0]), objective([0])] == [1, 1]
    assert not any(Path("runs").iterdir())


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-be", "utf-32"]
)
@pytest.mark.filterwarnings("ignore:k is written as")
def test_a_template_keeps_its_bytes(encoding):
    text = '\u00b0C {{"a": {0}}}\r\n{{other}} ${{k}} {{k:x}} {{ k }} {{}}\r{{{0}, 2}} {1}\n{{'
    Path("case.in.template").write_bytes(text.format("{k}", "{k:9.2e}").encode(encoding))
    shell("echo 0", templates=["case.in.template"], keep=True)([1e-5])
    expected = text.format("1.0e-05", " 1.00e-05").encode(encoding)
    assert (only_directory() / "case.in").read_bytes() == expected


def test_a_template_can_be_standard_input():
    Path("deck").write_text("{k}\n")
    objective = CommandObjective("cat", ["k"], templates={"in/case": "deck"}, stdin="in/case")
    assert objective([2.5]) == 2.5


def test_a_template_can_be_the_program():
    executable("job.sh", "#!/bin/sh\necho {k}\n")
    assert CommandObjective("./job.sh", ["k"], templates="job.sh")([2.5]) == 2.5


@pytest.mark.parametrize(
    "command", ["'my bin/sim' {k}", "sh 'my bin/sim' {k}", "env './my bin/sim' {k}"]
)
def test_relative_programs_and_scripts_run_where_they_are(command, monkeypatch):
    executable("my bin/sim", '#!/bin/sh\n. "$(dirname "$0")/library"\n')
    Path("my bin/library").write_text("echo $1")
    objective = CommandObjective(command, ["k"])
    monkeypatch.chdir("/")
    assert objective([2.5]) == 2.5


def test_a_data_file_in_the_command_is_copied_so_that_evaluations_do_not_share_it():
    Path("data.txt").write_text("1\n")
    script = 'echo "$1" >> "$2"; wc -l < "$2"'
    objective = CommandObjective(["sh", "-c", script, "sh", "{k}", "data.txt"], ["k"])
    assert [objective([0]), objective([0])] == [2, 2]
    assert Path("data.txt").read_text() == "1\n"


def test_the_result_file_and_the_environment_are_used():
    objective = shell('echo 9; echo "f $F" > out/f', result_file="out/f", pattern="f", env={"F": 4})
    assert objective([0]) == 4


def test_an_old_result_among_the_inputs_is_not_read():
    Path("case").mkdir()
    Path("case/result").write_text("1.5")
    with pytest.raises(CommandError, match="left no readable case/result"):
        shell("test -d case", files=["case"], result_file="case/result")([0])


def test_output_that_a_filter_writes_after_the_exit_is_read():
    assert shell("echo 1; (sleep 0.05; echo 2) &")([0]) == 2


@pytest.mark.parametrize(
    ("ending", "cause"),
    [
        ("echo 1.5; exit 3", "exited with code 3"),
        ("echo 1.5; kill -KILL $$", "signal 9"),
        ("true", "it is empty"),
        ("echo 1,5", "'1,5'"),
    ],
)
def test_a_failure_gives_the_end_of_stderr_and_keeps_the_directory(ending, cause):
    with pytest.raises(CommandError, match=cause) as caught:
        shell(rf"seq 5000 >&2; printf 'mesh \377 tangled\n' >&2; {ending}")([0.25])
    message = str(pickle.loads(pickle.dumps(caught.value)))
    assert "tangled" in message and len(message) < 1000
    assert str(only_directory().absolute()) in message
    assert "# k = 0.25" in (only_directory() / "dfo-command.txt").read_text()


def test_nan_is_returned_and_its_directory_kept():
    assert math.isnan(shell("echo NaN")([0]))
    assert (only_directory() / "dfo-stdout.txt").read_text() == "NaN\n"


def test_a_program_that_cannot_start_is_explained():
    executable("crlf", "#!/bin/sh\r\necho 1\r\n")
    Path("plain.sh").write_text("echo 1")
    causes = {"./crlf": "CRLF", "./plain.sh": "Make it executable", "no-such-solver": "in PATH"}
    for program, advice in causes.items():
        with pytest.raises(CommandError, match=advice):
            CommandObjective([program, "{k}"], ["k"], workdir="runs")([0])


def test_the_repr_identifies_the_problem_and_not_its_place():
    def make(directory, template="{k}", script="cat in"):
        Path(directory).mkdir()
        Path(directory, "in").write_text(template)
        Path(directory, "sim.sh").write_text(script)
        return CommandObjective("sh sim.sh", ["k"], templates="in", base_dir=directory)

    objective = make("a")
    copy = pickle.loads(pickle.dumps(objective.with_timeout(30)))
    assert copy.names == ("k",) and copy([2.5]) == 2.5
    assert repr(objective) == repr(copy) == repr(make("b"))
    assert repr(objective) != repr(make("c", template="-{k}"))
    assert repr(objective) != repr(make("d", script="echo 1"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"command": "sim {alpah}", "names": ["alpha"]}, "Is {alpah} meant"),
        ({"command": "sim {k} > out"}, "without a shell"),
        ({"command": "sim '{k}"}, "not closed"),
        ({"command": []}, "command is empty"),
        ({"command": ["sim", 4]}, "command[1] is 4"),
        ({"names": "k"}, "give a list"),
        ({"names": ["k", "k"]}, "twice"),
        ({"templates": ["absent"]}, "'absent'"),
        ({"result_file": "../out"}, "inside the evaluation's own directory"),
        ({"stdin": "deck"}, "templates or files"),
        ({"pattern": "f("}, "not a regular expression"),
        ({"pattern": "(f) (.+)"}, "2 groups"),
        ({"files": ["."], "workdir": "runs"}, "copied into itself"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(arguments, message):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=re.escape(message)):
        CommandObjective(**{"command": "sim {k}", "names": ["k"], **arguments})


def test_a_point_of_the_wrong_length_is_refused():
    with pytest.raises(ValueError, match="one value for each"):
        shell("echo 1")([1, 2])


def test_the_released_import_paths_work():
    code = (
        "import dfo_engine as d, dfo_engine.external as e\n"
        "assert d.evaluators.command.CommandError is e.CommandError\n"
        "from dfo_engine.evaluators.command.objective import CommandObjective\n"
        "assert CommandObjective is d.CommandObjective"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_other_exit_codes_can_be_accepted():
    assert shell('echo "f $1"; exit 1', pattern="f", exit_codes=[1])([2]) == 2
    with pytest.raises(CommandError, match=r"set exit_codes = \[3\]. End of its output: f 2.0"):
        shell('echo "f $1"; exit 3', pattern="f", exit_codes=[1])([2])


def test_fingerprints_follow_the_content_of_files_wherever_they_are_named():
    def fingerprints():
        command = [Path("sim").absolute(), "{k}", "named", Path("shared").absolute()]
        return CommandObjective(
            command, ["k"], files=["case"], result_file="case/out"
        ).fingerprints()

    names = ["sim", "named", "shared", "case/deep", "case/out"]
    for name in names:
        executable(name, "1")
    for name in names:
        before = fingerprints()
        Path(name).write_text("2")
        changed = [label for label, digest in fingerprints().items() if digest != before[label]]
        assert len(changed) == (name != "case/out")
        assert all(label.endswith(name.partition("/")[0]) for label in changed)


def test_a_failure_points_to_a_template_in_an_unusual_encoding():
    Path("deck").write_text("{k}\n", "utf-16")
    with pytest.raises(CommandError, match="deck is in UTF-16"):
        shell("exit 1", templates="deck")([1])
