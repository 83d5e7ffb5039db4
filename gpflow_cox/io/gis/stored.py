"""A file on the disk or in a zip, and what is done when it cannot be read."""

import contextlib
import gzip
import shutil
import tempfile
import weakref
import zipfile
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from .. import limits

GZIP_SIGNATURE = b"\x1f\x8b"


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
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise Refusal(
            f"{label} seems to be {kind}, but is cut short or damaged ({reason}). Copy it again, "
            "or save it again from the program that made it."
        ) from None


class Stored(NamedTuple):
    """
    A file.

    :ivar path: where it is, or where the zip is that holds it.
    :ivar member: its name in the zip.
    """

    path: Path
    member: str | None = None

    def __str__(self) -> str:
        return f"{self.member!r} in {self.path}" if self.member else str(self.path)

    @property
    def name(self) -> PurePosixPath:
        """Its name, with any folders in the zip."""
        return PurePosixPath((self.member or self.path.name).replace("\\", "/"))

    def open(self) -> IO[bytes]:
        """Return a new stream of its bytes."""
        if self.member is None:
            return self.path.open("rb")
        with reading(str(self.path), "a zip file"), zipfile.ZipFile(self.path) as archive:
            return archive.open(self.member)

    @contextlib.contextmanager
    def unpacked(self) -> Iterator[IO[bytes] | gzip.GzipFile]:
        """Yield a stream of its bytes, which are decompressed if they are gzipped."""
        with reading(str(self), "a compressed file"), self.open() as stream:
            is_gzipped = stream.read(len(GZIP_SIGNATURE)) == GZIP_SIGNATURE
            stream.seek(0)
            yield gzip.GzipFile(fileobj=stream) if is_gzipped else stream

    def start(self, size: int) -> bytes:
        """Return its first bytes, decompressed."""
        with self.unpacked() as stream:
            return stream.read(size)

    def beside(self, suffix: str) -> "Stored | None":
        """Return the file whose name differs only by this suffix, in any case, if there is one."""
        if self.member is None:
            exact = Stored(self.path.with_suffix(suffix))
            if exact.path.is_file():
                return exact
            others = [Stored(path) for path in self.path.parent.iterdir()]
        else:
            others = members(self.path)
        wanted = str(self.name.with_suffix(suffix)).casefold()
        return next((other for other in others if str(other.name).casefold() == wanted), None)


def members(path: Path) -> list[Stored]:
    """Return the files in a zip, without folders and the hidden files that systems leave."""
    with reading(str(path), "a zip file"), zipfile.ZipFile(path) as archive:
        check_archive(archive, str(path))
        files = [Stored(path, entry.filename) for entry in archive.infolist() if entry.file_size]
    hidden = (".", "__MACOSX", "~$")
    return [
        file
        for file in files
        if not file.name.name.startswith(hidden) and "__MACOSX" not in file.name.parts
    ]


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


def chunks(file: Stored, limit: int) -> Iterator[bytes]:
    """Yield the decompressed bytes of a file, and refuse it once they pass a limit."""
    size = 0
    with file.unpacked() as stream:
        for chunk in iter(lambda: stream.read(2**20), b""):
            size += len(chunk)
            if size > limit:
                raise too_large(str(file), limit)
            yield chunk


class Scratch:
    """
    A temporary folder, which lasts as long as this object.

    GDAL is shown files only in such a folder and under names of ours. A name therefore cannot
    choose a driver or an address, and no file beside the user's is read or written.
    """

    def __init__(self) -> None:
        self.folder = Path(tempfile.mkdtemp(prefix="gpflow_cox_"))
        weakref.finalize(self, shutil.rmtree, self.folder, ignore_errors=True)

    def place(self, file: Stored, name: str) -> Path:
        """Return a path of this name with a file's content: a link if possible, or else a copy."""
        target = self.folder / name
        with file.open() as stream:
            is_plain = file.member is None and stream.read(2) != GZIP_SIGNATURE
        if is_plain:
            with contextlib.suppress(OSError):
                target.symlink_to(file.path.resolve())
                return target
        with target.open("xb") as copy:
            copy.writelines(chunks(file, limits.MAX_UNPACKED_BYTES))
        return target
