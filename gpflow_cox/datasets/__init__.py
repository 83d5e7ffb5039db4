"""Small real point patterns, and test intensities whose truth is known."""

from .real import Dataset, coal_mining, fiji_earthquakes, snow_cholera
from .synthetic import KnownIntensity, adams

__all__ = ["Dataset", "KnownIntensity", "adams", "coal_mining", "fiji_earthquakes", "snow_cholera"]
