"""Recognising a file by its content, and listing the tables in it."""

import csv
import functools
import itertools
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import pandas as pd

from . import geojson, shapefile
from .features import NUM_FIRST_ROWS, Cells, Table
from .frames import open_frame
from .geopackage import list_layers
from .parquet import open_parquet
from .pixels import TIFF_SIGNATURE
from .stored import Refusal, Stored
from .wkt import POLYGON_START, open_wkt
from .workbook import list_sheets

Source: TypeAlias = Path | pd.DataFrame | pd.Series

# The bytes that are looked at to recognise a file, or to find a header.
_START_BYTES = 2**16
_ZIP_SIGNATURES = b"PK\x03\x04", b"PK\x05\x06"
_WORKBOOK_PART = r"(?i)xl/workbook\d*\.xml"
_UNPACK = "Unpack it, and give the file in it."
_CONVERT = "Save it as a GeoPackage or GeoJSON, with QGIS or ogr2ogr."
_RESAVE = "Save it as .xlsx or CSV."
# How files of other formats begin, with what each is and the cure.
_OTHER_FORMATS = {
    rb"\xd0\xcf\x11\xe0": f"an old Excel workbook, or one with a password. {_RESAVE}",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]": (
        f"an archive of a kind that is not read. {_UNPACK}"
    ),
    TIFF_SIGNATURE: "a TIFF image, and holds neither points nor polygons.",
    rb"%PDF-": "a PDF document. Ask its publisher for the table as CSV.",
    rb"fgb\x03": f"FlatGeobuf. {_CONVERT}",
    rb"ARROW1\x00": "an Arrow file. Save it as Parquet.",
    rb"(\xef\xbb\xbf)?\s*<(\?xml|kml|gpx|OGRVRT)": (
        f"XML, such as KML, GPX or GML. {_CONVERT} If it is a spreadsheet, save it as CSV."
    ),
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype html|html)": (
        "a web page. Download the data file itself, or save the table as CSV."
    ),
}
# Members that show a zip to be a file of another format.
_OTHER_ZIPS = {
    r"xl/workbook\.bin": f"a binary Excel workbook. {_RESAVE}",
    r"content\.xml": f"an OpenDocument file. {_RESAVE}",
    r"Index/Document\.iwa": f"a Numbers file. {_RESAVE}",
    r"doc\.kml": f"a KMZ file. {_CONVERT}",
    r".*\.gdbtable": f"a file geodatabase. {_CONVERT}",
}
_TEXT_SUFFIXES = {".csv", ".tsv", ".tab", ".txt", ".dat", ".psv", ".gz", ".bz2", ".xz", ""}
# The names of the texts that come with data, and are none.
_NOTES = r"(?i)read.?me|licen[cs]e|terms|rights|citation|metadata"


class Entry(NamedTuple):
    """
    A table that has not been opened yet.

    :ivar names: the names by which a user may choose it. Messages show the first.
    :ivar is_note: whether it seems to be a README or the like, which is not offered to the user.
    """

    names: tuple[str, ...]
    open: Callable[[], Table]
    is_note: bool = False


def list_tables(source: Source, encoding: str | None, expected: str) -> list[Entry] | None:
    """
    Return the layers, sheets or members of a source, or None if it is delimited text.

    :param expected: "Points" or "Polygons", for messages.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        return [Entry((), lambda: open_frame(source))]
    file = Stored.at(source)
    if source.suffix.lower() in shapefile.OTHER_PARTS:
        shapes = file.beside(".shp")
        if shapes is None:
            raise Refusal(
                f"{source} is a part of a shapefile, whose .shp is not beside it. Add it."
            )
        file = shapes
    if file.start(4) in _ZIP_SIGNATURES:
        members = file.members()
        if not any(re.fullmatch(_WORKBOOK_PART, str(member.name)) for member in members):
            return _tables_in_zip(source, members, encoding, expected)
    entries = _tables_in_file(file, encoding, expected)
    if entries is not None:
        return entries
    _refuse_other_format(file)
    # What came through a pipe cannot be read from its path again.
    return None if file.content is None else [Entry((), lambda: text_cells(file, encoding))]


def is_geojson(source: object) -> bool:
    """Return whether a source is a file of GeoJSON, gzipped or not."""
    if not isinstance(source, Path) or not source.is_file():
        return False
    return bool(re.match(geojson.START, _as_ascii(Stored(source).start(_START_BYTES))))


def _as_ascii(start: bytes) -> str:
    """Return the start of any Unicode as ASCII reads it, without zeros and byte-order marks."""
    return start.replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")


def text_cells(file: Stored, encoding: str | None) -> Cells:
    """Return a file of delimited text as cells."""

    def first_rows() -> list[list[str]]:
        start = file.start(_START_BYTES).replace(b"\x00", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
        try:
            text = start.decode(encoding or "utf-8", "replace")
        except (LookupError, TypeError):
            text = start.decode("utf-8", "replace")
        lines = text.splitlines()[:NUM_FIRST_ROWS]
        return [
            next(csv.reader([line], delimiter=delimiter), [])
            for line, delimiter in itertools.product(lines, ",;\t|")
        ]

    return Cells(str(file), file.open, first_rows)


def _tables_in_file(file: Stored, encoding: str | None, expected: str) -> list[Entry] | None:
    """Return the tables in a file that is no archive, or None if its format is none of ours."""

    def only(open_table: Callable[[], Table]) -> list[Entry]:
        return [Entry((file.name.stem,), open_table)]

    start = file.start(_START_BYTES)
    if start.startswith(shapefile.SIGNATURE):
        if file.name.suffix.lower() == ".shx":
            return None
        return only(lambda: shapefile.open_shapefile(file, encoding))
    if re.match(rb"PAR1[\x00-\x1f]", start):
        return only(lambda: open_parquet(file))
    if start.startswith(b"SQLite format 3\x00"):
        return [Entry((name,), opener) for name, opener in list_layers(file).items()]
    if start.startswith(_ZIP_SIGNATURES):
        return [Entry((name,), opener) for name, opener in list_sheets(file).items()]
    text = _as_ascii(start)
    if re.match(geojson.START, text):
        return only(lambda: geojson.open_geojson(file, encoding, expected))
    if expected == "Polygons" and re.match(POLYGON_START, text):
        return only(lambda: open_wkt(file, encoding))
    return None


def _refuse_other_format(file: Stored) -> None:
    """Raise an error with the cure if a file is of a known format that is not read."""
    start = file.start(512)
    for signature, description in _OTHER_FORMATS.items():
        if re.match(signature, start, re.DOTALL):
            raise Refusal(f"{file} is {description}")


def _tables_in_zip(
    path: Path, files: list[Stored], encoding: str | None, expected: str
) -> list[Entry]:
    """Return the tables in a zip's members, with notes such as a README last."""
    for pattern, description in _OTHER_ZIPS.items():
        if any(re.fullmatch(pattern, str(file.name)) for file in files):
            raise Refusal(f"{path} is {description}")
    entries = [entry for file in files for entry in _tables_in_member(file, encoding, expected)]
    if not entries:
        names = ", ".join(repr(str(file.name)[-60:]) for file in files[:10]) or "nothing"
        raise Refusal(
            f"{path} holds {names}, and no CSV, GeoJSON, shapefile, GeoPackage, Parquet or .xlsx "
            "file. Unpack it, and give the data in one of those formats."
        )
    return sorted(entries, key=lambda entry: entry.is_note)


def _tables_in_member(file: Stored, encoding: str | None, expected: str) -> list[Entry]:
    """Return the tables in a member of a zip, named after it."""
    name = file.name
    suffix = name.suffix.lower()
    if file.start(4) in _ZIP_SIGNATURES and suffix not in (".xlsx", ".xlsm"):
        return []
    entries = _tables_in_file(file, encoding, expected)
    if entries is None and suffix in _TEXT_SUFFIXES:
        is_note = suffix in (".txt", "") and bool(re.search(_NOTES, name.name))
        entries = [Entry((), functools.partial(text_cells, file, encoding), is_note)]
    if entries is None:
        return []
    if len(entries) == 1:
        names = str(name), name.name, name.stem, *entries[0].names
        return [entries[0]._replace(names=names)]
    return [entry._replace(names=(f"{name}/{entry.names[0]}", *entry.names)) for entry in entries]
