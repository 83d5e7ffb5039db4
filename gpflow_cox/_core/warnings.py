"""The package's categories of warning, and how to issue one at the user's line."""

import inspect
import warnings


class ConvergenceWarning(UserWarning):
    """An optimiser, a sampler or a Monte Carlo estimate stopped before it converged."""


class DataWarning(UserWarning):
    """Rows of a file were left out, or it was read in a way that its owner should check."""


class ModelWarning(UserWarning):
    """The fitted model has a flaw that its user should know of."""


class SolverWarning(ConvergenceWarning):
    """An inner solve fell short. `fit` silences these for the trial steps that it rejects."""


def warn_caller(message: str, category: type[Warning]) -> None:
    """Issue a warning at the line of the user's code that called into this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("gpflow_cox."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
