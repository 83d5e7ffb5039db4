"""The estimates of spatstat and mgcv, which peers.R makes."""

import functools
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

import gpflow_cox as gc
from gpflow_cox._core.checks import Array
from gpflow_cox.domains.cells import Cells
from gpflow_cox.domains.measure import Measure

from .score import spread

METHODS = ("kernel", "adaptive", "GAM")
_GAM_CELLS = (100, 100)
# Of the mean rate. Without this floor one stray test event would decide a smoother's score.
_SMALLEST_SHARE = 1e-3
_ABOUT_R = (
    'cat(R.version.string, "with spatstat", format(packageVersion("spatstat")), "and mgcv", '
    'format(packageVersion("mgcv")), "on", extSoftVersion()[["BLAS"]])'
)


class Estimate(NamedTuple):
    """A rate at some points, [P], and the seconds on the clock that it took to estimate."""

    rate: Array
    seconds: float


@functools.cache
def _has_r() -> bool:
    """Return whether R is installed with both packages, and say once what was found."""
    if shutil.which("Rscript"):
        run = subprocess.run(["Rscript", "-e", _ABOUT_R], capture_output=True, text=True)
        if run.returncode == 0:
            print(run.stdout, file=sys.stderr)
            return True
    print("R with spatstat and mgcv is missing, so they are left out.", file=sys.stderr)
    return False


def _table(points: Array) -> pd.DataFrame:
    return pd.DataFrame(points, columns=["x", "y"])


def rings(window: shapely.Geometry) -> pd.DataFrame:
    """Return the rings as spatstat takes them: open, shells anticlockwise and holes clockwise."""
    parts = [shapely.geometry.polygon.orient(part) for part in shapely.get_parts(window)]
    return pd.concat(
        _table(np.array(ring.coords[:-1])).assign(ring=index)
        for index, ring in enumerate(shapely.get_rings(parts))
    )


def _run(
    events: Array, window: shapely.Geometry, points: Array, methods: Sequence[str], one_thread: bool
) -> dict[str, Estimate]:
    """Return each method's estimate, from one run of R."""
    cells = Cells(Measure(gc.Polygon(window)), _GAM_CELLS)
    tables = {
        "events": _table(events),
        "rings": rings(window),
        "cells": _table(cells.centres).assign(area=cells.masses, count=cells.count(events)),
        "points": _table(points),
    }
    script = Path(__file__).with_suffix(".R")
    environment = dict(os.environ, OPENBLAS_NUM_THREADS="1") if one_thread else None
    estimates = {}
    with tempfile.TemporaryDirectory() as scratch:
        for title, table in tables.items():
            table.to_csv(Path(scratch, f"{title}.csv"), index=False)
        command = ["Rscript", str(script), scratch, *map(str.lower, methods)]
        times = subprocess.check_output(command, env=environment).split()
        for method, seconds in zip(methods, times, strict=True):
            rate = pd.read_csv(Path(scratch, f"{method.lower()}.csv"))["rate"].to_numpy()
            floor = _SMALLEST_SHARE * np.nanmean(rate)
            estimates[method] = Estimate(np.fmax(rate, floor), float(seconds))
    return estimates


def estimate(
    events: Array,
    window: shapely.Geometry,
    points: Array,
    step: float = 0.0,
    methods: Sequence[str] = METHODS,
    one_thread: bool = False,
) -> dict[str, Estimate]:
    """
    Return the peers' estimates at the points [P, 2] by name, or none if R is missing.

    The seconds count the choice of smoothing. They leave out starting R and reading the rate off.

    :param events: as they were recorded, [N, 2].
    :param step: to which they were rounded. If there is one, each method also gets the events
        spread over it, under a name such as "adaptive, spread".
    :param one_thread: whether to hold R to one thread, as suits several runs at once. Its times
        are then unfair to it.
    """
    if not _has_r():
        return {}
    estimates = _run(events, window, points, methods, one_thread)
    if step:
        moved = spread(events, step, window, seed=1)
        for method, own in _run(moved, window, points, methods, one_thread).items():
            estimates[f"{method}, spread"] = own
    return estimates
