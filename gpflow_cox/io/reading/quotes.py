"""Telling a cell of several lines from a stray quote, which takes in all rows up to the next."""

import re
from collections.abc import Sequence

from ..text import count_line_ends
from .blocks import Block
from .header import Header

_LINE_END = re.compile(rb"[\r\n]|\Z")
_NUMBER = re.compile(rb"[-+]?\d[\d.,]*")
_FRACTION = re.compile(rb"[.,]\d")
_NUMBER_OR_DATE = re.compile(rb"[-+.,:/ T]*\d[-+\d.,:/ T]*")


def check_quotes(block: Block, header: Header, positions: Sequence[int], label: str) -> str | None:
    """
    Refuse a cell that plainly holds further rows. Return a caution if one may, and otherwise None.

    :param positions: the columns of the coordinates, by which a line is known for a row.
    """
    text = b"\n" + block.text
    delimiter = header.delimiter.encode()
    ends = re.escape(delimiter) + rb"\r\n"
    # The second group is what follows the closing quote within the cell, which RFC 4180 forbids.
    quoted_cell = rb'[%b] *"([^"]*(?:""[^"]*)*)"(?= *([^%b ])?)' % (ends, ends)
    caution = None
    num_inner_lines = 0
    for match in re.finditer(quoted_cell, text):
        if b"\n" not in match[1] and b"\r" not in match[1]:
            continue
        first, *later = (line.split(delimiter) for line in _lines_around(match))
        full = [cells for cells in later if len(cells) >= len(header.titles)]
        num_alike = sum(_are_alike(first, cells, positions) for cells in full)
        is_broken = match[2] and any(_NUMBER_OR_DATE.fullmatch(c[positions[0]]) for c in full)
        is_stray = is_broken or (match[2] and num_alike) or num_alike == len(later) > 1
        if is_stray or (num_alike and caution is None):
            row = block.cells.index[0] + count_line_ends(text[1 : match.start(1)]) - num_inner_lines
            if is_stray:
                raise ValueError(
                    f"A quote in row {row} of {label} is not closed, and takes in the rows after "
                    "it. Close it or remove it."
                )
            caution = (
                f"A quoted cell in row {row} of {label} has a line that looks like a row, and was "
                "read as a part of that cell. If it is an event, remove the quotes."
            )
        num_inner_lines += len(later)
    return caution


def _lines_around(match: re.Match[bytes]) -> list[bytes]:
    """Return the whole lines on which a quoted cell stands."""
    text = match.string
    start = text.rfind(b"\n", 0, match.start(1))
    start = max(start, text.rfind(b"\r", start, match.start(1)))
    end = _LINE_END.search(text, match.end())
    return text[start + 1 : end.start() if end else None].splitlines()


def _are_alike(first: list[bytes], second: list[bytes], positions: Sequence[int]) -> bool:
    """Return whether two lines have numbers at these positions, written in the same way."""
    if len(first) <= max(positions):
        return False
    texts = [b"\n".join(cells[i].strip(b'"') for i in positions) for cells in (first, second)]
    forms = [_NUMBER.sub(b"0", text) for text in texts]
    lacks_fractions = len(_FRACTION.findall(texts[0])) > 1 and not _FRACTION.search(texts[1])
    return forms[0] == forms[1] and b"0" in forms[0] and not lacks_fractions
