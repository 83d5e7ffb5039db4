"""Drawing on the first two axes of a domain."""

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from .._core.checks import Array, ArrayLike, as_number
from ..domains import Box, Domain, Polygon
from ..domains.axes import EAST, NORTH
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..domains.wording import place
from ..posteriors.base import RatePosterior
from ._canvas import MAX_EVENTS_SHOWN, escape, label_axis
from ._curves import Predict

_FULL_MAP_SIZE = 256
# The cells on each axis that is not fixed, by the number of such axes.
_SHAPES = {2: (_FULL_MAP_SIZE, _FULL_MAP_SIZE), 3: (128, 128, 12), 4: (48, 48, 5, 5)}
_FLOATS_PER_CHUNK = 2**22


def root_scale(top: float | None = None) -> PowerNorm:
    """Return a scale of colours by the square root, for rates whose peaks would hide the rest."""
    return PowerNorm(0.5, vmin=0, vmax=top)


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
    cells: Cells, values: Array, ax: Axes, events: Array | None = None, **style: Any
) -> ScalarMappable:
    """
    Draw values on the first two axes of some cells, clipped to the window. Sites are dots.

    :param events: [N, D] to draw on top, unless they are too many.
    :param style: matplotlib's arguments for the colours.
    :returns: what was drawn, for a colour bar.
    """
    domain = cells.measure.domain
    image: Any
    if cells.edges[0] is None or cells.edges[1] is None:
        x, y = np.zeros((2, *values.shape))
        kept = np.nonzero(cells.kept)[:2]
        x[kept], y[kept] = cells.centres[:, :2].T
        image = ax.scatter(x, y, c=values, **style)
    else:
        box = domain.bounds
        extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
        image = ax.imshow(values.T, origin="lower", extent=extent, **style)
        if events is not None and len(events) <= MAX_EVENTS_SHOWN:
            ax.scatter(events[:, 0], events[:, 1], s=2, c="white", alpha=0.6, lw=0)
    _, first_part = domain.parts()[0]
    if isinstance(first_part, Polygon):
        rings = [Path(ring, closed=True) for ring in first_part.rings()]
        outline = PathPatch(Path.make_compound_path(*rings), fill=False, lw=0.6)
        image.set_clip_path(ax.add_patch(outline))
    ax.set_aspect(_aspect(domain))
    label_axis(ax.xaxis, domain.axes[0])
    label_axis(ax.yaxis, domain.axes[1])
    return image


def _aspect(domain: Domain) -> float | Literal["equal", "auto"]:
    """Return the aspect ratio that keeps shapes true, if the first two axes are those of a map."""
    box = domain.bounds
    first, second = domain.axes[:2]
    if {first.unit, second.unit} == {EAST, NORTH}:
        north = 0 if first.unit == NORTH else 1
        latitude = (box.lower[north] + box.upper[north]) / 2
        east_per_north = max(math.cos(math.radians(latitude)), 0.1)
        return east_per_north if north == 0 else 1 / east_per_north
    _, first_part = domain.parts()[0]
    if first.unit != second.unit or first.is_time or second.is_time or first_part.dim == 1:
        return "auto"
    # Axes of very different lengths are unlikely to share a unit.
    return "equal" if 0.2 < box.extent[0] / box.extent[1] < 5 else "auto"


class Maps:
    """
    Functions on the first two axes of a domain, averaged over those other axes that are not fixed.

    :param num_columns: how many functions `predict` works out, even if it returns fewer.
    :param fixed: a coordinate on some of the later axes, by their indices.
    :param fineness: the share of the usual number of pixels on each axis.
    :ivar images: the pixels of each function, masked outside the domain.
    """

    def __init__(
        self,
        model: RatePosterior,
        predict: Predict,
        num_columns: int,
        fixed: Mapping[int, float] | None = None,
        fineness: float = 1.0,
    ) -> None:
        self._domain = model.domain
        self._fixed = fixed or {}
        self._cells = self._choose_cells(min(fineness, model.max_map_size / _FULL_MAP_SIZE))

        points = self._cells.centres.copy()
        points[:, list(self._fixed)] = list(self._fixed.values())
        chunks = np.array_split(points, math.ceil(len(points) * num_columns / _FLOATS_PER_CHUNK))
        values = np.concatenate([predict(chunk) for chunk in chunks])
        masses = self._integrate_later_axes(1.0)
        self.images = [np.ma.divide(self._integrate_later_axes(f), masses) for f in values.T]

    def _choose_cells(self, fineness: float) -> Cells:
        """Return cells over the domain, with a single one on each fixed axis."""
        for axes, part in self._domain.parts():
            if not isinstance(part, Box) and any(axes.start <= i < axes.stop for i in self._fixed):
                raise ValueError(
                    "A map shows the first two axes, and cannot cut through a polygon or sites on "
                    "later ones. Put those first in the `domain`."
                )
        num_free = self._domain.dim - len(self._fixed)
        sizes = _SHAPES.get(num_free, (24, 24) + (2,) * (num_free - 2))
        shape = [math.ceil(fineness * size) for size in sizes]
        for index in sorted(self._fixed):
            shape.insert(index, 1)
        return Cells(Measure(self._domain), shape)

    def _integrate_later_axes(self, values: Array | float) -> Array:
        """Return the integral of values [C] in the cells over each pixel of the first two axes."""
        later_axes = tuple(range(2, self._domain.dim))
        return self._cells.spread(self._cells.masses * values).sum(axis=later_axes)

    def draw(
        self, index: int, ax: Axes, events: Array | None = None, **style: Any
    ) -> ScalarMappable:
        """Draw one of the `images`, as `draw_map` does. Events are shown if no axis is fixed."""
        if self._fixed:
            ax.set_title(self._title())
            events = None
        return draw_map(self._cells, self.images[index], ax, events, **style)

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

    def label(self, quantity: str) -> str:
        """Return the label of a colour bar, which names any axes that are averaged over."""
        axes = self._domain.axes
        averaged = [axes[index].name for index in range(2, len(axes)) if index not in self._fixed]
        if not averaged:
            return quantity
        return f"{quantity}, averaged over {escape(', '.join(averaged))}"
