"""Studies with limited outputs and linear constraints."""

import os

import pytest

from dfo_engine.external.best import ran_at

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the simulator is an sh script")

# A steel cantilever of 2 m under 10 kN.
BEAM = r"""
echo "$1 $2" >> "$(dirname "$0")/calls"
LC_ALL=C awk -v b="$1" -v h="$2" 'BEGIN {
    printf "mass = %.15g\ntip deflection: %.15g\n", 15700 * b * h, 3.2e5 / (2.1e11 * b * h ^ 3)
    print "x stress" > "stress.dat"
    for (x = 0; x < 2; x++) printf "%g %.15g\n", x, 6e4 * (2 - x) / (b * h * h) > "stress.dat"
}'
"""
STUDY = """
command = ["sh", "beam.sh", "{width}", "{height}"]
pattern = 'mass ='
constraints = ["height <= 4 * width"]

[outputs]
tip = { pattern = 'tip deflection', bounds = [-inf, 0.01] }
stress = { file = "stress.dat", column = "stress", factor = 1e-6, bounds = [-200, 200] }

[parameters]
width = { start = 0.025, bounds = [0.005, 0.5] }
height = { start = 0.1, bounds = [0.005, 0.5] }
"""


@pytest.fixture
def beam(tmp_path):
    def beam(*edits):
        text = STUDY
        for old, new in zip(edits[::2], edits[1::2], strict=True):
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "beam.sh").write_text(BEAM)
        (tmp_path / "beam.toml").write_text(text)
        return tmp_path / "beam.toml"

    return beam


def test_check_shows_each_output_beside_its_limits(cli, beam):
    done = cli("check", beam())
    rows = [" ".join(line.split()) for line in done.out.splitlines()]
    assert done.code == 0 and "Value: 39.25" in rows
    assert (
        "tip 0.06095238 <= 0.01 violated" in rows and "stress[1] 240 -200 to 200 violated" in rows
    )
    assert "height <= 4 * width 0 <= 0 active" in rows


def test_a_killed_study_resumes_to_the_lightest_beam(cli, beam, spawn, wait_until):
    study = beam()
    calls, process = study.with_name("calls"), spawn("run", study)
    wait_until(lambda: calls.exists() and calls.read_text().count("\n") > 4)
    process.kill()
    process.wait()
    assert "height <= 4 * width" in cli("show", study.with_suffix(".jsonl")).out
    done = cli("run", study, "--json")
    result, width = done.json(), (3.2e5 / 2.1e11 / 64 / 0.01) ** 0.25
    assert done.code == 0 and result["feasible"] and result["n_from_journal"] >= 4
    assert result["parameters"] == pytest.approx({"width": width, "height": 4 * width}, rel=1e-5)
    active = [each["name"] for each in result["constraints"] if each["active"]]
    assert active == ["tip", "height <= 4 * width"]
    points = [tuple(map(float, line.split())) for line in calls.read_text().splitlines()]
    assert len(points) <= result["nfev"] + 1 and all(h <= 4 * b for b, h in points)
    assert ran_at(study.with_name("beam-best"), result["parameters"])
    assert cli("show", study.with_suffix(".jsonl"), "--json").json()["outputs"] == result["outputs"]

    stricter = cli("run", beam("-200, 200", "-50, 50"), "--json").json()
    assert stricter["n_from_journal"] == result["nfev"] and stricter["success"]
    assert stricter["outputs"]["stress"] == pytest.approx([50, 25], rel=1e-5)


def test_an_infeasible_study_has_its_own_exit_code(cli, beam):
    done = cli("run", beam("0.005, 0.5", "0.005, 0.1", "0.01]", "0.001]"))
    assert (
        done.code == 5 and "Least violating parameters" in done.out and "Best value" not in done.out
    )
    assert "infeasible by" in done.err


def test_an_output_that_is_missing_fails_the_point(cli, beam):
    done = cli("check", beam("tip deflection", "sag"))
    assert done.code == 1 and "gave no value for tip in its output: nothing matches" in done.err


def test_a_journal_is_set_aside_once_an_output_is_read_otherwise(cli, beam):
    assert cli("run", beam(), "--max-evals", 1).code == 3
    done = cli("run", beam("1e-6", "1e-3"), "--max-evals", 1)
    assert "before a change to how stress is read" in done.err and "afresh" in done.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[-200, 200]", "[200, -200]", "outputs.stress.bounds is [200, -200], which holds no"),
        ("[-inf, 0.01]", "0.01", "it must be [lower, upper], with -inf or inf"),
        ("[-inf, 0.01]", "[nan, 0.01]", "it must be [lower, upper]"),
        ("bounds = [-inf, 0.01]", "max = 0.01", "Did you mean 'bounds'?"),
        ("pattern = 'tip deflection',", "", "outputs.tip does not say where it stands"),
        ("'tip deflection'", "'(a)(b)'", "outputs.tip.pattern '(a)(b)' has 2 groups"),
        ("'tip deflection'", r'"tip\b"', "outputs.tip.pattern holds a control character"),
        ("column =", "after =", "give outputs.stress.column too"),
        ("[outputs]", "[outputs]\nsag = 0.01", "write it as sag = { pattern"),
        ("[outputs]", "[outputs]\nworkers = 2", "workers stands below [outputs]"),
        ("4 * width", "4 * widht", "Did you mean 'width'?"),
        ('["height <= 4 * width"]', "[[1, -4]]", "a list of linear constraints in quotes"),
    ],
)
def test_mistakes_are_refused_before_any_run(cli, beam, old, new, message):
    done = cli("run", study := beam(old, new))
    assert done.code == 2 and message in done.err and not study.with_name("calls").exists()
