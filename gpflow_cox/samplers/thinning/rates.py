"""Predictions from the draws of a sigmoidal Cox process."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import MeanAndVariance, TensorType
from gpflow.utilities import assert_params_false

from ..._core.arrays import row_slices
from ..._core.checks import Array, ArrayLike, as_points, as_probabilities, require_covariance_memory
from ...domains.cells import Cells
from ...domains.measure import Measure
from ...likelihoods.logistic import expected_log_sigmoid, expected_sigmoid
from ...patterns.pattern import PointPattern
from ...posteriors.base import DrawBatches, RatePosterior, sum_at_events
from ..chains import residual_scores
from .envelope import Envelope
from .process import ProcessFamily, output_rows

_FLOATS_PER_CHUNK = 2**20
# The most rows at which a draw of f is exactly joint.
_MAX_JOINT_ROWS = 1024
_MAX_CELLS = 2**12


class FunctionDraw(NamedTuple):
    """
    What one state of a chain says about f.

    :ivar theta: the unconstrained parameters of the kernel and the mean function.
    :ivar weights: the whitened values at the inducing points, [J].
    :ivar event_rows: the observed and thinned events [n, D + 1], or none if f is not rough.
    :ivar residual: the residual at those, [n].
    """

    theta: TensorType
    weights: TensorType
    event_rows: TensorType
    residual: TensorType


class Draw(NamedTuple):
    """One state of a chain: the function f, and each type's β and λ*, [P]."""

    function: FunctionDraw
    offsets: Array
    max_rate: Array


class Conditionals:
    """
    The distribution of f given a `FunctionDraw`, compiled for any number of rows.

    :ivar marginals: takes the draw and rows [n, D + 1] to the mean and variance [n].
    :ivar joint: takes them to the mean [n] and covariance [n, n].
    :ivar draw: takes them and standard normal noise [n] to values of f.
    """

    def __init__(self, family: ProcessFamily) -> None:
        self._family = family
        vector = tf.TensorSpec([None], tf.float64)
        rows = tf.TensorSpec([None, family.cell_centres.shape[1]], tf.float64)
        signature = [FunctionDraw(vector, vector, rows, vector), rows]
        compile_for = functools.partial(tf.function, autograph=False)
        self.marginals = compile_for(lambda f, X: self._moments(f, X, full_cov=False), signature)
        self.joint = compile_for(lambda f, X: self._moments(f, X, full_cov=True), signature)
        self.draw = compile_for(self._draw, [*signature, vector])

    def _moments(self, f: FunctionDraw, rows: tf.Tensor, *, full_cov: bool) -> MeanAndVariance:
        process = self._family.at(f.theta)
        features = process.features(rows)
        mean, variance = process.conditional(
            f.event_rows, f.residual, rows, features, full_cov=full_cov
        )
        return process.add_mean(mean + tf.linalg.matvec(features, f.weights), rows), variance

    def _draw(self, f: FunctionDraw, rows: tf.Tensor, noise: tf.Tensor) -> tf.Tensor:
        """Return values that are joint at the first rows, and elsewhere independent given those."""
        process = self._family.at(f.theta)
        first = rows[:_MAX_JOINT_ROWS]
        later = rows[_MAX_JOINT_ROWS:]
        features = process.features(first)
        # Far from the inducing points the residual counts, even if it does not in the domain.
        is_rough = process.is_rough | process.is_rough_at(first, features)
        residual = process.draw_residual(
            f.event_rows, f.residual, first, features, noise[:_MAX_JOINT_ROWS], is_rough
        )
        at_first = process.add_mean(residual + tf.linalg.matvec(features, f.weights), first)

        num_given = tf.where(is_rough & (tf.size(later) > 0), tf.shape(first)[0], 0)
        extended = f._replace(
            event_rows=tf.concat([f.event_rows, first[:num_given]], 0),
            residual=tf.concat([f.residual, residual[:num_given]], 0),
        )
        mean, variance = self._moments(extended, later, full_cov=False)
        return tf.concat([at_first, mean + tf.sqrt(variance) * noise[_MAX_JOINT_ROWS:]], 0)


class Sample(NamedTuple):
    """
    The S draws from which predictions are made, with the levels under which they were drawn.

    Its methods take points [N, D], and the numbers of P of the kernel's outputs.
    """

    draws: Sequence[Draw]
    conditionals: Conditionals
    envelope: Envelope

    def moments(self, X: Array, outputs: Sequence[int]) -> Array:
        """Return the mean and the variance [2, S, N, P] of f given each draw."""
        rows = tf.constant(output_rows(X, outputs))
        pairs = [self.conditionals.marginals(draw.function, rows) for draw in self.draws]
        return np.reshape(pairs, (len(pairs), 2, len(outputs), len(X))).transpose(1, 0, 3, 2)

    def marginals(self, X: Array, outputs: Sequence[int]) -> MeanAndVariance:
        """Return the mean and the variance [N, P] of f over all draws."""
        means = []
        variances = []
        for rows in self.chunks(len(X), outputs):
            mean, variance = self.moments(X[rows], outputs)
            means.append(mean.mean(axis=0))
            variances.append(mean.var(axis=0) + variance.mean(axis=0))
        return tf.concat(means, 0), tf.concat(variances, 0)

    def joint(self, X: Array, outputs: Sequence[int]) -> MeanAndVariance:
        """Return the mean [N, P] and the covariance [P, N, N] of f over all draws."""
        require_covariance_memory(len(X), 5.0 + len(outputs))
        means = []
        covariances = []
        for output in outputs:
            rows = output_rows(X, [output])
            by_draw = np.zeros((len(self.draws), len(X)))
            total = 0.0
            for index, draw in enumerate(self.draws):
                by_draw[index], covariance = self.conditionals.joint(draw.function, rows)
                total += covariance
            means.append(by_draw.mean(axis=0))
            deviations = by_draw - means[-1]
            covariances.append((total + deviations.T @ deviations) / len(by_draw))
        return tf.stack(means, axis=1), tf.stack(covariances)

    def chunks(self, count: int, outputs: Sequence[int]) -> list[slice]:
        """Return slices of `count` points, for each of which `moments` fits in memory."""
        return row_slices(count, _FLOATS_PER_CHUNK // (len(self.draws) * len(outputs)))


class _Logits(NamedTuple):
    """The moments of f + β given each draw, with λ* and the levels. They broadcast to [S, N, P]."""

    mean: Array
    variance: Array
    max_rate: Array
    levels: Array

    def rates(self) -> tf.Tensor:
        """Return the mean rates, [N, P]."""
        sigmoids = expected_sigmoid(tf.constant(self.mean), tf.constant(self.variance))
        return tf.reduce_mean(self.max_rate * tf.minimum(sigmoids, self.levels), axis=0)

    def log_rates(self) -> tf.Tensor:
        """Return the mean log rates, [N, P]."""
        logs = expected_log_sigmoid(tf.constant(self.mean), tf.constant(self.variance))
        return tf.reduce_mean(np.log(self.max_rate) + tf.minimum(logs, np.log(self.levels)), axis=0)

    def representatives(self) -> Array:
        """Return each draw's rates at one of the residual's quantiles, so that none is random."""
        scores = residual_scores(len(self.mean))
        sigmoids = scipy.special.expit(self.mean + np.sqrt(self.variance) * scores[:, None, None])
        return self.max_rate * np.minimum(sigmoids, self.levels)


class ThinnedRates(RatePosterior):
    """
    The rates λ*_p σ(f_p + β_p) of some of a sampled model's types, averaged over its draws.

    :param sample: returns the model's current draws.
    :param outputs: the positions of the types.
    :param cells_shape: the number of cells on each axis in which the thinning's level is constant.
    """

    max_map_size = 64

    def __init__(
        self,
        pattern: PointPattern,
        sample: Callable[[], Sample],
        outputs: Sequence[int],
        cells_shape: Sequence[int],
    ) -> None:
        self.pattern = pattern
        self._sample = sample
        self._outputs = list(outputs)
        self._cells_shape = cells_shape

    def rate_resolution(self) -> Array:
        return np.array(self._cells_shape) * (4 if self.pattern.dim == 1 else 2)

    def resolving_shape(self, measure: Measure, max_cells: int, fineness: float) -> list[int]:
        # Every cell is visited for every draw.
        return super().resolving_shape(measure, min(max_cells, _MAX_CELLS), min(fineness, 2))

    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        return self._summarise(X, lambda logits, _: logits.rates())

    def predict_intensity_quantiles(self, X: ArrayLike, q: ArrayLike) -> tf.Tensor:
        levels = as_probabilities(q, "q")
        return self._summarise(
            X, lambda logits, _: np.quantile(logits.representatives(), levels, axis=0)
        )

    def predict_y(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, P] of the count in a unit volume."""
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)

        def rate_moments(logits: _Logits, _: slice) -> tf.Tensor:
            return tf.stack([logits.rates(), logits.representatives().var(axis=0)])

        mean, variance = tf.unstack(self._summarise(Xnew, rate_moments))
        return mean, mean + variance

    def probability_above(self, X: Array | tf.Tensor, threshold: Array) -> tf.Tensor:
        def chance(logits: _Logits, rows: slice) -> Array:
            sigmoids = (threshold[rows] if len(threshold) > 1 else threshold) / logits.max_rate
            margins = logits.mean - scipy.special.logit(np.minimum(sigmoids, 1))
            above = scipy.special.ndtr(margins / np.sqrt(logits.variance + 1e-300))
            return np.mean(above * (sigmoids < logits.levels), axis=0)

        return self._summarise(X, chance)

    def integrate(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        cells = self.integration_cells(measure, _MAX_CELLS, fineness=2)
        rates = self._summarise(
            cells.centres, lambda logits, _: logits.rates(), collapsed=collapsed
        )
        return tf.linalg.matvec(rates, cells.masses, transpose_a=True)

    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        def log_rates(X: Array) -> tf.Tensor:
            return self._summarise(X, lambda logits, _: logits.log_rates(), collapsed=collapsed)

        event_term = sum_at_events(held_out, log_rates)
        return event_term, tf.reduce_sum(self.integrate(held_out.measure, collapsed=collapsed))

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        sample = self._sample()
        all_rows = output_rows(np.concatenate(point_sets), self._outputs)
        rows, inverse = np.unique(all_rows, return_inverse=True, axis=0)
        types = rows[:, -1].astype(int)
        levels = sample.envelope.at(rows)
        # A draw is exact at its first rows, so those have to be spread over all the points.
        order = rng.permutation(len(rows))
        shuffled = tf.constant(rows[order])

        def rates_of(draw: Draw) -> Array:
            f = np.zeros(len(rows))
            f[order] = sample.conditionals.draw(draw.function, shuffled, rng.normal(size=len(rows)))
            sigmoids = scipy.special.expit(f + draw.offsets[types])
            return draw.max_rate[types] * np.minimum(sigmoids, levels)

        chosen = np.resize(rng.permutation(len(sample.draws)), num_samples)
        num_batches = math.ceil(num_samples * (len(inverse) + 1) / _FLOATS_PER_CHUNK)
        for batch in np.array_split(chosen, min(num_batches, num_samples)):
            rates = np.array([rates_of(sample.draws[index]) for index in batch])
            rates = rates[:, inverse].reshape(len(batch), len(self._outputs), -1).swapaxes(1, 2)
            yield tf.split(rates, [len(X) for X in point_sets], axis=1)

    def capped_share(self, cells: Cells) -> float:
        """Return the largest share of a type's events that lie where a level caps its rate."""

        def capped_and_all(logits: _Logits, _: slice) -> Array:
            is_capped = scipy.special.expit(logits.mean) > logits.levels
            return np.stack([np.mean(is_capped * logits.representatives(), 0), logits.rates()])

        rates = self._summarise(cells.centres, capped_and_all)
        capped, total = np.tensordot(rates, cells.masses, (1, 0))
        return float(np.max(capped / total))

    def _summarise(
        self,
        X: ArrayLike,
        summary: Callable[[_Logits, slice], Array | tf.Tensor],
        *,
        collapsed: bool = False,
    ) -> tf.Tensor:
        """
        Return a summary [..., N, P] of the draws at some points, computed a chunk at a time.

        :param summary: takes the logits at a chunk of the points, and that chunk's rows.
        :param collapsed: put the mean of the draws in their place.
        """
        points = as_points(X, self.pattern.dim, "X")
        sample = self._sample()
        outputs = self._outputs
        offsets = np.array([draw.offsets[outputs] for draw in sample.draws])[:, None]
        max_rate = np.array([draw.max_rate[outputs] for draw in sample.draws])[:, None]
        parts = []
        for rows in sample.chunks(len(points), outputs):
            mean, variance = sample.moments(points[rows], outputs)
            levels = (
                sample.envelope.at(output_rows(points[rows], outputs)).reshape(len(outputs), -1).T
            )
            by_draw = mean + offsets, variance, max_rate
            if collapsed:
                by_draw = tuple(np.mean(values, axis=0, keepdims=True) for values in by_draw)
            parts.append(summary(_Logits(*by_draw, levels), rows))
        return tf.concat(parts, axis=-2)
