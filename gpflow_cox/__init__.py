"""
Cox processes for GPflow: the rate behind a pattern of events, with its uncertainty.

Describe where the events were observed (`Box`, `Polygon`, `Sites`), build one of the `models`, and
`fit` it. `evaluation` and `plotting` then put questions to it, and `save` keeps it in a file.
`kernels`, `inducing_variables` and `likelihoods` also work in GPflow's own models.
"""

import importlib
from typing import TYPE_CHECKING

from ._core.warnings import ConvergenceWarning, DataWarning, ModelWarning

if TYPE_CHECKING:
    from . import (
        covariances,
        datasets,
        domains,
        evaluation,
        inducing_variables,
        integrals,
        kernels,
        likelihoods,
        models,
        plotting,
        quadrature,
    )
    from .domains import Axis, Box, LocalProjection, Polygon, Raster, Sites
    from .io.events import EventTable, read_events
    from .io.saving.files import load, save
    from .training.fitting import FitResult, fit

__version__ = "0.1.0"

__all__ = [
    "Axis",
    "Box",
    "ConvergenceWarning",
    "DataWarning",
    "EventTable",
    "FitResult",
    "LocalProjection",
    "ModelWarning",
    "Polygon",
    "Raster",
    "Sites",
    "covariances",
    "datasets",
    "domains",
    "evaluation",
    "fit",
    "inducing_variables",
    "integrals",
    "kernels",
    "likelihoods",
    "load",
    "models",
    "plotting",
    "quadrature",
    "read_events",
    "save",
]

# Each name is imported at its first use, so that reading a file does not wait for TensorFlow.
# A name of `__all__` that is not listed here is a subpackage.
_NAMES_BY_MODULE = {
    ".domains": ["Axis", "Box", "LocalProjection", "Polygon", "Raster", "Sites"],
    ".io.events": ["EventTable", "read_events"],
    ".io.saving": ["load", "save"],
    ".training": ["FitResult", "fit"],
}


def _import(name: str) -> object:
    """Import and return a public name."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(importlib.import_module(module, __name__), name)
    return importlib.import_module(f".{name}", __name__)


# A type checker that saw `__getattr__` would accept any misspelt name.
if not TYPE_CHECKING:
    __getattr__ = _import


def __dir__() -> list[str]:
    return sorted({*__all__, "__version__"})
