"""What surrounds a map: its proportions, outline, coasts, degrees at the edges and scale bar."""

import functools
import math
import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import Formatter, Locator
from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

from .._core.checks import Array
from ..domains import Axis, Box, Domain, Polygon, Sites
from ..domains.axes import EAST, NORTH
from ..domains.crs import describe_crs
from ..domains.maps import aspect_of
from . import geography
from ._canvas import escape, label_axis
from .colours import plain_number

INK = "#333333"
_COAST_COLOUR = "#3d5566"

# A window that is longer than this for its width gets blank margins, to leave room for labels.
_MAX_RATIO = 4
# The width over the height of a panel whose axes are not those of a map.
_FREE_RATIO = 4 / 3
# The share of the bounds that is left round sites, for their dots.
_SITE_MARGIN = 0.06
# A scale bar spans at most this share of the width, and stands in a corner of this share.
_BAR_SHARE = 0.3
_CORNER_SHARE = 0.25
_CORNERS = {
    "lower left": (0, 0),
    "lower right": (1, 0),
    "upper left": (0, 1),
    "upper right": (1, 1),
}
# The room that a label of degrees needs along the bottom and up the side, in inches.
_INCHES_PER_LABEL = (0.85, 0.35)
# A line of the graticule ends on an edge if it comes within this share of the map.
_EDGE_TOLERANCE = 0.005
_MAX_LABEL_WIDTH = 44


class Frame:
    """
    The way in which the first two axes of a domain are shown.

    :ivar order: the domain's axes that run across and up. Longitude always runs across.
    :ivar plane: the bounds of those two axes, in that order and with their names.
    :ivar view: the same with any margins, which is what a panel shows.
    """

    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        _, self._window = domain.parts()[0]
        units = tuple(axis.unit for axis in domain.axes[:2])
        self.order = [1, 0] if units == (NORTH, EAST) else [0, 1]
        axes = [domain.axes[index] for index in self.order]
        box = domain.bounds
        self.plane = Box(box.lower[self.order], box.upper[self.order]).with_axes(axes)
        extent = self.plane.extent * (1 + 2 * _SITE_MARGIN * isinstance(self._window, Sites))
        if self.aspect != "auto":
            stretch = np.array([1, self.aspect])
            extent = np.maximum(extent, np.max(extent * stretch) / _MAX_RATIO / stretch)
        margin = (extent - self.plane.extent) / 2
        self.view = Box(self.plane.lower - margin, self.plane.upper + margin).with_axes(axes)

    @property
    def aspect(self) -> float | Literal["auto"]:
        """How much longer a unit is upwards than across, if shapes are to be kept."""
        aspect = aspect_of(self._domain)
        if aspect is None:
            return "auto"
        # A map with latitude first is turned, so that north is up.
        return 1 / aspect if self._domain.axes[0].unit == NORTH else aspect

    @property
    def ratio(self) -> float:
        """The width of a panel over its height."""
        width, height = self.view.extent
        return _FREE_RATIO if self.aspect == "auto" else width / height / self.aspect

    def draw(self, ax: Axes, image: Any = None) -> None:
        """Set up a panel, with the window's outline and any coasts, and clip an image to it."""
        outline = self._outline()
        if outline is not None:
            ax.add_patch(outline)
            if image is not None:
                image.set_clip_path(outline)
        if geography.is_wide(self.view):
            coasts, borders, lines = self._geography
            ax.add_collection(LineCollection(lines, colors=INK, lw=0.3, alpha=0.2))
            ax.add_collection(LineCollection(borders, colors=_COAST_COLOUR, lw=0.25, alpha=0.5))
            ax.add_collection(LineCollection(coasts, colors=_COAST_COLOUR, lw=0.45, alpha=0.85))
        x_limits, y_limits = zip(self.view.lower, self.view.upper, strict=True)
        ax.set(xlim=x_limits, ylim=y_limits, aspect=self.aspect)
        self._label_edges(ax)

    def add_key(self, ax: Axes, values: np.ma.MaskedArray, marks: Sequence[Array] = ()) -> None:
        """
        Name any national grid, and add a scale bar if one scale holds all over the map.

        :param values: the map's pixels. The bar goes where they are least.
        :param marks: sets of points [n, 2] that the bar is not to cover.
        """
        crs = self.plane.crs
        if crs is not None and crs.is_projected and not self.plane.axes[0].projection:
            system = escape(textwrap.fill(describe_crs(crs), _MAX_LABEL_WIDTH))
            ax.set_xlabel(f"{ax.get_xlabel()}\n{system}")
        metres = geography.metres_per_unit(self.plane)
        if metres is None or self.aspect == "auto":
            return
        length = _round_down(_BAR_SHARE * self.view.extent[0] * metres)
        bar = AnchoredSizeBar(
            ax.transData,
            length / metres,
            _length_text(length),
            self._quietest_corner(values, marks),
            pad=0.3,
            borderpad=0.5,
            sep=2,
            color=INK,
            label_top=True,
            fontproperties={"size": "small"},
        )
        bar.size_bar.get_children()[0].set(linewidth=2, joinstyle="miter")
        bar.patch.set(alpha=0.75, edgecolor="none", facecolor="white")
        ax.add_artist(bar)

    def _quietest_corner(self, values: np.ma.MaskedArray, marks: Sequence[Array]) -> str:
        """Return the name of the corner with the fewest marks, and then with the lowest peak."""
        sizes = np.abs(values.filled(0)).transpose(self.order)
        points = np.concatenate([np.zeros((0, 2)), *marks])[:, self.order]
        if isinstance(self._window, Sites) and self._window.dim == 2:
            points = np.r_[points, self._window.locations[:, self.order]]
        shares = (points - self.view.lower) / self.view.extent
        columns, rows = np.ceil(_CORNER_SHARE * np.array(sizes.shape)).astype(int)

        def clutter(name: str) -> tuple[int, float]:
            x, y = _CORNERS[name]
            num_marks = np.all(np.abs(shares - [x, y]) < _BAR_SHARE, axis=1).sum()
            return num_marks, sizes[:: 1 - 2 * x, :: 1 - 2 * y][:columns, :rows].max()

        return min(_CORNERS, key=clutter)

    @functools.cached_property
    def _geography(self) -> tuple[list[Array], list[Array], list[Array]]:
        """The coasts, the borders and the lines of the graticule."""
        lines = _graticule(self.view, self.view.axes)
        return *geography.outlines(self.view), [piece for line in lines for piece in line.pieces]

    def _outline(self) -> PathPatch | None:
        """Return the boundary of the window, unless the panel's own edges are that."""
        if isinstance(self._window, Polygon):
            rings = [Path(ring[:, self.order], closed=True) for ring in self._window.rings()]
            path = Path.make_compound_path(*rings)
        elif isinstance(self._window, Box) and self.view != self.plane:
            corners = self.plane.lower + self.plane.extent * Path.unit_rectangle().vertices
            path = Path(corners, closed=True)
        else:
            return None
        return PathPatch(path, fill=False, lw=0.6, edgecolor=INK)

    def _label_edges(self, ax: Axes) -> None:
        """Label the axes, in degrees if they are those or km on a projection of our own."""
        crs = self.plane.crs
        for index, plot_axis in enumerate([ax.xaxis, ax.yaxis]):
            axis = self.plane.axes[index]
            if crs is None or not (crs.is_geographic or axis.projection):
                label_axis(plot_axis, axis)
                continue
            locator = _DegreeLocator(ax, self.plane.axes, index)
            plot_axis.set_major_locator(locator)
            plot_axis.set_major_formatter(_DegreeFormatter(locator, axis.unit))
            plot_axis.set_label_text("" if axis.projection else escape(axis.name))


def _round_down(value: float) -> float:
    """Return the largest number up to a value that is 1, 2 or 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(value))
    return power * max(digit for digit in (0.5, 1, 2, 5) if digit * power <= value)


def _length_text(metres: float) -> str:
    """Return a length in the unit that suits it, such as "2 km"."""
    units = {"km": 1e3, "m": 1.0, "mm": 1e-3}
    name, size = next((unit for unit in units.items() if unit[1] <= metres), ("µm", 1e-6))
    return f"{plain_number(metres / size)} {name}"


@functools.lru_cache(maxsize=8)
def _graticule(view: Box, axes: tuple[Axis, ...]) -> list[geography.GraticuleLine]:
    """Return the graticule of a view, which matplotlib asks for many times in one drawing."""
    return geography.graticule(view.with_axes(axes))


class _DegreeLocator(Locator):
    """
    Ticks where round meridians meet the bottom of a panel, or round parallels its left side.

    The data stay in the model's coordinates, so that a user can draw over them.

    :param index: 0 for the bottom, and 1 for the side.
    """

    def __init__(self, ax: Axes, axes: tuple[Axis, ...], index: int) -> None:
        self._ax = ax
        self._axes = axes
        self._index = index

    def labels(self) -> dict[float, str]:
        """Return the label of each line that meets the edge, by the place at which it does."""
        view = Box(*np.sort(self._ax.viewLim.get_points(), axis=0))
        across = 1 - self._index
        projection = self._axes[0].projection
        # On a map of the world the parallels are straight, and stop short of the side.
        are_level = self._index == 1 and projection is not None and projection.world
        labels = {}
        for line in _graticule(view, self._axes):
            points = np.concatenate(line.pieces)
            end = points[points[:, across].argmin()]
            is_on_edge = end[across] - view.lower[across] < _EDGE_TOLERANCE * view.extent[across]
            if line.is_meridian == (self._index == 0) and (is_on_edge or are_level):
                labels[float(end[self._index])] = line.label
        return labels

    def __call__(self) -> Any:
        places = np.sort(list(self.labels()))
        if len(places) < 2:
            return places
        inches = self._ax.bbox.size[self._index] / self._ax.figure.dpi
        gap = inches * np.median(np.diff(places)) / abs(self._ax.viewLim.size[self._index])
        return places[:: math.ceil(_INCHES_PER_LABEL[self._index] / gap)]


class _DegreeFormatter(Formatter):
    """The labels of the ticks of a `_DegreeLocator`. Other places are given as numbers."""

    def __init__(self, locator: _DegreeLocator, unit: str) -> None:
        self._locator = locator
        self._unit = unit

    def __call__(self, x: float, pos: int | None = None) -> str:
        return self._locator.labels().get(x, f"{x:g} {self._unit}")
