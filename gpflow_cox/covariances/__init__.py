"""Registers our inducing variables with GPflow's `Kuu` and `Kuf`."""

from gpflow.covariances import Kuf, Kuu

from . import kufs, kuus  # noqa: F401

__all__ = ["Kuf", "Kuu"]
