"""Moving between the weights and a function's values on a lattice that resolves the basis."""

import math
from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from ..._core.checks import Array
from ...domains import Box
from ...domains.edges import cartesian, cell_centres
from ...inducing_variables.combinations import leaf_pairs, static_size
from ...inducing_variables.harmonics import HarmonicFeatures
from ...kernels.cycles import count_cycles
from ...kernels.structure import active_axes
from ...linalg.kronecker import kron_matvec, outer
from .basis import Factor
from .gaussian import Posterior
from .integration import MAX_LATTICE_AXES

_MAX_NODES_PER_FACTOR = 2**14
# The fewest nodes of a default midpoint rule, on a lattice and at Sobol's points.
_MIN_NODES = 512
_MIN_SOBOL_NODES = 2**12
# A kernel's cycle counts as resolved by the first number of cells, and otherwise gets the second.
_MIN_CELLS_PER_CYCLE = 8
_CELLS_PER_CYCLE = 16


class Lattice:
    """
    The centres of equal cells over a box, fine enough for the factors' basis functions.

    Values on it are arrays with an axis for each of the box's.

    :ivar shape: the number of cells [D] on each axis, which is 1 where the kernel reads none.
    :ivar axes: the centres along each axis.
    """

    def __init__(self, factors: Sequence[Factor], domain: Box) -> None:
        shape = np.ones(domain.dim, int)
        for factor in factors:
            for part, kernel in leaf_pairs(factor.inducing_variable, factor.kernel):
                axes = active_axes(kernel, domain.dim)
                if isinstance(part, HarmonicFeatures):
                    needed = 1.5 * static_size(part)
                else:
                    needed = 2 * static_size(part) ** (1 / len(axes)) + 8
                shape[axes] = np.maximum(shape[axes], math.ceil(needed))
            limit = int(_MAX_NODES_PER_FACTOR ** (1 / len(factor.axes)))
            shape[factor.axes] = np.minimum(shape[factor.axes], limit)
        self.shape = shape
        self.axes: list[Array] = cell_centres(domain, shape.tolist())
        # The axes in the order in which the factors read them.
        used = [axis for factor in factors for axis in factor.axes]
        self._order = used + [axis for axis in range(domain.dim) if axis not in used]

    def latent(self, posterior: Posterior) -> Array:
        """Return the posterior mean of f + β on the lattice."""
        values = kron_matvec(self._columns(posterior), posterior.mean) + posterior.offset
        latent = values.numpy().reshape(self.shape[self._order]).transpose(np.argsort(self._order))
        return latent + self._prior_mean(posterior)

    def _prior_mean(self, posterior: Posterior) -> Array | float:
        """Return the mean function on the lattice."""
        if not posterior.prior_mean:
            return 0.0
        return posterior.prior_mean(cartesian(self.axes)).numpy().reshape(self.shape)

    def project(self, posterior: Posterior, latent: Array) -> tf.Tensor:
        """Return the weights with which f + β is close to `latent`, by ridge regression."""
        columns = self._columns(posterior)
        latent = latent - self._prior_mean(posterior)
        target = latent.transpose(self._order).reshape([len(column) for column in columns])
        projections = []
        eigenvectors = []
        eigenvalues = []
        for column in columns:
            gram = tf.matmul(column, column, transpose_a=True) / len(column)
            values, vectors = tf.linalg.eigh(gram)
            projections.append(tf.transpose(column @ vectors) / len(column))
            eigenvectors.append(vectors)
            eigenvalues.append(tf.nn.relu(values))
        # This is a tenth of the prior's: the target is smooth already, and must not shrink twice.
        ridge = 0.1 / posterior.whitening.information
        rotated = kron_matvec(projections, target - posterior.offset) / (outer(eigenvalues) + ridge)
        return kron_matvec(eigenvectors, rotated)

    def _columns(self, posterior: Posterior) -> list[tf.Tensor]:
        """Return each factor's basis functions, on the lattice of that factor's axes."""
        rows = []
        for factor in posterior.factors:
            along = [x if axis in factor.axes else x[:1] for axis, x in enumerate(self.axes)]
            rows.append(tf.constant(cartesian(along)))
        return posterior.columns(rows)


def resolving_shape(factors: Sequence[Factor], domain: Box) -> Array:
    """Return how many cells [D] resolve f: the lattice's, or more if the kernel has many cycles."""
    shape = Lattice(factors, domain).shape
    cycles = np.max([count_cycles(factor.kernel, domain) for factor in factors], axis=0)
    is_coarse = shape < _MIN_CELLS_PER_CYCLE * cycles
    return np.where(is_coarse, np.round(_CELLS_PER_CYCLE * cycles).astype(int), shape)


def node_shape(
    factors: Sequence[Factor], domain: Box, num_nodes: int | None, fineness: float = 1
) -> Array:
    """
    Return about how many nodes [D] on each axis integrate a sigmoid of f.

    :param num_nodes: their total. By default it follows the number of inducing variables.
    :param fineness: multiplies that total.
    """
    shape = resolving_shape(factors, domain).astype(float)
    if num_nodes is not None:
        total = float(num_nodes)
    elif len(factors[0].axes) > MAX_LATTICE_AXES:
        total = max(_MIN_SOBOL_NODES, 8 * factors[0].size)
    else:
        total = max(shape.prod() * (16 / 9 if len(factors) == 2 else 1), _MIN_NODES)
    used_axes = [axis for factor in factors for axis in factor.axes]
    shape[used_axes] *= (fineness * total / shape.prod()) ** (1 / len(used_axes))
    return shape
