"""A view of the latent function of a model on inducing variables."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import tensorflow as tf
from gpflow import Parameter
from gpflow.base import MeanAndVariance
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from ..._core.checks import Array, ArrayLike, require_covariance_memory
from ..._core.graphs import as_locations
from ..._core.warnings import ModelWarning
from ...domains import Box
from ...domains.measure import Measure
from . import marginals
from .basis import Factor, factorise
from .gaussian import Posterior, VariationalGaussian, Whitening
from .integration import QuadratureRule
from .lattice import Lattice, resolving_shape
from .marginals import Backend as Backend
from .prior_mean import PriorMean


def check_backend(backend: Backend, factors: Sequence[Factor]) -> None:
    """Refuse the non-uniform FFT for inducing variables to which it does not apply."""
    if backend == "nufft" and not marginals.ByNufft.applies(factors):
        raise ValueError(
            '`backend` "nufft" needs Fourier or periodic features on at most 4 axes, a product '
            'kernel, and a covariance other than "full". Use "auto".'
        )


@dataclass(frozen=True, eq=False)
class SparseFunction:
    """
    The function f + β. It refers to a model's parameters, and reads their current values.

    :ivar offset: β.
    :ivar is_dense: whether the inducing variables are one factor, without Kronecker structure.
    :ivar backend: how f is found at many points.
    """

    kernel: Kernel
    inducing_variable: InducingVariables
    whitening: Whitening
    q: VariationalGaussian
    offset: Parameter
    prior_mean: PriorMean
    is_dense: bool
    backend: Backend

    @property
    def box(self) -> Box:
        """The bounding box of the model's domain."""
        return self.whitening.rule.measure.bounds

    def factors(self) -> list[Factor]:
        """Return the Kronecker factors of the kernel and the inducing variables."""
        return factorise(self.inducing_variable, self.kernel, self.box, dense=self.is_dense)

    def lattice(self) -> Lattice:
        """Return a lattice over the domain that resolves f."""
        return Lattice(self.factors(), self.box)

    def resolution(self) -> Array:
        """Return how many cells [D] on each axis of the box resolve f."""
        return resolving_shape(self.factors(), self.box)

    def posterior(self, *, collapsed: bool = False) -> Posterior:
        """
        Return q(f) at the current parameters.

        :param collapsed: return the prior given the inducing variables at their posterior mean.
        """
        offset = tf.convert_to_tensor(self.offset)
        posterior = Posterior(self.factors(), self.whitening, offset, self.prior_mean, self.q)
        return posterior.given(posterior.mean) if collapsed else posterior

    def expansion(self) -> Posterior:
        """Return the basis functions of f, whose weights are still to be chosen with `given`."""
        offset = tf.convert_to_tensor(self.offset)
        return Posterior(self.factors(), self.whitening, offset, self.prior_mean)

    def rule_for(self, measure: Measure) -> QuadratureRule | None:
        """Return the rule for integrals against a measure, or None for the model's own."""
        if measure is self.whitening.rule.measure:
            shortfall = self.whitening.rule.shortfall(self.factors())
            if shortfall <= 1:
                return None
            # The panels have room for one halving, so only more than that can have misled a fit.
            if shortfall > 2:
                warnings.warn(
                    "The `kernel` now varies too quickly for the quadrature with which the model "
                    "is trained. Train it with gpflow_cox.fit, or call model.renew() between the "
                    "runs of your optimiser, or build the model again with this kernel.",
                    ModelWarning,
                    stacklevel=2,
                )
        return QuadratureRule(self.factors(), measure)

    def plan_for_training(self, X: Array, device: str) -> marginals.Marginals:
        """Return the function from a posterior to its moments at points that it visits often."""
        factors = self.factors()
        check_backend(self.backend, factors)
        return marginals.Plan(factors, X, self.backend, self.whitening.dense_block, device=device)

    def plan_for_prediction(self, X: Array) -> marginals.Marginals:
        """Return the same for points that are visited once, where a transform pays less soon."""
        block = self.whitening.dense_block
        return marginals.prepare(self.factors(), X, self.box, self.backend, block)

    def predict(self, posterior: Posterior, X: ArrayLike, full_cov: bool) -> MeanAndVariance:
        """Return the mean [N, 1] of f, and its variance [N, 1] or covariance [1, N, N]."""
        points = as_locations(X, self.box.dim)
        if full_cov:
            require_covariance_memory(points.shape[0] or 0)
            mean, covariance = marginals.joint(posterior, tf.convert_to_tensor(points))
            return mean[:, None], covariance[None]
        # The fast paths have no gradient in X, so they are kept to arrays, which ask for none.
        if tf.is_tensor(points):
            mean, variance = marginals.by_contraction(posterior, points)
        else:
            mean, variance = self.plan_for_prediction(points)(posterior)
        return mean[:, None], variance[:, None]
