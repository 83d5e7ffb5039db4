"""
The part of `LGCP`'s log rate that is due to covariates which vary within its cells.

It is taken out of the cells' rates before those are smoothed, and put back pixel by pixel. So a
border in a raster stays sharp. All of it is plain TensorFlow, and can be compiled.
"""

import numpy as np
import tensorflow as tf

from ..._core.checks import Array
from ..linear import PixelTerms
from .kriged import KrigedPosterior
from .splines import Splines


class CovariateEffects:
    """
    What the covariates add to the logarithm of the mean rate, and to the variance of the log rate.

    Both come as the two columns of rows [N, 2]. The variance is all that goes with the
    coefficients, which includes the field's tendency to make up for them.

    :ivar in_pixels: the first of the two in each pixel, [p].
    :ivar in_cells: the rows [n, 2] for whole cells.
    """

    def __init__(self, terms: PixelTerms, posterior: KrigedPosterior) -> None:
        self._terms = terms
        self.pixels = terms.pixels
        self._values = self.pixels.covariates.filled_table()
        count = len(self._values)
        covariance, with_f = posterior.feature_covariances()
        self._weights = posterior.moments.coefficients[:count]
        self._cholesky = tf.linalg.cholesky(covariance[:count, :count])
        # The move of each cell's f for one deviation of each independent part of the weights.
        self._loadings = tf.linalg.triangular_solve(self._cholesky, with_f[:count])

        cells = self.pixels.cells
        self.in_pixels = self.rows(self._values, cells)[:, 0]
        num_cells = self.pixels.grid.size
        logs = self.in_pixels + np.log(self.pixels.shares)
        tops = tf.math.unsorted_segment_max(logs, cells, num_cells)
        totals = tf.math.unsorted_segment_sum(
            tf.exp(logs - tf.gather(tops, cells)), cells, num_cells
        )
        variances = tf.reduce_sum(tf.square(self._loadings), axis=0)
        self.in_cells = tf.stack([tops + tf.math.log(totals), variances], axis=1)

    def rows(self, values: Array | tf.Tensor, cells: Array | tf.Tensor) -> tf.Tensor:
        """Return the rows for covariates with these values [C, N], in or near these cells [N]."""
        features = self._terms(values)[: len(self._values)]
        departures = features - tf.gather(self._terms.on_grid[: len(self._values)], cells, axis=1)
        of_cells = tf.gather(self._loadings, cells, axis=1)
        of_departures = tf.matmul(self._cholesky, departures, transpose_a=True)
        # What the events' places say of the weights is about the mean rate, so the square of the
        # departures widens the band and leaves the mean alone.
        log_rate = self._terms.known(values) + tf.linalg.matvec(features, self._weights, True)
        log_rate += tf.reduce_sum(of_cells * (of_cells / 2 + of_departures), axis=0)
        return tf.stack([log_rate, tf.reduce_sum(tf.square(of_cells + of_departures), axis=0)], 1)

    def at(self, X: tf.Tensor) -> tf.Tensor:
        """Return the rows at points [N, D]. A compiled call gives the nearest pixel's."""
        covariates = self.pixels.covariates
        nearest = Splines(covariates.grid, X).home_flat
        values = tf.gather(self._values, nearest, axis=1)
        if tf.executing_eagerly():
            located, _ = covariates.grid.locate(np.asarray(X))
            beyond = np.flatnonzero(covariates.grid.flat(located.cell) < 0)
            values = np.array(values)
            found = covariates.in_cells(located.take(beyond))
            values[:, beyond] = np.where(np.isnan(found), values[:, beyond], found)
        return self.rows(values, tf.gather(self.pixels.cells, nearest))
