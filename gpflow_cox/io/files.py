"""Checking a user's path, and writing a file all at once or not at all."""

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO


def as_path(value: object, name: str) -> Path:
    """Return a user's argument of this name as a path, with `~` expanded."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"`{name}` must be the name of a file, not {type(value).__name__}.")
    return Path(value).expanduser()


def as_existing(value: object, name: str) -> Path:
    """Return a user's argument of this name as the path of a file that exists."""
    path = as_path(value, name)
    if path.is_dir():
        raise IsADirectoryError(f"`{name}` names the folder {path}. Name a file in it.")
    if not path.exists():
        raise FileNotFoundError(f"`{name}` names {path}, which does not exist. Check the name.")
    return path


@contextlib.contextmanager
def replacing(path: Path, name: str) -> Iterator[IO[bytes]]:
    """
    Yield a new file, which takes the place of `path` only once it is complete and on the disk.

    :param name: the argument that errors tell the user to check.
    """
    if path.is_dir():
        raise IsADirectoryError(f"`{name}` names the folder {path}. Add a name for the file.")
    target = path.resolve()
    partial = target.with_name(f".{target.name[:64]}.{secrets.token_hex(4)}.partial")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        partial.replace(target)
    except OSError as error:
        raise type(error)(
            f"Could not write {path} ({error.strerror or error}), and left it as it was. Check "
            f"`{name}`, and the room on the disk."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
