"""The real point patterns that ship with the package. data/README.md has their sources."""

from dataclasses import dataclass
from importlib.resources import files

import numpy as np

from .._core.checks import Array
from ..domains import Axis, Box
from ..domains.axes import EAST, NORTH


@dataclass(frozen=True, eq=False)
class Dataset:
    """
    A real point pattern, with its window and its source.

    :ivar events: the events, [N, D].
    :ivar domain: a window that holds them, with named axes.
    :ivar columns: the name of each axis.
    :ivar credit: whom to credit for the data.
    """

    events: Array
    domain: Box
    columns: tuple[str, ...]
    credit: str


def _load(name: str, box: Box, units: list[str], credit: str) -> Dataset:
    """Return the data set in a bundled file, whose header names the axes."""
    path = files(__package__) / "data" / f"{name}.csv"
    header, *rows = path.read_text(encoding="utf-8").splitlines()
    columns = tuple(header.split(","))
    domain = box.with_axes(
        [Axis(column, unit) for column, unit in zip(columns, units, strict=True)]
    )
    return Dataset(np.loadtxt(rows, delimiter=",", ndmin=2), domain, columns, credit)


def coal_mining() -> Dataset:
    """
    Return the dates, in years, of 191 explosions in British coal mines that killed ten or more.

    >>> data = gc.datasets.coal_mining()
    >>> data.events.shape, data.domain
    ((191, 1), Box([1851.0], [1963.0]))
    """
    credit = "Jarrett (1979), from Hand et al. (1994), via the R package boot"
    return _load("coal_mining", Box([1851], [1963]), ["year"], credit)


def snow_cholera() -> Dataset:
    """
    Return the addresses of 578 deaths from cholera in Soho in 1854, in units of about 100 m.

    >>> gc.datasets.snow_cholera().events.shape
    (578, 2)
    """
    credit = "John Snow (1855), digitised by Rusty Dodson and Waldo Tobler, via R's HistData"
    return _load("snow_cholera", Box([7, 5], [19, 18]), ["100 m"] * 2, credit)


def fiji_earthquakes() -> Dataset:
    """
    Return the longitude, latitude and depth in km of 1,000 earthquakes near Fiji since 1964.

    >>> [axis.unit for axis in gc.datasets.fiji_earthquakes().domain.axes]
    ['°E', '°N', 'km']
    """
    credit = "John Woodhouse and the Harvard PRIM-H project, via R's datasets"
    box = Box([165, -39, 40], [189, -10, 700])
    return _load("fiji_earthquakes", box, [EAST, NORTH, "km"], credit)
