"""Delimited text that is read in many blocks, cells of several lines, and the limits."""

import bz2
import csv
import gzip
import io
import lzma
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.io import limits, text
from gpflow_cox.io.reading import blocks, delimited
from gpflow_cox.io.reading.coordinate import Formats
from gpflow_cox.io.reading.rows import read_rows

POINTS = np.random.default_rng(0).uniform(-50, 50, (150, 2)).round(4)


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "_PIECE_BYTES", 301)
    monkeypatch.setattr(blocks, "_BLOCK_BYTES", 500)
    monkeypatch.setattr(delimited, "NUM_SAMPLE_ROWS", 10)

    def read(content, columns=("x", "y"), time=None, type_column=None):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "events").write_bytes(data)
        return read_rows(tmp_path / "events", columns, time, Formats(), None, type_column)

    return read


def lines(row, points=POINTS):
    return "".join(row.format(*point) + "\n" for point in points.tolist())


@pytest.mark.parametrize(
    ("line_end", "encoding", "delimiter"),
    [("\n", "utf-8", ","), ("\r\n", "utf-16", "\t"), ("\r", "utf-8-sig", ";")],
)
def test_rows_keep_their_numbers_across_blocks(read, line_end, encoding, delimiter):
    rng = np.random.default_rng(1)
    notes = ["", "café", 'a 5" pipe', "one\ntwo, three\r\n\r\nfour", "a,b;c\td"]
    oddities = [[], ["", "", ""], ["note", "x", "y"], ["", "NA", "NA"], ["a", "", ""], ["", 1, "?"]]
    records = [["A title"], ["note", "x", "y"]]
    numbers = []
    missing = []
    for x, y in POINTS.tolist():
        records.append([notes[rng.integers(5)], x, y, *[""] * (rng.random() < 0.02)])
        numbers.append(len(records))
        choice = rng.integers(30)
        if choice < len(oddities):
            records.append(oddities[choice])
            missing += [len(records)] * (choice > 2)
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator=line_end).writerows(records)
    rows = read(file.getvalue().encode(encoding), type_column="note")
    np.testing.assert_array_equal(rows.points, POINTS)
    assert rows.numbers.tolist() == numbers and rows.missing.index.tolist() == missing
    assert rows.missing.iloc[0] == list(map(str, records[missing[0] - 1][1:]))
    assert list(rows.types == "café") == [records[row - 1][0] == "café" for row in numbers]


def test_what_shows_only_late_in_a_file_counts(read):
    whole = POINTS.round().astype(int)
    for delimiter, cell in [("\t", "2,5"), (";", "2.5"), (",", '"2,5"')]:
        rows = read(f"x,y\n{lines('{},{}', whole)}".replace(",", delimiter) + f"1{delimiter}{cell}")
        np.testing.assert_array_equal(rows.points, np.r_[whole, [[1, 2.5]]])
    body = "x,y,kind\n" + lines("{},{},a")
    with pytest.raises(ValueError, match=r"mix decimal.*'2,5' in row 152"):
        read(body + '1,"2,5",a\n')
    assert read((body + "1,2,é\n").encode("cp1252"), type_column="kind").types[-1] == "é"
    rows = read(body + "inf,1,a\nTrue,1,a\n")
    assert rows.describe_missing()[0].endswith("row 152: ['inf', '1'])")
    with pytest.raises(ValueError, match=r"quote in row 152 .* never closed"):
        read(body + '1,2,"a\n' + lines("{},{},a"))


@pytest.mark.parametrize("extra", [",b", "," * 12])
def test_a_long_row_is_refused_wherever_a_block_starts(read, extra):
    rows = ["x,y,kind", *lines("{},{},a", POINTS[:40]).splitlines()]
    for index in (1, *range(28, 36)):
        with pytest.raises(ValueError, match=f"Row {index + 1} of .* more cells"):
            read("\n".join([*rows[:index], rows[index] + extra, *rows[index + 1 :]]))


@pytest.mark.parametrize(
    "note", ["Seen at\n12, 14, 16 and 18", "Seen at\n12,14,16\n1,2,3", 'Said ""no""\n\n1.5']
)
def test_a_valid_cell_of_several_lines_is_read(read, note):
    rows = read(f'x,y,note\n0.5,1.5,"{note}"\n' + lines("{},{},a"))
    np.testing.assert_array_equal(rows.points[1:], POINTS)
    assert not rows.cautions and rows.numbers[1] == 3
    rows = read(f'note,x,y\n"{note}",0.5,1.5\n' + lines("a,{},{}"))
    assert len(rows.points) == 151 and not rows.cautions


def test_stray_quotes_that_take_in_rows(read):
    start = 'x,y,note,n\n0.5,1.5,"two\nlines",1\n'
    for last in ('"', '12"', '"small', '"quoted"'):
        with pytest.raises(ValueError, match=r"quote in row 3 .* takes in the rows"):
            read(f'{start}1.5,2.5,",1\n3.5,4.5,b,1\n5.5,6.5,{last},1\n')
    assert "row 3" in read(f'{start}1.5,2.5,",1\n5.5,6.5,",1\n').cautions[0]


def test_times_that_are_plain_numbers(read):
    body = "x,y,t\n" + "".join(f"1,2,{1_709_280_000 + 977 * i}\n" for i in range(50))
    rows = read(body, time="t")
    np.testing.assert_array_equal(rows.points[:, 2], 1_709_280_000 + 977 * np.arange(50))
    assert '`date_format="unix"`' in rows.cautions[0]


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_text(tmp_path, monkeypatch, module):
    packed = module.compress(("x,y\n" + lines("{},{}")).encode())

    def open_text(data):
        return text.open_text("it", lambda: io.BytesIO(data), None, lambda _: True, 1)

    assert b"".join(open_text(packed).pieces()) == module.decompress(packed)
    with pytest.raises(ValueError, match="cut short or damaged"):
        open_text(packed[:-20])
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        open_text(packed)


def test_limits_on_lines_and_columns(read, monkeypatch):
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_COLUMNS", 10)
    assert len(read("x,y,n\n1,2," + "a" * 996).points) == 1
    with pytest.raises(ValueError, match=r"Line 2 .* longer than the limit"):
        read("x,y,n\n1,2," + "a" * 997)
    with pytest.raises(ValueError, match="more than the limit of 10 columns"):
        read("x,y" + ",n" * 9 + "\n1,2\n")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe(tmp_path):
    pipe = tmp_path / "pipe"
    os.mkfifo(pipe)
    threading.Thread(target=pipe.write_text, args=["x,y\n" + lines("{},{}")], daemon=True).start()
    np.testing.assert_array_equal(gc.read_events(pipe, ["x", "y"]), POINTS)


UNDER_A_CAP = """
import resource, sys
import psutil
from gpflow_cox import read_events

limit = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
for path in sys.argv[1:]:
    try:
        print(len(read_events(path, ["x", "y"])))
    except (MemoryError, ValueError) as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_large_files_under_a_cap_on_memory(tmp_path):
    # Gzipped parts may follow one another, so a gigabyte is quick to write.
    cases = {
        "unpacks to more than memory holds": (b"1,2\n" * 2**18, 2**10),
        "is longer than the limit": (b"1" * 2**20, 2**10),
        "is never closed": (b"a" * 2**20 + b"\n", 2**6),
        "1500": (lines("{},{}," + "a" * 2**15).encode(), 10),
    }
    paths = [tmp_path / f"{index}.csv.gz" for index in range(len(cases))]
    for path, (words, (part, count)) in zip(paths, cases.items(), strict=True):
        start = b'x,y,note\n1,2,"' if "closed" in words else b"x,y,note\n"
        path.write_bytes(gzip.compress(start) + gzip.compress(part, 1) * count)
    command = [sys.executable, "-c", UNDER_A_CAP, *paths]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    for words, line in zip(cases, output.splitlines(), strict=True):
        assert words in line
