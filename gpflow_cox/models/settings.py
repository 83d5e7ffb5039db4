"""
The components that GPflow lets a user assign to a model: each takes effect or is refused by name.

docs/fitting.md has the table of what each model takes.
"""

import math
from typing import Any

import numpy as np
import scipy.stats
import tensorflow as tf
from gpflow import Module
from gpflow.functions import MeanFunction, Zero
from gpflow.kernels import Periodic, SeparateIndependent
from gpflow.optimizers import Scipy

from .._core.checks import Array
from ..domains import Box
from ..kernels.structure import active_axes, leaves
from ..posteriors.laplace import fisher
from ..posteriors.sparse.prior_mean import PriorMean, is_zero
from .base import CoxProcess

_COMPONENTS = frozenset({"kernel", "likelihood", "mean_function", "inducing_variable"})
# The number of points at which a mean function is tried and scaled.
_NUM_TRIAL_POINTS = 64
# A change of a mean function that varies by less than this share of its size is one of the level.
_MIN_TILT = 1e-6
# The share of the variation of f that a mean function must take over, to be worth a second start.
_MIN_ABSORBED = 0.25


class Replaceable(Module):
    """
    A mixin that checks a component when it is assigned after construction, and then follows it.

    :cvar _components: those that the class has. Their first assignment is the constructor's.
    """

    _components = _COMPONENTS - {"inducing_variable"}

    def __setattr__(self, name: str, value: Any) -> None:
        is_first = name in self._components and name not in vars(self)
        if name not in _COMPONENTS or is_first or value is vars(self).get(name, self):
            super().__setattr__(name, value)
            return
        super().__setattr__(name, self._check_component(name, value))
        self._follow_component(name)

    def _check_component(self, name: str, value: Any) -> Any:
        """Return what to hold for an assigned component, or raise an error that says why not."""
        if name not in self._components:
            raise AttributeError(
                f"{type(self).__name__} reads no attribute `{name}`, so setting it would have no "
                "effect. Choose the resolution with the arguments of its constructor."
            )
        raise self._needs_new_model(name, "cannot be replaced")

    def _follow_component(self, name: str) -> None:
        """Bring up to date whatever was derived from a component that has just been replaced."""

    def _needs_new_model(self, name: str, problem: str) -> AttributeError:
        """Return the error for a component that only the constructor can take."""
        return AttributeError(
            f"The `{name}` of a built {type(self).__name__} {problem}. Assign to the parameters of "
            f"the present one, or build a new model with {name}=..."
        )


class CheckedProcess(Replaceable, CoxProcess):
    """The base of the package's own models, which ignore none of GPflow's settings."""

    def log_prior_density(self) -> tf.Tensor:
        """Return the sum of the log priors of the trainable parameters."""
        # Every training loss comes by here, and `gpflow.set_trainable` tells nobody what it does.
        box = self.pattern.measure.bounds
        kernel = self.kernel
        for part in kernel.kernels if isinstance(kernel, SeparateIndependent) else [kernel]:
            for leaf in leaves(part):
                is_free = isinstance(leaf, Periodic) and getattr(leaf.period, "trainable", False)
                if is_free and set(active_axes(leaf, box.dim)) & set(box.periodic):
                    raise ValueError(
                        "The `period` of a Periodic in `kernel` is trainable, but has to stay that "
                        "of the domain's periodic axis. Fix it again with gpflow.set_trainable."
                    )
        return super().log_prior_density()


def as_mean_function(value: object, box: Box, num_columns: int = 1) -> MeanFunction:
    """Return a user's `mean_function`, checked to have one column or so many, finite in a box."""
    if not isinstance(value, MeanFunction | None):
        raise TypeError(
            f"`mean_function` must be one of gpflow.functions, not {type(value).__name__}. For a "
            "function of your own, derive from gpflow.functions.MeanFunction."
        )
    if value is None or is_zero(value):
        return value or Zero()
    cure = f"For a linear one use Linear(A=np.zeros(({box.dim}, 1)), b=0.0)."
    points = _trial_points(box)
    try:
        values = tf.convert_to_tensor(value(tf.constant(points)))
    except (tf.errors.InvalidArgumentError, ValueError) as error:
        raise ValueError(
            f"`mean_function` fails on float64 points with {box.dim} axes. {cure}"
        ) from error
    shapes = [(len(points), 1), (len(points), num_columns)]
    if tuple(values.shape) not in shapes or values.dtype != tf.float64:
        wanted = "one column" if num_columns == 1 else f"one column or {num_columns}"
        raise ValueError(
            f"`mean_function` must give {wanted} of float64, but for {len(points)} points gives "
            f"{values.dtype.name} of shape {list(values.shape)}. {cure}"
        )
    is_finite = np.isfinite(values).all(axis=1)
    if not is_finite.all():
        raise ValueError(
            f"`mean_function` is not finite at {points[~is_finite][0].tolist()}. Define it all "
            "over the domain's bounding box."
        )
    return value


def scale_mean_function(function: MeanFunction, box: Box, information: float) -> None:
    """
    Make a unit step of a mean function's parameters about a standard error, in place.

    :param information: the Fisher information about a constant that is added to f.
    """
    if not function.trainable_parameters:
        return
    points = tf.constant(_trial_points(box))
    weight = math.sqrt(max(information, 1) / len(points))
    fisher.scale_parameters(
        fisher.InformationSource(
            function, lambda: [function(points)], lambda change: weight * tf.reshape(change, [-1])
        )
    )


def absorb_trend(prior_mean: PriorMean, X: Array, latent: Array) -> bool:
    """
    Move a mean function towards values [N] at points, if that explains much. Return whether it did.

    Once the process has taken on a trend, handing it over to the mean function gains the bound so
    little at first that an optimiser stops. This is one step of Gauss and Newton, up to a constant.
    """
    if prior_mean.function is None:
        return False
    source = fisher.InformationSource(prior_mean.function, lambda: [prior_mean(X)], tf.identity)
    if not source.parameters():
        return False
    changes = np.transpose(source.derivatives())
    levels = changes.mean(axis=0)
    sizes = np.linalg.norm(changes - levels, axis=0)
    is_tilt = sizes > _MIN_TILT * np.linalg.norm(changes, axis=0)
    tilts = (changes - levels)[:, is_tilt] / sizes[is_tilt]
    residual = latent - prior_mean(X).numpy()
    steps = np.zeros(len(levels))
    steps[is_tilt] = (
        np.linalg.lstsq(tilts, residual - residual.mean(), rcond=None)[0] / sizes[is_tilt]
    )
    # The other parameters, if there are any, keep the level where it was.
    steps[~is_tilt] = np.linalg.lstsq(levels[None, ~is_tilt], [-levels @ steps], rcond=None)[0]

    variables = [parameter.unconstrained_variable for parameter in source.parameters()]
    before = Scipy.pack_tensors(variables)
    Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, before + steps))
    if np.var(latent - prior_mean(X).numpy()) < (1 - _MIN_ABSORBED) * np.var(residual):
        return True
    Scipy.assign_tensors(variables, Scipy.unpack_tensors(variables, before))
    return False


def mean_to_save(model: CoxProcess) -> MeanFunction | None:
    """Return a model's mean function, or None for the default, which a file need not hold."""
    return None if is_zero(model.mean_function) else model.mean_function


def _trial_points(box: Box) -> Array:
    """Return points [N, D] that are spread evenly over a box."""
    unit = scipy.stats.qmc.Halton(box.dim, seed=0).random(_NUM_TRIAL_POINTS)
    return box.lower + box.extent * unit
