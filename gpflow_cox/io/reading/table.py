"""Named columns of a CSV, TSV or GeoJSON file, as text."""

import codecs
import csv
import difflib
import gzip
import io
import itertools
import json
import re
import unicodedata
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

_DELIMITERS = ",;\t|"
_MOST_TITLE_ROWS, _SPARE_CELLS, _ROWS_PER_CHUNK = 200, 8, 2**17
LONGITUDES, LATITUDES = {"lon", "long", "lng", "longitude"}, {"lat", "latitude"}
_COORDINATES = {"longitude": {"x", *LONGITUDES}, "latitude": {"y", *LATITUDES}}


class Table(NamedTuple):
    """
    :ivar cells: trimmed, with a column for each name asked for. The index is the row in a
        spreadsheet, or the number of the feature.
    :ivar titles: each column's name as the file has it.
    :ivar delimiter: None for GeoJSON.
    :ivar guess: the code page, if it was guessed.
    """

    cells: pd.DataFrame
    titles: dict[str, str]
    delimiter: str | None
    guess: str | None


def plain(name: str) -> str:
    """A name without its case, spacing and joining marks."""
    return re.sub(r"[\s_\-\u200b\ufeff\"'#]", "", unicodedata.normalize("NFKC", name).casefold())


def _position(header: Sequence[str], name: str, path: Path) -> int:
    exact = [index for index, own in enumerate(header) if own.strip() == name]
    found = exact or [index for index, own in enumerate(header) if plain(own) == plain(name)]
    if len(found) > 1:
        raise ValueError(
            f"Columns {found[0] + 1} and {found[1] + 1} of {path} are both called {name!r}. Rename "
            "one of them."
        )
    if not found:
        names = [own.strip() for own in header if own.strip()]
        near = difflib.get_close_matches(plain(name), keys := list(map(plain, names)), 1)
        hint = f" Did you mean {names[keys.index(near[0])]!r}?" if near else ""
        if all(re.fullmatch(r"[-+\d.,:/ eE]+", own) for own in names):
            hint = " It seems to have no header: add a first row that names the columns."
        shown = ", ".join(repr(own[:40]) for own in names[:40])
        raise ValueError(f"{path} has no column {name!r}. Its columns are {shown}.{hint}")
    return found[0]


class _Header(NamedTuple):
    """
    :ivar row: its number, from 1.
    :ivar end: where the text after it starts.
    """

    names: list[str]
    delimiter: str
    row: int
    end: int


def _first_rows(text: str) -> Iterator[_Header]:
    found = re.finditer(r"[^\r\n]*(?:\r\n|\r|\n|\Z)", text)
    ends = [0, *(line.end() for line in itertools.islice(found, _MOST_TITLE_ROWS))]
    lines = [text[start:end] for start, end in itertools.pairwise(ends)]
    # Each line starts afresh, so that a stray quote in a title cannot swallow the header.
    for index, delimiter in itertools.product(range(len(ends) - 1), _DELIMITERS):
        reader = csv.reader(lines[index:], delimiter=delimiter, skipinitialspace=True)
        try:
            names = next(reader, [])
        except csv.Error:
            continue
        yield _Header(names, delimiter, index + 1, ends[index + reader.line_num])


def _found(header: _Header, wanted: Sequence[str]) -> int:
    return len(set(map(plain, wanted)) & set(map(plain, header.names)))


def _header(text: str, wanted: Sequence[str]) -> _Header:
    """The first row with most of the names, split by the delimiter that gives most columns."""

    def merit(header: _Header) -> tuple[int, ...]:
        words = sum(bool(re.match(r"\W*[^\W\d]", own)) for own in header.names)
        return _found(header, wanted), words, -header.row, len(header.names)

    return max(_first_rows(text), key=merit)


def _delimited(text: str, wanted: Sequence[str], path: Path) -> Table:
    header = _header(text, wanted)
    positions = {name: _position(header.names, name, path) for name in wanted}
    titles = {name: " ".join(header.names[at].split()) for name, at in positions.items()}
    # In a lone column a comma belongs to the number or the date.
    width, parts = len(header.names), []
    delimiter = header.delimiter if width > 1 else "\x1f"
    too_long = (
        f"cells than the {width} of the header. Put quotes around cells that hold {delimiter!r}, "
        "or save the file again from a spreadsheet."
    )
    # A first row of the full width keeps pandas from taking extra cells for an index.
    body = (delimiter * (width + _SPARE_CELLS - 1) + "\n" + text[header.end :]).encode()
    may_span_lines = bool(re.search(rb'"[^"\r\n]*[\r\n]', re.sub(rb'"[^"\r\n]*"', b"", body)))
    try:
        for chunk in pd.read_csv(
            io.BytesIO(body),
            sep=delimiter,
            header=None,
            names=range(width + _SPARE_CELLS),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            chunksize=_ROWS_PER_CHUNK,
        ):
            chunk.index += header.row
            if len(long := chunk.index[~_blank(chunk.iloc[:, width:])]):
                raise ValueError(f"Row {long[0]} of {path} has more {too_long}")
            if may_span_lines:
                _refuse_swallowed(chunk.iloc[:, :width], delimiter, min(positions.values()), path)
            own = pd.DataFrame({name: chunk[at].str.strip() for name, at in positions.items()})
            repeats = own.eq([header.names[at].strip() for at in positions.values()]).all(axis=1)
            empty = own.index[own.eq("").all(axis=1)]
            parts.append(own[~repeats].drop(empty[_blank(chunk.loc[empty])]))
    except pd.errors.ParserError as error:
        if found := re.search(r"fields in line (\d+)", str(error)):
            row = int(found[1]) + header.row - 1
            raise ValueError(f"Row {row} of {path} has more {too_long}") from None
        raise ValueError(
            f"{path} has a quote that is never closed, or is cut short ({str(error).strip()}). "
            "Save it again from a spreadsheet."
        ) from None
    return Table(pd.concat(parts), titles, delimiter, None)


def _refuse_swallowed(cells: pd.DataFrame, delimiter: str, position: int, path: Path) -> None:
    """A stray quote takes all up to the next one into its cell."""
    for _, column in cells.items():
        for row, text in column[column.str.contains(r"[\r\n]")].items():
            for line in (own.split(delimiter) for own in text.splitlines()[1:]):
                is_row = len(line) >= cells.shape[1] > 1
                if is_row and re.fullmatch(r"[-+\d.,:/ T]+", line[position]):
                    raise ValueError(
                        f"A quote in row {row} of {path} is not closed, and takes in the rows "
                        "after it. Close it or remove it."
                    )


def _blank(cells: pd.DataFrame) -> Any:
    """Which rows are."""
    values = cells.to_numpy()
    blank = (values == "").all(axis=1)
    blank[~blank] = [not "".join(row).strip() for row in values[~blank]]
    return blank


def _features(text: str, path: Path) -> Iterator[tuple[int, dict[str, Any], Sequence[Any]]]:
    """For each point the number of its feature, its properties and its coordinates."""
    try:
        whole = json.loads(text)
        features = whole.get("features", [whole]) if isinstance(whole, dict) else whole
        for number, feature in enumerate(features, 1):
            geometry = feature["geometry"] if feature["type"] == "Feature" else feature
            kind, properties = (geometry or {"type": "Point"})["type"], feature.get("properties")
            if kind not in ("Point", "MultiPoint"):
                raise ValueError(f"feature {number} is a {kind}")
            points = (geometry or {}).get("coordinates") or []
            for point in points if kind == "MultiPoint" and points else [points]:
                yield number, dict(properties or {}), [*point, None, None][:2]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise ValueError(
            f"{path} is not GeoJSON of points ({reason}). Give a FeatureCollection of Points."
        ) from None


def _geojson(text: str, wanted: Sequence[str], path: Path) -> Table:
    points = list(_features(text, path))
    names = list(dict.fromkeys(name for _, properties, _ in points for name in properties))
    columns, titles = {}, {}
    for name in wanted:
        axis = [i for i, aliases in enumerate(_COORDINATES.values()) if plain(name) in aliases]
        is_property = plain(name) in map(plain, names) and name not in _COORDINATES
        if axis and not is_property:
            titles[name], values = list(_COORDINATES)[axis[0]], [x[axis[0]] for *_, x in points]
        else:
            titles[name] = names[_position([*names, *_COORDINATES], name, path)]
            values = [properties.get(titles[name]) for _, properties, _ in points]
        columns[name] = ["" if value is None else str(value).strip() for value in values]
    return Table(
        pd.DataFrame(columns, [row for row, *_ in points], dtype=object), titles, None, None
    )


def read_table(
    path: Path, places: Sequence[str] | None, others: Sequence[str], encoding: Any
) -> Table:
    """
    :param places: the columns of the coordinates, which GeoJSON need not name.
    :param others: any further ones.
    """
    wanted = [*(_COORDINATES if places is None else places), *others]
    text = read_text(
        path, encoding, lambda head: _found(_header(head, wanted), wanted) == len(wanted)
    )
    if re.match(r'\s*(\[\s*)?\{\s*"', text.content):
        table = _geojson(text.content, wanted, path)
    elif places is None and not others:
        names = ", ".join(repr(own.strip()) for own in _header(text.content, []).names[:40])
        raise ValueError(f"Say which `columns` of {path} hold the coordinates. It has {names}.")
    else:
        table = _delimited(text.content, [*(places or ()), *others], path)
    if table.cells.empty:
        raise ValueError(f"{path} has no rows under its header. Give a row for each event.")
    return table._replace(guess=text.guess)


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{n}" for n in (1252, *range(1250, 1259), 932, 936, 949, 950, 850)]
_CONTAINERS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"SQLite", b"BZh9", b"\xfd7zXZ"


class Text(NamedTuple):
    """:ivar guess: the code page, if nothing in the file says which it is."""

    content: str
    guess: str | None = None


def _bytes(path: Path) -> bytes:
    if not (data := path.read_bytes()).startswith(b"\x1f\x8b"):
        return data
    try:
        return gzip.decompress(data)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(
            f"{path} is a gzip file that is cut short or damaged ({error}). Copy it again."
        ) from None


def _marked(data: bytes) -> str | None:
    """The encoding that a byte-order mark shows, or the zeros of UTF-16 without one."""
    if data.startswith(codecs.BOM_UTF8):
        return "utf-8"
    even, odd = (data[start:400:2].count(0) for start in (0, 1))
    wide = "utf-16-be" if even > odd else "utf-16-le"
    bare = wide if abs(even - odd) > len(data[:400]) / 8 else None
    return next((name for mark, name in _MARKS.items() if data.startswith(mark)), bare)


def _code_page(data: bytes, suits: Callable[[str], bool]) -> Text:
    names, head = [*_CODE_PAGES, "mac-roman"], data[: 2**16]
    name = next((own for own in names if suits(head.decode(own, "replace"))), names[0])
    # The bytes that a code page leaves unused must not make two names the same.
    return Text(data.decode(name, "backslashreplace"), name)


def read_text(
    path: Path, encoding: str | None = None, suits: Callable[[str], bool] = lambda _: True
) -> Text:
    """
    :param encoding: a user's.
    :param suits: whether the start of the text is as expected, which tells code pages apart.
    """
    if (data := _bytes(path)).startswith(_CONTAINERS):
        raise ValueError(f"{path} is a workbook or an archive, and no text. Save it as CSV.")
    name = _marked(data) or encoding
    try:
        text = Text(data.decode(name or "utf-8"))
    except (LookupError, TypeError):
        raise ValueError(
            f'`encoding` must be a name such as "utf-8" or "cp1250"; got {encoding!r}.'
        ) from None
    except UnicodeError as error:
        if name:
            raise ValueError(
                f"{path} is not all in {name} ({error}). Check `encoding`, or save it as UTF-8."
            ) from None
        text = _code_page(data, suits)
    content = text.content.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in content:
        raise ValueError(f"{path} is no text. Give a CSV, TSV or GeoJSON file, gzipped or not.")
    if not content or content.isspace():
        raise ValueError(f"{path} is empty. Give a file with a header and a row for each event.")
    return text._replace(content=content)
