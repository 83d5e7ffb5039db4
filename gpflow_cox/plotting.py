"""Pictures of a model."""

from typing import TYPE_CHECKING

import numpy as np

from .domains._grids import cartesian, cell_centres
from .models import CoxProcess

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["plot_intensity"]

_MOST_EVENTS_SHOWN = 2000
# Cells on each of the first two axes and on each of the others, by dimension.
_SHAPES = {2: (200, 200), 3: (128, 128, 12), 4: (48, 48, 5, 5)}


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

    domain, shape = model.domain.bounds, _SHAPES[model.domain.dim]
    rate = model.predict_intensity(cartesian(cell_centres(domain, shape))).numpy()
    image = ax.imshow(
        rate.reshape(*shape[:2], -1).mean(axis=-1).T,
        origin="lower",
        extent=(domain.lower[0], domain.upper[0], domain.lower[1], domain.upper[1]),
        # Axes of very different lengths are unlikely to share a unit.
        aspect="equal" if 0.2 < domain.extent[0] / domain.extent[1] < 5 else "auto",
        norm=PowerNorm(0.5, vmin=0),
    )
    if len(model.events) <= _MOST_EVENTS_SHOWN:
        ax.scatter(model.events[:, 0], model.events[:, 1], s=2, c="white", alpha=0.6, lw=0)
    label = "rate" if domain.dim == 2 else "rate, averaged over the other axes"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.03, 0, 0.04, 1)), label=label)


def plot_intensity(model: CoxProcess, *, ax: "Axes | None" = None) -> "Axes":
    """
    Draw the mean rate: in 1-D a curve with its 90% band, otherwise a map of the first two axes.

    Up to 2,000 events are drawn too.

    :param ax: the axes to draw on. By default those of a new figure.
    """
    if ax is None:
        import matplotlib.pyplot as plt

        _, ax = plt.subplots(layout="constrained")
    (_curve if model.domain.dim == 1 else _map)(model, ax)
    return ax
