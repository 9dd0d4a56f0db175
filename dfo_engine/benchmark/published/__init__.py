"""Published calibrations in the PEtab format, simulated by libroadrunner."""

from dfo_engine.benchmark.published.calibration import load_calibration
from dfo_engine.benchmark.published.model import problem_folders

__all__ = ["load_calibration", "problem_folders"]
