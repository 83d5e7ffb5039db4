"""
The Gaussian process g on the integrand's square root, and its integrals in closed form.

A squared exponential on √(p/q), integrated against a Gaussian q, is the same model as that kernel
times √q(x) √q(x′) on √p, integrated plainly. In the second form q is part of the kernel, as its
envelope. So the marginal likelihood can choose it, and no value is ever divided by a tiny q.

Equations are those of Gunter (2017). The flag `matches_moments` selects WSABI-M over WSABI-L.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from gpflow.utilities.ops import square_distance

_Result = TypeVar("_Result")

# The search for the most uncertain point.
_NUM_ASCENTS = 6
_NUM_STEPS = 7
_EPSILON = 2.0**-52


class SurrogateKernel(NamedTuple):
    """The kernel at given values. Its envelope has mean `centre` and deviations `widths`, [D]."""

    variance: tf.Tensor
    lengthscales: tf.Tensor
    centre: tf.Tensor
    widths: tf.Tensor

    def K(self, X: tf.Tensor, X2: tf.Tensor) -> tf.Tensor:
        """Return k(X, X2), [N, N2]."""
        return self.variance * _gaussian(self._whiten(X), self._whiten(X2), 0.5, self._precision())

    def K_diag(self, X: tf.Tensor) -> tf.Tensor:
        """Return k(x, x) at each point, [N]."""
        return self.variance * tf.exp(-tf.reduce_sum(tf.square(self._whiten(X)), axis=1) / 2)

    def trace(self) -> tf.Tensor:
        """Return ∫ k(x, x) dx."""
        return self.variance * tf.reduce_prod(math.sqrt(2 * math.pi) * self.widths)

    def squared_norm(self) -> tf.Tensor:
        """Return ∫∫ k(x, x′)² dx dx′."""
        return tf.square(self.trace()) * tf.reduce_prod(tf.math.rsqrt(1 + 4 * self._precision()))

    def single_integral(self, X: tf.Tensor) -> tf.Tensor:
        """Return ∫ k(X, x) k(x, X) dx, [N, N]."""
        U = self._whiten(X)
        precision = self._precision()
        height = self.variance * self.trace() * tf.reduce_prod(tf.math.rsqrt(1 + 2 * precision))
        decay = 0.5 + precision / (1 + 2 * precision)
        return height * _gaussian(U, U, decay, precision**2 / (1 + 2 * precision))

    def double_integral(self, X: tf.Tensor) -> tf.Tensor:
        """Return ∫∫ k(X, x) k(x, x′) k(x′, X) dx dx′, [N, N]."""
        U = self._whiten(X)
        precision = self._precision()
        determinants = (1 + precision) * (1 + 3 * precision)
        height = self.variance * self.trace() ** 2 * tf.reduce_prod(tf.math.rsqrt(determinants))
        decay = 0.5 + precision / (1 + precision)
        return height * _gaussian(U, U, decay, precision**3 / determinants)

    def moments(self, X: tf.Tensor, weights: tf.Tensor) -> MeanAndVariance:
        """Return the mean [D] and covariance [D, D] of the density ∝ (k(x, X) · weights)²."""
        # It is a mixture with a Gaussian for each pair of points, centred at the sum of two halves.
        shares = weights[:, None] * self.single_integral(X) * weights
        shares /= tf.reduce_sum(shares)
        precision = self._precision()
        halves = self._whiten(X) * self.widths * precision / (1 + 2 * precision)
        weighted = tf.reduce_sum(shares, axis=1, keepdims=True) * halves
        mean = 2 * tf.reduce_sum(weighted, axis=0)
        second_moment = 2 * tf.matmul(halves, weighted + shares @ halves, transpose_a=True)
        within = tf.linalg.diag(tf.square(self.widths) / (1 + 2 * precision))
        return self.centre + mean, within + second_moment - mean[:, None] * mean

    def _whiten(self, X: tf.Tensor) -> tf.Tensor:
        return (X - self.centre) / self.widths

    def _precision(self) -> tf.Tensor:
        """Return the inverse squared lengthscales [D], in units of the envelope's widths."""
        return tf.square(self.widths / self.lengthscales)


def _gaussian(U: tf.Tensor, U2: tf.Tensor, decay: TensorType, precision: tf.Tensor) -> tf.Tensor:
    """Return exp(−Σ decay (u² + u′²) / 2 − Σ precision (u − u′)² / 2) for all pairs of rows."""
    norms, norms2 = (tf.reduce_sum(decay * tf.square(rows), axis=1) for rows in (U, U2))
    distances = square_distance(U * tf.sqrt(precision), U2 * tf.sqrt(precision))
    return tf.exp(-(norms[:, None] + norms2 + tf.nn.relu(distances)) / 2)


class RootPosterior(NamedTuple):
    """
    The posterior of g, given its values at some points (equations 5.6 to 5.8).

    :ivar X: the points [N, D].
    :ivar cholesky: the factor [N, N] of their covariance, with the noise.
    :ivar weights: [N]. The posterior mean is k(x, X) · weights.
    """

    kernel: SurrogateKernel
    noise: tf.Tensor
    X: tf.Tensor
    cholesky: tf.Tensor
    weights: tf.Tensor

    def solve(self, matrix: tf.Tensor) -> tf.Tensor:
        """Return the inverse of the Cholesky factor times a matrix [N, n]."""
        return tf.linalg.triangular_solve(self.cholesky, matrix)

    def predict(self, X: tf.Tensor) -> MeanAndVariance:
        """Return the mean and the variance [n] of g at points [n, D]."""
        cross = self.kernel.K(self.X, X)
        variance = self.kernel.K_diag(X) - tf.reduce_sum(tf.square(self.solve(cross)), axis=0)
        return tf.linalg.matvec(cross, self.weights, transpose_a=True), tf.nn.relu(variance)


def _traced_once(function: Callable[..., _Result]) -> Callable[..., _Result]:
    """
    Compile a function for any numbers of points and axes, once for each value of its flags.

    The arguments' names become those of the graph's inputs, on which TensorFlow's order of
    arithmetic can depend. Renaming one can change the last digits of a result.
    """
    compiled = tf.function(function, autograph=False)
    traces = {}

    def spec(value: tf.Tensor | bool) -> tf.TensorSpec | bool:
        if isinstance(value, bool):
            return value
        return tf.TensorSpec([None] * len(value.shape), tf.float64)

    def call(*arguments: object) -> _Result:
        flags = tuple(value for value in arguments if isinstance(value, bool))
        if flags not in traces:
            traces[flags] = compiled.get_concrete_function(*tf.nest.map_structure(spec, arguments))
        return traces[flags](*arguments)

    return call


def _weights(cholesky: tf.Tensor, values: tf.Tensor) -> tf.Tensor:
    return tf.linalg.cholesky_solve(cholesky, values[:, None])[:, 0]


def condition(
    kernel: SurrogateKernel, noise: tf.Tensor, X: tf.Tensor, values: tf.Tensor
) -> RootPosterior:
    """Return the posterior given the values [N] of g at points [N, D], in O(N³)."""
    cholesky = tf.linalg.cholesky(kernel.K(X, X) + noise * tf.eye(len(X), dtype=tf.float64))
    return RootPosterior(kernel, noise, X, cholesky, _weights(cholesky, values))


@_traced_once
def extend(root: RootPosterior, point: tf.Tensor, values: tf.Tensor) -> RootPosterior:
    """Return the posterior with one more point [1, D], given all the values [N + 1], in O(N²)."""
    kernel, noise, X, cholesky, _ = root
    row = tf.transpose(root.solve(kernel.K(X, point)))
    variance = tf.nn.relu(kernel.K_diag(point) - tf.reduce_sum(tf.square(row)))
    row = tf.concat([row, tf.sqrt(variance + noise)[None]], 1)
    cholesky = tf.concat([tf.pad(cholesky, [[0, 0], [0, 1]]), row], 0)
    X = tf.concat([X, point], 0)
    return RootPosterior(kernel, noise, X, cholesky, _weights(cholesky, values))


@_traced_once
def integrate(root: RootPosterior, matches_moments: bool) -> MeanAndVariance:
    """Return the mean and the variance of ∫ g² / 2 (equations 5.11 to 5.14, in 5.4 and 5.5)."""
    kernel = root.kernel
    weights = root.weights[:, None]
    single = kernel.single_integral(root.X)
    double = kernel.double_integral(root.X)
    mean = tf.reduce_sum(weights * (single @ weights)) / 2
    variance = tf.reduce_sum(weights * (double @ weights))
    variance -= tf.reduce_sum(tf.square(root.solve(single @ weights)))
    # The variance is a small difference of large terms, and is never claimed to be below its error.
    rounding = _EPSILON * tf.norm(weights * double * root.weights)
    variance = tf.nn.relu(variance) + rounding
    if not matches_moments:
        return mean, variance

    # Moment matching adds the integrals of g's posterior variance and of its squared covariance.
    single = root.solve(tf.transpose(root.solve(single)))
    double = root.solve(tf.transpose(root.solve(double)))
    squared = kernel.squared_norm() - 2 * tf.linalg.trace(double) + tf.reduce_sum(tf.square(single))
    return mean + (kernel.trace() - tf.linalg.trace(single)) / 2, variance + tf.abs(squared) / 2


def uncertainty(root: RootPosterior, X: tf.Tensor, matches_moments: bool) -> tf.Tensor:
    """Return the logarithm [n] of the integrand's variance (equations 5.17 and 5.18)."""
    mean, variance = root.predict(X)
    share = 0.5 if matches_moments else 0.0
    return tf.math.log(variance * (tf.square(mean) + variance * share) + 1e-300)


@_traced_once
def most_uncertain(root: RootPosterior, candidates: tf.Tensor, matches_moments: bool) -> tf.Tensor:
    """Return the best end [D] of several gradient ascents, from the best of the candidates."""
    kernel = root.kernel
    scales = tf.math.rsqrt(kernel.lengthscales**-2 + kernel.widths**-2)

    def step(
        X: tf.Tensor, values: tf.Tensor, directions: tf.Tensor, lengths: tf.Tensor
    ) -> list[tf.Tensor]:
        """Move each ascent on and lengthen its step if that gains, or else shorten its step."""
        trial = X + lengths * directions
        with tf.GradientTape() as tape:
            tape.watch(trial)
            trial_values = uncertainty(root, trial, matches_moments)
        slopes = tf.math.l2_normalize(tape.gradient(trial_values, trial) * scales, axis=1)
        trial_values = trial_values[:, None]
        is_better = trial_values > values
        return [
            tf.where(is_better, trial, X),
            tf.where(is_better, trial_values, values),
            tf.where(is_better, slopes * scales, directions),
            tf.where(is_better, 1.3 * lengths, 0.4 * lengths),
        ]

    best = tf.math.top_k(uncertainty(root, candidates, matches_moments), _NUM_ASCENTS).indices
    X = tf.gather(candidates, best)
    ones = tf.ones([_NUM_ASCENTS, 1], tf.float64)
    # The first step goes nowhere, and finds the values and directions at the starts.
    start = [X, -1e300 * ones, tf.zeros_like(X), 0.15 * ones]
    X, values, *_ = tf.while_loop(lambda *_: True, step, start, maximum_iterations=_NUM_STEPS)
    return X[tf.argmax(values[:, 0])]
