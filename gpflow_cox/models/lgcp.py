"""The default model: a log-Gaussian Cox process that chooses its own grid and kernel."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, TypeVar, cast

import numpy as np
import tensorflow as tf
from gpflow.base import MeanAndVariance
from gpflow.functions import MeanFunction
from gpflow.kernels import Kernel
from gpflow.likelihoods import Likelihood
from gpflow.utilities import assert_params_false, deepcopy

from .._core.checks import Array, ArrayLike, as_choice, require_covariance_memory
from .._core.graphs import Cache, as_locations, no_autograph, outside_trace, require_unchanged
from ..defaults.grid_start import (
    GridOptions,
    RankRule,
    smoothed_log_rate,
)
from ..defaults.map_counts import GivenCells, MapCounts, bin_map_counts, in_any, read_map_counts
from ..defaults.map_notes import notes_on_map
from ..defaults.map_start import choose_components, uses_fft
from ..domains import Domain
from ..domains.exposure import Exposure
from ..parameters import replace_softplus
from ..patterns.counts import Counts, Edges, pattern_to_count
from ..patterns.covariates import CovariateSources
from ..patterns.heaps import HeapCounts, blur_heaps
from ..patterns.pattern import PointPattern
from ..patterns.ties import Ties, find_ties
from ..posteriors.laplace import fisher
from ..posteriors.laplace.factors import GridFactor, factorise
from ..posteriors.laplace.fisher import Curvature, InformationSource
from ..posteriors.laplace.spline_rates import SplineRates
from ..posteriors.laplace.spline_solver import SplineSolver
from ..posteriors.log_gaussian import LogGaussianRates
from ..posteriors.patched import PatchedRates, patched_cells, patched_moments
from .base import require_float64
from .grid import GridProcess, GridState

# The rank of the prior's low-rank part.
_RANK_RULE = RankRule(max_exact_cells=512, events_per_rank=200, lowest=256, highest=1024)
# The probes of the log-determinant. The error of one moves the hyperparameters about as far as that
# of the data does. With few events the low rank leaves little, and with many neither counts.
_EVENTS_PER_PROBE = 400
_MAX_PROBES = 4
_EVENTS_FOR_MORE_PROBES = (1200, 20_000)

# How exact the fit is, in nats. It stops when a tenth of this is left to gain, by its curvature.
_TOLERANCE_RANGE = (0.5, 1.5)
_TOLERANCE_PER_EVENT = 1e-4
_MAX_EVENTS_PER_CELL = 2
# How exact its solves are: how many posterior deviations the mode may be off. That grows with the
# events. Beyond `_LARGE_GRID` cells it is never below the first number, which saves a step in four.
_EVENTS_FOR_UNIT_ERROR = 250_000
_ERROR_RANGE = (0.02, 0.1)
_LARGE_GRID = 2**12

_Model = TypeVar("_Model", bound="LGCP")


@dataclass(frozen=True, eq=False)
class MapState(GridState):
    """
    All that `LGCP` holds.

    :ivar shared_counts: see `MapCounts.shared`.
    :ivar heaps: the events that are narrow peaks apart from the smooth rate, if there are any.
    :ivar patches: the models of the tight clusters that the grid leaves out, if there are any.
    :ivar resolution: the widths [D] within which the counts say nothing of the rate.
    :ivar reverts: whether beyond the data the mean rate returns to the observed one.
    """

    shared_counts: Array | None = None
    heaps: HeapCounts | None = None
    patches: "Sequence[LGCP] | None" = None
    resolution: Array | None = None
    reverts: bool = False


@dataclass(frozen=True)
class _Inherited:
    """What `refine` passes to the constructor in the place of `edges`."""

    edges: Edges
    is_closed_up: bool
    patches: "Sequence[LGCP]"
    reverts: bool


class LGCP(GridProcess):
    """
    A Cox process with rate exp(f), where f is a Gaussian process. It is the default model.

    Whatever is not given is chosen from the events: square cells as fine as their detail, a Matérn
    kernel that learns its smoothness, stretch and direction, and what tied coordinates stand for.
    The rate is smooth from cell to cell, and its bands allow for the uncertainty of the kernel. The
    parameters of a given `kernel`, `likelihood` or `mean_function` get transforms that suit any
    units, in place.

    >>> coal = gc.datasets.coal_mining()
    >>> model = gc.models.LGCP(coal.events, coal.domain)
    >>> gc.fit(model).converged
    True
    >>> lower, upper = model.predict_intensity_quantiles([1860], [0.05, 0.95])
    >>> bool(lower < model.predict_intensity([1860]) < upper)
    True

    :param events: [N, D], pooled over the observations. For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param kernel: the covariance of f. Any stationary GPflow kernel works on a grid of any size.
    :param covariates: a list or dict of `Raster`s and of functions from points [N, D] to [N].
    :param exposure: a known multiplier of the rate: a `Raster`, an array over the domain's bounding
        box, or a number. It is 0 where nothing could be observed.
    :param num_observations: how many times the window was observed.
    :param likelihood: that of a cell's count. By default the Poisson.
    :param mean_function: that of f. Without one, a rate has an intercept that is integrated out.
    :param ties: "auto" spreads events that are rounded, or mostly at repeated addresses, over the
        areas that their records stand for. "spread" does so however few are tied. Both keep
        a place with far more events than its neighbours apart from the smooth rate. "keep" takes
        all coordinates as exact.
    :param rounding: the step to which the coordinates are known to be rounded, for all axes or for
        each. None has it found, and 0 says that there is none.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :param integrate_hyperparameters: whether predictions allow for the uncertainty of the trainable
        parameters of the `kernel` and the `mean_function`. If not, they take those as known.
    :ivar notes: sentences that say how ties, gaps and tight clusters were treated.
    """

    has_cheap_quantiles = True
    uses_fisher_scoring = True
    _may_call_python = False

    def __init__(
        self,
        events: ArrayLike | Counts,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        covariates: CovariateSources = None,
        exposure: Exposure = None,
        num_observations: int = 1,
        likelihood: Likelihood | None = None,
        mean_function: MeanFunction | None = None,
        ties: Literal["auto", "keep", "spread"] = "auto",
        rounding: float | Sequence[float | None] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Edges = None,
        integrate_hyperparameters: bool = True,
    ) -> None:
        require_float64()
        pattern = pattern_to_count(events, domain, exposure, num_observations)
        prior_options = GridOptions.check(
            domain.bounds, kernel, likelihood, mean_function, covariates
        )
        integrates = as_choice(
            integrate_hyperparameters, [True, False], "integrate_hyperparameters"
        )
        inherited = edges if isinstance(edges, _Inherited) else None

        found = None
        notes: tuple[str, ...] = ()
        if isinstance(events, Counts):
            _refuse_ties(ties, rounding)
            counts = read_map_counts(events, pattern.measure, edges, prior_options)
        else:
            found = find_ties(pattern.events, pattern.measure, ties, rounding)
            given = GivenCells(grid_shape, edges)
            if inherited:
                windows = [patch.domain for patch in inherited.patches]
                given = GivenCells(grid_shape, inherited.edges, inherited.is_closed_up, windows)
            counts = bin_map_counts(pattern, found, given, prior_options)
            notes = notes_on_map(pattern, found, counts, prior_options.likelihood)
        components, level = choose_components(counts, pattern.num_observations, prior_options)

        options = {
            "covariates": covariates,
            "ties": ties,
            "rounding": rounding,
            "integrate_hyperparameters": integrates,
        }
        is_default_prior = kernel is None and mean_function is None
        patches = inherited.patches if inherited else _patches(pattern, counts, ties, integrates)
        state = dataclasses.replace(
            MapState.before_start(pattern, components, options),
            notes=notes,
            shared_counts=counts.shared,
            heaps=counts.heaps,
            patches=patches,
            resolution=counts.resolution(),
            reverts=inherited.reverts if inherited else is_default_prior,
        )
        self._assemble(state)
        if found is not None:
            self._ties.get([], lambda: found)
        rank = _RANK_RULE.choose(self._grid.size, self._data.total)
        dense_spectra = self._start(level, rank)
        if self.has_rate:
            self._last_mode.f.assign(smoothed_log_rate(counts.whole, self.num_observations))
        replace_softplus(self.kernel, include_bounded=True)
        replace_softplus(self.likelihood, include_bounded=True)
        if mean_function is not None:
            # Its parameters are in the user's units, so a unit step is made a standard error.
            laplace = self._laplace()
            _, of_mean, _ = laplace.information_sources(self.kernel, mean_function, dense_spectra)
            fisher.scale_parameters(of_mean)

    def _assemble(self, state: GridState) -> None:
        assert isinstance(state, MapState)
        super()._assemble(state)
        if self.pattern.has_events and self.has_rate:
            self.num_data = float(self.pattern.num_events)
        self._shared_counts = state.shared_counts
        self._heaps = state.heaps
        self._patches = list(state.patches or ())
        self._resolution = state.resolution
        self._reverts = state.reverts
        # What the events' coordinates stand for is not saved, since it can be found again.
        self._ties = Cache[Ties]()

    def get_state(self) -> MapState:
        return MapState(
            **vars(super().get_state()),
            shared_counts=self._shared_counts,
            heaps=self._heaps,
            patches=list(self._patches) or None,
            resolution=self._resolution,
            reverts=self._reverts,
        )

    def refine(
        self: _Model, grid_shape: int | Sequence[int] | None = None, *, edges: Edges = None
    ) -> _Model:
        """
        Return a model of the same events on another grid, with a copy of these hyperparameters.

        By default each cell is halved along every axis, in the finer grids of tight clusters too.
        The arguments are the constructor's.
        """
        if grid_shape is None and edges is None:
            patches = [patch.refine() for patch in self._patches]
            inherited = _Inherited(
                self._finer_edges(), self._grid.is_closed_up, patches, self._reverts
            )
        else:
            patches = [deepcopy(patch) for patch in self._patches]
            inherited = _Inherited(edges, False, patches, self._reverts)
        return super().refine(grid_shape, edges=cast(Edges, inherited))

    def _factors(self) -> list[GridFactor]:
        return factorise(self.kernel, self._grid.lattice(), uses_fft)

    def _finer_edges(self) -> list[Array | None]:
        return self._grid.halved_edges()

    # The objective, and what fitting uses.

    @no_autograph
    def log_marginal_likelihood(self) -> tf.Tensor:
        """
        Return Laplace's approximation to the log marginal likelihood of the counts.

        With the mode f, the prior mean μ and α = K⁻¹ (f − μ), it is (Flaxman et al. 2015, eq. 13)

            log p(y | f) − ½ αᵀ (f − μ) − ½ log |I + K W|.
        """
        value = self._laplace().log_marginal_likelihood(self._num_probes(), self._record_solve)
        return sum((patch.log_marginal_likelihood() for patch in self._patches), value)

    def _num_probes(self) -> int:
        fewest, most = _EVENTS_FOR_MORE_PROBES
        if not fewest <= self._data.total <= most:
            return 1
        return min(int(self._data.total // _EVENTS_PER_PROBE), _MAX_PROBES)

    def log_marginal_likelihood_error(self) -> float:
        of_patches = (patch.log_marginal_likelihood_error() for patch in self._patches)
        return math.hypot(super().log_marginal_likelihood_error(), *of_patches)

    def _effective_size(self) -> float:
        """Return the number of events, but no more than the cells can make use of."""
        return min(self._data.total, _MAX_EVENTS_PER_CELL * self._grid.size)

    def default_tolerance(self) -> float:
        return float(np.clip(_TOLERANCE_PER_EVENT * self._effective_size(), *_TOLERANCE_RANGE))

    def _allowed_error(self) -> float:
        # The power of 1.5 is empirical.
        # The loss errs by several times the result, which stays well below the default tolerance.
        error = (self._effective_size() / _EVENTS_FOR_UNIT_ERROR) ** 1.5
        least, most = _ERROR_RANGE
        return float(np.clip(error, least if self._grid.size > _LARGE_GRID else 0, most))

    def curvature(self) -> Curvature:
        return fisher.with_priors(super().curvature(), self.trainable_parameters)

    def _information_sources(self) -> list[InformationSource]:
        of_patches = (source for patch in self._patches for source in patch._information_sources())
        return [*super()._information_sources(), *of_patches]

    def solver_failure(self) -> str:
        return max([super().solver_failure(), *(patch.solver_failure() for patch in self._patches)])

    def located_events(self) -> Iterable[Array]:
        settings = self._options["ties"], self._options["rounding"]
        ties = self._ties.get([], lambda: find_ties(self.events, self.pattern.measure, *settings))
        is_in_patch = in_any([patch.domain for patch in self._patches], self.events)
        is_excess = np.zeros_like(is_in_patch)
        if ties.heaps is not None and self._data.total < self.num_data:
            is_excess = ties.heaps.is_excess & ~is_in_patch
        yield from ties.without(is_excess | is_in_patch).spread()
        if self._heaps is not None:
            for chunk in ties.without(~is_excess).spread():
                yield blur_heaps(chunk, self._grid)
        for patch in self._patches:
            yield from patch.located_events()

    # The predictions.

    def _solver(self) -> SplineSolver:
        """Return the view that computes the posterior."""
        counts = self._data if self.has_rate else None
        if self._shared_counts is not None:
            # The hyperparameters need whole counts, but the mean is smoother from shared ones.
            counts = dataclasses.replace(self._data, values=tf.constant(self._shared_counts))
        return SplineSolver(
            laplace=self._laplace(),
            kernel=self.kernel,
            mean_function=self.mean_function,
            prior_mean=self._mean_at,
            terms=self._terms,
            counts=counts,
            heaps=self._heaps,
            num_observations=self.num_observations,
            integrates=self._options["integrate_hyperparameters"],
            reverts=self._reverts and self.has_rate,
            resolution=self._resolution,
        )

    def _solve_rates(self) -> SplineRates:
        return self._solver().solve()

    def _traced_rates(self, rates: SplineRates) -> SplineRates:
        return self._solver().traced(rates)

    def rate_posterior(self) -> LogGaussianRates:
        whole = super().rate_posterior()
        if not self._patches:
            return whole
        patches = [patch.rate_posterior() for patch in self._patches]
        return PatchedRates(whole, patches, self._log_rate)

    @no_autograph
    def _log_rate(self, X: ArrayLike) -> MeanAndVariance:
        # Here f itself is interpolated so that the counts are kept, and needs no further tilt.
        return self.predict_f(X)

    @no_autograph
    def predict_f(
        self, Xnew: ArrayLike, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        Return the mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N], at any points.

        It includes the mean function and the covariates, so for counts it is the log rate.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        X = as_locations(Xnew, self.pattern.dim)
        if full_cov:
            require_covariance_memory(X.shape[0] or 0)
        patches = [(patch.domain, patch.predict_f) for patch in self._patches]
        return patched_moments(X, self._predict_on_grid, patches, full_cov=full_cov)

    def _predict_on_grid(self, X: Array | tf.Tensor, full_cov: bool) -> MeanAndVariance:
        """Return what `predict_f` would without the patches."""
        rates = self._rates()
        assert isinstance(rates, SplineRates)
        mean, variance = rates.moments(X) if self.has_rate else rates.kriged_moments(X)
        if full_cov:
            return mean[:, None], rates.covariance(X, variance)[None]
        return mean[:, None], variance[:, None]

    def _on_grid(self, flat: tf.Tensor) -> MeanAndVariance:
        if not self._patches:
            return super()._on_grid(flat)

        def tabulate() -> MeanAndVariance:
            moments = self._rates().on_grid(tf.range(self._grid.size))
            return self._with_patches(self._grid.centres(), moments)

        # The patches' counts in the cells are integrated in NumPy, so they cannot be solved afresh.
        require_unchanged(self._parameter_holders_with_patches())
        mean, variance = outside_trace(tabulate)
        return tf.gather(mean, flat), tf.gather(variance, flat)

    def _parameter_holders_with_patches(self) -> list[tf.Module]:
        of_patches = (m for patch in self._patches for m in patch._parameter_holders_with_patches())
        return [*self._parameter_holders(), *of_patches]

    def _in_cells(self, X: Array) -> tuple[tf.Tensor, tf.Tensor, Array]:
        mean, variance, volumes = super()._in_cells(X)
        return *self._with_patches(X, (mean, variance)), volumes

    def _with_patches(self, X: Array, moments: MeanAndVariance) -> MeanAndVariance:
        """Return the moments [N] of f in the cells of points, with the patches' shares of those."""
        for patch in self._patches:
            moments = patched_cells(self._grid, X, moments, patch.rate_posterior())
        return moments


def _patches(pattern: PointPattern, counts: MapCounts, ties: str, integrates: bool) -> list[LGCP]:
    """Return a model of the events in each of the patches that were left out of some counts."""
    steps = None if counts.ties is None else counts.ties.steps.tolist()
    return [
        LGCP(
            pattern.events[window.contains(pattern.events)],
            window,
            exposure=pattern.measure.exposure,
            num_observations=pattern.num_observations,
            ties="keep" if ties == "keep" else "auto",
            rounding=steps,
            integrate_hyperparameters=integrates,
        )
        for window in counts.patches
    ]


def _refuse_ties(ties: object, rounding: object) -> None:
    """Refuse settings for events' coordinates, which counts do not have."""
    if rounding is not None or not (isinstance(ties, str) and ties == "auto"):
        name = "ties" if rounding is None else "rounding"
        raise TypeError(f"`from_counts` takes no `{name}`: counts have no coordinates to spread.")
