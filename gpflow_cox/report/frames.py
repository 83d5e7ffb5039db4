"""The pixels of every map that the page can show, and their packing for assets/map.js."""

import base64
import math
import zlib

import numpy as np
import scipy.ndimage
import shapely

from .._core.checks import Array
from .subject import RATES, Subject
from .view import View

# A pixel costs up to 4 bytes of the file. Past so many, neighbours are averaged.
_MAX_PIXELS = 800_000
# Values are continued for so many cells past the window, whose outline then cuts them cleanly.
_MARGIN = 3

# A rate is stored as a code of 16 bits. The codes from 2 stand for rates that rise by a constant
# ratio, so that each is exact to 0.1%. They span 56 powers of ten, but those that lie more than 12
# below the median are stored as 0, since nobody reads them and they pack badly.
_MISSING = 0
_INFINITE = 2**16 - 1
_LOG_STEP = 0.002
_NEGLIGIBLE = 1e-12
# Probabilities are stored in so many steps.
_PROBABILITY_STEPS = 200


def make_frames(subject: Subject, view: View) -> Array:
    """
    Return the rate, lower, upper and exceedance as [4, types, later axes..., rows, columns].

    With types, the first is their sum. On each later axis, the first step is the average. Those
    have a rate alone, since the ends of intervals do not add up.
    """
    values = np.stack([subject.grid[name].to_numpy() for name in [*RATES, "exceedance"]])
    is_inside = ~np.isnan(values[0])
    if subject.type_names:
        values = _after_overview(values[:, subject.shown_types], values[0].sum(axis=0), 1)
    for axis in range(2, values.ndim - 2):
        values = _after_overview(values, _mean(values[0], axis - 1), axis)
    is_inside = is_inside.any(axis=tuple(range(is_inside.ndim - 2)))
    distances, nearest = scipy.ndimage.distance_transform_edt(~is_inside, return_indices=True)
    # Within the window, a cell has no value if it has no exposure, and stays blank.
    centres = np.meshgrid(subject.centres(0), subject.centres(1))
    is_margin = (distances <= _MARGIN) & ~shapely.intersects_xy(subject.outline, *centres)
    rows, columns = np.where(is_margin, nearest, np.indices(is_inside.shape))
    pixels = view.pixels(values[..., rows, columns])
    return _shrink(pixels, math.sqrt(pixels[0].size / _MAX_PIXELS))


def _mean(values: Array, axis: int) -> Array:
    """Return the mean along an axis of the values that are not NaN."""
    return np.ma.masked_where(np.isnan(values), values).mean(axis).filled(np.nan)


def _after_overview(values: Array, rate: Array, axis: int) -> Array:
    """Return the values with one more frame at the start of an axis, which has only a rate."""
    overview = np.full_like(values.take([0], axis), np.nan)
    overview[0] = np.expand_dims(rate, axis - 1)
    return np.concatenate([overview, values], axis)


def _shrink(pixels: Array, factor: float) -> Array:
    """Return means over larger pixels, which cover the same picture and are fewer by a factor."""
    if factor <= 1:
        return pixels
    for axis in (-1, -2):
        size = pixels.shape[axis]
        edges = np.linspace(0, size, math.ceil(size / factor) + 1)[:, None]
        starts = np.arange(size)
        overlaps = np.clip(np.minimum(edges[1:], starts + 1) - np.maximum(edges[:-1], starts), 0, 1)
        along = np.moveaxis(pixels, axis, -1)
        with np.errstate(invalid="ignore", over="ignore"):
            means = (np.nan_to_num(along) @ overlaps.T) / (~np.isnan(along) @ overlaps.T)
        pixels = np.moveaxis(means, -1, axis)
    return pixels


def pack(frames: Array) -> dict[str, object]:
    """Return the frames as compressed text, with the numbers that decode it."""
    rates = frames[:3]
    positive = rates[0][np.isfinite(rates[0]) & (rates[0] > 0)]
    least = _NEGLIGIBLE * float(np.median(positive)) if positive.size else 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        rate_codes = np.clip(2 + (np.log(rates) - np.log(least)) / _LOG_STEP, 1, _INFINITE)
    codes = np.concatenate([rate_codes, 1 + _PROBABILITY_STEPS * frames[3:]]).round()
    codes = np.nan_to_num(codes, nan=_MISSING).astype(np.uint16).ravel()
    # A smooth map has small second differences, whose high bytes compress well if they stand
    # together. The 128 keeps those bytes the same for both signs. All of it wraps at 16 bits.
    differences = np.diff(np.r_[np.zeros(2, np.uint16), codes], 2) + np.uint16(128)
    planes = differences.astype("<u2").view(np.uint8).reshape(-1, 2).T
    return {
        "shape": frames.shape[1:],
        "least": least,
        "logStep": _LOG_STEP,
        "probabilitySteps": _PROBABILITY_STEPS,
        "codes": base64.b64encode(zlib.compress(planes.tobytes())).decode(),
    }
