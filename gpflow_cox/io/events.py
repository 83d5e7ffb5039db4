"""`read_events`, which runs the steps in `reading/`, and the table that it returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import numpy.typing as npt
import pandas as pd

from .._core.checks import Array, PathLike, Seed, as_choice, as_rng
from .._core.warnings import DataWarning, warn_caller
from ..domains import Axis, Domain, LocalProjection, Raster
from ..domains.axes import CYCLES
from ..domains.wording import place
from .reading import rounding, windows
from .reading.coordinate import Formats
from .reading.projection import choose_projection, note_on_degrees, project_points, project_window
from .reading.rows import Rows, describe_rows, read_rows
from .reading.spans import Span, as_span, pool_cycles
from .reading.strays import find_strays


@dataclass(frozen=True, eq=False)
class EventTable:
    """
    The events of a file, as `read_events` returns them.

    NumPy reads the table as its `events`, so it can be passed to a model as it is.

    :ivar events: the coordinates [N, D].
    :ivar domain: their window, with the names, units and dates of its `axes`.
    :ivar types: each event's type as text, [N], or None without a `type_column`.
    :ivar rows: each event's row in a spreadsheet, or the number of its GeoJSON feature, [N].
    :ivar missing_rows: the rows that were left out for lack of coordinates.
    :ivar outside_rows: the rows that were left out because they lie outside the window.
    :ivar num_observations: how many days, weeks or years a `cycle` pools, and otherwise 1.
    :ivar exposure: if the last of those is incomplete, the share of them that saw each time.
    :ivar notes: sentences on what a reader of the results should know.
    """

    events: Array
    domain: Domain
    types: Array | None
    rows: Array
    missing_rows: Array
    outside_rows: Array
    num_observations: int
    exposure: Raster | None
    notes: tuple[str, ...]

    def by_type(self) -> dict[str, Array]:
        """Return the events of each type, in the order of the names, for a model of many types."""
        if self.types is None:
            raise ValueError("The events have no types. Read them with a `type_column`.")
        groups = pd.Series(self.types).groupby(self.types).indices
        return {str(name): self.events[groups[name]] for name in sorted(groups)}

    def __array__(self, dtype: npt.DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self.events, dtype)

    def __len__(self) -> int:
        return len(self.events)

    def __repr__(self) -> str:
        noun = "events" if len(self) > 1 else "event"
        of_types = "" if self.types is None else f" of {len(set(self.types)):,} types"
        box = self.domain.bounds
        ranges = map(_describe_range, self.domain.axes, box.lower, box.upper)
        return "\n".join([f"{len(self):,} {noun}{of_types}.", *ranges, *self.notes])


def _describe_range(axis: Axis, low: float, high: float) -> str:
    if axis.cycle:
        return f"{axis.name}: the {axis.unit} of the {axis.cycle}"
    return f"{axis.name}: {place(axis, low)} to {place(axis, high)} {axis.timezone or ''}".rstrip()


def read_events(
    path: PathLike,
    columns: Sequence[str] | str | None = None,
    *,
    time: Sequence[str] | str | None = None,
    cycle: Literal["day", "week", "year"] | None = None,
    type_column: str | None = None,
    window: windows.Window | None = None,
    span: Sequence[object] | None = None,
    drop: bool = False,
    spread: bool = False,
    project: bool | LocalProjection = False,
    axes: Sequence[Axis] | None = None,
    timezone: str | None = None,
    date_format: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    seed: Seed = 0,
) -> EventTable:
    """
    Read a CSV, TSV or GeoJSON file, gzipped or not, with a row or a point for each event.

    The encoding, the delimiter, the header and the formats of numbers and dates are found from the
    file. Where they are in doubt, an error or a `DataWarning` names the argument that settles it.

    >>> with open("calls.csv", "w") as file:
    ...     print("km,when", "1.5,2024-03-01 06:00", "4.0,2024-03-03 18:00", sep="\\n", file=file)
    >>> table = gc.read_events("calls.csv", "km", time="when", window=[0, 5])
    >>> table.events
    array([[1.5 , 0.25],
           [4.  , 2.75]])
    >>> table.domain.axes[1].origin
    '2024-03-01T00:00:00'

    :param path: the file.
    :param columns: the names of the coordinates, which GeoJSON does not need. A column that holds
        dates becomes an axis of days.
    :param time: a further column for the last axis, or the two of the date and the time or hour.
    :param cycle: fold the dates into the time of "day", "week" or "year", on a periodic axis.
    :param type_column: the column of the events' types.
    :param window: where events were looked for, on the first columns: a domain, a polygon or a file
        of one, or the least coordinates followed by the greatest. By default it is a box around the
        events, apart from far strays. "all" takes those in too.
    :param span: the start and the end of the time observed. By default the events' whole days.
    :param drop: leave out rows that lack coordinates or lie outside, which are otherwise an error.
    :param spread: move each event at random within the step to which it is rounded.
    :param project: turn longitude and latitude, and the `window`, into km.
    :param axes: the axes of a model's domain, to read further events just as its own were read.
    :param timezone: the zone of the local clock. Times with an offset are moved to it.
    :param date_format: a format as for `strftime`, or "unix" for seconds since 1970, or "excel".
    :param decimal: the decimal mark, if the numbers leave it in doubt.
    :param encoding: the code page, if the file is neither Unicode nor Western European.
    :param seed: seeds the moves of `spread`.
    :returns: the events, with their domain, their types and notes on the reading.
    """
    as_choice(drop, [True, False], "drop")
    as_choice(spread, [True, False], "spread")
    as_choice(cycle, [None, *CYCLES], "cycle")
    as_choice(decimal, [None, ".", ","], "decimal")
    rng = as_rng(seed)
    keep_strays = isinstance(window, str) and window == "all"
    given_window = None if window is None or keep_strays else windows.as_window(window)

    formats = Formats(encoding, decimal, date_format, timezone, cycle)
    rows = read_rows(path, columns, time, formats, axes, type_column)
    projection = choose_projection(rows, project) if axes is None else rows.axes[0].projection
    given_span = None if span is None else as_span(span, rows)
    if projection is not None:
        rows = rows.on_earth()
        if given_window is not None:
            given_window = project_window(given_window, projection)

    rows, outside_rows = _leave_out(
        rows, given_window, given_span, projection, path, drop=drop, keep_strays=keep_strays
    )
    steps = rounding.find_steps(rows)
    domain = windows.choose_domain(rows, steps, given_window, given_span, projection)
    pooling = pool_cycles(rows, steps, given_span)
    notes = [note_on_degrees(domain), pooling.note]

    points = rows.points
    cautions = rows.cautions
    if spread:
        points = rounding.spread_events(
            rows,
            steps,
            domain.bounds,
            lambda moved: domain.contains(project_points(moved, projection)),
            rng,
        )
        described = rounding.describe_steps(rows, steps, range(domain.dim))
        notes.append(f"Spread over their rounding: {described or 'none, as no axis has a step'}.")
    else:
        cautions = cautions + rounding.coarse_rounding_notes(rows, steps)
    for caution in cautions:
        warn_caller(caution, DataWarning)

    return EventTable(
        events=project_points(points, projection),
        domain=domain,
        types=rows.types,
        rows=rows.numbers,
        missing_rows=rows.missing.index.to_numpy(),
        outside_rows=outside_rows,
        num_observations=pooling.num_observations,
        exposure=pooling.exposure,
        notes=tuple(str(note) for note in cautions + notes if note),
    )


def _leave_out(
    rows: Rows,
    window: Domain | None,
    span: Span | None,
    projection: LocalProjection | None,
    path: PathLike,
    *,
    drop: bool,
    keep_strays: bool,
) -> tuple[Rows, Array]:
    """
    Leave out the rows that lie outside or far away. Without `drop`, refuse those and missing ones.

    :returns: the other rows, with a caution about any left out, and the numbers of those outside.
    """
    on_map = rows._replace(points=project_points(rows.points, projection))
    is_outside = windows.find_outside(on_map, window, span)
    places = ["outside the window"] if is_outside.any() else []
    hint = ""
    if not keep_strays:
        unbounded = windows.unbounded_coordinates(on_map, window, span)
        is_stray = find_strays(unbounded[~is_outside]).is_certain
        if is_stray.any():
            is_outside[~is_outside] = is_stray
            places.append("far from all the rest")
            hint = ' For a window that holds the far ones, pass `window="all"`.'

    outside_rows = rows.numbers[is_outside]
    outside = describe_rows(outside_rows, f"lie {' or '.join(places)}", rows.points[is_outside])
    faults = ", and ".join(rows.describe_missing() + outside)
    if faults:
        if not drop:
            raise ValueError(
                f"Of the {rows.num_read:,} rows of {path}, {faults}. Correct them, or leave them "
                f"out with `drop=True`.{hint}"
            )
        rows = rows._replace(cautions=[f"Left out: {faults}.", *rows.cautions])
    return rows.select(~is_outside), outside_rows
