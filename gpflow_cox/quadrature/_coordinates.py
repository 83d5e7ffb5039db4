"""
Changes of variables that make a distribution a standard normal.

Quadrature uses three systems of coordinates. The user's function takes x. A `Prior` whitens x to z,
in which the prior is a standard normal, up to a weight that joins the likelihood. A `Frame` whitens
z to u, in which the integrand, or one of its peaks, is about a standard normal.
"""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from .._core.checks import Array, as_floats
from ._densities import NUM_DRAWS, Density, as_density, gaussian_moments, is_distribution


def log_standard_normal(z: Array) -> Array:
    """Return the log density [...] of a standard normal at points [..., D]."""
    return -(np.sum(z**2, axis=-1) + z.shape[-1] * math.log(2 * math.pi)) / 2


class Frame(NamedTuple):
    """
    A Gaussian, as the coordinates u that make it a standard normal: z = centre + axes · (scales u).

    :ivar axes: its principal axes, as orthonormal columns [D, D].
    :ivar scales: its standard deviation along each, [D].
    """

    centre: Array
    axes: Array
    scales: Array

    @classmethod
    def standard(cls, dim: int) -> "Frame":
        """Return the frame in which u = z."""
        return cls(np.zeros(dim), np.eye(dim), np.ones(dim))

    @classmethod
    def of_mixture(cls, frames: Sequence["Frame"], log_masses: Sequence[float]) -> "Frame":
        """Return the frame that has the mean and covariance of a mixture of Gaussians."""
        shares = scipy.special.softmax(log_masses)
        mean = shares @ np.array([frame.centre for frame in frames])
        roots = [
            math.sqrt(share) * np.c_[frame.root, frame.centre - mean]
            for share, frame in zip(shares, frames, strict=True)
        ]
        return cls.standard(len(mean)).compose(mean, np.hstack(roots))

    @property
    def root(self) -> Array:
        """A square root [D, D] of the covariance."""
        return self.axes * self.scales

    @property
    def log_volume(self) -> float:
        """The logarithm of the volume in z of a unit cube in u."""
        return float(np.log(self.scales).sum())

    def whiten(self, z: Array) -> Array:
        """Return u, [..., D]."""
        return (z - self.centre) @ self.axes / self.scales

    def unwhiten(self, u: Array) -> Array:
        """Return z, [..., D]."""
        return self.centre + u @ self.root.T

    def compose(self, mean: Array, root: Array) -> "Frame":
        """Return the frame of a Gaussian that has, in u, this mean and covariance root · rootᵀ."""
        axes, scales, _ = np.linalg.svd(self.root @ root, full_matrices=False)
        return Frame(self.unwhiten(mean), axes, scales)

    def lengths_of(self, root: Array) -> Array:
        """Return how far an ellipsoid with these semi-axes in z reaches along each axis of u."""
        return 1 / np.linalg.norm(np.linalg.solve(root, self.root), axis=0)


class GaussianBlock:
    """
    A Gaussian prior, for which x = mean + root · z needs no weight.

    :param covariance: a matrix [D, D], the variances [D], or one variance for all axes.
    """

    def __init__(self, mean: object, covariance: object) -> None:
        self._mean = np.ravel(as_floats(mean, "prior"))
        self.size = size = len(self._mean)
        matrix = as_floats(covariance, "prior")
        if matrix.shape in ((), (size,)):
            matrix = matrix * np.eye(size)
        is_finite = np.isfinite(self._mean).all() and np.isfinite(matrix).all()
        if size and is_finite and matrix.shape == (size, size):
            with contextlib.suppress(np.linalg.LinAlgError):
                self._root = np.linalg.cholesky(matrix)
                # The factor is of the lower triangle alone, so this tests for symmetry.
                if np.allclose(np.linalg.solve(self._root, matrix), self._root.T, atol=1e-9):
                    return
        raise ValueError(
            f"`prior` needs a finite mean [D] and a symmetric, positive definite covariance "
            f"[D, D], or positive variances; got shapes {[size]} and {list(matrix.shape)}. "
            "Fix a parameter without variance inside the function instead."
        )

    def whiten(self, x: Array) -> Array:
        return np.linalg.solve(self._root, (x - self._mean).T).T

    def unwhiten(self, z: Array) -> Array:
        return self._mean + z @ self._root.T

    def log_weight(self, z: Array) -> float:
        return 0.0


class ReweightedBlock:
    """
    Any other prior. Each entry is freed of its bounds by a logarithm or a probit, and standardised.

    :param name: what errors call it.
    """

    def __init__(self, density: Density, name: str) -> None:
        self.size = len(density.lower)
        self._lower = density.lower
        self._upper = density.upper
        self._log_density = density.log_density
        has_lower = np.isfinite(self._lower)
        has_upper = np.isfinite(self._upper)
        # Each entry is transformed by the first of these cases that holds, if any does.
        self._cases = [has_lower & has_upper, has_lower, has_upper]

        free = np.ma.masked_invalid(self._unconstrain(density.draws))
        if free.count(axis=0).min() < NUM_DRAWS / 100:
            raise ValueError(f"{name} has almost no mass where its transform lets it go.")
        low, self._centre, high = np.nanquantile(free.filled(np.nan), [0.1, 0.5, 0.9], axis=0)
        self._scale = (high - low) / (2 * scipy.special.ndtri(0.9))

    def whiten(self, x: Array) -> Array:
        return (self._unconstrain(x) - self._centre) / self._scale

    def unwhiten(self, z: Array) -> Array:
        return self._constrain(z)[0]

    def log_weight(self, z: Array) -> float:
        x, log_slopes = self._constrain(z)
        if not np.all((self._lower < x) & (x < self._upper)):
            return -math.inf
        value = self._log_density(x)
        value += np.sum(log_slopes + np.log(self._scale)) - log_standard_normal(z)
        return value if math.isfinite(value) else -math.inf

    def _unconstrain(self, x: Array) -> Array:
        """Return the values freed of their bounds, but not yet standardised."""
        with np.errstate(all="ignore"):
            above = x - self._lower
            below = self._upper - x
            forms = [scipy.special.ndtri(above / (above + below)), np.log(above), -np.log(below)]
        return np.select(self._cases, forms, x)

    def _constrain(self, z: Array) -> tuple[Array, Array]:
        """Return x, and the logarithms of its slopes with respect to the unconstrained values."""
        free = self._centre + self._scale * z
        width = self._upper - self._lower
        with np.errstate(all="ignore"):
            between = self._lower + width * scipy.special.ndtr(free)
            forms = [between, self._lower + np.exp(free), self._upper - np.exp(-free)]
            log_slopes = [np.log(width) + log_standard_normal(free[..., None]), free, -free]
        return np.select(self._cases, forms, free), np.select(self._cases, log_slopes, 0.0)


class Prior:
    """A prior on `size` numbers, made of independent blocks that lie side by side."""

    def __init__(self, blocks: Sequence[GaussianBlock | ReweightedBlock]) -> None:
        self.size = 0
        self._blocks = []
        for block in blocks:
            self._blocks.append((block, slice(self.size, self.size + block.size)))
            self.size += block.size

    def whiten(self, x: Array) -> Array:
        """Return z, [D] or [N, D]. It is not finite where x is outside the prior's support."""
        return np.hstack([block.whiten(x[..., axes]) for block, axes in self._blocks])

    def unwhiten(self, z: Array) -> Array:
        """Return x, [D] or [N, D]."""
        return np.hstack([block.unwhiten(z[..., axes]) for block, axes in self._blocks])

    def log_weight(self, z: Array) -> float:
        """Return the prior's log density at one point z [D], less the standard normal's."""
        return sum(block.log_weight(z[axes]) for block, axes in self._blocks)


def as_prior(prior: object) -> Prior:
    """Return a user's `prior`, from any of the forms that `wsabi` takes."""
    parts = list(prior) if isinstance(prior, list | tuple) else [prior]
    are_distributions = [is_distribution(part) for part in parts]
    if parts and all(are_distributions):
        return Prior([_as_block(part) for part in parts])
    if len(parts) != 2 or any(are_distributions):
        raise TypeError(
            "`prior` must be a distribution of SciPy or TensorFlow Probability, a list of "
            "independent ones, or the pair (mean, covariance) of a Gaussian; got "
            f"{type(prior).__name__}."
        )
    return Prior([GaussianBlock(*parts)])


def _as_block(prior: object) -> GaussianBlock | ReweightedBlock:
    moments = gaussian_moments(prior)
    if moments is not None:
        return GaussianBlock(*moments)
    return ReweightedBlock(as_density(prior, "`prior`"), "`prior`")
