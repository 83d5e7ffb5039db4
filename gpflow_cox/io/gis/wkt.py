"""Shapes in well-known text, alone in a file or in a column of a table."""

import re
from collections.abc import Sequence

import pandas as pd
import shapely

from ..._core.checks import Array
from .features import Features
from .frames import open_frame
from .plain_text import read_whole
from .stored import Refusal, Stored

# How a shape with an area begins. PostGIS puts the code of its system first.
POLYGON_START = (
    r"(?i)\s*(?:SRID=\d+;\s*)?(?:(?:MULTI)?POLYGON|GEOMETRYCOLLECTION)[\sZM]*(?:\(|EMPTY)"
)
_SRID = r"(?i)^\s*SRID=(\d+);"


def open_wkt(file: Stored, encoding: str | None) -> Features:
    """Return the shapes in a file of WKT, each of which starts on a line of its own."""
    text, _ = read_whole(file, encoding)
    texts = re.split(r"(?i)(?<=\))\s*\n(?=\s*(?:SRID|MULTI|POLYGON|GEOM))", text.strip())
    return features_of_wkt(pd.DataFrame(index=range(len(texts))), pd.Series(texts), str(file))


def features_of_wkt(attributes: pd.DataFrame, texts: pd.Series, label: str) -> Features:
    """Return the records that have these attributes and these shapes. A blank text is no shape."""
    texts = texts.astype(object).fillna("").str.strip()
    codes = texts.str.extract(_SRID)[0].dropna().unique()
    if len(codes) > 1:
        raise Refusal(f"{label} mixes the systems {codes[0]} and {codes[1]}. Use one throughout.")
    shapes = _parse(texts.str.replace(_SRID, "", regex=True).tolist(), label)
    frame = attributes.copy()
    frame.insert(0, None, shapes, allow_duplicates=True)
    features = open_frame(frame)._replace(label=label)
    return features.with_crs(f"EPSG:{codes[0]}" if len(codes) else None)


def _parse(texts: Sequence[str], label: str) -> Array:
    shapes = pd.Series([None] * len(texts), dtype=object).to_numpy(copy=True)
    for index, text in enumerate(texts):
        try:
            shapes[index] = shapely.from_wkt(text or None)
        except shapely.errors.ShapelyError as error:
            raise Refusal(
                f"Shape {index + 1} of {label} is not valid WKT ({error}); it starts "
                f"{text[:40]!r}. Export it again, whole."
            ) from None
    return shapes
