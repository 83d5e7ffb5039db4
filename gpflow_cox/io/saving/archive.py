"""The container of a saved model: a ZIP file of one JSON description and its arrays."""

import contextlib
import json
import math
import os
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from ... import __version__
from ..._core.checks import Array, capacity_in_floats
from ..files import replacing

FORMAT = "gpflow_cox model"
VERSION = 2

_DESCRIPTION = "model.json"
# Larger arrays of floats shrink too little for the wait.
_MAX_COMPRESSED_BYTES = 2**23
# For each of its bytes, the description takes about this many once it is parsed.
_PARSED_BYTES = 10
# The most by which each of the methods that we write can expand an entry.
_MAX_EXPANSION = {zipfile.ZIP_STORED: 1, zipfile.ZIP_DEFLATED: 1032}
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}
# The kinds of NumPy's types that a file can hold: booleans, numbers and texts.
ARRAY_KINDS = "biufcUS"


class Archive(NamedTuple):
    """A description, and the arrays that it refers to by number."""

    description: dict[str, Any]
    arrays: list[Array]


class Refusal(ValueError):
    """A file cannot be loaded, and the message already tells the user why."""


def write(path: Path, archive: Archive, argument: str) -> None:
    """Write a file all at once or not at all. Errors name the user's `argument` for the path."""
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    text = json.dumps(header | archive.description, allow_nan=False)
    with replacing(path, argument) as file, zipfile.ZipFile(file, "w") as container:
        container.writestr(zipfile.ZipInfo(_DESCRIPTION), text, zipfile.ZIP_DEFLATED)
        for index, array in enumerate(archive.arrays):
            entry = zipfile.ZipInfo(f"arrays/{index}.npy")
            if array.nbytes <= _MAX_COMPRESSED_BYTES:
                entry.compress_type = zipfile.ZIP_DEFLATED
            with container.open(entry, "w", force_zip64=array.nbytes > 2**30) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def read(path: Path) -> Archive:
    """Return the content of a file in a version that this release knows, or raise a ValueError."""
    with path.open("rb") as file, reporting_damage(path):
        start = file.read(64)
        if not start:
            raise _damaged(path, "it is empty")
        try:
            container = zipfile.ZipFile(file)
            _check_entries(container, os.fstat(file.fileno()).st_size)
            description = _read_description(container, path)
        except Exception:
            # Our first entry is the description, and its name stands at the start of the file.
            if start.startswith(b"PK") and _DESCRIPTION.encode() in start:
                raise
            raise _foreign(path) from None
        _check_header(description, path)
        return Archive(description, _read_arrays(container, path))


@contextlib.contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn any failure to make sense of a file into the ValueError that `load` promises."""
    try:
        yield
    except Refusal:
        raise
    except MemoryError as error:
        raise Refusal(
            f"{path} is too large for this machine's memory, or else damaged ({error}). Load it "
            "on a machine like the one that saved it."
        ) from error
    # ZIP, NumPy, TensorFlow and the constructors each have errors of their own for bad input.
    except Exception as error:
        raise _damaged(path, f"{type(error).__name__}: {error}") from error


def _damaged(path: Path, reason: str) -> Refusal:
    return Refusal(
        f"{path} is a saved model that is cut short or damaged ({reason}). Copy it again from "
        "where it was saved, or save the model anew."
    )


def _foreign(path: Path) -> Refusal:
    return Refusal(
        f"{path} is not a model saved by gpflow_cox. Name a file that gpflow_cox.save or "
        "`gpflow-cox fit` wrote."
    )


def _check_entries(container: zipfile.ZipFile, file_size: int) -> None:
    """Refuse entries that claim to hold more than the file can."""
    entries = container.infolist()
    if sum(entry.compress_size for entry in entries) > file_size:
        raise ValueError("its entries are longer than the file")
    for entry in entries:
        if entry.file_size > _MAX_EXPANSION.get(entry.compress_type, 0) * entry.compress_size:
            raise ValueError(f"{entry.filename} cannot unpack to {entry.file_size:,} bytes")


def _require_room(num_bytes: int, path: Path) -> None:
    capacity = 8 * capacity_in_floats()
    if num_bytes > capacity:
        raise Refusal(
            f"{path} is too large for this machine: it needs {num_bytes / 1e9:,.1f} GB of "
            f"memory, and there are {capacity / 1e9:,.1f} GB. Load it on a larger machine."
        )


def _read_description(container: zipfile.ZipFile, path: Path) -> Any:
    entry = container.getinfo(_DESCRIPTION)
    _require_room(_PARSED_BYTES * entry.file_size, path)
    with container.open(entry) as stream:
        # Without a size, `read` would unpack whatever is there before it looks at the length.
        return json.loads(stream.read(entry.file_size))


def _check_header(description: Any, path: Path) -> None:
    if not isinstance(description, dict) or description.get("format") != FORMAT:
        raise _foreign(path)
    version = description.get("version")
    if type(version) is not int or version < 1:
        raise _damaged(path, "it has no version")
    if version > VERSION:
        raise Refusal(
            f"{path} has format version {version}, from the newer gpflow_cox "
            f"{description.get('written_by')}. This is {__version__}, which reads versions up "
            f"to {VERSION}. Upgrade gpflow_cox."
        )


def _read_arrays(container: zipfile.ZipFile, path: Path) -> list[Array]:
    count = sum(name.endswith(".npy") for name in container.namelist())
    entries = [container.getinfo(f"arrays/{index}.npy") for index in range(count)]
    for entry in entries:
        with container.open(entry) as stream:
            _check_array(stream, entry)
    _require_room(sum(entry.file_size for entry in entries), path)

    arrays = []
    for entry in entries:
        # The checksum is tested as the last byte is read.
        with container.open(entry) as stream:
            array = np.lib.format.read_array(stream, allow_pickle=False)
        array.flags.writeable = False
        arrays.append(array)
    return arrays


def _check_array(stream: IO[bytes], entry: zipfile.ZipInfo) -> None:
    """Refuse an array whose header does not describe what its entry holds."""
    shape, _, dtype = _HEADER_READERS[np.lib.format.read_magic(stream)](stream)
    if dtype.kind not in ARRAY_KINDS or not dtype.itemsize:
        raise ValueError(f"{entry.filename} has the type {dtype}")
    if stream.tell() + math.prod(shape) * dtype.itemsize != entry.file_size:
        raise ValueError(f"{entry.filename} does not hold an array of shape {list(shape)}")
