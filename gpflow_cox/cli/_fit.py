"""The command `fit`. It checks all that it can before it loads TensorFlow."""

import argparse
import dataclasses
import hashlib
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import __version__
from ..io.reading.rounding import RoundingNote
from . import _folder
from ._inputs import Inputs, check_flags, input_files, read_inputs
from ._progress import step
from ._quiet import load_tensorflow, plain_warnings

if TYPE_CHECKING:
    from ..models import CoxProcess
    from ..training.fitting import FitResult

# The flags that change the fit in other ways than through the events and their window.
_FLAGS_OF_FIT = ["ties", "max_iterations", "num_samples", "seed"]


def fit(options: argparse.Namespace) -> int:
    """Fit a model to a file of events, and write the results. Return the exit status."""
    check_flags(options)
    folder = _folder.Folder(options.out, input_files(options), overwrite=options.overwrite)
    folder.check([_folder.MODEL, _folder.PICTURE, _folder.RATES, _folder.SUMMARY])
    # LGCP sees to the rounding of events itself, and says what it did.
    is_lgcp = options.type_column is None and options.model in (None, "LGCP")
    held_back = (RoundingNote,) if is_lgcp and options.ties != "keep" else ()
    with plain_warnings(held_back) as rounding_notes, step(f"Reading {options.file.name}"):
        inputs = read_inputs(options)
    folder.check(inputs.file_names())
    folder.make()

    model, result = _fit_and_save(options, inputs, folder)
    if model.notes:
        other_notes = tuple(note for note in inputs.table.notes if note not in rounding_notes)
        inputs = inputs._replace(table=dataclasses.replace(inputs.table, notes=other_notes))

    from ._results import Results

    Results(options, inputs, model, result).write(folder)
    return 0 if result.converged else 3


def _fit_and_save(
    options: argparse.Namespace, inputs: Inputs, folder: _folder.Folder
) -> tuple["CoxProcess", "FitResult"]:
    """Return the model once it is saved: newly fitted, or from a run that failed after its fit."""
    fingerprint = _fingerprint(options, inputs)
    earlier = folder.earlier_result(fingerprint)
    task = f"Fitting {inputs.model_name} to {len(inputs.table):,} events"
    with step(task if earlier is None else "Taking up the finished fit", is_announced=True):
        load_tensorflow()
        from ..io.saving.files import load, save
        from ..training import fitting

        if earlier is not None:
            folder.begin(inputs.file_names())
            folder.note_fit(fingerprint, earlier)
            return load(folder.path / _folder.MODEL), fitting.FitResult(**earlier)
        model = _build_model(options, inputs)
        result = fitting.fit(
            model,
            max_iterations=options.max_iterations,
            num_samples=options.num_samples,
            seed=options.seed,
        )
    with step("Saving the model"):
        try:
            folder.begin(inputs.file_names())
            save(model, folder.path / _folder.MODEL)
            folder.note_fit(fingerprint, dataclasses.asdict(result))
        except OSError:
            spare = Path(tempfile.mkdtemp(prefix="gpflow-cox-")) / _folder.MODEL
            save(model, spare)
            print(f"The fitted model is kept as {spare}", file=sys.stderr)
            raise
    return model, result


def _build_model(options: argparse.Namespace, inputs: Inputs) -> "CoxProcess":
    from .. import models

    table = inputs.table
    optional: dict[str, Any] = {
        "ties": options.ties,
        "grid_shape": inputs.cells,
        "covariates": table.covariates or None,
    }
    return getattr(models, inputs.model_name)(
        table.events if table.types is None else table.by_type(),
        table.domain,
        num_observations=table.num_observations,
        exposure=table.exposure,
        **{name: value for name, value in optional.items() if value is not None},
    )


def _fingerprint(options: argparse.Namespace, inputs: Inputs) -> str:
    """Return a digest of all that decides the fit."""
    table = inputs.table
    flags = [getattr(options, name) for name in _FLAGS_OF_FIT]
    settings = [__version__, inputs.model_name, inputs.cells, *flags, table.num_observations]
    window = [table.domain, table.domain.volume, table.domain.axes]
    digest = hashlib.sha256(repr([settings, window, list(table.covariates)]).encode())
    rasters = [raster for raster in (table.exposure, *table.covariates.values()) if raster]
    for array in [table.events, *(raster.values for raster in rasters)]:
        digest.update(array.tobytes())
    if table.types is not None:
        digest.update("\0".join(table.types).encode())
    return digest.hexdigest()
