import os
import re
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from distributed import Client
from scipy.optimize import NonlinearConstraint

from dfo_engine import CommandObjective, least_squares
from dfo_engine.external import CommandError
from dfo_engine.external.failures import tally

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the simulators are sh scripts")

# Logs its arguments, and prints heat * k * t + offset at the times 0, 1 and 2.
SIMULATOR = r"""
echo "$*" >> "$(dirname "$0")/calls"
[ -e "$(dirname "$0")/first.sh" ] && . "$(dirname "$0")/first.sh"
awk "BEGIN { for (t = 0; t < 3; t++) printf \"%d %.17g\n\", t, $1 * $2 * t + $3 }"
echo "slope = $2" > log
"""
COMMAND = ["sh", "sim.sh", "{heat}", "{k}", "{offset}"]
START = {"k": 1.0, "a": 0.5, "b": 0.5}


@pytest.fixture(autouse=True)
def simulator(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sim.sh").write_text(SIMULATOR)


def experiment(name, heat, offset, target, **more):
    compare = [{"output": {"column": 2}, "target": target}]
    return {"name": name, "values": {"heat": heat, "offset": offset}, "compare": compare, **more}


def objective(command=COMMAND, warm=(), **options):
    """The data are those of k = 3, a = 1 and b = -2."""
    tables = [experiment("cold", 1, "{a}", [1, 4, 7]), experiment("warm", 2, "{b}", [-2, 4, 10])]
    tables[1].update(warm)
    return CommandObjective(command, list(START), experiments=tables, workdir="runs", **options)


def calls():
    return Path("calls").read_text().splitlines()


def test_each_experiment_has_its_values_and_its_series():
    fun = objective(outputs={"slope": {"file": "log", "pattern": "slope"}})
    residuals, outputs = fun({"k": 1, "a": 1, "b": 0})
    assert residuals.tolist() == [0, -2, -4, 2, -2, -6]
    assert outputs == {"cold.slope": 1, "warm.slope": 1}
    assert calls() == ["1 1.0 1.0", "2 1.0 0.0"]
    series = [each.series for each in fun.comparisons]
    assert [(s.experiment, s.name) for s in series] == [
        ("cold", "cold: series 1"),
        ("warm", "warm: series 1"),
    ]


@pytest.mark.parametrize("evaluator", ["serial", "joblib", "threads", "dask"])
def test_no_experiment_runs_again_for_a_parameter_that_it_does_not_use(evaluator):
    def fit(evaluator):
        return least_squares(objective(), START, evaluator=evaluator, workers=2, noise=0)

    if evaluator == "dask":
        with Client(
            n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as dask:
            result = fit(dask)
    else:
        with ThreadPoolExecutor(2) as threads:
            result = fit(threads if evaluator == "threads" else evaluator)
    assert result.success and result.x == pytest.approx([3, 1, -2])
    assert max(Counter(calls()).values()) == 1 and len(calls()) < 2 * result.nfev
    np.testing.assert_array_equal(result.history.x, fit("serial").history.x)
    fun = objective()
    np.testing.assert_array_equal(result.history.residuals, list(map(fun, result.history.x)))


def test_a_resumed_run_repeats_no_experiment():
    for budget in range(1, 5):
        least_squares(objective(), START, noise=0, journal="j", max_evals=budget)
    assert len(calls()) == len(set(calls())) == 6  # the start, k in both, a in one and b in one


def test_the_experiments_of_one_point_run_at_once():
    Path("first.sh").write_text('until [ "$(wc -l < "$(dirname "$0")/calls")" -gt 1 ]; do :; done')
    assert least_squares(objective(), START, workers=2, max_evals=1, timeout=60).n_failed == 0


def test_a_point_that_has_begun_is_completed_when_time_runs_out():
    fit = least_squares(objective(), START, max_time=1e-9)
    assert fit.nfev == 1 and len(calls()) == 2


def test_a_repeated_point_runs_again_with_a_seed_for_each_experiment():
    def repeat(x, fx, context):
        yield np.array([x, x])

    least_squares(objective([*COMMAND, "{seed}"]), START, method=repeat)
    assert len({line.split()[-1] for line in calls()}) == 6


def test_a_failure_names_its_experiment_and_spares_the_others():
    Path("first.sh").write_text('[ "$1" = 1 ] && echo frozen >&2 && exit 3')
    with pytest.raises(CommandError, match=r"in experiment 'cold', sh exited with code 3.*frozen"):
        least_squares(objective(), START)
    assert len(calls()) == 1


def test_quick_experiments_do_not_time_out_a_slow_one():
    Path("first.sh").write_text('[ "$1" = 2 ] && sleep 1.2')
    quick = [experiment(f"quick {k}", 1, "{a}", [1, 4, 7]) for k in range(3)]
    tables = [*quick, experiment("slow", 2, "{b}", [-2, 4, 10])]
    fun = CommandObjective(COMMAND, list(START), experiments=tables)
    assert least_squares(fun, START, timeout="10x", max_evals=2).n_failed == 0


def test_limits_hold_for_outputs_and_functions_of_a_study_with_experiments():
    fit = least_squares(
        objective(outputs={"slope": {"file": "log", "pattern": "slope"}}),
        START,
        output_bounds={"warm.slope": (None, 2.5)},
        constraints=NonlinearConstraint(lambda p: p["a"] ** 2, 0, 1),
    )
    assert fit.params == pytest.approx({"k": 2.5, "a": 1, "b": -1}, abs=2e-3)


def test_an_experiment_brings_its_own_files_and_may_fix_a_parameter():
    Path("deck.template").write_text("{k:6.2f} {label} {day}\n")
    Path("other").write_text("{k:6.2f} {extra}\n")
    Path("rain-1.txt").write_text("7\n")
    compare = [{"output": {"pattern": "^"}, "target": 0}]
    tables = [
        {"name": "a", "values": {"label": "x y", "day": "2024-03-31", "rain": "rain-1.txt"}},
        {"name": "b", "values": {"k": 0, "rain": "deck", "extra": "{q}"}},
    ]
    tables[1]["templates"] = {"deck": "other"}
    tables = [each | {"compare": compare} for each in tables]
    script = 'cat deck >> "$LOG"; head -c 6 "$1" | tr -d "\\n"'
    fun = CommandObjective(
        ["sh", "-c", script, "sh", "{rain}"],
        ["k", "q"],
        templates="deck.template",
        experiments=tables,
        env={"LOG": os.path.abspath("calls")},
    )
    assert fun([1.5, 4]).tolist() == [7, 0]
    assert calls() == ["  1.50 x y 2024-03-31", "  0.00 4.0"]
    assert fun.uses.tolist() == [[True, False], [False, True]]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"warm": {"name": "cold"}}, "an earlier one has that name"),
        ({"warm": {"name": 3}}, "experiment 2: name is 3"),
        ({"warm": {"valeus": {}}}, "experiment 'warm': unknown key 'valeus'. Did you mean"),
        ({"warm": {"values": {"offset": "{b}"}}}, "{heat} has no value here"),
        ({"warm": {"values": {"haet": 2, "offset": "{b}"}}}, "Did you mean 'heat'?"),
        ({"warm": {"values": {"heat": 2, "offset": "{c}"}}}, "names no parameter"),
        ({"warm": {"values": {"heat": 2, "offset": 0}}}, "'b' never reaches the program"),
        ({"warm": {"values": {"heat": [2], "offset": 0}}}, "a table of numbers, text or dates"),
        ({"warm": {"files": ["absent"]}}, "experiment 'warm': files names 'absent'"),
        ({"command": [*COMMAND, "{heat:F8.3}"]}, "Write {heat:8.3f}"),
        ({"compare": [{"output": {}, "target": 1}]}, "[[experiment.compare]]"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(options, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        objective(**options)


def test_steps_run_in_one_directory_and_may_build_a_program():
    Path("model").write_text("#!/bin/sh\necho stale\n")
    Path("build.sh").write_text('printf "#!/bin/sh\\necho $1" > "$2"; chmod +x "$2"')
    assert CommandObjective([["sh", "build.sh", "{k}", "model"], "./model"], ["k"])([2]) == 2
    assert "stale" in Path("model").read_text()


def test_a_failure_names_its_step_and_quotes_that_step_alone():
    Path("solve.sh").write_text("echo diverged; exit 4")
    steps = [["sh", "-c", "echo meshed {k} >&2"], ["sh", "solve.sh"], ["touch", "../third"]]
    with pytest.raises(CommandError) as caught:
        CommandObjective(steps, ["k"], workdir="runs")([1])
    assert "step 2 (sh solve.sh) exited with code 4. End of its output: diverged" in str(
        caught.value
    )
    assert "meshed" not in str(caught.value) and not Path("runs/third").exists()


def test_one_timeout_covers_all_steps():
    steps = [["sleep", "{k}"]] * 20
    with pytest.raises(TimeoutError, match=r"step \d+ \(sleep\) timed out after 1 s"):
        CommandObjective(steps, ["k"], workdir="runs").with_timeout(1)([0.4])


@pytest.mark.parametrize("content", ["", "echo nothing > out;"], ids=["no file", "no value"])
@pytest.mark.parametrize(
    "keys",
    [
        {"result_file": "out"},
        {"compare": [{"output": {"file": "out", "column": 1}, "target": [1, 2]}]},
        {"pattern": "k", "outputs": {"peak": {"file": "out"}}},
    ],
)
def test_a_run_that_lacks_its_output_shows_what_it_printed(keys, content):
    script = content + "echo k {k}; echo no licence; echo a warning >&2"
    with pytest.raises(CommandError, match=r"stderr: a warning End of its output: .*no licence"):
        CommandObjective(["sh", "-c", script], ["k"], workdir="runs", **keys)([1])


def test_failures_are_counted_by_cause_whatever_their_numbers_and_directories():
    def reason(code, text, directory):
        return f"CommandError: sim exited with code {code}. End of stderr: a | {text} (files kept in /{directory})"  # noqa: E501

    reasons = [reason(1, "no licence", "u"), reason(2, "cell 17 has volume -1e-3", "v")]
    reasons += [reason(2, "cell 4 has volume 0.0", "w"), reason(3, "no licence", "x")]
    assert tally([*reasons, "ZeroDivisionError: division by zero"]) == [
        ("sim exited with code 2: cell 17 has volume -1e-3", 2),
        ("sim exited with code 1: no licence", 1),
        ("sim exited with code 3: no licence", 1),
        ("ZeroDivisionError: division by zero", 1),
    ]
