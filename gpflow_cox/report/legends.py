"""Scales of colours, as the page draws them and as assets/map.js applies them."""

import base64
import io
from typing import NamedTuple

import matplotlib
import matplotlib.image
import numpy as np

from .._core.checks import Array
from ..plotting import colours
from ..plotting.colours import ColourScale
from . import words
from .ticks import Tick

_NUM_COLOURS = 128
# So many letters of labels fit under a scale on a phone.
_MAX_LETTERS = 28
# An interval whose ends differ by this factor says no more than one that is wider still.
_MAX_RATIO = 100
# Pearson's residuals rarely pass 2 by chance, and the deepest colours start at twice that.
_MAX_RESIDUAL = 4


class Legend(NamedTuple):
    """
    A scale of K colours.

    :ivar colours: their red, green and blue bytes, [K, 3].
    :ivar breaks: the values [K - 1] at which each gives way to the next.
    """

    title: str
    colours: Array
    breaks: Array
    ticks: list[Tick]

    def bar(self) -> str:
        """Return the address of a picture of all the colours."""
        return _as_address(self.colours[None])

    def paint(self, values: Array) -> str:
        """Return the address of a picture of values [rows, columns]. It is clear at a NaN."""
        pixels = self.colours[np.searchsorted(self.breaks, values, side="right")]
        return _as_address(np.dstack([pixels, np.where(np.isnan(values), 0, 255)]))


def rate_legend(title: str, rates: Array) -> Legend:
    """Return a scale for these rates."""
    scale = colours.choose_scale(rates)
    labels = {value: words.number(value) for value in scale.ticks()}
    if sum(map(len, labels.values())) > _MAX_LETTERS:
        labels = dict(list(labels.items())[::2])
    return _legend(title, colours.RATE_COLOURS, scale, labels)


def uncertainty_legend() -> Legend:
    """
    Return the scale for the upper end of an interval over its lower end.

    The width over the mean would not do: it falls again where a rate is very uncertain.
    """
    labels = {float(ratio): f"{ratio}×" for ratio in (1, 3, 10, 30, _MAX_RATIO)}
    title = "Top of the likely range over its bottom (darker is less sure)"
    return _legend(
        title, colours.UNCERTAINTY_COLOURS, ColourScale(1, _MAX_RATIO, is_log=True), labels
    )


def probability_legend(title: str) -> Legend:
    """Return a scale for probabilities."""
    labels = {share: f"{share:.0%}" for share in (0, 0.25, 0.5, 0.75, 1)}
    return _legend(title, colours.PROBABILITY_COLOURS, ColourScale(0, 1, is_log=False), labels)


def residual_legend() -> Legend:
    """Return the scale for Pearson's residuals."""
    labels = {-_MAX_RESIDUAL: "far fewer", 0.0: "as estimated", _MAX_RESIDUAL: "far more"}
    scale = ColourScale(-_MAX_RESIDUAL, _MAX_RESIDUAL, is_log=False)
    return _legend("Events recorded, against the estimate", "RdBu_r", scale, labels)


def _legend(title: str, colour_map: str, scale: ColourScale, labels: dict[float, str]) -> Legend:
    palette = matplotlib.colormaps[colour_map](np.linspace(0, 1, _NUM_COLOURS), bytes=True)
    spaced = np.geomspace if scale.is_log else np.linspace
    breaks = spaced(scale.low, scale.high, _NUM_COLOURS + 1)[1:-1]
    ticks = [Tick(float(scale.shares(value)), label) for value, label in labels.items()]
    return Legend(title, palette[:, :3], breaks, ticks)


def _as_address(pixels: Array) -> str:
    """Return a data URL of a PNG of the bytes [rows, columns, 3 or 4]."""
    file = io.BytesIO()
    matplotlib.image.imsave(file, np.ascontiguousarray(pixels, np.uint8), format="png")
    return f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
