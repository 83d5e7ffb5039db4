"""Drawing on the first two axes of a domain."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.spatial
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from .._core.checks import Array, ArrayLike, as_number
from ..domains import Box, Domain, Sites
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..domains.wording import place
from ..evaluation.pixels import PARTS_ON_LATER_AXES, Predict, pixel_rule
from ..evaluation.resolution import max_band_points, max_rate_points, pixel_shape
from ..posteriors.base import RatePosterior
from ._canvas import MAX_EVENTS_SHOWN, escape
from ._colour_bars import Colouring
from ._frame import INK, Frame

# A map that is averaged over later axes gives up pixels for layers along them, down to so many
# pixels. It gives up more only to keep so many layers.
_ENOUGH_PIXELS = 128**2
_MIN_LAYERS = 16
# An event is not drawn if more than so many lie within this share of the map's longer side.
_MAX_CROWD = 4
_CROWD_RADIUS = 0.015


def as_coordinates(at: ArrayLike) -> list[object]:
    """Return the values in a user's `at`, which may be a single one."""
    return list(at) if np.ndim(at) else [at]  # type: ignore[arg-type]


def as_coordinate(domain: Domain, index: int, value: object) -> float:
    """Return a number or a date in a user's `at` as a coordinate on the axis of this index."""
    axis = domain.axes[index]
    is_number = np.asarray(value).dtype.kind in "fiu"
    return as_number(value if is_number or not axis.is_time else axis.from_dates(value), "at")


def as_fixed_axes(domain: Domain, at: ArrayLike) -> dict[int, float]:
    """Return a user's `at` as a coordinate on each axis after the first two."""
    later_axes = range(2, domain.dim)
    values = as_coordinates(at)
    if len(values) != len(later_axes):
        raise ValueError(
            f"`at` needs a value for each axis after the first two, and the domain has "
            f"{len(later_axes)}; got {at!r}."
        )
    return {index: as_coordinate(domain, index, values[index - 2]) for index in later_axes}


def draw_map(
    cells: Cells, values: np.ma.MaskedArray, ax: Axes, colouring: Colouring, *, has_key: bool = True
) -> ScalarMappable:
    """
    Draw values on the first two axes of some cells, clipped to the window. Sites are dots.

    :param has_key: add the scale bar and the name of the system, which one of several maps needs.
    :returns: what was drawn, for a colour bar.
    """
    frame = Frame(cells.measure.domain)
    image: Any
    if cells.edges[0] is None or cells.edges[1] is None:
        places = np.zeros((*values.shape, 2))
        places[np.nonzero(cells.kept)[:2]] = cells.centres[:, frame.order]
        x, y = places.reshape(-1, 2).T
        # Along an axis that is not one of sites the dots overlap, and rims would hide them.
        rim = 0.4 if cells.edges[0] is None and cells.edges[1] is None else 0.0
        image = ax.scatter(x, y, c=values.ravel(), edgecolors=INK, lw=rim, **colouring.style)
    else:
        left, bottom = frame.plane.lower
        right, top = frame.plane.upper
        extent = (left, right, bottom, top)
        rows = values.transpose(frame.order[::-1])
        image = ax.imshow(rows, origin="lower", extent=extent, **colouring.style)
    frame.draw(ax, image)
    if has_key:
        frame.add_key(ax, values)
    return image


def draw_lone_events(domain: Domain, events: Array, ax: Axes) -> None:
    """Draw faint dots over a map for the events [N, D] that are too sparse to hide its colours."""
    if not 0 < len(events) <= MAX_EVENTS_SHOWN or isinstance(domain.parts()[0][1], Sites):
        return
    frame = Frame(domain)
    points = events[:, frame.order]
    side = frame.view.extent / [frame.ratio, 1] * max(frame.ratio, 1)
    tree = scipy.spatial.KDTree(points / side)
    crowds = tree.query_ball_point(tree.data, _CROWD_RADIUS, return_length=True)
    x, y = points[crowds <= _MAX_CROWD].T
    ax.scatter(x, y, s=1.5, c="black", alpha=0.45, lw=0)


class Maps:
    """
    Functions on the first two axes of a domain, averaged over each pixel and any other free axes.

    :param fixed: a coordinate on some of the later axes, by their indices.
    :param share: the share of a picture's budget that these maps may use.
    :param is_for_band: whether the functions are quantiles or probabilities, which may be costly.
    :param num_steps: the equal intervals into which the last axis is cut, for `steps`.
    """

    def __init__(
        self,
        model: RatePosterior,
        fixed: Mapping[int, float] | None = None,
        *,
        share: float = 1.0,
        is_for_band: bool = False,
        num_steps: int = 1,
    ) -> None:
        self._domain = model.domain
        self._fixed = fixed or {}
        for axes, part in self._domain.parts():
            if not isinstance(part, Box) and any(axes.start <= i < axes.stop for i in self._fixed):
                raise ValueError(
                    "A map shows the first two axes, and cannot cut through a polygon or sites on "
                    "later ones. Put those first in the `domain`."
                )
        self._averaged = [i for i in range(2, self._domain.dim) if i not in self._fixed]
        max_points = share * (max_band_points(model) if is_for_band else max_rate_points(model))
        num_layers = np.prod(PARTS_ON_LATER_AXES * model.rate_resolution()[self._averaged])
        max_pixels = max(max_points / num_layers, min(_ENOUGH_PIXELS, max_points / _MIN_LAYERS))
        shape = pixel_shape(model, max_pixels) + [1] * (self._domain.dim - 2)
        shape[-1] *= num_steps
        self._rule = pixel_rule(model, Measure(self._domain), shape, self._fixed)
        if is_for_band:
            self._rule = self._rule.simplified(int(max_points) // 2)

    def rates(self) -> list[np.ma.MaskedArray]:
        """Return the pixels of each type's mean rate, masked outside the domain."""
        return [self._image(column) for column in self._rule.average(self._rule.rates).T]

    def total(self) -> np.ma.MaskedArray:
        """Return the pixels of the mean rate of all types together."""
        return self._image(self._totals())

    def steps(self) -> list[np.ma.MaskedArray]:
        """Return the pixels of that rate in each interval of the last axis."""
        totals = self._totals()
        cells = self._rule.cells
        step_of_cells = np.nonzero(cells.kept)[-1]
        return [self._image(totals, step_of_cells == step) for step in range(cells.kept.shape[-1])]

    def images_of(self, predict: Predict) -> list[np.ma.MaskedArray]:
        """Return the pixels of each function that `predict` gives."""
        return [self._image(column) for column in self._rule.average_of(predict).T]

    def _totals(self) -> Array:
        return self._rule.average(self._rule.rates.sum(axis=1, keepdims=True))[:, 0]

    def _image(self, values: Array, is_used: Array | bool = True) -> np.ma.MaskedArray:
        """Return the average of values [C] in some of the cells over each pixel of the map."""
        cells = self._rule.cells
        later_axes = tuple(range(2, self._domain.dim))
        is_used = is_used & ~np.isnan(values)
        sums = cells.spread(np.where(is_used, cells.masses * values, 0)).sum(axis=later_axes)
        return np.ma.divide(sums, cells.spread(is_used * cells.masses).sum(axis=later_axes))

    def draw(
        self, values: np.ma.MaskedArray, ax: Axes, colouring: Colouring, *, has_key: bool = True
    ) -> ScalarMappable:
        """Draw one of the images as `draw_map` does, under a title that names any fixed axes."""
        if self._fixed:
            ax.set_title(self._title())
        return draw_map(self._rule.cells, values, ax, colouring, has_key=has_key)

    def _title(self) -> str:
        """Return the fixed coordinates in words."""
        box = self._domain.bounds
        words = []
        suffix = ""
        for index, value in self._fixed.items():
            axis = self._domain.axes[index]
            text = place(axis, value)
            words.append(text if axis.is_time else f"{axis.name} {text}")
            if index not in box.periodic and not box.lower[index] <= value <= box.upper[index]:
                suffix = " (extrapolated)"
        return escape(", ".join(words)) + suffix

    def suffix(self) -> str:
        """Return the end of a colour bar's label, which names any axes that are averaged over."""
        names = [self._domain.axes[index].name for index in self._averaged]
        return f", averaged over {escape(', '.join(names))}" if names else ""
