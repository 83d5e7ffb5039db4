"""
What the uncertainty of the hyperparameters adds to the posterior of f.

As in INLA, the hyperparameters have a Gaussian posterior around their mode, on the scale on which
they are trained. INLA then fits f again at a design of points. Here the mode of f is taken to be
linear in the hyperparameters, which is Kass and Steffey's correction. That makes the integral
exact, and takes one solve for each. It is plain TensorFlow, and can be compiled.
"""

from collections.abc import Sequence
from typing import NamedTuple

import tensorflow as tf

from .fisher import InformationSource, prior_precision
from .system import System

# The tolerance of the solves, in posterior deviations of f for a unit step of a hyperparameter.
TOLERANCE_OF_SHIFTS = 0.1
_JITTER = 1e-8


class Shifts(NamedTuple):
    """
    How f moves with each of P independent combinations of the hyperparameters, for one deviation.

    :ivar field: the move of all of f but its features, [P, n].
    :ivar coefficients: the move of the features' weights, [P, C].
    """

    field: tf.Tensor
    coefficients: tf.Tensor
    converged: tf.Tensor

    @classmethod
    def none(cls, features: tf.Tensor) -> "Shifts":
        """Return the shifts of known hyperparameters, beside these features [C, n]."""
        num_features, num_cells = features.shape
        field = tf.zeros([0, num_cells], tf.float64)
        return cls(field, tf.zeros([0, num_features], tf.float64), tf.constant(True))

    def variance(self, features: tf.Tensor) -> tf.Tensor:
        """Return what they add to the variance of f on the grid [n], which has these features."""
        return tf.reduce_sum(tf.square(self.field + self.coefficients @ features), axis=0)


def hyperparameter_shifts(
    system: System, of_kernel: InformationSource, of_mean: InformationSource, tolerance: float
) -> Shifts:
    """
    Return how the uncertainty of the trainable hyperparameters moves f.

    The mode is f = m + K α. When the hyperparameters change the right side by b at a fixed α, α
    changes by −(K + W⁻¹)⁻¹ b. The same solves give their average information.

    :param of_kernel: evaluates K α on the grid.
    :param of_mean: evaluates the prior mean m on the grid.
    """
    features = system.prior.low_rank.features
    by_kernel = of_kernel.derivatives()
    by_mean = of_mean.derivatives()
    if not by_kernel + by_mean:
        return Shifts.none(features)
    changes = tf.stack(by_kernel + by_mean)
    changes = tf.where(tf.math.is_finite(changes), changes, tf.zeros([], tf.float64))
    solution, converged = system.solve(system.root * changes, tolerance)
    alpha_changes = -system.root * solution
    field = changes + system.prior.without_features().multiply(alpha_changes)
    coefficients = tf.matmul(alpha_changes, features, transpose_b=True)

    # A change of the kernel carries half the information that the same change of the mean does.
    scales = tf.constant([[0.5**0.5]] * len(by_kernel) + [[1.0]] * len(by_mean), tf.float64)
    information = -tf.matmul(scales * changes, scales * alpha_changes, transpose_b=True)
    root = _covariance_root(information, [of_kernel, of_mean])
    return Shifts(root @ field, root @ coefficients, converged)


def _covariance_root(information: tf.Tensor, sources: Sequence[InformationSource]) -> tf.Tensor:
    """Return R [P, P], for which Rᵀ R is the posterior covariance of the sources' parameters."""
    parameters = [parameter for source in sources for parameter in source.parameters()]
    of_priors = tf.concat([prior_precision(parameter) for parameter in parameters], axis=0)
    # The solves are rough, which may leave the information a little indefinite.
    values, axes = tf.linalg.eigh((information + tf.transpose(information)) / 2)
    information = tf.matmul(axes * tf.nn.relu(values), axes, transpose_b=True)
    diagonal = (1 + _JITTER) * tf.linalg.diag_part(information) + of_priors + _JITTER
    cholesky = tf.linalg.cholesky(tf.linalg.set_diag(information, diagonal))
    return tf.linalg.triangular_solve(cholesky, tf.eye(cholesky.shape[0], dtype=tf.float64))
