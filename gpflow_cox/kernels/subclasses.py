"""
Whether a kernel has the covariance that its class's name promises.

Closed forms, Fourier features and the use of a kernel's structure are all chosen by class. Each of
them asks here, so that a subclass with a covariance of its own is not taken for its parent.
"""

import inspect
from types import UnionType

from gpflow.kernels import Kernel

# The methods through which GPflow's kernels and ours define a covariance. The first see only the
# differences between points, and the second choose which of their axes are read.
OF_DIFFERENCES = frozenset({"K_r", "K_r2", "K_d", "_frequencies"})
OF_AXES = frozenset({"__call__", "slice"})
_OF_POINTS = frozenset(
    {"K", "K_diag", "scale", "scaled_squared_euclid_dist", "scaled_difference_matrix", "_reduce"}
)
_METHODS = OF_DIFFERENCES | OF_AXES | _OF_POINTS | {"Kgg"}
_STOCK_PACKAGES = ("gpflow.", "gpflow_cox.")
_USE_POINTS = "Use inducing points, as `grid_shape` gives them, which work with any kernel."


def stock_class(kernel: Kernel) -> type:
    """Return the nearest class of GPflow's or ours from which the kernel derives."""
    return next(cls for cls in type(kernel).__mro__ if cls.__module__.startswith(_STOCK_PACKAGES))


def changed_methods(kernel: Kernel) -> set[str]:
    """Return the methods of the covariance that a subclass or the object itself has replaced."""
    stock = stock_class(kernel)
    if type(kernel) is stock and _METHODS.isdisjoint(vars(kernel)):
        return set()
    return {
        name
        for name in _METHODS
        if inspect.getattr_static(kernel, name, None)
        is not inspect.getattr_static(stock, name, None)
    }


def is_stock(kernel: Kernel, kinds: type | UnionType | tuple[type, ...]) -> bool:
    """Return whether the kernel is of one of these classes, with that class's covariance."""
    return issubclass(stock_class(kernel), kinds) and not changed_methods(kernel)


def require_stock(kernel: Kernel, what: str, cure: str = _USE_POINTS) -> None:
    """
    Refuse a kernel whose covariance is not that of its stock class.

    :param what: the things, in the plural, that were derived for that class.
    """
    changed = changed_methods(kernel)
    if changed:
        raise TypeError(
            f"The `kernel` {type(kernel).__name__} has its own {' and '.join(sorted(changed))}, so "
            f"the {what} of {stock_class(kernel).__name__} do not describe it. {cure}"
        )
