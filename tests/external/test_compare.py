import math
import os
import re
from pathlib import Path

import numpy as np
import pytest

from dfo_engine import CommandObjective, JournalError, least_squares, load_journal
from dfo_engine.external import CommandError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the simulators are sh scripts")

# The level is k times the time, at the times 0, 1 and 2.
LINE = (
    'awk "BEGIN { print \\"t y\\"; for (t = 0; t < 3; t++) printf \\"%d %.17g\\n\\", t, $1 * t }"'
)
SERIES = {
    "output": {"column": "y", "along": "t"},
    "data": {"file": "data.csv", "column": "level", "along": "time"},
}


@pytest.fixture(autouse=True)
def data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def data(rows):
        Path("data.csv").write_text("time,level,error\n" + rows.replace(" ", "\n"))

    data("0.5,1,0.5 2,4,2")
    return data


def objective(*compare, script=LINE, **options):
    command = ["sh", "-c", script, "sh", "{k}"]
    return CommandObjective(command, ["k"], compare=compare or [SERIES], workdir="runs", **options)


def printing(rows, **keys):
    return objective(SERIES | keys, script=f"printf 't y\\n{rows}\\n'".replace(";", "\\n"))


@pytest.mark.parametrize(
    ("keys", "residuals"),
    [
        ({}, [0.5, 2]),
        ({"sigma": 0.25}, [2, 8]),
        ({"sigma": "10%"}, [5, 5]),
        ({"sigma": "error"}, [1, 1]),
        ({"sigma": {"column": 3}}, [1, 1]),
        ({"log": True}, [math.log(1.5)] * 2),
        ({"log": True, "sigma": "10 %"}, [10 * math.log(1.5)] * 2),
        ({"log": True, "sigma": "error"}, [2 * math.log(1.5)] * 2),
        ({"output": SERIES["output"] | {"factor": -1}}, [-2.5, -10]),
        ({"data": SERIES["data"] | {"factor": 2}, "sigma": "error"}, [-0.5, -0.5]),
    ],
)
def test_residuals_are_output_minus_data_over_sigma(keys, residuals):
    assert objective(SERIES | keys)([3]) == pytest.approx(residuals)


def test_series_and_single_numbers_make_one_vector():
    peak = {"output": {"file": "log", "pattern": "peak ="}, "target": 5, "sigma": 0.5}
    in_order = {"output": {"column": 2}, "target": [1, 1, 1]}
    fun = objective(SERIES, peak, in_order, script=f'{LINE}; echo "peak = $1" > log')
    assert fun({"k": 3}) == pytest.approx([0.5, 2, -4, -1, 2, 5])
    assert [each.series.name for each in fun.comparisons] == ["level", "peak", "series 3"]


@pytest.mark.parametrize(
    ("rows", "keys", "residuals"),
    [
        ("2 6;1 3;0 0", {}, [0.5, 2]),
        ("0 0;1 2;1 9;1.9999999 4", {}, [0, 0]),
        ("2 5;7 0;0.5 2", {}, [1, 1]),
        ("0.5 1;1 NaN;2 4;3 ****", {}, [0, 0]),
        ("0 0.01;1 100;2 4", {"log": True}, [0, 0]),
    ],
    ids=["falling", "jump and rounding", "unordered", "unused NaN", "geometric"],
)
def test_the_output_is_taken_at_the_datas_positions(rows, keys, residuals):
    assert printing(rows, **keys)([0]) == pytest.approx(residuals)


def test_a_loop_is_paired_row_for_row(data):
    data("0,0 1,2 0,1")
    assert printing("0 1;1 1;0 1")([0]).tolist() == [1, -1, 0]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("0 0;1.999 4", {}, "goes from 0 to 1.999, but there are data at 2, and nothing is extrap"),
        ("0.6 0;3 4", {}, "data at 0.5"),
        ("0 0;3 4;0 1;3 5", {}, "line 4: the positions turn back"),
        ("0 0;1 NaN;3 4", {}, "level is nan at time = 0.5"),
        ("0 -1;3 -4", {"log": True}, "factor = -1"),
        ("", {}, "no rows of numbers"),
        ("0 0", {"output": {"file": "out", "column": 2, "along": 1}}, "left no readable out"),
        ("0 1", {"output": {"column": 2}, "data": {"file": "data.csv", "column": 2}}, "has 1 rows"),
    ],
)
def test_an_output_that_cannot_be_compared_fails_its_point(rows, keys, message):
    with pytest.raises(CommandError, match=re.escape(message)):
        printing(rows, **keys)([0])
    assert len(list(Path("runs").iterdir())) == 1


def test_missing_measurements_are_skipped_and_counted(data):
    data("0,n/a 1,-999 2,4")
    measured = SERIES["data"] | {"missing": -999}
    with pytest.warns(RuntimeWarning, match=r"data.csv: 2 of 3 .* skipped \(lines 2, 3\)"):
        assert objective(SERIES | {"data": measured})([3]).tolist() == [2]
    del measured["along"]
    with pytest.warns(RuntimeWarning, match="2 of 3"):
        assert objective({"output": {"column": "y"}, "data": measured})([3]).tolist() == [2]


@pytest.mark.parametrize(
    ("rows", "keys", "message"),
    [
        ("1,1 2,x", {}, "data.csv, line 3: 'x'"),
        ("1,1 2,inf", {}, "data.csv, line 3: a number is infinite"),
        ("1,1 2,0", {"log": True}, "line 3: 0 has no logarithm"),
        ("1,1 2,0", {"sigma": "3%"}, "line 3: 3% of 0"),
        ("1,1,1 2,1,", {"sigma": "error"}, "line 3: sigma must be a positive"),
        ("1, 2,", {}, "column 'level' has no values"),
        ("1,1", {"sigma": "eror"}, "Did you mean 'error'?"),
        ("1,1", {"sigma": 0}, "sigma is 0"),
        ("1,1", {"sigma": "2,5%"}, "sigma is '2,5%'"),
        ("1,1", {"sigma": 1, "log": True}, 'such as "2%"'),
        ("1,1", {"sgima": 1}, "Did you mean 'sigma'?"),
        ("1,1", {"target": 1}, "either data"),
        ("1,1", {"data": 1.5}, "use target"),
        ("1,1", {"data": {"file": "absent", "column": 1, "along": 2}}, "cannot read data.file"),
        ("1,1", {"output": {"column": 2}}, "along must stand in both"),
        ("1,1", {"output": {"column": 0}}, "its number from 1"),
        ("1,1", {"output": {"pattern": "y"}}, "output.column is missing"),
        ("1,1", {"output": {"pattern": "(y)", "column": 1, "along": 2}}, "has no group 2"),
        ("1,1", {"output": SERIES["output"] | {"file": "/tmp/out"}}, "own directory"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(data, rows, keys, message):
    data(rows)
    with pytest.raises(ValueError, match=re.escape(message)):
        objective(SERIES | keys)


def test_an_old_output_among_the_inputs_is_not_read():
    Path("out").write_text("t y\n0 0\n2 4\n")
    series = SERIES | {"output": SERIES["output"] | {"file": "out"}}
    with pytest.raises(CommandError, match="left no readable out"):
        objective(series, script="true", files=["out"])([1])


def test_a_journal_outlives_a_new_sigma_but_not_new_data(data):
    def fit(sigma):
        return least_squares(objective(SERIES | {"sigma": sigma}), [3.0], max_evals=1, journal="j")

    assert fit(0.5).fun.tolist() == [1, 4]
    assert fit(0.25).fun.tolist() == load_journal("j").fun.tolist() == [2, 8]
    np.testing.assert_array_equal(load_journal("j").series[0].data, [1, 4])
    data("0.5,1 2,4.1")
    with pytest.raises(JournalError, match="another problem"):
        fit(0.25)


def test_sigma_is_not_taken_twice():
    with pytest.raises(ValueError, match="give each series its own"):
        least_squares(objective(), [3.0], sigma=1)
