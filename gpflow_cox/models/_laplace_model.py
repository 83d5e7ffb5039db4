"""What `LGCP` and `KroneckerLaplace` share: the prior on the grid, its mode and their objective."""

import abc
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import tensorflow as tf
from gpflow import set_trainable
from gpflow.functions import Constant, MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Gaussian, Likelihood
from gpflow.utilities import deepcopy

from .._core.checks import Array, require_memory
from .._core.graphs import Cache, no_autograph
from ..defaults.grid import Scales
from ..defaults.kernels import assign_pilot_values
from ..domains import Domain
from ..likelihoods.counts import CellLikelihood, is_for_counts
from ..linalg.toeplitz import Toeplitz
from ..patterns.covariates import Covariates
from ..posteriors.laplace import fisher
from ..posteriors.laplace import mode as laplace
from ..posteriors.laplace.cell_rates import CellRates
from ..posteriors.laplace.circulant import (
    Directions,
    choose_directions,
    grid_prior,
    kronecker_product,
    realign_directions,
)
from ..posteriors.laplace.cosines import Cosines
from ..posteriors.laplace.factors import GridFactor
from ..posteriors.laplace.fisher import Curvature
from ..posteriors.laplace.kriged import KrigedPosterior, Moments
from ..posteriors.laplace.pathwise import Pathwise
from ..posteriors.laplace.prior import GridPrior, Matrix, Spectrum, spectra
from ..posteriors.laplace.system import System
from ..posteriors.laplace.variance import TOLERANCE_OF_DRAWS
from ..posteriors.linear import LinearTerms
from . import diagnostics
from ._grid_model import GridModel
from ._gridded import Counts, Gridded

_FURTHEST_MEAN = 100  # From the logarithm of the mean rate.

_Model = TypeVar("_Model", bound="LaplaceModel")


def as_mean_function(value: Any) -> MeanFunction | None:
    """Return a user's `mean_function`, checked."""
    if not isinstance(value, MeanFunction | None):
        raise TypeError(
            "`mean_function` must be one of gpflow.functions, not "
            f"{type(value).__name__}. Pass a plain function in `covariates`."
        )
    return value


class Components(NamedTuple):
    """
    The parts of the prior and the likelihood, with every default filled in.

    :ivar fallback: for a user's kernel, the data's scales, which give it a second start.
    :ivar level: about the mean of f.
    """

    kernel: Kernel
    likelihood: Likelihood
    mean_function: MeanFunction | None
    terms: LinearTerms
    fallback: Scales | None
    level: float

    @classmethod
    def choose(
        cls,
        gridded: Gridded,
        num_observations: int,
        kernel: Kernel | None,
        likelihood: Likelihood,
        mean_function: MeanFunction | None,
        covariates: Any,
        start_kernel: Callable[[float], tuple[Kernel, Scales]],
    ) -> "Components":
        """
        Return the components for a user's arguments.

        :param start_kernel: takes about the variance of f, and returns the user's kernel or the
            default one, with the data's scales.
        """
        is_given = kernel is not None
        has_intercept = mean_function is None and (is_for_counts(likelihood) or not is_given)
        level, variance = gridded.typical(likelihood, num_observations)
        if isinstance(likelihood, Gaussian) and mean_function is None and is_given:
            variance += level**2
        table = Covariates(covariates, gridded.grid)
        terms = LinearTerms(table, variance**0.5, intercept=has_intercept)
        kernel, scales = start_kernel(variance)
        if has_intercept:
            mean_function = Constant(level)
            set_trainable(mean_function, False)
        return cls(kernel, likelihood, mean_function, terms, scales if is_given else None, level)


class LaplaceModel(GridModel):
    """
    A Gaussian process on the cells of a grid, integrated out by Laplace's approximation.

    A subclass chooses the grid and the components, calls this constructor, and then `_prepare`.
    """

    _OBJECTIVE = "log_marginal_likelihood"
    _directions: list[Directions]
    _options: dict[str, Any]  # The constructor's other arguments, which `refine` passes on.

    def __init__(self, gridded: Gridded, num_observations: int, components: Components) -> None:
        kernel, likelihood, mean_function, terms, fallback, level = components
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)
        grid = gridded.grid
        self._has_events = gridded.events is not None
        self.events = np.zeros((0, grid.dim)) if gridded.events is None else gridded.events
        self.num_observations = num_observations
        self._measure = grid.measure
        self._grid = grid
        self._terms = terms
        self._cache = Cache[CellRates]()
        self._data = gridded.observations(likelihood, num_observations)
        self._fallback = fallback
        self._centres = None
        if not isinstance(self.mean_function, Constant):
            self._centres = tf.constant(grid.centres())
        self._check_mean(level)
        if fallback is None and (noise := diagnostics.vanished_noise(self._data)):
            self.likelihood.variance.assign(noise)

    @classmethod
    def from_counts(cls: type[_Model], counts: Any, domain: Domain, **options: Any) -> _Model:
        """
        Return the model of counts on a grid, or of other observations that suit the `likelihood`.

        :param counts: with an array axis for each axis of the domain, as `np.histogramdd` gives
            them, but one for all those of sites. The cells divide the domain's bounding box
            equally, unless there are `edges`. NaN, or a NumPy mask, marks a missing count.
        :param options: those of the constructor, apart from `grid_shape`.
        """
        if "grid_shape" in options:
            raise TypeError("`from_counts` takes no `grid_shape`: it is the shape of `counts`.")
        build: Callable[..., _Model] = cls
        return build(Counts(counts), domain, **options)

    def refine(
        self: _Model, grid_shape: int | Sequence[int] | None = None, *, edges: Any = None
    ) -> _Model:
        """
        Return a model of the same events on another grid, with a copy of these hyperparameters.

        By default each cell is halved along every axis.
        """
        if not self._has_events:
            raise ValueError(
                "`refine` bins the events again, and this model has only counts. Pass finer counts "
                "to `from_counts`, with kernel=gpflow.utilities.deepcopy(model.kernel)."
            )
        if grid_shape is None and edges is None:
            edges = self._finer_edges()
        has_default_mean = self._terms.has_intercept and self._has_rate()
        build: Callable[..., _Model] = type(self)
        return build(
            self.events,
            self.domain,
            kernel=deepcopy(self.kernel),
            grid_shape=grid_shape,
            edges=edges,
            likelihood=deepcopy(self.likelihood),
            mean_function=None if has_default_mean else deepcopy(self.mean_function),
            num_observations=self.num_observations,
            exposure=self.exposure,
            **self._options,
        )

    def diagnose(self) -> list[str]:
        return list(diagnostics.of_likelihood(self._data, self._laplace()[2].f))

    @abc.abstractmethod
    def _finer_edges(self) -> list[Array | None]:
        """Return the edges that `refine` takes by default."""

    @abc.abstractmethod
    def _factors(self) -> list[GridFactor]:
        """Return the kernel's Kronecker factors on the grid."""

    @abc.abstractmethod
    def _new_rates(self) -> CellRates:
        """Return the posterior for the current parameters."""

    @abc.abstractmethod
    def log_marginal_likelihood(self) -> tf.Tensor:
        """Return Laplace's approximation to the log marginal likelihood of the counts."""

    def _check_mean(self, centre: float) -> None:
        cure = f"Start a linear one at Linear(A=np.zeros(({self.domain.dim}, 1)), b={centre:.3g})."
        try:
            mean = self._grid_mean().numpy()
        except tf.errors.InvalidArgumentError as error:
            raise ValueError(
                f"`mean_function` fails on points with {self.domain.dim} axes. {cure}"
            ) from error
        reach = _FURTHEST_MEAN if self._has_rate() else math.inf
        if not np.all(np.abs(mean - centre) < reach):
            raise ValueError(
                f"`mean_function` runs from {mean.min():.3g} to {mean.max():.3g} over the domain, "
                f"where f is about {centre:.3g}. {cure}"
            )

    def _prepare(self, rank: int) -> list[Spectrum]:
        """Start the mode and fix the prior's head. Return the spectra of the dense factors."""
        size = self._grid.size
        self._alpha = tf.Variable(tf.zeros([size], tf.float64), trainable=False)
        self._f = tf.Variable(self._grid_mean() + self._alpha, trainable=False)
        self._solved = tf.Variable(1, trainable=False)  # GPflow cannot print a boolean one.
        require_memory(12.0 * min(rank, size) ** 2, f"A `rank` of {rank:,}", "Lower it.")
        matrices = self._finite_matrices()
        self._directions, dense_spectra = choose_directions(matrices, self._guess_weights(), rank)
        if self.likelihood.trainable_parameters:
            self._laplace()
        return dense_spectra

    def _guess_weights(self) -> tf.Tensor:
        """Return a guess [n] at minus the likelihood's curvature, which needs no mode."""
        if is_for_counts(self.likelihood):
            return self._data.values / (1 + self._dispersion() * self._data.values)
        return tf.nn.relu(self._data.derivatives(self._f.value())[1])

    def _finite_matrices(self) -> list[Matrix]:
        """Return `_matrices`, eagerly and checked."""
        matrices = self._matrices()
        entries = (matrix.lags if isinstance(matrix, Toeplitz) else matrix for matrix in matrices)
        if not all(np.isfinite(values).all() for values in entries):
            raise FloatingPointError(
                "The `kernel` is not finite on the grid. Check that its values suit the units of "
                "the domain, or leave `kernel` out to have it chosen from the data."
            )
        return matrices

    def _matrices(self) -> list[Matrix]:
        return [factor.matrix() for factor in self._factors()]

    def _has_circulant(self) -> bool:
        return any(isinstance(along, Cosines) for along in self._directions)

    def _sources(self, dense_spectra: Sequence[Spectrum]) -> list[fisher.Source]:
        """Return how the kernel, the mean function and the likelihood reach the objective."""

        def log_densities() -> list[tf.Tensor]:
            return [self._data.terms(self._f.value()) + self._data.constants()]

        def means() -> list[tf.Tensor]:
            return [self._grid_mean() + 0 * self._f]

        of_likelihood = fisher.Source(self.likelihood, log_densities, tf.identity)
        if not self._has_circulant():
            basis = fisher.Eigenbasis(dense_spectra)
            of_kernel = fisher.Source(self.kernel, self._matrices, basis.of_kernel)
            return [
                of_kernel,
                fisher.Source(self.mean_function, means, basis.of_mean),
                of_likelihood,
            ]

        # The latest mode is near enough, if there has been one.
        alpha, f, _ = self._state()
        prior = self._prior() if np.any(alpha) else self._laplace()[0]
        system = System(prior, self._data.derivatives(f.value())[1])
        metric = fisher.marginal_precision(system, laplace.looseness(self._data))

        def pulls() -> list[tf.Tensor]:
            # The square of this one's change is the mean of the observed and expected information.
            return [kronecker_product(self._matrices(), alpha[None])[0] / math.sqrt(2)]

        return [
            fisher.Source(self.kernel, pulls, tf.identity, metric),
            fisher.Source(self.mean_function, means, tf.identity, metric),
            of_likelihood,
        ]

    def _curvature(self) -> Curvature:
        dense_spectra = []
        if not self._has_circulant():
            dense_spectra = spectra(self._finite_matrices(), self._guess_weights())
        return fisher.curvature(self._sources(dense_spectra), self.trainable_parameters)

    def _second_start(self) -> bool:
        # A lengthscale or a noise that is left at 1 in large units has no gradient.
        is_white = self._fallback and diagnostics.is_white(self._factors(), self._grid)
        noise = diagnostics.vanished_noise(self._data)
        if noise is not None:
            self.likelihood.variance.assign(noise)
        elif not is_white:
            return False
        if self._fallback is not None:
            assign_pilot_values(self.kernel, self.domain.bounds, self._fallback)
        realign_directions(self._directions, self._finite_matrices(), self._guess_weights())
        return True

    def _size_of_data(self) -> float:
        return self._data.total

    def _grid_mean(self) -> tf.Tensor:
        """Return the prior mean [n], or [1] if it is constant."""
        X = self.domain.bounds.lower[None] if self._centres is None else self._centres
        return self._mean_at(X)

    def _state(self) -> tuple[tf.Variable, tf.Variable, tf.Variable]:
        """What evaluations update. GPflow's `freeze` makes constants of it, which is undone."""
        if not isinstance(self._f, tf.Variable):
            with tf.init_scope():
                held = self._alpha, self._f, self._solved
                self._alpha, self._f, self._solved = (tf.Variable(x, False) for x in held)
        return self._alpha, self._f, self._solved

    def _allowed_error(self) -> float:
        """Return how far from the mode a solve may stop, in posterior deviations, or 0."""
        return 0.0

    def _prior(self) -> GridPrior:
        return grid_prior(self._matrices(), self._directions, self._terms.on_grid)

    def _laplace(self) -> tuple[GridPrior, tf.Tensor, laplace.Mode]:
        """Return the prior, its mean and the mode, which is kept as the next start."""
        prior = self._prior()
        mean = self._grid_mean()
        alpha, f, _ = self._state()
        mode = laplace.find_mode(prior, mean, self._data, alpha, f, self._allowed_error())
        return prior, mean, mode

    def _evaluate(self, num_probes: int | None, report: Callable[[tf.Tensor], None]) -> tf.Tensor:
        """
        Return the log marginal likelihood, and note whether its solves converged.

        :param num_probes: for the estimate of the log-determinant, or None for Fiedler's bound.
        :param report: is told whether each solve converged.
        """
        prior, mean, mode = self._laplace()
        value, converged = laplace.log_marginal_likelihood(
            prior, mean, self._data, mode, num_probes, report, self._allowed_error()
        )
        self._state()[2].assign(tf.cast(converged, tf.int32))
        report(converged)
        return value

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def _unsolved(self) -> str:
        return "" if self._solved else laplace.UNSOLVED

    def _rates(self) -> CellRates:
        """Return the posterior for the current parameters, computed once."""
        return self._cache.get([self.kernel, self.likelihood, self.mean_function], self._new_rates)

    def _pathwise(self, prior: GridPrior, mode: laplace.Mode) -> Pathwise:
        """Return what draws from Laplace's approximation around the mode."""
        weights = self._data.derivatives(mode.f)[1]
        tolerance = TOLERANCE_OF_DRAWS * laplace.looseness(self._data)
        return Pathwise(self._factors(), prior, self._directions, weights, tolerance)

    def _moments(self, num_samples: int, counts: CellLikelihood | None) -> tuple[Moments, Pathwise]:
        """
        Return the posterior's moments on the grid, and what draws from it.

        :param counts: with which the mean rate is to agree. Without them the mean is the mode.
        """
        alpha, f, _ = self._state()
        start = tf.identity(alpha), tf.identity(f)
        prior, mean, mode = self._laplace()
        pathwise = self._pathwise(prior, mode)
        covariance = pathwise.covariance(num_samples)
        covariance = covariance._replace(converged=covariance.converged & mode.converged)
        if counts is not None:
            error = self._allowed_error()
            mode = laplace.variational_mean(
                prior, mean, counts, covariance.variance, alpha, f, error
            )
        # The next start is put back, so that a saved copy of the model gives the very same answer.
        alpha.assign(start[0])
        f.assign(start[1])
        moments = Moments.around(mode, mean, self._terms.on_grid, covariance)
        return tf.nest.map_structure(tf.stop_gradient, moments), pathwise

    def _kriged(self, moments: Moments, pathwise: Pathwise | None) -> KrigedPosterior:
        """Return the posterior with these moments. Without `pathwise` it cannot be drawn from."""
        return KrigedPosterior(
            self._factors(), self._grid, self._terms.on_grid, self._prior, moments, pathwise
        )
