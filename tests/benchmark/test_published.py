"""The preset for PEtab problems, on a decay towards a level whose solution is known."""

import sys

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

from dfo_engine.benchmark import read_store
from dfo_engine.benchmark.comparison import compare
from dfo_engine.benchmark.peers import PETAB_PEERS, load_peer
from dfo_engine.benchmark.presets import PRESETS
from dfo_engine.benchmark.published import load_calibration, problem_folders
from dfo_engine.benchmark.run import execute
from dfo_engine.benchmark.variants import Instance
from dfo_engine.cli import main

for library in "petab", "roadrunner", "dfols":
    pytest.importorskip(library)

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:petab")  # its use of pandas

# A' = inflow - k A, from A = 2 a0, in a volume that is not 1.
SBML = """<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model id="tank">
<listOfCompartments><compartment id="cell" size="2"/></listOfCompartments>
<listOfSpecies><species id="A" compartment="cell" initialConcentration="9"/></listOfSpecies>
<listOfParameters>
  <parameter id="k" value="9"/><parameter id="a0" value="9"/><parameter id="inflow" value="9"/>
</listOfParameters>
<listOfInitialAssignments><initialAssignment symbol="A">
  <math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><cn>2</cn><ci>a0</ci></apply></math>
</initialAssignment></listOfInitialAssignments>
<listOfReactions><reaction id="net">
  <listOfProducts><speciesReference species="A"/></listOfProducts>
  <kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML"><apply><times/><ci>cell</ci>
    <apply><minus/><ci>inflow</ci><apply><times/><ci>k</ci><ci>A</ci></apply></apply>
  </apply></math></kineticLaw>
</reaction></listOfReactions>
</model></sbml>
"""
TABLES = {
    "parameters": """parameterId parameterScale lowerBound upperBound nominalValue estimate
        k log10 0.3 100 0.5 1
        a0 log 0.01 100 1.5 1
        feed lin -10 10 2 1
        gain log10 0.1 10 3 0
        sd log10 0.01 10 0.2 1""",
    "experimentalCondition": """conditionId inflow A
        closed 0 NaN
        fed feed NaN
        dosed 0 5""",
    "observables": """observableId observableFormula noiseFormula observableTransformation
        level observableParameter1_level*A noiseParameter1_level+0.1*level lin
        logged A+time 0.05 log10""",
    "measurementData": "observableId preequilibrationConditionId simulationConditionId time "
    """measurement observableParameters noiseParameters
        level - closed 2 3.1 gain sd
        level - closed 0 3.3 1 0.4
        logged - closed 1 2.7 - -
        level - fed inf 12.5 gain sd
        level fed closed 1 7.0 gain sd
        level fed dosed 1 9.6 gain sd""",
}
YAML = """format_version: 1
parameter_file: parameters.tsv
problems:
- sbml_files: [model.xml]
  condition_files: [experimentalCondition.tsv]
  measurement_files: [measurementData.tsv]
  observable_files: [observables.tsv]
"""


def solution(k, a0, feed):
    left = np.exp(-k)
    logged = np.log10(2 * a0 * left + 1)
    return np.array(
        [6 * a0 * left**2, 2 * a0, logged, 3 * feed / k, 3 * feed / k * left, 15 * left]
    )


def write(folder, yaml=None):
    folder.mkdir(parents=True)
    suffix = "" if yaml else f"_{folder.name}"
    (folder / f"model{suffix}.xml").write_text(SBML)
    for kind, table in TABLES.items():
        rows = [["" if cell == "-" else cell for cell in row.split()] for row in table.splitlines()]
        (folder / f"{kind}{suffix}.tsv").write_text("\n".join(map("\t".join, rows)) + "\n")
    if yaml:
        (folder / yaml).write_text(YAML)
    return folder


def bench(path, line=""):
    output = path.parent / "out"
    return main(
        ["bench", "petab", str(path), "--jobs", "1", "--output", str(output), *line.split()]
    )


@pytest.mark.parametrize("yaml", [None, "Tank_2020.yaml", "problem.yaml"])
def test_outputs_follow_conditions_steady_states_and_placeholders(tmp_path, yaml):
    fit, scales = load_calibration(write(tmp_path / "Tank_2020", yaml))
    assert scales == ["log10", "log", "lin"]  # neither the fixed gain nor the noise's sd
    for x in fit.x0, np.array([1.1, 0.4, 3.0]):
        assert fit.model(x) == pytest.approx(solution(*x), rel=1e-6)
    assert fit.data == pytest.approx([3.1, 3.3, np.log10(2.7), 12.5, 7.0, 9.6])
    sigma = np.array([0.2, 0.4, 0, 0.2, 0.2, 0.2]) + 0.1 * solution(0.5, 1.5, 2)
    sigma[2] = 0.05
    assert fit.sigma == pytest.approx(sigma, rel=1e-6)


def test_a_point_has_one_value_and_fails_as_nan(tmp_path):
    fit, _ = load_calibration(write(tmp_path / "Tank_2020"))
    first = fit.model(fit.x0)
    assert np.isnan(fit.model(np.array([-1e3, 1.0, 1.0]))).all()
    assert (fit.model(fit.x0) == first).all()


def test_starts_are_seeded_near_the_published_values_and_in_the_box(tmp_path):
    calibration = load_calibration(write(tmp_path / "Tank_2020"))
    starts = np.array([fit.x0 for seed in (*range(9), 0) for fit in calibration.starts(seed)])
    assert len(np.unique(starts, axis=0)) == len(starts) - 3 == 27
    assert 2 < np.exp(abs(np.log(starts / [0.5, 1.5, 2]))).max() <= 3
    assert starts[:, 0].min() > 0.3


def test_dfo_ls_steps_in_the_authors_scales():
    points = []

    def fun(x):
        points.append(x)
        return x - 2

    x0 = np.array([1.0, 0.02, 5.0])
    box = np.array([0.01, 0.01, 4]), np.array([50, 50, 6])
    instance = Instance(fun, x0, box=box, options={"log": [True, True, False]})
    execute(
        load_peer("dfo-ls", PETAB_PEERS), instance, 1, 1, solver="", problem="", variant="", seed=0
    )
    assert np.diag(points[2:5] / x0) == pytest.approx([10**0.1, 10**0.1, 5.2 / 5])


def test_problems_are_found_in_a_clone_a_folder_or_alone(tmp_path):
    models = tmp_path / "Benchmark-Models"
    tank, vat = write(models / "Tank_2020", "Tank_2020.yaml"), write(models / "Vat_2021")
    (models / "notes").mkdir()
    (models / "README.md").touch()
    assert problem_folders(tmp_path) == problem_folders(models) == [tank, vat]
    assert problem_folders(vat) == problem_folders(tmp_path, ["Vat"]) == [vat]


def test_a_success_is_false_if_a_hundredth_of_the_cost_was_left(tmp_path):
    def stay(fun, x0):
        return OptimizeResult(x=x0, success=True)

    preset = PRESETS["petab"]
    problems = preset.load(None, write(tmp_path / "Tank_2020"), None)
    solvers = {"stay": stay, "ours": "dfo_engine"}
    study = compare(preset, solvers, problems, rows=["rtol-1e-8"], peers=[])["rtol-1e-8"]
    assert study.false_successes() == {"stay": study.problems, "ours": []}
    assert study.solved() == {"stay": 0, "ours": 3}


def test_command_compares_skips_with_a_reason_and_notices_an_edit(tmp_path, capsys):
    models = tmp_path / "models"
    tank = write(models / "Tank_2020")
    (write(models / "Torn_2021") / "observables_Torn_2021.tsv").unlink()
    assert bench(models, "--budget 30 --no-figures --rows rtol-1e-6") == 0
    first = capsys.readouterr().out
    solved = {line.split()[0]: line.split()[2] for line in first.splitlines()[5:8]}
    assert solved == dict.fromkeys(["dfo_engine", *PRESETS["petab"].rows["rtol-1e-6"].peers], "3/3")
    assert "both solve" in first and "dfo-ls/noise" in first
    assert "Skipped Torn_2021" in first and "observables_Torn_2021.tsv" in first
    runs = read_store(tmp_path / "out" / "store")
    assert len(runs) == 9 and not any(run.error or run.n_outside for run in runs)
    assert bench(models, "--budget 30 --no-figures --rows rtol-1e-6 --stored-only") == 0
    assert capsys.readouterr().out == first
    (tank / "model_Tank_2020.xml").write_text(SBML.replace("<cn>2<", "<cn>2.1<"))
    assert bench(models, "--budget 30 --no-figures --rows rtol-1e-6 --stored-only") == 2


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("--problems Vat", "has Tank_2020"),
        ("--rows loose", "rtol-1e-8, rtol-1e-6"),
        ("--max-n 2", "it has 3 parameters"),
        ("--max-n 2", "No problem could be run."),
        ("--peers trf", "choose from dfo-ls"),
    ],
)
def test_bad_input_is_one_message(tmp_path, line, message, capsys):
    assert bench(write(tmp_path / "Tank_2020"), line) == 2
    assert message in capsys.readouterr().err


def test_a_missing_or_misplaced_path_is_explained(tmp_path, capsys):
    for words, message in [
        (["petab"], "needs PATH"),
        (["petab", str(tmp_path / "nowhere")], "holds no PEtab problem"),
        (["fits", "nist"], "only `bench petab` takes a path"),
    ]:
        assert main(["bench", *words]) == 2
        assert message in capsys.readouterr().err


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "roadrunner", None)
    assert bench(write(tmp_path / "Tank_2020")) == 2
    assert "'petab' extra. Run: pip install libroadrunner" in capsys.readouterr().err
