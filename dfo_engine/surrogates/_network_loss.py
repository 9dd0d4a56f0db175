"""The training loss of a network with one hidden layer, and its gradient in the weights."""

import numpy as np
from scipy.linalg.blas import daxpy

from dfo_engine._types import Matrix, Vector
from dfo_engine.surrogates._activations import Activation
from dfo_engine.surrogates._stencils import Stencils


def split_weights(theta: Vector, n: int) -> tuple[Matrix, Vector]:
    """Return views of the hidden layer (its last row is the bias) and the output weights.

    The output's bias is ``theta[-1]``.
    """
    layers = theta[:-1].reshape(n + 2, -1)
    return layers[:-1], layers[-1]


class NetworkLoss:
    """mean (m(x) - y)^2 + mean |grad m(x) - g|^2 + alpha |theta|^2, as a function of theta.

    The network m runs at the stencils' bases only. At a point ``base + h e_j`` it is taken to be
    ``m(base) + h dm/dx_j(base)``, so every residual is linear in the values and gradients at the
    bases. With `ungrouped` points there is no such step, and the loss is exact.
    """

    def __init__(
        self,
        activation: Activation,
        alpha: float,
        stencils: Stencils,
        y: Vector,
        rows: np.ndarray,
        gradients: Matrix,
    ) -> None:
        self._activation, self._alpha = activation, alpha
        n_bases, n = stencils.bases.shape

        # Bases at which the network's gradient is needed come first.
        moved = np.flatnonzero(stencils.step)
        sloped = np.zeros(n_bases, dtype=bool)
        sloped[stencils.base[moved]] = sloped[stencils.base[rows]] = True
        order = np.argsort(~sloped, kind="stable")
        base = np.argsort(order)[stencils.base]
        n_sloped = int(sloped.sum())

        # The outputs are one vector: the values at the bases, then the gradients row by row.
        self._outputs = np.empty(n_bases + n_sloped * n)
        self._values = self._outputs[:n_bases]
        self._slopes = self._outputs[n_bases:].reshape(n_sloped, n)
        first_slope = n_bases + n * base
        value_weight, slope_weight = len(y) ** -0.5, max(len(rows), 1) ** -0.5
        entries = [
            np.full(len(y), value_weight),
            value_weight * stencils.step[moved],
            np.full(gradients.size, slope_weight),
        ]
        residual = [np.arange(len(y)), moved, len(y) + np.arange(gradients.size)]
        output = [
            base,
            first_slope[moved] + stencils.axis[moved],
            (first_slope[rows, None] + np.arange(n)).ravel(),
        ]
        self._target = np.concatenate([value_weight * y, slope_weight * gradients.ravel()])
        # A sparse matrix from outputs to residuals. Applied by bincount, which has less overhead
        # than scipy.sparse: a tenth of a small fit.
        self._entries, self._residual, self._output = map(
            np.concatenate, (entries, residual, output)
        )
        self._twice_entries = 2 * self._entries

        # The bases with a column of ones, above room for the loss's derivative in the gradients:
        # stacked, so that one product gives both parts of the hidden layer's derivative.
        self._inputs = np.zeros((n_bases + n_sloped, n + 1))
        self._bases, self._d_slopes = self._inputs[:n_bases], self._inputs[n_bases:, :n]
        self._bases[:, :n], self._bases[:, n] = stencils.bases[order], 1

    def __call__(self, theta: Vector) -> tuple[float, Vector]:
        """Return the loss and its gradient."""
        n_bases, (n_sloped, n) = len(self._values), self._slopes.shape
        hidden, output = split_weights(theta, n)
        W = hidden[:n]

        # With z = x W + b:  m = phi(z) . w + c  and  grad m = W (phi'(z) * w).
        phi, phi1, phi2 = self._activation(self._bases.dot(hidden))
        signals = np.empty((n_bases + n_sloped, len(output)))
        d_z, gains = signals[:n_bases], signals[n_bases:]
        phi1_sloped = phi1[:n_sloped]
        np.add(phi.dot(output), theta[-1], out=self._values)
        np.multiply(phi1_sloped, output, out=gains)
        gains.dot(W.T, out=self._slopes)

        terms = self._entries * self._outputs[self._output]
        residuals = np.bincount(self._residual, terms) - self._target
        loss = residuals.dot(residuals) + self._alpha * theta.dot(theta)

        # Backwards; d_u is the derivative of the loss with respect to u.
        shares = self._twice_entries * residuals[self._residual]
        d_outputs = np.bincount(self._output, shares, len(self._outputs))
        d_values, d_slopes = d_outputs[:n_bases], d_outputs[n_bases:].reshape(n_sloped, n)
        self._d_slopes[...] = d_slopes
        d_gains = d_slopes.dot(W)
        np.multiply(phi1, d_values[:, None], out=d_z)
        d_z[:n_sloped] += phi2[:n_sloped] * d_gains
        d_z *= output

        d_theta = np.empty(len(theta))
        d_hidden, d_output = split_weights(d_theta, n)
        self._inputs.T.dot(signals, out=d_hidden)
        d_gains *= phi1_sloped
        np.add(d_values.dot(phi), np.add.reduce(d_gains), out=d_output)
        d_theta[-1] = np.add.reduce(d_values)
        return float(loss), daxpy(theta, d_theta, len(theta), 2 * self._alpha)
