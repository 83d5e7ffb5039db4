"""Reading the real patterns, and scoring an intensity on their held-out events."""

import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure

import gpflow_cox as gc
from gpflow_cox._core.checks import Array
from gpflow_cox.domains.edges import cartesian, cell_centres

from .score import Blocks, Duration, Intensity, spread

# The maps whose coordinates are rounded to a step wider than a block of the score.
STEPS = {"clmfires": 10.0, "porto_taxi": 0.001}


def histogram(events: Array, box: gc.Box, shape: tuple[int, int]) -> Array:
    """Counts in the order of `centres`."""
    return np.histogramdd(events, shape, np.c_[box.lower, box.upper])[0].ravel()


def centres(box: gc.Box, shape: tuple[int, int]) -> Array:
    """The centres of the cells, [N, 2]."""
    return cartesian(cell_centres(box, shape))


def save_figure(figure: Figure, name: str, dpi: int = 80) -> None:
    """As out/NAME.png."""
    Path("out").mkdir(exist_ok=True)
    figure.savefig(f"out/{name}.png", dpi=dpi)
    plt.close(figure)


class Pattern:
    """
    The events of NAME.csv[.gz] within NAME_window.wkt, split by the `train` column.

    :ivar train: the places to fit, as they were recorded, [N, 2].
    :ivar test: the held-out places, as they were recorded, [M, 2].
    :ivar step: to which the places were rounded, or 0.
    """

    def __init__(self, folder: Path, name: str) -> None:
        window = shapely.from_wkt((folder / f"{name}_window.wkt").read_text())
        table = pd.read_csv(next(folder.glob(f"{name}.csv*")))
        places = table.iloc[:, :2].to_numpy(float)
        inside = shapely.intersects_xy(window, places)
        self.name = name
        self.step = STEPS.get(name, 0.0)
        self.window = gc.Polygon(window)
        self.box = self.window.bounds
        self.table = table[inside]
        self._is_train = self.table["train"].to_numpy() == 1
        self.train = places[inside][self._is_train]
        self.test = places[inside][~self._is_train]

    @functools.cached_property
    def blocks(self) -> Blocks:
        """The blocks of the score on the map."""
        return Blocks(self.window.geometry)

    def score(self, intensity: Intensity) -> float:
        """Return the held-out score of a map, in nats an event above a uniform rate."""
        return self.score_rate(self.blocks.read(intensity))

    def score_rate(self, rate: Array) -> float:
        """Return the held-out score of a map that is given at the points of `blocks`, [P]."""
        return self.blocks.score(rate, self._spread_test())

    def score_in_time(self, intensity: Intensity) -> float:
        """Return the held-out score of a rate over space and time, above one uniform in both."""
        times, duration = self._times(as_recorded=False)
        blocks = Blocks(self.window.geometry, duration)
        events = np.c_[self._spread_test(), times[~self._is_train]]
        return blocks.score(blocks.read(intensity), events)

    def in_time(self, as_recorded: bool = False) -> tuple[Array, gc.Box]:
        """
        Return the training events with their times, [N, 3], and the box that holds them.

        :param as_recorded: whether whole hours stay whole. If not, each event is put at a random
            time within its hour.
        """
        times, duration = self._times(as_recorded)
        axis = gc.Box(0, duration.length, periodic=[0] if duration.periodic else [])
        return np.c_[self.train, times[self._is_train]], self.box * axis

    def test_in_time(self) -> Array:
        """Return the held-out events with their times, [M, 3], to go with those of `in_time`."""
        times, _ = self._times(as_recorded=False)
        return np.c_[self.test, times[~self._is_train]]

    def _spread_test(self) -> Array:
        """Return the held-out places spread over the step, to score the rate beneath it."""
        return spread(self.test, self.step, self.window.geometry, seed=0)

    def _times(self, as_recorded: bool) -> tuple[Array, Duration]:
        """Return each row's minute of the game, hour of the day, or hours since the first row."""
        if "minute" in self.table:
            return self.table["minute"].to_numpy(float), Duration(48)
        if "hour" in self.table:
            hours = self.table["hour"].to_numpy(float)
            if not as_recorded:
                hours = hours + np.random.default_rng(0).random(len(hours))
            return hours, Duration(24, periodic=True)
        stamps = pd.to_datetime(self.table["time"])
        hours = (stamps - stamps.min()).dt.total_seconds().to_numpy() / 3600
        return hours, Duration(hours.max())
