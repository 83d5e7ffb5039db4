"""Features for products and sums of kernels (John and Hensman 2018, section 3.3)."""

import math
from collections.abc import Sequence
from typing import ClassVar

from check_shapes import Shape
from gpflow.inducing_variables import InducingVariables
from gpflow.kernels import Combination, Kernel, Product, Sum

from ..kernels.structure import on_separate_axes
from ..kernels.subclasses import require_stock
from .harmonics import HarmonicFeatures


class CombinedFeatures(InducingVariables):
    """
    The base of the features for a combination of kernels.

    :param features: features for each part, in the order of `kernel.kernels`. They may be nested.
    """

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
            if isinstance(part, CombinedFeatures) and type(part) is type(self):
                self.features.extend(part.features)
            else:
                self.features.append(part)
        if not self.features:
            raise ValueError("`features` is empty. Give features for each part of the kernel.")

    @property
    def shape(self) -> Shape:
        """GPflow's (number of features, input dimension, outputs). Any dimension will do."""
        return (self.num_inducing, None, 1)

    def pairs(self, kernel: Kernel) -> list[tuple[InducingVariables, Kernel]]:
        """Return each part's features with its kernel, if the two match. It is internal."""
        expected = self._kernel_type
        if not isinstance(kernel, expected) or len(kernel.kernels) != len(self.features):
            raise ValueError(
                f"{type(self).__name__} with {len(self.features)} parts needs a `kernel` that is "
                f"a {expected.__name__} of as many kernels, in the same order."
            )
        require_stock(kernel, type(self).__name__)
        return list(zip(self.features, kernel.kernels, strict=True))


class ProductFeatures(CombinedFeatures):
    """
    Features for a product of kernels on separate axes: all products of one from each part.

    The last part varies fastest, so Kuu is the Kronecker product of the parts' Kuu.

    >>> import gpflow
    >>> from gpflow_cox.inducing_variables import FourierFeatures, PeriodicFeatures, ProductFeatures
    >>> space = gpflow.kernels.Matern32(active_dims=[0])
    >>> time_of_day = gc.kernels.PeriodicMatern32(24, active_dims=[1])
    >>> features = ProductFeatures([FourierFeatures(-2, 3, 5), PeriodicFeatures(24, 2)])
    >>> gc.covariances.Kuu(features, space * time_of_day).shape
    TensorShape([55, 55])

    :param features: features for each factor, in the order of `kernel.kernels`. They may be nested.
    """

    _kernel_type = Product

    @property
    def num_inducing(self) -> int:
        """The product of the parts' numbers of features."""
        return math.prod(part.num_inducing for part in self.features)

    def separate_pairs(self, kernel: Kernel, dim: int) -> list[tuple[InducingVariables, Kernel]]:
        """Return `pairs`, if they act on different ones of the `dim` axes. It is internal."""
        pairs = self.pairs(kernel)
        if not on_separate_axes([part for _, part in pairs], dim):
            raise ValueError(
                "With Fourier features the factors of a product `kernel` must act on different "
                "axes. Give each its own `active_dims`, or use inducing points."
            )
        return pairs


class SumFeatures(CombinedFeatures):
    """
    Features for a sum of kernels: the parts' features, stacked. Kuu is block-diagonal.

    >>> import gpflow
    >>> from gpflow_cox.inducing_variables import FourierFeatures, PeriodicFeatures, SumFeatures
    >>> trend_and_week = gpflow.kernels.Matern52() + gc.kernels.PeriodicMatern32(7)
    >>> features = SumFeatures([FourierFeatures(-50, 400, 5), PeriodicFeatures(7, 2)])
    >>> gc.covariances.Kuu(features, trend_and_week).shape
    TensorShape([16, 16])

    :param features: features for each term, in the order of `kernel.kernels`. They may be nested.
    """

    _kernel_type = Sum

    @property
    def num_inducing(self) -> int:
        """The sum of the parts' numbers of features."""
        return sum(part.num_inducing for part in self.features)


def leaf_pairs(
    features: InducingVariables, kernel: Kernel
) -> list[tuple[InducingVariables, Kernel]]:
    """Return the inducing variables that are not combinations, each with its kernel."""
    if isinstance(features, CombinedFeatures):
        return [leaf for pair in features.pairs(kernel) for leaf in leaf_pairs(*pair)]
    return [(features, kernel)]


def static_size(inducing_variable: InducingVariables) -> int:
    """Return the number of inducing variables, as a Python number also while tracing."""
    shape = inducing_variable.shape
    if shape is None or shape[0] is None:
        raise ValueError("`inducing_variable` has no fixed size. Give it a static shape.")
    return shape[0]
