import os
import re
from pathlib import Path

import pytest

from dfo_engine import CommandObjective, minimize
from dfo_engine.external import CommandError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the simulators are sh scripts")

SCRIPT = """cat deck >> "$LOG"; awk '{ printf "%.17g", ($1 - ENVIRON["BEST"]) ^ 2 }' deck"""


@pytest.fixture
def objective(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def objective(template, best=0.312):
        Path("deck").write_text(template + "\n")
        env = {"LOG": tmp_path / "log", "BEST": best}
        return CommandObjective(["sh", "-c", SCRIPT], ["k"], templates="deck", env=env)

    return objective


def written():
    return Path("log").read_text().split()


def test_plain_values_fit_20_characters_and_are_what_the_history_holds(objective):
    result = minimize(objective("{k}", best=-1e-5 / 3), [-1e-5 / 7], max_evals=8)
    assert max(map(len, written())) == 20
    assert list(map(float, written())) == result.history.x[:, 0].tolist()


def test_a_direct_call_writes_no_more_than_20_characters(objective):
    objective("{k}")([9.967056696614949e-06])
    assert written() == ["9.96705669661495e-06"]


def test_a_format_makes_a_grid_on_which_no_input_runs_twice(objective):
    result = minimize(objective("{k:6.2f}"), [1.0])
    assert result.x.tolist() == [0.31]
    assert len(set(written())) == len(written()) == result.nfev


def test_a_value_that_overflows_its_field_is_not_run(objective):
    with pytest.raises(CommandError, match=r"needs 7 characters, and its field \{k:6.2f\} has 6"):
        objective("{k:6.2f}")([-100])
    assert not Path("log").exists()


@pytest.mark.parametrize(
    ("bad", "right"),
    [
        *[("10", "10.3e"), ("F10.4", "10.4f"), ("%10.4f", "10.4f"), ("10.4", "10.4f")],
        *[("ES12.5", "12.5e"), ("D20.12", "20.12e"), ("%-8.3lg", "<8.3g"), ("5d", "5.0f")],
    ],
)
def test_a_bad_format_is_named_with_the_right_spelling(objective, bad, right):
    with pytest.raises(
        ValueError, match=re.escape(f"{bad!r}, which is not one. Write {{k:{right}}}")
    ):
        objective(f"{{k:{bad}}}")
    objective(f"{{k:{right}}}")([1.0])


def test_a_bad_format_is_noticed_beside_a_good_one_but_a_programs_own_braces_stay(objective):
    with pytest.raises(ValueError, match="not one"):
        objective("{k} {k:F10.4}")
    objective("{k} {k: 3} {k:{k}}")([1.0])
    assert written() == ["1.0", "{k:", "3}", "{k:1.0}"]


def test_of_two_formats_the_coarser_counts(objective):
    with pytest.warns(RuntimeWarning, match="each writes exactly"):
        fun = objective("{k} {k:.1f}")
    minimize(fun, [1.0], max_evals=4)
    assert written()[::2] == written()[1::2]
