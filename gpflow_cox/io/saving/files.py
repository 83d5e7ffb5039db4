"""Keeping a model in a file."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import tensorflow as tf

from ... import __version__
from ...models.base import CoxProcess, require_float64
from ..files import as_existing, as_path
from . import archive
from .registry import MissingCustom, Registry
from .values import Reader, Writer

_DAMAGE = AttributeError, LookupError, TypeError, ValueError, tf.errors.InvalidArgumentError


class Saved(NamedTuple):
    """:ivar chains: where a sampler stood, which only the release that wrote it understands."""

    model: CoxProcess
    chains: dict[str, Any]


def write(saved: Saved, path: Path, catalogue: Registry, name: str) -> None:
    """Errors call the path `name`."""
    writer = Writer(catalogue)
    description = {key: writer.write(value, key) for key, value in saved._asdict().items()}
    description["objects"] = writer.objects
    archive.write(path, archive.Archive(description, writer.arrays), name)


def read(path: Path, catalogue: Registry) -> Saved:
    """What `write` wrote."""
    require_float64()
    description, arrays = archive.read(path)
    try:
        reader = Reader(catalogue, description["objects"], arrays)
        model = reader.read(description["model"])
        is_current = description["written_by"] == __version__
        chains = reader.read(description["chains"]) if is_current else {}
    except MissingCustom:
        raise
    except _DAMAGE as error:
        raise archive.damaged(path, f"{type(error).__name__}: {error}") from error
    if not isinstance(model, CoxProcess):
        raise archive.damaged(path, "it holds no model")
    return Saved(model, chains)


def save(
    model: CoxProcess, path: str | os.PathLike[str], *, custom: Mapping[str, Any] | None = None
) -> None:
    """
    Write a model, with its data and any draws, to one file. An earlier file of that name is
    replaced only once the new one is complete.

    :param custom: a name for each class and function of your own that the model uses.
    """
    if not isinstance(model, CoxProcess):
        raise TypeError(
            f"`model` must be one of gpflow_cox.models, not {type(model).__name__}. Call "
            "save(model, path) with the whole model; keep other GPflow models with "
            "tf.train.Checkpoint."
        )
    write(Saved(model, {}), as_path(path, "path"), Registry(custom), "path")


def load(path: str | os.PathLike[str], *, custom: Mapping[str, Any] | None = None) -> Any:
    """
    The model in a file that `save` or a checkpoint of `fit` wrote. Nothing in the file is run.

    :param custom: as it was given to `save`.
    """
    return read(as_existing(path, "path"), Registry(custom)).model
