"""A function f + β with a variational posterior on inducing variables, under any link."""

import abc
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf
from gpflow import Module, Parameter
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel
from gpflow.utilities import assert_params_false

from .._core.checks import Array, as_choice, as_probabilities, require_memory
from .._core.graphs import no_autograph, restoring
from .._core.workers import ALONE
from ..defaults.inducing import (
    DENSE_BUDGET,
    choose_components,
    default_dense_block,
    default_frequencies,
    part_budget,
)
from ..defaults.kernels import assign_pilot_values, use_log_scale
from ..defaults.padding import Repadding
from ..defaults.pilot import MAX_DIM, Pilot
from ..domains.base import as_domain
from ..domains.measure import Measure, as_measure
from ..inducing_variables.grid import InducingGrid
from ..integrals.quadrature import mean_prior_variance
from ..posteriors.sparse import marginals
from ..posteriors.sparse.basis import Factor, factorise
from ..posteriors.sparse.covariance import FAMILIES
from ..posteriors.sparse.gaussian import Posterior, VariationalGaussian, Whitening
from ..posteriors.sparse.integration import QuadratureRule
from ..posteriors.sparse.lattice import Lattice
from .rate_posterior import RatePosterior


def field_measure(domain: Any, exposure: Any, model: str, most_axes: int = MAX_DIM) -> Measure:
    """The measure of a user's `domain` and `exposure`, for the model of this name."""
    if as_domain(domain, "domain").dim > most_axes:
        raise ValueError(
            f"`domain` has {domain.dim} axes, and {model} takes at most {most_axes}. Leave out the "
            "axes that matter least."
        )
    if isinstance(exposure, Mapping):
        raise TypeError(
            f"{model} takes one `exposure` for all events. MCPM takes one for each type."
        )
    return as_measure(domain, exposure)


class FieldOptions(NamedTuple):
    """The models' arguments of these names, unchecked."""

    num_frequencies: Any
    padding: Any
    grid_shape: Any
    inducing_variable: Any
    covariance: Any
    backend: Any


class SparseField(Module, RatePosterior):
    """Its parameters, start, renewals and moments. The link and the objective are a subclass's."""

    _LARGEST_HEAD = 420  # By default.
    _SPLITS_GRIDS = False
    _workers = ALONE
    likelihood: Any

    @property
    @abc.abstractmethod
    def _offset(self) -> Parameter:
        """β."""

    @abc.abstractmethod
    def _link(self, factors: Sequence[Factor], pilot: Pilot) -> tuple[QuadratureRule, float]:
        """Set up β. Return the rule and the factor that make up the Fisher information."""

    def _most_features(self) -> float:
        """By default."""
        return math.inf

    def _assemble(
        self,
        events: Array,
        measure: Measure,
        num_observations: int,
        kernel: Kernel | None,
        options: FieldOptions,
        pilot: Pilot,
        whole: Pilot | None = None,
        places: Array | None = None,
    ) -> None:
        """
        Choose whatever is not given from the `pilot`, and start the posterior near it.

        :param whole: that of all the events, which sets the resolution if `pilot` saw a part.
        :param places: where the moments are needed, if not at the events.
        """
        num_frequencies, padding, grid_shape, inducing_variable, covariance, backend = options
        as_choice(covariance, [None, *FAMILIES], "covariance")
        self._backend = as_choice(backend, ["auto", "nufft", "tensorflow"], "backend")
        self.events, self._measure, self.num_observations = events, measure, num_observations
        self._places, box = events if places is None else places, measure.bounds

        self._pads_itself = all(x is None for x in (padding, grid_shape, inducing_variable))
        self._finest = pilot.finest if num_frequencies is None else np.full(box.dim, np.inf)
        self._has_own_kernel = kernel is not None
        most_features = DENSE_BUDGET if covariance == "full" else self._most_features()
        if whole is not None and whole is not pilot:
            most_features = min(most_features, part_budget(box.dim, pilot))
        self.kernel, self.inducing_variable = choose_components(
            box,
            pilot,
            kernel,
            inducing_variable,
            frequencies=lambda: default_frequencies(box, whole or pilot, most_features),
            splits_grids=self._SPLITS_GRIDS and covariance != "full",
            grid_shape=grid_shape,
            num_frequencies=num_frequencies,
            padding=padding,
        )

        if covariance is None:
            is_harmonic = Factor(self.inducing_variable, self.kernel, box).is_harmonic
            is_grid = isinstance(self.inducing_variable, InducingGrid)
            covariance = "block" if is_harmonic or is_grid else "full"
        self._dense = covariance == "full"
        factors = self._factors()
        shape = [factor.size for factor in factors]
        self._check_size(factors, covariance)
        rule, information = self._link(factors, pilot)
        coupled = rule.members if covariance == "block" else ()
        head = default_dense_block(shape, coupled, pilot, self._LARGEST_HEAD)
        self._coordinates = Whitening(factors, rule, information, head)
        self._plans = self._plan()
        use_log_scale(self.kernel, box, pilot)
        self.q = VariationalGaussian(shape, FAMILIES[covariance])

        # The coordinates come from the pilot's kernel, so that a poor start cannot spoil them.
        self._pilot = pilot
        with restoring(self.kernel.trainable_variables):
            self._start_from_pilot()

    def _factors(self) -> list[Factor]:
        box = self._measure.bounds
        return factorise(self.inducing_variable, self.kernel, box, dense=self._dense)

    def _posterior(self, *, with_q: bool = True) -> Posterior:
        offset = tf.convert_to_tensor(self._offset)
        return Posterior(self._factors(), self._coordinates, offset, self.q if with_q else None)

    def _given(self, *, collapsed: bool) -> Posterior:
        """The posterior, or the prior given the inducing variables at their posterior mean."""
        posterior = self._posterior()
        return posterior.given(posterior.mean) if collapsed else posterior

    def _lattice(self) -> Lattice:
        return Lattice(self._factors(), self._measure.bounds)

    def _uses_nufft(self, num_points: int) -> bool:
        factors = self._factors()
        if self._backend == "nufft" and not marginals.ByNufft.applies(factors):
            raise ValueError(
                '`backend` "nufft" needs Fourier or periodic features on at most 3 axes, a product '
                'kernel, and a covariance other than "full". Use "auto".'
            )
        if self._backend == "auto":
            return marginals.ByNufft.pays(factors, num_points, self._coordinates.head)
        return self._backend == "nufft" and num_points > 0

    def _plan(self) -> list[marginals.Marginals]:
        """For each device, the way to the moments at its part of the places."""
        plans: list[marginals.Marginals] = []
        devices, parts = self._workers.devices, self._workers.parts(len(self._places))
        for device, rows in zip(devices, parts, strict=True):
            if self._uses_nufft(len(places := self._places[rows])):
                plans.append(marginals.ByNufft(self._factors(), places))
            else:
                with tf.device(device):
                    X = tf.identity(places)
                plans.append(functools.partial(marginals.by_contraction, X=X))
        return plans

    def _check_size(self, factors: Sequence[Factor], covariance: str) -> None:
        shape = [factor.size for factor in factors]
        size = math.prod(shape)
        # L-BFGS and its copies hold about 40 numbers for each parameter; the rest is one gradient.
        needed = 40.0 * (size + FAMILIES[covariance].num_parameters(shape)) + 30.0 * size
        needed += 30.0 * sum(n**2 for n in shape) + 40.0 * len(self.events)
        if self._backend != "tensorflow" and marginals.ByNufft.applies(factors):
            needed += 8.0 * marginals.ByNufft.grid_size(factors)
        require_memory(
            needed,
            f'A model with {size:,} inducing variables and the "{covariance}" covariance',
            "Lower `num_frequencies` or `grid_shape`. Fourier features with `covariance` "
            '"diagonal" need least.',
        )

    def _start_from_pilot(self) -> None:
        assign_pilot_values(self.kernel, self._measure.bounds, self._pilot)
        if self._offset.trainable:
            self._offset.assign(self._pilot.offset)
        repadding = self._repadding() if self._pads_itself else None
        self._restart(self._pilot.latent(self._lattice().axes), repadding)

    def _second_start(self) -> bool:
        # From a far-off lengthscale the ELBO is raised soonest by giving up on f altogether.
        collapsed = self._prior_variance() < 0.01 * self._pilot.variance
        if collapsed and self.q.mean.trainable:
            self._start_from_pilot()
            return True
        return False

    def _prior_variance(self) -> float:
        return float(mean_prior_variance(self.kernel, self._measure.bounds))

    def _repadding(self) -> Repadding:
        return Repadding(self.inducing_variable, self.kernel, self._measure.bounds, self._finest)

    def _restart(self, latent: Array, repadding: Repadding | None = None) -> None:
        """Start the posterior afresh, near these values on the lattice."""
        if repadding is not None:
            repadding.apply()
            self._coordinates.rule.refresh(self._factors())
        self._posterior().renew_bases(self.q)
        posterior = self._posterior(with_q=False)
        self.q.covariance.reset(posterior.precision)
        posterior.centre(self.q, self._lattice().project(posterior, latent))

    def renew(self) -> None:
        """Renew the posterior's basis, and the default padding if that is worth the restart."""
        posterior = self._posterior()
        if self._pads_itself:
            repadding, information = self._repadding(), self._coordinates.information
            # Variance that the features miss costs the ELBO once in the integral, once at events.
            gain = repadding.recovered * self._prior_variance() * information / 2
            if gain > max(0.2, 1e-4 * (len(self.events) + self._num_elsewhere)):
                self._restart(self._lattice().latent(posterior), repadding)
                return
        posterior.renew_bases(self.q)

    def _at_events(self, posterior: Posterior) -> MeanAndVariance:
        means, variances = zip(*(part(posterior) for part in self._plans), strict=True)
        return tf.concat(means, 0), tf.concat(variances, 0)

    def _as_batch(self, batch: Any) -> tf.Tensor:
        points = self._as_locations(batch, "batch")
        if tf.executing_eagerly() or not tf.is_tensor(points):
            self._measure.as_events(points, "batch")
        if points.shape[0] == 0 and len(self.events):
            raise ValueError("`batch` is empty. Give at least one event, or leave it out for all.")
        return tf.convert_to_tensor(points)

    def _sum_at_events(
        self, function: Callable[..., tf.Tensor], posterior: Posterior, batch: Any, part: int = 0
    ) -> tf.Tensor:
        """One device's part of that of a function of the moments of f, or its `batch` estimate."""
        if batch is None:
            return tf.reduce_sum(function(*self._plans[part](posterior)))
        points = self._as_batch(batch)
        own = points[part :: len(self._plans)] if len(self._plans) > 1 else points
        values = function(*marginals.by_contraction(posterior, own))
        count = tf.maximum(tf.cast(tf.shape(points)[0], tf.float64), 1.0)
        return tf.reduce_sum(values) * len(self.events) / count

    def prior_kl(self) -> tf.Tensor:
        """The KL divergence of the posterior from the prior."""
        return self._posterior().prior_kl()

    @no_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        The mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N].

        The offset, `model.likelihood.offset`, is not included.
        """
        assert_params_false(self.predict_f, full_output_cov=full_output_cov)
        return self._predict_f(self._posterior(), Xnew, full_cov)

    def _predict_f(self, posterior: Posterior, Xnew: Any, full_cov: bool) -> MeanAndVariance:
        X = self._as_locations(Xnew, "X")
        if full_cov:
            require_memory(
                6.0 * (X.shape[0] or 0) ** 2,
                f"The covariance of {X.shape[0]} points",
                "Use full_cov=False, or fewer points in `X`.",
            )
            mean, covariance = marginals.joint(posterior, tf.convert_to_tensor(X))
            return mean[:, None], covariance[None]
        # The fast paths have no gradient in X, so they are kept to arrays, which ask for none.
        if tf.is_tensor(X):
            mean, variance = marginals.by_contraction(posterior, X)
        else:
            mean, variance = self._marginals_at(X)(posterior)
        return mean[:, None], variance[:, None]

    def _marginals_at(self, X: Array) -> marginals.Marginals:
        use_nufft = self._uses_nufft(len(X) // 4)
        return marginals.prepare(self._factors(), X, self._measure.bounds, use_nufft=use_nufft)

    def predict_intensity(self, X: Any) -> tf.Tensor:
        return self.likelihood.expected_rate(*self.predict_f(X))

    def predict_intensity_quantiles(self, X: Any, q: Any) -> tf.Tensor:
        levels = as_probabilities(q, "q")
        mean, variance = self.predict_f(X)
        return self.likelihood.rate_quantiles(mean, variance, levels)

    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        mean, variance = self.predict_f(X)
        return self.likelihood.rate_exceedance(mean, variance, threshold)

    def _resolution(self) -> Array:
        return self._lattice().shape
