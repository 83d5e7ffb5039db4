"""The papers' baseline: a Gaussian kernel smoother with edge correction."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.optimize
import tensorflow as tf

from .._core.checks import Array, as_floats, as_points, per_axis
from ..domains import Domain
from ..domains.cells import Cells, fitting_shape
from ..domains.measure import Measure
from ..linalg.kronecker import Tucker, contract_rows, contraction_width, row_kron
from ..patterns.pattern import PointPattern
from ..patterns.rounding import rounding_step
from ..posteriors.base import RateEstimate, scaled_events

_FLOATS_PER_CHUNK = 2**18
_CELLS_PER_AXIS, _CELLS = 256, 2**17  # For the edge correction, where the window is uneven.
_PAIRS, _FEWEST_LEFT_OUT = 4 * 10**6, 400  # For one value of the leave-one-out objective.
_REACH = 6  # In bandwidths: how far the kernel is followed round a periodic axis.


def _chunks(count: int, width: int) -> Iterator[slice]:
    size = max(_FLOATS_PER_CHUNK // max(width, 1), 1)
    return (slice(start, start + size) for start in range(0, max(count, 1), size))


class KernelSmoother(RateEstimate):
    """
    The sum of a Gaussian kernel around each event, each scaled to hold one event in the window.

    It has no posterior. It is ready when it is built, and needs no `fit`.

    :param bandwidth: the kernel's standard deviation, for all axes or for each. By default the
        one that maximises the leave-one-out likelihood. Ties cannot shrink it to nothing: it is
        at least two thirds of the usual gap between an axis's values, and events at the same
        place are left out together unless the coordinates are rounded.
    :param exposure: as in the models.
    :ivar bandwidth: [D].
    """

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        bandwidth: Any = None,
        num_observations: int = 1,
        exposure: Any = None,
    ) -> None:
        self.pattern = PointPattern.from_events(events, domain, exposure, num_observations)
        self._places, self._ties = np.unique(self.events, axis=0, return_counts=True)
        self._window = self._grid(self.pattern.measure)
        if bandwidth is None:
            self.bandwidth = self._select_bandwidth()
        else:
            self.bandwidth = as_floats(per_axis(bandwidth, domain.dim, "bandwidth"), "bandwidth")
            if not np.all(np.isfinite(self.bandwidth) & (self.bandwidth > 0)):
                raise ValueError(f"`bandwidth` must be a positive distance; got {bandwidth!r}.")
        self._weights = self._corrected(self.bandwidth) / self.num_observations

    @staticmethod
    def _grid(measure: Measure) -> Cells:
        uneven = np.isin(range(measure.domain.dim), measure.uneven_axes())
        wanted = np.where(uneven, _CELLS_PER_AXIS if uneven.sum() > 1 else 4096.0, 1.0)
        return Cells(measure, fitting_shape(measure, wanted, _CELLS))

    def _log_kernel(self, axis: int, x: Array, centres: Array, width: float) -> tf.Tensor:
        """[N, n], for N centres."""
        box, gaps = self.pattern.measure.bounds, tf.constant(x / width) - centres[:, None] / width
        images = 0.0
        if axis in box.periodic:
            period = box.extent[axis] / width
            gaps -= period * tf.round(gaps / period)
            reach = round(_REACH / period)
            shifts = [period * turns for turns in range(-reach, reach + 1) if turns]
            if shifts:
                images = tf.math.log1p(sum(tf.exp(-s * (gaps + s / 2)) for s in shifts))
        return -0.5 * tf.square(gaps) + (images - math.log(width * math.sqrt(2 * math.pi)))

    def _cell_means(self, axis: int, edges: Array, centres: Array, width: float) -> tf.Tensor:
        """The kernel's mean over each cell, [N, n]."""
        box, gaps = self.pattern.measure.bounds, tf.constant(edges) - centres[:, None]
        length = box.extent[axis]
        away = max(edges[-1] - box.lower[axis], box.upper[axis] - edges[0])
        reach = math.floor((away + _REACH * width) / length) if axis in box.periodic else 0
        shifts = length * np.arange(-reach, reach + 1)
        below = tf.add_n([tf.math.erf((gaps + s) / (width * math.sqrt(2))) for s in shifts]) / 2
        return (below[:, 1:] - below[:, :-1]) / np.diff(edges)

    def _masses(self, cells: Cells, bandwidth: Array) -> tf.Tensor:
        """The integral over the cells of the kernel around each place."""
        core = cells.spread(cells.masses)
        sites = cells.measure.coordinates(cells.edges)

        def integrate(centres: Array) -> tf.Tensor:
            columns = [tf.ones([len(centres), size], tf.float64) for size in core.shape]
            for axis, (edges, width) in enumerate(zip(cells.edges, bandwidth, strict=True)):
                if edges is None:
                    slot = int(np.argmax(sites[axis].shape)) if sites[axis].size > 1 else axis
                    columns[slot] *= tf.exp(
                        self._log_kernel(axis, sites[axis].ravel(), centres[:, axis], width)
                    )
                else:
                    columns[axis] = self._cell_means(axis, edges, centres[:, axis], width)
            return contract_rows(Tucker(tf.constant(core), columns))

        chunks = _chunks(len(self._places), contraction_width(core.shape))
        return tf.concat([integrate(self._places[rows]) for rows in chunks], 0)

    def _corrected(self, bandwidth: Array) -> tf.Tensor:
        return self._ties / self._masses(self._window, bandwidth)

    def _log_rates(
        self,
        X: Array,
        bandwidth: Array,
        weights: tf.Tensor,
        log_kept: Any = None,
        skip: Array | None = None,
    ) -> tf.Tensor:
        """At `X`, as [N]. For each point, only a share of the place `skip` is kept."""
        parts, log_weights = [], tf.math.log(weights)
        for rows in _chunks(len(X), len(self._places)):
            logs = log_weights + sum(
                self._log_kernel(axis, self._places[:, axis], X[rows, axis], width)
                for axis, width in enumerate(bandwidth)
            )
            if skip is not None:
                own = skip[rows, None] == np.arange(len(self._places))
                logs = tf.where(own, logs + log_kept[skip[rows], None], logs)
            parts.append(tf.reduce_logsumexp(logs, axis=1))
        return tf.concat(parts, 0)

    def _select_bandwidth(self) -> Array:
        box, count = self.pattern.measure.bounds, len(self._places)
        if count < 2:
            raise ValueError(
                "Choosing a bandwidth needs `events` at two or more places. Pass a `bandwidth`."
            )
        gaps = [np.diff(np.unique(x)) for x in self._places.T]
        least = (
            np.array([np.median(gap) * 2 / 3 if gap.size else np.inf for gap in gaps]) / box.extent
        )
        least[self.pattern.measure.site_axes()] /= 4
        most = np.where(np.isin(range(box.dim), box.periodic), 0.5, 2.0)
        low, high = np.log(np.minimum(least, most)), np.log(most)

        left_out, ties = np.arange(count), self._ties
        if count > (size := max(_PAIRS // count, _FEWEST_LEFT_OUT)):
            chosen = np.random.default_rng(0).choice(count, size, p=ties / ties.sum())
            left_out, ties = np.unique(chosen, return_counts=True)

        # On sites or a rounding lattice ties are what is expected, so events go out one by one.
        sites = self.pattern.measure.site_axes()
        discrete = all(axis in sites or rounding_step(x) for axis, x in enumerate(self.events.T))
        log_kept = tf.math.log(discrete * (1 - 1 / self._ties)).numpy()

        def loss(logs: Array) -> float:
            bandwidth = box.extent * np.exp(logs)
            weights = self._corrected(bandwidth)
            rates = self._log_rates(self._places[left_out], bandwidth, weights, log_kept, left_out)
            return -float(ties @ rates.numpy())

        trials = np.clip(np.linspace(np.log(0.5 / count), 0, 12)[:, None], low, high)
        start = min(trials, key=loss)
        inward = np.where(start + 0.4 < high, 0.4, -0.4)
        options = {
            "initial_simplex": np.r_[[start], np.clip(start + np.diag(inward), low, high)],
            "xatol": 0.02,
            "fatol": 0.05,
        }
        bounds = list(zip(low, high, strict=True))
        best = scipy.optimize.minimize(
            loss, start, method="Nelder-Mead", bounds=bounds, options=options
        )
        return box.extent * np.exp(best.x)

    def predict_intensity(self, X: Any) -> tf.Tensor:
        X = as_points(X, self.domain.dim, "X")
        axes, indices = zip(*(np.unique(x, return_inverse=True) for x in X.T), strict=True)
        shape = [len(x) for x in axes]
        if len(shape) == 1 or not 0 < math.prod(shape) <= 16 * len(X):
            return tf.exp(self._log_rates(X, self.bandwidth, self._weights))[:, None]
        # On a lattice the kernel's factors are shared between points.
        total = 0.0
        for rows in _chunks(len(self._places), math.prod(shape[:-1]) + shape[-1]):
            *first, last = (
                tf.exp(self._log_kernel(axis, x, self._places[rows, axis], width))
                for axis, (x, width) in enumerate(zip(axes, self.bandwidth, strict=True))
            )
            total += tf.matmul(row_kron(first), self._weights[rows, None] * last, transpose_a=True)
        return tf.gather(tf.reshape(total, [-1, 1]), np.ravel_multi_index(indices, shape))

    def integrate(self, measure: Measure) -> tf.Tensor:
        cells = self._window if measure is self.pattern.measure else self._grid(measure)
        return tf.reduce_sum(self._weights * self._masses(cells, self.bandwidth))[None]

    def resolution(self) -> Array:
        return 2 * self.pattern.measure.bounds.extent / self.bandwidth

    def held_out_log_likelihood(
        self,
        events: Any,
        *,
        ratio: float = 1.0,
        num_observations: int = 1,
        region: Domain | None = None,
    ) -> tf.Tensor:
        """That of events [N, D] under this rate. The arguments are those of the models."""
        held_out, constant, scale = scaled_events(
            self.pattern, events, region, ratio, num_observations
        )
        log_rates = tf.reduce_sum(self._log_rates(held_out.events, self.bandwidth, self._weights))
        return constant + log_rates - scale * self.integrate(held_out.measure)[0]
