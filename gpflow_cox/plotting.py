"""Pictures of a model."""

import math
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import tensorflow as tf

from ._checks import Array
from .domains import Domain, Polygon, Sites
from .domains._cells import Cells
from .domains._measure import Measure
from .models import LPPA
from .models.multitype import MultiTypeProcess
from .models.rate_posterior import RatePosterior

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["plot_intensity", "plot_topics", "plot_type_probabilities"]

_MOST_EVENTS_SHOWN, _MOST_CURVES, _MOST_PANELS = 2000, 10, 24
# Cells on each of the first two axes and on each of the others, by dimension.
_SHAPES = {2: (256, 256), 3: (128, 128, 12), 4: (48, 48, 5, 5)}
_FLOATS_PER_CHUNK = 2**22

_Predict = Callable[[Array], Any]


def _along(domain: Domain) -> Array:
    if isinstance(domain, Sites):
        return domain.locations[:, 0]
    return np.linspace(domain.bounds.lower[0], domain.bounds.upper[0], 1000)


def _curve(model: RatePosterior, ax: "Axes", name: Any = None) -> None:
    """The mean with its band and its events, or with intervals on sites."""
    x, on_sites = _along(model.domain), isinstance(model.domain, Sites)
    low, high = model.predict_intensity_quantiles(x, [0.05, 0.95]).numpy()[..., 0]
    mean, is_alone = model.predict_intensity(x).numpy()[:, 0], name is None
    (line,) = ax.plot(x, mean, "o" if on_sites else "-", label="mean" if is_alone else str(name))
    colour = line.get_color()
    if on_sites:
        ax.vlines(x, low, high, color=colour, alpha=0.5, label="90% interval" * is_alone)
        return
    ax.fill_between(x, low, high, color=colour, alpha=0.25, lw=0, label="90% band" * is_alone)
    if model._has_events and len(model.events) <= _MOST_EVENTS_SHOWN:
        rug, frame = np.full(len(model.events), 0.02), ax.get_xaxis_transform()
        tint = "k" if is_alone else colour
        ax.plot(model.events[:, 0], rug, "|", color=tint, alpha=0.5, transform=frame)
    ax.set_xlim(x[0], x[-1])


def _lines(domain: Domain, predict: _Predict, names: Sequence[Any], ax: "Axes") -> None:
    x, style = _along(domain), "o" if isinstance(domain, Sites) else "-"
    for values, name in zip(np.transpose(predict(x[:, None])), names, strict=True):
        ax.plot(x, values, style, label=str(name))


def _label_curves(ax: "Axes", label: str) -> None:
    ax.set(ylim=(0, None), ylabel=label)
    ax.legend()


class _Maps:
    """Functions on the first two axes of a domain, averaged over the others."""

    def __init__(self, model: RatePosterior, predict: _Predict, width: int) -> None:
        domain, share = model.domain, model._FINEST_MAP / _SHAPES[2][0]
        shape = _SHAPES.get(domain.dim, (24, 24, *[2] * (domain.dim - 2)))
        shape = tuple(math.ceil(share * count) for count in shape)
        self._domain, self._cells = domain, (cells := Cells(Measure(domain), shape))
        chunks = np.array_split(
            cells.centres, math.ceil(len(cells.masses) * width / _FLOATS_PER_CHUNK)
        )
        values, others = np.concatenate(list(map(predict, chunks))), tuple(range(2, domain.dim))
        masses = cells.spread(cells.masses).sum(axis=others)
        totals = (cells.spread(cells.masses * column).sum(axis=others) for column in values.T)
        self.images = [np.ma.divide(total, masses) for total in totals]

    def draw(self, values: Any, ax: "Axes", norm: Any, events: Array | None = None) -> Any:
        """One of the `images`, blank outside the domain."""
        cells, box, first = self._cells, self._domain.bounds, self._domain._parts()[0][1]
        if cells.edges[0] is None or cells.edges[1] is None:
            x, y = np.zeros((2, *values.shape))
            index = np.nonzero(cells.kept)[:2]
            x[index], y[index] = cells.centres[:, :2].T
            image: Any = ax.scatter(x, y, c=values, norm=norm)
        else:
            extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
            image = ax.imshow(values.T, origin="lower", extent=extent, norm=norm)
            if events is not None and len(events) <= _MOST_EVENTS_SHOWN:
                ax.scatter(events[:, 0], events[:, 1], s=2, c="white", alpha=0.6, lw=0)
        if isinstance(first, Polygon):
            for ring in first._rings():
                ax.plot(*ring.T, "k", lw=0.6)
        # Axes of very different lengths are unlikely to share a unit.
        ax.set_aspect("equal" if first.dim > 1 and 0.2 < np.divide(*box.extent[:2]) < 5 else "auto")
        return image

    def label(self, name: str) -> str:
        """That of a colour bar."""
        return name if self._domain.dim == 2 else f"{name}, averaged over the other axes"


def _root_scale() -> Any:
    from matplotlib.colors import PowerNorm

    return PowerNorm(0.5, vmin=0)


def _colour_bar(image: Any, ax: "Axes", label: str) -> None:
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def _panels(count: int) -> tuple["Figure", list["Axes"]]:
    import matplotlib.pyplot as plt

    columns = count if count <= 4 else math.ceil(math.sqrt(count * 1.5))
    rows = math.ceil(count / columns)
    size = (6.4, 4.8) if count == 1 else (4.3 * columns, 3.2 * rows)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def plot_intensity(model: RatePosterior, *, ax: "Axes | None" = None) -> "Axes":
    """
    Draw the mean rate: in 1-D a curve with its 90% band, otherwise a map of the first two axes.

    The map is blank outside the domain. Up to 2,000 events are drawn too. Of many types it shows
    the total, or in 1-D a curve for each of up to 10; for one, pass `model.of_type(name)`.

    :param ax: the axes to draw on. By default those of a new figure.
    """

    def total(X: Array) -> tf.Tensor:
        return tf.reduce_sum(model.predict_intensity(X), axis=1, keepdims=True)

    ax, label = ax or _panels(1)[1][0], "rate" if model._num_types == 1 else "rate of all types"
    if model.domain.dim > 1:
        maps = _Maps(model, total, model._num_types)
        image = maps.draw(
            maps.images[0], ax, _root_scale(), model.events if model._has_events else None
        )
        _colour_bar(image, ax, maps.label(label))
        return ax
    if not isinstance(model, MultiTypeProcess):
        _curve(model, ax)
    elif len(model.types) <= _MOST_CURVES:
        for name in model.types:
            _curve(model.of_type(name), ax, name)
    else:
        _lines(model.domain, total, ["all types"], ax)
    _label_curves(ax, "rate")
    return ax


def plot_topics(model: LPPA) -> "Figure":
    """Draw each topic's density, with its expected number of events: curves in 1-D, else maps."""
    if not isinstance(model, LPPA):
        raise TypeError(f"`model` must be an LPPA to have topics, not {type(model).__name__}.")
    sizes = np.sum(model.weights, axis=0)
    names = [f"topic {index}: {size:,.0f} events" for index, size in enumerate(sizes)]
    figure, axes = _panels(len(names) if model.domain.dim > 1 else 1)
    if model.domain.dim == 1:
        _lines(model.domain, model.predict_topics, names, axes[0])
        _label_curves(axes[0], "density")
        return figure
    maps = _Maps(model, model.predict_topics, len(names))
    for ax, values, name in zip(axes, maps.images, names, strict=True):
        _colour_bar(maps.draw(values, ax, _root_scale()), ax, maps.label("density"))
        ax.set_title(name)
    return figure


def plot_type_probabilities(
    model: MultiTypeProcess, *, types: Sequence[Hashable] | None = None
) -> "Figure":
    """
    Draw the chance that an event is of each type: curves in 1-D, else maps with the type's events.

    :param types: the names of up to 24 to show. By default all.
    """
    from matplotlib.colors import Normalize

    if not isinstance(model, MultiTypeProcess):
        raise TypeError(
            f"`model` must have many types, as MCPM has, not be a {type(model).__name__}."
        )
    names = list(model.types if types is None else [types] if isinstance(types, str) else types)
    if not 0 < len(names) <= _MOST_PANELS:
        raise ValueError(f"Choose 1 to {_MOST_PANELS} `types` to show, not {len(names)}.")
    columns = [model._types.position(name, "types") for name in names]

    def predict(X: Array) -> tf.Tensor:
        return tf.gather(model.predict_type_probabilities(X), columns, axis=1)

    figure, axes = _panels(len(names) if model.domain.dim > 1 else 1)
    if model.domain.dim == 1:
        _lines(model.domain, predict, names, axes[0])
        _label_curves(axes[0], "probability")
        return figure
    maps = _Maps(model, predict, model._num_types)
    norm = Normalize(0, max(values.max() for values in maps.images))
    for ax, values, name in zip(axes, maps.images, names, strict=True):
        image = maps.draw(values, ax, norm, model.of_type(name).events)
        ax.set_title(str(name))
    figure.colorbar(image, ax=axes, label=maps.label("probability"), shrink=0.8)
    return figure
