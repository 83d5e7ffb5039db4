"""GPflow's `Kuu` and `Kuf`, with the cases for our inducing variables and kernels registered."""

from gpflow.covariances import Kuf, Kuu

from . import kufs, kuus  # noqa: F401

__all__ = ["Kuf", "Kuu"]
