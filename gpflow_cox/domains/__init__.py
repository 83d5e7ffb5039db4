"""Observation windows, and rasters over them."""

from .axes import Axis, LocalProjection
from .base import Domain
from .box import Box
from .polygon import Polygon
from .product import Product
from .raster import Raster
from .sites import Sites

__all__ = ["Axis", "Box", "Domain", "LocalProjection", "Polygon", "Product", "Raster", "Sites"]
