"""
A figure that is cut to fit its panels.

matplotlib's layouts fit panels into a given figure, which leaves gaps round maps of a fixed shape.
Here each panel has its size in inches, its labels are measured, and the figure follows from those.
"""

import textwrap
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.transforms import Bbox, BboxTransformFrom

from .._core.checks import Array

_DPI = 150
# In inches: the gap between panels, the margin of the page, and the gap between its texts.
GAP = 0.16
_MARGIN = 0.22
_LINE_GAP = 0.06
_MAX_CHARACTERS = 600


class Block(NamedTuple):
    """
    Some panels that are placed together. All lengths are in inches.

    :ivar boxes: the place of each panel, without its labels.
    :ivar bounds: the box that holds them all, with their labels.
    """

    boxes: dict[Axes, Bbox]
    bounds: Bbox

    @property
    def core(self) -> Bbox:
        """The box that holds the panels, without their outer labels."""
        return Bbox.union(list(self.boxes.values()))

    def moved(self, x: float, y: float) -> "Block":
        """Return the block, so much further to the right and up."""
        boxes = {ax: box.translated(x, y) for ax, box in self.boxes.items()}
        return Block(boxes, self.bounds.translated(x, y))

    def with_right(self, other: "Block") -> "Block":
        """Return this block with another on its right, with the tops of their panels level."""
        x = self.bounds.x1 + 2 * GAP - other.bounds.x0
        return _join([self, other.moved(x, self.core.y1 - other.core.y1)])

    def with_below(self, other: "Block") -> "Block":
        """Return this block with another below, with the left sides of their panels in line."""
        y = self.bounds.y0 - GAP - other.bounds.y1
        return _join([self, other.moved(self.core.x0 - other.core.x0, y)])


def _join(blocks: Sequence[Block]) -> Block:
    boxes = {ax: box for block in blocks for ax, box in block.boxes.items()}
    return Block(boxes, Bbox.union([block.bounds for block in blocks]))


class Page:
    """A figure, without pyplot, whose panels are drawn first and placed afterwards."""

    def __init__(self) -> None:
        # Until `finish`, the figure's coordinates are inches.
        self.figure = Figure((1, 1), dpi=_DPI, facecolor="white")
        self.figure.set_layout_engine("none")
        FigureCanvasAgg(self.figure)

    def add_panel(self) -> Axes:
        """Return new axes to draw on."""
        return self.figure.add_axes((0, 0, 1, 1))

    def grid(self, panels: Sequence[Axes], size: Sequence[float], num_columns: int = 1) -> Block:
        """Return finished panels in rows, each with this width and height."""
        box = Bbox.from_bounds(0, 0, *size)
        blocks = [Block({ax: box}, self._measure(ax, box)) for ax in panels]
        down = Bbox.union([block.bounds for block in blocks]).height + GAP
        placed = []
        x = 0.0
        for column in range(num_columns):
            indices = range(column, len(blocks), num_columns)
            if column:
                x += GAP + max(blocks[i - 1].bounds.x1 - blocks[i].bounds.x0 for i in indices)
            placed += [blocks[i].moved(x, -row * down) for row, i in enumerate(indices)]
        return _join(placed)

    def label_room(self, panels: Sequence[Axes], size: Sequence[float]) -> Array:
        """Return the most width and height [2] that their labels add to panels of about a size."""
        box = Bbox.from_bounds(0, 0, *size)
        return np.subtract(Bbox.union([self._measure(ax, box) for ax in panels]).size, size)

    def _measure(self, ax: Axes, box: Bbox) -> Bbox:
        """Return the box that a panel fills with its labels, if it is put in another."""
        ax.set_position(box)
        bounds = ax.get_tightbbox()
        assert bounds is not None
        return bounds.transformed(self.figure.dpi_scale_trans.inverted())

    def finish(self, block: Block, title: str, subtitle: str, note: str) -> Figure:
        """Return the figure with a block in it, between texts that are taken as they are."""
        top = block.bounds.y1 + GAP
        bottom = block.bounds.y0 - _LINE_GAP
        width = block.bounds.width
        lines = []
        for words, size, weight in [(subtitle, 10, "normal"), (title, 15, "bold")]:
            if words:
                text, height = self._add_text(words, width, size=size, weight=weight)
                lines.append((text, top))
                top += height + _LINE_GAP
        if note:
            text, height = self._add_text(note, width, size=8, color="0.35")
            bottom -= height + _LINE_GAP
            lines.append((text, bottom))
        page = Bbox([[block.bounds.x0, bottom], [block.bounds.x1, top]]).padded(_MARGIN)
        self.figure.set_size_inches(*page.size)
        to_page = BboxTransformFrom(page)
        for ax, box in block.boxes.items():
            ax.set_position(box.transformed(to_page))
        for text, y in lines:
            text.set_position(tuple(to_page.transform([block.bounds.x0, y])))
        return self.figure

    def _add_text(self, words: str, width: float, **style: Any) -> tuple[Text, float]:
        """Return a new text that is wrapped to a width, and its height."""
        text = self.figure.text(0, 0, "", va="bottom", parse_math=False, **style)
        words = " ".join(words.split())[:_MAX_CHARACTERS]
        num_characters = len(words)
        while True:
            text.set_text(textwrap.fill(words, max(num_characters, 1)))
            text_width, height = np.divide(text.get_window_extent().size, _DPI)
            if text_width <= width:
                return text, height
            num_characters = int(0.97 * num_characters * width / text_width)
