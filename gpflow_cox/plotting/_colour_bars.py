"""Colour bars, which turn the numbers of a model into round ones in the reader's unit."""

import functools
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap, LogNorm, Normalize
from matplotlib.figure import FigureBase
from matplotlib.ticker import FixedLocator, FuncFormatter, NullLocator
from matplotlib.transforms import ScaledTranslation, blended_transform_factory

from .._core.checks import Array
from ..domains.wording import shown_unit
from ..posteriors.base import RateEstimate
from ._canvas import rate_label
from .colours import RATE_COLOURS, ColourScale, choose_scale, plain_number

_MAX_LABEL_WIDTH = 36
# The gap between a map and its bar, and the bar's width, in inches.
_GAP = 0.08
_WIDTH = 0.13


@dataclass(frozen=True)
class Colouring:
    """
    How the values of maps become colours, and what their bar says.

    :ivar scale: that of the values as the reader sees them.
    :ivar colours: one of matplotlib's colour maps, or its name.
    :ivar label: already escaped.
    :ivar factor: what the values are multiplied by for the reader.
    :ivar extend: the ends of the bar that values pass, as in matplotlib.
    """

    scale: ColourScale
    colours: str | Colormap
    label: str
    factor: float = 1.0
    extend: str = "neither"

    @functools.cached_property
    def style(self) -> dict[str, Any]:
        """The arguments that give matplotlib's images these colours, on one shared scale."""
        ends = (self.scale.low / self.factor, self.scale.high / self.factor)
        # Clipping gives a rate of 0 the first colour, where a logarithm would leave a hole.
        norm = LogNorm(*ends, clip=True) if self.scale.is_log else Normalize(*ends)
        return {"cmap": self.colours, "norm": norm}

    def add_bar(self, image: ScalarMappable, ax: Axes) -> Colorbar:
        """Add a colour bar beside one map, and return it."""
        to_right_side = ScaledTranslation(1, 0, ax.transAxes)  # type: ignore[arg-type]
        inches = ax.figure.dpi_scale_trans + to_right_side
        beside = blended_transform_factory(inches, ax.transAxes)
        bar_axes = ax.inset_axes((_GAP, 0, _WIDTH, 1), transform=beside)
        return self._finish(ax.figure.colorbar(image, cax=bar_axes, extend=self.extend))

    def add_shared_bar(self, image: ScalarMappable, figure: FigureBase, panels: list[Axes]) -> None:
        """Add one colour bar beside several maps."""
        self._finish(figure.colorbar(image, ax=panels, extend=self.extend, shrink=0.8, aspect=30))

    def _finish(self, bar: Colorbar) -> Colorbar:
        bar.locator = FixedLocator((self.scale.ticks() / self.factor).tolist())
        bar.formatter = FuncFormatter(lambda value, _: plain_number(self.factor * value))
        bar.minorlocator = NullLocator()
        bar.set_label(textwrap.fill(self.label, _MAX_LABEL_WIDTH, break_long_words=False))
        bar.outline.set_linewidth(0.5)
        return bar


def rate_colouring(
    model: RateEstimate,
    images: Sequence[Array],
    quantity: str = "events",
    suffix: str = "",
    colours: str = RATE_COLOURS,
) -> Colouring:
    """
    Return one colouring for some maps that are in the unit of the model's rate.

    :param quantity: what is counted, which starts the label.
    :param suffix: what ends the label.
    """
    factor = shown_unit(model.domain).factor
    values = factor * np.ma.stack(images)
    scale = choose_scale(values)
    extend = "min" if scale.is_log and values.min() < scale.low else "neither"
    return Colouring(scale, colours, rate_label(model, quantity) + suffix, factor, extend)
