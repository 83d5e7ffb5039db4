"""Reading a text in pieces. It may be compressed, and its encoding may have to be guessed."""

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple
from zipfile import BadZipFile

import numpy as np

from .._core.checks import Array, require_memory
from . import limits

# How compressed files begin, and what opens each kind.
DECOMPRESSORS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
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
_PIECE_BYTES = 2**20
# The bytes from which an encoding is guessed.
_START_BYTES = 2**16
# Some programs end a file with these.
_PADDING = b"\x00\x1a"
_SMALLER_FILE = "Give a file with only the rows that you need."


class TextFile(NamedTuple):
    """
    A text that can be read any number of times.

    :ivar label: what messages call it.
    :ivar open: returns a new stream of its bytes, which may be compressed.
    :ivar is_guessed: whether nothing in the file says what the encoding is.
    :ivar size: its bytes in UTF-8.
    :ivar num_lines: its lines, of which the last may be empty.
    """

    label: str
    open: Callable[[], IO[bytes]]
    encoding: str
    is_guessed: bool = False
    size: int = 0
    num_lines: int = 0

    def pieces(self) -> Iterator[bytes]:
        """Yield the text in UTF-8, about a megabyte at a time."""
        # The bytes that a code page leaves unused must not make two names the same.
        errors = "backslashreplace" if self.is_guessed else "strict"
        decoder = codecs.getincrementaldecoder(self.encoding)(errors)
        is_padded = False
        for index, data in enumerate(_unpacked_pieces(self.label, self.open)):
            is_ready = self.encoding == "utf-8" and data.isascii() and not decoder.getstate()[0]
            piece = data if is_ready else decoder.decode(data).encode()
            while index == 0 and piece.startswith(codecs.BOM_UTF8):
                piece = piece.removeprefix(codecs.BOM_UTF8)
            content = piece.rstrip(_PADDING)
            if b"\x00" in content or (is_padded and content):
                raise ValueError(f"{self.label} is no text. Save the table as CSV.")
            is_padded |= b"\x00" in piece[len(content) :]
            yield content
        decoder.decode(b"", final=True)


def open_text(
    label: str,
    open_bytes: Callable[[], IO[bytes]],
    encoding: str | None,
    is_expected: Callable[[str], bool],
    floats_per_line: float,
) -> TextFile:
    """
    Return a text after one quick pass, which refuses it if it is empty, damaged or too large.

    :param encoding: the user's. A byte-order mark in the file overrides it.
    :param is_expected: says whether the start of a text looks right, which tells code pages apart.
    :param floats_per_line: the memory that the caller will need for each line.
    """
    start = next(_unpacked_pieces(label, open_bytes), b"")[:_START_BYTES]
    known_encoding = _unicode_encoding(start) or _as_encoding(encoding)
    try:
        return _surveyed(TextFile(label, open_bytes, known_encoding or "utf-8"), floats_per_line)
    except UnicodeError as error:
        if known_encoding:
            raise ValueError(
                f"{label} is not all in {known_encoding} ({getattr(error, 'reason', error)}). "
                "Check `encoding`, or save it as UTF-8."
            ) from None
    fitting = (page for page in _CODE_PAGES if is_expected(start.decode(page, "replace")))
    guess = TextFile(label, open_bytes, next(fitting, _CODE_PAGES[0]), is_guessed=True)
    return _surveyed(guess, floats_per_line)


def count_line_ends(text: bytes) -> int:
    """Return how many lines end in a text."""
    return np.count_nonzero(mark_line_ends(text))


def mark_line_ends(text: bytes) -> Array:
    """Return which bytes of a text are the last of a line, in the way of any system."""
    codes = np.frombuffer(text, np.uint8)
    is_end = codes == ord("\n")
    if b"\r" in text:
        is_return = codes == ord("\r")
        is_return[:-1] &= ~is_end[1:]
        is_end |= is_return
    return is_end


def _unpacked_pieces(label: str, open_bytes: Callable[[], IO[bytes]]) -> Iterator[bytes]:
    """Yield the bytes of a file, decompressed if need be, and refuse them past the limit."""
    with contextlib.ExitStack() as stack:
        stream = stack.enter_context(open_bytes())
        start = stream.read(16)
        stream.seek(0)
        limit = np.inf
        for signature, decompress in DECOMPRESSORS.items():
            if re.match(signature, start):
                stream = stack.enter_context(decompress(stream))
                limit = limits.MAX_UNPACKED_BYTES
        for count in itertools.count():
            try:
                piece = stream.read(_PIECE_BYTES)
            except (EOFError, OSError, BadZipFile, lzma.LZMAError, zlib.error) as error:
                raise ValueError(
                    f"{label} is cut short or damaged ({error}). Copy it again."
                ) from None
            if not piece:
                return
            if count * _PIECE_BYTES + len(piece) > limit:
                raise ValueError(
                    f"{label} unpacks to more than the limit of {limit / 2**30:g} GiB. Unpack it "
                    "first, if it is meant to be so large."
                )
            yield piece


def _surveyed(file: TextFile, floats_per_line: float) -> TextFile:
    """Return a file with its size, or refuse it as soon as it passes a limit."""
    size = 0
    num_lines = 0
    line_length = 0
    is_blank = True
    for piece in file.pieces():
        size += len(piece)
        is_blank = is_blank and not piece.strip()
        # Only a line that runs through several pieces can be too long.
        first_end = re.search(rb"[\r\n]|\Z", piece)
        line_length += first_end.start() if first_end else 0
        if line_length > limits.MAX_LINE_BYTES:
            raise ValueError(
                f"Line {num_lines + 1:,} of {file.label} is longer than the limit of "
                f"{limits.MAX_LINE_BYTES / 2**20:g} MiB. Give a table with a line for each event."
            )
        num_ends = count_line_ends(piece)
        if num_ends:
            line_length = len(piece) - 1 - max(piece.rfind(b"\n"), piece.rfind(b"\r"))
        num_lines += num_ends
        require_memory(
            num_lines * floats_per_line,
            f"{file.label} unpacks to more than memory holds: its first {num_lines:,} lines",
            _SMALLER_FILE,
        )
    if is_blank:
        raise ValueError(f"{file.label} is empty. Give a file with a row for each event.")
    return file._replace(size=size, num_lines=num_lines + 1)


def _as_encoding(encoding: str | None) -> str | None:
    """Return the usual name of a user's encoding, or None if there is none."""
    if encoding is None:
        return None
    try:
        # This also refuses codecs that are not for text.
        "x".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f'`encoding` must be a name such as "utf-8" or "cp1250"; got {encoding!r}.'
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
