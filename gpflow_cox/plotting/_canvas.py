"""Figures, and axes that carry a user's names, units and dates."""

import calendar
import math
import textwrap
from collections.abc import Sequence
from typing import Any

import matplotlib.dates
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import FigureBase
from matplotlib.ticker import FixedLocator, FuncFormatter, Locator, MaxNLocator, NullFormatter

from ..domains import Axis
from ..domains.axes import as_timezone
from ..domains.wording import axis_title, per_unit, place
from ..posteriors.base import RateEstimate

MOST_PANELS, MOST_EVENTS_SHOWN = 24, 2000


def literal(name: Any) -> str:
    """A user's name, which matplotlib is to read neither as mathematics nor as hidden."""
    text = str(name).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def rate_label(model: RateEstimate, what: str = "events") -> str:
    """With the unit of the model's rate."""
    exposure = model.exposure is not None and model.exposure.values.max() != 1
    return literal(f"{what} {per_unit(model.domain)}" + " per unit of exposure" * exposure)


def layout(count: int) -> tuple[int, int]:
    """The rows and columns of so many panels."""
    columns = count if count <= 4 else math.ceil(math.sqrt(count * 1.5))
    return math.ceil(count / columns), columns


def panels(count: int, figure: Any = None, height: float = 3.4) -> tuple[Any, list[Axes]]:
    """In a user's `figure`, or in a new one."""
    rows, columns = layout(count)
    if figure is None:
        import matplotlib.pyplot as plt

        size = (6.4, 4.8) if count == 1 else (4.3 * columns, height * rows)
        figure = plt.figure(figsize=size, layout="compressed")
    if not isinstance(figure, FigureBase):
        raise TypeError(f"`figure` must be a matplotlib figure, not {type(figure).__name__}.")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def as_axes(ax: Any) -> Axes:
    """A user's `ax`, or those of a new figure."""
    if not isinstance(ax, Axes | None):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax or panels(1)[1][0]


def wrapped(label: str) -> str:
    """For a colour bar."""
    return textwrap.fill(label, 36)


def colour_bar(image: Any, ax: Axes, label: str, **options: Any) -> None:
    """Beside one map."""
    ax.figure.colorbar(
        image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=wrapped(label), **options
    )


class _DateLocator(Locator):
    """The data stay in the model's days, so that a user can draw over them."""

    def __init__(self, shift: float, zone: Any) -> None:
        self.dates = matplotlib.dates.AutoDateLocator(zone, minticks=3, maxticks=8)
        self._shift, self._zone = shift, zone

    def __call__(self) -> Any:
        ends = np.sort(self.axis.get_view_interval()) + self._shift  # type: ignore[union-attr]
        times: Any = matplotlib.dates.num2date(ends, self._zone)
        return np.subtract(self.dates.tick_values(*times), self._shift)


class _DateFormatter(matplotlib.dates.ConciseDateFormatter):
    def __init__(self, locator: _DateLocator) -> None:
        super().__init__(locator.dates, locator._zone)
        self._shift = locator._shift

    def format_ticks(self, values: Sequence[float]) -> Any:
        return super().format_ticks(np.add(values, self._shift))

    def format_data_short(self, value: float) -> str:
        return super().format_data_short(value + self._shift)


def _name_spans(scale: Any, lengths: Sequence[int], names: Sequence[str]) -> None:
    """Ticks at their ends, and names at their middles."""
    edges = np.r_[0, np.cumsum(lengths)]
    scale.set_major_locator(FixedLocator(edges.tolist()))
    scale.set_major_formatter(NullFormatter())
    scale.set_minor_locator(FixedLocator(((edges[1:] + edges[:-1]) / 2).tolist()))
    scale.set_minor_formatter(FuncFormatter(lambda x, _: names[sum(edges[1:-1] < x)]))
    scale.set_tick_params(which="minor", length=0, pad=6)


def label_axis(scale: Any, axis: Axis) -> None:
    """:param scale: `ax.xaxis` or `ax.yaxis`."""
    scale.set_label_text(literal(axis_title(axis)))
    if axis.origin:
        shift = float(matplotlib.dates.date2num(axis.to_dates(0)[0]))
        scale.set_major_locator(locator := _DateLocator(shift, as_timezone(axis.timezone or "UTC")))
        scale.set_major_formatter(_DateFormatter(locator))
    elif axis.cycle == "day":
        scale.set_major_locator(MaxNLocator("auto", steps=[1, 2, 3, 6, 10]))
        scale.set_major_formatter(FuncFormatter(lambda x, _: place(axis, x)))
    elif axis.cycle == "week":
        _name_spans(scale, [1] * 7, list(calendar.day_abbr))
    elif axis.cycle == "year":
        lengths = [calendar.monthrange(2001, month)[1] for month in range(1, 13)]
        _name_spans(scale, lengths, calendar.month_abbr[1:])
    else:
        ends = scale.get_view_interval()
        is_long = scale.axis_name == "x" and np.abs(ends).max() > min(1e4, 50 * np.ptp(ends))
        scale.set_major_locator(MaxNLocator(4 if is_long else "auto", steps=[1, 2, 5, 10]))
        scale.get_major_formatter().set_useOffset(False)
        scale.get_major_formatter().set_powerlimits((-5, 8))
