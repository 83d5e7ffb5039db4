"""The folder of results, in which a failure costs no finished fit and blocks no retry."""

import json
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..io.files import replacing

MODEL = "model.gpcox"
PICTURE = "rate.png"
RATES = "rate.csv"
REPORT = "report.html"
RASTER = "rate.tif"
HOT_SPOTS = "hot_spots.geojson"
DISTRICTS = "districts.csv"
SUMMARY = "summary.txt"
# What each file holds, in the order in which the summary lists them.
CONTENTS = {
    REPORT: "all the results, to read in a browser and to hand on",
    PICTURE: "the picture",
    RASTER: "the rate, the ends of its band and the exceedance, for a GIS",
    HOT_SPOTS: "the areas where the whole band lies above the threshold",
    DISTRICTS: "the events seen and expected in each district",
    RATES: "the rate and its band at the points of a grid",
    MODEL: "the fitted model",
    SUMMARY: "this text",
}
# It stands in the folder from the end of a fit until the last result is written.
_UNFINISHED = "unfinished.json"


def refuse_to_overwrite(path: Path, inputs: Iterable[Path | None], *, overwrite: bool) -> None:
    """Refuse to replace a folder or one of the inputs, or any file without --overwrite."""
    if not path.exists():
        return
    if any(source and source.exists() and source.samefile(path) for source in inputs):
        raise FileExistsError(f"{path} is also read by this command. Choose another --out.")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, and not a file. Choose another --out.")
    if not overwrite:
        raise FileExistsError(f"{path} exists. Choose another --out, or pass --overwrite.")


def write(path: Path, content: bytes) -> None:
    """Write a file all at once, or leave it as it was."""
    with replacing(path, "--out") as file:
        file.write(content)


class Folder:
    """
    The folder that --out names.

    :param inputs: the files that the command reads.
    """

    def __init__(self, path: Path, inputs: list[Path], *, overwrite: bool) -> None:
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"--out names the file {path}. Name a folder.")
        self.path = path
        self._inputs = inputs
        self._overwrite = overwrite
        self._unfinished = self._read_unfinished()

    def _read_unfinished(self) -> dict[str, Any]:
        """Return what an earlier run noted before it failed, which is empty if none did."""
        try:
            note = json.loads((self.path / _UNFINISHED).read_bytes())
            return {key: note[key] for key in ("fingerprint", "result", "files")}
        except (LookupError, OSError, TypeError, ValueError):
            return {}

    def check(self, names: Iterable[str]) -> None:
        """Refuse files of these names, unless they are those of a run that did not finish."""
        for name in names:
            is_unfinished = name in self._unfinished.get("files", ())
            overwrite = self._overwrite or is_unfinished
            refuse_to_overwrite(self.path / name, self._inputs, overwrite=overwrite)

    def make(self) -> None:
        """Make the folder, and see that a file can be written in it."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=self.path).close()
        except OSError as error:
            raise type(error)(
                f"--out names {self.path}, where nothing can be written ({error.strerror}). Choose "
                "another folder."
            ) from None

    def earlier_result(self, fingerprint: str) -> dict[str, Any] | None:
        """Return the fields of the `FitResult`, if an unfinished run saved this very fit."""
        is_same = self._unfinished.get("fingerprint") == fingerprint
        return self._unfinished["result"] if is_same and (self.path / MODEL).exists() else None

    def begin(self, names: list[str]) -> None:
        """Remove the results of an earlier run, other than its model, and claim these names."""
        summary = self.path / SUMMARY
        listing = summary.read_text("utf-8", "replace") if summary.is_file() else ""
        earlier = [name for name in CONTENTS if f"\n  {name}: " in listing]
        stale = {*names, *earlier, *self._unfinished.get("files", ())} & set(CONTENTS)
        self._note({"fingerprint": None, "result": None, "files": sorted(stale)})
        for name in stale - {MODEL}:
            path = self.path / name
            if path.is_file() and not any(path.samefile(source) for source in self._inputs):
                path.unlink()

    def note_fit(self, fingerprint: str, result: dict[str, Any]) -> None:
        """Note which fit the saved model is, so that a retry can take it up."""
        self._note(self._unfinished | {"fingerprint": fingerprint, "result": result})

    def _note(self, note: dict[str, Any]) -> None:
        write(self.path / _UNFINISHED, json.dumps(note, default=float).encode())
        self._unfinished = note

    def finish(self) -> None:
        """Mark the results as complete."""
        (self.path / _UNFINISHED).unlink()
