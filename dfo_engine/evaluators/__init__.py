"""Back ends that turn points into outcomes."""

from dfo_engine.evaluators.dask import DaskEvaluator
from dfo_engine.evaluators.joblib import JoblibEvaluator
from dfo_engine.evaluators.serial import SerialEvaluator

__all__ = ["DaskEvaluator", "JoblibEvaluator", "SerialEvaluator"]
