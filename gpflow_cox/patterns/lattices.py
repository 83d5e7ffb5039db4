"""
Finding the lattice to which coordinates were rounded. The reader and `LGCP` both use this.

Events are moved on what is found here, so these detectors are strict, and they also know lattices
on maps that are turned or jittered. `rounding.rounding_step` is the lenient one, which only limits
a model's resolution. The reader (`io.reading`) adds the steps of the calendar, such as months.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.spatial
import scipy.special

from .._core.arrays import row_slices
from .._core.checks import Array

# Exact lattices.
# Fewer distinct values than this show no step.
_MIN_VALUES = 5
# The least agreement of all the values with an exact lattice, from 0 to 1.
_MIN_AGREEMENT = 0.95
# The error of values that were stored with few digits, as a share of a step.
_MAX_STORAGE_ERROR = 0.01

# Jittered lattices.
# The bins of the histogram whose spectrum shows the step.
_NUM_BINS = 8192
# By what factor that histogram is padded, which sets the resolution of its spectrum.
_PADDING = 32
# How many steps may lie across the events.
_MIN_CYCLES = 8
_MAX_CYCLES = 256
# The share of the events that must lie on the lattice.
_MIN_SNAPPED_SHARE = 0.2
# The bins on each axis of one step.
_JITTER_BINS = 17
# How many steps of an exact lattice make one of a jittered lattice on top of it.
_MIN_STEP_RATIO = 3.0
# How many sites must have events.
_MIN_SITES = 20
# The same in effect, when each site counts by its share of the events.
_MIN_BUSY_SITES = 10
_PLACES_PER_CHUNK = 2**16

# Turned lattices, whose direction shows in the gaps between neighbouring places.
_NUM_NEIGHBOURS = 12
# At how many places the neighbours are looked at.
_MAX_PLACES = 4000
# To how few places the events are thinned in search of a direction.
_MIN_PLACES = 100
_DIRECTION_BINS = 90
# How many times as common as the average the lattice's direction must be.
_MIN_ALIGNMENT = 3.0


class Lattice(NamedTuple):
    """
    A rectangular lattice on a map.

    :ivar steps: the steps along its two axes, [2].
    :ivar site: any one of its sites, [2].
    :ivar jitter: which of the bins of a step hold events that were snapped and then moved a little,
        with the site in the middle bin. None if all events lie exactly on the lattice.
    :ivar angle: the angle from the map's first axis to its own, in radians.
    """

    steps: Array
    site: Array
    jitter: Array | None = None
    angle: float = 0.0

    def locate(self, places: Array) -> tuple[Array, Array]:
        """Return the nearest site [N, 2] of each place [N, 2], and its bin [N] within the step."""
        position = (places - self.site) @ rotation(-self.angle) / self.steps + 0.5
        sites = np.floor(position)
        bins = np.minimum((position - sites) * _JITTER_BINS, _JITTER_BINS - 1).astype(int)
        return sites, bins @ [_JITTER_BINS, 1]

    def holds(self, places: Array) -> Array:
        """Return which of the places [N, 2] were snapped to the lattice."""
        if self.jitter is None:
            return np.ones(len(places), bool)
        is_snapped = np.empty(len(places), bool)
        for chunk in row_slices(len(places), _PLACES_PER_CHUNK):
            _, bins = self.locate(places[chunk])
            is_snapped[chunk] = self.jitter[bins]
        return is_snapped


def rotation(angle: float) -> Array:
    """Return the matrix that turns rows [N, 2] anticlockwise by an angle, from the right."""
    return np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])


def _likely_steps(values: Array, counts: Array) -> Iterator[float]:
    """Yield guesses at the step between sorted, distinct values [V], which have these counts."""
    gaps = np.diff(values)
    # The middle gap is right despite a few exact values, and the least despite empty steps.
    guesses = np.quantile(gaps, [0.5, 0.25, 0], method="lower").tolist()
    tied = values[counts > 1]
    if len(tied) >= _MIN_VALUES:
        gaps = np.r_[gaps, np.diff(tied)]
        guesses.append(np.quantile(np.diff(tied), 0.5, method="lower"))
    for guess in guesses:
        yield guess
        # Values that were stored with few digits have errors, which cancel in the mean gap.
        yield gaps[np.abs(gaps - guess) < 0.1 * guess].mean()


def exact_step(x: Array) -> float:
    """Return the step to which nearly all values [N] are rounded, if many are tied. Otherwise 0."""
    values, counts = np.unique(x, return_counts=True)
    if not _MIN_VALUES <= len(values) <= len(x) / 2:
        return 0.0
    # Any two values lie on some lattice, so the two commonest prove nothing by themselves.
    others = np.argsort(counts)[:-2]
    for guess in _likely_steps(values, counts):
        step = float(f"{guess:.6g}")
        waves = counts * np.exp(2j * np.pi * (values - values[0]) / step)
        others_agree = abs(waves[others].sum()) > counts[others].sum() / 2
        if others_agree and abs(waves.sum()) > _MIN_AGREEMENT * len(x):
            return step
    return 0.0


def is_whole(steps: Array) -> Array:
    """Return whether numbers of steps are whole, but for the errors of storing few digits."""
    return np.abs(steps - np.round(steps)) < _MAX_STORAGE_ERROR


def _period(x: Array) -> float:
    """Return the period of the strongest comb (a wave with overtones) in the values [N], or 0."""
    counts, _ = np.histogram(x - x.min(), _NUM_BINS)
    spectrum = np.abs(scipy.fft.rfft(counts, _NUM_BINS * _PADDING)) / len(x)
    frequencies = np.arange(_MIN_CYCLES * _PADDING, _MAX_CYCLES * _PADDING)
    # A comb is strong at its first three harmonics, and weak between them.
    scores = spectrum[np.outer([1, 2, 3], frequencies)].min(axis=0) - spectrum[3 * frequencies // 2]
    if scores.max() < max(_MIN_SNAPPED_SHARE, 4 / len(x) ** 0.5):
        return 0.0
    # An overtone gives the frequency more exactly.
    fundamental = frequencies[np.argmax(scores > 0.8 * scores.max())]
    near = 4 * fundamental + np.arange(-_PADDING, 2 * _PADDING)
    cycles = near[spectrum[near].argmax()] / (4 * _PADDING)
    period = float(np.ptp(x) / cycles)
    # A round number is the likelier, if it drifts by no more than the spectrum can resolve.
    rounded = float(f"{period:.4g}")
    return rounded if abs(rounded / period - 1) * cycles < 1 / (4 * _PADDING) else period


def _effective_number(sites: Array) -> float:
    """Return how many equally busy sites would be as varied as those of some events, [N, 2]."""
    _, counts = np.unique(sites @ [1, 1j], return_counts=True)
    return float(np.exp(scipy.special.entr(counts / len(sites)).sum()))


def jittered_lattice(places: Array) -> Lattice | None:
    """Return the upright lattice near which many of the places [N, 2] lie, if any."""
    periods = np.array([_period(x) for x in places.T])
    if not periods.all():
        return None
    phases = np.angle(np.exp(2j * np.pi * places / periods).sum(axis=0)) / (2 * np.pi)
    lattice = Lattice(periods, phases * periods)
    sites, bins = lattice.locate(places)
    # Exact events fill the bins evenly, so those that hold far more have the snapped ones.
    counts = np.bincount(bins, minlength=_JITTER_BINS**2)
    usual = np.median(counts)
    is_crowded = counts > 2 * usual + 4 * usual**0.5 + 3
    fullest = counts.argmax()
    # A crowded bin that lies apart from the fullest holds a real cluster.
    labels, _ = scipy.ndimage.label(is_crowded.reshape(_JITTER_BINS, -1))
    patches = labels.ravel()
    jitter = is_crowded & (patches == patches[fullest])
    snapped = jitter[bins]
    if snapped.mean() <= _MIN_SNAPPED_SHARE:
        return None
    # Events along a grid of streets make combs too, but few of them are at its crossings.
    at_sites = counts[fullest] > _MIN_SNAPPED_SHARE * snapped.sum()
    has_sites = len(np.unique(sites[snapped] @ [1, 1j])) > _MIN_SITES
    # A few busy addresses or tight clusters fit some lattice by chance.
    is_shared = _effective_number(sites[bins == fullest]) > _MIN_BUSY_SITES
    return lattice._replace(jitter=jitter) if at_sites and has_sites and is_shared else None


def _upright_lattice(places: Array) -> Lattice | None:
    """Return the exact or jittered lattice along the axes of the places [N, 2], if any."""
    steps = np.array([exact_step(x) for x in places.T])
    jittered = jittered_lattice(places)
    # A jittered lattice that was stored with few digits lies on a fine exact one too.
    if not steps.all() or (
        jittered is not None and np.all(jittered.steps > _MIN_STEP_RATIO * steps)
    ):
        return jittered
    return Lattice(steps, places[0])


def _common_direction(places: Array) -> float | None:
    """Return the angle, within 45°, along or across which unusually many neighbours lie, if any."""
    distinct = np.unique(places @ [1, 1j])
    if len(distinct) <= max(_NUM_NEIGHBOURS, _MIN_SITES):
        return None
    points = np.c_[distinct.real, distinct.imag]
    stride = math.ceil(len(points) / _MAX_PLACES)
    _, neighbours = scipy.spatial.KDTree(points).query(points[::stride], 1 + _NUM_NEIGHBOURS)
    gaps = (distinct[neighbours[:, 1:]] - distinct[::stride, None]).ravel()
    # The fourth power makes the four directions of a lattice's axes into one.
    turns = (gaps / np.abs(gaps)) ** 4
    counts, edges = np.histogram(np.angle(turns), _DIRECTION_BINS, (-np.pi, np.pi))
    pairs = counts + np.roll(counts, 1)
    if pairs.max() < _MIN_ALIGNMENT * pairs.mean():
        return None
    peak = edges[pairs.argmax()]
    offsets = np.angle(turns * np.exp(-1j * peak))
    offset = np.median(offsets[np.abs(offsets) < edges[1] - edges[0]])
    return float(np.angle(np.exp(1j * (peak + offset)))) / 4


def _likely_directions(places: Array) -> Iterator[float]:
    """Yield the directions that the places [N, 2] show, as they are thinned more and more."""
    # Where a site has many jittered events, their neighbours are all at that same site.
    for stride in 4 ** np.arange(12):
        if stride > 1 and len(places) < stride * _MIN_PLACES:
            return
        angle = _common_direction(places[::stride])
        if angle is not None:
            yield angle


def _explains_more(turned: Lattice, upright: Lattice) -> bool:
    """Return whether an upright lattice is only the shadow of a turned one, as at 45°."""
    is_more_exact = turned.jitter is None and upright.jitter is not None
    return is_more_exact or bool(turned.steps.prod() > 1.5 * upright.steps.prod())


def find_lattice(places: Array) -> Lattice | None:
    """Return the lattice, in any direction, on or near which many of the places [N, 2] lie."""
    upright = _upright_lattice(places)
    centred = places - places[0]
    # Turning leaves rounding errors, which would part the values that were tied.
    grain = 1e-9 * np.ptp(places, axis=0).max()
    for angle in _likely_directions(centred):
        if abs(angle) < 1e-9:
            break
        turned = _upright_lattice(grain * np.round(centred @ rotation(-angle) / grain))
        if turned is None:
            continue
        if upright is None or _explains_more(turned, upright):
            return turned._replace(site=places[0] + turned.site @ rotation(angle), angle=angle)
        break
    return upright


def is_rounded_down(x: Array, step: float, lower: float, upper: float) -> bool:
    """Return whether values reach the start of their axis and stop a step short of its end."""
    misses = np.abs([x.min() - lower, upper - step - x.max()])
    return bool(np.all(misses < _MAX_STORAGE_ERROR * step))
