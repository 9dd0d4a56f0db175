"""A fit's posterior, from an emulator of its residuals that fresh runs have borne out."""

from dfo_engine.posterior.calibration import Calibration as Calibration
from dfo_engine.posterior.calibration import require_supported as require_supported
from dfo_engine.posterior.inference import Inference as Inference
from dfo_engine.posterior.result import Posterior

__all__ = ["Posterior"]
