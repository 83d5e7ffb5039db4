"""`fit` and `predict`."""

import argparse
import dataclasses
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from .._core.checks import counts_per_axis
from .._core.warnings import DataWarning
from ..io.events import ROUNDED, EventTable, read_events
from ..io.files import as_existing, replacing
from ..io.reading.columns import Formats
from ..io.reading.rows import placed, read_rows
from ..io.saving import archive
from ._arguments import MANY_TYPES, ONE_TYPE, as_flags
from ._quiet import load_tensorflow

_MODEL, _PICTURE, _RATES, _SUMMARY = "model.gpcox", "rate.png", "rate.csv", "summary.txt"
_MOST_FOR_MCPM, _MOST_EVENTS_FOR_MCPM, _EVENTS_PER_TYPE = 12, 10_000, 3
_READING = "time cycle type_column span drop spread project timezone date_format decimal encoding"


def _refuse_to_overwrite(paths: Iterable[Path], options: argparse.Namespace) -> None:
    sources = [
        own for own in (options.file, getattr(options, "model", None)) if isinstance(own, Path)
    ]
    for path in filter(Path.exists, paths):
        if any(source.exists() and source.samefile(path) for source in sources):
            raise FileExistsError(f"{path} is also read by this command. Choose another --out.")
        if not options.overwrite:
            raise FileExistsError(f"{path} exists. Choose another --out, or pass --overwrite.")


def _write(path: Path, content: bytes) -> None:
    with replacing(path, "--out") as file:
        file.write(content)


def _window(words: list[str] | None) -> Any:
    if words is None or Path(words[0][:255]).is_file():
        return words and words[0]
    try:
        return list(map(float, words))
    except ValueError:
        return " ".join(words)


def _grid(options: argparse.Namespace, dim: int) -> list[int] | None:
    return options.grid and counts_per_axis(np.squeeze(options.grid).tolist(), dim, "--grid")


def _default_model(table: EventTable) -> str:
    """docs/choosing.md gives the reasons."""
    if table.types is None:
        return "LGCP"
    if (count := len(set(table.types))) > max(len(table) / _EVENTS_PER_TYPE, _MOST_FOR_MCPM):
        raise ValueError(
            f"The {len(table):,} events have {count:,} types, so most types have hardly any. "
            "Check --type, or pass --model LPPA."
        )
    is_small = count <= _MOST_FOR_MCPM and len(table) <= _MOST_EVENTS_FOR_MCPM
    return "MCPM" if is_small or table.domain.dim > 4 else "LPPA"


def _read(options: argparse.Namespace, is_lgcp: bool) -> EventTable:
    """Return the file's events. `LGCP` sees to their rounding itself, and says what it did."""
    reading = {name: getattr(options, name) for name in [*_READING.split(), "seed"]}
    with warnings.catch_warnings():
        if is_lgcp and options.ties != "keep":
            warnings.filterwarnings("ignore", ROUNDED, DataWarning)
        return read_events(options.file, options.columns, window=_window(options.window), **reading)


def fit(options: argparse.Namespace) -> int:
    if options.model in (MANY_TYPES if options.type_column is None else ONE_TYPE):
        raise ValueError(
            f"--model must be one of {', '.join(ONE_TYPE)} without --type, and one of "
            f"{', '.join(MANY_TYPES)} with it."
        )
    is_lgcp = options.type_column is None and options.model in (None, "LGCP")
    if options.ties is not None and not is_lgcp:
        raise ValueError("--ties is for the model LGCP. For the others, pass --spread instead.")
    if (folder := options.out).exists() and not folder.is_dir():
        raise NotADirectoryError(f"--out names the file {folder}. Name a folder.")
    _refuse_to_overwrite((folder / name for name in (_MODEL, _PICTURE, _RATES, _SUMMARY)), options)
    table = _read(options, is_lgcp)
    name = options.model or _default_model(table)
    grid = _grid(options, table.domain.dim)
    folder.mkdir(parents=True, exist_ok=True)
    print(f"Fitting {name} to {len(table):,} events.", file=sys.stderr, flush=True)

    load_tensorflow()
    from .. import models
    from ..io.saving.files import save
    from ..training import fitting as training
    from . import _results

    events = table.events if table.types is None else table.by_type()
    given = {"num_observations": table.num_observations, "exposure": table.exposure}
    if options.ties is not None:
        given["ties"] = options.ties
    model = getattr(models, name)(events, table.domain, **given)
    if model.notes:
        others = tuple(note for note in table.notes if not note.startswith(ROUNDED))
        table = dataclasses.replace(table, notes=others)
    settings = {key: getattr(options, key) for key in ("max_iterations", "num_samples", "seed")}
    result = training.fit(model, **settings)
    save(model, folder / _MODEL)
    rates = _results.rates(model, _results.grid(model, grid), options.level)
    summary = as_flags(_results.summary(options.file, table, model, result, rates))
    _write(folder / _RATES, _results.as_csv(rates))
    _write(folder / _SUMMARY, summary.encode())
    _write(folder / _PICTURE, _results.picture(model))
    print(f"{summary}\nWrote {_MODEL}, {_PICTURE}, {_RATES} and {_SUMMARY} to {folder}")
    return 0 if result.converged else 3


def _points(options: argparse.Namespace, domain: Any) -> tuple[Any, Any]:
    """Those of a file, on the domain's axes, and the numbers of their rows."""
    formats, axes = Formats(options.decimal, options.date_format, options.timezone), domain.axes
    rows = read_rows(
        options.file, options.columns, options.time, None, formats, options.encoding, axes
    )
    rows = rows.on_earth() if axes[0].projection else rows
    for fault in rows.faults():
        message = f"Of the {rows.total:,} rows of {options.file}, {fault}."
        if not options.drop:
            raise ValueError(f"{message} Correct them, or leave them out with --drop.")
        print(f"warning: {message} They are left out.", file=sys.stderr)
    return placed(rows.points, axes[0].projection), rows.numbers


def predict(options: argparse.Namespace) -> int:
    if options.model.is_dir():
        options.model /= _MODEL
    if (out := options.out) is not None:
        out = out / "prediction.csv" if out.is_dir() else out
        _refuse_to_overwrite([out], options)
    if options.file is not None:
        as_existing(options.file, "POINTS")
    if (options.grid and options.file) or ((options.columns or options.time) and not options.file):
        raise ValueError("Give POINTS, with any --columns and --time, or else a --grid.")
    archive.read(as_existing(options.model, "MODEL"))

    load_tensorflow()
    from ..io.saving.files import load
    from . import _results

    model = load(options.model)
    if options.file is None:
        grid = _grid(options, model.domain.dim)
        rates = _results.rates(model, _results.grid(model, grid), options.level)
    else:
        X, numbers = _points(options, model.domain)
        rates = _results.rates(model, X, options.level)
        rates.insert(0, "row", numbers, allow_duplicates=True)
        rates.insert(
            rates.shape[1], "in_window", 1 * model.domain.contains(X), allow_duplicates=True
        )
    if out is None:
        sys.stdout.write(_results.as_csv(rates).decode("utf-8-sig"))
    else:
        _write(out, _results.as_csv(rates))
    return 0
