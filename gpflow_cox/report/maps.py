"""The map of the rate, and the small one of the residuals."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.checks import Array
from ..domains.axes import EAST, NORTH
from ..domains.crs import DEGREES, transform
from ..domains.maps import aspect_of
from ..domains.wording import axis_title
from ..plotting.geography import describe_place, is_wide
from . import legends, overlays, words
from .frames import make_frames, pack
from .legends import Legend
from .subject import Subject
from .view import StreetView, View

TILE_SERVER = "https://tile.openstreetmap.org"

# The page interpolates longitude and latitude between so many points on each side of the picture.
_NUM_KNOTS = 41
# The map of residuals has cells with about so many events, and up to so many cells.
_EVENTS_PER_CELL = 10
_MAX_CELLS = 400
_MIN_CELLS = 9


class Slider(NamedTuple):
    """The name of a later axis, and the words for its overview and for each of its steps."""

    name: str
    steps: list[str]


@dataclass(frozen=True)
class Map:
    """
    What assets/map.html draws.

    :ivar picture: the address of the first frame, which needs no script.
    :ivar legends: for each layer, a legend for each of its groups of frames.
    :ivar settings: what assets/map.js reads, as JSON.
    """

    size: list[float]
    picture: str
    outline: str
    coasts: str
    borders: str
    guides: list[str]
    guide_labels: list[overlays.Label]
    hot_spots: list[overlays.HotSpot]
    districts: list[tuple[str, str]]
    landmarks: list[overlays.Label]
    place: str
    is_wide: bool
    axis_titles: list[str]
    types: list[str]
    sliders: list[Slider]
    legends: dict[str, list[Legend]]
    has_tiles: bool
    settings: dict[str, object]


class ResidualMap(NamedTuple):
    """A picture of Pearson's residuals in coarse cells, with the window's outline."""

    size: list[float]
    picture: str
    outline: str
    legend: Legend


def make_map(subject: Subject, *, street_map: bool) -> Map:
    """Return the map. It has tiles if they are wanted and the window has a place on them."""
    domain = subject.domain
    stretch = aspect_of(domain)
    has_tiles = street_map and StreetView.suits(domain, subject.outline)
    view = StreetView(domain, subject.outline) if has_tiles else View(domain, stretch)
    frames = make_frames(subject, view)
    types = []
    if subject.type_names:
        types = ["All types", *(subject.type_names[index] for index in subject.shown_types)]
    thresholds = subject.thresholds[subject.shown_types]
    if types:
        thresholds = np.r_[np.nan, thresholds]
    scales = _legends(subject, frames, thresholds)
    settings = {
        "frames": pack(frames),
        "size": view.size.tolist(),
        "placement": view.placement,
        "unit": f"events {subject.unit.text}",
        "thresholds": [words.number(rate) for rate in thresholds],
        "scales": {
            layer: {
                "colours": each[0].colours.tolist(),
                "breaks": [legend.breaks.tolist() for legend in each],
            }
            for layer, each in scales.items()
        },
        "tiles": TILE_SERVER if has_tiles else None,
        **_places(subject, view, *frames.shape[-2:], has_scale=stretch is not None),
    }
    guides, guide_labels = overlays.guides(subject, view)
    coasts, borders = overlays.outlines(subject, view)
    return Map(
        size=view.size.tolist(),
        picture=scales["rate"][0].paint(frames[(0,) * (frames.ndim - 2)]),
        outline=view.paths([subject.outline])[0],
        coasts=coasts,
        borders=borders,
        guides=guides,
        guide_labels=guide_labels,
        hot_spots=overlays.hot_spots(subject, view),
        districts=overlays.districts(subject, view),
        landmarks=overlays.landmarks(subject, view),
        place=describe_place(domain),
        is_wide=is_wide(domain),
        axis_titles=[axis_title(axis) for axis in domain.axes[:2]] if domain.crs is None else [],
        types=types,
        sliders=[
            Slider(
                words.axis_name(domain.axes[axis]), ["Average of all", *subject.step_labels(axis)]
            )
            for axis in range(2, domain.dim)
        ],
        legends=scales,
        has_tiles=has_tiles,
        settings=settings,
    )


def _legends(subject: Subject, frames: Array, thresholds: Array) -> dict[str, list[Legend]]:
    """
    Return each layer's legends, in the order that `legendOf` in assets/map.js expects.

    All the steps of a type share a scale of rates, so that they can be compared. Their average,
    whose peaks are lower, has its own.
    """
    unit = f"events {subject.unit.text}"
    groups = []
    for rates in frames[0]:
        overview = rates[(0,) * len(subject.later_dims)]
        groups += [overview, rates] if subject.later_dims else [overview]
    return {
        "rate": [legends.rate_legend(f"Estimated {unit}", rates) for rates in groups],
        "uncertainty": [legends.uncertainty_legend()],
        "exceedance": [
            legends.probability_legend(f"Chance that the rate is above {words.number(rate)} {unit}")
            for rate in thresholds
        ],
    }


def make_residual_map(subject: Subject) -> ResidualMap | None:
    """Return the map of residuals, or None if the events are too few or the rate too sharp."""
    domain = subject.domain
    num_cells = min(subject.observed.sum() / _EVENTS_PER_CELL, _MAX_CELLS)
    if num_cells < _MIN_CELLS:
        return None
    view = View(domain, aspect_of(domain))
    shape = np.ceil(view.size * math.sqrt(num_cells / view.size.prod())).astype(int).tolist()
    counts = subject.counts(shape + [1] * (domain.dim - 2))
    if counts is None:
        return None
    observed, expected = np.reshape(counts, (2, *shape))
    # One event where almost none is expected is no misfit worth a colour.
    residuals = (observed - expected) / np.sqrt(np.maximum(expected, 1))
    legend = legends.residual_legend()
    picture = legend.paint(view.pixels(residuals.T))
    return ResidualMap(view.size.tolist(), picture, view.paths([subject.outline])[0], legend)


def _places(
    subject: Subject, view: View, num_rows: int, num_columns: int, *, has_scale: bool
) -> dict[str, object]:
    """Return the settings by which the page names a place and measures a length."""
    domain = subject.domain
    if domain.crs is not None:
        # Points on the unit sphere can be interpolated across the antimeridian and the poles.
        shares = np.linspace(0, 1, _NUM_KNOTS)
        knots = np.stack(np.meshgrid(shares, shares), axis=-1).reshape(-1, 2) * view.size
        east, north = np.radians(transform(view.to_domain(knots), domain.crs, DEGREES)).T
        points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
        sphere = [None if np.isnan(point).any() else point.tolist() for point in points.round(9)]
        return {"sphere": sphere}
    centres = view.pixel_centres(num_rows, num_columns)
    x, y = domain.axes[:2]
    width, height = domain.bounds.extent[:2]
    # A unit such as "100 m" is a multiple of a plain one.
    multiple = re.fullmatch(r"([1-9]\d*) (\D+)", x.unit)
    factor, unit = multiple.groups() if multiple else (1, x.unit)
    has_scale = has_scale and x.unit not in (EAST, NORTH)
    return {
        "columns": [words.named_value(x, value, width / num_columns) for value in centres[0, :, 0]],
        "rows": [words.named_value(y, value, height / num_rows) for value in centres[:, 0, 1]],
        "length": float(factor) * width / view.size[0] if has_scale else None,
        "lengthUnit": unit,
    }
