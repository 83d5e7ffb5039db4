"""`save` and `load`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ... import __version__
from ..._core.checks import PathLike
from ...models.base import CoxProcess, require_float64
from ...samplers.chains import Progress
from ..files import as_existing, as_path
from . import archive, format1
from .fields import require
from .registry import Registry
from .values import Reader, Writer

# For each earlier version of the format, what turns its files into those of the next.
_CONVERTERS = {1: format1.convert}


class Saved(NamedTuple):
    """
    What a file holds.

    :ivar progress: where a sampler stood, which only the release that wrote it understands.
    """

    model: CoxProcess
    progress: Progress


def save(model: CoxProcess, path: PathLike, *, custom: Mapping[str, Any] | None = None) -> None:
    """
    Write a model, with its data and any draws, to one file.

    An earlier file of that name is replaced only once the new one is complete. The file holds the
    events' exact coordinates.

    >>> import tempfile
    >>> model = gc.models.VBPP([1.0, 2.5, 3.0], gc.Box(0, 10), num_frequencies=3)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gc.save(model, f"{folder}/model.gpcox")
    ...     gc.load(f"{folder}/model.gpcox").events.ravel().tolist()
    [1.0, 2.5, 3.0]

    :param custom: a name for each class and function of your own that the model uses.
    """
    if not isinstance(model, CoxProcess):
        raise TypeError(
            f"`model` must be one of gpflow_cox.models, not {type(model).__name__}. Call "
            "save(model, path) with the whole model; keep other GPflow models with "
            "tf.train.Checkpoint."
        )
    write(Saved(model, {}), as_path(path, "path"), Registry(custom), "path")


def load(path: PathLike, *, custom: Mapping[str, Any] | None = None) -> Any:
    """
    Return the model in a file that `save` or a checkpoint of `fit` wrote, in any release so far.

    Nothing in the file is run. One that is damaged, foreign, newer or too large for this machine
    is a ValueError that says which.

    >>> import tempfile
    >>> model = gc.models.LGCP([1.0, 2.5, 3.0], gc.Box(0, 10), grid_shape=8)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gc.save(model, f"{folder}/model.gpcox")
    ...     again = gc.load(f"{folder}/model.gpcox")
    >>> type(again).__name__, again.grid_shape
    ('LGCP', (8,))

    :param custom: as it was given to `save`.
    """
    return read(as_existing(path, "path"), Registry(custom)).model


def write(saved: Saved, path: Path, registry: Registry, argument: str) -> None:
    """Write a file in the current format. Errors name the user's `argument` for the path."""
    writer = Writer(registry)
    description = {
        "model": writer.write(saved.model, "model"),
        "progress": writer.write(saved.progress, "progress"),
        "objects": writer.objects,
    }
    archive.write(path, archive.Archive(description, writer.arrays), argument)


def read(path: Path, registry: Registry) -> Saved:
    """Return what a file of any known format holds."""
    require_float64()
    content = archive.read(path)
    with archive.reporting_damage(path):
        version = content.description["version"]
        is_current = version == archive.VERSION and content.description["written_by"] == __version__
        for old_version in range(version, archive.VERSION):
            content = _CONVERTERS[old_version](content, registry)

        description, arrays = content
        reader = Reader(registry, description["objects"], arrays)
        model = reader.read(description["model"])
        progress = reader.read(description["progress"]) if is_current else {}
        require(isinstance(model, CoxProcess), "it holds no model")
        require(isinstance(progress, dict), "its sampler's progress is no dict")
        return Saved(model, progress)
