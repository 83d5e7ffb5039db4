"""The areas that repeated addresses stand for."""

import numpy as np
import pandas as pd
import scipy.spatial

from .._core.arrays import row_slices
from .._core.checks import Array

# How many neighbours can bound a Voronoi cell.
_MAX_NEIGHBOURS = 10
# The spacing of the addresses around a place is the distance to the neighbour of this rank.
_SPACING_NEIGHBOUR = 4
# How far an area may reach, in units of the usual spacing around tied events.
_MAX_SPACINGS = 2.0
# An area is made of so many sectors of circles. It is a power of two, for the bisection.
_NUM_SECTORS = 16
# How many addresses have an area.
_MAX_AREAS = 2**18
_PLACES_PER_CHUNK = 2**14


def distinct_places(places: Array) -> tuple[Array, Array]:
    """Return the distinct rows [P, 2] of places [N, 2], and which of them each row is [N]."""
    # As one complex number, a place can be hashed, which is faster than sorting rows.
    numbers = np.ascontiguousarray(places, np.float64).view(np.complex128).ravel()
    index, distinct = pd.factorize(numbers, size_hint=_PLACES_PER_CHUNK)
    return np.c_[distinct.real, distinct.imag], index


def tied_share(index: Array) -> float:
    """Return the share of the events that have the same place as another, from each one's place."""
    counts = np.bincount(index)
    return float(counts[counts > 1].sum() / max(len(index), 1))


def usual_spacing(places: Array, counts: Array) -> float:
    """
    Return the median distance from a tied event to the few nearest other addresses.

    :param places: at least two addresses, [P, 2].
    :param counts: the number of events at each, [P]. Some must be above 1.
    """
    return _usual_spacing(_tree(places), counts)


def _tree(places: Array) -> scipy.spatial.KDTree:
    return scipy.spatial.KDTree(places, balanced_tree=False, compact_nodes=False)


def _busiest(counts: Array) -> Array:
    """Return the indices of the addresses, or of the busiest ones if there are very many."""
    if len(counts) <= _MAX_AREAS:
        return np.arange(len(counts))
    return np.sort(np.argpartition(-counts, _MAX_AREAS)[:_MAX_AREAS])


def _usual_spacing(tree: scipy.spatial.KDTree, counts: Array) -> float:
    """Return `usual_spacing` for the addresses in a tree."""
    busiest = _busiest(counts)
    tied = busiest[counts[busiest] > 1]
    distances, _ = tree.query(tree.data[tied], k=[min(1 + _SPACING_NEIGHBOUR, tree.n)])
    spacings = distances.ravel()
    order = np.argsort(spacings)
    totals = np.cumsum(counts[tied[order]])
    return float(spacings[order[np.searchsorted(totals, totals[-1] / 2)]])


def _reaches(tree: scipy.spatial.KDTree, places: Array, limit: float) -> Array:
    """Return how far the areas of some of the addresses [R, 2] reach in each sector, [R, S]."""
    num_neighbours = min(_MAX_NEIGHBOURS, tree.n - 1)
    distances, neighbours = tree.query(places, 1 + num_neighbours)
    limits = np.minimum(distances[:, min(_SPACING_NEIGHBOUR, num_neighbours), None], limit)
    gaps = tree.data[neighbours[:, 1:]] - places[:, None]
    # Addresses that differ only in their last digit can fall together when they are scaled.
    squares = np.maximum(distances[:, 1:, None], 1e-12 * limit) ** 2
    # A ray meets the bisector of a gap g at the distance |g|² / (2 g · direction).
    nearness = 2 * (gaps / squares) @ _direction(np.arange(_NUM_SECTORS)).T
    return limits / np.maximum(limits * nearness.max(axis=1), 1)


class Addresses:
    """
    Each address stands for its Voronoi cell: the points that are nearer to it than to any other.

    The cell is cut off at about the spacing of the addresses, so that the last address of a town
    does not take in the empty land beyond. Of very many addresses only the busiest have an area.

    :param places: at least two addresses, [P, 2].
    :param index: each event's address, [N]. Some must share one.
    :param units: the length of a unit of each axis, [2].
    """

    def __init__(self, places: Array, index: Array, units: Array) -> None:
        tree = _tree((places - places[0]) * units)
        counts = np.bincount(index)
        limit = _MAX_SPACINGS * _usual_spacing(tree, counts)
        busiest = _busiest(counts)
        chunks = row_slices(len(busiest), _PLACES_PER_CHUNK)
        reaches = [_reaches(tree, tree.data[busiest[chunk]], limit) for chunk in chunks]
        # The last row, which reaches nowhere, is for all the other addresses.
        reach = np.vstack([*reaches, np.zeros(_NUM_SECTORS)])
        row_of_address = np.full(len(places), len(busiest), np.int32)
        row_of_address[busiest] = np.arange(len(busiest))

        areas = (reach / limit) ** 2 + 1e-30
        shares = areas / areas.sum(axis=1, keepdims=True)
        self._units = units
        self._row_of_event = row_of_address[index]
        self._reach = reach.ravel()
        self._shares = shares.ravel()
        self._shares_before = (np.cumsum(shares, axis=1) - shares).ravel()

    def offsets(self, rows: Array, uniform: Array) -> Array:
        """
        Return moves [R, 2] that take some of the events to uniform points of their areas.

        :param rows: the rows of R events.
        :param uniform: numbers from 0 up to 1, [R, 2].
        """
        turn, depth = np.ascontiguousarray(uniform.T)
        # Each sector is chosen by its share of the area, which bisection finds for all at once.
        entry = self._row_of_event[rows].astype(np.intp) * _NUM_SECTORS
        jump = _NUM_SECTORS // 2
        while jump:
            entry += jump * (self._shares_before[entry + jump] <= turn)
            jump //= 2
        within = np.minimum((turn - self._shares_before[entry]) / self._shares[entry], 1)
        directions = _direction((entry % _NUM_SECTORS + within - 0.5).astype(np.float32))
        return (self._reach[entry] * np.sqrt(depth))[:, None] * directions / self._units


def _direction(sector: Array) -> Array:
    """Return the unit vectors [R, 2] through the middles of sectors."""
    angle = 2 * np.pi * sector / _NUM_SECTORS
    return np.c_[np.cos(angle), np.sin(angle)]
