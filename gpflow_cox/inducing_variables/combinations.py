"""Features for products and sums of kernels."""

import math
from collections.abc import Sequence
from typing import ClassVar

from check_shapes import Shape
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Combination, Kernel, Product, Sum

from ..kernels.structure import on_separate_axes
from .harmonics import HarmonicFeatures


class CombinedFeatures(InducingVariables):
    """Features for each part of a combination of kernels, in the order of `kernel.kernels`."""

    _kernel_type: ClassVar[type[Combination]]

    def __init__(self, features: Sequence[InducingVariables], name: str | None = None) -> None:
        super().__init__(name=name)
        # Nested combinations of one kind are flattened, as GPflow flattens the kernels.
        self.features: list[HarmonicFeatures | CombinedFeatures] = []
        for part in features:
            if not isinstance(part, HarmonicFeatures | CombinedFeatures):
                raise TypeError(
                    "`features` must hold FourierFeatures, PeriodicFeatures or their products and "
                    f"sums, not {type(part).__name__}."
                )
            same_kind = isinstance(part, CombinedFeatures) and type(part) is type(self)
            self.features.extend(part.features if same_kind else [part])
        if not self.features:
            raise ValueError("`features` is empty. Give features for each part of the kernel.")

    @property
    def shape(self) -> Shape:
        return (self.num_inducing, None, 1)

    def _pairs(self, kernel: Kernel) -> list[tuple[InducingVariables, Kernel]]:
        """Each part's features with its kernel."""
        expected = self._kernel_type
        if not isinstance(kernel, expected) or len(kernel.kernels) != len(self.features):
            raise ValueError(
                f"{type(self).__name__} with {len(self.features)} parts needs a `kernel` that is "
                f"a {expected.__name__} of as many kernels, in the same order."
            )
        return list(zip(self.features, kernel.kernels, strict=True))


class ProductFeatures(CombinedFeatures):
    """
    For a product of kernels on separate axes: every product of one feature from each part.

    The last part varies fastest, so Kuu is the Kronecker product of the parts' Kuu.
    """

    _kernel_type = Product

    @property
    def num_inducing(self) -> int:
        return math.prod(part.num_inducing for part in self.features)

    def separate_pairs(self, kernel: Kernel, dim: int) -> list[tuple[InducingVariables, Kernel]]:
        """`_pairs`, checked to act on different ones of the `dim` axes."""
        pairs = self._pairs(kernel)
        if not on_separate_axes([part for _, part in pairs], dim):
            raise ValueError(
                "With Fourier features the factors of a product `kernel` must act on different "
                "axes. Give each its own `active_dims`, or use inducing points."
            )
        return pairs


class SumFeatures(CombinedFeatures):
    """For a sum of kernels: the parts' features, stacked. Kuu is block-diagonal."""

    _kernel_type = Sum

    @property
    def num_inducing(self) -> int:
        return sum(part.num_inducing for part in self.features)


def leaf_pairs(
    features: InducingVariables, kernel: Kernel
) -> list[tuple[InducingVariables, Kernel]]:
    """The inducing variables that are not combinations, each with its kernel."""
    if isinstance(features, CombinedFeatures):
        return [leaf for pair in features._pairs(kernel) for leaf in leaf_pairs(*pair)]
    return [(features, kernel)]


def static_size(inducing_variable: InducingVariables) -> int:
    """The number of inducing variables, as a Python number also while tracing."""
    shape = inducing_variable.shape
    if shape is None or shape[0] is None:
        raise ValueError("`inducing_variable` has no fixed size. Give it a static shape.")
    return shape[0]
