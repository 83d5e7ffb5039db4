"""The log-Gaussian Cox process on a grid, by Laplace's approximation."""

import copy
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
import scipy.special
import tensorflow as tf
from gpflow import set_trainable
from gpflow.base import MeanAndVariance
from gpflow.functions import Constant, MeanFunction
from gpflow.kernels import Kernel, MultioutputKernel
from gpflow.likelihoods import Gaussian, Likelihood
from gpflow.utilities import assert_params_false, deepcopy

from .._checks import Array, as_choice, as_count, as_floats, as_points, as_probabilities
from .._memory import require_memory
from ..domains import Domain
from ..domains._cells import Cells
from ..domains._covariates import Covariates
from ..domains._grids import split_cells
from ..domains._measure import Measure, as_measure
from ..domains._tiling import Tiling
from ..domains.base import as_domain
from ..likelihoods import NegativeBinomial
from ..likelihoods._observations import Observations, is_for_counts
from ..likelihoods.negative_binomial import count_moments
from ..posteriors.laplace import mode as laplace
from ..posteriors.laplace.factors import factorise
from ..posteriors.laplace.posterior import GridPosterior
from ..posteriors.laplace.prior import Prior, head_shape, spectra
from . import _grid_flaws
from ._cell_rates import CellRates
from ._default_kernel import check_periodic_axes
from ._fisher import Information, scale_parameters
from ._grid_defaults import Scales, default_kernel, pair_scales, start_spectra
from ._gridded import Counts, Gridded, as_likelihood, bin_events, check_counts, read_counts
from ._linear_terms import Coefficients, LinearTerms
from .base import CoxProcess, no_autograph, require_float64

_RANK_FOR_LEARNING, _RANK_FOR_VARIANCES = 576, 1024


class _Cache:
    """The posterior with the parameters for which it holds, out of the sight of `tf.Module`."""

    key: Any = None
    rates: CellRates

    def __deepcopy__(self, _: Any) -> "_Cache":
        return _Cache()


class KroneckerLaplace(CoxProcess):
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
    :param num_draws: from which the rest of the posterior variance is estimated.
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
        num_probes: int = 4,
        rank: int | None = None,
        num_draws: int | None = None,
        correct_mean: bool = True,
    ) -> None:
        require_float64()
        measure = as_measure(as_domain(domain, "domain"), exposure)
        likelihood = as_likelihood(likelihood)
        num_observations = as_count(num_observations, "num_observations")
        options = {
            "log_determinant": as_choice(
                log_determinant, ["stochastic", "fiedler"], "log_determinant"
            ),
            "num_probes": as_count(num_probes, "num_probes"),
            "rank": rank if rank is None else as_count(rank, "rank"),
            "num_draws": num_draws if num_draws is None else as_count(num_draws, "num_draws"),
            "correct_mean": as_choice(correct_mean, [True, False], "correct_mean"),
        }
        if isinstance(events, Counts):
            gridded = read_counts(events.values, measure, edges, likelihood)
        else:
            gridded = bin_events(events, measure, grid_shape, edges)
            check_counts(gridded.values, likelihood)
        tiling, is_rate = gridded.tiling, is_for_counts(likelihood)

        unit = 1.0
        if isinstance(likelihood, Gaussian):
            unit = float(np.mean(gridded.values[gridded.masses > 0] ** 2)) or 1.0
        has_intercept = is_rate and mean_function is None
        terms = LinearTerms(Covariates(covariates, tiling), unit**0.5, intercept=has_intercept)
        kernel = _checked_kernel(kernel, gridded, unit, is_rate=is_rate)
        if has_intercept:
            rate = max(gridded.values.sum(), 1) / (num_observations * gridded.masses.sum())
            set_trainable(mean_function := Constant(math.log(rate)), False)
        super().__init__(kernel, likelihood, mean_function, num_latent_gps=1)

        self._has_events = gridded.events is not None
        self.events = np.zeros((0, domain.dim)) if gridded.events is None else gridded.events
        self._measure, self.num_observations = measure, num_observations
        self._tiling, self._terms, self._cache = tiling, terms, _Cache()
        self._data = gridded.observations(likelihood, num_observations)
        self._options = options | {"covariates": covariates}
        self._total = float(gridded.values.sum() if is_rate else np.count_nonzero(gridded.masses))
        del gridded
        self._centres = None
        if not isinstance(self.mean_function, Constant):
            self._centres = tf.constant(tiling.centres())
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

    def _prepare(self) -> None:
        """Fix the directions of the prior's head, scale the parameters, and start the mode."""
        mean, size = self._grid_mean(), self._tiling.size
        self._alpha = tf.Variable(tf.zeros_like(mean), trainable=False)
        self._f = tf.Variable(mean, trainable=False)
        self._solved = tf.Variable(True, trainable=False)
        if is_for_counts(self.likelihood):
            weights = self._data.values / (1 + self._dispersion() * self._data.values)
        else:
            weights = tf.nn.relu(self._data.derivatives(mean)[1])
        rank = self._options["rank"] or (size if size <= _RANK_FOR_VARIANCES else _RANK_FOR_LEARNING)
        require_memory(12.0 * min(rank, size) ** 2, f"A `rank` of {rank:,}", "Lower it.")
        spectrum = spectra(self._matrices(), weights)
        shape = head_shape([own.values for own in spectrum], rank)
        self._directions = [
            tf.Variable(own.directions(count), trainable=False)
            for own, count in zip(spectrum, shape, strict=True)
        ]

        information = Information(spectrum)
        scale_parameters(self.kernel, self._matrices, information.of_kernel)
        scale_parameters(self.mean_function, lambda: [self._grid_mean()], information.of_mean)
        scale_parameters(self.likelihood, lambda: [], self._information_of_likelihood(weights))

    def _information_of_likelihood(self, weights: tf.Tensor) -> Callable[..., float]:
        # That of a variance is a half for each cell whose noise it dominates.
        if isinstance(self.likelihood, NegativeBinomial):
            return lambda: float(tf.reduce_sum(tf.square(self._dispersion() * weights))) / 4
        return lambda: self._total / 4

    @property
    def grid_shape(self) -> tuple[int, ...]:
        """The number of cells on each axis. All sites are counted on the first of their axes."""
        return self._tiling.shape

    @property
    def edges(self) -> tuple[Array | None, ...]:
        """Those of the cells on each axis, and None on the axes of sites."""
        return tuple(copy.copy(self._tiling.edges.get(axis)) for axis in range(self.domain.dim))

    def refine(
        self, grid_shape: int | Sequence[int] | None = None, *, edges: Any = None
    ) -> "KroneckerLaplace":
        """A model of the same events on another grid, with a copy of these hyperparameters."""
        if not self._has_events:
            raise ValueError(
                "`refine` bins the events again, and this model has only counts. Pass finer counts "
                "to `from_counts`, with kernel=gpflow.utilities.deepcopy(model.kernel)."
            )
        if grid_shape is None and edges is None:
            grid_shape = [2 * size for size in self.grid_shape]
        mean_function = None if self._terms.has_intercept else self.mean_function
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

    def _size_of_data(self) -> float:
        return self._total

    def _dispersion(self) -> float:
        has_one = isinstance(self.likelihood, NegativeBinomial)
        return float(self.likelihood.dispersion.numpy()) if has_one else 0.0

    def _matrices(self) -> list[tf.Tensor]:
        return [factor.matrix() for factor in factorise(self.kernel, self._tiling)]

    def _mean_at(self, X: Any) -> tf.Tensor:
        values = self.mean_function(tf.convert_to_tensor(X))
        if values.shape[-1] not in (1, None):
            raise ValueError(
                f"`mean_function` must give one column, not {values.shape[-1]}. For a linear one "
                f"use Linear(A=np.zeros(({self.domain.dim}, 1)))."
            )
        return values[:, 0]

    def _grid_mean(self) -> tf.Tensor:
        X = self.domain.bounds.lower[None] if self._centres is None else self._centres
        return tf.broadcast_to(self._mean_at(X), [self._tiling.size])

    def _laplace(self) -> tuple[Prior, tf.Tensor, laplace.Mode]:
        """The prior, its mean and the mode, which is kept as the next start."""
        prior = Prior.along(self._matrices(), self._directions, self._terms.on_grid)
        mean = self._grid_mean()
        mode = laplace.find_mode(prior, mean, self._data, self._alpha.value(), self._f.value())
        self._alpha.assign(tf.where(mode.converged, mode.alpha, self._alpha))
        self._f.assign(tf.where(mode.converged, mode.f, self._f))
        return prior, mean, mode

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
        prior, mean, mode = self._laplace()
        value, converged = laplace.log_marginal_likelihood(
            prior, mean, self._data, mode, None if is_bound else self._options["num_probes"]
        )
        laplace.report(self._solved.assign(converged))
        return value

    @no_autograph
    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return self.log_marginal_likelihood()

    def _unsolved(self) -> str:
        return "" if self._solved else laplace.UNSOLVED

    def _rates(self) -> CellRates:
        """The posterior for the current parameters, computed once."""
        parts = self.kernel, self.likelihood, self.mean_function
        key = [(id(part), [v.numpy().tobytes() for v in part.variables]) for part in parts]
        if key != self._cache.key:
            _, mean, mode = self._laplace()
            laplace.report(mode.converged)
            options, features = self._options, self._terms.on_grid
            posterior = GridPosterior(
                factorise(self.kernel, self._tiling),
                tf.stop_gradient(mean),
                features,
                self._data,
                mode,
                options["rank"] or _RANK_FOR_VARIANCES,
                options["num_draws"] or int(np.clip(2**21 // self._tiling.size, 32, 256)),
            )
            if options["correct_mean"] and is_for_counts(self.likelihood):
                posterior.correct_mean()
            self._cache.rates = CellRates(
                posterior, self._tiling, self._terms.covariates, self._mean_at, self._terms
            )
            self._cache.key = key
        return self._cache.rates

    def coefficients(self) -> Coefficients:
        """The posterior of the coefficients of the `covariates` in f."""
        if not self._terms.covariates.names:
            raise ValueError("The model has no coefficients. Build it with `covariates`.")
        return self._terms.coefficients(*self._rates().posterior.coefficients())

    def _eagerly(self, function: Callable[[Any], Any], X: Any, shapes: Sequence[Any]) -> Any:
        """`function` of checked locations. Even when compiled it sees the current parameters."""
        X = self._as_locations(X, "X")
        if tf.executing_eagerly():
            return function(X)
        values = tf.py_function(lambda X: list(function(X)), [X], [tf.float64] * len(shapes))
        return tuple(map(tf.ensure_shape, values, shapes))

    @no_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        The mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N], at any points.

        It includes the mean function and the covariates, so for counts it is the log rate.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)

        def moments(X: Any) -> MeanAndVariance:
            posterior, covariates = self._rates().posterior, self._terms.covariates
            covariates.require(values := covariates.at(np.asarray(X)), np.asarray(X))
            if full_cov:
                cure = "Use full_cov=False, or fewer points in `X`."
                require_memory(6.0 * len(X) ** 2, f"The covariance of {len(X)} points", cure)
                mean, covariance = posterior.joint(X, self._terms(values))
                return (mean + self._mean_at(X))[:, None], covariance[None]
            mean, variance, _ = posterior.marginals(X, self._terms(values))
            return (mean + self._mean_at(X))[:, None], variance[:, None]

        return self._eagerly(moments, Xnew, [[None, 1], [1, None, None] if full_cov else [None, 1]])

    def _in_cells(self, X: Any) -> tuple[tf.Tensor, tf.Tensor, Array]:
        """The mean and variance [N] of f in the points' cells, and those cells' masses."""
        nodes, moments = self._rates().in_cells(as_points(X, self.domain.dim, "X"))
        mean, variance = tf.unstack(tf.constant(moments), 2)
        return mean, variance, self.num_observations * self._tiling.masses(nodes)

    def predict_y(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """The mean and variance [N, 1] of a new observation: of counts, that in each point's cell."""
        if not is_for_counts(self.likelihood):
            return super().predict_y(self._as_locations(Xnew, "X"), full_cov, full_output_cov)
        assert_params_false(self.predict_y, full_cov=full_cov, full_output_cov=full_output_cov)

        def moments(X: Any) -> MeanAndVariance:
            mean, variance, masses = self._in_cells(X)
            mean += tf.math.log(masses)
            return count_moments(mean[:, None], variance[:, None], self._dispersion())

        return self._eagerly(moments, Xnew, [[None, 1]] * 2)

    def predict_log_density(
        self, data: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> tf.Tensor:
        """That [N] of each new observation in `data` = (X, Y), as `predict_y` describes them."""
        assert_params_false(
            self.predict_log_density, full_cov=full_cov, full_output_cov=full_output_cov
        )
        X, values = as_points(data[0], self.domain.dim, "X"), as_floats(data[1], "Y", booleans=True)
        if values.shape not in [(len(X),), (len(X), 1)]:
            raise ValueError(f"`Y` must have one value for each row of `X`, not {values.shape}.")
        check_counts(values := values.ravel(), self.likelihood, "Y")
        if not is_for_counts(self.likelihood):
            return self.likelihood.predict_log_density(X, *self.predict_f(X), values[:, None])
        mean, variance, masses = self._in_cells(X)
        if (unseen := np.flatnonzero((masses == 0) & (values > 0))).size:
            raise ValueError(
                f"`Y` has a count at {X[unseen[0]].tolist()}, in a cell outside the domain or "
                "without exposure. Check the order of `X` and `Y`."
            )
        offset = np.log(np.where(masses > 0, masses, 1.0))
        new = Observations(self.likelihood, tf.constant(values), offset, None, tf.constant(X))
        return new.log_predictive_density(mean, variance) * (masses > 0)

    def _has_rate(self) -> bool:
        return is_for_counts(self.likelihood)

    def _cell_rates(self) -> CellRates:
        if not self._has_rate():
            raise TypeError(
                f"With the `likelihood` {type(self.likelihood).__name__} the model has no rate of "
                "events. Use predict_f, predict_y or predict_log_density."
            )
        return self._rates()

    @no_autograph
    def _log_rate(self, X: Any) -> MeanAndVariance:
        def moments(X: Any) -> MeanAndVariance:
            mean, variance, _ = self._cell_rates().log_rate(np.asarray(X))[..., None]
            return tf.constant(mean), tf.constant(variance)

        return self._eagerly(moments, X, [[None, 1]] * 2)

    def predict_intensity(self, X: Any) -> tf.Tensor:
        mean, variance = self._log_rate(X)
        return tf.exp(mean + variance / 2)

    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        scores = scipy.special.ndtri(as_probabilities(q, "q"))[:, None, None]
        mean, variance = self._log_rate(X)
        return tf.exp(mean + scores * tf.sqrt(variance))

    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        mean, variance = self._log_rate(X)
        return tf.math.erfc((tf.math.log(threshold) - mean) / tf.sqrt(2 * variance + 1e-300)) / 2

    def _integral(self, measure: Measure, *, collapsed: bool = False) -> tf.Tensor:
        rates = self._cell_rates()
        points, weights = rates.rule(measure)
        mean, variance, residual = rates.log_rate(points)
        return tf.constant([weights @ np.exp(mean + (residual if collapsed else variance) / 2)])

    def _bound_terms(
        self, events: Array, measure: Measure, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        integral = self._integral(measure, collapsed=collapsed)[0]
        return tf.reduce_sum(self._log_rate(events)[0]), integral

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        return self._cell_rates().draws(sets, count, rng, 0.0)

    def _realised_draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        return self._cell_rates().draws(sets, count, rng, self._dispersion())

    def _resolution(self) -> Array:
        return np.array(self.grid_shape)

    def _cells(self, measure: Measure, most: int, fineness: float = 1.0) -> Cells:
        edges = self._tiling.edges_over(measure.bounds)
        room = (most / Tiling(measure, edges).size) ** (1 / max(len(self._tiling.edges), 1))
        return Cells(measure, split_cells(edges, int(np.clip(room, 1, fineness))))

    def _subdivide(self, cells: Cells, most: int) -> Cells:
        return Cells(cells.measure, self._tiling.edges_over(cells.measure.bounds, cells.edges))

    def diagnose(self) -> list[str]:
        return _grid_flaws.find(self)


def _checked_kernel(kernel: Any, gridded: Gridded, unit: float, *, is_rate: bool) -> Kernel:
    """The user's kernel with its spectral mixtures started, or the default."""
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
        return default_kernel(tiling, scales, unit)
    start_spectra(kernel, tiling, values, masses, scales.variance, counts=is_rate)
    return kernel
