"""A file on the disk or in a zip, and what is done when it cannot be read."""

import contextlib
import gzip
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

_GZIP_SIGNATURE = b"\x1f\x8b"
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
        with _Checked(path.open("rb"), str(path), limits.MAX_WHOLE_BYTES) as stream:
            return cls(path, content=stream.readall())

    def __str__(self) -> str:
        return f"{self.member!r} in {self.path}" if self.archive else str(self.path)

    @property
    def name(self) -> PurePosixPath:
        """Its name, with any folders in the zip."""
        return PurePosixPath((self.member or self.path.name).replace("\\", "/"))

    @property
    def is_plain(self) -> bool:
        """Whether its content lies on the disk at `path`, uncompressed."""
        return not self.archive and self.content is None and not self._is_gzipped()

    def open(self) -> IO[bytes]:
        """Return a new stream of its bytes, decompressed."""
        stream = _Checked(self._open_raw(), str(self), limits.MAX_UNPACKED_BYTES)
        if self._is_gzipped():
            stream.decompress()
        return io.BufferedReader(stream)

    def start(self, size: int) -> bytes:
        """Return its first bytes, decompressed."""
        with self.open() as stream:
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

    def _open_raw(self) -> IO[bytes]:
        if self.archive:
            with reading(str(self.path), "a zip file"):
                return self.archive.open(self.member)
        return self.path.open("rb") if self.content is None else io.BytesIO(self.content)

    def _is_gzipped(self) -> bool:
        with _Checked(self._open_raw(), str(self), _CHUNK_BYTES) as stream:
            return stream.read(len(_GZIP_SIGNATURE)) == _GZIP_SIGNATURE


class _Checked(io.RawIOBase):
    """A stream that raises a clear error if it is damaged, or once it has given too many bytes."""

    def __init__(self, stream: IO[bytes], label: str, limit: int) -> None:
        self._raw = stream
        self._stream: IO[bytes] | gzip.GzipFile = stream
        self._label = label
        self._limit = limit
        self._size = 0

    def decompress(self) -> None:
        """Take the bytes for those of a gzip file."""
        self._stream = gzip.GzipFile(fileobj=self._raw, mode="rb")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        with reading(self._label, "a compressed file"):
            data = self._stream.read(min(len(buffer), _CHUNK_BYTES))
        self._size += len(data)
        if self._size > self._limit:
            raise too_large(self._label, self._limit)
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._raw.close()
        super().close()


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
    """Return all the bytes of a stream. A first pass refuses too many before they take memory."""
    size = 0
    with open_stream() as stream:
        for chunk in iter(lambda: stream.read(_CHUNK_BYTES), b""):
            size += len(chunk)
            if size > limits.MAX_WHOLE_BYTES:
                raise too_large(label, limits.MAX_WHOLE_BYTES)
    with reading(label, "a file"), open_stream() as stream:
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
        with file.open() as stream, target.open("xb") as copy:
            shutil.copyfileobj(stream, copy)
        return target
