"""Our models beside spatstat and mgcv, on the same maps in the same run."""

import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import gpflow_cox as gc
from gpflow_cox._checks import Array
from gpflow_cox.domains._cells import Cells
from gpflow_cox.domains._measure import Measure

from .cases import Row, peak_gigabytes, timed, timed_fit
from .data import PIXELS, Pattern

IN_R = {"spatstat kernel": "kernel", "spatstat adaptive": "adaptive", "mgcv GAM": "gam"}
OURS = ("VBPP", "KroneckerLaplace")
# Of the mean rate. Without this floor one stray test event would decide a smoother's score.
_SMALLEST_SHARE = 1e-3
_ABOUT_R = (
    'cat(R.version.string, "with spatstat", format(packageVersion("spatstat")), "and mgcv", '
    'format(packageVersion("mgcv")), "on", extSoftVersion()[["BLAS"]])'
)


def describe_r() -> str | None:
    """Its versions and its BLAS, or None unless it is installed with both packages."""
    if shutil.which("Rscript") is None:
        return None
    run = subprocess.run(["Rscript", "-e", _ABOUT_R], capture_output=True, text=True)
    return run.stdout if run.returncode == 0 else None


def _rings(window: gc.Polygon) -> pd.DataFrame:
    """As spatstat takes them: open, with shells anticlockwise and holes clockwise."""
    parts = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(window.geometry)]
    return pd.concat(
        pd.DataFrame(ring.coords[:-1], columns=["x", "y"]).assign(ring=index)
        for index, ring in enumerate(shapely.get_rings(parts))
    )


def in_r(folder: Path, name: str, method: str) -> Row:
    """One of the methods of peers.R. Its time leaves out starting R and reading the files."""
    pattern = Pattern(folder, name)
    cells = Cells(Measure(pattern.window), PIXELS)
    pixels = pd.DataFrame(cells.centres, columns=["x", "y"])
    tables = {
        "events": pd.DataFrame(pattern.train, columns=["x", "y"]),
        "rings": _rings(pattern.window),
        "pixels": pixels.assign(area=cells.masses, count=cells.count(pattern.train)),
    }
    with tempfile.TemporaryDirectory() as scratch:
        for title, table in tables.items():
            table.to_csv(Path(scratch, f"{title}.csv"), index=False)
        command = ["Rscript", str(Path(__file__).with_suffix(".R")), method, scratch]
        seconds = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)
        rate: Array = pd.read_csv(Path(scratch, "rate.csv"))["rate"].to_numpy()
    rate = np.fmax(rate, _SMALLEST_SHARE * np.nanmean(rate))
    return {"seconds": seconds, "score": f"{pattern.score(lambda _: rate):.3f}"}


def ours(folder: Path, name: str, kind: str) -> Row:
    """A model with its defaults, timed as the peers are, up to the rate at the pixels."""
    pattern = Pattern(folder, name)
    model, row = timed_fit(getattr(gc.models, kind), pattern.train, pattern.window)
    centres = Cells(Measure(pattern.window), PIXELS).centres
    rate, seconds = timed(lambda: model.predict_intensity(centres))
    score = f"{pattern.score(lambda _: rate):.3f}"
    row["seconds"] += seconds
    return {"seconds": 0, "score": score} | row | {"peak GB": peak_gigabytes()}


def smoother(folder: Path, name: str) -> Row:
    """Our edge-corrected kernel smoother, timed in the same way."""
    pattern = Pattern(folder, name)
    centres = Cells(Measure(pattern.window), PIXELS).centres
    rate, seconds = timed(
        lambda: gc.evaluation.KernelSmoother(pattern.train, pattern.window).predict_intensity(
            centres
        )
    )
    return {"seconds": seconds, "score": f"{pattern.score(lambda _: rate):.3f}"}


def cases(names: Sequence[str]) -> dict[str, Callable[[Path], Row]]:
    """Every method on each map. Those of R are left out, with a note, if it is missing."""
    methods = {kind: partial(ours, kind=kind) for kind in OURS} | {
        "KernelSmoother": partial(smoother)
    }
    if about := describe_r():
        methods |= {label: partial(in_r, method=method) for label, method in IN_R.items()}
    print(about or "R with spatstat and mgcv is missing, so they are left out.", file=sys.stderr)
    return {
        f"{name}, {label}": partial(case, name=name)
        for name in names
        for label, case in methods.items()
    }
