"""Finding the coordinates of a map in a table, where the user has named none."""

import itertools
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._core.checks import Array
from .degrees import are_swapped, look_like_degrees
from .names import USUAL_NAMES, Kind, Pair, find_pairs
from .numbers import NumberParser, holds_numbers
from .point_cells import holds_points, parse_points
from .table import OpenTable, as_argument

# How many candidates a message offers.
_MAX_OFFERED = 6
# Two candidates are the same if they differ by less than this, which allows for rounding.
_MAX_DIFFERENCE = 1e-4


class Found(NamedTuple):
    """
    Where the points of a table are.

    :ivar titles: the columns of x and y, or the one that holds both, or none for the geometry.
    :ivar kind: what the titles of two columns say that they are.
    """

    titles: tuple[str, ...]
    kind: Kind = "plain"


def find_map(table: OpenTable, taken: Collection[int], preferred: Kind = "degrees") -> Found:
    """
    Return where the points are, or raise an error that asks for `columns`.

    :param taken: the positions of the columns that serve another purpose.
    :param preferred: the kind that is chosen if the table has several.
    """
    if table.has_points:
        return Found(())
    free = [index for index in range(len(table.titles)) if index not in taken]
    pairs = find_pairs(["" if i in taken else title for i, title in enumerate(table.titles)])
    sample = table.sample(sorted({index for pair in pairs for index in pair.positions}))
    filled = [pair for pair in pairs if all(holds_numbers(sample[i]) for i in pair.positions)]
    if filled:
        return _best_pair(table, filled, sample, preferred)

    sample = table.sample(free)
    columns = [index for index in free if holds_points(sample[index])]
    if columns:
        points = [parse_points(sample[index], table.titles[index]).values for index in columns]
        _refuse_rivals(table, [[index] for index in columns], points)
        return Found((table.titles[columns[0]],))
    # The first rows may all lack their coordinates.
    plain = [pair for pair in pairs if not pair.qualifier or pair.kind == "degrees"]
    if plain:
        return _best_pair(table, plain, sample, preferred)
    if all(title.isdigit() or not title for title in table.titles):
        return _numbered_pair(table, sample[[index for index in free if table.titles[index]]])
    raise ValueError(
        f"Say which `columns` of {table.label} hold the coordinates. It has {table.list_titles()}."
    )


def _best_pair(table: OpenTable, pairs: list[Pair], sample: pd.DataFrame, preferred: Kind) -> Found:
    """Return the pair with the plainest titles, unless others are as plain and lie elsewhere."""
    # Beside a longitude and a latitude, x and y are mostly those of a projected system.
    kinds = [*USUAL_NAMES] if preferred == "degrees" else [preferred, "plain", *USUAL_NAMES]

    def rank(pair: Pair) -> tuple[int, ...]:
        # Such titles as "size_x" are the least likely to name a place.
        is_vague = bool(pair.qualifier) and pair.kind == "plain"
        length = 0 if pair.qualifier else pair.length
        return is_vague, bool(pair.qualifier), kinds.index(pair.kind), length

    best = min(pairs, key=rank)
    rivals = sorted(pair.positions for pair in pairs if rank(pair) == rank(best))
    if len(rivals) > 1:
        _refuse_rivals(table, rivals, [_as_numbers(sample, rival) for rival in rivals])
    return Found(tuple(table.titles[index] for index in best.positions), best.kind)


def _refuse_rivals(table: OpenTable, rivals: Sequence[Sequence[int]], points: list[Array]) -> None:
    """Ask for `columns` unless all the candidates, at these positions, have the same points."""
    if all(np.allclose(other, points[0], 0, _MAX_DIFFERENCE, equal_nan=True) for other in points):
        return
    offers = [as_argument([table.titles[index] for index in rival]) for rival in rivals]
    raise ValueError(
        f"{table.label} has several places in each row. Say which is that of the event: "
        f"{' or '.join(offers[:_MAX_OFFERED])}."
    )


def _numbered_pair(table: OpenTable, sample: pd.DataFrame) -> Found:
    """Return the only two columns of numbers in a table without names, or suggest a likely two."""
    numeric = [index for index in sample.columns if holds_numbers(sample[index])]
    if len(numeric) == 2:
        points = _as_numbers(sample, numeric)
        if are_swapped(points) and look_like_degrees(points[:, ::-1]):
            numeric.reverse()
        return Found(tuple(table.titles[index] for index in numeric))

    suggestion = f"as in {as_argument([table.titles[index] for index in numeric[-2:]] or ['1'])}"
    for pair in itertools.pairwise(numeric):
        # Latitude comes first more often than not.
        likely = [xy for xy in (pair[::-1], pair) if look_like_degrees(_as_numbers(sample, xy))]
        if likely:
            offers = " or ".join(as_argument([table.titles[i] for i in xy]) for xy in likely)
            suggestion = f"with longitude first. The values suggest {offers}"
            break
    first_row = sample.iloc[0].items() if len(sample) else []
    shown = ", ".join(f"{table.titles[i]}: {text[:20]!r}" for i, text in first_row)
    raise ValueError(
        f"{table.label} has no header. Say by their numbers which `columns` hold the coordinates, "
        f"{suggestion}. Its first row has {shown[:600]}."
    )


def _as_numbers(sample: pd.DataFrame, positions: Sequence[int]) -> Array:
    """Return some columns as numbers [N, C], under whichever decimal mark reads each cell."""
    point, comma = (
        np.column_stack([NumberParser(None, mark).parse(sample[index]) for index in positions])
        for mark in ".,"
    )
    return np.where(np.isnan(point), comma, point)
