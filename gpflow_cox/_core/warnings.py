"""The package's warnings."""


class ConvergenceWarning(UserWarning):
    """An optimiser, a sampler or a Monte Carlo estimate stopped before it converged."""


class DataWarning(UserWarning):
    """Rows of a file were left out, or it was read in a way that its owner should check."""


class ModelWarning(UserWarning):
    """The fitted model has a flaw that its user should know of."""


class SolverWarning(ConvergenceWarning):
    """An inner solve fell short. `fit` silences these for the trial steps that it rejects."""
