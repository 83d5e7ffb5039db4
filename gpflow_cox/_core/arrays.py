"""Small operations on NumPy arrays: chunks of rows, distinct rows, and filling gaps."""

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from .checks import Array


def _distinct(keys: Array) -> tuple[Array, Array]:
    """Return the first position of each distinct key, in sorted order, and each key's rank."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def distinct_combinations(codes: Sequence[Array]) -> tuple[Array, Array]:
    """
    Find the distinct combinations of several keys, in lexicographic order.

    :param codes: the keys, each [N]. All but the first must be whole numbers from 0 to N − 1.
    :returns: the first position [U] of each combination, and the combination [N] at each position.
    """
    first, inverse = _distinct(codes[0])
    for code in codes[1:]:
        first, inverse = _distinct(inverse * len(code) + code)
    return first, inverse


def distinct_rows(X: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """
    Find the rows of `X` [N, D] that differ on some axes, sorted by those axes.

    :returns: these rows [U, D], and for each row of `X` the number [N] of the one that it matches.
    """
    ranks = [_distinct(X[:, axis])[1] for axis in axes[1:]]
    first, inverse = distinct_combinations([X[:, axes[0]], *ranks])
    return X[first], inverse


def row_slices(num_rows: int, chunk_size: int) -> list[slice]:
    """Return slices that cover the rows in order. No rows give one empty slice."""
    chunk_size = max(chunk_size, 1)
    return [slice(start, start + chunk_size) for start in range(0, max(num_rows, 1), chunk_size)]


def filled_from_nearest(values: Array) -> Array:
    """Return the values on a grid, with each NaN replaced by that of the nearest cell with one."""
    nearest = scipy.ndimage.distance_transform_edt(
        np.isnan(values), return_distances=False, return_indices=True
    )
    return values[tuple(nearest)]
