"""The papers' baseline: a Gaussian kernel smoother with edge correction."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import tensorflow as tf

from .._core.arrays import row_slices
from .._core.checks import Array, ArrayLike, as_floats, as_points, per_axis
from ..domains import Domain
from ..domains.cells import Cells, fitting_shape
from ..domains.exposure import Exposure
from ..domains.measure import Measure
from ..linalg.kronecker import Tucker, contract_rows, contraction_width, row_kron
from ..patterns.pattern import PointPattern
from ..patterns.rounding import rounding_step
from ..posteriors.base import RateEstimate, scaled_events

_FLOATS_PER_CHUNK = 2**18
# The cells on which a kernel is integrated over an uneven window: on each of several uneven axes,
# on a single one, and in all.
_CELLS_PER_AXIS = 256
_CELLS_ON_LONE_AXIS = 4096.0
_MAX_CELLS = 2**17
# One value of the leave-one-out objective leaves out a sample of the events if it would take more
# pairs than this, but no smaller a sample than the second.
_MAX_PAIRS = 4 * 10**6
_MIN_LEFT_OUT = 400
# How many bandwidths the kernel is followed for round a periodic axis.
_KERNEL_REACH = 6
# Points are treated as a lattice if that which holds them has at most so many nodes for each.
_MAX_NODES_PER_POINT = 16


class _LeftOut(NamedTuple):
    """
    The kernels to leave out of the rate at each of N points.

    :ivar centres: the index [N] of the centre at which each point lies.
    :ivar log_share_kept: the logarithm [N] of the share of that centre's events that stays in.
    """

    centres: Array
    log_share_kept: Array


class KernelSmoother(RateEstimate):
    """
    The sum of a Gaussian kernel around each event, each scaled to hold one event in the window.

    This is the benchmark of Gunter (2017, section 3.7.1). It has no posterior. It is ready when it
    is built, and needs no `fit`.

    >>> smoother = gc.evaluation.KernelSmoother([1, 2, 3, 9], gc.Box(0, 10), bandwidth=1)
    >>> smoother.predict_intensity([2, 6]).numpy().round(2)
    array([[0.94],
           [0.01]])
    >>> smoother.expected_count().numpy().round(2)
    array([4.])

    :param events: [N, D], pooled over the observations.
    :param domain: the window in which they were observed.
    :param bandwidth: the kernel's standard deviation, for all axes or for each. By default the
        one that maximises the leave-one-out likelihood (eq. 3.28 there). Ties cannot shrink it to
        nothing: it is at least two thirds of the usual gap between an axis's values, and events at
        the same place are left out together unless the coordinates are rounded.
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of the rate, as in the models.
    :ivar bandwidth: the standard deviation on each axis, [D].
    """

    def __init__(
        self,
        events: ArrayLike,
        domain: Domain,
        *,
        bandwidth: float | Sequence[float] | None = None,
        num_observations: int = 1,
        exposure: Exposure = None,
    ) -> None:
        self.pattern = PointPattern.from_events(events, domain, exposure, num_observations)
        # Tied events share one kernel. There are K centres.
        self._centres, self._counts = np.unique(self.events, axis=0, return_counts=True)
        self._window_cells = _covering_cells(self.pattern.measure)
        if bandwidth is None:
            self.bandwidth = self._select_bandwidth()
        else:
            self.bandwidth = as_floats(per_axis(bandwidth, domain.dim, "bandwidth"), "bandwidth")
            if not np.all(np.isfinite(self.bandwidth) & (self.bandwidth > 0)):
                raise ValueError(f"`bandwidth` must be a positive distance; got {bandwidth!r}.")
        self._weights = self._edge_corrected_counts(self.bandwidth) / self.num_observations

    def predict_intensity(self, X: ArrayLike) -> tf.Tensor:
        """Return the smoothed rate [N, 1] at points [N, D]."""
        X = as_points(X, self.domain.dim, "X")
        lattice, indices = zip(*(np.unique(x, return_inverse=True) for x in X.T), strict=True)
        shape = [len(nodes) for nodes in lattice]
        if len(shape) == 1 or not 0 < math.prod(shape) <= _MAX_NODES_PER_POINT * len(X):
            return tf.exp(self._log_rates(X, self.bandwidth, self._weights))[:, None]
        # On a lattice the kernel's factors are shared between points.
        rates = 0.0
        chunk_size = _FLOATS_PER_CHUNK // (math.prod(shape[:-1]) + shape[-1])
        for rows in row_slices(len(self._centres), chunk_size):
            *first, last = (
                tf.exp(self._log_kernel(axis, lattice[axis], self._centres[rows, axis], width))
                for axis, width in enumerate(self.bandwidth)
            )
            rates += tf.matmul(row_kron(first), self._weights[rows, None] * last, transpose_a=True)
        return tf.gather(tf.reshape(rates, [-1, 1]), np.ravel_multi_index(indices, shape))

    def integrate(self, measure: Measure) -> tf.Tensor:
        cells = self._window_cells if measure is self.pattern.measure else _covering_cells(measure)
        return tf.reduce_sum(self._weights * self._kernel_masses(cells, self.bandwidth))[None]

    def rate_resolution(self) -> Array:
        return 2 * self.pattern.measure.bounds.extent / self.bandwidth

    def held_out_log_likelihood(
        self,
        events: ArrayLike,
        *,
        ratio: float = 1.0,
        num_observations: int = 1,
        region: Domain | None = None,
    ) -> tf.Tensor:
        """
        Return the log-likelihood Σ log λ(event) − ∫ λ of other events [N, D], as a scalar.

        The arguments are those of the models' `held_out_log_likelihood`.
        """
        held_out, constant, scale = scaled_events(
            self.pattern, events, region, ratio, num_observations
        )
        log_rates = tf.reduce_sum(self._log_rates(held_out.events, self.bandwidth, self._weights))
        return constant + log_rates - scale * self.integrate(held_out.measure)[0]

    # The kernel.

    def _log_kernel(self, axis: int, x: Array, centres: Array, width: float) -> tf.Tensor:
        """Return the log density [K, N] on one axis of the kernels around K centres, at x [N]."""
        box = self.pattern.measure.bounds
        gaps = tf.constant(x / width) - centres[:, None] / width
        log_wrapping = 0.0
        if axis in box.periodic:
            # The nearest image of a centre gives the gap, and the others a factor on the density.
            period = box.extent[axis] / width
            gaps -= period * tf.round(gaps / period)
            max_turns = round(_KERNEL_REACH / period)
            shifts = [period * turns for turns in range(-max_turns, max_turns + 1) if turns]
            if shifts:
                other_images = sum(tf.exp(-shift * (gaps + shift / 2)) for shift in shifts)
                log_wrapping = tf.math.log1p(other_images)
        return -0.5 * tf.square(gaps) + (log_wrapping - math.log(width * math.sqrt(2 * math.pi)))

    def _cell_means(self, axis: int, edges: Array, centres: Array, width: float) -> tf.Tensor:
        """Return the mean density [K, C] on one axis of the kernels, between C + 1 edges."""
        box = self.pattern.measure.bounds
        gaps = tf.constant(edges) - centres[:, None]
        max_turns = 0
        if axis in box.periodic:
            max_gap = max(edges[-1] - box.lower[axis], box.upper[axis] - edges[0])
            max_turns = math.floor((max_gap + _KERNEL_REACH * width) / box.extent[axis])
        shifts = box.extent[axis] * np.arange(-max_turns, max_turns + 1)
        scale = width * math.sqrt(2)
        cumulative = tf.add_n([tf.math.erf((gaps + shift) / scale) for shift in shifts]) / 2
        return (cumulative[:, 1:] - cumulative[:, :-1]) / np.diff(edges)

    def _kernel_masses(self, cells: Cells, bandwidth: Array) -> tf.Tensor:
        """Return the integral [K] over the cells of the kernel around each centre."""
        masses = cells.spread(cells.masses)
        coordinates = cells.measure.coordinates(cells.edges)

        def integrate(centres: Array) -> tf.Tensor:
            factors = [tf.ones([len(centres), size], tf.float64) for size in masses.shape]
            for axis, (edges, width) in enumerate(zip(cells.edges, bandwidth, strict=True)):
                if edges is not None:
                    factors[axis] = self._cell_means(axis, edges, centres[:, axis], width)
                    continue
                # Sites are listed along one axis of the grid, however many coordinates they have.
                sites = coordinates[axis]
                grid_axis = int(np.argmax(sites.shape)) if sites.size > 1 else axis
                log_density = self._log_kernel(axis, sites.ravel(), centres[:, axis], width)
                factors[grid_axis] *= tf.exp(log_density)
            return contract_rows(Tucker(tf.constant(masses), factors))

        chunk_size = _FLOATS_PER_CHUNK // contraction_width(masses.shape)
        chunks = row_slices(len(self._centres), chunk_size)
        return tf.concat([integrate(self._centres[rows]) for rows in chunks], 0)

    def _edge_corrected_counts(self, bandwidth: Array) -> tf.Tensor:
        """Return the weights [K] with which each kernel holds its events in the window."""
        return self._counts / self._kernel_masses(self._window_cells, bandwidth)

    def _log_rates(
        self, X: Array, bandwidth: Array, weights: tf.Tensor, left_out: _LeftOut | None = None
    ) -> tf.Tensor:
        """Return the logarithm [N] of the weighted sum of the kernels at points [N, D]."""
        log_weights = tf.math.log(weights)
        log_rates = []
        for rows in row_slices(len(X), _FLOATS_PER_CHUNK // max(len(self._centres), 1)):
            log_terms = log_weights + sum(
                self._log_kernel(axis, self._centres[:, axis], X[rows, axis], width)
                for axis, width in enumerate(bandwidth)
            )
            if left_out is not None:
                is_left_out = left_out.centres[rows, None] == np.arange(len(self._centres))
                log_share_kept = left_out.log_share_kept[rows, None]
                log_terms = tf.where(is_left_out, log_terms + log_share_kept, log_terms)
            log_rates.append(tf.reduce_logsumexp(log_terms, axis=1))
        return tf.concat(log_rates, 0)

    # The default bandwidth.

    def _select_bandwidth(self) -> Array:
        """Return the bandwidth [D] that maximises the leave-one-out likelihood."""
        if len(self._centres) < 2:
            raise ValueError(
                "Choosing a bandwidth needs `events` at two or more places. Pass a `bandwidth`."
            )
        extent = self.pattern.measure.bounds.extent
        low, high = self._log_bandwidth_limits()
        left_out, multiplicities = self._choose_left_out()

        def loss(log_relative_bandwidth: Array) -> float:
            bandwidth = extent * np.exp(log_relative_bandwidth)
            weights = self._edge_corrected_counts(bandwidth)
            points = self._centres[left_out.centres]
            log_rates = self._log_rates(points, bandwidth, weights, left_out)
            return -float(multiplicities @ log_rates.numpy())

        # The search starts from the best of some bandwidths that are the same share of every axis.
        trials = np.linspace(np.log(0.5 / len(self._centres)), 0, 12)
        start = min(np.clip(trials[:, None], low, high), key=loss)
        inward = np.where(start + 0.4 < high, 0.4, -0.4)
        simplex = np.r_[[start], np.clip(start + np.diag(inward), low, high)]
        best = scipy.optimize.minimize(
            loss,
            start,
            method="Nelder-Mead",
            bounds=list(zip(low, high, strict=True)),
            options={"initial_simplex": simplex, "xatol": 0.02, "fatol": 0.05},
        )
        return extent * np.exp(best.x)

    def _log_bandwidth_limits(self) -> tuple[Array, Array]:
        """Return the logarithms [D] of the least and greatest bandwidths, as shares of the axes."""
        box = self.pattern.measure.bounds
        gaps = [np.diff(np.unique(x)) for x in self._centres.T]
        usual_gaps = np.array([np.median(gap) if gap.size else np.inf for gap in gaps])
        least = usual_gaps * 2 / 3 / box.extent
        least[self.pattern.measure.site_axes()] /= 4
        greatest = np.where(np.isin(range(box.dim), box.periodic), 0.5, 2.0)
        return np.log(np.minimum(least, greatest)), np.log(greatest)

    def _choose_left_out(self) -> tuple[_LeftOut, Array]:
        """Return the centres to leave out in turn, and how often each counts in the objective."""
        num_centres = len(self._centres)
        chosen = np.arange(num_centres)
        multiplicities = self._counts
        sample_size = max(_MAX_PAIRS // num_centres, _MIN_LEFT_OUT)
        if num_centres > sample_size:
            shares = self._counts / self._counts.sum()
            sample = np.random.default_rng(0).choice(num_centres, sample_size, p=shares)
            chosen, multiplicities = np.unique(sample, return_counts=True)

        # On sites or a rounding lattice ties are what is expected, so events go out one by one.
        site_axes = self.pattern.measure.site_axes()
        expects_ties = all(i in site_axes or rounding_step(x) for i, x in enumerate(self.events.T))
        share_kept = 1 - 1 / self._counts if expects_ties else np.zeros(num_centres)
        return _LeftOut(chosen, tf.math.log(share_kept).numpy()[chosen]), multiplicities


def _covering_cells(measure: Measure) -> Cells:
    """Return cells that follow the window and the exposure on the axes where those are uneven."""
    is_uneven = np.isin(range(measure.domain.dim), measure.uneven_axes())
    num_cells = _CELLS_PER_AXIS if is_uneven.sum() > 1 else _CELLS_ON_LONE_AXIS
    return Cells(measure, fitting_shape(measure, np.where(is_uneven, num_cells, 1.0), _MAX_CELLS))
