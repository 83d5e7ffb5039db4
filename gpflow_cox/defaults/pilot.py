"""
The pilot estimate: a quick fit from which a model takes its resolution and starting values.

It is the square-link model on binned events in a cosine basis. There the prior and the Fisher
information are both diagonal, so a step for the function costs two cosine transforms, and a step
for the hyperparameters is a fit to a few bands of the spectrum. `SigmoidPilot` turns the same fit
into values for the sigmoid link.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.special
import tensorflow_probability as tfp

from .._core.checks import Array
from .._core.workers import ALONE, Workers
from ..domains import Sites
from ..domains.edges import linear_binning
from ..domains.measure import Measure
from ..kernels.structure import spectral_density
from ..likelihoods.sigmoid import gamma_parameters
from ..linalg.kronecker import kron_matvec
from ..parameters import weak_prior
from ..patterns.rounding import rounding_step

# The default kernel is the Matérn of smoothness DEFAULT_ORDER + 1/2.
DEFAULT_ORDER = 1
# A lengthscale over its axis's length has a log-normal prior.
LENGTHSCALE_MODE = 0.3
LENGTHSCALE_LOG_SD = 1.5
# The variance over the mean rate has a Gamma prior.
_VARIANCE_SHAPE = 1.5
_VARIANCE_RATE = 0.5

# For 1 to 10 axes: the cells on each axis, and the bands into which its frequencies are pooled.
_MAX_CELLS = (2048, 192, 64, 20, 10, 7, 5, 4, 3, 3)
_NUM_BANDS = (64, 24, 12, 7, 5, 4, 3, 3, 2, 2)
MAX_DIM = len(_MAX_CELLS)
_NUM_SWEEPS = 14
_DAMPING = 0.75

# Under the sigmoid link, β has a normal prior. λ* has a Gamma prior, whose mean is given here in
# mean rates (Aglietti, Bonilla, Damoulas and Cripps 2019).
_OFFSET_SD = 2.0
_MAX_RATE_SHAPE = 4.0
_MAX_RATE_MEAN = 2.0
# The range of σ at the start. The lower end is relative to the mean of σ.
_MAX_SIGMOID = 0.85
_MIN_SIGMOID = 0.02


class Pilot:
    """
    Rough figures for a pattern. They follow a change of units or origin.

    :param events: [N, D], pooled over the observations.
    :param kept: which of the events to describe, [N]. The rounding is judged from all.
    :param workers: those who hold the rest of the pattern.
    :ivar rate: the mean rate, as if there were one event when there are none.
    :ivar coverage: how much of its bounding box the domain fills, at its typical exposure.
    :ivar offset: the mean of the square root of the rate, with standard error `offset_error`.
    :ivar variance: the root's variance, and `relative_variance` that over the mean rate.
    :ivar lengthscales: the root's lengthscale on each axis, [D].
    :ivar degrees_of_freedom: about how many of the root's coefficients the events determine.
    :ivar finest: on each axis, the most waves that the rounding of the coordinates can carry, [D].
    """

    def __init__(
        self,
        events: Array,
        measure: Measure,
        num_observations: float,
        kept: Array | None = None,
        workers: Workers = ALONE,
    ) -> None:
        self._domain = box = measure.bounds
        self.finest, shape = _resolution(workers.sample(events), measure)
        if kept is not None:
            events = events[kept]
        count = int(workers.total(len(events)))
        self.num_events = max(count, 1)
        self.rate = self.num_events / (num_observations * measure.mass)

        self._shares = shares = np.maximum(measure.linear_binning(shape), 0) / measure.mass
        counts = workers.total(linear_binning(events, box, shape)) if count else shares
        fit = _fit_root(counts, shares, self.num_events)

        self._root = fit.root * math.sqrt(self.rate)
        self.coverage = fit.coverage
        self.offset = float(np.sum(self._root * shares))
        self.offset_error = math.sqrt(self.rate * (1 + fit.signal.flat[0]) / fit.information)
        self.relative_variance = math.exp(fit.log_scales[0])
        self.variance = self.rate * self.relative_variance
        self.lengthscales = box.extent * np.exp(fit.log_scales[1:])
        self.degrees_of_freedom = 1 + float(np.sum(fit.shrinkage**2)) * fit.coverage

    def variance_prior(self) -> tfp.distributions.Distribution:
        """Return the prior of the default kernel's variance."""
        rate = np.float64(_VARIANCE_RATE / self.rate)
        return tfp.distributions.Gamma(np.float64(_VARIANCE_SHAPE), rate)

    def latent(self, axes: Sequence[Array]) -> Array:
        """
        Return f + β on a lattice, by cosine interpolation. Here it is the root of the rate.

        :param axes: the lattice's coordinates on each axis.
        """
        matrices = []
        for axis, coordinates in enumerate(axes):
            orders = np.arange(self._root.shape[axis])
            # An axis of n points carries n cosines; more would alias.
            weights = np.where(orders == 0, 0.5, orders < len(coordinates)) / len(orders)
            phases = (coordinates - self._domain.lower[axis]) / self._domain.extent[axis]
            matrices.append(np.cos(np.pi * np.outer(phases, orders)) * weights)
        return kron_matvec(matrices, scipy.fft.dctn(self._root)).numpy()


class SigmoidPilot(Pilot):
    """
    A pilot for a rate λ* σ(f + β). Its `offset`, `offset_error` and `variance` are of the logit.

    :param prior: a user's `max_rate_prior`, or None for the default.
    :ivar prior: the shape and the rate of the Gamma prior of λ*.
    :ivar max_rate: the first value of λ*.
    """

    def __init__(
        self, events: Array, measure: Measure, num_observations: int, prior: object
    ) -> None:
        super().__init__(events, measure, num_observations)
        self.prior = _MAX_RATE_SHAPE, _MAX_RATE_SHAPE / (_MAX_RATE_MEAN * self.rate)
        if prior is not None:
            shape, rate = gamma_parameters(prior, "`max_rate_prior`")
            if shape.size != 1:
                raise ValueError("`max_rate_prior` must be one distribution, not a batch of them.")
            self.prior = shape.item(), rate.item()
        self.max_rate = self._likeliest_max_rate()

        shares = self._shares.ravel()
        logits = self._logits(self._root).ravel()
        self.offset_error = min(4 * self.offset_error / np.sqrt(self.rate), _OFFSET_SD / 2)
        self.offset = float(shares @ logits)
        margin = min(self.relative_variance * 8, 0.5)
        self.variance = float(shares @ (logits - self.offset) ** 2) + margin

    def variance_prior(self) -> tfp.distributions.Distribution:
        return weak_prior(1.0)

    def latent(self, axes: Sequence[Array]) -> Array:
        return self._logits(super().latent(axes))

    def _likeliest_max_rate(self) -> float:
        """Return the best of several values of λ*, if the rate is cut off just under each."""
        rates = self._root.ravel() ** 2 / self.rate
        weights = self.num_events * self._shares.ravel()
        prior_shape, prior_rate = self.prior

        def log_posterior(ratio: float) -> float:
            capped = np.minimum(rates, _MAX_SIGMOID * ratio)
            log_likelihood = weights @ (scipy.special.xlogy(rates, capped) - capped)
            return log_likelihood + prior_shape * np.log(ratio) - prior_rate * self.rate * ratio

        ratios = np.geomspace(1.3, max(2 * rates.max(), 3), 30)
        return self.rate * max(ratios, key=log_posterior)

    def _logits(self, root: Array) -> Array:
        """Return the values of f + β at which the rate has this square root."""
        lowest = _MIN_SIGMOID * self.rate / self.max_rate
        return scipy.special.logit(np.clip(root**2 / self.max_rate, lowest, _MAX_SIGMOID))


def offset_prior(shape: Sequence[int] = ()) -> tfp.distributions.Normal:
    """Return the prior of β under the sigmoid link."""
    return tfp.distributions.Normal(np.zeros(shape), np.float64(_OFFSET_SD))


def axis_spectrum(lengthscale: float | Array, omega: float | Array) -> Array:
    """Return the prior variance of a cosine on an axis of length 1, capped by the total of 1."""
    peak = spectral_density(DEFAULT_ORDER, lengthscale, 0.0)
    return spectral_density(DEFAULT_ORDER, lengthscale, omega) / np.hypot(1, peak)


def _resolution(events: Array, measure: Measure) -> tuple[Array, list[int]]:
    """Return on each axis the most waves that the coordinates can carry, and the pilot's cells."""
    domain = measure.domain
    steps = np.array([rounding_step(column) for column in events.T]) / domain.bounds.extent
    max_cells = np.full(domain.dim, _MAX_CELLS[domain.dim - 1])
    uneven_axes = Measure(domain).uneven_axes()
    for axes, part in domain.parts():
        if isinstance(part, Sites):
            # Their ties are no rounding, and cells finer than their spacing would be empty.
            steps[axes] = 0
            max_cells[axes] = np.clip(part.volume ** (1 / part.dim), 2, max_cells[axes])
        elif axes.start in uneven_axes and not steps[axes].all():
            # A map is rounded on both axes or on neither. A limit on one alone gives stripes.
            steps[axes] = 0
    num_steps = 1 / np.maximum(steps, 1e-9)
    return num_steps / 2, np.minimum(np.round(num_steps), max_cells).astype(int).tolist()


class _RootFit(NamedTuple):
    """
    A fit of the square root of the rate on a unit box, in units that make the mean rate 1.

    :ivar root: its value in each cell.
    :ivar log_scales: the logarithms of its variance and its lengthscales, [1 + D].
    :ivar signal: each cosine's ratio of signal to noise.
    :ivar shrinkage: the share of each cosine's noisy coefficient that is kept.
    :ivar information: the Fisher information of a cosine's coefficient.
    """

    root: Array
    log_scales: Array
    signal: Array
    shrinkage: Array
    information: float
    coverage: float


def _fit_root(counts: Array, shares: Array, num_events: int) -> _RootFit:
    """
    Fit the root of the rate to counts, by steps for the root and for its spectrum in turn.

    :param shares: each cell's share of the measure.
    """
    # A cell that is seen less than is typical fills the rest in with its current estimate.
    typical_share = math.exp(-scipy.special.entr(shares).sum())
    seen = np.minimum(shares / typical_share, 1)
    coverage = float(np.mean(seen**2 * typical_share / np.maximum(shares, 1e-300)))
    has_events = counts > 0
    density = counts[has_events] / (num_events * np.maximum(shares[has_events], typical_share))
    # So many events would give the same ratio of signal to noise, if seen evenly all over.
    effective_events = num_events * typical_share * counts.size * np.mean(seen**2) / coverage
    spectrum = _Spectrum(counts.shape, effective_events)

    def scoring_step(root: Array, width: float) -> tuple[Array, float]:
        """Return the noisy values of the root that Fisher scoring gives, and their variance."""
        # For a sharp posterior this is Heron's rule, (root + density / root) / 2.
        score = scipy.special.dawsn(root[has_events] / width) / width
        observed = seen * root / 2
        observed[has_events] += density * score
        # Where events are sparse the noise is off its nominal level of 1. More must not pass
        # for signal; less lowers the curvature too, of which the events make up one half.
        noise = 4 * np.average(score**2, weights=density)
        return observed, max(noise, (1 + noise) / 2) * np.mean(seen**2)

    root = np.ones(counts.shape)
    # This is √2 times the root's posterior standard deviation.
    width = 1e-3
    log_scales = None
    for _ in range(_NUM_SWEEPS):
        observed, noise = scoring_step(root, width)
        # The spectrum is of what was seen alone, or the filling would confirm its own guess.
        centred = observed - seen * observed.sum() / seen.sum()
        log_scales = spectrum.fit(_cosine_transform(centred) / math.sqrt(noise), log_scales)
        signal = spectrum.signal(log_scales)
        shrinkage = signal / (1 + signal)
        root += _DAMPING * (_smooth(observed + (1 - seen) * root, shrinkage) - root)
        width = math.sqrt(shrinkage.sum() / (2 * effective_events))
    assert log_scales is not None
    return _RootFit(root, log_scales, signal, shrinkage, spectrum.information, coverage)


def _cosine_transform(values: Array) -> Array:
    """Return the coefficients of cosines with a mean square of 1. The first is the mean."""
    return scipy.fft.dctn(values, norm="ortho") / math.sqrt(values.size)


def _smooth(values: Array, shrinkage: Array) -> Array:
    """Return the magnitude of the values once each cosine but the constant has been shrunk."""
    coefficients = _cosine_transform(values)
    mean = coefficients.flat[0]
    coefficients *= shrinkage
    coefficients.flat[0] = mean
    return np.abs(scipy.fft.idctn(coefficients, norm="ortho")) * math.sqrt(values.size)


def _outer(vectors: Iterable[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors)


class _Spectrum:
    """
    A product of Matérn spectra on the cosines of a unit box, in units of the noise.

    Its `log_scales` [1 + D] are the logarithms of the variance over the mean rate and of the
    lengthscales. They are fitted to the mean power in geometrically widening bands.
    """

    def __init__(self, shape: Sequence[int], num_events: float) -> None:
        self.information = 4.0 * num_events
        self._omegas = [np.pi * np.arange(size) for size in shape]
        self._bounds = [(-math.log(40 * num_events), 0.0)]
        self._band_means = []
        band_sizes = []
        for size in shape:
            edges = np.unique(np.r_[0, np.geomspace(1, size, _NUM_BANDS[len(shape) - 1]).round()])
            is_in_band = np.digitize(np.arange(size), edges) == np.arange(1, len(edges))[:, None]
            band_sizes.append(is_in_band.sum(axis=1))
            self._band_means.append(is_in_band / band_sizes[-1][:, None])
            self._bounds.append((-math.log(size), 3.0))
        self._band_omegas = list(map(np.matmul, self._band_means, self._omegas))
        self._band_sizes = _outer(band_sizes)

    def signal(self, log_scales: Array, omegas: Sequence[Array] | None = None) -> Array:
        """Return the ratio of signal to noise of each cosine, or at other frequencies."""
        spectra = map(axis_spectrum, np.exp(log_scales[1:]), omegas or self._omegas)
        return self.information * math.exp(log_scales[0]) * _outer(spectra)

    def fit(self, coefficients: Array, start: Array | None) -> Array:
        """Return the `log_scales` that best explain noisy cosine coefficients."""
        power = self.information * kron_matvec(self._band_means, coefficients**2).numpy()
        if start is None:
            # Try a grid of variances, and of lengthscales that move together, within the bounds.
            lower, upper = np.transpose(self._bounds)
            pairs = itertools.product(np.linspace(0, 1, 10), repeat=2)
            trials = (lower + (upper - lower) * np.repeat(pair, [1, power.ndim]) for pair in pairs)
            start = min(trials, key=lambda trial: self._loss(trial, power)[0])
        return scipy.optimize.minimize(self._loss, start, (power,), jac=True, bounds=self._bounds).x

    def _loss(self, log_scales: Array, power: Array) -> tuple[float, Array]:
        """Return minus the logarithm of Whittle's likelihood times the priors, and its gradient."""
        signal = self.signal(log_scales, self._band_omegas)
        loss = np.sum(self._band_sizes * (np.log1p(signal) + power / (1 + signal))) / 2
        # By the chain rule, through the logarithm of each band's signal.
        band_gradient = self._band_sizes * signal * (1 + signal - power) / (1 + signal) ** 2 / 2
        gradient = [band_gradient.sum()]
        for axis, lengthscale in enumerate(np.exp(log_scales[1:])):
            ratio = (self._band_omegas[axis] * lengthscale) ** 2 / (2 * DEFAULT_ORDER + 1)
            decay = (2 * DEFAULT_ORDER + 2) * ratio / (1 + ratio)
            slope = 1 - axis_spectrum(lengthscale, 0.0) ** 2 - decay
            gradient.append(np.sum(np.moveaxis(band_gradient, axis, -1) * slope))

        z_scores = (log_scales[1:] - math.log(LENGTHSCALE_MODE)) / LENGTHSCALE_LOG_SD
        penalty = _VARIANCE_RATE * math.exp(log_scales[0])
        loss += z_scores @ z_scores / 2 + penalty - (_VARIANCE_SHAPE - 1) * log_scales[0]
        prior_gradient = np.r_[penalty - (_VARIANCE_SHAPE - 1), z_scores / LENGTHSCALE_LOG_SD]
        return loss, gradient + prior_gradient
