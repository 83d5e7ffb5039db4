"""The span of time that was observed, and how often it passes each point of a cycle."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ...domains import Raster
from ...domains.axes import CYCLES, DAY, parse_iso
from .rounding import Step
from .rows import Rows

_DAYS_PER_CYCLE = {"day": 1, "week": 7, "year": 365.25}
# The records are taken to start or stop part way through a day if the other days have more events
# than this, on average, at the times when that day has none.
_MAX_EVENTS_MISSED = 10


class Span(NamedTuple):
    """The local times at which observation starts and ends. The end is excluded."""

    start: pd.Timestamp
    end: pd.Timestamp


class Pooling(NamedTuple):
    """The fields of `EventTable` that follow from folding time into a cycle, and a note on them."""

    num_observations: int = 1
    exposure: Raster | None = None
    note: str = ""


def as_span(span: Sequence[object], rows: Rows) -> Span:
    """Return a user's `span`, checked."""
    if rows.dates is None:
        raise ValueError("`span` needs a column of dates. Name it as `time`.")
    try:
        start, end = parse_iso(list(span)).tz_localize(None)
        if not start < end:
            raise ValueError
    except (TypeError, ValueError):
        raise ValueError(
            '`span` must be the local start and end, as in ["2024-01-01", "2025-01-01"] for all of '
            f"2024; got {span!r}."
        ) from None
    return Span(start, end)


def default_span(dates: pd.DatetimeIndex, steps: list[Step]) -> Span:
    """Return the span of the events' whole days, weeks or months, unless records stop part way."""
    days = dates.floor("D")
    times_of_day = dates - days
    start = days.min()
    end = days.max() + next((step.duration for step in steps if step.duration), DAY)
    max_missed = _MAX_EVENTS_MISSED * max((days.max() - start) / DAY, 1)
    is_earlier_than_first = times_of_day < dates.min() - start
    is_later_than_last = times_of_day > dates.max() - days.max()
    if is_earlier_than_first.sum() > max_missed:
        start = dates.min()
    if is_later_than_last.sum() > max_missed:
        end = days.max() + times_of_day[is_later_than_last].min()
    return Span(start, end)


def pool_cycles(rows: Rows, steps: list[Step], span: Span | None) -> Pooling:
    """Return the most times that the span passes any point of the cycle, and each point's share."""
    cycles = [(index, axis.cycle) for index, axis in enumerate(rows.axes) if axis.cycle]
    if not cycles or rows.dates is None:
        return Pooling()
    index, cycle = cycles[-1]
    start, end = span or default_span(rows.dates, steps)

    # The places of the start and the end cut the cycle into pieces, each passed equally often.
    first, last = rows.axes[index].from_dates([start, end])
    num_cycles = (end - start).total_seconds() / 86_400 / _DAYS_PER_CYCLE[cycle]
    num_turns = round(num_cycles - (last - first) / CYCLES[cycle])
    edges = np.unique([0, first, last, CYCLES[cycle]])
    passes = np.full(len(edges) - 1, num_turns)
    passes[edges[:-1] < last] += 1
    passes[edges[:-1] < first] -= 1

    num_observations = int(passes.max())
    note = f"The events of {num_observations:,} {cycle}s are pooled." if passes.max() > 1 else ""
    if passes.min() == passes.max():
        return Pooling(num_observations, None, note)
    if passes.min() == 0:
        note = f"Only part of the {cycle} was observed. The rest is a guess."
    return Pooling(num_observations, Raster(passes / passes.max(), edges, axes=[index]), note)
