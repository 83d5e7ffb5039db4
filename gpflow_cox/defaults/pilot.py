"""
A quick look at the events, from which a model takes its resolution and starting values.

It is the square-link model on binned events in a cosine basis. There the prior and the Fisher
information are both diagonal, so a step for the function costs two cosine transforms, and a step
for the hyperparameters is a fit to a few bands of the spectrum.
"""

import functools
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.fft
import scipy.optimize
import scipy.special
import tensorflow_probability as tfp

from .._core.checks import Array
from .._core.workers import ALONE, Workers
from ..domains import Domain, Sites
from ..domains.edges import linear_binning
from ..domains.measure import Measure
from ..kernels.structure import spectral_density
from ..likelihoods.sigmoid import gamma_parameters
from ..linalg.kronecker import kron_matvec
from ..parameters import weak_prior
from ..patterns.rounding import rounding_step

DEFAULT_ORDER = 1  # Matérn 3/2

# The default priors. A lengthscale over its axis's length is log-normal with this mode and scale,
# and the variance over the mean rate is Gamma with this shape and rate.
LENGTHSCALE_MODE, LENGTHSCALE_LOG_SD = 0.3, 1.5
VARIANCE_SHAPE, VARIANCE_RATE = 1.5, 0.5

_CELLS = (2048, 192, 64, 20, 10, 7, 5, 4, 3, 3)  # On each axis, by dimension.
_BANDS = (64, 24, 12, 7, 5, 4, 3, 3, 2, 2)
MAX_DIM = len(_CELLS)
_SWEEPS = 14
_DAMPING = 0.75


def _outer(vectors: Iterable[Array]) -> Array:
    return functools.reduce(np.multiply.outer, vectors)


def _cosines(values: Array) -> Array:
    return scipy.fft.dctn(values, norm="ortho") / math.sqrt(values.size)


def axis_spectrum(lengthscale: Any, omega: Any) -> Any:
    """The variance of a cosine on an axis of length 1. The constant's cannot pass the total, 1."""
    peak = spectral_density(DEFAULT_ORDER, lengthscale, 0.0)
    return spectral_density(DEFAULT_ORDER, lengthscale, omega) / np.hypot(1, peak)


class _Spectrum:
    """
    A product of Matérn spectra on the cosines of a unit box, in units of the noise.

    Its parameters are the logarithms of the variance over the mean rate and of the lengthscales.
    """

    def __init__(self, shape: Sequence[int], num_events: float) -> None:
        self._information = 4.0 * num_events
        self._omegas = [np.pi * np.arange(size) for size in shape]
        members = []
        for size in shape:
            edges = np.unique(np.r_[0, np.geomspace(1, size, _BANDS[len(shape) - 1]).round()])
            members.append(np.digitize(np.arange(size), edges) == np.arange(1, len(edges))[:, None])
        self._band_means = [member / member.sum(axis=1, keepdims=True) for member in members]
        self._band_omegas = list(map(np.matmul, self._band_means, self._omegas))
        self._band_sizes = _outer(member.sum(axis=1) for member in members)
        self._bounds = [(-math.log(40 * num_events), 0.0)] + [(-math.log(n), 3.0) for n in shape]

    def signal(self, logs: Array, omegas: Sequence[Array] | None = None) -> Array:
        """The ratio of signal to noise of each cosine."""
        spectra = map(axis_spectrum, np.exp(logs[1:]), omegas or self._omegas)
        return self._information * math.exp(logs[0]) * _outer(spectra)

    def _loss(self, logs: Array, power: Array) -> tuple[float, Array]:
        """Minus the logarithm of Whittle's likelihood times the priors, and its gradient."""
        signal = self.signal(logs, self._band_omegas)
        value = np.sum(self._band_sizes * (np.log1p(signal) + power / (1 + signal))) / 2
        pull = self._band_sizes * signal * (1 + signal - power) / (1 + signal) ** 2 / 2
        gradient = [pull.sum()]
        for axis, (scale, omega) in enumerate(
            zip(np.exp(logs[1:]), self._band_omegas, strict=True)
        ):
            ratio = (omega * scale) ** 2 / (2 * DEFAULT_ORDER + 1)
            slope = (
                1 - axis_spectrum(scale, 0.0) ** 2 - (2 * DEFAULT_ORDER + 2) * ratio / (1 + ratio)
            )
            gradient.append(np.sum(np.moveaxis(pull, axis, -1) * slope))

        z = (logs[1:] - math.log(LENGTHSCALE_MODE)) / LENGTHSCALE_LOG_SD
        penalty = VARIANCE_RATE * math.exp(logs[0])
        value += z @ z / 2 + penalty - (VARIANCE_SHAPE - 1) * logs[0]
        return value, gradient + np.r_[penalty - (VARIANCE_SHAPE - 1), z / LENGTHSCALE_LOG_SD]

    def fit(self, coefficients: Array, start: Array | None) -> Array:
        """The parameters that best explain noisy cosine coefficients."""
        power = self._information * kron_matvec(self._band_means, coefficients**2).numpy()
        if start is None:
            low, high = np.transpose(self._bounds)
            steps = itertools.product(np.linspace(0, 1, 10), repeat=2)
            trials = (low + (high - low) * np.r_[a, [b] * power.ndim] for a, b in steps)
            start = min(trials, key=lambda logs: self._loss(logs, power)[0])
        return scipy.optimize.minimize(self._loss, start, (power,), jac=True, bounds=self._bounds).x


def _limits(events: Array, domain: Domain) -> tuple[Array, list[int]]:
    """On each axis, the most waves that the coordinates can carry, and the pilot's cells."""
    steps = np.array([rounding_step(x) for x in events.T]) / domain.bounds.extent
    most, uneven = np.full(domain.dim, _CELLS[domain.dim - 1]), Measure(domain).uneven_axes()
    for axes, part in domain.parts():
        if isinstance(part, Sites):
            # Their ties are no rounding, and cells finer than their spacing would be empty.
            steps[axes] = 0
            most[axes] = np.clip(part.volume ** (1 / part.dim), 2, most[axes])
        elif axes.start in uneven and not steps[axes].all():
            # A map is rounded on both axes or on neither. A limit on one alone gives stripes.
            steps[axes] = 0
    num_steps = 1 / np.maximum(steps, 1e-9)
    return num_steps / 2, np.minimum(np.round(num_steps), most).astype(int).tolist()


class Pilot:
    """
    Rough figures for a pattern. They follow a change of units or origin.

    :param kept: which of the events to describe, [N]. The rounding is judged from all.
    :param workers: those who hold the rest of the pattern.
    :ivar rate: the mean rate, as if there were one event when there are none.
    :ivar coverage: how much of its bounding box the domain fills, at its typical exposure.
    :ivar offset: the mean of the square root of the rate, with standard error `offset_error`.
    :ivar variance: its variance, and `relative_variance` that over the mean rate.
    :ivar lengthscales: its lengthscale on each axis, [D].
    :ivar degrees_of_freedom: about how many of its coefficients the events determine.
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
        self._domain = domain = measure.bounds
        self.finest, shape = _limits(workers.sample(events), measure.domain)
        events = events if kept is None else events[kept]
        count = int(workers.total(len(events)))
        self.num_events = max(count, 1)
        self.rate = self.num_events / (num_observations * measure.mass)

        # A cell that is seen less than is typical fills the rest in with its current estimate.
        shares = np.maximum(measure.linear_binning(shape), 0) / measure.mass
        typical = math.exp(-scipy.special.entr(shares).sum())
        seen = np.minimum(shares / typical, 1)
        self.coverage = float(np.mean(seen**2 * typical / np.maximum(shares, 1e-300)))
        counts = workers.total(linear_binning(events, domain, shape)) if count else shares
        hit, scale = counts > 0, math.sqrt(counts.size)
        density = counts[hit] / (self.num_events * np.maximum(shares[hit], typical))

        # The events that would give the same ratio of signal to noise, seen evenly all over.
        full = self.num_events * typical * counts.size * np.mean(seen**2) / self.coverage
        spectrum = _Spectrum(shape, full)
        root, width, logs = np.ones(shape), 1e-3, None
        for _ in range(_SWEEPS):
            # Fisher scoring. For a sharp posterior it is Heron's rule, (root + density / root) / 2.
            score = scipy.special.dawsn(root[hit] / width) / width
            observed = seen * root / 2
            observed[hit] += density * score
            # Where events are sparse the noise is off its nominal level of 1. More must not pass
            # for signal; less lowers the curvature too, of which the events make up one half.
            noise = 4 * np.average(score**2, weights=density)
            noise = max(noise, (1 + noise) / 2) * np.mean(seen**2)
            # The spectrum is of what was seen alone, or the filling would confirm its own guess.
            centred = observed - seen * observed.sum() / seen.sum()
            logs = spectrum.fit(_cosines(centred) / math.sqrt(noise), logs)
            coefficients = _cosines(observed + (1 - seen) * root)
            mean = coefficients.flat[0]
            signal = spectrum.signal(logs)
            gain = signal / (1 + signal)
            coefficients *= gain
            coefficients.flat[0] = mean
            root += _DAMPING * (np.abs(scipy.fft.idctn(coefficients, norm="ortho")) * scale - root)
            width = math.sqrt(gain.sum() / (2 * full))  # √2 posterior deviations

        assert logs is not None
        self._root, self._shares = root * math.sqrt(self.rate), shares
        self.offset = float(np.sum(self._root * shares))
        self.offset_error = math.sqrt(self.rate * (1 + signal.flat[0]) / (4 * full))
        self.relative_variance = math.exp(logs[0])
        self.variance = self.rate * self.relative_variance
        self.lengthscales = domain.extent * np.exp(logs[1:])
        self.degrees_of_freedom = 1 + float(np.sum(gain**2)) * self.coverage

    def variance_prior(self) -> tfp.distributions.Distribution:
        """That of the default kernel."""
        shape, rate = np.float64(VARIANCE_SHAPE), np.float64(VARIANCE_RATE / self.rate)
        return tfp.distributions.Gamma(shape, rate)

    def latent(self, axes: Sequence[Array]) -> Array:
        """f plus its offset on a lattice."""
        return self.root_rate(axes)

    def root_rate(self, axes: Sequence[Array]) -> Array:
        """The square root of the rate on a lattice, by cosine interpolation."""
        matrices = []
        for axis, x in enumerate(axes):
            k = np.arange(self._root.shape[axis])
            # An axis of n points carries n cosines; more would alias.
            weights = np.where(k == 0, 0.5, k < len(x)) / len(k)
            phase = (x - self._domain.lower[axis]) / self._domain.extent[axis]
            matrices.append(np.cos(np.pi * np.outer(phase, k)) * weights)
        return kron_matvec(matrices, scipy.fft.dctn(self._root)).numpy()


OFFSET_SD = 2.0  # A priori.
_SHAPE, _MEAN = 4.0, 2.0  # Of the prior of λ*, the second in mean rates (Aglietti et al.).
_HIGHEST, _LOWEST = 0.85, 0.02  # Of σ at the start, the second relative to its mean.


def offset_prior(shape: Sequence[int] = ()) -> tfp.distributions.Normal:
    """That of β."""
    return tfp.distributions.Normal(np.zeros(shape), np.float64(OFFSET_SD))


class SigmoidPilot(Pilot):
    """
    With `offset`, its error and `variance` on the scale of the logit.

    :param prior: a user's `max_rate_prior`, or None.
    :ivar prior: the shape and the rate of that of λ*.
    :ivar max_rate: λ*.
    """

    def __init__(self, events: Array, measure: Measure, num_observations: int, prior: Any) -> None:
        super().__init__(events, measure, num_observations)
        self.prior = _SHAPE, _SHAPE / (_MEAN * self.rate)
        if prior is not None:
            shape, rate = gamma_parameters(prior, "`max_rate_prior`")
            if shape.size != 1:
                raise ValueError("`max_rate_prior` must be one distribution, not a batch of them.")
            self.prior = shape.item(), rate.item()

        rates = self._root.ravel() ** 2 / self.rate
        shares = self._shares.ravel()

        def fit(ratio: float) -> float:
            """The log posterior of log λ*, if the rate is cut off just under it."""
            capped = np.minimum(rates, _HIGHEST * ratio)
            likelihood = self.num_events * shares @ (scipy.special.xlogy(rates, capped) - capped)
            return likelihood + self.prior[0] * np.log(ratio) - self.prior[1] * self.rate * ratio

        self.max_rate = self.rate * max(np.geomspace(1.3, max(2 * rates.max(), 3), 30), key=fit)
        logits = self._logits(self._root).ravel()
        self.offset_error = min(4 * self.offset_error / np.sqrt(self.rate), OFFSET_SD / 2)
        self.offset = float(shares @ logits)
        self.variance = float(shares @ (logits - self.offset) ** 2) + min(
            self.relative_variance * 8, 0.5
        )

    def _logits(self, root: Array) -> Array:
        lowest = _LOWEST * self.rate / self.max_rate
        return scipy.special.logit(np.clip(root**2 / self.max_rate, lowest, _HIGHEST))

    def variance_prior(self) -> tfp.distributions.Distribution:
        return weak_prior(1.0)

    def latent(self, axes: Sequence[Array]) -> Array:
        return self._logits(self.root_rate(axes))
