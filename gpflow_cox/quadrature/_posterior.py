"""The Gaussian process on the integrand's root given its values, and what follows from it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import tensorflow as tf

from ._kernel import Covariance

_NUM_CLIMBERS, _NUM_STEPS = 6, 7
_ROUNDING = 2.0**-52


class Root(NamedTuple):
    """
    :ivar X: the points [N, D].
    :ivar factor: the Cholesky factor of their covariance, with the noise.
    :ivar weights: the posterior mean is k(x, X) · weights.
    """

    kernel: Covariance
    noise: tf.Tensor
    X: tf.Tensor
    factor: tf.Tensor
    weights: tf.Tensor

    def solve(self, matrix: tf.Tensor) -> tf.Tensor:
        return tf.linalg.triangular_solve(self.factor, matrix)

    def predict(self, X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        """The mean and variance [n]."""
        cross = self.kernel.matrix(self.X, X)
        variance = self.kernel.diagonal(X) - tf.reduce_sum(tf.square(self.solve(cross)), axis=0)
        return tf.linalg.matvec(cross, self.weights, transpose_a=True), tf.nn.relu(variance)

    def given(self, values: tf.Tensor) -> "Root":
        """With these values [N] at its points."""
        return self._replace(weights=tf.linalg.cholesky_solve(self.factor, values[:, None])[:, 0])


def _traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """For any numbers of points and axes. Python's own values still select a trace."""
    graph, traces = tf.function(function, autograph=False), {}

    def spec(value: Any) -> Any:
        is_flag = isinstance(value, bool)
        return value if is_flag else tf.TensorSpec([None] * len(value.shape), tf.float64)

    def call(*arguments: Any) -> Any:
        if (key := tuple(x for x in arguments if isinstance(x, bool))) not in traces:
            traces[key] = graph.get_concrete_function(*tf.nest.map_structure(spec, arguments))
        return traces[key](*arguments)

    return call


def condition(kernel: Covariance, noise: tf.Tensor, X: tf.Tensor, values: tf.Tensor) -> Root:
    """From nothing, in O(N³)."""
    matrix = kernel.matrix(X, X) + noise * tf.eye(len(X), dtype=tf.float64)
    return Root(kernel, noise, X, tf.linalg.cholesky(matrix), values).given(values)


@_traced_once
def extend(root: Root, point: tf.Tensor, values: tf.Tensor) -> Root:
    """With one more point [1, D] and all the values [N + 1], in O(N²)."""
    row = tf.transpose(root.solve(root.kernel.matrix(root.X, point)))
    rest = tf.nn.relu(root.kernel.diagonal(point) - tf.reduce_sum(tf.square(row)))
    row = tf.concat([row, tf.sqrt(rest + root.noise)[None]], 1)
    factor = tf.concat([tf.pad(root.factor, [[0, 0], [0, 1]]), row], 0)
    return root._replace(X=tf.concat([root.X, point], 0), factor=factor).given(values)


@_traced_once
def integrate(root: Root, matched: bool) -> tuple[tf.Tensor, tf.Tensor]:
    """The mean and variance of ∫ g² / 2, linearised or moment-matched (eqs. 5.11 to 5.14)."""
    kernel, weights = root.kernel, root.weights[:, None]
    once, twice = kernel.once(root.X), kernel.twice(root.X)
    mean = tf.reduce_sum(weights * (once @ weights)) / 2
    variance = tf.reduce_sum(weights * (twice @ weights))
    variance -= tf.reduce_sum(tf.square(root.solve(once @ weights)))
    # The variance is a small difference of large terms, and is never claimed to be below its error.
    rounding = _ROUNDING * tf.norm(weights * twice * root.weights)
    variance = tf.nn.relu(variance) + rounding
    if not matched:
        return mean, variance
    once, twice = (root.solve(tf.transpose(root.solve(matrix))) for matrix in (once, twice))
    square = kernel.square() - 2 * tf.linalg.trace(twice) + tf.reduce_sum(tf.square(once))
    return mean + (kernel.trace() - tf.linalg.trace(once)) / 2, variance + tf.abs(square) / 2


def uncertainty(root: Root, X: tf.Tensor, matched: bool) -> tf.Tensor:
    """The logarithm of the integrand's variance (eqs. 5.17 and 5.18), [n]."""
    mean, variance = root.predict(X)
    return tf.math.log(variance * (tf.square(mean) + variance * (0.5 * matched)) + 1e-300)


@_traced_once
def most_uncertain(root: Root, candidates: tf.Tensor, matched: bool) -> tf.Tensor:
    """The end [D] of the best of several ascents, from the best of the candidates."""
    kernel = root.kernel
    scales = tf.math.rsqrt(kernel.lengthscales**-2 + kernel.widths**-2)

    def evaluate(X: tf.Tensor) -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            tape.watch(X)
            values = uncertainty(root, X, matched)
        slopes = tf.math.l2_normalize(tape.gradient(values, X) * scales, axis=1)
        return values[:, None], slopes * scales

    def step(X: tf.Tensor, values: tf.Tensor, slopes: tf.Tensor, lengths: tf.Tensor) -> Any:
        tried = X + lengths * slopes
        new = tried, *evaluate(tried), 1.3 * lengths
        better = new[1] > values
        old = X, values, slopes, 0.4 * lengths
        return [tf.where(better, first, second) for first, second in zip(new, old, strict=True)]

    best = tf.math.top_k(uncertainty(root, candidates, matched), _NUM_CLIMBERS).indices
    X = tf.gather(candidates, best)
    ones = tf.ones([_NUM_CLIMBERS, 1], tf.float64)
    # The first step goes nowhere, and finds the values and slopes at the starts.
    first = [X, -1e300 * ones, tf.zeros_like(X), 0.15 * ones]
    X, values, *_ = tf.while_loop(lambda *_: True, step, first, maximum_iterations=_NUM_STEPS)
    return X[tf.argmax(values[:, 0])]
