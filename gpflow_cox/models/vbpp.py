"""The variational Cox process with the square link."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal

import numpy as np
import tensorflow as tf
from gpflow import Parameter
from gpflow.base import MeanAndVariance
from gpflow.kernels import Kernel
from gpflow.utilities import assert_params_false

from .._checks import Array, as_choice, as_count, as_probabilities
from .._memory import require_memory
from .._variables import restoring
from ..domains import Domain
from ..domains._measure import Measure, as_measure
from ..domains.base import as_domain
from ..integrals.quadrature import mean_prior_variance
from ..likelihoods import SquareLinkPoissonProcess
from ..posteriors import draws, marginals
from ..posteriors.factors import Factor, factorise
from ..posteriors.families import FAMILIES
from ..posteriors.gaussian import Coordinates, Posterior, VariationalGaussian
from ..posteriors.lattice import Lattice
from ..posteriors.rules import Rule
from ._default_kernel import assign_pilot_values
from ._inducing import choose_components
from ._nodal_lines import NodalLines, crossing_penalty, find_nodal_lines
from ._padding import Repadding
from ._pilot import MAX_DIM, Pilot
from ._resolution import DENSE_BUDGET, default_head
from ._scaling import Steps, use_log_scale
from .base import CoxProcess, no_autograph, require_float64


class VBPP(CoxProcess):
    """
    A Cox process with rate (f + β)², fitted by variational inference.

    This is the model of Lloyd, Gunter, Osborne and Roberts (2015) with the offset and Fourier
    features of John and Hensman (2018). Whatever is not given is chosen from the events.

    :param events: [N, D], pooled over the observations, as anything that NumPy can read.
    :param domain: the window in which they were observed, with 1 to 4 axes.
    :param kernel: of f, in the units of the coordinates and of the root of the rate. Fourier
        features need a Matérn or periodic Matérn on each axis, multiplied or added; inducing
        points take any. Its softplus transforms are replaced by logarithmic ones, in place.
    :param num_frequencies: of the Fourier features, for all axes or for each.
    :param padding: how far the features reach past both ends, for all axes or for each, in the
        units of the axis. By default it follows the lengthscale.
    :param grid_shape: use a fixed grid of inducing points of this shape instead.
    :param inducing_variable: use these instead: GPflow inducing variables, or locations [M, D].
        Trainable inducing points are kept inside the domain's bounding box.
    :param covariance: the family of the posterior covariance. By default "full" for inducing
        points, and for Fourier features "block", which is "diagonal" unless a polygon, sites or
        the exposure couple the axes. "kronecker" is a sum of two Kronecker products.
    :param num_observations: how many times the window was observed.
    :param exposure: a known multiplier of the rate, such as a population density: a `Raster`, an
        array over the domain's bounding box, or a number. The fitted rate is per unit of it.
    :param avoid_nodal_lines: add to the training loss a penalty on events at which f + β < 0.
    :param backend: how f is found at the events. "nufft" is the fast path on a CPU, for Fourier
        features on up to 3 axes; "tensorflow" runs on any device and under XLA.
    """

    _MOST_FEATURES, _LARGEST_HEAD = math.inf, 420  # Caps on the defaults.

    def __init__(
        self,
        events: Any,
        domain: Domain,
        *,
        kernel: Kernel | None = None,
        num_frequencies: int | Sequence[int] | None = None,
        padding: float | Sequence[float] | None = None,
        grid_shape: int | Sequence[int] | None = None,
        inducing_variable: Any = None,
        covariance: Literal["diagonal", "block", "kronecker", "full"] | None = None,
        num_observations: int = 1,
        exposure: Any = None,
        avoid_nodal_lines: bool = True,
        backend: Literal["auto", "nufft", "tensorflow"] = "auto",
    ) -> None:
        require_float64()
        if as_domain(domain, "domain").dim > MAX_DIM:
            raise ValueError(
                f"`domain` has {domain.dim} axes, and VBPP takes at most {MAX_DIM}. Leave out the "
                "axes that matter least."
            )
        measure, box = as_measure(domain, exposure), domain.bounds
        events = measure.as_events(events)
        num_observations = as_count(num_observations, "num_observations")
        as_choice(covariance, [None, *FAMILIES], "covariance")
        as_choice(backend, ["auto", "nufft", "tensorflow"], "backend")

        pilot = Pilot(events, measure, num_observations)
        self._pads_itself = all(x is None for x in (padding, grid_shape, inducing_variable))
        self._finest = pilot.finest if num_frequencies is None else np.full(domain.dim, np.inf)
        kernel, self.inducing_variable = choose_components(
            box,
            pilot,
            kernel,
            inducing_variable,
            most_features=DENSE_BUDGET if covariance == "full" else self._MOST_FEATURES,
            grid_shape=grid_shape,
            num_frequencies=num_frequencies,
            padding=padding,
        )
        offset = Parameter(pilot.offset, transform=Steps(pilot.offset_error, log=False))
        super().__init__(kernel, SquareLinkPoissonProcess(offset), num_latent_gps=1)
        self.events, self._measure, self.num_observations = events, measure, num_observations
        self.avoid_nodal_lines = avoid_nodal_lines
        self._events = tf.constant(events)
        self._log_exposure = measure.log_exposure(events)
        self._backend = backend

        if covariance is None:
            is_harmonic = Factor(self.inducing_variable, kernel, box).is_harmonic
            covariance = "block" if is_harmonic else "full"
        self._dense = covariance == "full"
        factors = self._factors()
        shape = [factor.size for factor in factors]
        self._check_size(factors, covariance)
        rule = Rule(factors, measure, held=True)
        coupled = rule.members if covariance == "block" else ()
        head = default_head(shape, coupled, pilot, self._LARGEST_HEAD)
        self._coordinates = Coordinates(factors, rule, num_observations, head)
        use_nufft = self._uses_nufft(len(events))
        use_log_scale(kernel, box, pilot)
        self.q = VariationalGaussian(shape, FAMILIES[covariance])
        self._nufft = marginals.ByNufft(factors, events) if use_nufft else None

        # The coordinates come from the pilot's kernel, so that a poor start cannot spoil them.
        self._pilot = pilot
        with restoring(kernel.trainable_variables):
            self._start_from_pilot()

    def _factors(self) -> list[Factor]:
        box = self._measure.bounds
        return factorise(self.inducing_variable, self.kernel, box, dense=self._dense)

    def _posterior(self, *, with_q: bool = True) -> Posterior:
        offset = tf.convert_to_tensor(self.likelihood.offset)
        return Posterior(self._factors(), self._coordinates, offset, self.q if with_q else None)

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
        if self.likelihood.offset.trainable:
            self.likelihood.offset.assign(self._pilot.offset)
        repadding = self._repadding() if self._pads_itself else None
        self._restart(self._pilot.root_rate(self._lattice().axes), repadding)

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

    def _restart(self, root_rate: Array, repadding: Repadding | None = None) -> None:
        """Start the posterior afresh, near these values on the lattice."""
        if repadding is not None:
            repadding.apply()
            self._coordinates.rule.refresh(self._factors())
        self._posterior().renew_bases(self.q)
        posterior = self._posterior(with_q=False)
        self.q.covariance.reset(posterior.precision)
        posterior.centre(self.q, self._lattice().project(posterior, root_rate))

    def renew(self) -> None:
        """Renew the posterior's basis, and the default padding if that is worth the restart."""
        posterior = self._posterior()
        if self._pads_itself:
            repadding, information = self._repadding(), self._coordinates.information
            # Variance that the features miss costs the ELBO once in the integral, once at events.
            gain = repadding.recovered * self._prior_variance() * information / 2
            if gain > max(0.2, 1e-4 * len(self.events)):
                self._restart(self._lattice().root_rate(posterior), repadding)
                return
        posterior.renew_bases(self.q)

    def _at_events(self, posterior: Posterior, batch: Any = None) -> MeanAndVariance:
        if batch is not None:
            return marginals.by_contraction(posterior, self._as_batch(batch))
        if self._nufft is not None:
            return self._nufft(posterior)
        return marginals.by_contraction(posterior, self._events)

    def _as_batch(self, batch: Any) -> tf.Tensor:
        points = self._as_locations(batch, "batch")
        if tf.executing_eagerly() or not tf.is_tensor(points):
            self._measure.as_events(points, "batch")
        if points.shape[0] == 0 and len(self.events):
            raise ValueError("`batch` is empty. Give at least one event, or leave it out for all.")
        return tf.convert_to_tensor(points)

    def _expected_log_likelihood(
        self, posterior: Posterior, batch: Any, *, penalise: bool
    ) -> tf.Tensor:
        mean, variance = self._at_events(posterior, batch)
        log_rate = self.likelihood.expected_log_rate(mean, variance)
        if penalise:
            log_rate -= crossing_penalty(mean + posterior.offset, variance)
        event_term = tf.reduce_sum(log_rate)
        if batch is not None:
            event_term *= len(self.events) / tf.maximum(tf.cast(tf.size(mean), tf.float64), 1.0)
        area_term = self.num_observations * posterior.integrated_rate()
        return event_term + self._log_exposure - area_term

    def _bound(self, batch: Any, *, penalise: bool) -> tf.Tensor:
        posterior = self._posterior()
        fit = self._expected_log_likelihood(posterior, batch, penalise=penalise)
        return fit - posterior.prior_kl()

    @no_autograph
    def elbo(self, batch: Any = None) -> tf.Tensor:
        """
        The lower bound on the log marginal likelihood.

        :param batch: a random subset [B, D] of the events, for an unbiased estimate from it alone.
        """
        return self._bound(batch, penalise=False)

    @no_autograph
    def maximum_log_likelihood_objective(self, batch: Any = None) -> tf.Tensor:
        """The ELBO, less the penalty on nodal lines, which is zero if f + β ≥ 0 at every event."""
        return self._bound(batch, penalise=self.avoid_nodal_lines)

    @no_autograph
    def training_loss(self, batch: Any = None) -> tf.Tensor:
        """Minus the sum of the objective and the log priors, on all events or a `batch`."""
        return self._training_loss(batch)

    def prior_kl(self) -> tf.Tensor:
        """The KL divergence of the posterior from the prior."""
        return self._posterior().prior_kl()

    @no_autograph
    def predict_f(
        self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False
    ) -> MeanAndVariance:
        """
        The mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N].

        The offset is not included: the rate is (f + model.likelihood.offset)².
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
        return self.likelihood.rate_quantiles(*self.predict_f(X), levels)

    def _exceedance(self, X: Any, threshold: Array) -> tf.Tensor:
        return self.likelihood.rate_exceedance(*self.predict_f(X), threshold)

    def _rule(self, measure: Measure) -> Rule | None:
        return None if measure is self._measure else Rule(self._factors(), measure)

    def _integral(self, measure: Measure) -> tf.Tensor:
        return self._posterior().integrated_rate(self._rule(measure))[None]

    def _draws(
        self, sets: Sequence[Array], count: int, rng: np.random.Generator
    ) -> Iterator[list[tf.Tensor]]:
        for batch in draws.draw(self._posterior(), sets, count, rng):
            yield [self.likelihood.rate(values[..., None]) for values in batch]

    def _resolution(self) -> Array:
        return self._lattice().shape

    def _bound_terms(
        self, events: Array, measure: Measure, *, collapsed: bool
    ) -> tuple[tf.Tensor, tf.Tensor]:
        posterior = self._posterior()
        if collapsed:
            posterior.given(posterior.mean)
        return self._terms_given(events, measure)(posterior)

    def _terms_given(self, events: Array, measure: Measure) -> Callable[[Posterior], Any]:
        at_events, rule = self._marginals_at(events), self._rule(measure)

        def terms(posterior: Posterior) -> tuple[tf.Tensor, tf.Tensor]:
            log_rates = self.likelihood.expected_log_rate(*at_events(posterior))
            return tf.reduce_sum(log_rates), posterior.integrated_rate(rule)

        return terms

    def nodal_lines(self) -> NodalLines:
        """Where f + β changes sign, and whether that matters."""
        return self._nodal_lines(self._posterior())

    def _nodal_lines(self, posterior: Posterior) -> NodalLines:
        mean, variance = self._at_events(posterior)
        lattice, root = self._lattice(), (mean + posterior.offset).numpy()
        volumes = Measure(self.domain).linear_binning(lattice.shape.tolist())
        in_cells = lattice.root_rate(posterior)
        return find_nodal_lines(self.events, root, variance.numpy(), in_cells, volumes)

    def diagnose(self) -> list[str]:
        flaws, posterior = [], self._posterior()
        if lines := self._nodal_lines(posterior):
            cure = "a higher resolution" if self.avoid_nodal_lines else "avoid_nodal_lines=True"
            flaws.append(f"{lines} Fit again with {cure}.")
        # The variance of f adds to the rate about evenly, wherever the events are.
        spread = self.num_observations * float(posterior.integrated_moments()[1])
        if spread > max(0.3 * len(self.events), 25):
            flaws.append(
                f"The events are too tightly clustered for one lengthscale: the fit spreads about "
                f"{spread:.0f} of the {len(self.events)} evenly over the domain, so its peaks are "
                "too low and its empty parts too high. Use gpflow_cox.models.KroneckerLaplace."
            )
        return flaws
