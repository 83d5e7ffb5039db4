"""Reading and writing GeoJSON, by the standard library."""

import contextlib
import functools
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ..._core.checks import Array
from ...domains.crs import DEGREES, as_crs
from .. import limits
from .features import Batch, Features, object_array
from .plain_text import decode
from .stored import Refusal, Stored, reading, whole

# What may stand round a document: white space, the mark of a sequence, and lines of comment.
_GAP = re.compile(r"\s*(?:(?://|```).*(?:\n|\Z)\s*)*")
# How a file of GeoJSON begins.
START = _GAP.pattern + r'(\[\s*)?\{\s*"'
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'[]{}"'))


def open_geojson(file: Stored, encoding: str | None, expected: str) -> Features:
    """
    Return the features of a collection, of a list or sequence of them, or of one feature or shape.

    :param expected: "Points" or "Polygons", for messages.
    """
    text, cautions = decode(whole(file.open, str(file)), encoding, str(file))
    with _parsing(file, expected):
        documents = _parse(text)
        records = [record for document in documents for record in _features_in(document)]
        geometries = [_geometry_of(record) for record in records]
        properties = [dict(record.get("properties") or {}) for record in records]
        collection = documents[0] if isinstance(documents[0], dict) else {}
        stated_crs = _stated_crs(collection.get("crs"))

    @functools.cache
    def all_shapes() -> Array:
        with _parsing(file, expected):
            return _shapes(geometries)

    def read(titles: Sequence[str], with_shapes: bool) -> Iterator[Batch]:
        columns = {title: _as_column([row.get(title) for row in properties]) for title in titles}
        attributes = pd.DataFrame(columns, pd.RangeIndex(len(properties)))
        if geometries:
            yield Batch(attributes, all_shapes() if with_shapes else None)

    return Features(
        str(file),
        list(dict.fromkeys(itertools.chain.from_iterable(properties))),
        True,
        read,
        may_be_degrees=stated_crs is None,
        cautions=cautions,
    ).with_crs(stated_crs)


@contextlib.contextmanager
def _parsing(file: Stored, expected: str) -> Iterator[None]:
    """Turn the errors that come of a wrong structure into one that says what is wanted."""
    faults = AttributeError, LookupError, TypeError, ValueError, shapely.errors.ShapelyError
    with reading(str(file), "GeoJSON"):
        try:
            yield
        except faults as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            raise Refusal(
                f"{file} is not GeoJSON of {expected.lower()} ({reason}). Give a "
                f"FeatureCollection of {expected}."
            ) from None


def _parse(text: str) -> list[Any]:
    """Return the JSON documents in a text: one, or one on each line."""
    if _depth(text) > limits.MAX_JSON_DEPTH:
        raise ValueError(f"it is nested more than {limits.MAX_JSON_DEPTH} deep")
    decoder = json.JSONDecoder(strict=False)
    documents = []
    position = _skip_gap(text, 0)
    while position < len(text):
        document, end = decoder.raw_decode(text, position)
        documents.append(document)
        position = _skip_gap(text, end)
    return documents


def _skip_gap(text: str, position: int) -> int:
    gap = _GAP.match(text, position)
    return gap.end() if gap else position


def _depth(text: str) -> int:
    """Return how deeply the brackets of JSON are nested, leaving out those in strings."""
    unescaped = text.encode("ascii", "ignore").replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), np.uint8)
    is_quote = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(is_quote) | is_quote)]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(2 * opens.astype(np.int8) - 1, dtype=np.int32).max(initial=0))


def _features_in(document: Any) -> list[Any]:
    """Return the features of a collection or a list, and of any that it holds."""
    members = document.get("features") if isinstance(document, dict) else document
    if members is None:
        return [document]
    if not isinstance(members, list):
        raise ValueError(f"it has {str(members)[:40]!r} in the place of a feature")
    return [feature for member in members for feature in _features_in(member)]


def _geometry_of(record: Any) -> Any:
    """Return the geometry of a feature, or the record if it is a geometry itself."""
    if record.get("type") == "Feature" or "geometry" in record:
        return record["geometry"]
    if record["type"] == "Topology":
        raise ValueError("it is TopoJSON")
    return record


def _stated_crs(member: Any) -> object:
    """Return the name or code in a `crs` member. A link in it is never followed."""
    if not isinstance(member, dict):
        return member
    properties = member.get("properties") or {}
    return properties.get("name") or properties.get("code") or properties.get("urn") or str(member)


def _as_column(values: list[Any]) -> pd.Series:
    """Return a property as numbers if all of its values are of one such type, or else as text."""
    types = set(map(type, values)) - {type(None)}
    if types == {float}:
        return pd.Series(values, dtype=float)
    if types == {int} and all(abs(value or 0) < 2**63 for value in values):
        return pd.Series(pd.array(values, "Int64"))
    return pd.Series([None if value is None else str(value) for value in values], dtype=object)


def _shapes(geometries: list[Any]) -> Array:
    """Return the shapes of geometries. Points are made all at once, which is far quicker."""
    is_point = np.array([bool(g) and g["type"] == "Point" for g in geometries], bool)
    points = itertools.compress(geometries, is_point)
    others = itertools.compress(geometries, ~is_point)
    shapes = np.empty(len(geometries), object)
    shapes[is_point] = _points([point.get("coordinates") for point in points])
    shapes[~is_point] = object_array([_shape(geometry) for geometry in others])
    return shapes


def _shape(geometry: Any) -> shapely.Geometry | None:
    if not geometry:
        return None
    if geometry["type"] == "MultiPoint":
        positions = geometry.get("coordinates")
        return shapely.multipoints(_points(positions)) if positions else None
    return shapely.geometry.shape(geometry)


def _points(positions: list[Any]) -> Array:
    """Return a point for each position, with NaN for a coordinate that is missing or no number."""
    pairs = [[*(position or ()), None, None][:2] for position in positions]
    numbers = [
        value if type(value) is float else _as_number(value) for pair in pairs for value in pair
    ]
    with np.errstate(invalid="ignore"):
        return shapely.points(np.reshape(numbers, (-1, 2)))


def _as_number(value: object) -> float:
    """Return a coordinate, which some programs write as text and even with a decimal comma."""
    try:
        return float(str(value).replace(",", ".").replace("\u2212", "-").strip("° "))
    except ValueError:
        return math.nan


def to_geojson(
    shapes: Iterable[shapely.Geometry | None], properties: pd.DataFrame, crs: str | None
) -> bytes:
    """
    Return a FeatureCollection, with outer rings anticlockwise and holes clockwise.

    :param properties: a row for each shape. Missing and infinite values become null.
    :param crs: the system of the shapes, if known. It is stated unless it is EPSG:4326.
    """
    collection: dict[str, object] = {"type": "FeatureCollection"}
    system = None if crs is None else as_crs(crs, "crs")
    if system is None:
        collection["crs"] = None
    elif system != DEGREES:
        code = re.fullmatch(r"(\w+):(\w+)", system)
        name = f"urn:ogc:def:crs:{code[1]}::{code[2]}" if code else system
        collection["crs"] = {"type": "name", "properties": {"name": name}}
    titles = [str(title) for title in properties.columns]
    collection["features"] = [
        {
            "type": "Feature",
            "properties": dict(zip(titles, map(_as_json, row), strict=True)),
            "geometry": _wound(shape).__geo_interface__ if shape else None,
        }
        for shape, row in zip(shapes, properties.astype(object).to_numpy(), strict=True)
    ]
    text = json.dumps(collection, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
    return text.encode(errors="backslashreplace")


def _wound(shape: shapely.Geometry) -> shapely.Geometry:
    """Return a shape whose rings run as RFC 7946 asks."""
    if isinstance(shape, shapely.Polygon):
        return shapely.geometry.polygon.orient(shape)
    if isinstance(shape, shapely.MultiPolygon | shapely.GeometryCollection):
        return type(shape)([_wound(part) for part in shape.geoms if not part.is_empty])
    return shape


def _as_json(value: Any) -> object:
    """Return a cell as a number, a truth value, text or None."""
    if pd.isna(value) is True:
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
