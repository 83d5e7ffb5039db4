"""`read_events` on large CSV files, against `pandas.read_csv` on the same."""

import resource
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import gpflow_cox as gc

from .processes import in_new_process

# For each kind of file: its columns, and the arguments that read it.
_MAP = ["longitude", "latitude"]
_EXTRAS = [f"{kind}_{index}" for kind in ("number", "word") for index in range(8)]
FILES: dict[str, tuple[list[str], dict[str, Any]]] = {
    "two columns": (_MAP, {}),
    "17 digits": (["x", "y"], {}),
    "1% missing": (["lon", "lat"], {"drop": True}),
    "types": ([*_MAP, "kind"], {"type_column": "kind"}),
    "times": ([*_MAP, "time"], {"time": "time"}),
    "days and types": ([*_MAP, "day", "kind"], {"time": "day", "type_column": "kind"}),
    "Unix times": ([*_MAP, "unix"], {"time": "unix", "date_format": "unix"}),
    "20 columns": ([*_MAP, "time", "kind", *_EXTRAS], {}),
}
_ROWS_PER_PART = 10**5


def _simulated(count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Return so many rows with every column of `FILES`."""
    places = rng.normal([-1.5, 53.8], 0.05, (count, 2))
    seconds = rng.integers(1_600_000_000, 1_700_000_000, count)
    times = seconds.astype("datetime64[s]")
    words = np.array(["theft", "burglary", "damage, minor", "fraud", "other"])
    columns = {
        "longitude": places[:, 0].round(6),
        "latitude": places[:, 1].round(6),
        "x": rng.uniform(0, 100, count),
        "y": rng.uniform(0, 100, count),
        "lon": np.where(rng.random(count) < 0.01, np.nan, places[:, 0].round(6)),
        "lat": places[:, 1].round(6),
        "kind": rng.choice(words, count),
        "time": times,
        "day": times.astype("datetime64[D]"),
        "unix": seconds,
    }
    for name in _EXTRAS:
        is_word = name.startswith("word")
        columns[name] = rng.choice(words, count) if is_word else rng.random(count).round(3)
    return pd.DataFrame(columns)


def write(path: Path, name: str, count: int) -> None:
    """Write a file of one kind."""
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        for start in range(0, count, _ROWS_PER_PART):
            part = _simulated(min(_ROWS_PER_PART, count - start), rng)[FILES[name][0]]
            part.to_csv(file, index=False, header=start == 0, na_rep="NA")


def _peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def measure(path: Path, name: str, is_ours: bool) -> tuple[float, float]:
    """Return the CPU seconds of one reading, and the GB by which it raises the peak of memory."""
    columns, options = FILES[name]
    read_events = gc.read_events
    warnings.simplefilter("ignore", gc.DataWarning)
    memory = _peak_gigabytes()
    start = time.process_time()
    if is_ours:
        read_events(path, columns[:2], **options)
    else:
        frame = pd.read_csv(path)
        if "time" in options:
            pd.to_datetime(frame[options["time"]], unit="s" if "date_format" in options else None)
    return time.process_time() - start, _peak_gigabytes() - memory


def against_pandas(folder: Path, name: str, count: int) -> dict[str, float]:
    """Return the time and memory of both readers on a file of one kind, each in a new process."""
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "events.csv")
        write(path, name, count)
        seconds, memory = in_new_process(measure, path, name, True)
        peer_seconds, peer_memory = in_new_process(measure, path, name, False)
        return {
            "file, GB": path.stat().st_size / 1e9,
            "CPU seconds": seconds,
            "pandas": peer_seconds,
            "ratio": seconds / peer_seconds,
            "added GB": memory,
            "pandas, GB": peer_memory,
        }
