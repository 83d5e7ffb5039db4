"""The records of the data: windows, measures, grids, patterns and covariates."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from ...domains import Axis, Box, Domain, LocalProjection, Polygon, Product, Raster, Sites
from ...domains.cells import Cells
from ...domains.grid import Grid
from ...domains.measure import Measure
from ...patterns.covariates import Covariates
from ...patterns.pattern import PointPattern
from ...patterns.per_type import Types
from .fields import (
    ANY,
    COUNT,
    FLAG,
    FUNCTION,
    INDEX,
    MAX_SIZE,
    NONE,
    NUMBER,
    TEXT,
    Field,
    Instance,
    ListOf,
    array,
    integer,
    require,
)
from .records import ByArguments, ByAttributes, Fields

PROJECTION = ByArguments(
    "LocalProjection",
    LocalProjection,
    "A map from degrees to kilometres.",
    [
        Field("longitude", NUMBER, "of its centre"),
        Field("latitude", NUMBER, "of its centre"),
        Field("world", FLAG, "whether it is the Equal Earth projection", default=False),
    ],
)
AXIS = ByArguments(
    "Axis",
    Axis,
    "What an axis measures.",
    [
        Field("name", TEXT, "its name"),
        Field("unit", TEXT, "its unit"),
        Field("origin", TEXT | NONE, "the time from which it counts days"),
        Field("cycle", TEXT | NONE, "the day, week or year that it goes round"),
        Field("timezone", TEXT | NONE, "that of its clock"),
        Field("projection", PROJECTION.sharing() | NONE, "the map that made it"),
        Field("columns", ANY, "the columns that it was read from"),
        Field("crs", TEXT | NONE, "its coordinate system before any projection", default=None),
    ],
)

_AXES = Field("axes", ListOf(AXIS.sharing() | NONE), "their names, if any were given", "_axes")


def _labelled(domain: Domain, axes: Any) -> Domain:
    return domain.with_axes(axes) if axes else domain


BOX = ByArguments(
    "Box",
    Box,
    "A box.",
    [
        Field("lower", ListOf(NUMBER, "D"), "its lowest corner", lambda box: box.lower.tolist()),
        Field("upper", ListOf(NUMBER, "D"), "its highest corner", lambda box: box.upper.tolist()),
        Field("periodic", ListOf(INDEX), "the axes that wrap round"),
        _AXES,
    ],
    make=lambda lower, upper, periodic, axes: _labelled(Box(lower, upper, periodic), axes),
)
DOMAINS = [
    ByArguments(
        "Sites",
        Sites,
        "Fixed places.",
        [Field("locations", array("_, _"), "a row for each"), _AXES],
        make=lambda locations, axes: _labelled(Sites(locations), axes),
    ),
    ByArguments(
        "Polygon",
        Polygon,
        "A region of the plane.",
        [
            Field(
                "wkb",
                array("_", np.uint8),
                "its geometry as well-known binary",
                lambda polygon: np.frombuffer(polygon.geometry.wkb, np.uint8),
            ),
            _AXES,
        ],
        make=lambda wkb, axes: _labelled(Polygon.from_wkb(wkb.tobytes()), axes),
    ),
    ByArguments(
        "Product",
        Product,
        "A product of domains.",
        [Field("factors", ListOf(Instance(Domain)), "in the order of their axes"), _AXES],
        make=lambda factors, axes: _labelled(Product(factors), axes),
    ),
]
RASTER = ByArguments(
    "Raster",
    Raster,
    "A value for each cell of a grid.",
    [
        Field("values", array("..."), "with an array axis for each axis of the grid"),
        Field("edges", ListOf(array("_")), "of the cells on each axis"),
        Field("axes", ListOf(INDEX), "the axes of the domain along which it lies"),
    ],
    make=lambda values, edges, axes: Raster(values, edges, axes=axes),
)
MEASURE = ByArguments(
    "Measure",
    Measure,
    "A window with D axes, weighted by an exposure.",
    [
        Field("domain", Instance(Domain), "the window"),
        Field("exposure", RASTER.sharing() | NONE, "the known multiplier of the rate"),
    ],
    rules=lambda fields: {"D": fields["domain"].dim},
)

_MEASURE = Field("measure", MEASURE.sharing("D"), "what it covers")
_EDGES = ListOf(array("_") | NONE, "D")


def _count_cells(fields: Fields) -> int:
    """Return the number of cells of a grid, in which each site is a cell."""
    sizes = []
    for axes, part in fields["measure"].domain.parts():
        if isinstance(part, Sites):
            sizes.append(len(part.locations))
            continue
        for edges in fields["edges"][axes]:
            is_sound = edges is not None and len(edges) > 1 and (np.diff(edges) > 0).all()
            require(is_sound, "the edges increase")
            sizes.append(len(edges) - 1)
    return math.prod(sizes)


GRID = ByArguments(
    "Grid",
    Grid,
    "A grid of n cells.",
    [
        _MEASURE,
        Field("edges", _EDGES, "on each axis, or null for sites", Grid.axis_edges),
        Field("is_closed_up", FLAG, "whether the wider cells span gaps", default=False),
    ],
    rules=lambda fields: {"n": _count_cells(fields)},
    make=lambda measure, edges, is_closed_up: Grid(measure, edges, is_closed_up),
)
CELLS = ByArguments(
    "Cells",
    Cells,
    "The cells of a grid that have mass.",
    [_MEASURE, Field("edges", _EDGES, "on each axis, or null for sites")],
    rules=lambda fields: require(_count_cells(fields) <= MAX_SIZE, "the cells are few"),
    make=lambda measure, edges: Cells(measure, edges),
)
COVARIATES = ByAttributes(
    "Covariates",
    Covariates,
    "C covariates.",
    [
        Field("grid", GRID.sharing("n"), "the grid on which they are known"),
        Field("names", ListOf(ANY, "C"), "their keys or positions"),
        Field("sources", ListOf(FUNCTION, "C"), "the rasters and functions"),
        Field("table", array("C, n"), "their values in the cells"),
        Field("mean", array("C"), "over the domain"),
        Field("deviation", array("C"), "the standard deviation over the domain"),
    ],
)

_DATE = [Field("text", TEXT, "in ISO 8601", lambda value: value.isoformat())]
DATES = [
    ByArguments(
        cls.__name__, cls, "The name of a type.", _DATE, make=lambda text, read=read: read(text)
    )
    for cls, read in [
        (datetime.date, datetime.date.fromisoformat),
        (datetime.datetime, datetime.datetime.fromisoformat),
        (pd.Timestamp, pd.Timestamp),
    ]
]
TYPES = ByArguments(
    "Types",
    Types,
    "P types of event.",
    [
        Field("names", ListOf(ANY, "P"), "the keys of the user's dict, or the positions in a list"),
        Field("are_named", FLAG, "whether it was a dict"),
    ],
)


def _check_pattern(fields: Fields) -> dict[str, int]:
    types = fields["types"]
    labels = fields["labels"]
    require((types is None) == (labels is None), "types and labels come together")
    num_types = 1
    if types is not None:
        num_types = len(set(types.names))
        require(((labels >= 0) & (labels < num_types)).all(), "each label is that of a type")
    require(len(fields["type_measures"]) in (0, num_types), "each type has a measure, or none")
    return {"P": num_types}


PATTERN = ByArguments(
    "Pattern",
    PointPattern,
    "N events of P types, with the window in which they were seen.",
    [
        Field("events", array("N, D"), "pooled over the observations, one type after another"),
        Field("measure", MEASURE.sharing("D"), "the window, with the exposure that all share"),
        Field("num_observations", COUNT, "how many times the window was observed"),
        Field("has_events", FLAG, "false if only counts are known"),
        Field("num_remote_events", integer(0, 10**18), "how many more other workers hold"),
        Field("types", TYPES.sharing("P") | NONE, "the types, if the model has any"),
        Field("labels", array("N", np.integer) | NONE, "the position of each event's type"),
        Field("type_measures", ListOf(MEASURE.sharing("D")), "each type's own, if they differ"),
    ],
    rules=_check_pattern,
)
