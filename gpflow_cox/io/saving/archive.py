"""The container of a saved model: a ZIP file of one JSON description and its arrays."""

import json
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ... import __version__
from ..._core.checks import Array
from ..files import replacing

FORMAT, VERSION = "gpflow_cox model", 1
_DESCRIPTION = "model.json"
_LARGEST_COMPRESSED = 2**23  # Bytes. Large arrays of floats shrink too little for the wait.
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, OSError, RuntimeError, ValueError


class Archive(NamedTuple):
    """A description, and the arrays that it refers to by number."""

    description: dict[str, Any]
    arrays: Sequence[Array]


def write(path: Path, archive: Archive, name: str) -> None:
    """Atomically. Errors call the path `name`."""
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps(header | archive.description, allow_nan=False, indent=1)
    with replacing(path, name) as file, zipfile.ZipFile(file, "w") as container:
        container.writestr(zipfile.ZipInfo(_DESCRIPTION), text, zipfile.ZIP_DEFLATED)
        for index, array in enumerate(archive.arrays):
            entry = zipfile.ZipInfo(f"arrays/{index}.npy")
            if array.nbytes <= _LARGEST_COMPRESSED:
                entry.compress_type = zipfile.ZIP_DEFLATED
            with container.open(entry, "w", force_zip64=array.nbytes > 2**30) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def damaged(path: Path, reason: Any) -> ValueError:
    """The error for a file that was once a model."""
    return ValueError(
        f"{path} is a saved model that is cut short or damaged ({reason}). Copy it again from "
        "where it was saved, or save the model anew."
    )


def _array(container: zipfile.ZipFile, index: int) -> Array:
    with container.open(f"arrays/{index}.npy") as stream:
        array = np.lib.format.read_array(stream, allow_pickle=False)
        if stream.read(1):  # The checksum is tested at the end.
            raise ValueError(f"array {index} is too long")
    array.flags.writeable = False
    return array


def read(path: Path) -> Archive:
    """One of a version that this release knows."""
    foreign = ValueError(
        f"{path} is not a model saved by gpflow_cox. Name a file that gpflow_cox.save or "
        "`gpflow-cox fit` wrote."
    )
    with path.open("rb") as file:
        start = file.read(64)
        try:
            container = zipfile.ZipFile(file)
            description = json.loads(container.read(_DESCRIPTION))
        except _DAMAGE as error:
            is_ours = start.startswith(b"PK") and _DESCRIPTION.encode() in start
            if is_ours or not start:
                raise damaged(path, error if start else "it is empty") from error
            raise foreign from None
        if not isinstance(description, dict) or description.get("format") != FORMAT:
            raise foreign
        if not isinstance(version := description.get("version"), int) or version < 1:
            raise damaged(path, "it has no version")
        if version > VERSION:
            raise ValueError(
                f"{path} has format version {version}, from the newer gpflow_cox "
                f"{description.get('written_by')}. This is {__version__}, which reads versions up "
                f"to {VERSION}. Upgrade gpflow_cox."
            )
        try:
            count = sum(name.endswith(".npy") for name in container.namelist())
            return Archive(description, [_array(container, index) for index in range(count)])
        except _DAMAGE as error:
            raise damaged(path, error) from error
