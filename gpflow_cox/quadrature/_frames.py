"""Gaussians as coordinate systems."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.special

from .._core.checks import Array


class Frame(NamedTuple):
    """
    The coordinates u in which a Gaussian is a standard normal: z = centre + axes · (scales u).

    :ivar axes: orthonormal columns.
    """

    centre: Array
    axes: Array
    scales: Array

    @classmethod
    def standard(cls, dim: int) -> "Frame":
        return cls(np.zeros(dim), np.eye(dim), np.ones(dim))

    @property
    def root(self) -> Array:
        return self.axes * self.scales

    @property
    def log_volume(self) -> float:
        return float(np.log(self.scales).sum())

    def inward(self, z: Array) -> Array:
        return (z - self.centre) @ self.axes / self.scales

    def outward(self, u: Array) -> Array:
        return self.centre + u @ self.root.T

    def moved(self, mean: Array, root: Array) -> "Frame":
        """That of a Gaussian in these coordinates, whose covariance is root · rootᵀ."""
        axes, scales, _ = np.linalg.svd(self.root @ root, full_matrices=False)
        return Frame(self.outward(mean), axes, scales)

    def lengths_of(self, root: Array) -> Array:
        """How far an ellipsoid with these semi-axes in z reaches along each axis of u, [D]."""
        return 1 / np.linalg.norm(np.linalg.solve(root, self.root), axis=0)


def log_standard_normal(z: Array) -> Array:
    return -(np.sum(z**2, axis=-1) + z.shape[-1] * math.log(2 * math.pi)) / 2


def merged(frames: Sequence[Frame], log_masses: Sequence[float]) -> Frame:
    """That of their mixture."""
    shares = scipy.special.softmax(log_masses)
    mean = shares @ np.array([own.centre for own in frames])
    roots = [np.c_[own.root, own.centre - mean] for own in frames]
    root = np.hstack([math.sqrt(share) * own for share, own in zip(shares, roots, strict=True)])
    return Frame.standard(len(mean)).moved(mean, root)
