"""The expected log-likelihood of the counts of many types in the cells of a grid."""

import numpy as np
import scipy.special
import tensorflow as tf

from .._core.checks import Array, ArrayLike
from ..patterns.counts import TypedCounts
from .mixed_poisson import MixedPoisson


class MixedCounts:
    """
    The C cells of a grid in which some type was observed. The rows of a `batch` are these cells.

    The methods take the latent means and variances [Q, n] on the whole grid.

    :param cells: their numbers in the whole grid, [C].
    :param counts: [C, P], with 0 where a type was not observed.
    :param volumes: their masses over all observations [C, P], with 0 where it was not.
    """

    def __init__(self, cells: Array, counts: Array, volumes: Array) -> None:
        self.cells = cells
        constants = scipy.special.xlogy(counts, volumes) - scipy.special.gammaln(counts + 1)
        columns = (cells, counts, volumes, constants.sum(axis=1))
        self._columns = [tf.constant(column) for column in columns]

    @property
    def counts(self) -> Array:
        """A copy of the counts [C, P], which are held once, as a tensor."""
        return self._columns[1].numpy()

    @property
    def volumes(self) -> Array:
        """A copy of the volumes [C, P]."""
        return self._columns[2].numpy()

    @classmethod
    def on_grid(cls, counts: TypedCounts, num_observations: int) -> "MixedCounts":
        """Return the observed cells of a grid."""
        cells = np.flatnonzero(counts.masses.any(axis=1))
        return cls(cells, counts.values[cells], num_observations * counts.masses[cells])

    def expected_log_likelihood(
        self,
        mixture: MixedPoisson,
        mean: tf.Tensor,
        variance: tf.Tensor,
        batch: ArrayLike | None = None,
        *,
        exact: bool,
    ) -> tf.Tensor:
        """
        Return Σ_np y_np E[log λ_np] − volume_np E[λ_np], with the Poisson constants.

        :param batch: the numbers of some random rows, for an unbiased estimate from them alone.
        :param exact: let it be −inf where a mean rate does not exist. Otherwise it is continued
            with finite values from just short of there.
        """
        columns = self._columns
        scale = 1.0
        if batch is not None:
            chosen = self._as_batch(batch)
            columns = [tf.gather(column, chosen) for column in columns]
            scale = len(self.cells) / tf.cast(tf.size(chosen), tf.float64)
        cells, counts, volumes, constants = columns
        mean = tf.gather(tf.transpose(mean), cells)
        variance = tf.gather(tf.transpose(variance), cells)
        if exact:
            rates, _ = mixture.unchecked_moment(mean, variance, 1.0)
            expected = tf.math.multiply_no_nan(rates, volumes)
        else:
            expected = mixture.bounded_counts(mean, variance, counts, volumes)
        terms = counts * mixture.expected_log_rate(mean, variance) - expected
        return scale * (tf.reduce_sum(terms) + tf.reduce_sum(constants))

    def expected_counts(
        self, mixture: MixedPoisson, mean: tf.Tensor, variance: tf.Tensor
    ) -> tf.Tensor:
        """Return the counts [n, P] that the objective expects, with 0 where none was observed."""
        cells, counts, volumes, _ = self._columns
        shape = [mean.shape[1], counts.shape[1]]
        mean = tf.gather(tf.transpose(mean), cells)
        variance = tf.gather(tf.transpose(variance), cells)
        expected = mixture.bounded_counts(mean, variance, counts, volumes)
        return tf.scatter_nd(cells[:, None], expected, shape)

    def _as_batch(self, batch: ArrayLike) -> tf.Tensor:
        """Return a user's `batch` of row numbers, checked as far as tracing allows."""
        if tf.executing_eagerly() or not tf.is_tensor(batch):
            rows = np.asarray(batch)
            are_integers = rows.dtype.kind in "iu" and rows.ndim == 1 and rows.size > 0
            if not are_integers or rows.min() < 0 or rows.max() >= len(self.cells):
                raise ValueError(
                    "`batch` must list the numbers of one or more rows of `model.data`, as "
                    f"integers from 0 to {len(self.cells) - 1}; got {rows!r}."
                )
        return tf.convert_to_tensor(batch)
