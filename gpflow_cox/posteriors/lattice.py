"""Moving between the weights and a function's values on a lattice that resolves the basis."""

import math

import numpy as np
import tensorflow as tf

from .._checks import Array
from ..domains._grids import cartesian, cell_centres
from ..inducing_variables.combinations import leaf_pairs, static_size
from ..inducing_variables.harmonics import HarmonicFeatures
from ..kernels._structure import active_axes
from ..linalg.kronecker import kron_matvec
from .gaussian import Posterior

_MAX_DENSE_NODES = 2**14


class Lattice:
    """
    Cell centres over the domain. Values on it are held as arrays with one axis for each of the
    domain's, of length 1 where the kernel reads none.
    """

    def __init__(self, posterior: Posterior) -> None:
        domain = posterior.domain
        shape = np.ones(domain.dim, int)
        for factor in posterior.factors:
            for part, kernel in leaf_pairs(factor.inducing_variable, factor.kernel):
                axes = active_axes(kernel, domain.dim)
                waves = isinstance(part, HarmonicFeatures)
                needed = (
                    1.5 * static_size(part)
                    if waves
                    else 2 * static_size(part) ** (1 / len(axes)) + 8
                )
                shape[axes] = np.maximum(shape[axes], math.ceil(needed))
            limit = int(_MAX_DENSE_NODES ** (1 / len(factor.axes)))
            shape[factor.axes] = np.minimum(shape[factor.axes], limit)
        self.axes: list[Array] = cell_centres(domain, shape.tolist())
        self._shape = shape
        used = [axis for factor in posterior.factors for axis in factor.axes]
        self._order = used + [axis for axis in range(domain.dim) if axis not in used]

    def _columns(self, posterior: Posterior) -> list[tf.Tensor]:
        columns = []
        for factor, transform in zip(posterior.factors, posterior.transforms, strict=True):
            axes = [x if axis in factor.axes else x[:1] for axis, x in enumerate(self.axes)]
            kuf = factor.kuf(tf.constant(cartesian(axes)))
            columns.append(tf.matmul(kuf, transform, transpose_a=True))
        return columns

    def root_rate(self, posterior: Posterior) -> Array:
        """The posterior mean of f + β."""
        values = kron_matvec(self._columns(posterior), posterior.mean) + posterior.offset
        return values.numpy().reshape(self._shape[self._order]).transpose(np.argsort(self._order))

    def project(self, posterior: Posterior, root_rate: Array) -> None:
        """Set the posterior's mean so that f + β is close to `root_rate`, by ridge regression."""
        columns = self._columns(posterior)
        target = root_rate.transpose(self._order).reshape([len(column) for column in columns])
        left, right, gains = [], [], np.ones(())
        for column in columns:
            gram = tf.matmul(column, column, transpose_a=True) / len(column)
            values, vectors = tf.linalg.eigh(gram)
            left.append(tf.transpose(column @ vectors) / len(column))
            right.append(vectors)
            gains = np.multiply.outer(gains, np.maximum(values, 0))
        # A tenth of the prior's pull: the target is smooth already, and must not shrink twice.
        ridge = 0.1 / posterior.information
        weights = kron_matvec(left, target - posterior.offset) / (gains + ridge)
        posterior.assign_mean(kron_matvec(right, weights))
