"""A kernel whose outputs are smoothed copies of latent functions (Álvarez and Lawrence)."""

import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow import Parameter, default_float
from gpflow.base import TensorType
from gpflow.kernels import IndependentLatent, Kernel, SquaredExponential
from gpflow.utilities import positive

from .._core.checks import ArrayLike, as_count, as_floats
from .subclasses import require_stock


def _positive(value: ArrayLike, shape: tuple[int, ...], name: str) -> Parameter:
    """Return a positive parameter of this shape, from a user's value that broadcasts to it."""
    values = as_floats(value, name)
    try:
        values = np.broadcast_to(values, shape)
        is_valid = bool(np.all(np.isfinite(values) & (values > 0)))
    except ValueError:
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"`{name}` must be positive and finite, and broadcast to shape {list(shape)}; got "
            f"{value!r}."
        )
    return Parameter(values, transform=positive(), dtype=default_float())


class GaussianConvolution(IndependentLatent):
    """
    A multi-output kernel whose outputs are sums of smoothed copies of the same latent functions.

    Output p is g_p(x) = Σ_q gain_pq ∫ N(x − z; 0, width_pq²) u_q(z) dz, over all of space. Each
    latent function u_q has a squared exponential kernel of variance 1. With GPflow's
    `FallbackSharedIndependentInducingVariables` the inducing variables are values of the u_q.

    Of these two outputs the second is smoothed more, which leaves it less variance:

    >>> kernel = gc.kernels.GaussianConvolution(2, widths=[[[0.1]], [[2.0]]])
    >>> kernel.K_diag(np.zeros((1, 1)), full_output_cov=False).numpy().round(2)
    array([[0.99, 0.33]])

    :param num_outputs: the number of outputs, P.
    :param input_dim: the number of axes, D.
    :param num_latent_gps: the number of latent functions, Q.
    :param lengthscales: the latent functions' lengthscales. They broadcast to [Q, D].
    :param widths: the standard deviations of the Gaussians. They broadcast to [P, Q, D].
    :param gains: positive multipliers, which broadcast to [P, Q]. For either sign, assign a
        `Parameter` without a transform to the attribute.
    """

    def __init__(
        self,
        num_outputs: int,
        input_dim: int = 1,
        num_latent_gps: int = 1,
        *,
        lengthscales: ArrayLike = 1.0,
        widths: ArrayLike = 0.5,
        gains: ArrayLike = 1.0,
    ) -> None:
        super().__init__()
        num_outputs = as_count(num_outputs, "num_outputs")
        num_latent_gps = as_count(num_latent_gps, "num_latent_gps")
        input_dim = as_count(input_dim, "input_dim")
        self.lengthscales = _positive(lengthscales, (num_latent_gps, input_dim), "lengthscales")
        self.widths = _positive(widths, (num_outputs, num_latent_gps, input_dim), "widths")
        self.gains = _positive(gains, (num_outputs, num_latent_gps), "gains")

    @property
    def num_latent_gps(self) -> int:
        """The number of latent functions, Q."""
        return self.gains.shape[1]

    @property
    def latent_kernels(self) -> tuple[Kernel, ...]:
        """New kernels for the latent functions, at the current lengthscales."""
        return tuple(SquaredExponential(lengthscales=row) for row in np.array(self.lengthscales))

    @inherit_check_shapes
    def K(
        self, X: TensorType, X2: TensorType | None = None, full_output_cov: bool = True
    ) -> tf.Tensor:
        """Return the outputs' covariance [N, P, N2, P], or only each one's own, [P, N, N2]."""
        blocks = self._blocks(X, self._outputs, X if X2 is None else X2, self._outputs)
        _require_matrix(X)
        return blocks if full_output_cov else tf.einsum("npmp->pnm", blocks)

    @inherit_check_shapes
    def K_diag(self, X: TensorType, full_output_cov: bool = True) -> tf.Tensor:
        """Return the outputs' covariance [N, P, P] at each point, or their variances [N, P]."""
        num_outputs = len(self._outputs)
        covariance = self.covariance_at_zero()[:num_outputs, :num_outputs]
        if not full_output_cov:
            covariance = tf.linalg.diag_part(covariance)
        return tf.broadcast_to(covariance, tf.concat([tf.shape(X)[:-1], tf.shape(covariance)], 0))

    @inherit_check_shapes
    def Kgg(self, X: TensorType, X2: TensorType) -> tf.Tensor:
        """Return the covariance [Q, N, N2] of each latent function."""
        blocks = self._blocks(X, self._latents, X2, self._latents)
        _require_matrix(X)
        return tf.einsum("nqmq->qnm", blocks)

    # The members below are internal. They number the T = P + Q functions with the outputs first.

    @property
    def _outputs(self) -> range:
        return range(self.gains.shape[0])

    @property
    def _latents(self) -> range:
        return range(self.gains.shape[0], sum(self.gains.shape))

    def require_own_covariance(self) -> None:
        """Refuse a subclass whose covariance the members below would miss. It is internal."""
        require_stock(self, "latent functions", "Use a GaussianConvolution as it is.")

    def latent_output_covariance(self, Z: TensorType, X: TensorType) -> tf.Tensor:
        """Return the covariance [M, Q, N, P] of the latent functions with the outputs. Internal."""
        self.require_own_covariance()
        return self._blocks(Z, self._latents, X, self._outputs)

    def covariance_at_zero(self) -> tf.Tensor:
        """Return the covariance [T, T] of all the functions at one point. It is internal."""
        amplitudes, _ = self._terms()
        return tf.reduce_sum(amplitudes, axis=0)

    def covariance_between(
        self, X: TensorType, functions: TensorType, X2: TensorType, functions2: TensorType
    ) -> tf.Tensor:
        """
        Return the covariance [N, N2] of one function's value at each point. It is internal.

        :param functions: the number [N] of the function at each row of `X`. So too `functions2`.
        """
        amplitudes, squared_scales = self._terms()
        dim, _, _, num_functions = squared_scales.shape
        if X.shape[-1] not in (None, dim):
            raise ValueError(f"`X` has {X.shape[-1]} axes, but the kernel's `input_dim` is {dim}.")
        rows = tf.one_hot(functions, num_functions, dtype=amplitudes.dtype)
        columns = tf.one_hot(functions2, num_functions, dtype=amplitudes.dtype)

        def look_up(table: tf.Tensor) -> tf.Tensor:
            """Return the entry [Q, N, N2] of a table [Q, T, T] for each pair of points."""
            return tf.matmul(rows, tf.matmul(table, columns, transpose_b=True))

        gaps = [tf.square(X[:, axis, None] - X2[:, axis]) for axis in range(dim)]
        exponents = [look_up(-0.5 / squared_scales[axis]) * gaps[axis] for axis in range(dim)]
        return tf.reduce_sum(look_up(amplitudes) * tf.exp(tf.add_n(exponents)), axis=0)

    def _terms(self) -> tuple[tf.Tensor, tf.Tensor]:
        """
        Return the terms of the covariance of any two functions, which are Q squared exponentials.

        A latent function counts as an output with a gain of 1 on itself and a width of 0.

        :returns: their amplitudes [Q, T, T] and their squared lengthscales [D, Q, T, T].
        """
        count = self.num_latent_gps
        gains = tf.transpose(tf.concat([self.gains, tf.eye(count, dtype=self.gains.dtype)], 0))
        squared_widths = tf.transpose(tf.pad(tf.square(self.widths), [[0, count], [0, 0], [0, 0]]))
        unsmoothed = tf.transpose(tf.square(self.lengthscales))[..., None, None]
        squared_scales = unsmoothed + squared_widths[..., None] + squared_widths[..., None, :]
        damping = tf.exp(tf.reduce_sum(tf.math.log(unsmoothed / squared_scales), axis=0) / 2)
        return gains[:, :, None] * gains[:, None] * damping, squared_scales

    def _blocks(
        self, X: TensorType, functions: range, X2: TensorType, functions2: range
    ) -> tf.Tensor:
        """Return the covariance [N, A, N2, B] of A functions at `X` with B functions at `X2`."""
        points, numbers, shape = _at_every_point(X, functions)
        points2, numbers2, shape2 = _at_every_point(X2, functions2)
        covariance = self.covariance_between(points, numbers, points2, numbers2)
        return tf.reshape(covariance, tf.concat([shape, shape2], 0))


def _at_every_point(X: TensorType, functions: range) -> tuple[tf.Tensor, tf.Tensor, tf.Tensor]:
    """Return the points [N · A, D] and functions [N · A] of all pairs, and the shape (N, A)."""
    X = tf.convert_to_tensor(X)
    flat = tf.reshape(X, [-1, X.shape[-1]])
    return (
        tf.repeat(flat, len(functions), axis=0),
        tf.tile(list(functions), tf.shape(flat)[:1]),
        tf.concat([tf.shape(X)[:-1], [len(functions)]], 0),
    )


def _require_matrix(X: TensorType) -> None:
    if len(X.shape) != 2:
        raise ValueError(f"`X` must have shape [N, D], not {list(X.shape)}.")
