"""`read_events`, which runs the steps in `reading/`, and the table that it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import numpy.typing as npt
import pandas as pd

from .._core.checks import Array, PathLike, Seed, as_choice, as_rng
from .._core.warnings import DataWarning, warn_caller
from ..domains import Axis, Domain, LocalProjection, Raster
from ..domains.axes import CYCLES
from ..domains.crs import CRSLike
from ..domains.measure import Measure
from ..domains.wording import place
from .gis.contents import is_geojson
from .reading import placement, rounding, systems
from .reading.coordinate import Formats
from .reading.given_window import Window, read_window
from .reading.projection import project_points
from .reading.rows import read_rows
from .reading.spans import as_span, pool_cycles
from .reading.surfaces import RasterFiles, joint_exposure, read_surfaces
from .reading.unusable import Dropping, leave_out, leave_out_unseen
from .reading.windows import choose_domain


@dataclass(frozen=True, eq=False)
class EventTable:
    """
    The events of a file, as `read_events` returns them.

    NumPy reads the table as its `events`, so it can be passed to a model as it is.

    :ivar events: the coordinates [N, D].
    :ivar domain: their window, with the names, units and dates of its `axes`.
    :ivar types: each event's type as text, [N], or None without a `type_column`.
    :ivar rows: each event's row in a spreadsheet, or the number of its feature, [N].
    :ivar missing_rows: the rows that were left out for lack of coordinates.
    :ivar outside_rows: the rows that were left out because they lie outside the window.
    :ivar num_observations: how many days, weeks or years a `cycle` pools, and otherwise 1.
    :ivar exposure: that of a raster's file. If the last of the cycles is incomplete, it is
        multiplied by the share of them that saw each time. None if neither applies.
    :ivar notes: sentences on what a reader of the results should know.
    :ivar covariates: the rasters of the files of `covariates`, by name.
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
    covariates: Mapping[str, Raster] = field(default_factory=dict)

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
    path: PathLike | pd.DataFrame | pd.Series,
    columns: Sequence[str] | str | None = None,
    *,
    time: Sequence[str] | str | None = None,
    cycle: Literal["day", "week", "year"] | None = None,
    type_column: str | None = None,
    window: Window | None = None,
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
    crs: CRSLike | None = None,
    layer: str | None = None,
    window_layer: str | None = None,
    window_where: Mapping[str, object] | None = None,
    exposure: PathLike | None = None,
    population: PathLike | None = None,
    covariates: Mapping[str, PathLike] | None = None,
) -> EventTable:
    """
    Read a table or a GIS file, with a row or a point for each event.

    That may be CSV, TSV, xlsx, Parquet, GeoJSON, a shapefile or a GeoPackage, zipped or not. The
    coordinates, the encoding, the header and the formats of numbers and dates are found from the
    file. Where they are in doubt, an error or a `DataWarning` names the argument that settles it.

    >>> with open("calls.csv", "w") as file:
    ...     print("km,when", "1.5,2024-03-01 06:00", "4.0,2024-03-03 18:00", sep="\\n", file=file)
    >>> table = gc.read_events("calls.csv", "km", time="when", window=[0, 5])
    >>> table.events
    array([[1.5 , 0.25],
           [4.  , 2.75]])
    >>> table.domain.axes[1].origin
    '2024-03-01T00:00:00'

    :param path: the file, or a DataFrame, GeoDataFrame or GeoSeries.
    :param columns: the names of the coordinates. By default the geometry, or the columns whose
        names are those of x and y. A column that holds dates becomes an axis of days.
    :param time: a further column for the last axis, or the two of the date and the time or hour.
    :param cycle: fold the dates into the time of "day", "week" or "year", on a periodic axis.
    :param type_column: the column of the events' types.
    :param window: where events were looked for, on the first columns: a domain, a polygon, a file
        or GeoDataFrame of polygons, or the least coordinates followed by the greatest. By default
        it is a box around the events, apart from far strays. "all" takes those in too.
    :param span: the start and the end of the time observed. By default the events' whole days.
    :param drop: leave out rows that lack coordinates or lie outside, which are otherwise an error.
    :param spread: move each event at random within the step to which it is rounded.
    :param project: turn degrees or coordinates with a `crs`, and the `window`, into km.
    :param axes: the axes of a model's domain, to read further events just as its own were read.
    :param timezone: the zone of the local clock. Times with an offset are moved to it.
    :param date_format: a format as for `strftime`, or "unix" for seconds since 1970, or "excel".
    :param decimal: the decimal mark, if the numbers leave it in doubt.
    :param encoding: the code page, if the file is neither Unicode nor Western European.
    :param seed: seeds the moves of `spread`.
    :param crs: the coordinate system, such as "EPSG:27700", if the file does not say. "none" says
        that the coordinates are on no map of the earth.
    :param layer: the name of a layer or a sheet. By default the first that suits.
    :param window_layer: the same for the `window`.
    :param window_where: the features of the `window` to use, by the value or the list of values
        that each of some columns must have. By default all are joined.
    :param exposure: a GeoTIFF of a known multiplier of the rate, such as effort or a density.
    :param population: in its place, a GeoTIFF of the number of people in each pixel.
    :param covariates: a GeoTIFF for each name. Where a raster has no data, the window is cut.
    :returns: the events, with their domain, their types and notes on the reading.
    """
    as_choice(drop, [True, False], "drop")
    if not isinstance(project, LocalProjection):
        as_choice(project, [True, False], "project")
    request = Request(
        path,
        columns,
        time,
        type_column,
        layer,
        Formats(encoding, decimal, date_format, timezone, cycle),
        axes,
        crs,
        project,
        window,
        window_layer,
        window_where,
        span,
        RasterFiles(exposure, population, covariates),
        drop,
        spread,
        seed,
    )
    return read_request(request)


@dataclass(frozen=True)
class Request:
    """
    The arguments of `read_events`.

    `project` and `drop` may also be None, as on the command line. They then hold wherever the file
    needs them, provided that the user has left the coordinates for the reader to find.
    """

    path: PathLike | pd.DataFrame | pd.Series
    columns: Sequence[str] | str | None
    time: Sequence[str] | str | None
    type_column: str | None
    layer: str | None
    formats: Formats
    axes: Sequence[Axis] | None
    crs: CRSLike | None
    project: bool | LocalProjection | None
    window: Window | None
    window_layer: str | None
    window_where: Mapping[str, object] | None
    span: Sequence[object] | None
    rasters: RasterFiles
    drop: bool | None
    spread: bool
    seed: Seed


def read_request(request: Request) -> EventTable:
    """Do the work of `read_events`, and return its table."""
    as_choice(request.spread, [True, False], "spread")
    as_choice(request.formats.cycle, [None, *CYCLES], "cycle")
    as_choice(request.formats.decimal, [None, ".", ","], "decimal")
    rng = as_rng(request.seed)
    request.rasters.check()

    rows, axes, window = _read_and_place(request)
    span = None if request.span is None else as_span(request.span, rows)
    is_file = not isinstance(request.path, pd.DataFrame | pd.Series)
    is_found_map = rows.are_columns_found and not rows.axes[0].is_time
    dropping = Dropping(
        faulty=is_found_map if request.drop is None else request.drop,
        outside=bool(request.drop),
        keeps_strays=_is_all(request.window),
        source=str(request.path) if is_file else f"the {type(request.path).__name__}",
    )
    rows, outside_rows = leave_out(rows, axes, window, span, dropping)
    is_map_free = request.axes is None and not isinstance(request.project, LocalProjection)
    if window is None and is_map_free:
        axes = placement.widen_to_world(rows, axes)

    steps = rounding.find_steps(rows)
    events = project_points(rows.points, axes)
    domain = choose_domain(rows, events, axes, steps, window, span)
    pooling = pool_cycles(rows, steps, span)
    surfaces = read_surfaces(request.rasters, domain)
    measure = Measure(surfaces.domain, surfaces.exposure)

    def is_observable(points: Array) -> Array:
        return measure.domain.contains(points) & (measure.exposure_at(points) > 0)

    if request.rasters.named():
        is_unseen = ~is_observable(events)
        outside_rows = np.union1d(outside_rows, rows.numbers[is_unseen])
        rows = leave_out_unseen(rows, is_unseen, dropping)
        events = events[~is_unseen]
        steps = rounding.find_steps(rows)

    on_degrees, do_degrees_mislead = systems.note_on_degrees(domain)
    notes = [*rows.notes, systems.note_on_system(domain), on_degrees, pooling.note]
    cautions = rows.cautions + surfaces.cautions
    if not axes[0].projection:
        cautions.append(systems.distortion(rows))
    if request.spread:
        spread_points = rounding.spread_events(
            rows,
            steps,
            domain.bounds,
            lambda moved: is_observable(project_points(moved, axes)),
            rng,
        )
        events = project_points(spread_points, axes)
        described = rounding.describe_steps(rows, steps, range(domain.dim))
        notes.append(f"Spread over their rounding: {described or 'none, as no axis has a step'}.")
    else:
        cautions += rounding.coarse_rounding_notes(rows, steps)
    for caution in filter(None, [*cautions, on_degrees if do_degrees_mislead else ""]):
        warn_caller(caution, DataWarning)

    return EventTable(
        events=events,
        domain=surfaces.domain,
        types=rows.types,
        rows=rows.numbers,
        missing_rows=rows.missing.index.to_numpy(),
        outside_rows=outside_rows,
        num_observations=pooling.num_observations,
        exposure=joint_exposure(surfaces.exposure, pooling.exposure),
        notes=tuple(str(note) for note in cautions + notes if note),
        covariates=surfaces.covariates,
    )


def _is_all(window: Window | None) -> bool:
    return isinstance(window, str) and window == "all"


def _read_and_place(request: Request) -> placement.Placement:
    """Return the rows of the file, with the axes and any window of the model."""
    crs = systems.as_user_crs(request.crs)
    window = read_window(
        None if _is_all(request.window) else request.window,
        request.window_layer,
        request.window_where,
    )
    rows = read_rows(
        request.path,
        request.columns,
        request.time,
        request.formats,
        request.axes,
        request.type_column,
        request.layer,
    )
    if request.axes is not None:
        return placement.place(systems.in_system_of_axes(rows, crs), window, project=False)
    rows = systems.in_system(rows, crs)
    if crs is None:
        rows = placement.adopt_system(rows, window)
    project = request.project
    if project is None:
        project = rows.are_columns_found and placement.is_worth_projecting(
            rows, prefers_degrees=is_geojson(request.path)
        )
    return placement.place(rows, window, project)
