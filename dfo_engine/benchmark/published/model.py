"""A PEtab problem as a function from its estimated parameters to its simulated measurements."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from dfo_engine._extras import require
from dfo_engine._types import Vector

ATOL_PER_RTOL = 1e-4  # small concentrations matter in these models, often in logarithms
STEADY_TIME = 1e7  # stands for a steady state; a stiff solver gets there in few steps

#: Numbers, or the names of parameters in the parameter table, by the symbol that they set.
Settings: TypeAlias = dict[str, float | str]


def _main_file(folder: Path) -> Path | None:
    """Return a problem's YAML file, or else its model under the collection's usual name."""
    names = f"{folder.name}.yaml", "problem.yaml", f"model_{folder.name}.xml"
    return next((folder / name for name in names if (folder / name).is_file()), None)


def problem_folders(path: Path, names: Iterable[str] | None = None) -> list[Path]:
    """Return the problems in a clone of the collection, in a folder of them, or at `path`."""
    root = path / "Benchmark-Models" if (path / "Benchmark-Models").is_dir() else path
    candidates = [root.resolve()] if _main_file(root.resolve()) else sorted(root.glob("*"))
    folders = [folder for folder in candidates if _main_file(folder)]
    if not folders:
        raise ValueError(
            f"{path} holds no PEtab problem; give a clone of "
            "https://github.com/Benchmarking-Initiative/Benchmark-Models-PEtab, "
            "or a folder of its problems' folders."
        )
    chosen: set[Path] = set()
    for name in names or ():
        if not (found := {f for f in folders if name in (f.name, f.name.partition("_")[0])}):
            known = ", ".join(folder.name for folder in folders)
            raise ValueError(f"problems holds {name!r}; {path} has {known}.")
        chosen |= found
    return sorted(chosen or folders)


def _read_problem(folder: Path) -> Any:
    petab, name = require("petab.v1", "petab"), folder.name
    if (file := _main_file(folder)) and file.suffix == ".yaml":
        return petab.Problem.from_yaml(file)
    return petab.Problem(
        model=petab.models.sbml_model.SbmlModel.from_file(folder / f"model_{name}.xml"),
        condition_df=petab.get_condition_df(folder / f"experimentalCondition_{name}.tsv"),
        measurement_df=petab.get_measurement_df(folder / f"measurementData_{name}.tsv"),
        parameter_df=petab.get_parameter_df(folder / f"parameters_{name}.tsv"),
        observable_df=petab.get_observable_df(folder / f"observables_{name}.tsv"),
    )


def _number(setting: float | str, values: Mapping[str, float]) -> float:
    return values[setting] if isinstance(setting, str) else setting


class _Simulator:
    """An SBML model in libroadrunner, whose initial assignments follow the settings."""

    def __init__(self, sbml: Any, rtol: float) -> None:
        self._sbml, self._rtol = sbml, rtol
        self._compiled: dict[tuple[str, ...], Any] = {}
        symbols = [*sbml.getListOfSpecies(), *sbml.getListOfParameters()]
        symbols += sbml.getListOfCompartments()
        self._changing = [
            symbol.getId()
            for symbol in reversed(symbols)  # volumes before the concentrations in them
            if not symbol.getConstant() and not sbml.getAssignmentRule(symbol.getId())
            if sbml.getSpecies(symbol.getId()) or sbml.getRateRule(symbol.getId())
        ]

    def _selection(self, symbol: str) -> str:
        species = self._sbml.getSpecies(symbol)
        return f"[{symbol}]" if species and not species.getHasOnlySubstanceUnits() else symbol

    def _compile(self, symbols: tuple[str, ...]) -> Any:
        """Return a model in which each symbol starts at a parameter of its own.

        Those can be set without compiling again, and SBML's rules then give all that follows.
        """
        libsbml, roadrunner = require("libsbml", "petab"), require("roadrunner", "petab")
        roadrunner.Logger.setLevel(roadrunner.Logger.LOG_FATAL)
        document = self._sbml.getSBMLDocument().clone()
        sbml = document.getModel()
        for symbol in symbols:
            parameter = sbml.createParameter()
            parameter.setId(f"_start_{symbol}")
            parameter.setConstant(True)
            parameter.setValue(1.0)
            sbml.removeInitialAssignment(symbol)
            assignment = sbml.createInitialAssignment()
            assignment.setSymbol(symbol)
            assignment.setMath(libsbml.parseL3Formula(parameter.getId()))
        return roadrunner.RoadRunner(libsbml.writeSBMLToString(document))

    def run(
        self, settings: dict[str, float], state: dict[str, float], times: Vector, wanted: list[str]
    ) -> dict[str, Vector]:
        """Return the `wanted` symbols at `times`, from `state` where the settings leave it open."""
        if (symbols := tuple(settings)) not in self._compiled:
            self._compiled[symbols] = self._compile(symbols)
        runner = self._compiled[symbols]
        for symbol, value in settings.items():
            runner.model[f"init(_start_{symbol})"] = float(value)
        runner.resetAll()
        for symbol in (symbol for symbol in state if symbol not in settings):
            runner.model[self._selection(symbol)] = state[symbol]
        runner.integrator.relative_tolerance = self._rtol
        runner.integrator.absolute_tolerance = self._rtol * ATOL_PER_RTOL
        times = np.minimum(times, max(STEADY_TIME, times[np.isfinite(times)].max(initial=0)))
        grid = np.union1d([0.0, times.max() or 1.0], times)
        table = runner.simulate(times=grid, selections=["time", *map(self._selection, wanted)])
        columns = np.array(table)[np.searchsorted(grid, times)].T
        return dict(zip(["time", *wanted], columns, strict=True))

    def steady_state(self, settings: dict[str, float]) -> dict[str, float]:
        """Return the steady state."""
        columns = self.run(settings, {}, np.array([np.inf]), self._changing)
        return {symbol: columns[symbol][0] for symbol in self._changing}


class _Formula(NamedTuple):
    """An observable's formula or its noise's, as a function of the `symbols` in it."""

    function: Callable[..., Any]
    symbols: list[str]
    placeholders: list[str]


class _Series(NamedTuple):
    """The measurements of one observable in one experiment, with each row's placeholders."""

    observable: str
    rows: Any
    placeholders: dict[str, list[float | str]]


class Model:
    """The simulated measurements of a problem, on the scales on which they are compared.

    `parameters` is the part of the parameter table that is estimated and that the simulated
    measurements depend on. It lacks the parameters of the noise.
    """

    def __init__(self, folder: Path, rtol: float) -> None:
        self._petab = require("petab.v1", "petab")
        self._problem = problem = _read_problem(folder)
        observables = problem.observable_df
        if "laplace" in list(observables.get("noiseDistribution", [])):
            raise ValueError("its noise is Laplace's, so it is no least-squares fit")
        self._simulator = _Simulator(problem.model.sbml_model, rtol)
        self._nominal = problem.parameter_df["nominalValue"].astype(float).to_dict()
        self._formulas = {
            (kind, name): self._formula(kind, name)
            for kind in ("observable", "noise")
            for name in observables.index
        }
        scales = observables.reindex(columns=["observableTransformation"]).iloc[:, 0]
        self._scales = {name: s if isinstance(s, str) else "lin" for name, s in scales.items()}
        self._table = table = problem.measurement_df.reset_index(drop=True)
        keys = table.reindex(columns=["preequilibrationConditionId", "simulationConditionId"])
        self._experiments = {
            key: [self._series(*each) for each in table.loc[rows.index].groupby("observableId")]
            for key, rows in keys.astype(object).fillna("").groupby(list(keys))
        }
        self._times = table["time"].to_numpy(float)
        self._conditions = {c: self._settings(c) for key in self._experiments for c in key if c}
        used = {value for settings in self._conditions.values() for value in settings.values()}
        for series in (each for experiment in self._experiments.values() for each in experiment):
            for symbol in self._formulas["observable", series.observable].symbols:
                used.update(series.placeholders.get(symbol, [symbol]))
        self.parameters = problem.parameter_df.query("estimate == 1 and lowerBound < upperBound")
        self.parameters = self.parameters[self.parameters.index.isin(used)]

    def _formula(self, kind: str, name: str) -> _Formula:
        text = self._problem.observable_df.loc[name, f"{kind}Formula"]
        expression = require("petab.v1.math", "petab").sympify_petab(text)
        symbols = sorted(expression.free_symbols, key=str)
        function = require("sympy", "petab").lambdify(symbols, expression, "numpy", dummify=True)
        placeholders = self._petab.get_formula_placeholders(text, name, kind)
        return _Formula(function, list(map(str, symbols)), placeholders)

    def _series(self, name: str, rows: Any) -> _Series:
        placeholders = {}
        for kind in "observable", "noise":
            for k, symbol in enumerate(self._formulas[kind, name].placeholders):
                cells = map(self._petab.split_parameter_replacement_list, rows[f"{kind}Parameters"])
                placeholders[symbol] = [cell[k] for cell in cells]
        return _Series(name, rows.index.to_numpy(), placeholders)

    def _settings(self, condition: str) -> Settings:
        """Return petab's mapping of the parameters, and the initial states that it leaves out."""
        problem = self._problem
        settings, _ = self._petab.get_parameter_mapping_for_condition(
            condition,
            is_preeq=True,  # which leaves the placeholders to `_series`, row by row
            model=problem.model,
            condition_df=problem.condition_df,
            parameter_df=problem.parameter_df,
        )
        for symbol, cell in problem.condition_df.loc[condition].items():
            if problem.model.is_state_variable(symbol) and not self._petab.is_empty(cell):
                settings[symbol] = self._petab.to_float_if_float(cell)
        return settings

    def _evaluate(self, kinds: list[str], values: dict[str, float]) -> Vector:
        """Return the last of `kinds` of formula for each measurement; noise may use the other."""
        in_model = self._problem.model.has_entity_with_id
        results = np.empty(len(self._times))

        def numbers(condition: str) -> dict[str, float]:
            return {s: _number(v, values) for s, v in self._conditions[condition].items()}

        def of_model(condition: str) -> dict[str, float]:
            return {s: v for s, v in numbers(condition).items() if in_model(s)}

        earlier = {before for before, _ in self._experiments if before}
        steady = {before: self._simulator.steady_state(of_model(before)) for before in earlier}
        for (before, condition), experiment in self._experiments.items():
            formulas = [self._formulas[k, each.observable] for each in experiment for k in kinds]
            wanted = sorted({s for formula in formulas for s in formula.symbols if in_model(s)})
            rows = np.concatenate([series.rows for series in experiment])
            times = np.unique(self._times[rows])
            found = self._simulator.run(of_model(condition), steady.get(before, {}), times, wanted)
            for name, rows, placeholders in experiment:
                at = np.searchsorted(times, self._times[rows])
                known: dict[str, Any] = values | numbers(condition)
                known |= {symbol: column[at] for symbol, column in found.items()}
                for symbol, cells in placeholders.items():
                    known[symbol] = np.array([_number(cell, values) for cell in cells])
                for kind in kinds:
                    function, symbols, _ = self._formulas[kind, name]
                    results[rows] = known[name] = function(*(known[s] for s in symbols))
        return results

    def _on_scale(self, values: Vector) -> Vector:
        scales = map(self._scales.get, self._table["observableId"])
        return np.array(list(map(self._petab.scale, values, scales)))

    def outputs(self, x: Vector) -> Vector:
        """Return the simulated measurements; NaN if the solver gives up."""
        values = self._nominal | dict(zip(self.parameters.index, x, strict=True))
        try:
            return self._on_scale(self._evaluate(["observable"], values))
        except RuntimeError:
            return np.full(len(self._times), np.nan)

    def data(self) -> Vector:
        """Return the measurements."""
        return self._on_scale(self._table["measurement"].to_numpy(float))

    def sigma(self) -> Vector:
        """Return their standard deviations at the published parameters."""
        return self._evaluate(["observable", "noise"], self._nominal)
