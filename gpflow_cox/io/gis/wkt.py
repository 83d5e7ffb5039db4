"""Shapes in well-known text, alone in a file or in a column of a table."""

import contextlib
import io
import re

import pandas as pd
import shapely

from .. import limits
from .features import Cells, Features, Table, object_array
from .frames import open_frame
from .plain_text import decode
from .stored import Refusal, Stored, reading, whole

# How a shape with an area begins. PostGIS puts the code of its system first.
_START = r"(?:SRID=\d+;\s*)?(?:(?:MULTI)?POLYGON|GEOMETRYCOLLECTION)[\sZM]*(?:\(|EMPTY)"
POLYGON_START = rf"(?i)\s*{_START}"
_SRID = r"(?i)^\s*SRID=(\d+);"
# The marks between cells. The last is in no file, and so gives a lone column.
_DELIMITERS = ",;\t|\x1f"


def open_wkt(file: Stored, encoding: str | None) -> Features:
    """Return the shapes in a file of WKT, each of which starts on a line of its own."""
    text, _ = decode(whole(file.open, str(file)), encoding, str(file))
    texts = re.split(rf"(?i)(?<=\))\s*\n(?=\s*{_START})", text.strip())
    return _features(pd.DataFrame(index=range(len(texts))), pd.Series(texts), str(file))


def find_wkt(table: Table) -> Features | None:
    """Return a table with its first column of WKT polygons for a geometry, if it has one."""
    if isinstance(table, Cells):
        frame = _read_cells(table)
    else:
        parts = [batch.attributes for batch in table.read(table.titles, False)]
        frame = pd.concat(parts or [pd.DataFrame()], ignore_index=True)
    for title, column in frame.items():
        if column.dtype.kind == "O" and column.astype(str).str.match(POLYGON_START).any():
            return _features(frame.drop(columns=title), column, table.label)
    return None


def _read_cells(cells: Cells) -> pd.DataFrame:
    """Return delimited text under its header if it has one, or nothing if it has no polygon."""
    with reading(cells.label, "a table"):
        text, _ = decode(whole(cells.open, cells.label), None, cells.label)
        text = text.replace("\r\n", "\n").replace("\r", "\n")
        first = re.search(f"(?i){_START}.*", text)
        if first is None:
            return pd.DataFrame()
        line = text[text.rfind("\n", 0, first.start()) + 1 : first.end()]
        delimiter = max(_DELIMITERS, key=lambda mark: _width_with_shape(line, mark))
        rows = _split(text, delimiter, _width_with_shape(line, delimiter) or None)
    has_shape = rows.apply(lambda column: column.str.match(POLYGON_START)).any(axis=1)
    above = rows[: has_shape.argmax()]
    if above.empty:
        return rows.rename(columns=lambda index: str(index + 1))
    # The header is the lowest of the fullest rows above the first shape.
    header = above.ne("").sum(axis=1)[::-1].idxmax()
    titles = rows.iloc[header].str.strip()
    titles = titles.mask(titles.duplicated(), titles + " " + (titles.index + 1).astype(str))
    body = rows[header + 1 :].set_axis(titles.tolist(), axis=1)
    return body[body.ne("").any(axis=1)].reset_index(drop=True)


def _split(text: str, delimiter: str, width: int | None = None) -> pd.DataFrame:
    """Return all the cells of delimited text, as text."""
    return pd.read_csv(
        io.StringIO(text),
        sep=delimiter,
        header=None,
        names=range(width) if width else None,
        dtype=object,
        na_filter=False,
        skipinitialspace=True,
    )


def _width_with_shape(line: str, delimiter: str) -> int:
    """Return into how many cells a delimiter splits a line, or 0 unless one is a whole polygon."""
    with contextlib.suppress(ValueError):
        cells = _split(line, delimiter).iloc[0]
        for cell in cells[cells.str.match(POLYGON_START)]:
            if cell.count("(") == cell.count(")") and re.search(r"(?i)(\)|EMPTY)\s*$", cell):
                return len(cells)
    return 0


def _features(attributes: pd.DataFrame, texts: pd.Series, label: str) -> Features:
    """Return the records that have these attributes and these shapes. A blank text is no shape."""
    texts = texts.astype(object).fillna("").str.strip()
    codes = texts.str.extract(_SRID)[0].dropna().unique()
    if len(codes) > 1:
        raise Refusal(f"{label} mixes the systems {codes[0]} and {codes[1]}. Use one throughout.")
    texts = texts.str.replace(_SRID, "", regex=True)
    shapes = [_parse(text, number, label) for number, text in enumerate(texts, 1)]
    frame = attributes.copy()
    frame.insert(0, None, object_array(shapes))
    features = open_frame(frame)._replace(label=label)
    return features.with_crs(f"EPSG:{codes[0]}" if len(codes) else None)


def _parse(text: str, number: int, label: str) -> shapely.Geometry | None:
    try:
        # GEOS follows nested collections by recursion, and would crash on very many.
        if text.upper().count("COLLECTION") > limits.MAX_JSON_DEPTH:
            raise ValueError("it has too many collections")
        return shapely.from_wkt(text or None)
    except (NotImplementedError, ValueError, shapely.errors.ShapelyError) as error:
        raise Refusal(
            f"Shape {number} of {label} is not valid WKT ({error}); it starts {text[:40]!r}. "
            "Export it again, whole."
        ) from None
