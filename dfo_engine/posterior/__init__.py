"""A fit's posterior, from an emulator of its residuals that fresh runs have borne out."""

from dfo_engine.posterior.calibration import Calibration, require_supported
from dfo_engine.posterior.inference import Inference
from dfo_engine.posterior.result import Posterior

__all__ = ["Calibration", "Inference", "Posterior", "require_supported"]
