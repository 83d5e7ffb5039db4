"""One picture of a fit that can be handed on, which the command line saves as rate.png."""

import math
from collections.abc import Mapping, Sequence

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.checks import Array, as_points
from ..domains import Box
from ..evaluation.arguments import as_posterior
from ..posteriors.base import RatePosterior
from . import _panels
from ._canvas import as_title
from ._frame import INK, Frame
from ._maps import Maps
from ._page import GAP, Block, Page
from .geography import describe_place, is_wide

_STYLE = {
    "font.size": 9,
    "text.color": "#222222",
    "axes.edgecolor": "0.55",
    "axes.linewidth": 0.6,
    "axes.labelcolor": INK,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.titlepad": 5,
    "xtick.color": "0.55",
    "ytick.color": "0.55",
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.frameon": False,
}
_MAX_TYPES = 9
_MAX_TOPICS = 3

# In inches: the main map's width if it has small ones below it, and otherwise its longer side.
_WIDE_MAP = 9.0
_MAP_SIDE = 6.4
# In square inches.
_MIN_SMALL_AREA = 3.0
# In inches.
_CURVE_SIZE = (9.0, 3.8)
_SMALL_CURVE_HEIGHT = 1.5
_CURVES_PER_ROW = 3
# The small maps go below a main one that is so much wider than it is high, and else beside it.
_MIN_RATIO_FOR_BELOW = 1.45
# Maps stand in a single row if it is no more than so many times as wide as it is high.
_MAX_ROW_RATIO = 1.5


def draw_overview(
    model: RatePosterior, *, title: str = "", landmarks: Mapping[str, Array] | None = None
) -> Figure:
    """
    Return a picture of the rate, with its events and uncertainty, its times or its types.

    The figure has its final size and resolution, and is not known to pyplot.

    :param landmarks: points [n, 2] in the domain's coordinates to mark on the map, by their label.
    """
    domain = as_posterior(model).domain
    if landmarks and domain.dim == 1:
        raise ValueError("`landmarks` are points on a map, and there is one axis. Leave them out.")
    marks = {name: as_points(points, 2, "landmarks") for name, points in (landmarks or {}).items()}
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        page = Page()
        block, notes = _curves(model, page) if domain.dim == 1 else _maps(model, page, marks)
        return page.finish(block, title, _subtitle(model), " ".join(notes))


def _subtitle(model: RatePosterior) -> str:
    """Return a line on how many events there are, when and where."""
    domain = model.domain
    facts = []
    if model.pattern.has_events:
        count = model.pattern.num_events
        types = f" of {model.pattern.num_types:,} types" if model.pattern.num_types > 1 else ""
        facts.append(f"{count:,} event{'' if count == 1 else 's'}{types}")
    for axis, low, high in zip(domain.axes, domain.bounds.lower, domain.bounds.upper, strict=True):
        if axis.origin:
            facts.append(_panels.interval_text(axis, low, high))
    if domain.dim > 1:
        facts.append(describe_place(Frame(domain).plane))
    return " · ".join(filter(None, facts))


def _common_types(model: RatePosterior) -> tuple[dict[int, str], list[str]]:
    """Return the titles of the commonest types by their positions, and any note on the others."""
    pattern = model.pattern
    if pattern.num_types == 1:
        return {}, []
    if pattern.has_events:
        counts = np.bincount(pattern.event_types, minlength=pattern.num_types)
    else:
        counts = model.num_observations * model.expected_count().numpy()
    shown = np.argsort(-counts, kind="stable")[:_MAX_TYPES].tolist()
    titles = {i: f"{as_title(pattern.type_names[i], 24)} ({counts[i]:,.0f})" for i in shown}
    which = f"the {len(shown)} commonest types" if len(shown) < pattern.num_types else "the types"
    return titles, [f"The small panels show {which}, each on its own scale, with their counts."]


def _curves(model: RatePosterior, page: Page) -> tuple[Block, list[str]]:
    """Return the curves of a model of one axis, and the notes on them."""
    main = page.add_panel()
    _panels.draw_total_curve(model, main)
    block = page.grid([main], _CURVE_SIZE)
    titles, notes = _common_types(model)
    if titles:
        by_type = model.by_type()
        panels = [_panels.type_curve(by_type[i], titles[i], page.add_panel()) for i in titles]
        num_columns = _even_line(len(panels), _CURVES_PER_ROW)
        room, _ = page.label_room(panels, (_CURVE_SIZE[0] / num_columns, _SMALL_CURVE_HEIGHT))
        width = (_CURVE_SIZE[0] + room + GAP) / num_columns - room - GAP
        block = block.with_below(page.grid(panels, (width, _SMALL_CURVE_HEIGHT), num_columns))
    band = "At each place, the rate lies within the band with a probability of 90%."
    rug = ["Ticks at the foot are events."] if model.pattern.has_events else []
    return block, [band, *rug, *notes]


def _maps(
    model: RatePosterior, page: Page, landmarks: Mapping[str, Array]
) -> tuple[Block, list[str]]:
    """Return the map of the mean rate with the panels that go with it, and the notes on them."""
    domain = model.domain
    frame = Frame(domain)
    titles, notes = _common_types(model)
    has_steps = domain.dim > 2 and isinstance(domain.parts()[-1][1], Box)
    maps = Maps(model, num_steps=_panels.num_steps(domain) if has_steps and not titles else 1)
    main = page.add_panel()
    _panels.draw_main_map(model, maps, landmarks, main)
    if titles:
        panels = _panels.type_maps(model, maps, titles, page)
        topics = _panels.topic_maps(model, maps, _MAX_TOPICS, page)
        panels += topics
        if topics:
            notes.append("Topics are the patterns from which the model mixes the types' rates.")
    elif has_steps:
        panels = _panels.step_maps(model, maps, page)
        notes.append("The small maps share one scale.")
    else:
        panels = [_panels.event_map(model, landmarks, page)] if model.pattern.has_events else []
        if domain.dim == 2:
            panels.append(_panels.certainty_map(model, page))
            notes.append(
                "“Surely” means with a probability of 95% or more. The average is that of the "
                "whole window. A larger dot is several events in one place."
            )
    width = _WIDE_MAP if frame.ratio >= _MIN_RATIO_FOR_BELOW else _MAP_SIDE * min(frame.ratio, 1)
    block = _with_small_maps(page, page.grid([main], (width, width / frame.ratio)), panels)
    if has_steps:
        course = page.add_panel()
        _panels.draw_course(model, course)
        block = block.with_below(page.grid([course], (block.core.width, _SMALL_CURVE_HEIGHT)))
    if is_wide(frame.view):
        notes.append("Coasts and borders: Natural Earth.")
    return block, notes


def _with_small_maps(page: Page, main: Block, panels: Sequence[Axes]) -> Block:
    """Return the main map with small ones that fill its width below it, or its height beside it."""
    if not panels:
        return main
    size = np.array(main.core.size)
    is_below = size[0] >= _MIN_RATIO_FOR_BELOW * size[1]
    along = 0 if is_below else 1
    room = page.label_room(panels[:1] if is_below else panels, (size / 2).tolist())[along] + GAP

    def small_size(count: int) -> Array:
        return size * ((size[along] + room) / count - room) / size[along]

    # As many stand in a line as stay large enough, and then the lines are evened out.
    counts = range(1, len(panels) + 1)
    most = max(n for n in counts if n == 1 or small_size(n).clip(0).prod() >= _MIN_SMALL_AREA)
    if (1 + len(panels)) * size[0] <= _MAX_ROW_RATIO * size[1]:
        most = 1
    count = _even_line(len(panels), most)
    if is_below:
        return main.with_below(page.grid(panels, small_size(count).tolist(), count))
    num_columns = math.ceil(len(panels) / count)
    return main.with_right(page.grid(panels, small_size(count).tolist(), num_columns))


def _even_line(num_panels: int, most: int) -> int:
    """Return how many panels stand in each of the fewest lines that hold up to so many."""
    return math.ceil(num_panels / math.ceil(num_panels / most))
