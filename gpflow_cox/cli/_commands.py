"""
The commands `fit` and `predict`.

Each checks all that it can first, and only then imports the modules that need TensorFlow.
"""

import argparse
import dataclasses
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._core.checks import Array, counts_per_axis
from ..domains import Domain
from ..io.events import EventTable, read_events
from ..io.files import as_existing, replacing
from ..io.reading.coordinate import Formats
from ..io.reading.projection import project_points
from ..io.reading.rounding import RoundingNote
from ..io.reading.rows import read_rows
from ..io.saving import archive
from ._arguments import MANY_TYPE_MODELS, ONE_TYPE_MODELS, spell_as_flags
from ._quiet import load_tensorflow, plain_warnings

_MODEL_FILE = "model.gpcox"
_PICTURE_FILE = "rate.png"
_RATES_FILE = "rate.csv"
_SUMMARY_FILE = "summary.txt"

_MAX_TYPES_FOR_MCPM = 12
_MAX_EVENTS_FOR_MCPM = 10_000
_MAX_DIM_FOR_LPPA = 4
# With fewer on average, the column of types is more likely one of names or of times.
_MIN_EVENTS_PER_TYPE = 3


def fit(options: argparse.Namespace) -> int:
    """Fit a model to a file of events, and write the results. Return the exit status."""
    is_lgcp = options.type_column is None and options.model in (None, "LGCP")
    _check_fit_options(options, is_lgcp=is_lgcp)
    # LGCP sees to the rounding of events itself, and says what it did.
    handles_rounding = is_lgcp and options.ties != "keep"
    with plain_warnings(hold_back=(RoundingNote,) if handles_rounding else ()) as rounding_notes:
        table = _read_events(options)
    model_name = options.model or _default_model(table)
    grid_shape = _grid_shape(options, table.domain)
    folder = options.out
    folder.mkdir(parents=True, exist_ok=True)
    print(f"Fitting {model_name} to {len(table):,} events.", file=sys.stderr, flush=True)

    load_tensorflow()
    from .. import models, training
    from ..io.saving.files import save
    from . import _results

    events = table.events if table.types is None else table.by_type()
    arguments = {"num_observations": table.num_observations, "exposure": table.exposure}
    if options.ties is not None:
        arguments["ties"] = options.ties
    model = getattr(models, model_name)(events, table.domain, **arguments)
    if model.notes:
        other_notes = tuple(note for note in table.notes if note not in rounding_notes)
        table = dataclasses.replace(table, notes=other_notes)
    result = training.fit(
        model,
        max_iterations=options.max_iterations,
        num_samples=options.num_samples,
        seed=options.seed,
    )

    save(model, folder / _MODEL_FILE)
    rates = _results.rate_table(model, _results.grid_points(model, grid_shape), options.level)
    summary = spell_as_flags(_results.summarise(options.file, table, model, result, rates))
    _write(folder / _RATES_FILE, _results.to_csv(rates))
    _write(folder / _SUMMARY_FILE, summary.encode())
    _write(folder / _PICTURE_FILE, _results.draw_png(model))
    print(summary)
    print(f"Wrote {_MODEL_FILE}, {_PICTURE_FILE}, {_RATES_FILE} and {_SUMMARY_FILE} to {folder}")
    return 0 if result.converged else 3


def _check_fit_options(options: argparse.Namespace, *, is_lgcp: bool) -> None:
    """Refuse flags that do not go together, and an --out that cannot take the results."""
    if options.model in (MANY_TYPE_MODELS if options.type_column is None else ONE_TYPE_MODELS):
        raise ValueError(
            f"--model must be one of {', '.join(ONE_TYPE_MODELS)} without --type, and one of "
            f"{', '.join(MANY_TYPE_MODELS)} with it."
        )
    if options.ties is not None and not is_lgcp:
        raise ValueError("--ties is for the model LGCP. For the others, pass --spread instead.")
    if options.out.exists() and not options.out.is_dir():
        raise NotADirectoryError(f"--out names the file {options.out}. Name a folder.")
    for name in (_MODEL_FILE, _PICTURE_FILE, _RATES_FILE, _SUMMARY_FILE):
        _refuse_to_overwrite(options.out / name, [options.file], overwrite=options.overwrite)


def _read_events(options: argparse.Namespace) -> EventTable:
    return read_events(
        options.file,
        options.columns,
        time=options.time,
        cycle=options.cycle,
        type_column=options.type_column,
        window=None if options.window is None else _parse_window(options.window),
        span=options.span,
        drop=options.drop,
        spread=options.spread,
        project=options.project,
        timezone=options.timezone,
        date_format=options.date_format,
        decimal=options.decimal,
        encoding=options.encoding,
        seed=options.seed,
    )


def _parse_window(words: list[str]) -> str | list[float]:
    """Return the words of --window as the name of a file, as bounds, or else as one text."""
    # A polygon's text can be too long for the system to take as a name.
    if Path(words[0][:255]).is_file():
        return words[0]
    try:
        return [float(word) for word in words]
    except ValueError:
        return " ".join(words)


def _default_model(table: EventTable) -> str:
    """Return the name of the model that suits the events. docs/choosing.md gives the reasons."""
    if table.types is None:
        return "LGCP"
    num_types = len(set(table.types))
    if num_types > max(len(table) / _MIN_EVENTS_PER_TYPE, _MAX_TYPES_FOR_MCPM):
        raise ValueError(
            f"The {len(table):,} events have {num_types:,} types, so most types have hardly any. "
            "Check --type, or pass --model LPPA."
        )
    is_small = num_types <= _MAX_TYPES_FOR_MCPM and len(table) <= _MAX_EVENTS_FOR_MCPM
    return "MCPM" if is_small or table.domain.dim > _MAX_DIM_FOR_LPPA else "LPPA"


def predict(options: argparse.Namespace) -> int:
    """Write a saved model's rate at the points in a file, or on a grid. Return the exit status."""
    model_path = options.model / _MODEL_FILE if options.model.is_dir() else options.model
    out = options.out
    if out is not None:
        if out.is_dir():
            out /= "prediction.csv"
        _refuse_to_overwrite(out, [options.file, model_path], overwrite=options.overwrite)
    if options.file is not None:
        as_existing(options.file, "POINTS")
    if (options.grid and options.file) or ((options.columns or options.time) and not options.file):
        raise ValueError("Give POINTS, with any --columns and --time, or else a --grid.")
    # This refuses a file that is no model, without TensorFlow.
    archive.read(as_existing(model_path, "MODEL"))

    load_tensorflow()
    from ..io.saving.files import load
    from . import _results

    model = load(model_path)
    if options.file is None:
        points = _results.grid_points(model, _grid_shape(options, model.domain))
        rates = _results.rate_table(model, points, options.level)
    else:
        points, row_numbers = _read_points(options, model.domain)
        rates = _results.rate_table(model, points, options.level)
        in_window = model.domain.contains(points).astype(int)
        rates.insert(0, "row", row_numbers, allow_duplicates=True)
        rates.insert(rates.shape[1], "in_window", in_window, allow_duplicates=True)
    if out is None:
        sys.stdout.write(_results.to_csv(rates).decode("utf-8-sig"))
    else:
        _write(out, _results.to_csv(rates))
    return 0


def _read_points(options: argparse.Namespace, domain: Domain) -> tuple[Array, Array]:
    """Return the points [N, D] in the file, on the domain's axes, and the numbers of their rows."""
    formats = Formats(options.encoding, options.decimal, options.date_format, options.timezone)
    rows = read_rows(options.file, options.columns, options.time, formats, domain.axes)
    projection = domain.axes[0].projection
    if projection is not None:
        rows = rows.on_earth()
    for fault in rows.describe_missing():
        message = f"Of the {rows.num_read:,} rows of {options.file}, {fault}."
        if not options.drop:
            raise ValueError(f"{message} Correct them, or leave them out with --drop.")
        print(f"warning: {message} They are left out.", file=sys.stderr)
    return project_points(rows.points, projection), rows.numbers


def _grid_shape(options: argparse.Namespace, domain: Domain) -> list[int] | None:
    """Return the number of points on each axis that --grid asks for, or None for the default."""
    if options.grid is None:
        return None
    return counts_per_axis(np.squeeze(options.grid).tolist(), domain.dim, "--grid")


def _refuse_to_overwrite(path: Path, inputs: Iterable[Path | None], *, overwrite: bool) -> None:
    """Refuse to replace one of the command's inputs, and any other file without --overwrite."""
    if not path.exists():
        return
    if any(source and source.exists() and source.samefile(path) for source in inputs):
        raise FileExistsError(f"{path} is also read by this command. Choose another --out.")
    if not overwrite:
        raise FileExistsError(f"{path} exists. Choose another --out, or pass --overwrite.")


def _write(path: Path, content: bytes) -> None:
    with replacing(path, "--out") as file:
        file.write(content)
