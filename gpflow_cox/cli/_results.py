"""What the command line makes of a model: a table, a picture and a summary."""

import csv
import io
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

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
from ..plotting._canvas import layout
from ..training.fitting import FitResult

_POINTS, _MOST_NUMBERS = (500, 128**2, 32**3), 2**19  # By default. The first by dimension.
_MOST_TYPES_SHOWN = 12


def grid(model: CoxProcess, shape: list[int] | None) -> Array:
    """The centres of equal cells, where they lie in the window."""
    domain = model.domain
    if shape is None:
        most = min(
            _POINTS[min(domain.dim, len(_POINTS)) - 1], _MOST_NUMBERS / model.pattern.num_types
        )
        shape = [round(most ** (1 / domain.dim))] * domain.dim
        if domain.dim > 2 and domain.axes[-1].cycle:
            shape[-1] = {"day": 24, "week": 28, "year": 24}[domain.axes[-1].cycle]
    size = 20.0 * math.prod(shape) * (model.pattern.num_types + domain.dim)
    require_memory(size, f"A --grid of {shape}", "Use fewer points.")
    centres = Cells(Measure(domain), shape).centres
    return centres[domain.contains(centres)]


def _coordinates(axes: tuple[Axis, ...], X: Array) -> Iterator[tuple[str, Any]]:
    if (projection := axes[0].projection) is not None:
        names = [*axes[0].columns, *axes[1].columns] or ["longitude", "latitude"]
        yield from zip(names, projection.to_degrees(X[:, :2]).round(8).T, strict=True)
    for axis, x in zip(axes, X.T, strict=True):
        if axis.origin:
            yield axis.name, axis.to_dates(x).astype(str)
        else:
            name = f"{axis.name}_km" if axis.projection else axis.name
            yield f"{axis.unit}_of_{axis.cycle}" if axis.cycle else name, _rounded(x, 12)


def _rounded(values: Any, digits: int) -> Array:
    return np.char.mod(f"%.{digits}g", values).astype(float)


def rates(model: CoxProcess, X: Array, level: float) -> pd.DataFrame:
    """The coordinates, then each type's mean rate and the ends of its band."""
    ends = model.predict_intensity_quantiles(X, [(1 - level) / 2, (1 + level) / 2])
    values = _rounded(np.stack([model.predict_intensity(X), *ends], axis=2), 7)
    # A type's name follows a word, so that no spreadsheet takes it for a formula, date or number.
    types = [f"_{name}" for name in model.pattern.type_names] or [""]
    names = [word + name for name in types for word in ("rate", "lower", "upper")]
    places = [pd.Series(x, name=name) for name, x in _coordinates(model.domain.axes, X)]
    return pd.concat([*places, pd.DataFrame(values.reshape(len(X), -1), columns=names)], axis=1)


def as_csv(table: pd.DataFrame) -> bytes:
    """With a byte-order mark only if Excel needs it."""
    names = [" ".join(name.split()) for name in table.columns]
    names = [f"'{name}" if name.startswith(tuple("=+-@")) else name for name in names]
    # Some spreadsheets would part a name at a semicolon.
    quoting: Any = csv.QUOTE_ALL if ";" in "".join(names) else csv.QUOTE_MINIMAL
    csv.writer(header := io.StringIO(), quoting=quoting, lineterminator="\n").writerow(names)
    text = header.getvalue() + table.to_csv(index=False, header=False, lineterminator="\n")
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def _commonest(model: CoxProcess) -> list[int]:
    return np.argsort(-np.bincount(model.pattern.event_types), kind="stable")[
        :_MOST_TYPES_SHOWN
    ].tolist()


def picture(model: CoxProcess) -> bytes:
    """The rate, beside its uncertainty, its slices, its topics or its types."""
    dim, figure = model.domain.dim, Figure((10, 5), layout="constrained")
    if dim == 1:
        plotting.plot_intensity(model, ax=figure.add_subplot())
    elif dim == 2 and model.pattern.types is None:
        figure.set_size_inches(13, 5.5)
        left, right = figure.subplots(1, 2)
        plotting.plot_intensity(model, ax=left).set_title("Mean rate")
        plotting.plot_uncertainty(model, ax=right).set_title("Uncertainty")
    else:
        rows = figure.add_gridspec(2, height_ratios=[1, 1.3])
        top, bottom = figure.add_subfigure(rows[0]), figure.add_subfigure(rows[1])
        plotting.plot_intensity(model, ax=top.add_subplot()).set_title("Mean rate")
        if model.has_topics:
            plotting.plot_topics(model, figure=bottom)
        elif model.pattern.types is not None:
            types = [model.pattern.type_names[index] for index in _commonest(model)]
            plotting.plot_type_probabilities(model, types=types, figure=bottom)
        else:
            plotting.plot_slices(model, figure=bottom)
        columns = layout(len(bottom.axes) - (not model.has_topics))[1]
        figure.set_size_inches(max(4.2 * columns, 9), 12)
    figure.savefig(file := io.BytesIO(), format="png", dpi=110)
    return file.getvalue()


def summary(
    source: Path, table: EventTable, model: CoxProcess, result: FitResult, rates: pd.DataFrame
) -> str:
    """A few lines on the data, the fit and its highest rate."""
    counts = table.num_observations * model.expected_count().numpy()
    lines = [f"{source.name}: {table}", "", f"{type(model).__name__}: {result}"]
    lines.append(f"It expects {counts.sum():,.0f} events, where {len(table):,} were seen.")
    lines.append(f"Rates are events {per_unit(model.domain)}.")
    if model.pattern.types is not None:
        names = model.pattern.type_names
        seen = np.bincount(model.pattern.event_types)
        lines += [
            f"  {names[index]}: {counts[index]:,.0f} expected, {seen[index]:,} seen"
            for index in _commonest(model)
        ]
        if (others := len(model.pattern.type_names) - _MOST_TYPES_SHOWN) > 0:
            lines.append(f"  and {others:,} more, which rate.csv has too")
    elif len(rates):
        *where, mean, low, high = rates.iloc[rates.iloc[:, -3].argmax()]
        at = ", ".join(
            f"{axis.name} {x if axis.origin else place(axis, x)}"
            for axis, x in zip(model.domain.axes, where[-model.domain.dim :], strict=True)
        )
        lines.append(f"The highest on the grid is {mean:.4g} ({low:.4g} to {high:.4g}), at {at}.")
    return "\n".join(lines) + "\n"
