"""The tables of hot spots, districts and types."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from .._core.checks import Array
from . import words
from .subject import Subject

# So many hot spots are listed, and numbered on the map.
NUM_LISTED_HOT_SPOTS = 10
_MAX_ROWS = 500
# A district with less than this share in the window is said to be cut by it.
_WHOLE = 0.995
# A landmark is near a place within this share of the window's diagonal.
_NEAR = 0.05


class Table(NamedTuple):
    """
    A table of texts.

    :ivar num_labels: how many of its first columns are words. The rest are numbers.
    :ivar num_omitted: how many further rows are left out.
    """

    header: list[str]
    rows: list[list[str]]
    num_labels: int
    num_omitted: int


def _table(rows: list[dict[str, str]], num_numbers: int, num_rows: int) -> Table:
    header = list(rows[0])
    cells = [list(row.values()) for row in rows]
    return Table(header, cells, len(header) - num_numbers, num_rows - len(rows))


def describe_point(subject: Subject, point: Array) -> str:
    """Return a point [2] in words, with the district that holds it and a landmark near it."""
    hints = []
    if subject.districts is not None:
        holds = shapely.intersects_xy(subject.districts["geometry"].to_numpy(), *point)
        hints += [f"in {name}" for name in subject.districts["name"][holds][:1]]
    extent = subject.domain.bounds.extent[:2]
    distances = {
        name: np.linalg.norm(points - point, axis=1).min(initial=np.inf)
        for name, points in subject.landmarks.items()
    }
    if min(distances.values(), default=np.inf) < _NEAR * np.linalg.norm(extent):
        hints.append(f"near {min(distances, key=distances.__getitem__)}")
    text = words.location(subject.domain, point)
    return f"{text} ({', '.join(hints)})" if hints else text


def hot_spot_table(subject: Subject) -> Table | None:
    """Return the table of the first hot spots, or None if there are none."""
    if subject.hot_spots is None or subject.hot_spots.empty:
        return None
    records = subject.hot_spots.head(NUM_LISTED_HOT_SPOTS).to_dict("records")
    rows = [_hot_spot_row(subject, rank, spot) for rank, spot in enumerate(records, 1)]
    return _table(rows, 2 if subject.domain.dim == 1 else 3, len(subject.hot_spots))


def _hot_spot_row(subject: Subject, rank: int, spot: dict[str, Any]) -> dict[str, str]:
    domain = subject.domain
    shape = spot["geometry"]
    row = {"No.": str(rank)}
    if subject.type_names:
        row["Type"] = str(spot["type"])
    if domain.dim == 1:
        row["Where"] = words.interval_on(domain.axes[0], shape.bounds[0], shape.bounds[2])
    else:
        row["Where"] = describe_point(subject, shapely.get_coordinates(shape.point_on_surface())[0])
        if subject.later_dims:
            steps = enumerate(subject.step_of(spot), 2)
            heading = "When" if all(axis.is_time for axis in domain.axes[2:]) else "At"
            row[heading] = ", ".join(subject.step_labels(axis)[step] for axis, step in steps)
        row[f"Area in {subject.area_unit}"] = words.number(subject.shown_area(spot["area"]))
    row[f"Highest rate {subject.unit.text}"] = words.number(subject.unit.factor * spot["peak"])
    row["Estimated events"] = words.count(spot["expected"])
    return row


def district_table(subject: Subject) -> Table | None:
    """Return the table of districts, from the one with most events down, or None without any."""
    districts = subject.districts
    if districts is None or districts.empty:
        return None
    rows = []
    ordered = districts.sort_values("expected", ascending=False, kind="stable")
    for district in ordered.head(_MAX_ROWS).to_dict("records"):
        share = district["share_in_window"]
        row = {"District": str(district["name"])}
        if share < _WHOLE:
            row["District"] += f" ({words.percent(share)} of it was studied)"
        if "type" in district:
            row["Type"] = str(district["type"])
        row["Recorded"] = words.count(district["observed"])
        row["Estimated"] = words.count(district["expected"])
        row["Likely range"] = " to ".join(words.count(district[end]) for end in ("lower", "upper"))
        rows.append(row)
    return _table(rows, 3, len(districts))


def type_table(subject: Subject) -> Table | None:
    """Return the table of types, from the commonest down, or None for a model without types."""
    if not subject.type_names:
        return None
    rows = [
        {
            "Type": subject.type_names[index],
            "Recorded": words.count(subject.observed[index]),
            "Share": words.percent(subject.observed[index] / max(subject.observed.sum(), 1)),
            "Estimated": words.count(subject.expected[index]),
        }
        for index in np.argsort(-subject.observed, kind="stable")[:_MAX_ROWS]
    ]
    return _table(rows, 3, len(subject.type_names))
