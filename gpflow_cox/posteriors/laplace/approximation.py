"""Laplace's approximation for a Gaussian process on a grid: its mode, evidence and moments."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel

from ..._core.checks import Array
from ..._core.graphs import restoring
from ...domains.grid import Grid
from ...likelihoods.counts import CellLikelihood, dispersion_of, is_for_counts
from ...linalg.toeplitz import Toeplitz
from . import mode as laplace
from .circulant import Directions, grid_prior, kronecker_product
from .cosines import Cosines
from .factors import GridFactor
from .fisher import Eigenbasis, InformationSource, marginal_precision
from .hyperparameters import TOLERANCE_OF_SHIFTS, Shifts, hyperparameter_shifts
from .kriged import KrigedPosterior, Moments
from .mode import Mode
from .pathwise import Pathwise
from .prior import GridPrior, Matrix, Spectrum
from .system import System
from .variance import TOLERANCE_OF_DRAWS


class LastMode(tf.Module):
    """
    The mode that the latest evaluation found, from which the next one starts.

    :param alpha: K⁻¹ (f − prior mean), [n].
    :param f: the mode, [n].
    :param is_solved: whether the solves of that evaluation converged.
    """

    def __init__(
        self, alpha: Array | tf.Tensor, f: Array | tf.Tensor, is_solved: bool = True
    ) -> None:
        super().__init__()
        self.alpha = tf.Variable(alpha, trainable=False)
        self.f = tf.Variable(f, trainable=False)
        # It is an integer, since GPflow cannot print a boolean variable.
        self.is_solved = tf.Variable(int(is_solved), trainable=False)

    def thaw(self) -> "LastMode":
        """Return this object, with variables again if GPflow's `freeze` has made constants."""
        if not isinstance(self.f, tf.Variable):
            with tf.init_scope():
                self.alpha = tf.Variable(self.alpha, trainable=False)
                self.f = tf.Variable(self.f, trainable=False)
                self.is_solved = tf.Variable(self.is_solved, trainable=False)
        return self


@dataclass(frozen=True, eq=False)
class LaplaceApproximation:
    """
    A view of a model on a grid. It refers to the parameters, and reads their current values.

    :ivar factors: the kernel's Kronecker factors.
    :ivar prior_mean: returns the prior mean of f on the grid, [n], or [1] if it is constant.
    :ivar features: the intercept and covariates on the grid [C, n], which are integrated out.
    :ivar directions: for each factor, the functions that the solves treat exactly.
    :ivar allowed_error: how far from the mode a solve may stop, in posterior deviations, or 0.
    """

    grid: Grid
    factors: Sequence[GridFactor]
    prior_mean: Callable[[], tf.Tensor]
    features: tf.Tensor
    data: CellLikelihood
    directions: Sequence[Directions]
    last: LastMode
    allowed_error: float

    @property
    def has_circulant(self) -> bool:
        """Whether any factor is applied by FFT."""
        return any(isinstance(along, Cosines) for along in self.directions)

    def matrices(self) -> list[Matrix]:
        """Return the factors on the grid."""
        return [factor.matrix() for factor in self.factors]

    def finite_matrices(self) -> list[Matrix]:
        """Return `matrices`, eagerly and checked to be finite."""
        matrices = self.matrices()
        entries = (matrix.lags if isinstance(matrix, Toeplitz) else matrix for matrix in matrices)
        if not all(np.isfinite(values).all() for values in entries):
            raise FloatingPointError(
                "The `kernel` is not finite on the grid. Check that its values suit the units of "
                "the domain, or leave `kernel` out to have it chosen from the data."
            )
        return matrices

    def guess_weights(self) -> tf.Tensor:
        """Return a guess [n] at minus the likelihood's curvature, which needs no mode."""
        data = self.data
        if is_for_counts(data.likelihood):
            return data.values / (1 + dispersion_of(data.likelihood) * data.values)
        _, weights = data.derivatives(self.last.f.value())
        return tf.nn.relu(weights)

    def prior(self) -> GridPrior:
        """Return the prior covariance on the grid."""
        return grid_prior(self.matrices(), self.directions, self.features)

    def find_mode(self) -> tuple[GridPrior, tf.Tensor, Mode]:
        """Return the prior, its mean and the mode, which is kept as the next start."""
        prior = self.prior()
        mean = self.prior_mean()
        last = self.last
        mode = laplace.find_mode(prior, mean, self.data, last.alpha, last.f, self.allowed_error)
        return prior, mean, mode

    def log_marginal_likelihood(
        self, num_probes: int | None, on_solve: Callable[[tf.Tensor], None]
    ) -> tf.Tensor:
        """
        Return the approximate log marginal likelihood, and note whether its solves converged.

        :param num_probes: for the estimate of the log-determinant, or None for Fiedler's bound.
        :param on_solve: is told whether each solve converged.
        """
        prior, mean, mode = self.find_mode()
        value, converged = laplace.log_marginal_likelihood(
            prior, mean, self.data, mode, num_probes, on_solve, self.allowed_error
        )
        self.last.is_solved.assign(tf.cast(converged, tf.int32))
        on_solve(converged)
        return value

    def log_marginal_likelihood_error(self, num_probes: int) -> float:
        """Return the standard error that so many probes leave in `log_marginal_likelihood`."""
        with restoring([self.last.alpha, self.last.f]):
            # A rough mode serves.
            prior, _, mode = dataclasses.replace(self, allowed_error=1.0).find_mode()
            return laplace.log_marginal_likelihood_error(prior, self.data, mode, num_probes)

    def moments(
        self,
        num_samples: int,
        counts: CellLikelihood | None,
        uncertain: tuple[Kernel, MeanFunction] | None = None,
    ) -> tuple[Moments, Pathwise]:
        """
        Return the posterior's moments on the grid, and the source of its draws.

        :param num_samples: the number of draws from which the variance is estimated.
        :param counts: with which the mean rate is to agree. Without them the mean is the mode.
        :param uncertain: the kernel and the mean function, to integrate over their parameters.
        """
        last = self.last
        # The next start is put back, so that a saved copy of the model gives the very same answer.
        with restoring([last.alpha, last.f]):
            prior, mean, mode = self.find_mode()
            _, weights = self.data.derivatives(mode.f)
            scale = laplace.tolerance_scale(self.data)
            tolerance = TOLERANCE_OF_DRAWS * scale
            pathwise = Pathwise(self.factors, prior, self.directions, weights, tolerance)
            covariance = pathwise.covariance(num_samples)
            covariance = covariance._replace(converged=covariance.converged & mode.converged)
            shifts = Shifts.none(self.features)
            if uncertain is not None:
                sources = self._sources_at_mode(*uncertain)
                tolerance = TOLERANCE_OF_SHIFTS * scale**2
                shifts = hyperparameter_shifts(pathwise.system, *sources, tolerance)
            if counts is not None:
                variance = covariance.variance + shifts.variance(self.features)
                mode = laplace.variational_mean(
                    prior, mean, counts, variance, last.alpha, last.f, self.allowed_error
                )
        moments = Moments.around(mode, mean, self.features, covariance, shifts)
        return tf.nest.map_structure(tf.stop_gradient, moments), pathwise

    def _sources_at_mode(
        self, kernel: Kernel, mean_function: MeanFunction
    ) -> tuple[InformationSource, InformationSource]:
        """Return how the kernel and the mean function enter f = m + K α, at the latest α."""

        def k_alpha() -> list[tf.Tensor]:
            return [kronecker_product(self.matrices(), self.last.alpha[None])[0]]

        def means() -> list[tf.Tensor]:
            return [self.prior_mean() + 0 * self.last.f]

        of_kernel = InformationSource(kernel, k_alpha, tf.identity)
        return of_kernel, InformationSource(mean_function, means, tf.identity)

    def kriged(self, moments: Moments, pathwise: Pathwise | None) -> KrigedPosterior:
        """Return the posterior with these moments. Without `pathwise` it cannot be drawn from."""
        return KrigedPosterior(
            self.factors, self.grid, self.features, self.prior, moments, pathwise
        )

    def information_sources(
        self, kernel: Kernel, mean_function: MeanFunction, dense_spectra: Sequence[Spectrum]
    ) -> list[InformationSource]:
        """
        Return how the kernel, the mean function and the likelihood enter the objective.

        :param dense_spectra: the spectra of the factors. They are needed only if none is circulant.
        """
        data = self.data
        last = self.last

        def log_densities() -> list[tf.Tensor]:
            return [data.terms(last.f.value()) + data.constants()]

        of_likelihood = InformationSource(data.likelihood, log_densities, tf.identity)
        of_kernel, of_mean = self._sources_at_mode(kernel, mean_function)
        if not self.has_circulant:
            basis = Eigenbasis(dense_spectra)
            of_kernel = InformationSource(kernel, self.matrices, basis.embed_kernel_change)
            return [of_kernel, of_mean._replace(embed=basis.embed_mean_change), of_likelihood]

        # The latest mode is near enough, if there has been one.
        prior = self.prior() if np.any(last.alpha) else self.find_mode()[0]
        _, weights = data.derivatives(last.f.value())
        metric = marginal_precision(System(prior, weights), laplace.tolerance_scale(data))
        # Half the square of the change of K α is the mean of the observed and expected information.
        of_kernel = of_kernel._replace(embed=lambda change: change / math.sqrt(2), metric=metric)
        return [of_kernel, of_mean._replace(metric=metric), of_likelihood]
