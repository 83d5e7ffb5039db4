"""Reading the real patterns, and scoring an intensity on their held-out events."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely

import gpflow_cox as gc
from gpflow_cox._checks import Array
from gpflow_cox.domains._cells import Cells
from gpflow_cox.domains._grids import cartesian, cell_centres
from gpflow_cox.domains._measure import Measure

PIXELS = (128, 128)


def histogram(events: Array, box: gc.Box, shape: tuple[int, int]) -> Array:
    """Counts in the order of `centres`."""
    return np.histogramdd(events, shape, np.c_[box.lower, box.upper])[0].ravel()


def centres(box: gc.Box, shape: tuple[int, int]) -> Array:
    """The centres of the cells, [N, 2]."""
    return cartesian(cell_centres(box, shape))


def save_figure(figure: Any, name: str) -> None:
    """As out/NAME.png."""
    Path("out").mkdir(exist_ok=True)
    figure.savefig(f"out/{name}.png", dpi=80)
    plt.close(figure)


class Pattern:
    """NAME.csv[.gz] within NAME_window.wkt, split by its `train` column."""

    def __init__(self, folder: Path, name: str) -> None:
        window = shapely.from_wkt((folder / f"{name}_window.wkt").read_text())
        self.window = gc.Polygon(window)
        self.box = self.window.bounds
        table = pd.read_csv(next(folder.glob(f"{name}.csv*")))
        x, y = table.columns[:2]
        self.table = table = table[shapely.intersects_xy(window, table[x], table[y])]
        self.rows = table[table["train"] == 1]
        self.train = self.rows[[x, y]].to_numpy(float)
        self.test = table.loc[table["train"] == 0, [x, y]].to_numpy(float)

    def score(self, intensity: Callable[[Array], Any]) -> float:
        """Nats per held-out event above a uniform density, with the rate read at pixel centres."""
        cells = Cells(Measure(self.window), PIXELS)
        rate = np.ravel(intensity(cells.centres))
        density = rate / np.average(rate, weights=cells.masses)
        counts = cells.count(self.test)
        return float(np.average(np.log(density[counts > 0]), weights=counts[counts > 0]))

    def score_over_time(self, model: gc.models.CoxProcess) -> float:
        """`score` for a model with time as its third axis, averaged over that."""
        times = model.domain.bounds.extent[2] * (np.arange(24) + 0.5) / 24

        def over_time(X: Array) -> Array:
            points = np.c_[np.repeat(X, len(times), axis=0), np.tile(times, len(X))]
            return model.predict_intensity(points).numpy().reshape(len(X), -1).mean(axis=1)

        return self.score(over_time)

    def in_time(self) -> tuple[Array, gc.Box]:
        """The training events with their minute of the game, or their periodic hour of the day."""
        if "minute" in self.rows:
            return np.c_[self.train, self.rows["minute"]], self.box * gc.Box(0, 48)
        # The hours are whole, so each event is spread over its hour.
        hours = self.rows["hour"] + np.random.default_rng(0).random(len(self.train))
        return np.c_[self.train, hours], self.box * gc.Box(0, 24, periodic=[0])
