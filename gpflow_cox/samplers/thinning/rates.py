"""Predictions from the draws of a sigmoidal Cox process."""

import abc
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.utilities import assert_params_false

from ..._core.checks import Array, as_points, as_probabilities, require_memory
from ...domains.measure import Measure
from ...likelihoods.sigmoid import expected_log_sigmoid, expected_sigmoid
from ...models.estimate import HeldOut
from ...models.rate_posterior import RatePosterior
from .envelope import Envelope
from .process import Field, labelled

_FLOATS_PER_CHUNK = 2**20
_MOST_JOINT = 1024  # Rows at which a draw is exact.
_MOST_CELLS = 2**12


class Draw(NamedTuple):
    """
    :ivar known: the rows of the observed and thinned events, if the residual there matters.
    :ivar residual: at those.
    """

    theta: Array
    weights: Array
    known: Array
    residual: Array
    offsets: Array
    max_rate: Array


class Conditionals:
    """The function f given one `Draw`, compiled for any number of rows."""

    def __init__(self, field: Field) -> None:
        self._field = field
        each, rows = (tf.TensorSpec(s, tf.float64) for s in ([None], [None, field.probes.shape[1]]))
        given = [each, each, rows, each, rows]

        def moments(full_cov: bool) -> Any:
            return tf.function(functools.partial(self._moments, full_cov), given, autograph=False)

        self.marginals, self.joint = moments(False), moments(True)
        self.draw = tf.function(self._draw, [*given, each], autograph=False)

    def _moments(
        self, full_cov: bool, theta: Any, weights: Any, known: Any, residual: Any, rows: Any
    ) -> Any:
        features, (mean, variance) = self._field.at(theta).given(
            known, residual, rows, full_cov=full_cov
        )
        return mean + tf.linalg.matvec(features, weights), variance

    def _draw(
        self, theta: Any, weights: Any, known: Any, residual: Any, rows: Any, noise: Any
    ) -> tf.Tensor:
        """It is joint at the first rows. The others are independent given those."""
        process, first, rest = self._field.at(theta), rows[:_MOST_JOINT], rows[_MOST_JOINT:]
        features = process.features(first)
        # Past the anchors it does, even if it is not rough.
        matters = process.is_rough | process.matters_at(first, features)
        drawn = process.extend(known, residual, first, features, noise[:_MOST_JOINT], matters)
        count = tf.shape(first)[0] * tf.cast(matters & (tf.size(rest) > 0), tf.int32)
        known, residual = (
            tf.concat([known, first[:count]], 0),
            tf.concat([residual, drawn[:count]], 0),
        )
        mean, variance = self._moments(False, theta, weights, known, residual, rest)
        own = drawn + tf.linalg.matvec(features, weights)
        return tf.concat([own, mean + tf.sqrt(variance) * noise[_MOST_JOINT:]], 0)


class Sample(NamedTuple):
    """What predictions are made from."""

    draws: Sequence[Draw]
    conditionals: Conditionals
    envelope: Envelope

    def moments(self, X: Array, outputs: Sequence[int]) -> Array:
        """The mean and the variance [2, S, N, P] of f given each draw."""
        rows = tf.constant(labelled(X, outputs))
        pairs = [self.conditionals.marginals(*draw[:4], rows) for draw in self.draws]
        return np.reshape(pairs, (len(pairs), 2, len(outputs), len(X))).transpose(1, 0, 3, 2)

    def marginals(self, X: Array, outputs: Sequence[int]) -> MeanAndVariance:
        """The mean and the variance [N, P] of f over all draws."""
        parts = (self.moments(X[rows], outputs) for rows in self.chunks(len(X), outputs))
        pairs = [(m.mean(axis=0), m.var(axis=0) + v.mean(axis=0)) for m, v in parts]
        return tuple(tf.constant(np.concatenate(own)) for own in zip(*pairs, strict=True))

    def joint(self, X: Array, outputs: Sequence[int]) -> MeanAndVariance:
        """Its mean [N, P] and covariance [P, N, N]."""
        cure, results = "Use full_cov=False, or fewer points in `X`.", []
        require_memory(
            (5.0 + len(outputs)) * len(X) ** 2, f"The covariance of {len(X)} points", cure
        )
        for output in outputs:
            means, total = np.zeros((len(self.draws), len(X))), 0.0
            for own, draw in zip(means, self.draws, strict=True):
                own[:], covariance = self.conditionals.joint(*draw[:4], labelled(X, [output]))
                total += covariance
            deviations = means - means.mean(axis=0)
            results.append((means.mean(axis=0), (total + deviations.T @ deviations) / len(means)))
        mean, covariance = map(tf.stack, zip(*results, strict=True))
        return tf.transpose(mean), covariance

    def chunks(self, count: int, outputs: Sequence[int]) -> list[slice]:
        """Of so many points, for which `moments` fits in memory."""
        size = max(_FLOATS_PER_CHUNK // (len(self.draws) * len(outputs)), 1)
        return [slice(start, start + size) for start in range(0, max(count, 1), size)]


class _Logits(NamedTuple):
    """Given each draw, at some points. They broadcast to [S, N, P]."""

    mean: Array
    variance: Array
    max_rate: Array
    levels: Array

    def rates(self) -> tf.Tensor:
        shares = expected_sigmoid(tf.constant(self.mean), tf.constant(self.variance))
        return tf.reduce_mean(self.max_rate * tf.minimum(shares, self.levels), axis=0)

    def log_rates(self) -> tf.Tensor:
        logs = expected_log_sigmoid(tf.constant(self.mean), tf.constant(self.variance))
        return tf.reduce_mean(np.log(self.max_rate) + tf.minimum(logs, np.log(self.levels)), axis=0)

    def representatives(self) -> Array:
        """A rate for each draw, at one of the residual's quantiles so that it is not random."""
        count = len(self.mean)
        shifts = scipy.special.ndtri((np.random.default_rng(0).permutation(count) + 0.5) / count)
        shares = scipy.special.expit(self.mean + np.sqrt(self.variance) * shifts[:, None, None])
        return self.max_rate * np.minimum(shares, self.levels)


class ThinnedRates(RatePosterior):
    """Answers the common interface for some of a sampled model's types."""

    _FINEST_MAP = 64

    @abc.abstractmethod
    def _parts(self) -> tuple[Sample, Sequence[int]]:
        """The draws, and the numbers of the types."""

    def _summarise(
        self, X: Any, summary: Callable[[_Logits, slice], Any], *, collapsed: bool = False
    ) -> tf.Tensor:
        """A `summary` [..., n, P] of each chunk of the points, joined."""
        X, (sample, outputs) = as_points(X, self.domain.dim, "X"), self._parts()
        offsets, max_rate = (
            np.array([getattr(draw, name)[list(outputs)] for draw in sample.draws])[:, None]
            for name in ("offsets", "max_rate")
        )
        parts = []
        for rows in sample.chunks(len(X), outputs):
            mean, variance = sample.moments(X[rows], outputs)
            levels = sample.envelope.at(labelled(X[rows], outputs)).reshape(len(outputs), -1).T
            given = mean + offsets, variance, max_rate
            if collapsed:
                given = tuple(np.mean(x, axis=0, keepdims=True) for x in given)
            parts.append(summary(_Logits(*given, levels), rows))
        return tf.concat(parts, axis=-2)

    def predict_intensity(self, X: Any) -> tf.Tensor:
        return self._summarise(X, lambda logits, _: logits.rates())

    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        levels = as_probabilities(q, "q")
        return self._summarise(X, lambda own, _: np.quantile(own.representatives(), levels, axis=0))

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean and variance [N, P] of the count in a unit volume."""
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)
        both = self._summarise(Xnew, lambda x, _: tf.stack([x.rates(), x.representatives().var(0)]))
        return both[0], both[0] + both[1]

    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        def chance(logits: _Logits, rows: slice) -> Array:
            shares = (threshold[rows] if len(threshold) > 1 else threshold) / logits.max_rate
            gaps = logits.mean - scipy.special.logit(np.minimum(shares, 1))
            above = scipy.special.ndtr(gaps / np.sqrt(logits.variance + 1e-300))
            return np.mean(above * (shares < logits.levels), axis=0)

        return self._summarise(X, chance)

    def _fine_shape(self, measure: Measure, most: int, fineness: float = 1.0) -> list[int]:
        # Every cell is visited for every draw.
        return super()._fine_shape(measure, min(most, _MOST_CELLS), min(fineness, 2))

    def _integral(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        cells = self._cells(measure, _MOST_CELLS, fineness=2)
        rates = self._summarise(cells.centres, lambda own, _: own.rates(), collapsed=collapsed)
        return tf.linalg.matvec(rates, cells.masses, transpose_a=True)

    def _bound_terms(self, held: HeldOut, *, collapsed: bool) -> tuple[tf.Tensor, tf.Tensor]:
        logs = held.sum_at_events(
            lambda X: self._summarise(X, lambda own, _: own.log_rates(), collapsed=collapsed)
        )
        return logs, tf.reduce_sum(self._integral(held.measure, collapsed=collapsed))

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        sample, outputs = self._parts()
        rows, inverse = np.unique(labelled(np.concatenate(sets), outputs), False, True, axis=0)
        order, which = rng.permutation(len(rows)), rows[:, -1].astype(int)
        levels, shuffled = sample.envelope.at(rows), tf.constant(rows[order])
        chosen = np.resize(rng.permutation(len(sample.draws)), count)
        for batch in np.array_split(
            chosen, min(math.ceil(count * (len(inverse) + 1) / _FLOATS_PER_CHUNK), count)
        ):
            rates = np.zeros((len(batch), len(rows)))
            for own, draw in zip(rates, (sample.draws[index] for index in batch), strict=True):
                noise = rng.normal(size=len(rows))
                own[order] = sample.conditionals.draw(*draw[:4], shuffled, noise)
                shares = scipy.special.expit(own + draw.offsets[which])
                own[:] = draw.max_rate[which] * np.minimum(shares, levels)
            rates = rates[:, inverse].reshape(len(batch), len(outputs), -1).swapaxes(1, 2)
            yield tf.split(rates, [len(X) for X in sets], axis=1)
