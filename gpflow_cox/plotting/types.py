"""Pictures of a model of many types."""

from collections.abc import Hashable, Sequence

import numpy as np
import tensorflow as tf
from matplotlib.colors import Normalize
from matplotlib.figure import Figure, FigureBase

from .._core.checks import Array
from ..models.multitype import MultiTypeProcess
from ._canvas import (
    MAX_PANELS,
    add_colour_bar,
    add_panels,
    add_shared_colour_bar,
    escape,
    rate_label,
)
from ._curves import draw_curves
from ._maps import Maps, root_scale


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
    sizes = np.sum(model.weights, axis=0)
    shown = np.flatnonzero((model.num_observations * sizes >= 0.5) | (sizes == sizes.max()))
    names = [f"topic {index}: {sizes[index]:,.0f} events" for index in shown]
    label = rate_label(model, "density")

    def predict(X: Array) -> tf.Tensor:
        return tf.gather(model.predict_topics(X), shown, axis=1)

    if model.domain.dim == 1:
        figure, (ax,) = add_panels(1, figure)
        draw_curves(model.domain, predict, names, ax, label)
        return figure
    figure, panels = add_panels(len(names), figure)
    maps = Maps(model, predict, len(sizes))
    for index, ax in enumerate(panels):
        add_colour_bar(maps.draw(index, ax, norm=root_scale()), ax, maps.label(label))
        ax.set_title(names[index])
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
    figure, panels = add_panels(len(names), figure)
    maps = Maps(model, predict, model.pattern.num_types)
    norm = Normalize(0, max(values.max() for values in maps.images))
    for index, ax in enumerate(panels):
        image = maps.draw(index, ax, model.of_type(names[index]).events, norm=norm)
        ax.set_title(escape(names[index]))
        ax.label_outer()
    add_shared_colour_bar(image, figure, panels, maps.label("probability"))
    return figure
