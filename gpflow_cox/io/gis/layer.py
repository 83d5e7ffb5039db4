"""What a file that is no delimited text holds: a layer of features, or a sheet of cells."""

from collections.abc import Callable, Sequence
from typing import IO, NamedTuple

import pandas as pd

from ..._core.checks import Array


class Records(NamedTuple):
    """
    Some columns of a layer, with a row for each point, or for each record if there is no geometry.

    :ivar attributes: the columns under their titles. Each holds numbers, datetimes or text, with
        pandas' missing values. The index is the number of the feature or record, counted from 1.
    :ivar points: x and y [N, 2], with NaN for a feature without a point, or None if not asked for.
    """

    attributes: pd.DataFrame
    points: Array | None


class Layer(NamedTuple):
    """
    A table whose columns have titles and types.

    :ivar titles: the names of its attributes.
    :ivar has_points: whether it also has a geometry.
    :ivar read: takes some titles, and whether the points are wanted, and returns those.
    :ivar crs: the coordinate system of the points as `as_crs` gives it, if the file says.
    :ivar cautions: what was assumed in opening it, such as the choice of one layer of several.
    """

    titles: list[str]
    has_points: bool
    read: Callable[[Sequence[str], bool], Records]
    crs: str | None = None
    cautions: tuple[str, ...] = ()


class Sheet(NamedTuple):
    """
    Cells whose header has yet to be found, as on a workbook's sheet or in a zipped CSV file.

    :ivar open: returns a new stream of them as delimited text, with a record for each row.
    :ivar cautions: as for a `Layer`.
    """

    open: Callable[[], IO[bytes]]
    cautions: tuple[str, ...] = ()
