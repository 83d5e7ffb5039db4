"""Pictures of a model."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .domains import Polygon, Sites
from .domains._cells import Cells
from .domains._measure import Measure
from .models import CoxProcess

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_intensity"]

_MOST_EVENTS_SHOWN = 2000
# Cells on each of the first two axes and on each of the others, by dimension.
_SHAPES = {2: (256, 256), 3: (128, 128, 12), 4: (48, 48, 5, 5)}


def _bars(model: CoxProcess, sites: Sites, ax: "Axes") -> None:
    x = sites.locations[:, 0]
    low, high = model.predict_intensity_quantiles(x, [0.05, 0.95]).numpy()[..., 0]
    (dots,) = ax.plot(x, model.predict_intensity(x).numpy()[:, 0], "o", label="mean")
    ax.vlines(x, low, high, color=dots.get_color(), alpha=0.5, label="90% interval")
    ax.set(ylim=(0, None), ylabel="rate")
    ax.legend()


def _curve(model: CoxProcess, ax: "Axes") -> None:
    x = np.linspace(model.domain.bounds.lower[0], model.domain.bounds.upper[0], 1000)
    low, high = model.predict_intensity_quantiles(x, [0.05, 0.95]).numpy()[..., 0]
    (line,) = ax.plot(x, model.predict_intensity(x).numpy()[:, 0], label="mean")
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.25, lw=0, label="90% band")
    if len(model.events) <= _MOST_EVENTS_SHOWN:
        rug = np.full(len(model.events), 0.02)
        ax.plot(model.events[:, 0], rug, "k|", alpha=0.5, transform=ax.get_xaxis_transform())
    ax.set(xlim=x[[0, -1]], ylim=(0, None), ylabel="rate")
    ax.legend()


def _map(model: CoxProcess, ax: "Axes") -> None:
    from matplotlib.colors import PowerNorm

    domain, box = model.domain, model.domain.bounds
    cells = Cells(Measure(domain), _SHAPES.get(domain.dim, (24, 24, *[2] * (domain.dim - 2))))
    masses = cells.spread(cells.masses)
    counts = cells.spread(cells.masses * model.predict_intensity(cells.centres).numpy()[:, 0])
    others = tuple(range(2, domain.dim))
    rate = np.ma.divide(counts.sum(axis=others), masses.sum(axis=others))
    # Axes of very different lengths are unlikely to share a unit.
    first = domain._parts()[0][1]
    aspect: Any = "equal" if first.dim > 1 and 0.2 < np.divide(*box.extent[:2]) < 5 else "auto"
    norm = PowerNorm(0.5, vmin=0)

    if cells.edges[0] is None or cells.edges[1] is None:
        x, y = np.zeros((2, *rate.shape))
        index = np.nonzero(cells.kept)[:2]
        x[index], y[index] = cells.centres[:, :2].T
        image: Any = ax.scatter(x, y, c=rate, norm=norm)
    else:
        extent = (box.lower[0], box.upper[0], box.lower[1], box.upper[1])
        image = ax.imshow(rate.T, origin="lower", extent=extent, norm=norm)
        if len(model.events) <= _MOST_EVENTS_SHOWN:
            ax.scatter(model.events[:, 0], model.events[:, 1], s=2, c="white", alpha=0.6, lw=0)
    if isinstance(first, Polygon):
        for ring in first._rings():
            ax.plot(*ring.T, "k", lw=0.6)
    ax.set_aspect(aspect)
    label = "rate" if domain.dim == 2 else "rate, averaged over the other axes"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def plot_intensity(model: CoxProcess, *, ax: "Axes | None" = None) -> "Axes":
    """
    Draw the mean rate: in 1-D a curve with its 90% band, otherwise a map of the first two axes.

    The map is blank outside the domain. Up to 2,000 events are drawn too.

    :param ax: the axes to draw on. By default those of a new figure.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    if model.domain.dim > 1:
        _map(model, ax)
    elif isinstance(model.domain, Sites):
        _bars(model, model.domain, ax)
    else:
        _curve(model, ax)
    return ax
