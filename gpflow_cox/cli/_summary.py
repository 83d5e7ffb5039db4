"""The sentences of summary.txt."""

import argparse
from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy.stats
import xarray as xr

from ..domains import Axis, Domain
from ..domains.maps import is_map
from ..domains.wording import per_unit, place, shown_unit
from ..models import CoxProcess
from . import _folder

_MAX_TYPES_SHOWN = 12


def describe_rate(model: CoxProcess, rates: pd.DataFrame) -> list[str]:
    """Return lines on the total and the unit, and on each type or else the highest rate."""
    expected = model.num_observations * model.expected_count().numpy()
    unit = per_unit(model.domain)
    shown = shown_unit(model.domain).text
    in_pictures = "" if shown == unit else f" The picture and the report show them {shown}."
    lines = [
        f"It expects {expected.sum():,.0f} events, where {len(model.events):,} were seen.",
        f"Rates are events {unit}.{in_pictures}",
    ]
    if model.pattern.types is None:
        return lines + ([_describe_peak(model.domain.axes, rates)] if len(rates) else [])
    names = model.pattern.type_names
    seen = np.bincount(model.pattern.event_types)
    for index in np.argsort(-seen, kind="stable")[:_MAX_TYPES_SHOWN]:
        lines.append(f"  {names[index]}: {expected[index]:,.0f} expected, {seen[index]:,} seen")
    if len(names) > _MAX_TYPES_SHOWN:
        lines.append(f"  and {len(names) - _MAX_TYPES_SHOWN:,} more, which rate.csv has too")
    return lines


def _describe_peak(axes: Sequence[Axis], rates: pd.DataFrame) -> str:
    """Return a sentence on the row of a `rate_table` of one type that has the highest rate."""
    means = rates.iloc[:, -3]
    *coordinates, mean, low, high = rates.iloc[means.argmax()]
    location = ", ".join(
        f"{axis.name} {value if axis.origin else place(axis, value)}"
        for axis, value in zip(axes, coordinates[-len(axes) :], strict=True)
    )
    if axes[0].projection:
        x_name, y_name = rates.columns[:2]
        location += f" ({x_name} {coordinates[0]:.7g}, {y_name} {coordinates[1]:.7g})"
    return f"The highest on the grid is {mean:.4g} ({low:.4g} to {high:.4g}), at {location}."


def describe_inputs(options: argparse.Namespace, model: CoxProcess) -> list[str]:
    """Return sentences on an assumed window, on the exposure, and on each covariate's effect."""
    lines = []
    if options.window in (None, ["all"]) and is_map(model.domain):
        lines.append(
            "The window is a box around the events, whose empty parts count as places where none "
            "happened. If events were looked for in a known area, give it as --window."
        )
    if options.exposure is not None:
        lines.append(f"The rate is that for each unit of the exposure in {options.exposure.name}.")
    if options.population is not None:
        lines.append(
            f"The exposure is the density of the people in {options.population.name}, so the "
            "picture and the report show the events for each person."
        )
    if options.covariate:
        coefficients = model.coefficients()
        reach = scipy.stats.norm.ppf((1 + options.level) / 2) * coefficients.std
        for name, mean, half in zip(coefficients.names, coefficients.mean, reach, strict=True):
            lines.append(
                f"One more unit of {name} adds {mean:.3g} to the log of the rate "
                f"({100 * options.level:g}% interval {mean - half:.3g} to {mean + half:.3g})."
            )
    return lines


def describe_hot_spots(spots: pd.DataFrame | None, grid: xr.Dataset) -> list[str]:
    """Return a sentence on the hot spots of a map, or none for another domain."""
    if spots is None:
        return []
    thresholds = np.unique(grid["threshold"].values)
    threshold = f"{thresholds[0]:.4g}" if len(thresholds) == 1 else "twice its type's average"
    count = {0: "No area has", 1: "1 hot spot has"}.get(
        len(spots), f"{len(spots):,} hot spots have"
    )
    probability = 100 * (1 + grid.attrs["level"]) / 2
    return [
        f"{count} a rate above {threshold} with a probability of {probability:g}% or more. "
        "--threshold sets another."
    ]


def describe_files(names: list[str], domain: Domain) -> list[str]:
    """Return a line for each file, and one on why a map has no raster."""
    lines = ["Files:", *(f"  {name}: {_folder.CONTENTS[name]}" for name in names)]
    if is_map(domain) and _folder.RASTER not in names:
        cure = 'pip install "gpflow_cox[gis]"' if domain.crs else "give the events' system as --crs"
        lines.append(f"For {_folder.RASTER} too, {cure}.")
    return lines
