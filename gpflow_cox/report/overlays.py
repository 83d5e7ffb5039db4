"""The lines and labels that are drawn over a map."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from .._core.checks import Array
from ..plotting import geography
from .subject import Subject
from .tables import NUM_LISTED_HOT_SPOTS
from .ticks import axis_ticks
from .view import View

# The labels of so many meridians fit side by side on a phone.
_MAX_GUIDES = 5
# More would slow the page, and could not be told apart.
_MAX_HOT_SPOTS = 2000
_MAX_LANDMARKS = 1000
# With more points than this, the landmarks are named only when they are pointed at.
_MAX_LABELLED = 30
# The corners of the room that a landmark and its name take, in shares of the picture from it.
_LANDMARK_BOX = ((-0.03, -0.02), (0.2, 0.05))


class Label(NamedTuple):
    """A text, at shares of the picture's width and height from its upper left corner."""

    x: float
    y: float
    text: str
    style: str = ""


class HotSpot(NamedTuple):
    """
    The outline of a hot spot, with its number if the table lists it.

    :ivar frame: the index of the type and of each later axis of the map to which it belongs.
    """

    path: str
    frame: list[int]
    label: Label | None


def _label(view: View, point: Array, text: str, style: str = "") -> Label:
    x, y = view.to_picture(np.reshape(point, (1, 2)))[0] / view.size
    return Label(x, y, text, style)


def guides(subject: Subject, view: View) -> tuple[list[str], list[Label]]:
    """Return the paths of lines at round coordinates, and their labels."""
    box = subject.domain.bounds
    lines = []
    labels = []
    if subject.domain.crs is not None:
        for line in geography.graticule(subject.domain, _MAX_GUIDES):
            lines.append(shapely.MultiLineString(line.pieces))
            style = "below" if line.is_meridian else "beside"
            labels.append(_label(view, line.pieces[0][0], line.label, style))
        return view.paths(lines), [label for label in labels if math.isfinite(label.x)]
    for axis, style in enumerate(["below", "beside"]):
        for share, text in axis_ticks(subject.domain, axis):
            ends = np.array([box.lower[:2], box.upper[:2]])
            ends[:, axis] = box.lower[axis] + share * box.extent[axis]
            lines.append(shapely.LineString(ends))
            labels.append(_label(view, ends[0], text, style))
    return view.paths(lines), labels


def outlines(subject: Subject, view: View) -> list[str]:
    """Return the path of the coasts and that of the borders. They are empty on a small map."""
    return view.paths(list(map(shapely.MultiLineString, geography.outlines(subject.domain))))


def hot_spots(subject: Subject, view: View) -> list[HotSpot]:
    """Return the outlines of the most important hot spots."""
    if subject.hot_spots is None:
        return []
    records = subject.hot_spots.head(_MAX_HOT_SPOTS).to_dict("records")
    paths = view.paths([spot["geometry"] for spot in records])
    names = [subject.type_names[index] for index in subject.shown_types if subject.type_names]
    # The first frame on each axis is the overview.
    type_frames = {name: frame for frame, name in enumerate(names, 1)}
    marks = landmarks(subject, view)
    spots = []
    for rank, (spot, path) in enumerate(zip(records, paths, strict=True), 1):
        frame = [type_frames.get(str(spot.get("type")), 0)]
        frame += [step + 1 for step in subject.step_of(spot)]
        label = None
        if rank <= NUM_LISTED_HOT_SPOTS:
            label = _rank_label(view, spot["geometry"], str(rank), marks)
        spots.append(HotSpot(path, frame, label))
    return spots


def _rank_label(view: View, shape: shapely.Geometry, text: str, marks: list[Label]) -> Label:
    """Return a label that stands on a shape, or hangs under it if a landmark is in the way."""
    vertices = shapely.get_coordinates(shape)
    top = _label(view, vertices[vertices[:, 1].argmax()], text)
    gaps = np.reshape([(top.x - mark.x, top.y - mark.y) for mark in marks], (-1, 2))
    if np.all((gaps > _LANDMARK_BOX[0]) & (gaps < _LANDMARK_BOX[1]), axis=1).any():
        return _label(view, vertices[vertices[:, 1].argmin()], text, "under")
    return top


def districts(subject: Subject, view: View) -> list[tuple[str, str]]:
    """Return the name and the path of each district, as far as it lies in the window."""
    if subject.districts is None:
        return []
    # With types, a district has a row for each.
    table = subject.districts
    is_repeat = table.assign(shape=shapely.to_wkb(table["geometry"])).duplicated(["name", "shape"])
    table = table[~is_repeat]
    shapes = shapely.intersection(shapely.make_valid(table["geometry"].to_numpy()), subject.outline)
    return list(zip(map(str, table["name"]), view.paths(list(shapes)), strict=True))


def landmarks(subject: Subject, view: View) -> list[Label]:
    """Return the landmarks on the picture. They have the style "quiet" if they are many."""
    named = [(name, point) for name, points in subject.landmarks.items() for point in points]
    labels = [_label(view, point, name) for name, point in named]
    labels = [label for label in labels if 0 <= label.x <= 1 and 0 <= label.y <= 1]
    style = "quiet" if len(labels) > _MAX_LABELLED else ""
    return [label._replace(style=style) for label in labels[:_MAX_LANDMARKS]]
