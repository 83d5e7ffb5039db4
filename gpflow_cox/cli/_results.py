"""What the command line makes of a model: a table of rates, a picture and a summary."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .. import plotting
from .._core.checks import Array, require_memory
from ..domains import Axis
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..domains.wording import per_unit, place
from ..io.events import EventTable
from ..models import CoxProcess
from ..training.fitting import FitResult

# The default grid has so many points for 1, 2 and more axes, unless that gives too many rates.
_DEFAULT_NUM_POINTS = (500, 128**2, 32**3)
_MAX_DEFAULT_RATES = 2**19
# With more than two axes, a last one that is a cycle has so many points.
_POINTS_PER_CYCLE = {"day": 24, "week": 28, "year": 24}
_MAX_TYPES_SHOWN = 12


def grid_points(model: CoxProcess, shape: list[int] | None) -> Array:
    """Return the centres [N, D] of equal cells, where they lie in the window."""
    domain = model.domain
    num_types = model.pattern.num_types
    if shape is None:
        usual = _DEFAULT_NUM_POINTS[min(domain.dim, len(_DEFAULT_NUM_POINTS)) - 1]
        num_points = min(usual, _MAX_DEFAULT_RATES / num_types)
        shape = [round(num_points ** (1 / domain.dim))] * domain.dim
        if domain.dim > 2 and domain.axes[-1].cycle:
            shape[-1] = _POINTS_PER_CYCLE[domain.axes[-1].cycle]
    num_floats = 20.0 * math.prod(shape) * (num_types + domain.dim)
    require_memory(num_floats, f"A --grid of {shape}", "Use fewer points.")
    centres = Cells(Measure(domain), shape).centres
    return centres[domain.contains(centres)]


def rate_table(model: CoxProcess, points: Array, level: float) -> pd.DataFrame:
    """Return the coordinates of points [N, D], then each type's mean rate and its band's ends."""
    ends = model.predict_intensity_quantiles(points, [(1 - level) / 2, (1 + level) / 2])
    rates = _round_to_digits(np.stack([model.predict_intensity(points), *ends], axis=2), 7)
    # A type's name follows a word, so that no spreadsheet takes it for a formula, date or number.
    suffixes = [f"_{name}" for name in model.pattern.type_names] or [""]
    names = [word + suffix for suffix in suffixes for word in ("rate", "lower", "upper")]
    rate_columns = pd.DataFrame(rates.reshape(len(points), -1), columns=names)
    return pd.concat([*_coordinate_columns(model.domain.axes, points), rate_columns], axis=1)


def _coordinate_columns(axes: Sequence[Axis], points: Array) -> Iterator[pd.Series]:
    """Yield a column for each axis, after those of longitude and latitude if they are projected."""
    projection = axes[0].projection
    if projection is not None:
        names = [*axes[0].columns, *axes[1].columns] or ["longitude", "latitude"]
        degrees = projection.to_degrees(points[:, :2]).round(8)
        for name, values in zip(names, degrees.T, strict=True):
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
    names = [" ".join(name.split()) for name in table.columns]
    # An apostrophe keeps a name from being run as a formula.
    names = [f"'{name}" if name.startswith(tuple("=+-@")) else name for name in names]
    header = io.StringIO()
    csv.writer(
        header,
        # Some spreadsheets would part a name at a semicolon.
        quoting=csv.QUOTE_ALL if ";" in "".join(names) else csv.QUOTE_MINIMAL,
        lineterminator="\n",
    ).writerow(names)
    text = header.getvalue() + table.to_csv(index=False, header=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def draw_png(model: CoxProcess) -> bytes:
    """Return a picture of the rate, with its uncertainty, its slices, its topics or its types."""
    figure = Figure((10, 5), layout="constrained")
    if model.domain.dim == 1:
        plotting.plot_intensity(model, ax=figure.add_subplot())
    elif model.domain.dim == 2 and model.pattern.types is None:
        figure.set_size_inches(13, 5.5)
        left, right = figure.subplots(1, 2)
        plotting.plot_intensity(model, ax=left).set_title("Mean rate")
        plotting.plot_uncertainty(model, ax=right).set_title("Uncertainty")
    else:
        _draw_map_over_panels(model, figure)
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=110)
    return file.getvalue()


def _draw_map_over_panels(model: CoxProcess, figure: Figure) -> None:
    """Draw the mean rate over maps of the topics, the commonest types, or slices in time."""
    rows = figure.add_gridspec(2, height_ratios=[1, 1.3])
    top = figure.add_subfigure(rows[0])
    bottom = figure.add_subfigure(rows[1])
    plotting.plot_intensity(model, ax=top.add_subplot()).set_title("Mean rate")
    if model.has_topics:
        plotting.plot_topics(model, figure=bottom)
    elif model.pattern.types is not None:
        types = [model.pattern.type_names[index] for index in _commonest_types(model)]
        plotting.plot_type_probabilities(model, types=types, figure=bottom)
    else:
        plotting.plot_slices(model, figure=bottom)
    panel_grid = bottom.axes[0].get_gridspec()
    assert panel_grid is not None
    figure.set_size_inches(max(4.2 * panel_grid.ncols, 9), 12)


def _commonest_types(model: CoxProcess) -> list[int]:
    """Return the positions of the types that are shown, from the one with most events down."""
    order = np.argsort(-np.bincount(model.pattern.event_types), kind="stable")
    return order[:_MAX_TYPES_SHOWN].tolist()


def summarise(
    source: Path, table: EventTable, model: CoxProcess, result: FitResult, rates: pd.DataFrame
) -> str:
    """Return a few lines on the data and the fit, and on each type or else the highest rate."""
    expected = table.num_observations * model.expected_count().numpy()
    lines = [
        f"{source.name}: {table}",
        "",
        f"{type(model).__name__}: {result}",
        f"It expects {expected.sum():,.0f} events, where {len(table):,} were seen.",
        f"Rates are events {per_unit(model.domain)}.",
    ]
    if model.pattern.types is not None:
        names = model.pattern.type_names
        seen = np.bincount(model.pattern.event_types)
        for index in _commonest_types(model):
            lines.append(f"  {names[index]}: {expected[index]:,.0f} expected, {seen[index]:,} seen")
        if len(names) > _MAX_TYPES_SHOWN:
            lines.append(f"  and {len(names) - _MAX_TYPES_SHOWN:,} more, which rate.csv has too")
    elif len(rates):
        lines.append(_describe_peak(model.domain.axes, rates))
    return "\n".join(lines) + "\n"


def _describe_peak(axes: Sequence[Axis], rates: pd.DataFrame) -> str:
    """Return a sentence on the row of a `rate_table` of one type that has the highest rate."""
    means = rates.iloc[:, -3]
    *coordinates, mean, low, high = rates.iloc[means.argmax()]
    location = ", ".join(
        f"{axis.name} {value if axis.origin else place(axis, value)}"
        for axis, value in zip(axes, coordinates[-len(axes) :], strict=True)
    )
    return f"The highest on the grid is {mean:.4g} ({low:.4g} to {high:.4g}), at {location}."
