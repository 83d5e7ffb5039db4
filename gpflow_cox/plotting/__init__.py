"""Pictures of a model. Their axes are labelled from `model.domain.axes`."""

from .checks import plot_residuals, plot_traces
from .rates import plot_exceedance, plot_intensity, plot_slices, plot_uncertainty
from .types import plot_topics, plot_type_probabilities

__all__ = [
    "plot_exceedance",
    "plot_intensity",
    "plot_residuals",
    "plot_slices",
    "plot_topics",
    "plot_traces",
    "plot_type_probabilities",
    "plot_uncertainty",
]
