"""Decoding a file, gzipped or not, whose encoding may have to be guessed."""

import codecs
import gzip
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

_GZIP_SIGNATURE = b"\x1f\x8b"
# How files of ZIP (and so .xlsx), old Excel, Parquet, SQLite, bzip2 and xz begin.
_OTHER_SIGNATURES = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1", b"SQLite", b"BZh9", b"\xfd7zXZ"
# The marks of UTF-32 come first, since one of them begins with a mark of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
# In the order in which they are tried. The first, Western European, is also the fallback.
_CODE_PAGES = [f"cp{number}" for number in (1252, *range(1250, 1259), 932, 936, 949, 950, 850)]
_CODE_PAGES.append("mac-roman")


class Text(NamedTuple):
    """
    The decoded content of a file.

    :ivar guessed_encoding: the code page, if nothing in the file says which it is.
    """

    content: str
    guessed_encoding: str | None = None


def read_text(
    path: Path, encoding: str | None = None, is_expected: Callable[[str], bool] = lambda _: True
) -> Text:
    """
    Return the text of a file, or raise an error if it is empty or holds something else.

    :param encoding: the user's. A byte-order mark in the file overrides it.
    :param is_expected: says whether the start of a text looks right, which tells code pages apart.
    """
    data = _read_bytes(path)
    if data.startswith(_OTHER_SIGNATURES):
        raise ValueError(f"{path} is a workbook or an archive, and no text. Save it as CSV.")
    known_encoding = _unicode_encoding(data) or encoding
    try:
        text = Text(data.decode(known_encoding or "utf-8"))
    except (LookupError, TypeError):
        raise ValueError(
            f'`encoding` must be a name such as "utf-8" or "cp1250"; got {encoding!r}.'
        ) from None
    except UnicodeError as error:
        if known_encoding:
            raise ValueError(
                f"{path} is not all in {known_encoding} ({error}). Check `encoding`, or save it as "
                "UTF-8."
            ) from None
        text = _guess_code_page(data, is_expected)
    content = text.content.lstrip("\ufeff").rstrip("\x00\x1a")
    if "\x00" in content:
        raise ValueError(f"{path} is no text. Give a CSV, TSV or GeoJSON file, gzipped or not.")
    if not content or content.isspace():
        raise ValueError(f"{path} is empty. Give a file with a header and a row for each event.")
    return text._replace(content=content)


def _read_bytes(path: Path) -> bytes:
    """Return the bytes of a file, decompressed if it is gzipped."""
    data = path.read_bytes()
    if not data.startswith(_GZIP_SIGNATURE):
        return data
    try:
        return gzip.decompress(data)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(
            f"{path} is a gzip file that is cut short or damaged ({error}). Copy it again."
        ) from None


def _unicode_encoding(data: bytes) -> str | None:
    """Return the encoding that a byte-order mark shows, or the zeros of UTF-16 without one."""
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return encoding
    start = data[:400]
    excess_of_even_zeros = start[::2].count(0) - start[1::2].count(0)
    if abs(excess_of_even_zeros) <= len(start) / 8:
        return None
    return "utf-16-be" if excess_of_even_zeros > 0 else "utf-16-le"


def _guess_code_page(data: bytes, is_expected: Callable[[str], bool]) -> Text:
    """Return the text in the first code page under which its start is as expected."""
    start = data[: 2**16]
    fitting = (page for page in _CODE_PAGES if is_expected(start.decode(page, "replace")))
    code_page = next(fitting, _CODE_PAGES[0])
    # The bytes that a code page leaves unused must not make two names the same.
    return Text(data.decode(code_page, "backslashreplace"), code_page)
