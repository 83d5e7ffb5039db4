"""The time to parse a column of dates, against pandas when it is told their format."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

from gpflow_cox.io.reading.time_cells import parse_times

NUM_ROWS = 10**6
FORMATS = [
    "%Y-%m-%d",
    "%Y-%m-%d %H:%M:%S",
    "%Y-%m-%dT%H:%M:%S.%fZ",
    "%Y-%m-%d %H:%M:%S+02:00",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M:%S %p",
]


def parsing(folder: Path, layout: str) -> list[dict[str, object]]:
    """Return the CPU seconds for times over five years, as Python's texts and as pandas'."""
    milliseconds = np.random.default_rng(0).integers(5 * 365 * 86_400_000, size=NUM_ROWS)
    times = np.datetime64("2019-01-01", "ms") + milliseconds.astype("timedelta64[ms]")
    texts = [own.strftime(layout) for own in times.tolist()]
    date_format = layout.replace("Z", "%z").replace("+02:00", "%z")
    parsers = {
        "pandas": lambda cells: pd.to_datetime(cells, format=date_format),
        "without a format": lambda cells: parse_times(cells, "time", None),
        "with it": lambda cells: parse_times(cells, "time", date_format),
    }
    rows = []
    for dtype in ("object", "string"):
        cells = pd.Series(texts, dtype=dtype)
        row: dict[str, object] = {"cells": dtype}
        for name, parse in parsers.items():
            start = time.process_time()
            parse(cells)
            row[name] = time.process_time() - start
        rows.append(row)
    return rows
