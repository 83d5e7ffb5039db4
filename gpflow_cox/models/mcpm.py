"""The multi-task Cox process model: log rates that are random mixtures of latent functions."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance, RegressionData
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel, SeparateIndependent
from gpflow.likelihoods import Poisson
from gpflow.utilities import assert_params_false

from .._core.checks import Array, ArrayLike, Seed, as_floats, as_points, as_rng
from .._core.graphs import Cache, as_locations, no_autograph
from ..defaults.kernels import assign_pilot_values
from ..defaults.mixture_start import (
    MixtureComponents,
    MixtureOptions,
    choose_mixture_grid,
    first_directions,
    kernel_matrices,
    mixture_start,
)
from ..domains import Domain
from ..domains.base import as_domain
from ..domains.exposure import Exposure
from ..domains.grid import Grid
from ..domains.measure import Measure
from ..kernels.checks import check_grid_kernel
from ..likelihoods.counts import check_counts
from ..likelihoods.mixed_counts import MixedCounts
from ..likelihoods.mixed_poisson import MixedPoisson
from ..patterns.counts import Counts, Edges, bin_types, read_typed_counts
from ..patterns.pattern import PointPattern
from ..patterns.per_type import PerType, is_per_type
from ..posteriors.laplace import fisher
from ..posteriors.laplace.factors import factorise
from ..posteriors.laplace.prior import spectra
from ..posteriors.mixing.cells import GridLatents, LatentCells
from ..posteriors.mixing.priors import CorrelatedPrior, WeightPrior, as_descriptor
from ..posteriors.mixing.rates import MixtureRates
from ..posteriors.mixing.regression import GridRegression, PosteriorMoments, renew_directions
from ..posteriors.mixing.weights import stack_moments
from ..posteriors.sparse.prior_mean import PriorMean, is_zero
from . import diagnostics
from .base import refuse_likelihood, require_float64
from .computed import ComputedMixture
from .multitype import MultiTypeProcess
from .settings import as_mean_function, mean_to_save, scale_mean_function

# The share of a function's inducing variables that the counts may inform before `diagnose` warns.
_MAX_INFORMED_SHARE = 0.7
_WEIGHTS_CURE = (
    "Their priors are `model.weight_priors[:-1]`, and the argument `weights` fixes them."
)
_OFFSETS_CURE = "Their prior is `model.weight_priors[-1]`, and the argument `offset` fixes them."
_LIKELIHOOD_CURES = {
    "weights": _WEIGHTS_CURE,
    "weight_variances": _WEIGHTS_CURE,
    "offsets": _OFFSETS_CURE,
    "offset_variances": _OFFSETS_CURE,
}


@dataclass(frozen=True, eq=False)
class MCPMState:
    """
    All that an `MCPM` holds.

    :ivar directions: for each latent function and Kronecker factor, the vectors along which its
        inducing variables lie.
    """

    pattern: PointPattern
    grid: Grid
    counts: MixedCounts
    components: MixtureComponents
    directions: list[list[tf.Variable]]
    mean_function: MeanFunction | None = None


class MCPM(MultiTypeProcess):
    """
    Many types of event, with rates exp(Σ_q w_pq f_q + φ_p), fitted to the counts in a grid.

    This is the model of Aglietti, Damoulas and Bonilla (2019). The latent functions f, the weights
    w and the offsets φ all have a Gaussian posterior. Whatever is not given is chosen from the
    events. The transforms of the kernels' parameters are rescaled, in place.

    >>> rng = np.random.default_rng(0)
    >>> events = {"oaks": 10 * rng.beta(2, 4, 200), "ashes": 10 * rng.beta(2, 4, 40)}
    >>> model = gc.models.MCPM(events, gc.Box(0, 10), num_latent_gps=1, grid_shape=32)
    >>> gc.fit(model).converged
    True
    >>> model.expected_count().numpy().round(-1)
    array([200.,  40.])

    :param events: a dict or a list with the events [N_p, D] of each type. A type may have none.
        For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param num_latent_gps: the number of latent functions, Q. By default that of the types, up to 4.
    :param kernel: one for each latent function, or one that is copied for those after the first.
        Each is a product over the axes, or over groups of them with at most 4,096 cells.
    :param mean_function: the prior mean of the f_q, with a column for each or one for all. The
        weights multiply it too. Its parameters are rescaled, in place.
    :param weights: "random" gives them a Gaussian prior. A matrix [P, Q] fixes them. "lgcp" is the
        identity, so that the types are independent, and "mlgcp" adds a function common to all.
        "icm" estimates them without uncertainty, and by default shares one kernel.
    :param offset: fixed values of φ: one number, or one for each type. By default they are random.
    :param descriptors: numbers [H] that describe each type. With them the weights and offsets have
        Gaussian process priors over the types, and `predict_new_type` can be used.
    :param weight_kernel: the covariance of those priors. It is copied for each latent function and
        for the offsets.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :param rank: the most inducing variables of a latent function. One for each cell is exact.
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of all rates, as in `KroneckerLaplace`, or a dict or a list
        with one for each type. It is 0 where a type could not be observed.
    :param seed: that of the small random part of the first weights.
    :ivar weight_priors: the prior of each latent function's weights, and last that of the offsets.
    """

    objective_name = "elbo"

    def __init__(
        self,
        events: PerType | Counts,
        domain: Domain,
        *,
        num_latent_gps: int | None = None,
        kernel: Kernel | Sequence[Kernel] | None = None,
        mean_function: MeanFunction | None = None,
        weights: Literal["random", "icm", "lgcp", "mlgcp"] | ArrayLike = "random",
        offset: PerType | ArrayLike | None = None,
        descriptors: PerType | ArrayLike | None = None,
        weight_kernel: Kernel | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Edges = None,
        rank: int | None = None,
        num_observations: int = 1,
        exposure: Exposure | PerType = None,
        seed: Seed = 0,
    ) -> None:
        require_float64()
        domain = as_domain(domain, "domain")
        if isinstance(events, Counts):
            check = functools.partial(check_counts, likelihood=Poisson())
            pattern, counts = read_typed_counts(
                events.values, domain, exposure, edges, num_observations, check
            )
        else:
            pattern = PointPattern.from_typed_events(
                events, domain, exposure, num_observations, exposure_by_type=True
            )
            shared = Measure(domain) if is_per_type(exposure) else pattern.measure
            grid = choose_mixture_grid(pattern.events, shared, grid_shape, edges)
            counts = bin_types(pattern, grid)

        options = MixtureOptions(
            num_latent_gps, kernel, weights, offset, descriptors, weight_kernel
        )
        components, rank = mixture_start(pattern, counts, options, rank, as_rng(seed))
        directions = first_directions(components, counts.grid, rank)

        observed = MixedCounts.on_grid(counts, pattern.num_observations)
        state = MCPMState(pattern, counts.grid, observed, components, directions, mean_function)
        self._assemble(state)
        if not is_zero(self.mean_function):
            scale_mean_function(self.mean_function, domain.bounds, self.num_data)
            # The first estimate is of f, and the posterior is that of f less its prior mean.
            centre = self.q.latents.centre
            centre.assign(2 * centre - self._with_prior_mean(centre))
        self.renew()
        self._scale_kernels()

    @classmethod
    def from_counts(cls, counts: PerType | ArrayLike, domain: Domain, **options: Any) -> "MCPM":
        """
        Return the model of counts on a grid.

        :param counts: a dict or a list with an array for each type, as `KroneckerLaplace` takes
            them, or one array with the types along its last axis. NaN marks a missing count.
        :param options: the arguments of the constructor, apart from `grid_shape`.
        """
        return cls(Counts.of(counts, options), domain, **options)

    def _assemble(self, state: MCPMState) -> None:
        components = state.components
        kernel = SeparateIndependent(components.kernels)
        count = len(components.kernels)
        mean_function = as_mean_function(state.mean_function, state.pattern.measure.bounds, count)
        super().__init__(state.pattern, kernel, None, mean_function, count)
        self.num_data = float(state.counts.counts.sum())
        self.weight_priors = components.weight_priors
        self.q = components.q
        self._settings = components.settings
        self._grid = state.grid
        self._counts = state.counts
        self._directions = state.directions
        self._latent_cells = Cache[LatentCells]()

    def get_state(self) -> MCPMState:
        components = MixtureComponents(
            list(self.kernel.kernels), list(self.weight_priors), self.q, self._settings
        )
        directions = [list(along) for along in self._directions]
        return MCPMState(
            self.pattern, self._grid, self._counts, components, directions, mean_to_save(self)
        )

    def _check_component(self, name: str, value: Any) -> Any:
        box = self.pattern.measure.bounds
        if name == "mean_function":
            return as_mean_function(value, box, self.num_latent_gps)
        if name != "kernel":
            return super()._check_component(name, value)

        def layout(kernels: Sequence[Kernel]) -> list[list[list[int]]]:
            return [[factor.axes for factor in factorise(kernel, self._grid)] for kernel in kernels]

        kernels = value.kernels if isinstance(value, SeparateIndependent) else []
        for kernel in kernels:
            check_grid_kernel(kernel, box)
        if layout(kernels) != layout(self.kernel.kernels):
            problem = "can only change to a SeparateIndependent of as many, with the same factors"
            raise self._needs_new_model(name, problem)
        return value

    def _follow_component(self, name: str) -> None:
        self._latent_cells = Cache[LatentCells]()

    def _scale_kernels(self) -> None:
        """Make a unit step of each kernel's parameters about a standard error."""
        kernels = self.kernel.kernels
        for index, kernel in enumerate(kernels):
            if not any(kernel is earlier for earlier in kernels[:index]):
                matrices = functools.partial(kernel_matrices, kernel, self._grid)
                basis = fisher.Eigenbasis(spectra(matrices(), self.q.latents.precisions[index]))
                fisher.scale_parameters(
                    fisher.InformationSource(kernel, matrices, basis.embed_kernel_change)
                )

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The number of cells on each axis. All sites are counted on the first of their axes."""
        return self._grid.shape

    @property
    def edges(self) -> tuple[Array | None, ...]:
        """The edges of the cells on each axis, and None on the axes of sites."""
        return self._grid.axis_edges()

    @property
    def data(self) -> tuple[Array, Array]:
        """The centres [C, D] of the cells with any count, and the counts [C, P], NaN if missing."""
        observed = self._counts
        counts = np.where(observed.volumes > 0, observed.counts, np.nan)
        return self._grid.centres()[observed.cells], counts

    @property
    def weights(self) -> tf.Tensor:
        """The posterior means [P, Q] of w. Their variances and the offsets are `likelihood`'s."""
        return self._current_likelihood().weights

    def _latent_posteriors(self) -> list[GridRegression]:
        """Return the posterior of each latent function less its prior mean."""
        precisions, products = map(tf.unstack, self.q.latent_observations())
        factors = [factorise(kernel, self._grid) for kernel in self.kernel.kernels]
        return list(map(GridRegression, factors, self._directions, precisions, products))

    def _with_prior_mean(self, values: tf.Tensor) -> tf.Tensor:
        """Return values [Q, n] on the grid, with the mean function added."""
        if is_zero(self.mean_function):
            return values
        return values + tf.transpose(self.mean_function(tf.constant(self._grid.centres())))

    def _weight_columns(self) -> Iterator[tuple[WeightPrior, tf.Tensor, tf.Tensor]]:
        """Return each column's prior, with its pseudo-observations' precisions and products."""
        precisions, products = map(tf.unstack, self.q.weight_observations())
        return zip(self.weight_priors, precisions, products, strict=True)

    def _weight_posteriors(self) -> list[PosteriorMoments]:
        """Return q(w) of each latent function's weights, and last that of the offsets."""
        return [prior.posterior(*observations) for prior, *observations in self._weight_columns()]

    def _mixture(
        self,
        mean: tf.Tensor,
        variance: tf.Tensor,
        roots: tf.Tensor | None = None,
        cls: type[MixedPoisson] = MixedPoisson,
    ) -> MixedPoisson:
        """Return the likelihood whose weights and offsets have these moments [Q + 1, P]."""
        level = np.r_[np.zeros(self.num_latent_gps), self._settings.level]
        return cls.from_posterior(tf.transpose(mean) + level, tf.transpose(variance), roots)

    def _current_likelihood(self, cls: type[MixedPoisson] = MixedPoisson) -> MixedPoisson:
        """Return the mixture of the latent functions, with the weights' posterior as it is now."""
        roots = None
        if self._settings.descriptors is not None:
            roots = tf.stack([prior.root(*given) for prior, *given in self._weight_columns()])
        mean, variance = stack_moments(self._weight_posteriors())
        return self._mixture(mean, variance, roots, cls)

    def _sealed_likelihood(self) -> MixedPoisson:
        """Return the same, in the form that refuses settings that would be lost."""
        likelihood = self._current_likelihood(ComputedMixture)
        assert isinstance(likelihood, ComputedMixture)
        likelihood.seal(_LIKELIHOOD_CURES)
        return likelihood

    likelihood = property(_sealed_likelihood, refuse_likelihood)

    @no_autograph
    def elbo(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """
        Return the lower bound on the log marginal likelihood of the counts.

        It is that of Aglietti, Damoulas and Bonilla (2019, section 3.2), with the offsets among w:

            E[log p(Y | f, w)] − KL[q(f) ‖ p(f)] − KL[q(w) ‖ p(w)].

        The first term is in closed form, from the moment generating function of their eq. 5. It
        counts φ_p and log y! once, where section 3.3 prints them once for each latent function. It
        is −inf where the mean rate of an observed cell does not exist: if Var[w] · Var[f] ≥ 1.

        :param batch: the numbers [B] of some random rows of `data`, for an unbiased estimate.
        """
        return self._bound(batch, exact=True)

    @no_autograph
    def maximum_log_likelihood_objective(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """Return the ELBO, continued with finite values from just short of where it is −inf."""
        return self._bound(batch, exact=False)

    @no_autograph
    def training_loss(self, batch: ArrayLike | None = None) -> tf.Tensor:
        """Return minus the sum of the objective and the log priors, on all cells or a `batch`."""
        return self._training_loss(batch)

    def _bound(self, batch: ArrayLike | None, *, exact: bool) -> tf.Tensor:
        latents = [posterior.on_grid.moments for posterior in self._latent_posteriors()]
        weights = self._weight_posteriors()
        mixture = self._mixture(*stack_moments(weights))
        mean, variance = stack_moments(latents)
        mean = self._with_prior_mean(mean)
        fit = self._counts.expected_log_likelihood(mixture, mean, variance, batch, exact=exact)
        return fit - tf.add_n([posterior.kl for posterior in (*latents, *weights)])

    def renew(self) -> None:
        """Centre and scale the posterior's parameters afresh, and renew the inducing variables."""
        if not self.q.trainable_parameters:
            return

        def expected_counts(
            f: tf.Tensor, f_variance: tf.Tensor, w: tf.Tensor, w_variance: tf.Tensor
        ) -> tf.Tensor:
            mixture = self._mixture(w, w_variance)
            return self._counts.expected_counts(mixture, self._with_prior_mean(f), f_variance)

        posteriors = self._latent_posteriors()
        latents = [posterior.on_grid.moments for posterior in posteriors]
        self.q.renew(latents, self._weight_posteriors(), expected_counts)
        # A pull outside the inducing variables' span has no effect, until that span changes.
        self.q.latents.pull.assign([posterior.representer_weights() for posterior in posteriors])

        mean, variance = stack_moments(latents)
        mixture = self._mixture(*stack_moments(self._weight_posteriors()))
        with tf.GradientTape() as tape:
            tape.watch(mean)
            whole = self._with_prior_mean(mean)
            fit = self._counts.expected_log_likelihood(mixture, whole, variance, exact=False)
        precisions = self.q.latents.precisions
        products = precisions * mean + tape.gradient(fit, mean)
        for index, posterior in enumerate(posteriors):
            renew_directions(self._directions[index], posterior, precisions[index], products[index])

    def restart(self) -> bool:
        # A user's lengthscale that is left at 1 in large units has no gradient.
        given = itertools.compress(self.kernel.kernels, self._settings.are_user_kernels)
        white = [k for k in given if diagnostics.is_white(factorise(k, self._grid), self._grid)]
        for kernel in white:
            assign_pilot_values(kernel, self.domain.bounds, self._settings.scales)
        if white:
            self.renew()
        return bool(white)

    def diagnose(self) -> list[str]:
        messages = []
        precisions, _ = self.q.latent_observations()
        for posterior, precision in zip(self._in_cells().posteriors, precisions, strict=True):
            rank = posterior.mean.shape.num_elements()
            explained = posterior.on_grid.moments.variance - posterior.on_grid.residual
            num_informed = tf.tensordot(precision, explained, 1)
            if rank < len(self._counts.cells) and num_informed > _MAX_INFORMED_SHARE * rank:
                messages.append(
                    "The counts inform most of the inducing variables of a latent function, so "
                    "their number limits its detail. Raise `rank`."
                )
        for name in itertools.compress(self.types, ~self._counts.volumes.any(axis=0)):
            messages.append(
                f"No cell of type {name!r} was observed, so its rate is the prior's, whose mean is "
                "far above its median. Leave it out, or use `descriptors` and `predict_new_type`."
            )
        return list(dict.fromkeys(messages))

    def _in_cells(self) -> LatentCells:
        """Return the latent functions at the current parameters. A graph computes them anew."""

        def compute() -> LatentCells:
            return LatentCells(self._posteriors_of_f(), self._grid)

        if not tf.executing_eagerly():
            return compute()
        return self._latent_cells.get([self.kernel, self.mean_function, self.q], compute)

    def _posteriors_of_f(self) -> list[GridRegression]:
        """Return q(f) of each latent function, with its prior mean, for predictions."""
        posteriors = self._latent_posteriors()
        if is_zero(self.mean_function):
            return posteriors
        centres = self._grid.centres()
        for index, posterior in enumerate(posteriors):
            posterior.prior_mean = PriorMean(self.mean_function, index)
            moments = posterior.on_grid.moments
            mean = posterior.prior_mean.add(moments.mean, centres)
            posterior.on_grid.moments = moments._replace(mean=mean)
        return posteriors

    def _latents(self) -> GridLatents:
        return GridLatents(self._grid, self.num_latent_gps, self._in_cells)

    def _latent_moments(self, X: Array | tf.Tensor, full_cov: bool) -> MeanAndVariance:
        return self._latents().predict(X, full_cov)

    def rate_posterior(self) -> MixtureRates:
        return MixtureRates(self.pattern, self._latents(), self._current_likelihood)

    def _type_posterior(self, index: int) -> MixtureRates:
        pattern = self.pattern.of_type(index)
        return MixtureRates(
            pattern, self._latents(), lambda: self._current_likelihood().of_types([index])
        )

    def predict_new_type(self, descriptors: ArrayLike) -> MixtureRates:
        """
        Predict a type of which nothing was observed, from the numbers that describe it.

        :param descriptors: its numbers [H], like those of the model's own types.
        :returns: its posterior, which answers the calls of a model of one type. It has the exposure
            that all types share, if there is one.
        """
        known = self._settings.descriptors
        if known is None:
            raise ValueError("The model has no `descriptors` of its types. Build it with them.")
        point = as_descriptor(descriptors, known.shape[1], "descriptors")
        if not isinstance(self.weight_priors[-1], CorrelatedPrior):
            raise ValueError("A new type has no offset. Build the model without a fixed `offset`.")

        def mixture() -> MixedPoisson:
            moments = []
            for prior, precisions, products in self._weight_columns():
                assert isinstance(prior, CorrelatedPrior)
                moments.append(prior.predict(point, precisions, products))
            mean, variance = tf.split(tf.stack(moments), 2, axis=1)
            return self._mixture(mean, variance)

        pattern = PointPattern.without_events(self.pattern.measure, self.num_observations)
        return MixtureRates(pattern, self._latents(), mixture)

    @no_autograph
    def predict_y(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """Return the mean and variance [N, P] of the counts in each point's cell, if seen anew."""
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)
        points = as_locations(Xnew, self.pattern.dim)
        mean, variance, volumes = self._latents().in_cells(points, self.pattern)
        return self._current_likelihood().count_moments(mean, variance, volumes)

    def predict_log_density(
        self, data: RegressionData, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """
        Score new counts, as `predict_y` describes them.

        :param data: points X [N, D], and the counts Y [N, P] in their cells. NaN leaves one out.
        :returns: for each point, the sum over the types of each count's log density, [N].
        """
        assert_params_false(
            self.predict_log_density, full_cov=full_cov, full_output_cov=full_output_cov
        )
        X = as_points(data[0], self.pattern.dim, "X")
        Y = as_floats(data[1], "Y", booleans=True)
        if Y.shape != (len(X), self.pattern.num_types):
            raise ValueError(
                f"`Y` must have a row for each row of `X` and a column for each of the "
                f"{self.pattern.num_types} types, not shape {list(Y.shape)}. Mark a missing one "
                "with NaN."
            )
        is_observed = ~np.isnan(Y)
        counts = np.where(is_observed, Y, 0)
        check_counts(counts, Poisson(), "Y")
        mean, variance, volumes = self._latents().in_cells(X, self.pattern)
        impossible = np.argwhere((volumes == 0) & (counts > 0))
        if impossible.size:
            row, column = impossible[0]
            raise ValueError(
                f"`Y` has a count of type {self.types[column]!r} at {X[row].tolist()}, in a cell "
                "outside the domain or without exposure. Check the order of `X` and `Y`."
            )
        densities = self._current_likelihood().log_densities(
            mean, variance, counts, volumes * is_observed
        )
        return tf.reduce_sum(densities, axis=1)
