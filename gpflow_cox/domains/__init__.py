"""Observation windows, and the rasters, measures and grids over them. This loads no TensorFlow."""

from .axes import Axis
from .base import Box, Domain, Product
from .polygon import Polygon
from .projection import LocalProjection
from .raster import Raster
from .sites import Sites

__all__ = ["Axis", "Box", "Domain", "LocalProjection", "Polygon", "Product", "Raster", "Sites"]
