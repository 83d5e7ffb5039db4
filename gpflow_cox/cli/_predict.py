"""The command `predict`. It checks all that it can before it loads TensorFlow."""

import argparse
import sys

from ..domains import Domain
from ..io.files import as_existing
from ..io.reading.coordinate import Formats
from ..io.reading.rows import Rows
from ..io.saving import archive
from . import _folder, _tables
from ._inputs import per_axis, read_points
from ._progress import step
from ._quiet import load_tensorflow


def predict(options: argparse.Namespace) -> int:
    """Write a saved model's rate at the points in a file, or on a grid. Return the exit status."""
    model_path = options.model / _folder.MODEL if options.model.is_dir() else options.model
    out = options.out
    if out is not None:
        if out.is_dir():
            out /= "prediction.csv"
        _folder.refuse_to_overwrite(out, [options.file, model_path], overwrite=options.overwrite)
    if options.file is not None:
        as_existing(options.file, "POINTS")
    describes_points = options.columns or options.time or options.layer or options.crs
    if (options.grid and options.file) or (describes_points and not options.file):
        raise ValueError("Give POINTS, with any --columns and --time, or else a --grid.")
    # This refuses a file that is no model, without TensorFlow.
    archive.read(as_existing(model_path, "MODEL"))

    with step("Predicting"):
        load_tensorflow()
        from ..io.saving.files import load

        model = load(model_path)
        if options.file is None:
            points = _tables.grid_points(model, per_axis(options.grid, model.domain, "--grid"))
            rates = _tables.rate_table(model, points, options.level)
        else:
            rows = _read_points(options, model.domain)
            rates = _tables.rate_table(model, rows.points, options.level)
            in_window = model.domain.contains(rows.points).astype(int)
            rates.insert(0, "row", rows.numbers, allow_duplicates=True)
            rates.insert(rates.shape[1], "in_window", in_window, allow_duplicates=True)
    if out is None:
        sys.stdout.write(_tables.to_csv(rates).decode("utf-8-sig"))
    else:
        _folder.write(out, _tables.to_csv(rates))
    return 0


def _read_points(options: argparse.Namespace, domain: Domain) -> Rows:
    """Return the rows of POINTS. Those without coordinates need --drop."""
    formats = Formats(options.encoding, options.decimal, options.date_format, options.timezone)
    rows = read_points(
        options.file,
        domain,
        options.columns,
        options.time,
        formats,
        layer=options.layer,
        crs=options.crs,
    )
    for fault in rows.describe_missing():
        message = f"Of the {rows.num_read:,} rows of {options.file}, {fault}."
        if not options.drop:
            raise ValueError(f"{message} Correct them, or leave them out with --drop.")
        print(f"warning: {message} They are left out.", file=sys.stderr)
    return rows
