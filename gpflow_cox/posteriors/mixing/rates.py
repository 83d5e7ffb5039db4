"""The posterior over the rates of some types, from shared latent functions and their weights."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import tensorflow as tf

from ..._core.arrays import row_slices
from ..._core.checks import Array, ArrayLike
from ..._core.graphs import as_locations, no_autograph
from ...domains.cells import Cells
from ...domains.grid import Grid
from ...domains.measure import Measure
from ...likelihoods.mixture import MultiTypePoisson
from ...patterns.pattern import PointPattern
from ..base import DrawBatches, RatePosterior, sum_at_events

_FLOATS_PER_BATCH = 2**23


class LatentMoments(NamedTuple):
    """
    The latent means and variances [N, L] behind the rates at some points.

    :ivar multiplier: what the mixture's rates [N, P] are multiplied by there.
    """

    mean: tf.Tensor
    variance: tf.Tensor
    multiplier: tf.Tensor | float = np.float64(1)


class LatentFunctions(Protocol):
    """The L functions that a model's types share. `mixture` is of the class that suits them."""

    def moments(self, X: Array | tf.Tensor, mixture: Any, *, collapsed: bool) -> LatentMoments:
        """Return what the rates at checked points are mixed from."""

    def multiplier(self, X: Array, mixture: Any) -> Array | float:
        """Return the multiplier of `moments` alone."""

    def draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        """Yield joint draws of the functions, in batches with [S, N, L] for each set of points."""

    def integrate(self, measure: Measure, mixture: Any, *, collapsed: bool) -> tf.Tensor:
        """Return the integrals [P] of a mixture's mean rates."""

    def mean_weights(self, mixture: Any) -> tf.Tensor:
        """Return a mixture's mean weights [P, L], on the scale of the model's `weights`."""

    def rate_resolution(self) -> Array:
        """Return how many cells [D] on each axis resolve the functions."""

    @property
    def grid(self) -> Grid | None:
        """The grid in whose cells the functions are constant, if there is one."""


class MixtureRates(RatePosterior):
    """
    The rates of all of a model's types, or of one, known or new.

    :param mixture: returns the likelihood of these types, at the model's current parameters.
    """

    def __init__(
        self,
        pattern: PointPattern,
        latents: LatentFunctions,
        mixture: Callable[[], MultiTypePoisson],
    ) -> None:
        self.pattern = pattern
        self._latents = latents
        self._mixture = mixture

    @property
    def weights(self) -> tf.Tensor:
        """The model's `weights` [P, L], or for one type alone its row [L]."""
        weights = self._latents.mean_weights(self._mixture())
        return weights[0] if self.pattern.types is None else weights

    @no_autograph
    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        mixture, latent = self._at(X)
        return latent.multiplier * mixture.expected_rate(latent.mean, latent.variance)

    @no_autograph
    def predict_intensity_quantiles(self, X: ArrayLike, q: ArrayLike) -> tf.Tensor:
        mixture, latent = self._at(X)
        return latent.multiplier * mixture.rate_quantiles(latent.mean, latent.variance, q)

    def probability_above(self, X: Array | tf.Tensor, threshold: Array) -> tf.Tensor:
        mixture, latent = self._at(X)
        return mixture.rate_exceedance(latent.mean, latent.variance, threshold / latent.multiplier)

    def rate_resolution(self) -> Array:
        return self._latents.rate_resolution()

    def integration_cells(self, measure: Measure, max_cells: int, fineness: float = 1.0) -> Cells:
        if self._latents.grid is None:
            return super().integration_cells(measure, max_cells, fineness)
        return self._latents.grid.integration_cells(measure, max_cells, fineness)

    def subdivide(self, cells: Cells, max_cells: int) -> Cells:
        if self._latents.grid is None:
            return super().subdivide(cells, max_cells)
        return self._latents.grid.subdivide(cells)

    def integrate(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        mixture = self._mixture()
        if not self.pattern.type_measures:
            return self._latents.integrate(measure, mixture, collapsed=collapsed)
        integrals = []
        for index, weighted in enumerate(self.pattern.measures_by_type(measure)):
            if weighted is None:
                integrals.append(np.zeros(1))
            else:
                one_type = mixture.of_types([index])
                integrals.append(self._latents.integrate(weighted, one_type, collapsed=collapsed))
        return tf.concat(integrals, 0)

    def expected_likelihood_terms(
        self, held_out: PointPattern, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        def log_rates(X: Array) -> tf.Tensor:
            mixture, latent = self._at(X, collapsed=collapsed)
            expected = mixture.expected_log_rate(latent.mean, latent.variance)
            return tf.math.log(latent.multiplier) + expected

        integral = tf.reduce_sum(self.integrate(held_out.measure, collapsed=collapsed))
        return sum_at_events(held_out, log_rates), integral

    def intensity_draws(
        self, point_sets: Sequence[Array], num_samples: int, rng: np.random.Generator
    ) -> DrawBatches:
        mixture = self._mixture()
        multipliers = [self._latents.multiplier(X, mixture) for X in point_sets]
        floats_per_draw = max(self.pattern.num_types * sum(map(len, point_sets)), 1)
        for batch in self._latents.draws(point_sets, num_samples, rng):
            for rows in row_slices(len(batch[0]), _FLOATS_PER_BATCH // floats_per_draw):
                latents = [values[rows] for values in batch]
                mix = mixture.draw_weights(len(latents[0]), rng)
                yield [scale * mix(f) for scale, f in zip(multipliers, latents, strict=True)]

    def _at(
        self, X: ArrayLike, *, collapsed: bool = False
    ) -> tuple[MultiTypePoisson, LatentMoments]:
        """Return the current mixture, and what it mixes at some points."""
        mixture = self._mixture()
        points = as_locations(X, self.pattern.dim)
        return mixture, self._latents.moments(points, mixture, collapsed=collapsed)


def side_by_side(streams: Sequence[Iterator[list[tf.Tensor]]]) -> Iterator[list[tf.Tensor]]:
    """
    Yield batches with draws [S, N, L] for each set of points, from L streams of batches [S, N].

    The streams hold equally many draws, but may cut them into batches of different sizes.
    """
    pending = [next(stream, []) for stream in streams]
    while all(pending):
        size = min(len(batch[0]) for batch in pending)
        by_set = zip(*pending, strict=True)
        yield [tf.stack([values[:size] for values in draws], axis=2) for draws in by_set]
        for index, batch in enumerate(pending):
            if len(batch[0]) > size:
                pending[index] = [values[size:] for values in batch]
            else:
                pending[index] = next(streams[index], [])
