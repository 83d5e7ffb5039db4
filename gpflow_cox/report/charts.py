"""Curves: the rate on a single axis, and the total along each later axis of a map."""

import math
from typing import NamedTuple

import numpy as np
from matplotlib.ticker import MaxNLocator

from .._core.checks import Array
from ..domains.wording import axis_title
from . import words
from .subject import RATES, Subject
from .ticks import Tick, axis_ticks
from .view import SIZE

# The periods into which an axis is cut. Up to twice as many whole days each get their own.
_NUM_PERIODS = 36
_PERIODS_PER_CYCLE = {"day": 24, "week": 28, "year": 24}
# A wide band is cut off at this multiple of the highest rate, so that it does not flatten that.
_MAX_HEADROOM = 2.5


class Chart(NamedTuple):
    """
    A curve, whose parts are SVG's path data in a square of side `SIZE`.

    :ivar readings: what is said of each of the equal steps along the curve.
    :ivar peak: the position of the highest among those.
    """

    title: str
    x_title: str
    y_title: str
    x_ticks: list[Tick]
    y_ticks: list[Tick]
    readings: list[str]
    peak: int
    line: str
    band: str = ""
    bars: str = ""
    threshold: str = ""


def rate_charts(subject: Subject) -> list[Chart]:
    """Return the rate of each shown type with its band, for a domain of one axis."""
    charts = []
    labels = subject.step_labels(0)
    x = (np.arange(len(labels)) + 0.5) / len(labels)
    for index in subject.shown_types:
        rate, lower, upper = (subject.grid[name].to_numpy()[index] for name in RATES)
        y_ticks, top = _y_axis(min(_highest(upper), _MAX_HEADROOM * _highest(rate)))
        threshold = subject.thresholds[index] / top
        readings = [
            f"{label}: {words.number(mean)} events {subject.unit.text} "
            f"(likely range {words.number(low)} to {words.number(high)})"
            for label, mean, low, high in zip(labels, rate, lower, upper, strict=True)
        ]
        chart = Chart(
            title=subject.type_names[index] if subject.type_names else "",
            x_title=axis_title(subject.domain.axes[0]),
            y_title=f"Events {subject.unit.text}",
            x_ticks=axis_ticks(subject.domain, 0),
            y_ticks=y_ticks,
            readings=readings,
            peak=int(np.nan_to_num(rate).argmax()),
            line=_path(x, rate / top),
            band=_path(np.r_[x, x[::-1]], np.r_[upper, lower[::-1]] / top),
            threshold=_path(np.arange(2), np.full(2, threshold)) if threshold < 1 else "",
        )
        charts.append(chart)
    return charts


def total_charts(subject: Subject) -> list[Chart]:
    """Return the recorded and estimated events of the whole map along each later axis."""
    charts = [_total_chart(subject, axis) for axis in range(2, subject.domain.dim)]
    return [chart for chart in charts if chart is not None]


def _total_chart(subject: Subject, index: int) -> Chart | None:
    domain = subject.domain
    axis = domain.axes[index]
    length = domain.bounds.extent[index]
    size = _PERIODS_PER_CYCLE[axis.cycle] if axis.cycle else _NUM_PERIODS
    if axis.origin and math.isclose(length, round(length)) and 7 <= length <= 2 * _NUM_PERIODS:
        size = round(length)
    counts = subject.counts([size if other == index else 1 for other in range(domain.dim)])
    if counts is None:
        return None
    observed, expected = np.nan_to_num(counts).reshape(2, size)
    y_ticks, top = _y_axis(_highest(np.r_[observed, expected]))
    shares = np.linspace(0, 1, size + 1)
    edges = domain.bounds.lower[index] + length * shares
    readings = [
        f"{words.interval_on(axis, low, high)}: {words.count(seen)} recorded, "
        f"{words.count(mean)} estimated"
        for low, high, seen, mean in zip(edges, edges[1:], observed, expected, strict=False)
    ]
    x = (shares[1:] + shares[:-1]) / 2
    bars = [
        _path(middle + np.array([-0.4, -0.4, 0.4, 0.4]) / size, np.array([0, height, height, 0]))
        for middle, height in zip(x, observed / top, strict=True)
    ]
    title = f"By time of {axis.cycle}" if axis.cycle else f"By {axis.name}"
    y_title = f"Events in each {words.length_on(axis, length / size)}"
    if axis.cycle:
        y_title += f", all {axis.cycle}s together"
    return Chart(
        title="Over time" if axis.origin else title,
        x_title=axis_title(axis),
        y_title=y_title,
        x_ticks=axis_ticks(domain, index),
        y_ticks=y_ticks,
        readings=readings,
        peak=int(expected.argmax()),
        line=_path(x, expected / top),
        bars="".join(bars),
    )


def _highest(values: Array) -> float:
    """Return the greatest finite value, or 1 if none is positive."""
    return float(values[np.isfinite(values)].max(initial=0)) or 1.0


def _y_axis(highest: float) -> tuple[list[Tick], float]:
    """Return round ticks from 0 to at least this value, and the last of them."""
    values = np.asarray(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, highest))
    return [Tick(value / values[-1], words.number(value)) for value in values], values[-1]


def _path(x: Array, y: Array) -> str:
    """Return the path data of a line through shares of the chart's width and height."""
    down = 1 - np.clip(np.nan_to_num(y), 0, 2)
    return "M" + " ".join(f"{a:g},{b:g}" for a, b in (SIZE * np.c_[x, down]).round(1))
