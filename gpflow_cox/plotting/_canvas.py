"""Figures and panels, and axes that carry a user's names, units and dates."""

import calendar
import datetime
import math
import textwrap
from collections.abc import Sequence
from typing import Any, cast

import matplotlib.axis
import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import FixedLocator, FuncFormatter, Locator, MaxNLocator, NullFormatter

from ..domains import Axis
from ..domains.axes import as_timezone
from ..domains.wording import axis_title, place, shown_unit
from ..evaluation.grids import per_exposure
from ..posteriors.base import RateEstimate

MAX_PANELS = 24
MAX_EVENTS_SHOWN = 2000
# The quantiles at the ends of the 90% band.
BAND = [0.05, 0.95]

# The area of each of several maps in square inches, and the inches that its labels add.
_MAP_AREA = 8.0
_LABEL_ROOM = (1.3, 0.9)
_MAX_TITLE_WIDTH = 32


def escape(name: object) -> str:
    """Return a user's name so that matplotlib takes it neither for mathematics nor for hidden."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def as_title(name: object, width: int = _MAX_TITLE_WIDTH) -> str:
    """Return a user's name, escaped, on up to two lines of so many characters."""
    return escape(textwrap.fill(" ".join(str(name).split()), width, max_lines=2, placeholder="…"))


def rate_label(model: RateEstimate, quantity: str = "events") -> str:
    """Return a label with the unit in which the model's rate is shown, such as "events per km²"."""
    return escape(f"{quantity} {shown_unit(model.domain).text}{per_exposure(model)}")


def add_panels(
    count: int, figure: FigureBase | None = None, size: Sequence[float] = (4.3, 2.6)
) -> tuple[Figure, list[Axes]]:
    """
    Return a user's `figure` or a new one, and so many new panels in it.

    :param size: the width and height in inches of each of several panels in a new figure.
    """
    width, height = size
    # The figure is to be about twice as wide as it is high, with no column to spare.
    num_rows = max(round(math.sqrt(count * width / height / 2)), 1)
    num_columns = math.ceil(count / num_rows)
    num_rows = math.ceil(count / num_columns)
    if figure is None:
        import matplotlib.pyplot as plt

        inches = (6.4, 4.8) if count == 1 else (width * num_columns, height * num_rows)
        figure = plt.figure(figsize=inches, layout="compressed")
    if not isinstance(figure, FigureBase):
        raise TypeError(f"`figure` must be a matplotlib figure, not {type(figure).__name__}.")
    panels = [figure.add_subplot(num_rows, num_columns, index + 1) for index in range(count)]
    # A user who passes a subfigure gets it back, but most want a figure's `savefig`.
    return cast(Figure, figure), panels


def map_size(ratio: float) -> tuple[float, float]:
    """Return the inches of one of several maps with its labels, from its width over its height."""
    height = math.sqrt(_MAP_AREA / ratio)
    return ratio * height + _LABEL_ROOM[0], height + _LABEL_ROOM[1]


def starts_last_row(ax: Axes) -> bool:
    """Return whether a panel is the one at the bottom left, which keeps all its labels."""
    position = ax.get_subplotspec()
    return position is not None and position.is_first_col() and position.is_last_row()


def as_axes(ax: Axes | None) -> Axes:
    """Return a user's `ax`, or by default the axes of a new figure."""
    if ax is None:
        _, (ax,) = add_panels(1)
    if not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def label_axis(plot_axis: matplotlib.axis.Axis, axis: Axis) -> None:
    """Give `ax.xaxis` or `ax.yaxis` the title of a domain's axis, and ticks that suit it."""
    plot_axis.set_label_text(escape(axis_title(axis)))
    if axis.origin:
        origin = float(matplotlib.dates.date2num(axis.to_dates(0)[0]))
        locator = _DateLocator(origin, as_timezone(axis.timezone or "UTC"))
        plot_axis.set_major_locator(locator)
        plot_axis.set_major_formatter(_DateFormatter(locator))
    elif axis.cycle == "day":
        plot_axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 3, 6, 10]))
        plot_axis.set_major_formatter(FuncFormatter(lambda hour, _: place(axis, hour)))
    elif axis.cycle == "week":
        _label_intervals(plot_axis, [1] * 7, list(calendar.day_abbr))
    elif axis.cycle == "year":
        # The cycle has 365 days, as 2001 had.
        lengths = [calendar.monthrange(2001, month)[1] for month in range(1, 13)]
        _label_intervals(plot_axis, lengths, calendar.month_abbr[1:])
    else:
        # Numbers are written in full, so long ones get fewer ticks where they stand side by side.
        ends = plot_axis.get_view_interval()
        are_long = np.abs(ends).max() > min(1e4, 50 * np.ptp(ends))
        is_crowded = are_long and isinstance(plot_axis, matplotlib.axis.XAxis)
        plot_axis.set_major_locator(MaxNLocator(4 if is_crowded else "auto", steps=[1, 2, 5, 10]))
        formatter: Any = plot_axis.get_major_formatter()
        formatter.set_useOffset(False)
        formatter.set_powerlimits((-5, 8))


def _label_intervals(
    plot_axis: matplotlib.axis.Axis, lengths: Sequence[int], names: Sequence[str]
) -> None:
    """Put ticks at the ends of consecutive intervals, and their names at their middles."""
    edges = np.r_[0, np.cumsum(lengths)]
    plot_axis.set_major_locator(FixedLocator(edges.tolist()))
    plot_axis.set_major_formatter(NullFormatter())
    plot_axis.set_minor_locator(FixedLocator(((edges[1:] + edges[:-1]) / 2).tolist()))
    plot_axis.set_minor_formatter(FuncFormatter(lambda x, _: names[sum(edges[1:-1] < x)]))
    plot_axis.set_tick_params(which="minor", length=0, pad=6)


class _DateLocator(Locator):
    """
    Ticks at round dates. The data stay in the model's days, so that a user can draw over them.

    :ivar origin: the model's day 0, as one of matplotlib's date numbers.
    """

    def __init__(self, origin: float, zone: datetime.tzinfo | None) -> None:
        self.origin = origin
        self.zone = zone
        self.dates = matplotlib.dates.AutoDateLocator(zone, minticks=3, maxticks=8)

    def __call__(self) -> Any:
        ends = np.sort(self.axis.get_view_interval()) + self.origin  # type: ignore[union-attr]
        times: Any = matplotlib.dates.num2date(ends, self.zone)
        return np.subtract(self.dates.tick_values(*times), self.origin)


class _DateFormatter(matplotlib.dates.ConciseDateFormatter):
    """The labels of the ticks of a `_DateLocator`."""

    def __init__(self, locator: _DateLocator) -> None:
        super().__init__(locator.dates, locator.zone)
        self._origin = locator.origin
        # A day names its month, where matplotlib has a bare number and "2024-Mar" in the corner.
        self.formats[2] = "%d %b"
        self.offset_formats[2:] = ["%Y", "%d %b %Y", "%d %b %Y", "%d %b %Y %H:%M"]

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        return super().format_ticks(np.add(values, self._origin))

    def format_data_short(self, value: float) -> str:
        return super().format_data_short(value + self._origin)
