"""Rows that cannot be used: which they are, and whether that is an error or leaves them out."""

from typing import NamedTuple

import numpy as np

from ..._core.checks import Array
from ...domains import Axis, Domain
from ...domains.axes import EAST, NORTH
from ...domains.crs import is_geographic, length_unit
from ...domains.wording import KM_PER_DEGREE
from .projection import project_points
from .rows import Rows, describe_rows
from .spans import Span
from .strays import find_placeholders, find_strays
from .systems import straddles_180, system_of

# A warning lists the numbers of up to so many rows.
_MAX_ROWS_LISTED = 12
_TO_KEEP_STRAYS = 'For a window that holds the far ones, pass `window="all"`.'


class Dropping(NamedTuple):
    """
    Which rows may be left out.

    :ivar faulty: those that lack a coordinate or lie far from the rest.
    :ivar outside: those outside the user's window or span, or where a raster rules out events.
    :ivar keeps_strays: whether far rows belong to the pattern.
    :ivar source: what errors call the file.
    """

    faulty: bool
    outside: bool
    keeps_strays: bool
    source: str


def leave_out(
    rows: Rows, axes: list[Axis], window: Domain | None, span: Span | None, dropping: Dropping
) -> tuple[Rows, Array]:
    """
    Leave out the rows that are missing, outside or far away, or refuse those that may not be.

    :param axes: those of the model, on which the `window` lies.
    :returns: the other rows, with a caution about any left out, and the numbers of those that had
        coordinates.
    """
    on_map = rows._replace(points=project_points(rows.points, axes))
    is_outside = _find_outside(on_map, window, span, rows.points[0])
    is_stray = np.zeros_like(is_outside)
    cautions = []
    if not dropping.keeps_strays:
        is_far, is_stray = _find_far(rows, on_map, axes, window, span, ~is_outside)
        if dropping.faulty:
            is_stray = is_far
        elif is_far.any():
            cautions.append(_caution_of_far_rows(rows, is_far))

    is_left_out = is_outside | is_stray
    masks = {"outside the window": is_outside, "far from all the rest": is_stray}
    places = " or ".join(place for place, mask in masks.items() if mask.any())
    numbers = rows.numbers[is_left_out]
    faults = rows.describe_missing() + describe_rows(
        numbers, f"lie {places}", rows.points[is_left_out]
    )
    if not faults:
        return rows._replace(cautions=rows.cautions + cautions), numbers
    hint = f" {_TO_KEEP_STRAYS}" if is_stray.any() else ""
    if not dropping.faulty or (is_outside.any() and not dropping.outside):
        raise _refusal(rows, faults, dropping.source, hint)
    listed = f" The far ones are {_list_rows(rows.numbers[is_stray])}." if is_stray.any() else ""
    caution = f"Left out: {', and '.join(faults)}.{listed}{hint}"
    return rows._replace(cautions=[caution, *rows.cautions]).select(~is_left_out), numbers


def leave_out_unseen(rows: Rows, is_unseen: Array, dropping: Dropping) -> Rows:
    """Return the rows without those of a mask [N], where a raster rules out events."""
    if not is_unseen.any():
        return rows
    fault = "lie where a raster has no data, or the exposure is 0"
    faults = describe_rows(rows.numbers[is_unseen], fault, rows.points[is_unseen])
    if not dropping.outside or is_unseen.all():
        raise _refusal(rows, faults, dropping.source, "")
    return rows._replace(cautions=[*rows.cautions, f"Left out: {faults[0]}."]).select(~is_unseen)


def _refusal(rows: Rows, faults: list[str], source: str, hint: str) -> ValueError:
    return ValueError(
        f"Of the {rows.num_read:,} rows of {source}, {', and '.join(faults)}. Correct them, or "
        f"leave them out with `drop=True`.{hint}"
    )


def _find_outside(rows: Rows, window: Domain | None, span: Span | None, first: Array) -> Array:
    """
    Return which rows [N] lie outside the user's window or span. Not all of them may.

    :param first: the first row's point as the file has it.
    """
    is_outside = np.zeros(len(rows.points), bool)
    if window is not None:
        if window.dim > len(rows.axes) or any(axis.is_time for axis in rows.axes[: window.dim]):
            raise ValueError(
                f"`window` has {window.dim} axes, and needs as many `columns` of plain numbers "
                "first. The window in time is the `span`."
            )
        is_outside = ~window.contains(rows.points[:, : window.dim])
    if span is not None:
        is_outside |= (rows.dates < span.start) | (rows.dates >= span.end)
    if is_outside.all():
        raise ValueError(
            f"None of the events lies in the `window` or the `span`. The first is at "
            f"{first.tolist()}. Check the order of the `columns`, the units, and `crs`."
        )
    return is_outside


def _find_far(
    rows: Rows,
    on_map: Rows,
    axes: list[Axis],
    window: Domain | None,
    span: Span | None,
    is_inside: Array,
) -> tuple[Array, Array]:
    """Return which rows [N] are far on the axes that nothing bounds, and which certainly so."""
    first_free = window.dim if window else 0
    free_axes = [i for i, axis in enumerate(axes) if i >= first_free and not axis.is_time]
    points = on_map.points[:, free_axes]
    if window is None and axes[0].unit == EAST and straddles_180(points[:, 0]):
        points[:, 0] %= 360
    if span is None and rows.dates is not None:
        points = np.c_[points, rows.dates.asi8]

    is_placeholder = np.zeros(len(points), bool)
    if window is None and (axes[0].projection or system_of(axes)):
        is_placeholder = find_placeholders(rows.points[:, :2])
    km_per_unit = _km_per_unit(axes) if window is None else 0.0
    is_far = is_placeholder.copy()
    is_certain = np.zeros_like(is_far)
    strays = find_strays(points if is_inside.all() else points[is_inside], km_per_unit)
    is_far[is_inside] |= strays.is_far
    is_certain[is_inside] = strays.is_certain
    if is_placeholder.any() and not is_placeholder.all():
        # Many placeholders can hide the other strays.
        is_rest = is_inside & ~is_placeholder
        is_far[is_rest] |= find_strays(points[is_rest], km_per_unit).is_far
    return is_far & is_inside, is_certain


def _km_per_unit(axes: list[Axis]) -> float:
    """Return the rough length of a unit of the first axis, or 0 if it is not known."""
    if axes[0].projection:
        return 1.0
    if axes[0].unit in (EAST, NORTH):
        return KM_PER_DEGREE
    system = axes[0].crs
    return length_unit(system)[1] / 1000 if system and not is_geographic(system) else 0.0


def _caution_of_far_rows(rows: Rows, is_far: Array) -> str:
    (phrase,) = describe_rows(rows.numbers[is_far], "lie far from the rest", rows.points[is_far])
    return (
        f"Of the rows, {phrase}, which leaves the window mostly empty: "
        f"{_list_rows(rows.numbers[is_far])}. Leave them out with `drop=True`, or if they belong "
        'pass `window="all"`.'
    )


def _list_rows(numbers: Array) -> str:
    """Return the first few of some rows' numbers, as in "rows 3, 8 and 20 more"."""
    listed = ", ".join(map(str, numbers[:_MAX_ROWS_LISTED]))
    num_more = len(numbers) - _MAX_ROWS_LISTED
    more = f" and {num_more:,} more" if num_more > 0 else ""
    return f"{'rows' if len(numbers) > 1 else 'row'} {listed}{more}"
