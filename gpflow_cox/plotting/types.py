"""Pictures of a model of many types."""

from collections.abc import Hashable, Sequence

import numpy as np
import tensorflow as tf
from matplotlib.figure import Figure, FigureBase

from .._core.checks import Array
from ..models.multitype import MultiTypeProcess
from ._canvas import MAX_PANELS, add_panels, as_title, map_size, rate_label, starts_last_row
from ._colour_bars import Colouring, rate_colouring
from ._curves import draw_curves
from ._frame import Frame
from ._maps import Maps, draw_lone_events
from .colours import PROBABILITY_COLOURS, ColourScale


def topic_titles(model: MultiTypeProcess) -> dict[int, str]:
    """Return the title of each topic that accounts for half an event or more, by its index."""
    sizes = np.sum(model.weights, axis=0)
    shown = np.flatnonzero((model.num_observations * sizes >= 0.5) | (sizes == sizes.max()))
    return {index: f"topic {index}: {sizes[index]:,.0f} events" for index in shown.tolist()}


def plot_topics(model: MultiTypeProcess, *, figure: FigureBase | None = None) -> Figure:
    """
    Draw each topic's density, with its expected number of events: curves in 1-D, else maps.

    A topic that accounts for less than half an event has only the prior's shape, and is left out.

    :param model: an `LPPA`.
    :param figure: an empty figure or subfigure to draw on. By default a new one.
    :returns: the figure.
    """
    if not (isinstance(model, MultiTypeProcess) and model.has_topics):
        raise TypeError(f"`model` must be an LPPA to have topics, not {type(model).__name__}.")
    titles = topic_titles(model)
    names = list(titles.values())

    def predict(X: Array) -> tf.Tensor:
        return tf.gather(model.predict_topics(X), list(titles), axis=1)

    if model.domain.dim == 1:
        figure, (ax,) = add_panels(1, figure)
        draw_curves(model.domain, predict, names, ax, rate_label(model, "density"))
        return figure
    figure, panels = add_panels(len(names), figure, map_size(Frame(model.domain).ratio))
    maps = Maps(model)
    for name, density, ax in zip(names, maps.images_of(predict), panels, strict=True):
        colouring = rate_colouring(model, [density], "density", maps.suffix())
        colouring.add_bar(maps.draw(density, ax, colouring, has_key=starts_last_row(ax)), ax)
        ax.set_title(name)
        ax.label_outer()
    return figure


def plot_type_probabilities(
    model: MultiTypeProcess,
    *,
    types: Sequence[Hashable] | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """
    Draw the chance that an event is of each type: curves in 1-D, else maps with the type's events.

    :param types: the names of up to 24 types to show. By default all.
    :param figure: an empty figure or subfigure to draw on. By default a new one.
    :returns: the figure.
    """
    if not isinstance(model, MultiTypeProcess):
        raise TypeError(
            f"`model` must have many types, as MCPM has, not be a {type(model).__name__}."
        )
    if types is None:
        types = model.types
    names = [types] if isinstance(types, str) else list(types)
    if not 0 < len(names) <= MAX_PANELS:
        raise ValueError(f"Choose 1 to {MAX_PANELS} `types` to show, not {len(names)}.")
    columns = [model.pattern.type_position(name, "types") for name in names]

    def predict(X: Array) -> tf.Tensor:
        return tf.gather(model.predict_type_probabilities(X), columns, axis=1)

    if model.domain.dim == 1:
        figure, (ax,) = add_panels(1, figure)
        draw_curves(model.domain, predict, names, ax, "probability")
        return figure
    figure, panels = add_panels(len(names), figure, map_size(Frame(model.domain).ratio))
    maps = Maps(model)
    images = maps.images_of(predict)
    scale = ColourScale(0.0, max(values.max() for values in images), is_log=False)
    colouring = Colouring(scale, PROBABILITY_COLOURS, f"probability{maps.suffix()}")
    for name, values, ax in zip(names, images, panels, strict=True):
        image = maps.draw(values, ax, colouring, has_key=starts_last_row(ax))
        draw_lone_events(model.domain, model.of_type(name).events, ax)
        ax.set_title(as_title(name))
        ax.label_outer()
    colouring.add_shared_bar(image, figure, panels)
    return figure
