"""Simulated maps, whose true rate shows what held-out events cannot."""

import dataclasses
import zlib
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft
import scipy.spatial
import shapely

from gpflow_cox._core.checks import Array

Generator = np.random.Generator

# A true rate is constant on each of so many pixels along a side of the unit square.
PIXELS = 512
SQUARE = shapely.box(0, 0, 1, 1)
RIVER = shapely.LineString([(0.04, 0.95), (0.35, 0.7), (0.55, 0.3), (0.96, 0.06)]).buffer(0.02)
_STEP = 1 / 30
_NUM_ADDRESSES = 1200
_NUM_POINTS = 30_000
_EVENTS_AT_ONCE = 10**6


def _pixel_centres() -> Array:
    """Return the centres as an image, [PIXELS, PIXELS, 2]."""
    return (np.moveaxis(np.indices((PIXELS, PIXELS)), 0, -1) + 0.5) / PIXELS


def _matern_field(
    rng: Generator, lengthscale: float, smoothness: float, ratio: float = 1.0, degrees: float = 0.0
) -> Array:
    """
    Return an image of a Matérn field with unit variance, cut from a torus twice as wide.

    :param ratio: of the longest lengthscale to the shortest. `lengthscale` is their geometric mean.
    :param degrees: from the first axis to the direction of the longest.
    """
    frequencies = 2 * np.pi * scipy.fft.fftfreq(2 * PIXELS, 1 / PIXELS)
    waves = np.add.outer(frequencies, 1j * frequencies) * np.exp(-1j * np.radians(degrees))
    squares = ratio * waves.real**2 + waves.imag**2 / ratio
    spectrum = (1 + lengthscale**2 * squares / (2 * smoothness)) ** (-smoothness - 1)
    weights = rng.normal(size=spectrum.shape) + 1j * rng.normal(size=spectrum.shape)
    torus = scipy.fft.fft2(weights * np.sqrt(spectrum / spectrum.sum()))
    return torus.real[:PIXELS, :PIXELS]


def _log_gaussian(rng: Generator, deviation: float, **field: float) -> Array:
    return np.exp(deviation * _matern_field(rng, **field))


def _clusters(rng: Generator) -> Array:
    """Return 25 round clusters, of widths up to ten times apart, over a thin background."""
    x = (np.arange(PIXELS) + 0.5) / PIXELS
    widths = 0.006 * 10 ** rng.random(25)
    centres = rng.random((2, 25, 1))
    across, up = np.exp(-0.5 * ((x - centres) / widths[:, None]) ** 2)
    heights = rng.dirichlet(np.ones(25)) / (2 * np.pi * widths**2)
    return 0.1 + (heights * across.T) @ up


def _districts(rng: Generator) -> Array:
    """Return a rate that is flat within each of 20 Voronoi cells, and jumps between them."""
    towns = scipy.spatial.KDTree(rng.random((20, 2)))
    _, nearest = towns.query(_pixel_centres())
    levels = np.exp(1.2 * rng.normal(size=towns.n))
    return levels[nearest]


def _faults(rng: Generator) -> Array:
    """Return narrow, winding ridges of uneven height, along a contour of a smooth field."""
    relief = _matern_field(rng, lengthscale=0.3, smoothness=4)
    slope = np.hypot(*np.gradient(relief, 1 / PIXELS))
    distance = (relief - np.median(relief)) / slope
    heights = _log_gaussian(rng, 0.7, lengthscale=0.2, smoothness=2)
    return 0.01 + heights * np.exp(-0.5 * (distance / 0.015) ** 2)


def _exactly(events: Array, rng: Generator) -> Array:
    return events


def _on_lattice(events: Array, rng: Generator) -> Array:
    return _STEP * (events // _STEP + 0.5)


def _at_addresses(events: Array, rng: Generator) -> Array:
    addresses = scipy.spatial.KDTree(rng.random((_NUM_ADDRESSES, 2)))
    _, nearest = addresses.query(events)
    return addresses.data[nearest]


@dataclasses.dataclass(frozen=True)
class Design:
    """
    A kind of simulated map.

    :param draw_image: returns the rate on the pixels, up to a factor.
    :param count: the expected number of events in the window.
    :param record: returns the coordinates that are written down for the true ones.
    :param step: about how far apart the places are that can be recorded, or 0.
    """

    draw_image: Callable[[Generator], Array]
    count: int
    window: shapely.Geometry = SQUARE
    record: Callable[[Array, Generator], Array] = _exactly
    step: float = 0.0


_ROUGH = partial(_log_gaussian, deviation=1.2, lengthscale=0.12, smoothness=1)
_STRETCHED = partial(
    _log_gaussian, deviation=1.3, lengthscale=0.1, smoothness=1.5, ratio=6, degrees=55
)
DESIGNS = {
    "matern": Design(_ROUGH, 1500),
    "few": Design(partial(_log_gaussian, deviation=1, lengthscale=0.3, smoothness=2.5), 80),
    "oblique": Design(_STRETCHED, 2000),
    "clusters": Design(_clusters, 1500),
    "districts": Design(_districts, 4000),
    "faults": Design(_faults, 2000),
    "river": Design(
        partial(_log_gaussian, deviation=1.2, lengthscale=0.03, smoothness=1.5), 1500, RIVER
    ),
    "rounded": Design(_ROUGH, 5000, record=_on_lattice, step=_STEP),
    "addresses": Design(_ROUGH, 5000, record=_at_addresses, step=_STEP),
    "many": Design(
        partial(_log_gaussian, deviation=1.5, lengthscale=0.08, smoothness=0.8), 200_000
    ),
}


def _scatter(window: shapely.Geometry, rng: Generator) -> Array:
    """Return the points [P, 2] in the window, of one at random in each cell of a fine grid."""
    side = round((_NUM_POINTS / window.area) ** 0.5)
    corners = np.indices((side, side)).reshape(2, -1).T
    points = (corners + rng.random(corners.shape)) / side
    return points[shapely.contains_xy(window, points)]


def _simulate(image: Array, window: shapely.Geometry, rng: Generator) -> Array:
    """Return the events [N, 2] that a Poisson process with this rate has in the window."""
    total = rng.poisson(image.mean())
    shares = image.ravel() / image.sum()
    batches = []
    for done in range(0, total, _EVENTS_AT_ONCE):
        pixels = rng.choice(image.size, min(total - done, _EVENTS_AT_ONCE), p=shares)
        corners = np.column_stack(np.unravel_index(pixels, image.shape))
        events = (corners + rng.random(corners.shape)) / PIXELS
        batches.append(events[shapely.contains_xy(window, events)])
    return np.concatenate(batches)


class KnownRate:
    """
    One draw of a rate from one of the `DESIGNS`, and of a pattern from that rate.

    :param count: the expected number of events, in place of the design's.
    :ivar events: as they are recorded, [N, 2].
    :ivar points: scattered evenly over the window, [P, 2].
    :ivar rate: at the points, [P]. It is that of the true places, whatever was recorded.
    """

    def __init__(self, name: str, seed: int, count: int | None = None) -> None:
        design = DESIGNS[name]
        rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
        self.window = design.window
        self.step = design.step
        self.points = _scatter(self.window, rng)

        image = design.draw_image(rng)
        pixels = tuple((self.points.T * PIXELS).astype(int))
        image *= (count or design.count) / (image[pixels].mean() * self.window.area)
        self.rate = image[pixels]
        self.events = design.record(_simulate(image, self.window, rng), rng)

    def coverage(self, lower: Array, upper: Array) -> tuple[float, float]:
        """Return the shares of the area and of the events at which a band [P] holds the rate."""
        held = (lower <= self.rate) & (self.rate <= upper)
        return float(held.mean()), float(np.average(held, weights=self.rate))
