"""Opening a source of events that is no delimited text."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
import shapely

from ..._core.checks import Array
from ...domains.crs import DEGREES
from .choice import choose_table
from .contents import Source, list_tables
from .features import Cells, Features, Table
from .layer import Layer, Records, Sheet

# The largest sizes of a longitude, which may run from 0 to 360, and of a latitude.
_MAX_DEGREES = [360, 90]
# The share of the points that may lie beyond those, as slips do, in a file of degrees.
_MAX_SHARE_OF_SLIPS = 0.05


def open_source(
    source: Source, layer: str | None, encoding: str | None, accepts: Callable[[list[str]], bool]
) -> Layer | Sheet | None:
    """
    Return the table of events in a file or frame, or None if it is a file of delimited text.

    :param layer: the name of a layer, sheet or member. By default the first is taken that holds
        points or is accepted.
    :param accepts: says whether some titles, or the cells of a row, name the wanted columns.
    """
    entries = list_tables(source, encoding, "Points")
    if entries is None:
        if layer is not None:
            raise ValueError(f"{source} is plain text, and has no layers. Leave out `layer`.")
        return None

    def suits(table: Table) -> bool:
        if isinstance(table, Cells):
            return any(map(accepts, filter(any, table.first_rows())))
        return table.dimensions() == {0} or accepts(table.titles)

    label = "a frame" if isinstance(source, pd.DataFrame | pd.Series) else str(source)
    table, cautions = choose_table(entries, layer, suits, label=label, argument="layer")
    if isinstance(table, Cells):
        return Sheet(table.open, cautions + table.cautions)
    crs = DEGREES if table.may_be_degrees and _can_be_degrees(table) else table.crs
    read = functools.partial(_read_records, table)
    return Layer(table.titles, table.has_shapes, read, crs, cautions + table.cautions)


def _can_be_degrees(features: Features) -> bool:
    """Return whether nearly all the coordinates are small enough to be degrees."""
    num_points = 0
    num_beyond = 0
    for batch in features.read([], True):
        points = shapely.get_coordinates(batch.shapes)
        num_points += len(points)
        num_beyond += (np.abs(points) > _MAX_DEGREES).any(axis=1).sum()
    return num_beyond <= _MAX_SHARE_OF_SLIPS * num_points


def _read_records(features: Features, titles: Sequence[str], with_points: bool) -> Records:
    """Return some columns, with a row for each point if the points are wanted."""
    titles = list(dict.fromkeys(titles))
    with_points = with_points and features.has_shapes
    tables = []
    points = [np.empty((0, 2))]
    first = 1
    for attributes, shapes in features.read(titles, with_points):
        table = attributes.set_axis(pd.RangeIndex(first, first + len(attributes)))
        if shapes is not None:
            coordinates, rows = _points_of(shapes, first, features.label)
            points.append(coordinates)
            table = table if len(rows) == len(table) else table.iloc[rows]
        tables.append(table)
        first += len(attributes)
    whole = pd.concat(tables) if tables else pd.DataFrame(columns=titles)
    return Records(whole, np.concatenate(points) if with_points else None)


def _points_of(shapes: Array, first: int, label: str) -> tuple[Array, Array]:
    """
    Return the points [N, 2] in shapes, and the shape [N] of each. An empty shape gives NaN.

    :param first: the number of the first shape, for messages.
    """
    extended = np.flatnonzero(shapely.get_dimensions(shapes) > 0)
    extended = extended[~shapely.is_empty(shapes[extended])]
    if extended.size:
        raise ValueError(
            f"Feature {first + extended[0]} of {label} is a {shapes[extended[0]].geom_type}, and "
            "events must be points. Polygons that bound the events belong in `window`."
        )
    coordinates, owners = shapely.get_coordinates(shapes, return_index=True)
    counts = np.bincount(owners, minlength=len(shapes))
    rows = np.repeat(np.arange(len(shapes)), np.maximum(counts, 1))
    points = np.full((len(rows), 2), np.nan)
    points[counts[rows] > 0] = coordinates
    points[~np.isfinite(points).all(axis=1)] = np.nan
    return points, rows
