"""
A Gaussian process as a function of its hyperparameters, for a sampler that adds and drops points.

It is written as Φ(x)v plus a residual, where v is standard normal and the features Φ come from its
values at J fixed inducing points. The residual is a Gaussian process of its own, whose Cholesky
factor is the cubic cost. Where the hyperparameters leave it a negligible variance, its values are
taken as independent. Otherwise the process is called *rough*.
"""

import copy
import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf
from gpflow import Parameter, default_jitter
from gpflow.base import MeanAndVariance, PriorOn, TensorType
from gpflow.functions import MeanFunction, Zero
from gpflow.kernels import Kernel
from gpflow.optimizers import Scipy

from ..._core.checks import Array
from ...kernels import GaussianConvolution
from ...kernels.structure import is_stationary
from ...posteriors.sparse.prior_mean import is_zero

# The share of the prior variance below which the residual's correlations are ignored.
_NEGLIGIBLE_VARIANCE = 1e-4


def output_rows(X: Array, outputs: Sequence[int]) -> Array:
    """Return the rows [len(outputs) · N, D + 1] of each output at all points, output by output."""
    return np.c_[np.tile(X, (len(outputs), 1)), np.repeat(outputs, len(X))]


def outputs_of(rows: tf.Tensor) -> tf.Tensor:
    """Return the number [n] of each row's output."""
    return tf.cast(rows[:, -1], tf.int32)


class ProcessFamily:
    """
    The processes of one kernel and mean function, for all values θ of their parameters.

    :param inducing_points: the rows [J, D + 1] at which v holds the process.
    :param cell_centres: rows between those, at which the residual's variance is judged.
    :param origin: the point [D] from which a stationary kernel is given its coordinates.
    :param mean_function: has a column for each type, or one for all.
    """

    def __init__(
        self,
        kernel: Kernel,
        inducing_points: Array,
        cell_centres: Array,
        origin: Array,
        mean_function: MeanFunction | None = None,
    ) -> None:
        self.kernel = kernel
        self.mean_function = mean_function or Zero()
        self.inducing_points = inducing_points
        self.cell_centres = cell_centres
        can_shift = is_stationary(kernel) or isinstance(kernel, GaussianConvolution)
        self.origin = origin if can_shift else np.zeros_like(origin)
        both = (*kernel.parameters, *self.mean_function.parameters)
        self.parameters: Sequence[Parameter] = list({id(p): p for p in both}.values())
        self._variables = [parameter.unconstrained_variable for parameter in self.parameters]
        self._sizes = [math.prod(variable.shape) for variable in self._variables]

    def current(self) -> tf.Tensor:
        """Return θ as the model has it now."""
        return Scipy.pack_tensors([tf.zeros([0], tf.float64), *self._variables])

    def trainable(self) -> Array:
        """Return whether each entry of θ is trainable."""
        flags = [parameter.trainable for parameter in self.parameters]
        return np.repeat(flags, self._sizes).astype(bool)

    def parts(self, theta: TensorType) -> list[tuple[Parameter, TensorType]]:
        """Return each parameter with its unconstrained value in θ."""
        ends = np.cumsum([0, *self._sizes])
        reshape = tf.reshape if tf.is_tensor(theta) else np.reshape
        return [
            (parameter, reshape(theta[ends[i] : ends[i + 1]], self._variables[i].shape))
            for i, parameter in enumerate(self.parameters)
        ]

    def log_prior(self, theta: tf.Tensor) -> tf.Tensor:
        """Return the log prior density of θ, with the Jacobians of the parameters' transforms."""
        total = tf.zeros([], tf.float64)
        for parameter, free in self.parts(theta):
            if not parameter.trainable or parameter.prior is None:
                continue
            if parameter.prior_on == PriorOn.UNCONSTRAINED:
                total += tf.reduce_sum(parameter.prior.log_prob(free))
            else:
                total += tf.reduce_sum(parameter.prior.log_prob(parameter.bijector.forward(free)))
                total += parameter.bijector.forward_log_det_jacobian(free, free.shape.rank)
        return total

    def at(self, theta: tf.Tensor) -> "Process":
        """Return the process under θ. No variable is assigned, so chains can run side by side."""
        # The copy shares the kernel's other variables, and has tensors in place of its parameters.
        memo = {
            id(variable): variable
            for variable in (*self.kernel.variables, *self.mean_function.variables)
        }
        for parameter, free in self.parts(theta):
            memo[id(parameter)] = parameter.bijector.forward(free)
        return Process(self, *copy.deepcopy((self.kernel, self.mean_function), memo))


class Process:
    """
    One member of a family. Where its methods take `features`, those are Φ at the `rows`.

    :ivar centre_features: Φ at the family's cell centres.
    :ivar is_rough: whether the residual's correlations count, as a boolean tensor.
    """

    def __init__(self, family: ProcessFamily, kernel: Kernel, mean_function: MeanFunction) -> None:
        self._kernel = kernel
        self._mean_function = mean_function
        self._num_types = int(family.cell_centres[-1, -1]) + 1
        self._origin = family.origin
        self._inducing_points = tf.constant(family.inducing_points)
        identity = np.eye(len(family.inducing_points))
        kuu = tf.ensure_shape(self._prior_covariance(self._inducing_points), identity.shape)
        jitter = default_jitter() * tf.reduce_mean(tf.linalg.diag_part(kuu))
        root = tf.linalg.cholesky(kuu + jitter * identity)
        self._inverse_root = tf.linalg.triangular_solve(root, identity)

        centres = tf.constant(family.cell_centres)
        self.centre_features = self.features(centres)
        self._mean_variance = tf.reduce_mean(self._prior_variance(centres))
        self.is_rough = self.is_rough_at(centres, self.centre_features)

    def features(self, rows: tf.Tensor) -> tf.Tensor:
        """Return Φ [n, J] at some rows."""
        kfu = self._prior_covariance(rows, self._inducing_points)
        return tf.matmul(kfu, self._inverse_root, transpose_b=True)

    def add_mean(self, values: tf.Tensor, rows: tf.Tensor) -> tf.Tensor:
        """Return values [n] at the rows, plus the mean function. A convolved latent has none."""
        if is_zero(self._mean_function):
            return values
        indicators = tf.one_hot(outputs_of(rows), self._num_types, dtype=tf.float64)
        return values + tf.reduce_sum(indicators * self._mean_function(rows[:, :-1]), axis=1)

    def is_rough_at(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        """Return whether the residual's variance is more than negligible at any of the rows."""
        largest = tf.reduce_max(self._residual_variance(rows, features))
        return largest > _NEGLIGIBLE_VARIANCE * self._mean_variance

    def colour(self, rows: tf.Tensor, features: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Return draws [n, S] of the residual, from standard normal noise of that shape."""
        return tf.cond(
            self.is_rough,
            lambda: self._residual_root(rows, features) @ noise,
            lambda: tf.sqrt(self._residual_variance(rows, features))[:, None] * noise,
        )

    def whiten(self, rows: tf.Tensor, features: tf.Tensor, residual: tf.Tensor) -> tf.Tensor:
        """Return the noise [n] that `colour` would turn into this residual."""
        return tf.cond(
            self.is_rough,
            lambda: _solve(self._residual_root(rows, features), residual),
            lambda: residual * tf.math.rsqrt(self._residual_variance(rows, features)),
        )

    def conditional(
        self,
        old_rows: tf.Tensor,
        old_residual: tf.Tensor,
        rows: tf.Tensor,
        features: tf.Tensor,
        *,
        full_cov: bool,
    ) -> MeanAndVariance:
        """Return the residual's mean and (co)variance at the rows, given its values at others."""
        old_features = self.features(old_rows)
        root = self._residual_root(old_rows, old_features)
        cross = self._prior_covariance(old_rows, rows)
        cross -= tf.matmul(old_features, features, transpose_b=True)
        cross = tf.linalg.triangular_solve(root, cross)
        mean = tf.linalg.matvec(cross, _solve(root, old_residual), transpose_a=True)
        if full_cov:
            explained = tf.matmul(cross, cross, transpose_a=True)
            return mean, self._residual_covariance(rows, features) - explained
        explained = tf.reduce_sum(tf.square(cross), axis=0)
        return mean, tf.nn.relu(self._residual_variance(rows, features) - explained)

    def draw_residual(
        self,
        old_rows: tf.Tensor,
        old_residual: tf.Tensor,
        rows: tf.Tensor,
        features: tf.Tensor,
        noise: tf.Tensor,
        is_rough: tf.Tensor,
    ) -> tf.Tensor:
        """Return a draw [n] of the residual: if `is_rough` a joint one, given its old values."""

        def jointly() -> tf.Tensor:
            mean, covariance = self.conditional(
                old_rows, old_residual, rows, features, full_cov=True
            )
            return mean + tf.linalg.matvec(tf.linalg.cholesky(covariance), noise)

        return tf.cond(
            is_rough, jointly, lambda: noise * tf.sqrt(self._residual_variance(rows, features))
        )

    def _points(self, rows: tf.Tensor) -> tf.Tensor:
        return rows[:, :-1] - self._origin

    def _prior_covariance(self, rows: tf.Tensor, others: tf.Tensor | None = None) -> tf.Tensor:
        X = self._points(rows)
        if isinstance(self._kernel, GaussianConvolution):
            others = rows if others is None else others
            return self._kernel.covariance_between(
                X, outputs_of(rows), self._points(others), outputs_of(others)
            )
        return self._kernel(X, None if others is None else self._points(others))

    def _prior_variance(self, rows: tf.Tensor) -> tf.Tensor:
        if isinstance(self._kernel, GaussianConvolution):
            variances = tf.linalg.diag_part(self._kernel.covariance_at_zero())
            return tf.gather(variances, outputs_of(rows))
        return self._kernel(self._points(rows), full_cov=False)

    def _residual_variance(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        variance = self._prior_variance(rows) - tf.reduce_sum(tf.square(features), axis=1)
        return tf.nn.relu(variance) + default_jitter() * self._mean_variance

    def _residual_covariance(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        matrix = self._prior_covariance(rows) - tf.matmul(features, features, transpose_b=True)
        return tf.linalg.set_diag(matrix, self._residual_variance(rows, features))

    def _residual_root(self, rows: tf.Tensor, features: tf.Tensor) -> tf.Tensor:
        return tf.linalg.cholesky(self._residual_covariance(rows, features))


def _solve(root: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    """Return root⁻¹ values, for a lower triangle [n, n] and a vector [n]."""
    return tf.linalg.triangular_solve(root, values[:, None])[:, 0]
