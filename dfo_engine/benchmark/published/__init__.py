"""Published calibrations in the PEtab format, simulated by libroadrunner."""

from dfo_engine.benchmark.published.calibration import load_calibration as load_calibration
from dfo_engine.benchmark.published.model import problem_folders as problem_folders
