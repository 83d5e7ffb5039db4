"""The panels of the overview. Each is drawn here, and `overview` chooses and places them."""

import dataclasses
import itertools
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.ticker import FuncFormatter

from .._core.checks import Array
from ..domains import Axis, Domain
from ..domains.axes import CYCLES
from ..domains.cells import Cells
from ..domains.wording import place
from ..evaluation.pixels import pixel_rule
from ..evaluation.resolution import num_later_cells
from ..models.multitype import MultiTypeProcess
from ..posteriors.base import RatePosterior
from ._canvas import BAND, as_title, escape, label_axis, rate_label
from ._colour_bars import Colouring, rate_colouring
from ._curves import draw_band, draw_total, finish_axes
from ._frame import INK, Frame
from ._maps import Maps
from ._page import Page
from .colours import ColourScale, plain_number
from .types import topic_titles

_CURVE_COLOUR = "#8c2981"
# These stand out from all the colours of a rate.
_LANDMARK_STYLES = [("^", "#00b8e6"), ("s", "#35d07f"), ("o", "#ffffff"), ("D", "#2255ee")]
# A map that is so wide for its height has room for a legend beside its title, which takes this
# share of the height.
_MIN_RATIO_BESIDE_TITLE = 0.7
_TITLE_HEIGHT = 0.04
_MAX_DOTS = 50_000
# A dot grows with the events at its place, up to so many.
_MAX_TIES = 30
_VERDICTS = {"surely\nbelow": "#bcd7ea", "not\nsure": "#f4f4f2", "surely\nabove": "#b2182b"}
_STEPS_PER_CYCLE = {"day": 6, "week": 7, "year": 12}
# The numbers of small maps along any other axis, from the best down.
_NUM_STEPS = (6, 8, 4, 9, 5, 7, 3, 2)
# An axis of up to so many whole days has a step for each in the curve of the whole window.
_MAX_DAYS = 120


def draw_total_curve(model: RatePosterior, ax: Axes) -> None:
    """Draw the rate on one axis: with its band, or the total of many types."""
    ax.set_prop_cycle(color=[_CURVE_COLOUR])
    if model.pattern.num_types == 1:
        draw_band(model, ax)
        finish_axes(model.domain, ax, rate_label(model))
    else:
        draw_total(model, ax)
    ax.set_title("Estimated rate", weight="bold")
    _open_up(ax)


def type_curve(model: RatePosterior, title: str, ax: Axes) -> Axes:
    """Return a small panel with the rate of one type and its band."""
    ax.set_prop_cycle(color=[_CURVE_COLOUR])
    draw_band(model, ax, type_name="")
    finish_axes(model.domain, ax, "")
    ax.set(title=title, xlabel="")
    _open_up(ax)
    return ax


def _open_up(ax: Axes) -> None:
    """Give a panel of curves faint rules and plain numbers, and no box."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: plain_number(value)))
    ax.grid(axis="y", color="0.9", lw=0.6)
    ax.set_axisbelow(True)


def draw_main_map(
    model: RatePosterior, maps: Maps, landmarks: Mapping[str, Array], ax: Axes
) -> None:
    """Draw the mean rate of all types, under any landmarks."""
    rate = maps.total()
    colouring = rate_colouring(model, [rate], suffix=maps.suffix())
    colouring.add_bar(maps.draw(rate, ax, colouring, has_key=False), ax)
    Frame(model.domain).add_key(ax, rate, list(landmarks.values()))
    of_types = " of all types" if model.pattern.num_types > 1 else ""
    ax.set_title(f"Estimated rate{of_types}", weight="bold")
    _draw_landmarks(model.domain, landmarks, ax, size=55)
    if landmarks:
        # It stands above the map, so as to hide nothing, and above the title of a narrow one.
        lift = 0.0 if Frame(model.domain).ratio > _MIN_RATIO_BESIDE_TITLE else _TITLE_HEIGHT
        legend = ax.legend(loc="lower right", borderaxespad=0, handletextpad=0.1)
        legend.set_bbox_to_anchor((1, 1 + lift))


def _draw_landmarks(domain: Domain, landmarks: Mapping[str, Array], ax: Axes, size: float) -> None:
    frame = Frame(domain)
    styles = itertools.cycle(_LANDMARK_STYLES)
    for (name, points), (marker, colour) in zip(landmarks.items(), styles, strict=False):
        places = points[:, frame.order]
        x, y = places[frame.view.contains(places)].T
        dots = ax.scatter(x, y, size, colour, marker=marker, ec="black", lw=0.7)
        dots.set(label=as_title(name), zorder=6, clip_on=False)


def event_map(model: RatePosterior, landmarks: Mapping[str, Array], page: Page) -> Axes:
    """Return a small map of the events, or of an even share of very many."""
    ax = page.add_panel()
    frame = Frame(model.domain)
    stride = math.ceil(len(model.events) / _MAX_DOTS) or 1
    points, ties = np.unique(model.events[::stride, frame.order], axis=0, return_counts=True)
    sizes = np.clip(80 / math.sqrt(ties.sum() + 1), 0.3, 8) * np.minimum(ties, _MAX_TIES)
    ax.scatter(points[:, 0], points[:, 1], s=sizes, c=_CURVE_COLOUR, alpha=0.6, lw=0, zorder=3)
    frame.draw(ax)
    _draw_landmarks(model.domain, landmarks, ax, size=20)
    return _bare(ax, "Events" if stride == 1 else f"One event in {stride:,}")


def certainty_map(model: RatePosterior, page: Page) -> Axes:
    """Return a small map of where the rate is surely above its average, and where surely below."""
    average = model.expected_count().numpy() / model.pattern.measure.mass
    maps = Maps(model, share=0.5, is_for_band=True)

    def weighted(X: Array) -> Array:
        rates = model.predict_intensity(X)
        return np.hstack([rates * model.predict_exceedance(X, average), rates])

    # A pixel is judged where its events fall, so that a cluster within it is not outvoted.
    sure_rates, rates = maps.images_of(weighted)
    chances = sure_rates / np.ma.maximum(rates, np.finfo(float).tiny)
    verdicts = np.ma.array(np.digitize(chances.filled(0), BAND), mask=rates.mask)
    scale = ColourScale(-0.5, len(_VERDICTS) - 0.5, is_log=False)
    colouring = Colouring(scale, ListedColormap(list(_VERDICTS.values())), "")
    ax = page.add_panel()
    bar = colouring.add_bar(maps.draw(verdicts, ax, colouring, has_key=False), ax)
    bar.set_ticks(range(len(_VERDICTS)), labels=list(_VERDICTS))
    bar.ax.tick_params(labelsize="small", length=0)
    return _bare(ax, "Compared with the average")


def type_maps(
    model: RatePosterior, maps: Maps, titles: Mapping[int, str], page: Page
) -> list[Axes]:
    """Return a small map of the rate of each type that has a title, by its position."""
    rates = maps.rates()
    return [
        _small_map(maps, rates[index], _unlabelled(model, rates[index]), title, page)
        for index, title in titles.items()
    ]


def topic_maps(model: RatePosterior, maps: Maps, max_count: int, page: Page) -> list[Axes]:
    """Return a small map of the rate of each of the largest topics, if there are several."""
    if not (isinstance(model, MultiTypeProcess) and model.has_topics):
        return []
    sizes = np.sum(model.weights, axis=0)
    shown = sorted(topic_titles(model), key=lambda index: -sizes[index])[:max_count]
    if len(shown) < 2:
        return []
    rates = maps.images_of(lambda X: (sizes * model.predict_topics(X).numpy())[:, shown])
    titles = [f"Topic {index} ({model.num_observations * sizes[index]:,.0f})" for index in shown]
    return [
        _small_map(maps, rate, _unlabelled(model, rate), title, page)
        for rate, title in zip(rates, titles, strict=True)
    ]


def _unlabelled(model: RatePosterior, rate: Array) -> Colouring:
    """Return the colouring of a small map, whose unit the main map's bar names."""
    return dataclasses.replace(rate_colouring(model, [rate]), label="")


def num_steps(domain: Domain) -> int:
    """Return into how many intervals the last axis is cut, of whole days if it can be."""
    axis = domain.axes[-1]
    extent = domain.bounds.extent[-1]
    if axis.cycle and extent == CYCLES[axis.cycle]:
        return _STEPS_PER_CYCLE[axis.cycle]
    whole = [count for count in _NUM_STEPS if axis.origin and extent % count == 0]
    return whole[0] if whole else _NUM_STEPS[0]


def step_maps(model: RatePosterior, maps: Maps, page: Page) -> list[Axes]:
    """Return a small map of the rate in each interval of the last axis, all on one scale."""
    rates = maps.steps()
    box = model.domain.bounds
    edges = np.linspace(box.lower[-1], box.upper[-1], len(rates) + 1)
    colouring = dataclasses.replace(rate_colouring(model, rates), label="")
    panels: list[Axes] = []
    for rate, ends in zip(rates, itertools.pairwise(edges), strict=True):
        title = as_title(interval_text(model.domain.axes[-1], *ends))
        is_last = len(panels) == len(rates) - 1
        panels.append(_small_map(maps, rate, colouring, title, page, has_bar=is_last))
    return panels


def interval_text(axis: Axis, low: float, high: float) -> str:
    """Return an interval on an axis in a few words, such as "6–8 Oct 2018" or "Tue"."""
    if axis.origin:
        return _dates_text(*axis.to_dates([low, high]).tz_localize(None).round("min"))
    if axis.cycle == "week" and high - low == 1 and low.is_integer():
        return place(axis, low).removesuffix(" 00:00")
    if axis.cycle == "year" and math.isclose(high - low, CYCLES["year"] / 12):
        # A twelfth of the year is within two days of a month.
        return place(axis, (low + high) / 2).split()[-1]
    if axis.cycle:
        return f"{place(axis, low)}–{place(axis, high)}"
    # There are enough digits to tell the ends apart.
    digits = 2 + max(math.ceil(math.log10(max(abs(low), abs(high)) / (high - low))), 1)
    start, end = (plain_number(value, digits).replace(",", "") for value in (low, high))
    return f"{start} to {end} {axis.unit}" if axis.unit else f"{axis.name} {start} to {end}"


def _dates_text(start: pd.Timestamp, end: pd.Timestamp) -> str:
    """Return a span of time by its first and last days, or by its hours if it is short."""
    is_whole = start == start.normalize() and end == end.normalize()
    if not is_whole and end - start < pd.Timedelta(days=3):
        end_day = "" if end.date() == start.date() else f"{end.day} {end:%b} "
        return f"{start.day} {start:%b %Y %H:%M} – {end_day}{end:%H:%M}"
    last = end - pd.Timedelta(minutes=1)
    ending = f"{last.day} {last:%b %Y}"
    if start.year != last.year:
        return f"{start.day} {start:%b %Y} – {ending}"
    if start.month != last.month:
        return f"{start.day} {start:%b} – {ending}"
    return ending if start.day == last.day else f"{start.day}–{ending}"


def draw_course(model: RatePosterior, ax: Axes) -> None:
    """Draw the events in the whole window along the last axis, as estimated and as counted."""
    domain = model.domain
    axis = domain.axes[-1]
    extent = domain.bounds.extent[-1]
    count = num_later_cells(axis, extent)
    if not axis.cycle:
        is_daily = axis.origin and extent.is_integer() and 2 < extent <= _MAX_DAYS
        count = int(extent) if is_daily else _MAX_DAYS // 3
    rule = pixel_rule(model, model.pattern.measure, [1] * (domain.dim - 1) + [count])
    cells = Cells(model.pattern.measure, rule.cells.edges)
    rates = np.nan_to_num(rule.average(rule.rates))[cells.kept[rule.cells.kept]]
    expected = np.sum(model.pattern.masses_by_type(cells) * rates, axis=1)
    edges = np.linspace(domain.bounds.lower[-1], domain.bounds.upper[-1], count + 1)
    width = extent / count
    per_step = cells.spread(expected).reshape(-1, count).sum(axis=0)
    ax.stairs(
        per_step / width, edges, baseline=None, color=_CURVE_COLOUR, lw=1.5, label="estimated"
    )
    if model.pattern.has_events:
        counted = np.histogram(model.events[:, -1], edges)[0] / model.num_observations
        ax.plot(
            edges[1:] - width / 2, counted / width, "o", ms=3, c=INK, label="counted", clip_on=False
        )
    ax.set(xlim=edges[[0, -1]], ylim=(0, None), ylabel=escape(f"events per {axis.unit or 'unit'}"))
    ax.set_title("The whole window")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, borderaxespad=0)
    label_axis(ax.xaxis, axis)
    _open_up(ax)


def _small_map(
    maps: Maps,
    values: np.ma.MaskedArray,
    colouring: Colouring,
    title: str,
    page: Page,
    *,
    has_bar: bool = True,
) -> Axes:
    """Return a new map without ticks, since the main one says where it is."""
    ax = page.add_panel()
    image = maps.draw(values, ax, colouring, has_key=False)
    if has_bar:
        colouring.add_bar(image, ax).ax.tick_params(labelsize="small", length=2, pad=2)
    return _bare(ax, title)


def _bare(ax: Axes, title: str) -> Axes:
    """Return a map with a title, and with no ticks or labels on its axes."""
    ax.set_title(title)
    ax.xaxis.set_visible(False)
    ax.yaxis.set_visible(False)
    return ax
