"""Small operations on NumPy arrays: chunks of rows, and distinct rows."""

from collections.abc import Sequence

import numpy as np

from .checks import Array


def distinct_keys(keys: Array) -> tuple[Array, Array]:
    """Where each distinct key first stands, in the keys' order, and which one each key is."""
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first, inverse


def distinct_combinations(codes: Sequence[Array]) -> tuple[Array, Array]:
    """`_distinct` for the combinations of several keys. All but the first count from 0."""
    first, inverse = distinct_keys(codes[0])
    for code in codes[1:]:
        first, inverse = distinct_keys(inverse * len(code) + code)
    return first, inverse


def distinct_rows(X: Array, axes: Sequence[int]) -> tuple[Array, Array]:
    """Rows of `X` that differ on these axes, in their order there, and which one each row is."""
    first, inverse = distinct_combinations(
        [X[:, axes[0]], *(distinct_keys(X[:, axis])[1] for axis in axes[1:])]
    )
    return X[first], inverse


def row_slices(num_rows: int, chunk_size: int) -> list[slice]:
    """Return slices that cover the rows in order. No rows give one empty slice."""
    chunk_size = max(chunk_size, 1)
    return [slice(start, start + chunk_size) for start in range(0, max(num_rows, 1), chunk_size)]
