"""Drawing on a domain of one axis."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import Array
from ..domains import Domain, Sites
from ..posteriors.base import RatePosterior
from ._canvas import MOST_EVENTS_SHOWN, label_axis, literal

Predict = Callable[[Array], Any]


def _along(domain: Domain) -> Array:
    if isinstance(domain, Sites):
        return domain.locations[:, 0]
    return np.linspace(domain.bounds.lower[0], domain.bounds.upper[0], 1000)


def band(model: RatePosterior, ax: Axes, name: Any = None) -> None:
    """The mean with its band and a rug of events, or with intervals on sites."""
    x, on_sites = _along(model.domain), isinstance(model.domain, Sites)
    low, high = model.predict_intensity_quantiles(x, [0.05, 0.95]).numpy()[..., 0]
    mean, is_alone = model.predict_intensity(x).numpy()[:, 0], name is None
    (line,) = ax.plot(
        x, mean, "o" if on_sites else "-", label="mean" if is_alone else literal(name)
    )
    colour = line.get_color()
    if on_sites:
        ax.vlines(x, low, high, color=colour, alpha=0.5, label="90% interval" * is_alone)
        return
    ax.fill_between(x, low, high, color=colour, alpha=0.25, lw=0, label="90% band" * is_alone)
    if model.pattern.has_events:
        # Of more events than a rug can show, every so many in their order keep its density.
        rug = np.sort(model.events[:, 0])[:: 1 + len(model.events) // (MOST_EVENTS_SHOWN + 1)]
        ax.plot(
            rug,
            np.full(len(rug), 0.02),
            "|",
            color="k" if is_alone else colour,
            alpha=float(np.clip(200 / max(len(rug), 1), 0.1, 0.5)),
            transform=ax.get_xaxis_transform(),
        )


def lines(domain: Domain, predict: Predict, names: Sequence[Any], ax: Axes) -> None:
    """One for each column of a prediction."""
    x, style = _along(domain), "o" if isinstance(domain, Sites) else "-"
    for values, name in zip(np.transpose(predict(x[:, None])), names, strict=True):
        ax.plot(x, values, style, label=literal(name))


def finish(domain: Domain, ax: Axes, label: str) -> None:
    """The limits, the labels and any legend."""
    if not isinstance(domain, Sites):
        ax.set_xlim(domain.bounds.lower[0], domain.bounds.upper[0])
    ax.set(ylim=(0, None), ylabel=label)
    label_axis(ax.xaxis, domain.axes[0])
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
