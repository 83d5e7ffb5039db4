"""How well a rate predicts held-out events, and how far it lies from another rate."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np
import shapely
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from gpflow_cox._core.checks import Array

Intensity = Callable[[Array], ArrayLike]

BLOCKS_ON_MAP = 10_000
BLOCKS_IN_TIME = 24
_POINTS_AT_ONCE = 500_000


@dataclasses.dataclass(frozen=True)
class Duration:
    """A time axis from 0 to `length`."""

    length: float
    periodic: bool = False


@dataclasses.dataclass(frozen=True)
class _Axis:
    """An axis cut into `size` tiles, of which any `span` neighbours make the side of a block."""

    start: float
    step: float
    size: int
    span: int
    periodic: bool = False

    @classmethod
    def covering(
        cls, lower: float, upper: float, block: float, span: int, rng: np.random.Generator
    ) -> "_Axis":
        """Return an axis whose tiles cover the interval, from a random start."""
        step = block / span
        start = lower - step * rng.random()
        return cls(start, step, math.ceil((upper - start) / step), span)

    def wrap(self, x: Array) -> Array:
        """Return the coordinates, brought into the first period if the axis has one."""
        return x % (self.size * self.step) if self.periodic else x

    def tile(self, x: Array) -> Array:
        """Return the index of the tile that holds each coordinate."""
        index = np.floor((x - self.start) / self.step).astype(int)
        return index % self.size if self.periodic else index.clip(0, self.size - 1)


def _time_axis(duration: Duration, rng: np.random.Generator) -> _Axis:
    span = 2
    axis = _Axis.covering(0, duration.length, duration.length / BLOCKS_IN_TIME, span, rng)
    if duration.periodic:
        return dataclasses.replace(axis, size=BLOCKS_IN_TIME * span, periodic=True)
    return axis


class Blocks:
    """
    The held-out score: the log probability that a rate gives to the block around each event.

    The window's bounds are cut into small tiles, each with one point at a random place. A block is
    5 x 5 tiles, and the rate's mass in it is the sum over its points. An event's gain is the mean
    over all 25 blocks that hold its tile. So a model gains nothing by a grid that lines up with the
    score's, or by a peak that is narrower than a block.

    With a `duration` the blocks are as wide on the map, and a 24th of it long. They are then
    3 x 3 x 2 tiles, which keeps the points to a few million.

    :ivar inside: which tiles have their point in the domain, with an array axis for each of its.
    :ivar points: those points, [P, D].
    """

    def __init__(self, window: shapely.Geometry, duration: Duration | None = None) -> None:
        rng = np.random.default_rng(0)
        lower, upper = np.reshape(window.bounds, (2, 2))
        side = math.sqrt(np.prod(upper - lower) / BLOCKS_ON_MAP)
        span = 5 if duration is None else 3
        self._axes = [_Axis.covering(lower[a], upper[a], side, span, rng) for a in (0, 1)]
        if duration is not None:
            self._axes.append(_time_axis(duration, rng))

        shape = [axis.size for axis in self._axes]
        coordinates = [
            axis.wrap(axis.start + axis.step * (index + rng.random(shape)))
            for axis, index in zip(self._axes, np.indices(shape, sparse=True), strict=True)
        ]
        self.inside = shapely.contains_xy(window, coordinates[0], coordinates[1])
        if duration is not None:
            self.inside &= (coordinates[2] >= 0) & (coordinates[2] <= duration.length)
        self.points = np.column_stack([x[self.inside] for x in coordinates])

    @property
    def extent(self) -> list[float]:
        """The lower and the upper end of the tiles on each axis in turn, as `imshow` takes them."""
        return [axis.start + axis.step * end for axis in self._axes for end in (0, axis.size)]

    def read(self, intensity: Intensity) -> Array:
        """Return the rate at the points, [P], asking for a bounded number at a time."""
        batches = np.array_split(self.points, math.ceil(len(self.points) / _POINTS_AT_ONCE))
        return np.concatenate([np.ravel(intensity(batch)) for batch in batches])

    def on_tiles(self, values: Array, outside: float = 0.0) -> Array:
        """Return the values [P] of the points as an array of all the tiles."""
        tiles = np.full(self.inside.shape, outside)
        tiles[self.inside] = values
        return tiles

    def score(self, rate: Array, events: Array) -> float:
        """
        Return the mean gain over a uniform rate, in nats an event. Higher is better.

        :param rate: at the points, [P]. Its scale does not matter.
        :param events: the held-out ones, [N, D].
        """
        masses = self._block_sums(self.on_tiles(rate / rate.mean()))
        volumes = self._block_sums(self.inside.astype(float))
        occupied = volumes > 0
        densities = masses[occupied] / volumes[occupied]
        gains = np.zeros(volumes.shape)
        gains[occupied] = np.log(np.maximum(densities, np.finfo(float).tiny))

        tiles = tuple(axis.tile(x) for axis, x in zip(self._axes, events.T, strict=True))
        totals = self._running_sums(gains)[tiles]
        numbers = self._running_sums(occupied)[tiles]
        # An event in a sliver of the window, with no point near it, gains nothing.
        return float(np.mean(totals / np.maximum(numbers, 1)))

    def _block_sums(self, tiles: Array) -> Array:
        """Return the sum over every block that holds a tile, those that overhang included."""
        for number, axis in enumerate(self._axes):
            widths = [(0, 0)] * tiles.ndim
            widths[number] = (axis.span - 1, axis.span - 1)
            tiles = np.pad(tiles, widths, "wrap" if axis.periodic else "constant")
        return self._running_sums(tiles)

    def _running_sums(self, values: Array) -> Array:
        """Return the sums over all the block-shaped parts of an array."""
        for number, axis in enumerate(self._axes):
            values = sliding_window_view(values, axis.span, number).sum(axis=-1)
        return values


def divergence(rate: Array, estimate: Array) -> float:
    """
    Return the Kullback-Leibler divergence of one Poisson process from another, in nats an event.

    Both rates are given at the same evenly scattered points, [P]. A wrong total counts too.
    """
    excess = np.sum(rate * np.log(rate / estimate)) + estimate.sum() - rate.sum()
    return float(excess / rate.sum())


def spread(events: Array, step: float, window: shapely.Geometry, seed: int) -> Array:
    """
    Return the events [N, 2], each at a random place in the square of side `step` around it.

    One that would leave the window stays where it was.
    """
    shifts = np.random.default_rng(seed).uniform(-step / 2, step / 2, events.shape)
    shifts[~shapely.contains_xy(window, events + shifts)] = 0
    return events + shifts
