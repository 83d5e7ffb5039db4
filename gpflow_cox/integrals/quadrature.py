"""Ψ and Φ by quadrature, for the cases that have no closed form."""

import tensorflow as tf
from check_shapes import check_shapes
from gpflow.covariances import Kuf
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Kernel

from ..domains import Box, Domain
from ..kernels.structure import is_stationary
from .dispatch import Phi, Psi
from .rules import box_rule, window_rule


def _kuf_and_weights(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Domain
) -> tuple[tf.Tensor, tf.Tensor]:
    """Return Kuf [M, N] at the nodes of a rule for the domain, and their weights [N]."""
    if isinstance(domain, Box):
        nodes, weights = box_rule(inducing_variable, kernel, domain)
    else:
        nodes, weights = window_rule(inducing_variable, kernel, domain)
    return Kuf(inducing_variable, kernel, nodes), weights


@Psi.register(InducingVariables, Kernel, (Box, Domain))
@check_shapes("inducing_variable: [M, D, 1]", "return: [M, M]")
def psi_by_quadrature(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Domain
) -> tf.Tensor:
    """Return Ψ [M, M] for any inducing variables, kernel and domain."""
    kuf, weights = _kuf_and_weights(inducing_variable, kernel, domain)
    return tf.matmul(kuf * weights, kuf, transpose_b=True)


@Phi.register(InducingVariables, Kernel, (Box, Domain))
@check_shapes("inducing_variable: [M, D, 1]", "return: [M]")
def phi_by_quadrature(
    inducing_variable: InducingVariables, kernel: Kernel, domain: Domain
) -> tf.Tensor:
    """Return Φ [M] for any inducing variables, kernel and domain."""
    return tf.linalg.matvec(*_kuf_and_weights(inducing_variable, kernel, domain))


def mean_prior_variance(kernel: Kernel, domain: Box) -> tf.Tensor:
    """Return the mean of k(x, x) over the domain."""
    if is_stationary(kernel):
        return tf.reduce_sum(kernel(domain.lower[None], full_cov=False))
    nodes, weights = box_rule(None, kernel, domain)
    return tf.reduce_sum(kernel(nodes, full_cov=False) * weights) / domain.volume
