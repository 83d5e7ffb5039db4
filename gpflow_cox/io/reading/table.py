"""Finding named columns in a CSV, TSV or GeoJSON file, and returning their cells as text."""

import csv
import difflib
import io
import itertools
import json
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from ..._core.checks import Array
from ..text import read_text

LONGITUDE_NAMES = {"lon", "long", "lng", "longitude"}
LATITUDE_NAMES = {"lat", "latitude"}
# The two coordinates of a GeoJSON point, and the names by which a user may ask for each.
_GEOJSON_AXES = {"longitude": {"x", *LONGITUDE_NAMES}, "latitude": {"y", *LATITUDE_NAMES}}

_DELIMITERS = ",;\t|"
# How far down a file the header is looked for, since titles may stand above it.
_MAX_HEADER_ROW = 200
# How many blank cells a row may have beyond the header's.
_MAX_TRAILING_CELLS = 8
_ROWS_PER_CHUNK = 2**17


class Table(NamedTuple):
    """
    Some columns of a file, as text.

    :ivar cells: the trimmed cells, with a column for each name that was asked for. The index is
        the row in a spreadsheet, or the number of the GeoJSON feature.
    :ivar titles: each column's name as the file spells it.
    :ivar delimiter: the mark between cells, or None for GeoJSON.
    :ivar guessed_encoding: the code page, if it was guessed.
    """

    cells: pd.DataFrame
    titles: dict[str, str]
    delimiter: str | None
    guessed_encoding: str | None = None


def read_table(
    path: Path, coordinates: Sequence[str] | None, others: Sequence[str], encoding: str | None
) -> Table:
    """
    Return the named columns of a file, whose content shows whether it is GeoJSON.

    :param coordinates: the columns of the coordinates, or None for those of GeoJSON's points.
    :param others: the names of any further columns.
    """
    wanted = [*(_GEOJSON_AXES if coordinates is None else coordinates), *others]

    def has_all_columns(start: str) -> bool:
        return _find_header(start, wanted).count_matches(wanted) == len(wanted)

    text, guessed_encoding = read_text(path, encoding, has_all_columns)
    if re.match(r'\s*(\[\s*)?\{\s*"', text):
        table = _read_geojson(text, wanted, path)
    elif coordinates is None and not others:
        names = ", ".join(repr(name.strip()) for name in _find_header(text, []).names[:40])
        raise ValueError(f"Say which `columns` of {path} hold the coordinates. It has {names}.")
    else:
        table = _read_delimited(text, [*(coordinates or ()), *others], path)
    if table.cells.empty:
        raise ValueError(f"{path} has no rows under its header. Give a row for each event.")
    return table._replace(guessed_encoding=guessed_encoding)


def name_key(name: str) -> str:
    """Return a column's name without its case, spacing and joining marks, for matching."""
    return re.sub(r"[\s_\-\u200b\ufeff\"'#]", "", unicodedata.normalize("NFKC", name).casefold())


def _find_column(titles: Sequence[str], name: str, path: Path) -> int:
    """Return the position of the one title that is `name`, or else that has the same key."""
    matches = [index for index, title in enumerate(titles) if title.strip() == name]
    if not matches:
        matches = [index for index, title in enumerate(titles) if name_key(title) == name_key(name)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise ValueError(
            f"Columns {matches[0] + 1} and {matches[1] + 1} of {path} are both called {name!r}. "
            "Rename one of them."
        )
    titles = [title.strip() for title in titles if title.strip()]
    keys = [name_key(title) for title in titles]
    closest = difflib.get_close_matches(name_key(name), keys, n=1)
    hint = f" Did you mean {titles[keys.index(closest[0])]!r}?" if closest else ""
    if all(re.fullmatch(r"[-+\d.,:/ eE]+", title) for title in titles):
        hint = " It seems to have no header: add a first row that names the columns."
    shown = ", ".join(repr(title[:40]) for title in titles[:40])
    raise ValueError(f"{path} has no column {name!r}. Its columns are {shown}.{hint}")


# CSV and TSV.


class _Header(NamedTuple):
    """
    A row that may be the header, as one delimiter splits it.

    :ivar row: its number, counted from 1.
    :ivar end: where the text after it starts.
    """

    names: list[str]
    delimiter: str
    row: int
    end: int

    def count_matches(self, wanted: Sequence[str]) -> int:
        """Return how many of the wanted columns it names."""
        return len(set(map(name_key, wanted)) & set(map(name_key, self.names)))


def _possible_headers(text: str) -> Iterator[_Header]:
    """Yield each of the first rows under each delimiter."""
    all_lines = re.finditer(r"[^\r\n]*(?:\r\n|\r|\n|\Z)", text)
    matches = list(itertools.islice(all_lines, _MAX_HEADER_ROW))
    lines = [match[0] for match in matches]
    # Each line starts afresh, so that a stray quote in a title cannot swallow the header.
    for index, delimiter in itertools.product(range(len(lines)), _DELIMITERS):
        reader = csv.reader(lines[index:], delimiter=delimiter, skipinitialspace=True)
        try:
            names = next(reader, [])
        except csv.Error:
            continue
        yield _Header(names, delimiter, index + 1, matches[index + reader.line_num - 1].end())


def _find_header(text: str, wanted: Sequence[str]) -> _Header:
    """Return the first row with most of the names, under the delimiter that gives most columns."""

    def merit(header: _Header) -> tuple[int, ...]:
        num_words = sum(1 for name in header.names if re.match(r"\W*[^\W\d]", name))
        return header.count_matches(wanted), num_words, -header.row, len(header.names)

    return max(_possible_headers(text), key=merit)


def _read_delimited(text: str, wanted: Sequence[str], path: Path) -> Table:
    """Return the wanted columns of CSV or TSV, without blank rows and repeats of the header."""
    header = _find_header(text, wanted)
    if len(header.names) == 1:
        # In a lone column a comma belongs to the number or the date.
        header = header._replace(delimiter="\x1f")
    positions = {name: _find_column(header.names, name, path) for name in wanted}
    titles = {name: " ".join(header.names[index].split()) for name, index in positions.items()}
    header_cells = [header.names[index].strip() for index in positions.values()]

    parts = []
    for chunk in _checked_chunks(text, header, min(positions.values()), path):
        cells = pd.DataFrame({name: chunk[index].str.strip() for name, index in positions.items()})
        is_header = cells.eq(header_cells).all(axis=1)
        empty_rows = cells.index[cells.eq("").all(axis=1)]
        blank_rows = empty_rows[_is_blank(chunk.loc[empty_rows])]
        parts.append(cells[~is_header].drop(blank_rows))
    return Table(pd.concat(parts), titles, header.delimiter)


def _checked_chunks(
    text: str, header: _Header, first_wanted: int, path: Path
) -> Iterator[pd.DataFrame]:
    """Yield all cells under the header, some rows at a time. Refuse long rows and open quotes."""
    width = len(header.names)
    max_width = width + _MAX_TRAILING_CELLS

    def too_long(row: int) -> ValueError:
        return ValueError(
            f"Row {row} of {path} has more cells than the {width} of the header. Put quotes around "
            f"cells that hold {header.delimiter!r}, or save the file again from a spreadsheet."
        )

    # A first row of the full width keeps pandas from taking extra cells for an index.
    body = (header.delimiter * (max_width - 1) + "\n" + text[header.end :]).encode()
    may_span_lines = bool(re.search(rb'"[^"\r\n]*[\r\n]', re.sub(rb'"[^"\r\n]*"', b"", body)))
    try:
        for chunk in pd.read_csv(
            io.BytesIO(body),
            sep=header.delimiter,
            header=None,
            names=range(max_width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_ROWS_PER_CHUNK,
        ):
            chunk.index += header.row
            long_rows = chunk.index[~_is_blank(chunk.iloc[:, width:])]
            if len(long_rows):
                raise too_long(long_rows[0])
            if may_span_lines:
                _refuse_open_quote(chunk.iloc[:, :width], header.delimiter, first_wanted, path)
            yield chunk
    except pd.errors.ParserError as error:
        line = re.search(r"fields in line (\d+)", str(error))
        if line:
            raise too_long(int(line[1]) + header.row - 1) from None
        raise ValueError(
            f"{path} has a quote that is never closed, or is cut short ({str(error).strip()}). "
            "Save it again from a spreadsheet."
        ) from None


def _refuse_open_quote(cells: pd.DataFrame, delimiter: str, position: int, path: Path) -> None:
    """
    Refuse a cell that holds further rows, since a stray quote takes in all up to the next one.

    A line counts as a row if it has enough cells, and a number or a date at `position`.
    """
    for _, column in cells.items():
        for row, text in column[column.str.contains(r"[\r\n]")].items():
            for line in text.splitlines()[1:]:
                fields = line.split(delimiter)
                is_row = len(fields) >= cells.shape[1] > 1
                if is_row and re.fullmatch(r"[-+\d.,:/ T]+", fields[position]):
                    raise ValueError(
                        f"A quote in row {row} of {path} is not closed, and takes in the rows "
                        "after it. Close it or remove it."
                    )


def _is_blank(cells: pd.DataFrame) -> Array:
    """Return which rows hold nothing but white space."""
    values = cells.to_numpy()
    is_blank = (values == "").all(axis=1)
    is_blank[~is_blank] = [not "".join(row).strip() for row in values[~is_blank]]
    return is_blank


# GeoJSON.


class _Points(NamedTuple):
    """For each point, the number of its feature, its properties and its two coordinates."""

    features: list[int]
    properties: list[dict[str, object]]
    coordinates: list[list[object]]


def _parse_points(text: str, path: Path) -> _Points:
    """Return the points of GeoJSON. A feature without any gives one whose coordinates are None."""
    points = _Points([], [], [])
    try:
        document = json.loads(text)
        features = document.get("features", [document]) if isinstance(document, dict) else document
        for number, feature in enumerate(features, 1):
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            geometry = geometry or {"type": "Point"}
            if geometry["type"] not in ("Point", "MultiPoint"):
                raise ValueError(f"feature {number} is a {geometry['type']}")
            positions = geometry.get("coordinates") or []
            if geometry["type"] == "Point" or not positions:
                positions = [positions]
            for position in positions:
                points.features.append(number)
                points.properties.append(dict(feature.get("properties") or {}))
                points.coordinates.append([*position, None, None][:2])
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is not GeoJSON of points ({reason}). Give a FeatureCollection of Points."
        ) from None
    return points


def _read_geojson(text: str, wanted: Sequence[str], path: Path) -> Table:
    """Return the wanted coordinates and properties. A property called "x" hides the longitude."""
    points = _parse_points(text, path)
    property_names = list(dict.fromkeys(itertools.chain.from_iterable(points.properties)))
    columns = {}
    titles = {}
    for name in wanted:
        key = name_key(name)
        is_property = key in map(name_key, property_names) and name not in _GEOJSON_AXES
        for axis, (title, aliases) in enumerate(_GEOJSON_AXES.items()):
            if key in aliases and not is_property:
                values = [position[axis] for position in points.coordinates]
                titles[name] = title
        if name not in titles:
            index = _find_column([*property_names, *_GEOJSON_AXES], name, path)
            titles[name] = property_names[index]
            values = [properties.get(titles[name]) for properties in points.properties]
        columns[name] = ["" if value is None else str(value).strip() for value in values]
    return Table(pd.DataFrame(columns, points.features, dtype=object), titles, delimiter=None)
