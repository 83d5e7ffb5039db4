"""The first two axes of a domain as a shape, apart from the axes that follow them."""

import shapely

from .base import Domain
from .measure import factor_on
from .polygon import Polygon


def is_map(domain: Domain) -> bool:
    """Return whether the first two axes are those of an area, and neither is time or sites."""
    if domain.dim < 2 or any(axis.is_time for axis in domain.axes[:2]):
        return False
    first_part = domain.parts()[0][1]
    return isinstance(first_part, Polygon) or (
        first_part is first_part.bounds and first_part.dim >= 2
    )


def map_shape(domain: Domain) -> shapely.Polygon | shapely.MultiPolygon:
    """Return the area that a map's first two axes cover."""
    area = factor_on(domain, slice(0, 2))
    if isinstance(area, Polygon):
        return area.geometry
    return shapely.box(*area.bounds.lower, *area.bounds.upper)


def with_map_shape(domain: Domain, shape: shapely.Geometry) -> Domain:
    """Return a map's domain with another area on its first two axes."""
    area: Domain = Polygon(shape)
    if domain.dim > 2:
        area = area * factor_on(domain, slice(2, domain.dim))
    return area.with_axes(domain.given_axes)
