"""Outputs that are blurred copies of the same latent functions (Álvarez and Lawrence)."""

from typing import Any

import numpy as np
import tensorflow as tf
from check_shapes import inherit_check_shapes
from gpflow import Parameter, default_float
from gpflow.base import TensorType
from gpflow.kernels import IndependentLatent, Kernel, SquaredExponential
from gpflow.utilities import positive

from .._core.checks import as_count, as_floats


def _positive(value: Any, shape: tuple[int, ...], name: str) -> Parameter:
    values = as_floats(value, name)
    try:
        values = np.broadcast_to(values, shape)
    except ValueError:
        values = np.zeros(())
    if not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError(
            f"`{name}` must be positive and finite, and broadcast to shape {list(shape)}; got "
            f"{value!r}."
        )
    return Parameter(values, transform=positive(), dtype=default_float())


class GaussianConvolution(IndependentLatent):
    """
    g_p(x) = Σ_q gain_pq ∫ N(x − z; 0, width_pq²) u_q(z) dz, over all of space.

    Each latent function u_q has a squared exponential kernel of variance 1. With GPflow's
    `FallbackSharedIndependentInducingVariables` the inducing variables are values of the u_q.

    :param num_outputs: P.
    :param input_dim: D.
    :param num_latent_gps: Q.
    :param lengthscales: of the latent functions. They broadcast to [Q, D].
    :param widths: the standard deviations of the blurs. They broadcast to [P, Q, D].
    :param gains: they broadcast to [P, Q], and are positive. For either sign, assign a `Parameter`
        without a transform to the attribute.
    """

    def __init__(
        self,
        num_outputs: int,
        input_dim: int = 1,
        num_latent_gps: int = 1,
        *,
        lengthscales: Any = 1.0,
        widths: Any = 0.5,
        gains: Any = 1.0,
    ) -> None:
        super().__init__()
        names = {"num_outputs": num_outputs, "num_latent_gps": num_latent_gps}
        shape = *(as_count(x, name) for name, x in names.items()), as_count(input_dim, "input_dim")
        self.lengthscales = _positive(lengthscales, shape[1:], "lengthscales")
        self.widths = _positive(widths, shape, "widths")
        self.gains = _positive(gains, shape[:2], "gains")

    @property
    def num_latent_gps(self) -> int:
        return self.gains.shape[1]

    @property
    def latent_kernels(self) -> tuple[Kernel, ...]:
        """Copies, at the current lengthscales."""
        return tuple(SquaredExponential(lengthscales=own) for own in np.array(self.lengthscales))

    def _tables(self) -> tuple[tf.Tensor, tf.Tensor]:
        """
        For each pair of the T = P + Q functions, outputs first, the amplitude [Q, T, T] and the
        squared lengthscales [D, Q, T, T] of each term of their covariance.
        """
        count = self.num_latent_gps
        gains = tf.transpose(tf.concat([self.gains, tf.eye(count, dtype=self.gains.dtype)], 0))
        blurs = tf.transpose(tf.pad(tf.square(self.widths), [[0, count], [0, 0], [0, 0]]))
        own = tf.transpose(tf.square(self.lengthscales))[..., None, None]
        squares = own + blurs[..., None] + blurs[..., None, :]
        damping = tf.exp(tf.reduce_sum(tf.math.log(own / squares), axis=0) / 2)
        return gains[:, :, None] * gains[:, None] * damping, squares

    def covariance_between(self, X: Any, which: Any, X2: Any, which2: Any) -> tf.Tensor:
        """The covariance [N, N2] of values of the functions whose numbers are `which` [N]."""
        amplitudes, squares = self._tables()
        size, (dim, *_) = amplitudes.shape[-1], squares.shape
        if X.shape[-1] not in (None, dim):
            raise ValueError(f"`X` has {X.shape[-1]} axes, but the kernel's `input_dim` is {dim}.")
        rows, columns = (tf.one_hot(own, size, dtype=squares.dtype) for own in (which, which2))

        def spread(table: tf.Tensor) -> tf.Tensor:
            return tf.matmul(rows, tf.matmul(table, columns, transpose_b=True))

        gaps = [tf.square(X[:, axis, None] - X2[:, axis]) for axis in range(dim)]
        exponents = [spread(-0.5 / squares[axis]) * gap for axis, gap in enumerate(gaps)]
        return tf.reduce_sum(spread(amplitudes) * tf.exp(tf.add_n(exponents)), axis=0)

    def covariance_at_zero(self) -> tf.Tensor:
        """The covariance [T, T] at one point."""
        return tf.reduce_sum(self._tables()[0], axis=0)

    def _blocks(self, X: Any, X2: Any, *, latent: tuple[bool, bool]) -> tf.Tensor:
        """That [N, A, N2, B] between all outputs, or all latent functions, on each side."""
        (outputs, count), sides, shape = self.gains.shape, [], []
        for points, is_latent in zip(map(tf.convert_to_tensor, (X, X2)), latent, strict=True):
            which = list(range(outputs, outputs + count) if is_latent else range(outputs))
            flat = tf.reshape(points, [-1, points.shape[-1]])
            sides += [tf.repeat(flat, len(which), axis=0), tf.tile(which, tf.shape(flat)[:1])]
            shape += [tf.shape(points)[:-1], [len(which)]]
        return tf.reshape(self.covariance_between(*sides), tf.concat(shape, 0))

    @inherit_check_shapes
    def K(
        self, X: TensorType, X2: TensorType | None = None, full_output_cov: bool = True
    ) -> tf.Tensor:
        return self._without_pairs(
            self._blocks(X, X if X2 is None else X2, latent=(False, False)), X, full_output_cov
        )

    @staticmethod
    def _without_pairs(blocks: tf.Tensor, X: TensorType, keep: bool) -> tf.Tensor:
        if len(X.shape) != 2:
            raise ValueError(f"`X` must have shape [N, D], not {list(X.shape)}.")
        return blocks if keep else tf.einsum("npmp->pnm", blocks)

    @inherit_check_shapes
    def Kgg(self, X: TensorType, X2: TensorType) -> tf.Tensor:
        return self._without_pairs(self._blocks(X, X2, latent=(True, True)), X, False)

    @inherit_check_shapes
    def K_diag(self, X: TensorType, full_output_cov: bool = True) -> tf.Tensor:
        size = self.gains.shape[0]
        own = self.covariance_at_zero()[:size, :size]
        own = own if full_output_cov else tf.linalg.diag_part(own)
        return tf.broadcast_to(own, tf.concat([tf.shape(X)[:-1], tf.shape(own)], 0))
