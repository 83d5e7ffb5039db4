"""Excel's workbooks, whose sheets are turned into CSV."""

import contextlib
import csv
import datetime
import functools
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from typing import Any

from ..._core.extras import import_gis
from .. import limits
from .features import NUM_FIRST_ROWS, Cells, duration_text
from .stored import Refusal, Stored, check_archive, reading, too_large, whole

_KIND = "a workbook"
# How much of each sheet is searched for formulas.
_SAMPLE_BYTES = 2**20


def list_sheets(file: Stored) -> dict[str, Callable[[], Cells]]:
    """Return the names of a workbook's sheets, each with a function that opens it."""
    openpyxl = import_gis("openpyxl", "Reading a workbook")
    content = io.BytesIO(whole(file.open, str(file)))
    with _using_openpyxl(str(file)):
        with zipfile.ZipFile(content) as archive:
            _check_size(archive, len(content.getvalue()), str(file))
            cautions = _formula_cautions(archive, str(file))
        book = openpyxl.load_workbook(content, read_only=True, data_only=True, keep_links=False)
        for sheet in book.worksheets:
            # Many programs state a wrong size, beyond which openpyxl would leave cells out.
            sheet.reset_dimensions()
        sheets = sorted(book.worksheets, key=_rank)
    if not sheets:
        raise Refusal(f"{file} has no sheet that can be read. Save it as a plain .xlsx or as CSV.")

    def open_sheet(sheet: Any) -> Cells:
        label = f"{file} (sheet {sheet.title!r})" if len(sheets) > 1 else str(file)
        text = functools.cache(lambda: _as_csv(sheet, label))

        def first_rows() -> list[list[str]]:
            with _using_openpyxl(label):
                return list(itertools.islice(_rows(sheet), NUM_FIRST_ROWS))

        return Cells(label, lambda: io.BytesIO(text()), first_rows, cautions)

    return {sheet.title: functools.partial(open_sheet, sheet) for sheet in sheets}


@contextlib.contextmanager
def _using_openpyxl(label: str) -> Iterator[None]:
    """Make openpyxl's errors clear, and drop its remarks on styles and other parts not read."""
    with reading(label, _KIND), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def _rank(sheet: Any) -> tuple[bool, bool]:
    """Return a key that sorts hidden sheets after the others, and empty ones last."""
    is_empty = not any(itertools.islice(_rows(sheet), NUM_FIRST_ROWS))
    return is_empty, sheet.sheet_state != "visible"


def _check_size(archive: zipfile.ZipFile, packed_size: int, label: str) -> None:
    """Refuse a workbook that unpacks to too much."""
    check_archive(archive, label)
    size = sum(entry.file_size for entry in archive.infolist())
    if size > limits.MAX_WORKBOOK_BYTES:
        raise too_large(label, limits.MAX_WORKBOOK_BYTES)
    if size > max(limits.MAX_WORKBOOK_RATIO * packed_size, limits.SMALL_WORKBOOK_BYTES):
        raise Refusal(
            f"{label} unpacks to more than {limits.MAX_WORKBOOK_RATIO} times its size, which no "
            "table of events does. Save the sheet as CSV."
        )


def _formula_cautions(archive: zipfile.ZipFile, label: str) -> tuple[str, ...]:
    """Return a caution if a library wrote formulas, and left it to Excel to find their values."""

    def holds(part: str, pattern: bytes) -> bool:
        for name in filter(re.compile(part).fullmatch, archive.namelist()):
            with archive.open(name) as stream:
                if re.search(pattern, stream.read(_SAMPLE_BYTES)):
                    return True
        return False

    is_stale = holds(r"xl/workbook\.xml", rb'fullCalcOnLoad="(1|true)"')
    if not (is_stale and holds(r"xl/worksheets/.*\.xml", rb"</f>\s*(<v ?/>|<v>0?</v>|</c>)")):
        return ()
    return (
        f"{label} has formulas that were never worked out, which are read as blank or 0. If you "
        "need them, open it in a spreadsheet and save it.",
    )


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
