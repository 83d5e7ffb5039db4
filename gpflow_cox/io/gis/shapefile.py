"""Shapefiles, whose parts lie in several files of one name."""

import codecs
import re
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .features import Batch, Features
from .gdal import open_layer
from .stored import Refusal, Scratch, Stored, reading

SIGNATURE = b"\x00\x00\x27\x0a"
# The suffixes of the parts other than the .shp.
OTHER_PARTS = {".shx", ".dbf", ".prj", ".cpg", ".sbn", ".sbx", ".qix", ".qpj", ".qmd"}

_KIND = "a shapefile"
_HEADER_BYTES = 100
# How much of the table is looked at to guess its encoding.
_SAMPLE_BYTES = 2**24
# The byte of a table's header that names its code page, and the values that programs write there
# whatever the encoding is.
_LANGUAGE_OFFSET = 29
_UNSTATED_LANGUAGES = (0, 0x57)
# This maps each byte to a character and back, so GDAL can hand us the text undecoded.
_BYTES_AS_TEXT = "ISO-8859-1"


def open_shapefile(file: Stored, encoding: str | None) -> Features:
    """Return the records of a .shp file and of the parts beside it."""
    scratch = Scratch()
    shapes = scratch.place(file, "layer.shp")
    parts = {suffix: file.beside(suffix) for suffix in (".shx", ".dbf", ".prj", ".cpg")}
    for suffix in (".shx", ".dbf", ".cpg"):
        part = parts[suffix]
        if part:
            scratch.place(part, f"layer{suffix}")
    with reading(str(file), _KIND):
        if not parts[".shx"]:
            shapes.with_suffix(".shx").write_bytes(_make_index(shapes))
        _check_sizes(shapes)

    cautions: tuple[str, ...] = ()
    if not parts[".dbf"]:
        cautions = (f"{file} has no .dbf file beside it, and so no attributes.",)
    elif encoding is None:
        encoding, cautions = _find_encoding(parts[".dbf"], parts[".cpg"])
    if encoding is None:
        features = open_layer(scratch, shapes.name, str(file), _KIND)
    else:
        undecoded = open_layer(scratch, shapes.name, str(file), _KIND, encoding=_BYTES_AS_TEXT)
        features = _decoded(undecoded, encoding)
    system = parts[".prj"].start(2**16).decode("utf-8-sig", "replace") if parts[".prj"] else ""
    return features._replace(cautions=cautions).with_crs(system.strip("\x00 \r\n") or None)


def _make_index(shapes: Path) -> bytes:
    """Return the .shx of a .shp, which lists where each record starts and how long it is."""
    entries = bytearray()
    with shapes.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        # All offsets and lengths count words of two bytes.
        (end,) = struct.unpack_from(">I", header, 24)
        while stream.tell() < 2 * end:
            offset = stream.tell() // 2
            _, length = struct.unpack(">II", stream.read(8))
            entries += struct.pack(">II", offset, length)
            stream.seek(2 * length, 1)
    size = struct.pack(">I", (_HEADER_BYTES + len(entries)) // 2)
    return header[:24] + size + header[28:] + entries


def _check_sizes(shapes: Path) -> None:
    """Raise an error if a part is cut short, since GDAL would then give fewer or empty records."""
    index = np.fromfile(shapes.with_suffix(".shx"), ">u4")
    entries = index[_HEADER_BYTES // 4 :].reshape(-1, 2)
    if index.nbytes < max(_HEADER_BYTES, 2 * int(index[6])):
        raise ValueError("its .shx ends early")
    if shapes.stat().st_size < 2 * (entries.sum(axis=1, dtype=np.int64) + 4).max(initial=0):
        raise ValueError("its .shp ends early")
    table = shapes.with_suffix(".dbf")
    if table.exists():
        with table.open("rb") as stream:
            num_records, header_size, record_size = struct.unpack("<4xIHH", stream.read(12))
        if table.stat().st_size < header_size + num_records * record_size:
            raise ValueError("its .dbf ends early")
        if num_records != len(entries):
            raise ValueError(f"it has {len(entries)} shapes, but {num_records} rows in its .dbf")


def _find_encoding(table: Stored, code_page: Stored | None) -> tuple[str | None, tuple[str, ...]]:
    """Return the encoding of a .dbf, or None to leave it to GDAL, and a caution if guessed."""
    stated = code_page.start(64).strip() if code_page else b""
    if stated:
        return "utf-8" if re.search(rb"(?i)utf.?8|65001", stated) else None, ()
    sample = table.start(_SAMPLE_BYTES)
    (header_size,) = struct.unpack_from("<H", sample, 8)
    titles = [sample[start : start + 11] for start in range(32, header_size - 32, 32)]
    text = b" ".join([*titles, sample[header_size:]]).decode("utf-8", "replace")
    num_faults = text.count("\ufffd")
    num_letters = len(text) - len(text.encode("ascii", "ignore")) - num_faults
    # A field of fixed width may end in the middle of a letter, so UTF-8 may have a few faults.
    if num_letters > num_faults:
        return "utf-8", ()
    if sample[_LANGUAGE_OFFSET] not in _UNSTATED_LANGUAGES:
        return None, ()
    if not num_faults:
        return "utf-8", ()
    caution = f"{table} does not state its encoding, and was read as cp1252 (Western European)."
    return "cp1252", (caution,)


def _decoded(features: Features, encoding: str) -> Features:
    """Return features whose text has a character for each byte, with that text decoded."""
    try:
        codecs.lookup(encoding)
    except (LookupError, TypeError):
        raise Refusal(
            f'`encoding` must be a name such as "utf-8" or "cp1250"; got {encoding!r}.'
        ) from None

    def decode(text: str) -> str:
        return text.encode(_BYTES_AS_TEXT).decode(encoding, "backslashreplace")

    def decode_column(column: pd.Series) -> pd.Series:
        if column.dtype.kind != "O":
            return column
        return column.map({text: decode(text) for text in column.dropna().unique()}).astype(
            column.dtype
        )

    stored_titles = {decode(title): title for title in features.titles}

    def read(titles: Sequence[str], with_shapes: bool) -> Iterator[Batch]:
        for batch in features.read([stored_titles[title] for title in titles], with_shapes):
            columns = {title: batch.attributes[stored_titles[title]] for title in titles}
            decoded = {title: decode_column(column) for title, column in columns.items()}
            yield Batch(pd.DataFrame(decoded, batch.attributes.index), batch.shapes)

    return features._replace(titles=list(stored_titles), read=read)
