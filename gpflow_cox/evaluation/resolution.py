"""How fine a grid of a model's rate should be, and how fine it can afford to be."""

import math

import numpy as np

from ..domains import Axis
from ..domains.axes import CYCLES
from ..domains.maps import has_proportions
from ..posteriors.base import RateEstimate, RatePosterior

# The budgets are for a second or a few. They count a point once for each type, and come in pairs:
# for a model without cheap quantiles, and for one with them.
_MAX_RATES = (2**19, 2**21)
_MAX_BANDS = (36_000, 300_000)

# The longer side of a map has two pixels for each of the model's cells, within these limits.
_USUAL_SIDES = (256, 512)
# No budget makes it shorter than this.
_MIN_SIDE = 32

_CELLS_PER_CURVE = 500
_CELLS_PER_CYCLE = {"day": 24, "week": 7, "year": 12}
# An axis of dates has cells of whole days if so many of them fill it, and otherwise 12 cells.
_CELLS_OF_WHOLE_DAYS = range(31, 7, -1)
_CELLS_OF_DATES = 12
_CELLS_ON_OTHER_AXES = 8


def max_rate_points(model: RatePosterior) -> int:
    """Return at how many points a grid can afford to predict the mean rate."""
    return _share_of(_MAX_RATES[model.has_cheap_quantiles], model)


def max_band_points(model: RatePosterior) -> int:
    """Return at how many points a grid can afford to predict quantiles and probabilities."""
    return _share_of(_MAX_BANDS[model.has_cheap_quantiles], model)


def _share_of(budget: int, model: RatePosterior) -> int:
    """Return the points that a budget buys, which are fewer for many types or a slow model."""
    speed = (model.max_map_size / RateEstimate.max_map_size) ** 2
    return math.ceil(budget * speed / model.pattern.num_types)


def pixel_shape(model: RatePosterior, max_pixels: float) -> list[int]:
    """Return the numbers of pixels on the first two axes. On a map they are square, to rounding."""
    extent = model.domain.bounds.extent[:2]
    shares = extent / extent.max() if has_proportions(model.domain) else np.ones(2)
    wanted = np.clip(2 * np.max(model.rate_resolution()[:2] / shares), *_USUAL_SIDES)
    if model.max_map_size < RateEstimate.max_map_size:
        wanted = model.max_map_size
    affordable = max(math.sqrt(max_pixels / shares.prod()), _MIN_SIDE)
    side = int(min(wanted, affordable))
    return [max(round(side * share), 1) for share in shares]


def default_shape(model: RatePosterior) -> list[int]:
    """Return the number of cells on each axis of a grid of the rate and its band."""
    domain = model.domain
    if domain.dim == 1:
        return [_CELLS_PER_CURVE]
    later = list(map(num_later_cells, domain.axes[2:], domain.bounds.extent[2:]))
    return pixel_shape(model, max_band_points(model) / math.prod(later)) + later


def num_later_cells(axis: Axis, extent: float) -> int:
    """Return the number of cells on an axis after the first two, such as 24 for a day."""
    if axis.cycle:
        return max(round(_CELLS_PER_CYCLE[axis.cycle] * min(extent / CYCLES[axis.cycle], 1)), 1)
    if not axis.origin:
        return _CELLS_ON_OTHER_AXES
    if extent.is_integer() and 2 < extent <= _CELLS_OF_WHOLE_DAYS.start:
        return int(extent)
    return next((n for n in _CELLS_OF_WHOLE_DAYS if extent % n == 0), _CELLS_OF_DATES)
