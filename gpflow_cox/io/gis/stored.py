"""A file on the disk or in a zip, and what is done when it cannot be read."""

import contextlib
import io
import re
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import IO, Any, NamedTuple

from .. import limits
from ..text import DECOMPRESSORS

_CHUNK_BYTES = 2**20
_SCRATCH_PREFIX = "gpflow_cox_scratch_"


class Refusal(ValueError):
    """An error whose message is already meant for the user."""


@contextlib.contextmanager
def reading(label: str, kind: str) -> Iterator[None]:
    """
    Turn whatever a library raises for a bad file into one clear error.

    :param kind: what the file seems to be, such as "a shapefile".
    """
    try:
        yield
    except (Refusal, ImportError, PermissionError, Warning):
        raise
    except MemoryError:
        raise MemoryError(
            f"{label} holds more than fits in memory. Give a file with only the part that you need."
        ) from None
    except Exception as error:
        # Libraries raise almost any class of error when their input is damaged.
        message = re.sub(rf"[^\s'\"]*{_SCRATCH_PREFIX}\w+.", "", str(error))
        reason = " ".join(message.split(";")[0].split())[:200] or type(error).__name__
        raise Refusal(
            f"{label} seems to be {kind}, but is cut short or damaged ({reason}). Copy it again, "
            "or save it again from the program that made it."
        ) from None


class Stored(NamedTuple):
    """
    A file.

    :ivar path: where it is, or where the zip is that holds it.
    :ivar archive: that zip, and `member` is its name there.
    :ivar content: its bytes, if they came through a pipe and so cannot be read again.
    """

    path: Path
    archive: zipfile.ZipFile | None = None
    member: str = ""
    content: bytes | None = None

    @classmethod
    def at(cls, path: Path) -> "Stored":
        """Return the file at a path, which may be a pipe."""
        if path.is_file():
            return cls(path)
        content = bytearray()
        with path.open("rb") as pipe:
            for chunk in iter(lambda: pipe.read(_CHUNK_BYTES), b""):
                content += chunk
                if len(content) > limits.MAX_WHOLE_BYTES:
                    raise too_large(str(path), limits.MAX_WHOLE_BYTES)
        return cls(path, content=bytes(content))

    def __str__(self) -> str:
        return f"{self.member!r} in {self.path}" if self.archive else str(self.path)

    @property
    def name(self) -> PurePosixPath:
        """Its name, with any folders in the zip."""
        return PurePosixPath((self.member or self.path.name).replace("\\", "/"))

    @property
    def is_plain(self) -> bool:
        """Whether its content lies on the disk at `path`, uncompressed."""
        if self.archive or self.content is not None:
            return False
        with self.open() as stream:
            return _decompressor(stream) is None

    def open(self) -> IO[bytes]:
        """Return a new stream of its bytes, which may be compressed."""
        if self.archive:
            with reading(str(self.path), "a zip file"):
                return self.archive.open(self.member)
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def start(self, size: int) -> bytes:
        """Return its first bytes, decompressed."""
        with _unpacked(self.open, str(self)) as stream:
            return stream.read(size)

    def beside(self, suffix: str) -> "Stored | None":
        """Return the file whose name differs only by this suffix, in any case, if there is one."""
        if self.archive:
            others = [self._replace(member=member) for member in self.archive.namelist()]
        elif self.path.with_suffix(suffix).is_file():
            return Stored(self.path.with_suffix(suffix))
        else:
            others = [Stored(path) for path in self.path.parent.glob("*.*")]
        wanted = str(self.name.with_suffix(suffix)).casefold()
        return next((other for other in others if str(other.name).casefold() == wanted), None)

    def members(self) -> list["Stored"]:
        """Return the files in this zip, without folders and the hidden files that systems leave."""
        with reading(str(self), "a zip file"):
            source = self.path if self.is_plain else io.BytesIO(whole(self.open, str(self)))
            archive = zipfile.ZipFile(source)
        check_archive(archive, str(self))
        entries = [entry for entry in archive.infolist() if entry.file_size]
        files = [Stored(self.path, archive, entry.filename) for entry in entries]
        return [
            file
            for file in files
            if not file.name.name.startswith((".", "~$")) and "__MACOSX" not in file.name.parts
        ]


def _decompressor(stream: IO[bytes]) -> Callable[..., Any] | None:
    """Return what opens a stream if it is compressed, and leave the stream at its start."""
    start = stream.read(16)
    stream.seek(0)
    return next((opener for mark, opener in DECOMPRESSORS.items() if re.match(mark, start)), None)


@contextlib.contextmanager
def _unpacked(open_stream: Callable[[], IO[bytes]], label: str) -> Iterator[IO[bytes]]:
    """Yield a new stream, which is decompressed if need be."""
    with reading(label, "a compressed file"), open_stream() as stream:
        decompress = _decompressor(stream)
        yield decompress(stream) if decompress else stream


def _chunks(open_stream: Callable[[], IO[bytes]], label: str, limit: int) -> Iterator[bytes]:
    """Yield the decompressed bytes of a stream, and refuse them once they pass a limit."""
    size = 0
    with _unpacked(open_stream, label) as stream:
        for chunk in iter(lambda: stream.read(_CHUNK_BYTES), b""):
            size += len(chunk)
            if size > limit:
                raise too_large(label, limit)
            yield chunk


def check_archive(archive: zipfile.ZipFile, label: str) -> None:
    """
    Refuse a zip that is locked or too large.

    The sizes that it states are binding, since `zipfile` stops at them and then checks the sum.
    """
    entries = archive.infolist()
    if any(entry.flag_bits & 1 for entry in entries):
        raise Refusal(f"{label} is locked with a password. Unpack it, and give the file in it.")
    # The other methods are either unknown to `zipfile`, or unpack without a bound on memory.
    if {entry.compress_type for entry in entries} - {zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED}:
        raise Refusal(f"{label} is packed in an unusual way. Unpack it, and give the file in it.")
    size = sum(entry.file_size for entry in entries)
    if size > limits.MAX_UNPACKED_BYTES:
        raise too_large(label, limits.MAX_UNPACKED_BYTES)


def too_large(label: str, limit: int) -> Refusal:
    """Return the error for a file that unpacks to more bytes than a limit."""
    return Refusal(
        f"{label} unpacks to more than the limit of {limit / 2**30:g} GiB. Give a file with only "
        "the rows and columns that you need."
    )


def whole(open_stream: Callable[[], IO[bytes]], label: str) -> bytes:
    """Return a stream's bytes, decompressed. A first pass refuses too many before they are kept."""
    size = sum(map(len, _chunks(open_stream, label, limits.MAX_WHOLE_BYTES)))
    with _unpacked(open_stream, label) as stream:
        return stream.read(size)


class Scratch:
    """
    A temporary folder, which lasts as long as this object.

    GDAL is shown files only in such a folder and under names of ours. A name therefore cannot
    choose a driver or an address, and no file beside the user's is read or written.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix=_SCRATCH_PREFIX))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def place(self, file: Stored, name: str) -> Path:
        """Return a path of this name with a file's content: a link if possible, or else a copy."""
        target = self.folder / name
        if file.is_plain:
            with contextlib.suppress(OSError):
                target.symlink_to(file.path.resolve())
                return target
        with target.open("xb") as copy:
            copy.writelines(_chunks(file.open, str(file), limits.MAX_UNPACKED_BYTES))
        return target
