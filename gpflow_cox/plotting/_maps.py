"""Drawing on the first two axes of a domain."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from .._core.checks import Array, as_number
from ..domains import Box, Domain, Polygon
from ..domains.axes import EAST, NORTH
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..domains.wording import place
from ..posteriors.base import RatePosterior
from ._canvas import MOST_EVENTS_SHOWN, label_axis, literal
from ._curves import Predict

# Cells on each of the first two axes and on each of the others, by dimension.
_SHAPES = {2: (256, 256), 3: (128, 128, 12), 4: (48, 48, 5, 5)}
_FLOATS_PER_CHUNK = 2**22


def root_scale(top: float | None = None) -> PowerNorm:
    """For rates, whose peaks would hide the rest."""
    return PowerNorm(0.5, vmin=0, vmax=top)


def as_place(domain: Domain, index: int, value: Any, name: str) -> float:
    """A user's number or date on an axis."""
    axis, is_number = domain.axes[index], np.asarray(value).dtype.kind in "fiu"
    return as_number(value if is_number or not axis.is_time else axis.from_dates(value), name)


def as_section(domain: Domain, at: Any, *, required: bool) -> dict[int, float]:
    """A user's `at`, by axis. If it is `required`, it is by default the middle."""
    box, others = domain.bounds, range(2, domain.dim)
    if at is None:
        return {i: (box.lower[i] + box.upper[i]) / 2 for i in others if required}
    values = list(at) if np.ndim(at) else [at]
    if len(values) != len(others):
        raise ValueError(
            f"`at` needs a value for each axis after the first two, and the domain has "
            f"{len(others)}; got {at!r}."
        )
    return {i: as_place(domain, i, x, "at") for i, x in zip(others, values, strict=True)}


def _aspect(domain: Domain) -> Any:
    box, units = domain.bounds, [axis.unit for axis in domain.axes[:2]]
    if set(units) == {EAST, NORTH}:
        north = units.index(NORTH)
        shrink = max(math.cos(math.radians((box.lower[north] + box.upper[north]) / 2)), 0.1)
        return 1 / shrink if north else shrink
    # Axes of very different lengths are unlikely to share a unit.
    is_map = units[0] == units[1] and not any(axis.is_time for axis in domain.axes[:2])
    is_map &= domain.parts()[0][1].dim > 1 and 0.2 < np.divide(*box.extent[:2]) < 5
    return "equal" if is_map else "auto"


def draw(cells: Cells, values: Any, ax: Axes, events: Array | None = None, **style: Any) -> Any:
    """Values on the first two axes of some cells, clipped to the window."""
    domain = cells.measure.domain
    box, first = domain.bounds, domain.parts()[0][1]
    if cells.edges[0] is None or cells.edges[1] is None:
        x, y = np.zeros((2, *values.shape))
        index = np.nonzero(cells.kept)[:2]
        x[index], y[index] = cells.centres[:, :2].T
        image: Any = ax.scatter(x, y, c=values, **style)
    else:
        extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
        image = ax.imshow(values.T, origin="lower", extent=extent, **style)
        if events is not None and len(events) <= MOST_EVENTS_SHOWN:
            ax.scatter(events[:, 0], events[:, 1], s=2, c="white", alpha=0.6, lw=0)
    if isinstance(first, Polygon):
        rings = [Path(ring, closed=True) for ring in first.rings()]
        outline = PathPatch(Path.make_compound_path(*rings), fill=False, lw=0.6)
        image.set_clip_path(ax.add_patch(outline))
    ax.set_aspect(_aspect(domain))
    for scale, axis in zip((ax.xaxis, ax.yaxis), domain.axes, strict=False):
        label_axis(scale, axis)
    return image


class Maps:
    """
    Functions on the first two axes of a domain, averaged over those others that are not fixed.

    :param width: the number of functions that `predict` works out.
    :param fixed: a place on some of the other axes.
    :param share: of the usual number of pixels on each axis.
    """

    def __init__(
        self,
        model: RatePosterior,
        predict: Predict,
        width: int,
        fixed: Mapping[int, float] | None = None,
        share: float = 1.0,
    ) -> None:
        self._domain, self._fixed = domain, fixed = model.domain, fixed or {}
        for axes, part in domain.parts():
            if not isinstance(part, Box) and set(fixed) & set(range(axes.start, axes.stop)):
                raise ValueError(
                    "A map shows the first two axes, and cannot cut through a polygon or sites on "
                    "later ones. Put those first in the `domain`."
                )
        free, share = domain.dim - len(fixed), min(share, model.max_map_size / _SHAPES[2][0])
        sizes = iter(_SHAPES.get(free, (24, 24, *[2] * (free - 2))))
        shape = [1 if i in fixed else math.ceil(share * next(sizes)) for i in range(domain.dim)]
        self._cells = cells = Cells(Measure(domain), shape)
        X = cells.centres.copy()
        X[:, list(fixed)] = list(fixed.values())
        chunks = np.array_split(X, math.ceil(len(X) * width / _FLOATS_PER_CHUNK))
        values, others = np.concatenate(list(map(predict, chunks))), tuple(range(2, domain.dim))
        masses = cells.spread(cells.masses).sum(axis=others)
        totals = (cells.spread(cells.masses * column).sum(axis=others) for column in values.T)
        self.images = [np.ma.divide(total, masses) for total in totals]

    def draw(self, values: Any, ax: Axes, events: Array | None = None, **style: Any) -> Any:
        """One of the `images`. The events are shown only where no axis is fixed."""
        if self._fixed:
            axes = [(self._domain.axes[i], x) for i, x in self._fixed.items()]
            words = [f"{axis.name} " * (not axis.is_time) + place(axis, x) for axis, x in axes]
            box = self._domain.bounds
            is_beyond = any(
                i not in box.periodic and not box.lower[i] <= x <= box.upper[i]
                for i, x in self._fixed.items()
            )
            ax.set_title(literal(", ".join(words)) + " (extrapolated)" * is_beyond)
        return draw(self._cells, values, ax, None if self._fixed else events, **style)

    def label(self, name: str) -> str:
        """That of a colour bar."""
        axes = enumerate(self._domain.axes)
        others = [axis.name for index, axis in axes if index > 1 and index not in self._fixed]
        return name + f", averaged over {literal(', '.join(others))}" * bool(others)
