"""The log-Gaussian Cox process on a grid, by Laplace's approximation."""

import math
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow import set_trainable
from gpflow.functions import Constant, MeanFunction
from gpflow.kernels import Kernel, MultioutputKernel
from gpflow.likelihoods import Gaussian, Likelihood
from gpflow.utilities import deepcopy

from .._checks import as_choice, as_count
from .._memory import require_memory
from ..domains import Domain
from ..domains._covariates import Covariates
from ..domains._measure import as_measure
from ..domains.base import as_domain
from ..likelihoods._observations import is_for_counts
from ..posteriors.laplace import mode as laplace
from ..posteriors.laplace.factors import factorise
from ..posteriors.laplace.posterior import GridPosterior
from ..posteriors.laplace.prior import Prior, Spectrum, head_shape, spectra
from . import _fisher, _grid_flaws
from ._cache import Cache
from ._cell_rates import CellRates
from ._default_kernel import assign_pilot_values, check_periodic_axes, kernel_for_grid
from ._grid_defaults import Scales, halved_cells, pair_scales, start_spectra
from ._grid_model import GridModel
from ._gridded import Counts, Gridded, as_likelihood, bin_events, check_counts, read_counts
from ._linear_terms import LinearTerms
from .base import Curvature, require_float64
from .rate_posterior import no_autograph

_RANKS_FOR_LEARNING = 400, 700
_HIGH_RANK = 1024  # For the posterior, and for learning on a grid that it makes exact.
_EVENTS_PER_RANK, _MANY_EVENTS = 20, 20_000
_FURTHEST_MEAN = 100  # From the logarithm of the mean rate.


class KroneckerLaplace(GridModel):
    """
    A Cox process with rate exp(f), fitted to the counts in the cells of a grid.

    This is the method of Flaxman, Wilson, Neill, Nickisch and Smola (2015). Whatever is not given
    is chosen from the events. The transforms of the parameters of `kernel`, `likelihood` and
    `mean_function` are rescaled, in place.

    :param events: [N, D], pooled over the observations. For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param kernel: of f: a product of GPflow kernels, each on its own axis.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :param likelihood: of a cell's count. By default Poisson.
    :param mean_function: of f. Without one, a rate has an intercept that is integrated out.
    :param covariates: a list or dict of `Raster`s and of functions from points [N, D] to [N].
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of the rate: a `Raster`, an array over the domain's bounding
        box, or a number. It is 0 where nothing could be observed.
    :param log_determinant: "stochastic" estimates that of the marginal likelihood from
        `num_probes` fixed probes. "fiedler" bounds it, which is quicker but smooths too much.
    :param rank: how many of the prior's eigenfunctions are treated exactly, which speeds the solves
        and steadies the estimates. With one for each cell nothing is estimated.
    :param num_samples: the draws from which the rest of the posterior variance is estimated.
    :param correct_mean: move the mean of a log rate from the mode to where the mean rate agrees
        with the counts. Without this it is too high wherever the variance is large.
    """

    _OBJECTIVE = "log_marginal_likelihood"

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Any = None,
        likelihood: Likelihood | None = None,
        mean_function: MeanFunction | None = None,
        covariates: Any = None,
        num_observations: int = 1,
        exposure: Any = None,
        log_determinant: Literal["stochastic", "fiedler"] = "stochastic",
        num_probes: int | None = None,
        rank: int | None = None,
        num_samples: int | None = None,
        correct_mean: bool = True,
    ) -> None:
        require_float64()
        measure = as_measure(as_domain(domain, "domain"), exposure)
        likelihood = as_likelihood(likelihood)
        if not isinstance(mean_function, MeanFunction | None):
            raise TypeError(
                "`mean_function` must be one of gpflow.functions, not "
                f"{type(mean_function).__name__}. Pass a plain function in `covariates`."
            )
        num_observations = as_count(num_observations, "num_observations")
        options = {
            "log_determinant": as_choice(
                log_determinant, ["stochastic", "fiedler"], "log_determinant"
            ),
            "correct_mean": as_choice(correct_mean, [True, False], "correct_mean"),
        }
        for name, value in {
            "num_probes": num_probes,
            "rank": rank,
            "num_samples": num_samples,
        }.items():
            options[name] = value if value is None else as_count(value, name)
        if isinstance(events, Counts):
            gridded = read_counts(events.values, measure, edges, likelihood)
        else:
            gridded = bin_events(events, measure, grid_shape, edges)
            check_counts(gridded.values, likelihood)
        tiling, is_rate = gridded.tiling, is_for_counts(likelihood)

        is_own = kernel is not None
        has_intercept = mean_function is None and (is_rate or not is_own)
        centre, unit = gridded.typical(likelihood, num_observations)
        if isinstance(likelihood, Gaussian) and mean_function is None and is_own:
            unit += centre**2
        terms = LinearTerms(Covariates(covariates, tiling), unit**0.5, intercept=has_intercept)
        kernel, scales = _checked_kernel(kernel, gridded, unit, is_rate=is_rate)
        if has_intercept:
            set_trainable(mean_function := Constant(centre), False)
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)

        self._has_events = gridded.events is not None
        self.events = np.zeros((0, domain.dim)) if gridded.events is None else gridded.events
        self._measure, self.num_observations = measure, num_observations
        self._tiling, self._terms, self._cache = tiling, terms, Cache[CellRates]()
        self._data = gridded.observations(likelihood, num_observations)
        self._options = options | {"covariates": covariates}
        self._fallback = scales if is_own else None
        del gridded
        self._centres = None
        if not isinstance(self.mean_function, Constant):
            self._centres = tf.constant(tiling.centres())
        self._check_mean(centre)
        if not is_own and (noise := _grid_flaws.vanished_noise(self._data)):
            self.likelihood.variance.assign(noise)
        self._prepare()

    @classmethod
    def from_counts(cls, counts: Any, domain: Domain, **options: Any) -> "KroneckerLaplace":
        """
        The model of counts on a grid, or of other observations that suit the `likelihood`.

        :param counts: with an array axis for each axis of the domain, as `np.histogramdd` gives
            them, but one for all those of sites. The cells divide the domain's bounding box
            equally, unless there are `edges`. NaN, or a NumPy mask, marks a missing count.
        :param options: those of the constructor, apart from `grid_shape`.
        """
        if "grid_shape" in options:
            raise TypeError("`from_counts` takes no `grid_shape`: it is the shape of `counts`.")
        return cls(Counts(counts), domain, **options)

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

    def _prepare(self) -> None:
        """Fix the directions of the prior's head, scale the parameters, and start the mode."""
        mean, size = self._grid_mean(), self._tiling.size
        self._alpha = tf.Variable(tf.zeros([size], tf.float64), trainable=False)
        self._f = tf.Variable(mean + self._alpha, trainable=False)
        self._solved = tf.Variable(1, trainable=False)  # GPflow cannot print a boolean one.
        rank = self._options["rank"]
        if rank is None:
            wanted = int(np.clip(self._data.total // _EVENTS_PER_RANK, *_RANKS_FOR_LEARNING))
            rank = size if size <= _HIGH_RANK else wanted
        require_memory(12.0 * min(rank, size) ** 2, f"A `rank` of {rank:,}", "Lower it.")
        spectrum = self._spectra()
        shape = head_shape([own.values for own in spectrum], rank)
        self._directions = [
            tf.Variable(own.directions(count), trainable=False)
            for own, count in zip(spectrum, shape, strict=True)
        ]
        if self.likelihood.trainable_parameters:
            self._laplace()
        for source in self._sources(spectrum):
            _fisher.scale_parameters(source)

    def _spectra(self) -> list[Spectrum]:
        """Those of the kernel's factors, for a guess at the likelihood's weights."""
        if is_for_counts(self.likelihood):
            weights = self._data.values / (1 + self._dispersion() * self._data.values)
        else:
            weights = tf.nn.relu(self._data.derivatives(self._f.value())[1])
        matrices = self._matrices()
        if not all(np.isfinite(matrix).all() for matrix in matrices):
            raise FloatingPointError(
                "The `kernel` is not finite on the grid. Check that its values suit the units of "
                "the domain, or leave `kernel` out to have it chosen from the data."
            )
        return spectra(matrices, weights)

    def _sources(self, spectrum: Sequence[Spectrum]) -> list[_fisher.Source]:
        def log_densities() -> list[tf.Tensor]:
            return [self._data.terms(self._f.value()) + self._data.constants()]

        basis = _fisher.Eigenbasis(spectrum)
        return [
            _fisher.Source(self.kernel, self._matrices, basis.of_kernel),
            _fisher.Source(
                self.mean_function, lambda: [self._grid_mean() + 0 * self._f], basis.of_mean
            ),
            _fisher.Source(self.likelihood, log_densities, tf.identity),
        ]

    def _curvature(self) -> Curvature:
        return _fisher.curvature(self._sources(self._spectra()), self.trainable_parameters)

    def refine(
        self, grid_shape: int | Sequence[int] | None = None, *, edges: Any = None
    ) -> "KroneckerLaplace":
        """
        A model of the same events on another grid, with a copy of these hyperparameters.

        By default each cell is halved along every axis, as far as the events' rounding allows.
        """
        if not self._has_events:
            raise ValueError(
                "`refine` bins the events again, and this model has only counts. Pass finer counts "
                "to `from_counts`, with kernel=gpflow.utilities.deepcopy(model.kernel)."
            )
        if grid_shape is None and edges is None:
            edges = halved_cells(self.events, self._tiling)
        mean_function = (
            None if self._terms.has_intercept and self._has_rate() else self.mean_function
        )
        kernel, likelihood, mean_function = map(
            deepcopy, (self.kernel, self.likelihood, mean_function)
        )
        return type(self)(
            self.events,
            self.domain,
            kernel=kernel,
            grid_shape=grid_shape,
            edges=edges,
            likelihood=likelihood,
            mean_function=mean_function,
            num_observations=self.num_observations,
            exposure=self.exposure,
            **self._options,
        )

    def _second_start(self) -> bool:
        # A lengthscale or a noise that is left at 1 in large units has no gradient.
        is_white = self._fallback and _grid_flaws.is_white(self.kernel, self._tiling)
        noise = _grid_flaws.vanished_noise(self._data)
        if noise is not None:
            self.likelihood.variance.assign(noise)
        elif not is_white:
            return False
        if self._fallback is not None:
            assign_pilot_values(self.kernel, self.domain.bounds, self._fallback)
        for variable, spectrum in zip(self._directions, self._spectra(), strict=True):
            variable.assign(spectrum.directions(variable.shape[1]))
        return True

    def _size_of_data(self) -> float:
        return self._data.total

    def _matrices(self) -> list[tf.Tensor]:
        return [factor.matrix() for factor in factorise(self.kernel, self._tiling)]

    def _grid_mean(self) -> tf.Tensor:
        """The prior mean [n], or [1] if it is constant."""
        X = self.domain.bounds.lower[None] if self._centres is None else self._centres
        return self._mean_at(X)

    def _state(self) -> tuple[tf.Variable, tf.Variable, tf.Variable]:
        """What evaluations update. GPflow's `freeze` makes constants of it, which is undone."""
        if not isinstance(self._f, tf.Variable):
            with tf.init_scope():
                held = self._alpha, self._f, self._solved
                self._alpha, self._f, self._solved = (tf.Variable(x, False) for x in held)
        return self._alpha, self._f, self._solved

    def _laplace(self) -> tuple[Prior, tf.Tensor, laplace.Mode]:
        """The prior, its mean and the mode, which is kept as the next start."""
        prior = Prior.along(self._matrices(), self._directions, self._terms.on_grid)
        mean = self._grid_mean()
        return prior, mean, laplace.find_mode(prior, mean, self._data, *self._state()[:2])

    @no_autograph
    def log_marginal_likelihood(
        self, log_determinant: Literal["stochastic", "fiedler"] | None = None
    ) -> tf.Tensor:
        """
        Laplace's approximation to that of the counts. With "fiedler" it is a lower bound on that.

        :param log_determinant: by default as the model was built.
        """
        choice = as_choice(log_determinant, [None, "stochastic", "fiedler"], "log_determinant")
        is_bound = (choice or self._options["log_determinant"]) == "fiedler"
        probes = self._options["num_probes"] or (4 if self._data.total < _MANY_EVENTS else 2)
        prior, mean, mode = self._laplace()
        value, converged = laplace.log_marginal_likelihood(
            prior, mean, self._data, mode, None if is_bound else probes
        )
        self._state()[2].assign(tf.cast(converged, tf.int32))
        laplace.report(converged)
        return value

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def _unsolved(self) -> str:
        return "" if self._solved else laplace.UNSOLVED

    def _rates(self) -> CellRates:
        """The posterior for the current parameters, computed once."""
        return self._cache.get([self.kernel, self.likelihood, self.mean_function], self._new_rates)

    def _new_rates(self) -> CellRates:
        _, mean, mode = self._laplace()
        laplace.report(mode.converged)
        options, terms = self._options, self._terms
        budget = 2**21 if self._data.total < _MANY_EVENTS else 2**20
        posterior = GridPosterior(
            factorise(self.kernel, self._tiling),
            tf.stop_gradient(mean),
            terms.on_grid,
            self._data,
            mode,
            options["rank"] or _HIGH_RANK,
            options["num_samples"] or int(np.clip(budget // self._tiling.size, 32, 256)),
        )
        if options["correct_mean"] and is_for_counts(self.likelihood):
            posterior.correct_mean()
        return CellRates(posterior, self._tiling, terms.covariates, self._mean_at, terms)

    def diagnose(self) -> list[str]:
        if not self._has_rate():
            return list(_grid_flaws.of_likelihood(self._data, self._laplace()[2].f))
        if not self._has_events:
            return []
        cure = (
            "Use `refine` or a higher `grid_shape`. If the peaks are only repeated coordinates, "
            "use likelihood=gpflow_cox.likelihoods.NegativeBinomial() for the smooth rate beneath."
        )
        return list(_grid_flaws.of_grid(self.kernel, self._tiling, self.events, cure))


def _checked_kernel(
    kernel: Any, gridded: Gridded, unit: float, *, is_rate: bool
) -> tuple[Kernel, Scales]:
    """The user's kernel, started, or the default one, and the data's scales."""
    tiling, _, values, masses = gridded
    if kernel is not None:
        if not isinstance(kernel, Kernel) or isinstance(kernel, MultioutputKernel):
            raise TypeError(
                f"`kernel` must be one single-output GPflow kernel, not {type(kernel).__name__}. "
                "Multiply one for each axis: Matern32(active_dims=[0]) * Matern32(active_dims=[1])."
            )
        check_periodic_axes(kernel, tiling.measure.bounds)
        factorise(kernel, tiling)
    if is_rate:
        scales = pair_scales(tiling, values, masses)
    else:
        scales, masses = Scales(unit, 0.2 * tiling.measure.bounds.extent), 1.0 * (masses > 0)
    if kernel is None:
        return kernel_for_grid(tiling.measure.bounds, tiling.shape, scales, unit), scales
    start_spectra(kernel, tiling, values, masses, scales.variance, counts=is_rate)
    return kernel, scales
