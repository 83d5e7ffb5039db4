"""The text of a file, whatever its compression and encoding."""

import codecs
import gzip
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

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
