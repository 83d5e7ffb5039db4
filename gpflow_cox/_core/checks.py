"""
Checks that refuse a bad argument, or work too large for memory, before anything is computed.

Each error says what to do. In all of them `name` is the name of the user's argument.
"""

import functools
import numbers
import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt
import psutil

from .cgroups import memory_limit

Array: TypeAlias = npt.NDArray[Any]
# Anything that NumPy can read as an array: a list, an array, a table or a tensor.
ArrayLike: TypeAlias = npt.ArrayLike
PathLike: TypeAlias = str | os.PathLike[str]
# None stands for fresh entropy.
Seed: TypeAlias = int | np.random.Generator | None


def as_floats(value: object, name: str, *, booleans: bool = False) -> Array:
    """Return a float64 copy of anything array-like. Masked and missing entries become NaN."""
    try:
        array = value if isinstance(value, np.ma.MaskedArray) else np.asarray(value)
    except ValueError as error:
        raise ValueError(
            f"`{name}` has rows of different lengths, but must be one rectangular array. Join "
            "several observations with np.concatenate and pass `num_observations`."
        ) from error
    except NotImplementedError as error:  # This is how TensorFlow's symbolic tensors refuse.
        raise TypeError(
            f"`{name}` cannot be an input of a compiled function here, since its values are needed "
            "in NumPy, as in all draws and in the predictions of sampled models. Make this call "
            f"outside tf.function, or give `{name}` as numbers."
        ) from error
    cure = "Select the numeric columns, and turn dates into numbers such as days since a start."
    allowed_kinds = "fiuOb" if booleans else "fiuO"
    if array.dtype.kind not in allowed_kinds:
        raise TypeError(f"`{name}` must hold real numbers, not {array.dtype}. {cure}")
    try:
        return np.ma.filled(array.astype(np.float64), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must hold real numbers, with none missing ({error}). {cure}"
        ) from error


def as_points(value: object, dim: int, name: str) -> Array:
    """Return finite locations as a float64 array [N, dim]. On one axis a flat list will do."""
    points = as_floats(value, name)
    if points.ndim == 1 and (dim == 1 or points.size == 0):
        points = points.reshape(-1, dim)
    if points.ndim != 2 or points.shape[1] != dim:
        cure = "Give one row per point and one column per axis of the domain."
        if points.ndim == 2 and points.shape[0] == dim:
            cure += " Transposing it would do."
        if points.ndim == 3:
            cure += " Join several observations with np.concatenate and pass `num_observations`."
        raise ValueError(f"`{name}` must have shape [N, {dim}], not {list(points.shape)}. {cure}")
    bad = np.flatnonzero(~np.isfinite(points).all(axis=1))
    if bad.size:
        raise ValueError(
            f"`{name}` has NaN or infinite coordinates in {bad.size} of {len(points)} rows, such "
            f"as row {bad[0]}: {points[bad[0]].tolist()}. Correct or remove those rows."
        )
    return points


def as_probabilities(value: object, name: str) -> Array:
    """Return one or more probabilities strictly between 0 and 1, as an array [Q]."""
    q = np.atleast_1d(as_floats(value, name))
    if q.ndim != 1 or q.size == 0 or not np.all((q > 0) & (q < 1)):
        raise ValueError(
            f"`{name}` must be a probability or a list of them, each strictly between 0 and 1, "
            f"such as [0.05, 0.95]; got {value!r}."
        )
    return q


def as_count(value: Any, name: str) -> int:
    """Return a whole number of at least 1. A float such as 3.0 will do, but not a boolean."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not is_number or not float(value).is_integer() or value < 1:
        raise ValueError(f"`{name}` must be a whole number of at least 1; got {value!r}.")
    return int(value)


def as_optional_count(value: object, name: str) -> int | None:
    """Return a whole number of at least 1, or None if that was given."""
    return None if value is None else as_count(value, name)


def as_number(value: object, name: str, *, positive: bool = False) -> float:
    """Return one finite number, which must be above 0 if `positive`."""
    array = as_floats(value, name)
    if array.size != 1 or not np.isfinite(array).all() or (positive and array.item() <= 0):
        kind = "positive, finite" if positive else "finite"
        raise ValueError(f"`{name}` must be one {kind} number; got {value!r}.")
    return float(array.item())


def per_axis(value: Any, dim: int, name: str) -> list[Any]:
    """Return one value for each axis, from a single value or a sequence of `dim`."""
    values = [value] * dim if np.ndim(value) == 0 else list(value)
    if len(values) != dim:
        raise ValueError(
            f"`{name}` has {len(values)} entries but the domain has {dim} axes. Give one value "
            "for all axes, or one for each."
        )
    return values


def counts_per_axis(value: object, dim: int, name: str) -> list[int]:
    """Return a whole number of at least 1 for each axis, from one or from `dim` of them."""
    return [as_count(count, name) for count in per_axis(value, dim, name)]


def as_choice(value: object, choices: Sequence[object], name: str) -> Any:
    """Return the value if it is one of `choices`, which are strings, booleans or None."""
    # Anything but a string must be the very object: 1 is not True, and an array has no plain `==`.
    is_text = isinstance(value, str)
    if not any(value is choice or (is_text and value == choice) for choice in choices):
        raise ValueError(f"`{name}` must be one of {list(choices)}; got {value!r}.")
    return value


def as_rng(seed: Seed) -> np.random.Generator:
    """Return a generator from a seed, from another generator, or from None for fresh entropy."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`seed` must be a whole number of at least 0, a NumPy Generator or None; got {seed!r}."
        ) from error


def refuse_entries(name: str, values: Array, is_bad: Array, rule: str, cure: str) -> None:
    """
    Raise a ValueError that shows the first bad entry of an argument, if there is one.

    :param is_bad: marks the bad entries, in the shape of `values`.
    :param rule: what the entries must do, such as "be finite".
    :param cure: the sentence that ends the message.
    """
    if is_bad.any():
        index = np.unravel_index(np.argmax(is_bad), is_bad.shape)
        raise ValueError(
            f"`{name}` must {rule}, but {np.count_nonzero(is_bad)} are not, such as "
            f"{name}{list(map(int, index))} = {values[index]}. {cure}"
        )


@functools.cache
def _capacity() -> float:
    """Return the bytes of memory of this machine, or of its container or job if that has fewer."""
    return min(float(psutil.virtual_memory().total), memory_limit())


def _room_under_limit() -> float:
    """Return the bytes that this process may still take, if `ulimit -v` limits them."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return np.inf
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    if limit == psutil.RLIM_INFINITY:
        return np.inf
    return max(limit - process.memory_info().vms, 0)


def capacity_in_floats() -> float:
    """Return how many float64 numbers this machine's memory holds."""
    return _capacity() / 8


def require_memory(num_floats: float, what: str, cure: str) -> None:
    """
    Raise MemoryError unless `num_floats` float64 numbers fit in this machine's memory.

    :param what: the subject of the message, such as "A dense Kuu".
    :param cure: the sentence that ends it.
    """
    needed = 8.0 * num_floats
    capacity = _capacity()
    room = _room_under_limit()
    if needed > min(capacity, room):
        holder = "this machine has" if capacity <= room else "the limit on this process leaves"
        raise MemoryError(
            f"{what} would need about {needed / 1e9:,.1f} GB of memory, and {holder} "
            f"{min(capacity, room) / 1e9:,.1f} GB. {cure}"
        )


def require_covariance_memory(num_points: int, num_matrices: float = 6.0) -> None:
    """Raise MemoryError unless so many covariance matrices of the points fit in memory."""
    require_memory(
        num_matrices * num_points**2,
        f"The covariance of {num_points} points",
        "Use full_cov=False, or fewer points in `X`.",
    )
