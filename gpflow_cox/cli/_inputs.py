"""All that `fit` reads and checks before it loads TensorFlow."""

import argparse
import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from .._core.checks import Array, counts_per_axis
from .._core.warnings import DataWarning, warn_caller
from ..domains import Domain
from ..domains.axes import EAST, NORTH
from ..domains.maps import is_map, onto_map, parts_in_window
from ..domains.measure import factor_on
from ..io.events import EventTable, Request, read_request
from ..io.files import as_existing
from ..io.gis.polygons import read_polygons
from ..io.reading import systems
from ..io.reading.coordinate import Formats
from ..io.reading.projection import on_earth, project_points
from ..io.reading.rows import Rows, read_rows
from ..io.reading.surfaces import RasterFiles
from ..io.reading.table import as_argument
from . import _folder
from ._arguments import MANY_TYPE_MODELS, ONE_TYPE_MODELS
from ._tables import check_grid_size

_MODELS_WITH_CELLS = ["LGCP", "KroneckerLaplace", "MCPM"]
_MODELS_WITH_COVARIATES = ["LGCP", "KroneckerLaplace"]
_SAMPLED_MODELS = ["VBPPMC", "SGCP", "ConvolvedSGCP"]

_MAX_TYPES_FOR_MCPM = 12
_MAX_EVENTS_FOR_MCPM = 10_000
_MAX_DIM_FOR_LPPA = 4
# With fewer on average, the column of types is more likely one of names or of times.
_MIN_EVENTS_PER_TYPE = 3


class Districts(NamedTuple):
    """The polygons [K] of --districts on the model's axes, and a row of attributes for each."""

    shapes: Array
    attributes: pd.DataFrame


class Inputs(NamedTuple):
    """
    The files and flags of `fit`, read and checked.

    :ivar cells: the model's `grid_shape`, if --cells gives one.
    :ivar grid: the points of rate.csv on each axis, if --grid gives them.
    :ivar landmarks: the points [n, 2] of each label.
    """

    table: EventTable
    model_name: str
    cells: list[int] | None
    grid: list[int] | None
    districts: Districts | None
    landmarks: dict[str, Array]

    def file_names(self) -> list[str]:
        """Return the names of the results that these inputs give."""
        domain = self.table.domain
        is_left_out = {
            _folder.RASTER: domain.crs is None or not importlib.util.find_spec("rasterio"),
            _folder.HOT_SPOTS: not is_map(domain),
            _folder.DISTRICTS: self.districts is None,
        }
        return [name for name in _folder.CONTENTS if not is_left_out.get(name)]


def check_flags(options: argparse.Namespace) -> None:
    """Refuse flags that do not go together."""
    if options.model in (MANY_TYPE_MODELS if options.type_column is None else ONE_TYPE_MODELS):
        raise ValueError(
            f"--model must be one of {', '.join(ONE_TYPE_MODELS)} without --type, and one of "
            f"{', '.join(MANY_TYPE_MODELS)} with it."
        )
    name = options.model or ("LGCP" if options.type_column is None else "MCPM")
    if options.ties is not None and name != "LGCP":
        raise ValueError("--ties is for the model LGCP. For the others, pass --spread instead.")
    for flag, value, models in [
        ("--cells", options.cells, _MODELS_WITH_CELLS),
        ("--covariate", options.covariate, _MODELS_WITH_COVARIATES),
        ("--num-samples", options.num_samples, _SAMPLED_MODELS),
    ]:
        if value is not None and name not in models:
            raise ValueError(
                f"{flag} is for the models {', '.join(models)}. Leave it out, or name one of those "
                "as --model."
            )
    if options.districts is None and (options.districts_layer or options.districts_where):
        raise ValueError("--districts-layer and --districts-where need a file of --districts.")


def input_files(options: argparse.Namespace) -> list[Path]:
    """Return the files that the command reads, having refused any that is missing."""
    named = [
        ("path", options.file),
        ("districts", options.districts),
        ("exposure", options.exposure),
        ("population", options.population),
        *(("covariates", path) for _, path in options.covariate or ()),
        *(("landmarks", path) for _, path in options.landmarks or ()),
    ]
    paths = [as_existing(path, name) for name, path in named if path is not None]
    window = _parse_window(options.window)
    return [*paths, window] if isinstance(window, Path) else paths


def read_inputs(options: argparse.Namespace) -> Inputs:
    """Return the events and all else that the flags name."""
    table = _read_events(options)
    domain = table.domain
    if [axis.unit for axis in domain.axes[:2]] == [NORTH, EAST]:
        names = [(axis.columns or [axis.name])[0] for axis in domain.axes[1::-1]]
        caution = (
            f"Latitude is the first axis. For a map that a GIS opens, pass {as_argument(names)}."
        )
        warn_caller(caution, DataWarning)
    for flag in ("districts", "landmarks"):
        if getattr(options, flag) and not is_map(domain):
            raise ValueError(f"--{flag} needs a map, with x and y as the first two --columns.")
    if options.street_map and domain.crs is None:
        raise ValueError("--street-map needs to know where the events are. Give their --crs.")
    num_types = 1 if table.types is None else len(pd.unique(table.types))
    grid = per_axis(options.grid, domain, "--grid")
    if grid is not None:
        check_grid_size(grid, num_types)
    return Inputs(
        table,
        options.model or _default_model(table, num_types, has_cells=options.cells is not None),
        per_axis(options.cells, domain, "--cells"),
        grid,
        None if options.districts is None else _read_districts(options, domain),
        _read_landmarks(options.landmarks or (), domain),
    )


def per_axis(counts: list[int] | None, domain: Domain, flag: str) -> list[int] | None:
    """Return the number on each axis that a flag asks for, or None if it was not given."""
    if counts is None:
        return None
    return counts_per_axis(np.squeeze(counts).tolist(), domain.dim, flag)


def read_points(
    path: Path,
    domain: Domain,
    columns: Sequence[str] | None = None,
    time: Sequence[str] | None = None,
    formats: Formats | None = None,
    *,
    layer: str | None = None,
    crs: str | None = None,
) -> Rows:
    """Return the rows of a file like that of the events, with their points on the domain's axes."""
    rows = read_rows(path, columns, time, formats or Formats(), domain.axes, layer=layer)
    rows = systems.in_system_of_axes(rows, systems.as_user_crs(crs))
    if domain.axes[0].projection is not None:
        rows = on_earth(rows)
    points = project_points(rows.points, domain.axes)
    if domain.axes[0].unit == EAST:
        points = systems.wrap_longitudes(points, domain)
    for caution in rows.cautions:
        warn_caller(caution, DataWarning)
    return rows._replace(points=points)


def _read_events(options: argparse.Namespace) -> EventTable:
    covariates = _by_name(options.covariate or (), "--covariate")
    request = Request(
        path=options.file,
        columns=options.columns,
        time=options.time,
        type_column=options.type_column,
        layer=options.layer,
        formats=Formats(
            options.encoding, options.decimal, options.date_format, options.timezone, options.cycle
        ),
        axes=None,
        crs=options.crs,
        project=options.project,
        window=_parse_window(options.window),
        window_layer=options.window_layer,
        window_where=_as_conditions(options.window_where),
        span=options.span,
        rasters=RasterFiles(options.exposure, options.population, covariates),
        drop=options.drop or None,
        spread=options.spread,
        seed=options.seed,
    )
    return read_request(request)


def _by_name(pairs: Sequence[tuple[str, Path]], flag: str) -> dict[str, Path]:
    """Return the files of a flag by their names, which must differ."""
    files = dict(pairs)
    if len(files) < len(pairs):
        raise ValueError(f"Two files of {flag} have one name. Name each, as in {flag} NAME=FILE.")
    return files


def _as_conditions(pairs: Sequence[tuple[str, str]] | None) -> dict[str, list[str]] | None:
    """Return the values that COLUMN=VALUE allows for each column."""
    if pairs is None:
        return None
    return {column: [value for other, value in pairs if other == column] for column, _ in pairs}


def _parse_window(words: list[str] | None) -> Path | str | list[float] | None:
    """Return the words of --window as a file, as bounds, or else as one text."""
    if words is None:
        return None
    # A polygon's text can be too long for the system to take as a name.
    if Path(words[0][:255]).is_file() and words != ["all"]:
        if len(words) > 1:
            raise ValueError("--window takes one file. Choose its features with --window-where.")
        return Path(words[0])
    try:
        return [float(word) for word in words]
    except ValueError:
        return " ".join(words)


def _default_model(table: EventTable, num_types: int, *, has_cells: bool) -> str:
    """Return the name of the model that suits the events. docs/choosing.md gives the reasons."""
    if table.types is None:
        return "LGCP"
    if num_types > max(len(table) / _MIN_EVENTS_PER_TYPE, _MAX_TYPES_FOR_MCPM):
        raise ValueError(
            f"The {len(table):,} events have {num_types:,} types, so most types have hardly any. "
            "Check --type, or pass --model LPPA."
        )
    is_small = num_types <= _MAX_TYPES_FOR_MCPM and len(table) <= _MAX_EVENTS_FOR_MCPM
    return "MCPM" if is_small or has_cells or table.domain.dim > _MAX_DIM_FOR_LPPA else "LPPA"


def _read_districts(options: argparse.Namespace, domain: Domain) -> Districts:
    """Return the districts. Without a system of their own, they have that of the events."""
    polygons = read_polygons(
        options.districts,
        "districts",
        layer=options.districts_layer,
        where=_as_conditions(options.districts_where),
    )
    for caution in polygons.cautions:
        warn_caller(caution, DataWarning)
    shapes = shapely.make_valid(polygons.shapes)
    source = systems.system_of_polygons(
        polygons.crs, list(domain.axes), may_be_degrees=polygons.may_be_degrees
    )
    if domain.crs is not None and source is not None:
        shapes = np.array([onto_map(shape, source, domain) for shape in shapes], object)
    # This refuses districts that all lie outside.
    parts_in_window(shapes, domain)
    return Districts(shapes, polygons.attributes)


def _read_landmarks(pairs: Sequence[tuple[str, Path]], domain: Domain) -> dict[str, Array]:
    """Return the points [n, 2] of each file of --landmarks, by its label."""
    landmarks = {}
    for label, path in _by_name(pairs, "--landmarks").items():
        rows = read_points(path, factor_on(domain, slice(0, 2)).with_axes(domain.axes[:2]))
        for fault in rows.describe_missing():
            warn_caller(f"Left out of the landmarks in {path}: {fault}.", DataWarning)
        landmarks[label] = rows.points
    return landmarks
