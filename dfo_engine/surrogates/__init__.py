"""Models of the objective, as scikit-learn regressors that also learn from gradients."""

from dfo_engine.surrogates.kernel import KernelSurrogate
from dfo_engine.surrogates.mlp import MLPSurrogate
from dfo_engine.surrogates.rbf import RBFSurrogate

__all__ = ["KernelSurrogate", "MLPSurrogate", "RBFSurrogate"]
