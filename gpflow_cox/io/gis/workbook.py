"""Excel's workbooks, whose sheets are turned into CSV."""

import contextlib
import csv
import datetime
import functools
import io
import itertools
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from ..._core.extras import import_gis
from .. import limits
from .features import duration_text
from .stored import Refusal, Scratch, Stored, check_archive, reading, too_large

# How far down a sheet its header is looked for, since titles may stand above it.
NUM_FIRST_ROWS = 200

_KIND = "a workbook"


class Cells(NamedTuple):
    """
    Rows of text whose header has yet to be found.

    :ivar label: what messages call them.
    :ivar open: as for a `Sheet`.
    :ivar first_rows: returns those among which the header may be.
    """

    label: str
    open: Callable[[], IO[bytes]]
    first_rows: Callable[[], list[list[str]]]


def list_sheets(file: Stored) -> dict[str, Callable[[], Cells]]:
    """Return the names of a workbook's sheets, hidden ones last, with a function to open each."""
    openpyxl = import_gis("openpyxl", "Reading a workbook")
    content = _checked_content(file)
    with _using_openpyxl(str(file)):
        book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
    sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
    if not sheets:
        raise Refusal(f"{file} has no sheet that can be read. Save it as a plain .xlsx or as CSV.")

    def open_sheet(sheet: Any) -> Cells:
        label = f"{file} (sheet {sheet.title!r})" if len(sheets) > 1 else str(file)
        # Many programs state a wrong size, beyond which openpyxl would leave cells out.
        sheet.reset_dimensions()
        text = functools.cache(lambda: _as_csv(sheet, label))

        def first_rows() -> list[list[str]]:
            with _using_openpyxl(label):
                return list(itertools.islice(_rows(sheet), NUM_FIRST_ROWS))

        return Cells(label, lambda: io.BytesIO(text()), first_rows)

    return {sheet.title: functools.partial(open_sheet, sheet) for sheet in sheets}


@contextlib.contextmanager
def _using_openpyxl(label: str) -> Iterator[None]:
    """Make openpyxl's errors clear, and drop its remarks on styles and other parts not read."""
    with reading(label, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _checked_content(file: Stored) -> IO[bytes]:
    """Return a stream of a workbook's bytes, unless it unpacks to too much."""
    scratch = Scratch()
    path = scratch.place(file, "book.xlsx")
    with reading(str(file), _KIND), zipfile.ZipFile(path) as archive:
        check_archive(archive, str(file))
        size = sum(entry.file_size for entry in archive.infolist())
        if size > limits.MAX_WORKBOOK_BYTES:
            raise too_large(str(file), limits.MAX_WORKBOOK_BYTES)
        if size > max(limits.MAX_WORKBOOK_RATIO * path.stat().st_size, limits.SMALL_WORKBOOK_BYTES):
            raise Refusal(
                f"{file} unpacks to more than {limits.MAX_WORKBOOK_RATIO} times its size, which "
                "no table of events does. Save the sheet as CSV."
            )
        return io.BytesIO(path.read_bytes())


def _as_csv(sheet: Any, label: str) -> bytes:
    """Return a sheet as CSV, with a record for each row and as many cells in each."""
    lines = []
    widths = []
    size = 0
    with _using_openpyxl(label):
        for row in _rows(sheet):
            line = io.StringIO()
            csv.writer(line).writerow(row)
            lines.append(line.getvalue().removesuffix("\r\n").encode(errors="replace"))
            widths.append(max(len(row), 1))
            size += len(lines[-1])
            if len(lines) > limits.MAX_SHEET_ROWS:
                raise Refusal(
                    f"{label} has more than {limits.MAX_SHEET_ROWS:,} rows. Save it as CSV."
                )
            if size > limits.MAX_WORKBOOK_BYTES:
                raise too_large(label, limits.MAX_WORKBOOK_BYTES)
        if not size:
            raise Refusal(f"{label} is empty. Give a sheet with a header and a row for each event.")
        full_width = max(widths)
        if size + full_width * len(lines) > limits.MAX_WORKBOOK_BYTES:
            raise too_large(label, limits.MAX_WORKBOOK_BYTES)
        return b"".join(
            line + b"," * (full_width - width) + b"\n"
            for line, width in zip(lines, widths, strict=True)
        )


def _rows(sheet: Any) -> Iterator[list[str]]:
    """Yield the cells of each row from the first, without the empty ones at its end."""
    for cells in sheet.iter_rows(min_row=1, min_col=1):
        row = ["" if cell.value is None else _cell_text(cell) for cell in cells]
        while row and not row[-1]:
            row.pop()
        yield row


def _cell_text(cell: Any) -> str:
    """Return a cell's value in full, with dates in ISO 8601."""
    value = cell.value
    if isinstance(value, datetime.datetime):
        is_date = value.time() == datetime.time() and not _shows_time(cell.number_format)
        return value.date().isoformat() if is_date else value.isoformat(" ")
    if isinstance(value, datetime.timedelta):
        return duration_text(value)
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    return str(value)


@functools.lru_cache
def _shows_time(number_format: str) -> bool:
    formats = import_gis("openpyxl.styles.numbers", "Reading a workbook")
    return formats.is_datetime(number_format.lower()) != "date"
