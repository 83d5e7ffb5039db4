"""The multi-task Cox process model: log rates that are random mixtures of latent functions."""

import functools
import itertools
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow import set_trainable
from gpflow.kernels import Kernel
from gpflow.optimizers import Scipy

from .._core.checks import Array, as_choice, as_count, as_rng, require_memory
from .._core.graphs import no_autograph
from ..defaults.grid import pair_scales, start_spectra
from ..defaults.kernels import assign_pilot_values, check_periodic_axes, kernel_for_grid
from ..defaults.starts import factorised, smoothed_log_rates
from ..domains import Domain
from ..domains.base import as_domain
from ..likelihoods.mixed_poisson import MixedPoisson, as_weights
from ..posteriors.laplace import fisher
from ..posteriors.laplace.factors import factorise
from ..posteriors.laplace.prior import Spectrum, head_shape, spectra
from ..posteriors.mixing.priors import (
    Correlated,
    Fixed,
    Flat,
    Independent,
    WeightPrior,
    as_descriptor,
    as_descriptors,
)
from ..posteriors.mixing.regression import GridRegression, Update
from ..posteriors.mixing.weights import MixingParameters, Start, stacked
from . import diagnostics
from ._grid_mixture import GridMixture
from ._gridded import Counts
from ._mixed_process import count_latent, kernel_for_each
from ._mixed_rates import OneType
from ._typed_counts import TypedCounts, read_types
from .base import Batched, require_float64

_MOST_LATENT = 4  # By default.
_RANKS, _EVENTS_PER_RANK = (256, 1024), 20
_LEAST_GAIN = 0.02  # For new inducing variables, as a share of what the residual costs.
_MOST_INFORMED = 0.7
_OFFSET_VARIANCE = 9.0  # A priori, on top of that of the types' first estimates.


class MCPM(GridMixture, Batched):
    """
    Many types of event, with rates exp(Σ_q w_pq f_q + φ_p), fitted to the counts in a grid.

    This is the model of Aglietti, Damoulas and Bonilla (2019). The latent functions f, the weights
    w and the offsets φ all have a Gaussian posterior. Whatever is not given is chosen from the
    events. The transforms of the kernels' parameters are rescaled, in place.

    :param events: a dict or a list with the events [N_p, D] of each type. A type may have none.
        For counts see `from_counts`.
    :param domain: the window in which they were observed, with any number of axes.
    :param num_latent_gps: Q. By default the number of types, up to 4.
    :param kernel: one for each latent function, or one that is copied for those after the first.
        Each is a product over the axes, or over groups of them with at most 4,096 cells.
    :param weights: "random" gives them a Gaussian prior. A matrix [P, Q] fixes them. "lgcp" is the
        identity, so that the types are independent, and "mlgcp" adds a function common to all.
        "icm" estimates them without uncertainty, and by default shares one kernel.
    :param offset: fixed values of φ: one number, or one for each type. By default they are random.
    :param descriptors: numbers [H] that describe each type. With them the weights and offsets have
        Gaussian process priors over the types, and `predict_new_type` can be used.
    :param weight_kernel: of those priors. It is copied for each latent function and the offsets.
    :param grid_shape: the number of equal cells, for all axes or for each.
    :param edges: for each axis, the edges of its cells, or None to leave it to `grid_shape`.
    :param rank: the most inducing variables of a latent function. One for each cell is exact.
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of all rates, as in `KroneckerLaplace`, or a dict or a list
        with one for each type. It is 0 where a type could not be observed.
    :param seed: of the small random part of the first weights.
    :ivar weight_priors: that of each latent function's weights, and last that of the offsets.
    """

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        num_latent_gps: int | None = None,
        kernel: Kernel | Sequence[Kernel] | None = None,
        weights: Literal["random", "icm", "lgcp", "mlgcp"] | Any = "random",
        offset: Any = None,
        descriptors: Any = None,
        weight_kernel: Kernel | None = None,
        grid_shape: int | Sequence[int] | None = None,
        edges: Any = None,
        rank: int | None = None,
        num_observations: int = 1,
        exposure: Any = None,
        seed: Any = 0,
    ) -> None:
        require_float64()
        data = read_types(events, as_domain(domain, "domain"), exposure, grid_shape, edges)
        self._hold_counts(data, as_count(num_observations, "num_observations"))
        count = count_latent(num_latent_gps, kernel, "num_latent_gps")
        kind, fixed = _as_weights(weights, self._num_types, count)
        count = count or (min(self._num_types, _MOST_LATENT) if fixed is None else fixed.shape[1])
        offsets = self._as_offsets(offset)
        if descriptors is not None or weight_kernel is not None:
            _check_descriptors_apply(descriptors, kind)
            descriptors = as_descriptors(descriptors, data.types)
        wanted = int(np.clip(data.counts.sum() // _EVENTS_PER_RANK, *_RANKS))
        rank = min(wanted if rank is None else as_count(rank, "rank"), self._grid.size)
        require_memory(
            count * (16.0 * rank**2 + 20.0 * data.counts.size),
            f"{count} latent functions of rank {rank:,} on {self._tiling.size:,} cells",
            "Lower `rank`, `grid_shape` or `num_latent_gps`.",
        )

        self._choose_kernels(kernel_for_each(kernel, count), data, kind)
        volumes, variances = self.num_observations * data.masses, self._prior_variances()
        logs = smoothed_log_rates(data.counts, volumes, self._smoothers())
        start = factorised(logs, volumes, variances, fixed, offsets, as_rng(seed))
        self._level = float(start.weights[-1].mean())
        start.weights[-1] -= self._level
        self.weight_priors = _priors(start, kind, offsets is not None, descriptors, weight_kernel)
        self._descriptors = descriptors
        free = np.array([not isinstance(prior, Fixed) for prior in self.weight_priors])
        self.q = MixingParameters(start, free, variances)
        self._prepare(rank)

    @classmethod
    def from_counts(cls, counts: Any, domain: Domain, **options: Any) -> "MCPM":
        """
        The model of counts on a grid.

        :param counts: a dict or a list with an array for each type, as `KroneckerLaplace` takes
            them, or one array with the types along its last axis. NaN marks a missing count.
        :param options: those of the constructor, apart from `grid_shape`.
        """
        if "grid_shape" in options:
            raise TypeError("`from_counts` takes no `grid_shape`: it is the shape of `counts`.")
        return cls(Counts(counts), domain, **options)

    def _choose_kernels(self, kernels: list[Any], data: TypedCounts, kind: str) -> None:
        """Check the user's, and fill in the default ones."""
        grid, box = self._grid, self.domain.bounds
        levels = (data.counts.sum(axis=0) + 0.5) / data.masses.sum(axis=0).clip(1e-300)
        counts, masses = [x.reshape(grid.shape) for x in (data.counts.sum(1), data.masses @ levels)]
        self._scales = scales = pair_scales(grid, counts, masses)
        self._are_own = tuple(own is not None for own in kernels)
        for index, own in enumerate(kernels):
            if own is not None:
                check_periodic_axes(own, box)
                start_spectra(own, grid, counts, masses, scales.variance, counts=True)
            elif kind == "icm" and index:
                kernels[index] = kernels[0]
            else:
                kernels[index] = kernel_for_grid(box, grid.shape, scales, 1.0)
                if kind != "fixed":
                    # The weights carry the scale.
                    first = getattr(kernels[index], "kernels", [kernels[index]])[0]
                    first.variance.assign(1.0)
                    set_trainable(first.variance, False)
        self._use_kernels(kernels)

    def _matrices(self, kernel: Kernel) -> list[tf.Tensor]:
        return [factor.matrix() for factor in factorise(kernel, self._grid)]

    def _smoothers(self) -> list[tf.Tensor]:
        kernel = kernel_for_grid(self.domain.bounds, self.grid_shape, self._scales, 1.0)
        return [matrix / matrix[0, 0] for matrix in self._matrices(kernel)]

    def _prior_variances(self) -> Array:
        """The largest [Q] on the grid."""
        factors = map(self._matrices, self.kernel.kernels)
        variances = np.array([np.prod([np.max(matrix) for matrix in own]) for own in factors])
        if not np.all(np.isfinite(variances) & (variances > 0)):
            raise FloatingPointError(
                "The `kernel` is not finite and positive on the grid. Check that its values suit "
                "the units of the domain, or leave `kernel` out to have it chosen from the data."
            )
        return variances

    def _spectra(self, index: int) -> list[Spectrum]:
        matrices = self._matrices(self.kernel.kernels[index])
        return spectra(matrices, self.q.latents.precisions[index])

    def _prepare(self, rank: int) -> None:
        """Choose the inducing variables, and scale all parameters."""
        self._directions = []
        for own in map(self._spectra, range(self.num_latent_gps)):
            pairs = zip(own, head_shape([spectrum.values for spectrum in own], rank), strict=True)
            self._directions.append([tf.Variable(s.directions(m), False) for s, m in pairs])
        self.renew()
        for index, kernel in enumerate(self.kernel.kernels):
            if not any(kernel is earlier for earlier in self.kernel.kernels[:index]):
                matrices = functools.partial(self._matrices, kernel)
                embed = fisher.Eigenbasis(self._spectra(index)).of_kernel
                fisher.scale_parameters(fisher.Source(kernel, matrices, embed))

    def _posteriors(self) -> list[GridRegression]:
        precisions, products = map(tf.unstack, self.q.of_latents())
        factors = [factorise(kernel, self._grid) for kernel in self.kernel.kernels]
        return list(map(GridRegression, factors, self._directions, precisions, products))

    def _weight_observations(self) -> Any:
        """Each column's prior, with the precisions and products of its pseudo-observations."""
        return zip(self.weight_priors, *map(tf.unstack, self.q.of_weights()), strict=True)

    def _weight_updates(self) -> list[Update]:
        return [prior.update(*given) for prior, *given in self._weight_observations()]

    def _mixture(self, mean: tf.Tensor, variance: tf.Tensor, roots: Any = None) -> MixedPoisson:
        """From the weights' means and variances [Q + 1, P]."""
        level = np.r_[np.zeros(self.num_latent_gps), self._level]
        return MixedPoisson._holding(tf.transpose(mean) + level, tf.transpose(variance), roots)

    @property
    def likelihood(self) -> MixedPoisson:  # type: ignore[override]
        roots = None
        if self._descriptors is not None:
            roots = tf.stack([prior.root(*given) for prior, *given in self._weight_observations()])
        return self._mixture(*stacked(self._weight_updates()), roots)

    def _bound(self, batch: Any, *, exact: bool) -> tf.Tensor:
        latents = [posterior.on_grid.update for posterior in self._posteriors()]
        weights = self._weight_updates()
        mixture = self._mixture(*stacked(weights))
        fit = self._expected_log_likelihood(mixture, *stacked(latents), batch, exact=exact)
        return fit - tf.add_n([update.kl for update in (*latents, *weights)])

    @no_autograph
    def elbo(self, batch: Any = None) -> tf.Tensor:
        """
        The lower bound on the log marginal likelihood of the counts. It is −inf where the mean
        rate of an observed cell does not exist.

        :param batch: the numbers [B] of some random rows of `data`, for an unbiased estimate.
        """
        return self._bound(batch, exact=True)

    @no_autograph
    def maximum_log_likelihood_objective(self, batch: Any = None) -> tf.Tensor:
        """The ELBO, continued with finite values from just short of where it is −inf."""
        return self._bound(batch, exact=False)

    def renew(self) -> None:
        """Centre and scale the posterior's parameters afresh, and renew the inducing variables."""

        def expected_counts(f: Any, f_variance: Any, w: Any, w_variance: Any) -> tf.Tensor:
            return self._counts_on_grid(self._mixture(w, w_variance), f, f_variance)

        posteriors = self._posteriors()
        latents = [posterior.on_grid.update for posterior in posteriors]
        self.q.renew(latents, self._weight_updates(), expected_counts)
        # A pull outside the inducing variables' span has no effect, until that span changes.
        self.q.latents.pull.assign([posterior.pull() for posterior in posteriors])
        self._renew_directions(posteriors, *stacked(latents))

    def _renew_directions(
        self, posteriors: list[GridRegression], f: tf.Tensor, f_variance: tf.Tensor
    ) -> None:
        """Take new ones where the bound gains, with the likelihood expanded to second order."""
        mixture = self._mixture(*stacked(self._weight_updates()))
        with tf.GradientTape() as tape:
            tape.watch(f)
            fit = self._expected_log_likelihood(mixture, f, f_variance, None, exact=False)
        precisions = self.q.latents.precisions
        products = precisions * f + tape.gradient(fit, f)
        for index, (held, posterior) in enumerate(zip(self._directions, posteriors, strict=True)):
            factors, matrices = posterior.factors, posterior.matrices
            pairs = zip(spectra(matrices, precisions[index]), held, strict=True)
            new = [spectrum.directions(own.shape[1]) for spectrum, own in pairs]
            before, after = (
                GridRegression(factors, own, precisions[index], products[index], matrices).on_grid
                for own in (held, new)
            )
            # Each change jolts the bound a little, which would keep a fit from ever settling.
            cost = float(tf.tensordot(precisions[index], after.residual, 1)) / 2
            if after.bound() - before.bound() > _LEAST_GAIN * max(cost, 1):
                Scipy.assign_tensors(held, new)

    def _is_white(self, kernel: Kernel) -> bool:
        """Return whether a kernel leaves neighbouring cells all but independent along some axis."""
        return diagnostics.is_white(factorise(kernel, self._grid), self._grid)

    def _second_start(self) -> bool:
        # A lengthscale that is left at 1 in large units has no gradient.
        pairs = zip(self.kernel.kernels, self._are_own, strict=True)
        white = [k for k, is_own in pairs if is_own and self._is_white(k)]
        for kernel in white:
            assign_pilot_values(kernel, self.domain.bounds, self._scales)
        if white:
            self.renew()
        return bool(white)

    def diagnose(self) -> list[str]:
        flaws, precisions = [], self.q.of_latents()[0]
        for posterior, own in zip(self._in_cells().posteriors, precisions, strict=True):
            grid, rank = posterior.on_grid, posterior.mean.shape.num_elements()
            informed = tf.tensordot(own, grid.update.variance - grid.residual, 1)
            if rank < len(self._seen) and informed > _MOST_INFORMED * rank:
                flaws.append(
                    "The counts inform most of the inducing variables of a latent function, so "
                    "their number limits its detail. Raise `rank`."
                )
        for kernel in self.kernel.kernels if self._has_events else ():
            cure = "Use a higher `grid_shape`."
            factors = factorise(kernel, self._grid)
            flaws += diagnostics.of_grid(factors, self._grid, self.events, cure)
        for name in itertools.compress(self.types, np.isnan(self.data[1]).all(axis=0)):
            flaws.append(
                f"No cell of type {name!r} was observed, so its rate is the prior's, whose mean is "
                "far above its median. Leave it out, or use `descriptors` and `predict_new_type`."
            )
        return list(dict.fromkeys(flaws))

    def predict_new_type(self, descriptors: Any) -> OneType:
        """
        A type of which nothing was observed, with the weights and offset that its `descriptors`
        [H] suggest. It has the exposure that all types share, if there is one.
        """
        if self._descriptors is None:
            raise ValueError("The model has no `descriptors` of its types. Build it with them.")
        point = as_descriptor(descriptors, self._descriptors.shape[1], "descriptors")
        if not isinstance(self.weight_priors[-1], Correlated):
            raise ValueError("A new type has no offset. Build the model without a fixed `offset`.")

        def mixture() -> MixedPoisson:
            rows = [prior.predict(point, *given) for prior, *given in self._weight_observations()]
            return self._mixture(*tf.split(tf.stack(rows), 2, axis=1))

        return OneType(self, mixture, None, self._measure, self.num_observations)


def _as_weights(value: Any, num_types: int, count: int | None) -> tuple[str, Array | None]:
    """Whether they are "random", "icm" or "fixed", and the values [P, Q] of the last."""
    if isinstance(value, str):
        as_choice(value, ["random", "icm", "lgcp", "mlgcp"], "weights")
        if value in ("random", "icm"):
            return value, None
        value = np.c_[np.eye(num_types), np.ones((num_types, int(value == "mlgcp")))]
    weights = as_weights(value)
    if weights.shape != (num_types, count or weights.shape[1]):
        raise ValueError(
            f"`weights` has shape {list(weights.shape)}, but needs a row for each of the "
            f"{num_types} types and a column for each of the {count or weights.shape[1]} latent "
            "functions. Check it against `num_latent_gps` and `kernel`."
        )
    return "fixed", weights


def _check_descriptors_apply(descriptors: Any, kind: str) -> None:
    if descriptors is None:
        raise ValueError("`weight_kernel` acts on the types' `descriptors`. Pass those too.")
    if kind != "random":
        raise ValueError('`descriptors` shape the prior of `weights`, which must be "random".')


def _priors(
    start: Start, kind: str, has_offsets: bool, descriptors: Array | None, kernel: Any
) -> list[WeightPrior]:
    """That of each column of the weights, and of the offsets."""
    kernels, priors = kernel_for_each(kernel, len(start.weights), "weight_kernel"), []
    for index, (values, own) in enumerate(zip(start.weights, kernels, strict=True)):
        is_offset, variance = index == len(start.latents), float(np.mean(values**2)) + 0.1
        if has_offsets if is_offset else kind == "fixed":
            prior: WeightPrior = Fixed(values)
        elif descriptors is not None:
            prior = Correlated(descriptors, own, variance)
        elif is_offset:
            prior = Independent(variance + _OFFSET_VARIANCE, len(values), learned=False)
        else:
            prior = Flat() if kind == "icm" else Independent(variance, len(values), learned=True)
        priors.append(prior)
    return priors
