"""The tables that the command line writes, as CSV that is safe in a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.checks import Array, require_memory
from ..domains import Axis
from ..domains.cells import Cells
from ..domains.crs import DEGREES, is_geographic, transform
from ..domains.measure import Measure

if TYPE_CHECKING:
    from ..models import CoxProcess

# The default grid has so many points for 1, 2 and more axes, unless that gives too many rates.
_DEFAULT_NUM_POINTS = (500, 128**2, 32**3)
_MAX_DEFAULT_RATES = 2**19
# With more than two axes, a last one that is a cycle has so many points.
_POINTS_PER_CYCLE = {"day": 24, "week": 28, "year": 24}
# A spreadsheet runs a cell that starts with one of these as a formula.
_FORMULA_STARTS = tuple("=+-@\t\r")


def check_grid_size(shape: list[int], num_types: int) -> None:
    """Refuse a grid whose table would not fit in memory."""
    num_floats = 20.0 * math.prod(shape) * (num_types + len(shape))
    require_memory(num_floats, f"A --grid of {shape}", "Use fewer points.")


def grid_points(model: "CoxProcess", shape: list[int] | None) -> Array:
    """Return the centres [N, D] of equal cells, where they lie in the window."""
    domain = model.domain
    num_types = model.pattern.num_types
    if shape is None:
        usual = _DEFAULT_NUM_POINTS[min(domain.dim, len(_DEFAULT_NUM_POINTS)) - 1]
        num_points = min(usual, _MAX_DEFAULT_RATES / num_types)
        shape = [round(num_points ** (1 / domain.dim))] * domain.dim
        if domain.dim > 2 and domain.axes[-1].cycle:
            shape[-1] = _POINTS_PER_CYCLE[domain.axes[-1].cycle]
    check_grid_size(shape, num_types)
    centres = Cells(Measure(domain), shape).centres
    return centres[domain.contains(centres)]


def rate_table(model: "CoxProcess", points: Array, level: float) -> pd.DataFrame:
    """Return the coordinates of points [N, D], then each type's mean rate and its band's ends."""
    ends = model.predict_intensity_quantiles(points, [(1 - level) / 2, (1 + level) / 2])
    rates = _round_to_digits(np.stack([model.predict_intensity(points), *ends], axis=2), 7)
    # A type's name follows a word, so that no spreadsheet takes it for a formula, date or number.
    suffixes = [f"_{name}" for name in model.pattern.type_names] or [""]
    names = [word + suffix for suffix in suffixes for word in ("rate", "lower", "upper")]
    rate_columns = pd.DataFrame(rates.reshape(len(points), -1), columns=names)
    return pd.concat([*_coordinate_columns(model.domain.axes, points), rate_columns], axis=1)


def _coordinate_columns(axes: Sequence[Axis], points: Array) -> Iterator[pd.Series]:
    """Yield a column for each axis, after the file's own x and y if those were projected."""
    projection = axes[0].projection
    if projection is not None:
        system = axes[0].crs or DEGREES
        names = list(dict.fromkeys([*axes[0].columns, *axes[1].columns]))
        if len(names) != 2:
            names = ["longitude", "latitude"] if is_geographic(system) else ["easting", "northing"]
        unprojected = transform(projection.to_degrees(points[:, :2]), DEGREES, system).round(8)
        for name, values in zip(names, unprojected.T, strict=True):
            yield pd.Series(values, name=name)
    for axis, values in zip(axes, points.T, strict=True):
        if axis.origin:
            yield pd.Series(axis.to_dates(values).astype(str), name=axis.name)
            continue
        name = axis.name
        if axis.cycle:
            name = f"{axis.unit}_of_{axis.cycle}"
        elif axis.projection:
            name += "_km"
        yield pd.Series(_round_to_digits(values, 12), name=name)


def _round_to_digits(values: Array, num_digits: int) -> Array:
    return np.char.mod(f"%.{num_digits}g", values).astype(float)


def to_csv(table: pd.DataFrame) -> bytes:
    """Return CSV that is safe in a spreadsheet, with a byte-order mark only if Excel needs it."""
    names = [_as_text(" ".join(str(name).split())) for name in table.columns]
    columns = [
        column.astype(object).map(_as_text) if column.dtype.kind == "O" else column
        for _, column in table.items()
    ]
    # Some spreadsheets would part a text at a semicolon, unless it is in quotes.
    quotes_names = _has_semicolon(names)
    quotes_cells = any(_has_semicolon(column) for column in columns if column.dtype.kind == "O")
    header = io.StringIO()
    csv.writer(
        header,
        quoting=csv.QUOTE_ALL if quotes_names else csv.QUOTE_MINIMAL,
        lineterminator="\n",
    ).writerow(names)
    text = header.getvalue() + pd.concat(columns, axis=1).to_csv(
        index=False,
        header=False,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if quotes_cells else csv.QUOTE_MINIMAL,
    )
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _has_semicolon(cells: Iterable[object]) -> bool:
    return any(";" in str(cell) for cell in cells)


def _as_text(value: object) -> object:
    """Return a cell with an apostrophe before it, if it is text that would be run as a formula."""
    is_formula = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
    return f"'{value}" if is_formula else value
