"""What the readers of columns take and return."""

from typing import Literal, NamedTuple

import pandas as pd

from ..._core.checks import Array
from ...domains import Axis


class Formats(NamedTuple):
    """The arguments of `read_events` that say how the cells are to be read."""

    encoding: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    timezone: str | None = None
    cycle: Literal["day", "week", "year"] | None = None


class Coordinate(NamedTuple):
    """
    One coordinate of every row.

    :ivar values: [N], with NaN for what is missing.
    :ivar dates: the local date and time of each row, if the cells have dates.
    :ivar cautions: what was assumed about the cells, of which the user is to be warned.
    """

    axis: Axis
    values: Array
    dates: pd.DatetimeIndex | None = None
    cautions: tuple[str, ...] = ()
