"""Reading polygons, such as a window or districts, and choosing some of them."""

import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from ..._core.checks import Array
from ..files import as_existing
from .choice import choose_table, list_names, suggestion
from .contents import Entry, list_tables, text_cells
from .features import Features, Table
from .stored import Refusal, Stored
from .wkt import find_wkt


class Polygons(NamedTuple):
    """
    Features that have an area, as their file has them: neither repaired nor united.

    :ivar shapes: a flat shapely geometry [N] for each.
    :ivar attributes: a row for each. The index is the feature's number, counted from 1.
    :ivar crs: their coordinate system as `as_crs` gives it, if the source states one.
    :ivar cautions: what was assumed or left out.
    :ivar may_be_degrees: whether they come from GeoJSON that states no system, and so are meant to
        be in degrees, and their coordinates are small enough for that.
    """

    shapes: Array
    attributes: pd.DataFrame
    crs: str | None
    cautions: tuple[str, ...]
    may_be_degrees: bool


def read_polygons(
    source: object,
    name: str,
    *,
    layer: str | None = None,
    where: Mapping[str, object] | None = None,
) -> Polygons:
    """
    Return the polygons in a file, a GeoDataFrame or a GeoSeries.

    :param name: the user's argument. Messages call the others `{name}_layer` and `{name}_where`.
    :param layer: the name of a layer, sheet or member. By default the first with polygons.
    :param where: the value, or a list of the values, that each of some columns must have.
    """
    features, cautions = _open(source, name, layer)
    batches = list(features.read(features.titles, True))
    if not batches:
        raise _no_polygons(features.label, name)
    attributes = pd.concat([batch.attributes for batch in batches])
    attributes.index = pd.RangeIndex(1, len(attributes) + 1)
    shapes = np.concatenate([batch.shapes for batch in batches])

    is_chosen = _select(attributes, where, features.label, f"{name}_where")
    has_area = (shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)
    is_kept = is_chosen & has_area
    if not is_kept.any():
        label = features.label
        raise _no_polygons(f"what `{name}_where` chooses of {label}" if where else label, name)
    left_out = attributes.index[is_chosen & ~has_area]
    if len(left_out):
        cautions += (
            f"Left out the features of {features.label} that are no polygons: {len(left_out):,}, "
            f"of which the first is number {left_out[0]}.",
        )
    shapes = shapely.force_2d(shapes[is_kept])
    is_small = bool((np.abs(shapely.total_bounds(shapes)) <= [360, 90.001, 360, 90.001]).all())
    return Polygons(
        shapes,
        attributes[is_kept],
        features.crs,
        cautions + features.cautions,
        features.may_be_degrees and is_small,
    )


def _no_polygons(label: str, name: str) -> Refusal:
    return Refusal(
        f"`{name}` needs polygons, and there are none in {label}. Give a shapefile, a GeoPackage, "
        "GeoJSON, GeoParquet or WKT that holds areas, and not their outlines."
    )


def _open(source: object, name: str, layer: str | None) -> tuple[Features, tuple[str, ...]]:
    """Return the chosen table of a source with its shapes, and any caution about the choice."""
    if isinstance(source, pd.DataFrame | pd.Series):
        label = f"the {type(source).__name__}"
        entries = list_tables(source, None, "Polygons") or []
    else:
        path = as_existing(source, name)
        label = str(path)
        listed = list_tables(path, None, "Polygons")
        entries = [Entry((), lambda: text_cells(Stored(path), None))] if listed is None else listed

    def suits(table: Table) -> bool:
        return 2 in _with_shapes(table, name).dimensions()

    table, cautions = choose_table(entries, layer, suits, label=label, argument=f"{name}_layer")
    return _with_shapes(table, name), cautions


def _with_shapes(table: Table, name: str) -> Features:
    """Return a table as features, with a column of WKT for its geometry if it has no other."""
    if isinstance(table, Features) and table.has_shapes:
        return table
    features = find_wkt(table)
    if features is None:
        raise _no_polygons(table.label, name)
    return features


def _select(attributes: pd.DataFrame, where: object, label: str, argument: str) -> Array:
    """Return which rows [N] have, in each column of `where`, one of its values."""
    is_chosen = np.ones(len(attributes), bool)
    if where is None:
        return is_chosen
    if not isinstance(where, Mapping):
        raise TypeError(
            f'`{argument}` must map a column to a value or a list of them, as {{"name": "Leeds"}} '
            f"does; got {type(where).__name__}."
        )
    for key, values in where.items():
        title = _find_title(list(attributes.columns), str(key), label, argument)
        is_several = isinstance(values, Iterable) and not isinstance(values, str)
        has_value = np.zeros(len(attributes), bool)
        for value in values if is_several else [values]:
            has_value |= _rows_with(attributes[title], value, label, argument)
        is_chosen &= has_value
    if not is_chosen.any():
        raise ValueError(f"No feature of {label} meets all of `{argument}`. Ask for less.")
    return is_chosen


def _find_title(titles: list[str], name: str, label: str, argument: str) -> str:
    """Return the title that is a name, or else the only one that is so in another case."""
    matches = [title for title in titles if title.strip().casefold() == name.strip().casefold()]
    if name in titles or len(matches) == 1:
        return name if name in titles else matches[0]
    raise ValueError(
        f"`{argument}` names the column {name!r}, but {label} has "
        f"{list_names(titles) or 'no columns'}.{suggestion(name, titles)}"
    )


def _rows_with(column: pd.Series, value: object, label: str, argument: str) -> Array:
    """Return which rows [N] have a value: as it is written, or else in any case or as a number."""
    texts = column.astype(object).map(str, na_action="ignore").fillna("").astype(object)
    wanted = str(value)
    is_equal = texts == wanted
    if not is_equal.any():
        is_equal = texts.str.strip().str.casefold() == wanted.strip().casefold()
    if not is_equal.any() and re.fullmatch(r"[-+]?\d{1,15}(\.\d*)?", wanted.strip()):
        is_equal = pd.to_numeric(texts, errors="coerce") == float(wanted)
    if not is_equal.any():
        known = texts.unique().tolist()
        hint = suggestion(wanted, known) or f" It has {list_names(known)}."
        raise ValueError(
            f"`{argument}` asks for {value!r}, which is not in the column {column.name!r} of "
            f"{label}.{hint}"
        )
    return is_equal.to_numpy(bool)
