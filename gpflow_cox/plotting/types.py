"""Pictures of a model of many types."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .._core.checks import Array
from ..models.multitype import MultiTypeProcess
from . import _curves
from ._canvas import MOST_PANELS, colour_bar, literal, panels, rate_label, wrapped
from ._maps import Maps, root_scale


def plot_topics(model: MultiTypeProcess, *, figure: Any = None) -> Figure:
    """
    Draw each topic's density, with its expected number of events: curves in 1-D, else maps.

    A topic that accounts for less than half an event has only the prior's shape, and is left out.

    :param figure: an empty figure or subfigure to draw on. By default a new one.
    """
    if not (isinstance(model, MultiTypeProcess) and model.has_topics):
        raise TypeError(f"`model` must be an LPPA to have topics, not {type(model).__name__}.")
    sizes, label = np.sum(model.weights, axis=0), rate_label(model, "density")
    used = np.flatnonzero((model.num_observations * sizes >= 0.5) | (sizes == sizes.max()))
    names = [f"topic {index}: {sizes[index]:,.0f} events" for index in used]

    def predict(X: Array) -> tf.Tensor:
        return tf.gather(model.predict_topics(X), used, axis=1)

    figure, axes = panels(len(names) if model.domain.dim > 1 else 1, figure)
    if model.domain.dim == 1:
        _curves.lines(model.domain, predict, names, axes[0])
        _curves.finish(model.domain, axes[0], label)
        return figure
    maps = Maps(model, predict, len(sizes))
    for ax, values, name in zip(axes, maps.images, names, strict=True):
        colour_bar(maps.draw(values, ax, norm=root_scale()), ax, maps.label(label))
        ax.set_title(name)
    return figure


def plot_type_probabilities(
    model: MultiTypeProcess, *, types: Sequence[Hashable] | None = None, figure: Any = None
) -> Figure:
    """
    Draw the chance that an event is of each type: curves in 1-D, else maps with the type's events.

    :param types: the names of up to 24 to show. By default all.
    """
    if not isinstance(model, MultiTypeProcess):
        raise TypeError(
            f"`model` must have many types, as MCPM has, not be a {type(model).__name__}."
        )
    names = list(model.types if types is None else [types] if isinstance(types, str) else types)
    if not 0 < len(names) <= MOST_PANELS:
        raise ValueError(f"Choose 1 to {MOST_PANELS} `types` to show, not {len(names)}.")
    columns = [model.pattern.type_position(name, "types") for name in names]

    def predict(X: Array) -> tf.Tensor:
        return tf.gather(model.predict_type_probabilities(X), columns, axis=1)

    figure, axes = panels(len(names) if model.domain.dim > 1 else 1, figure)
    if model.domain.dim == 1:
        _curves.lines(model.domain, predict, names, axes[0])
        _curves.finish(model.domain, axes[0], "probability")
        return figure
    maps = Maps(model, predict, model.pattern.num_types)
    norm = Normalize(0, max(values.max() for values in maps.images))
    for ax, values, name in zip(axes, maps.images, names, strict=True):
        image = maps.draw(values, ax, model.of_type(name).events, norm=norm)
        ax.set_title(literal(name))
        ax.label_outer()
    figure.colorbar(image, ax=axes, label=wrapped(maps.label("probability")), shrink=0.8)
    return figure
