"""Parsing a column in which each cell holds a whole point."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from ..._core.arrays import row_slices
from ..._core.checks import Array
from ...domains.crs import DEGREES, as_crs
from .degrees import are_swapped, can_be_degrees
from .names import Kind, order_in_title
from .numbers import MISSING_WORDS, holds_numbers

_NUMBER = r"[-+]?(?:\d{1,20}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?"
_FRACTION = r"[-+]?\d{1,20}[.,]\d{1,30}"
# How shapes begin in WKT, and in the hexadecimal WKB that databases export.
_WKT = re.compile(
    r"(?i)(?:SRID=(\d+);\s*)?((?:MULTI)?(?:POINT|POLYGON|LINESTRING)[ ZM]*(?:\(|EMPTY))"
)
_WKB = re.compile(r"0[01](?:0[1-6]0000|[028A]0000)[0-9A-Fa-f]{34}")
_GEOJSON = re.compile(r"""\{.*["']coordinates["']""", re.DOTALL)
# A point in GeoJSON, and R's way to write one. Both have x first.
_ORDERED_PAIR = re.compile(
    rf"""(?:^c\(|["']coordinates["']\s*:\s*\[)\s*({_NUMBER})\s*,\s*({_NUMBER})"""
)
_LABELLED_PAIR = re.compile(
    rf"""(?is)(?=.*\b(?:longitude|long?|lng)["']?\s*[:=]\s*["']?({_NUMBER}))"""
    rf"""(?=.*\b(?:latitude|lat)["']?\s*[:=]\s*["']?({_NUMBER}))"""
)
# Two numbers in brackets, which may follow an address, two fractions, and any two numbers.
_BRACKETED_PAIR = re.compile(rf"[(\[]\s*({_NUMBER})°?(?:\s*[,;]\s*|\s+)({_NUMBER})°?\s*[)\]]$")
_FRACTIONS = re.compile(rf"[(\[]?({_FRACTION})°?(?:\s*[,;]\s*|\s+)({_FRACTION})°?[)\]]?$")
_BARE_PAIR = re.compile(rf"({_NUMBER})°?(?:\s*[,;]\s*|\s+)({_NUMBER})°?$")
# The cells by which a column is judged.
_NUM_JUDGED = 100
_CELLS_PER_CHUNK = 2**16


class Points(NamedTuple):
    """
    The points of a geometry or of a column.

    :ivar values: x and y [N, 2], with NaN for what is missing.
    :ivar crs: their coordinate system, if it is stated.
    :ivar kind: what else shows them to be.
    :ivar cautions: what was assumed about them.
    :ivar is_kind_guessed: whether only their values show them to be degrees.
    """

    values: Array
    crs: str | None = None
    kind: Kind = "plain"
    cautions: tuple[str, ...] = ()
    is_kind_guessed: bool = False


def holds_points(cells: pd.Series) -> bool:
    """Return whether most of the first filled cells of a column are shapes or pairs of numbers."""
    filled = cells[~cells.isin(MISSING_WORDS)].iloc[:_NUM_JUDGED]
    starts = _WKT, _WKB, _GEOJSON, _ORDERED_PAIR, _LABELLED_PAIR, _FRACTIONS
    num_points = sum(
        any(start.match(text) for start in starts) or bool(_BRACKETED_PAIR.search(text))
        for text in map(_tidy, filled)
    )
    return 2 * num_points > len(filled) and not holds_numbers(filled)


def parse_points(cells: pd.Series, title: str) -> Points:
    """Return the points in a column of text. Refuse other shapes."""
    values = np.full((len(cells), 2), np.nan)
    is_bare = np.zeros(len(cells), bool)
    systems: set[int] = set()
    for chunk in row_slices(len(cells), _CELLS_PER_CHUNK):
        codes, distinct = pd.factorize(cells.iloc[chunk])
        texts = [_tidy(text) for text in np.asarray(distinct, object)]
        points, own_systems = _parse_shapes(texts, title)
        systems |= own_systems
        lacks_order = np.zeros(len(texts), bool)
        for index in np.flatnonzero(np.isnan(points[:, 0])):
            points[index], lacks_order[index] = _parse_pair(texts[index])
        values[chunk] = points[codes]
        is_bare[chunk] = lacks_order[codes]
    values[~np.isfinite(values).all(axis=1)] = np.nan
    if len(systems) > 1:
        raise ValueError(
            f"The column {title!r} mixes the systems {sorted(systems)}. Give all points in one."
        )
    if is_bare.any():
        bare = _in_order(values[is_bare], title)
        values[is_bare] = bare.values
        return bare._replace(values=values)
    if systems:
        return Points(values, as_crs(systems.pop(), f"SRID in {title!r}"))
    example = _tidy(cells.iloc[np.argmax(np.isfinite(values[:, 0]))])
    if _GEOJSON.match(example) and can_be_degrees(values):
        return Points(values, DEGREES)
    name = order_in_title(title)
    is_labelled = _LABELLED_PAIR.match(example)
    return Points(values, kind="degrees" if is_labelled else name.kind if name else "plain")


def _tidy(text: str) -> str:
    return text.replace("\u2212", "-")


def _parse_shapes(texts: list[str], title: str) -> tuple[Array, set[int]]:
    """Return the points [N, 2] in WKT or WKB, or NaN for other texts, and any codes of systems."""
    matches = [_WKT.match(text) for text in texts]
    wkt = [match and match.string[match.start(2) :] for match in matches]
    wkb = [text if _WKB.match(text) else None for text in texts]
    with np.errstate(invalid="ignore"):
        shapes = shapely.from_wkt(np.array(wkt, object), on_invalid="ignore")
        binary = shapely.from_wkb(np.array(wkb, object), on_invalid="ignore")
    shapes = np.where(shapely.is_missing(shapes), binary, shapes)
    systems = {int(match[1]) for match in matches if match and match[1]}
    systems.update(shapely.get_srid(binary).tolist())
    counts = shapely.get_num_coordinates(shapes)
    others = [texts[index] for index in np.flatnonzero(counts > 1)]
    others += [text for text in texts if re.match(r"(?s)\{.*(Polygon|LineString|MultiPoint)", text)]
    if others:
        raise ValueError(
            f"The column {title!r} holds {others[0][:40]!r}, and each event must be one point. "
            "Polygons that bound the events belong in `window`."
        )
    points = np.full((len(texts), 2), np.nan)
    points[counts == 1] = shapely.get_coordinates(shapes)
    return points, systems - {-1, 0}


def _parse_pair(text: str) -> tuple[list[float], bool]:
    """Return the two numbers in a text, or NaN, and whether it leaves their order open."""
    ordered = _ORDERED_PAIR.search(text) or _LABELLED_PAIR.match(text)
    match = ordered or _FRACTIONS.match(text) or _BARE_PAIR.match(text)
    if match is None and not _WKT.match(text):
        match = _BRACKETED_PAIR.search(text)
    if match is None:
        return [np.nan, np.nan], False
    return [float(number.replace(",", ".")) for number in match.groups()], ordered is None


def _in_order(pairs: Array, title: str) -> Points:
    """Return pairs [N, 2] as x and y, in the order that their values or else their title shows."""
    name = order_in_title(title)
    reverse = pairs[:, ::-1]
    if name is not None and name.kind != "degrees":
        return Points(reverse if name.axis else pairs, kind=name.kind)
    if are_swapped(pairs):
        return Points(reverse, kind="degrees")
    if are_swapped(reverse):
        return Points(pairs, kind="degrees")
    if name is not None:
        return Points(reverse if name.axis else pairs, kind="degrees")
    if not can_be_degrees(reverse):
        return Points(pairs)
    caution = (
        f"The cells of {title!r} were taken as (latitude, longitude). If they are the other way "
        "round, rename the column to 'lon_lat', or to 'x_y' for a plane."
    )
    return Points(reverse, kind="degrees", cautions=(caution,))
