"""Drawing on a domain of one axis."""

from collections.abc import Hashable, Sequence

import numpy as np
from matplotlib.axes import Axes

from .._core.checks import Array
from ..domains import Domain, Sites
from ..evaluation.pixels import Predict
from ..posteriors.base import RatePosterior
from ._canvas import BAND, MAX_EVENTS_SHOWN, escape, label_axis, rate_label

_POINTS_PER_CURVE = 1000


def draw_band(model: RatePosterior, ax: Axes, type_name: Hashable | None = None) -> None:
    """
    Draw the mean rate with its band and a rug of events, or with intervals on sites.

    :param type_name: names this curve in the legend, if it is one of several.
    """
    x = _points_along(model.domain)
    on_sites = isinstance(model.domain, Sites)
    if model.has_cheap_quantiles and not on_sites:
        x = np.union1d(x, _fine_places(model))
    is_alone = type_name is None
    low, high = model.predict_intensity_quantiles(x, BAND).numpy()[..., 0]
    mean = model.predict_intensity(x).numpy()[:, 0]
    label = "mean" if is_alone else escape(type_name)
    (line,) = ax.plot(x, mean, "o" if on_sites else "-", label=label)
    colour = line.get_color()
    if on_sites:
        ax.vlines(x, low, high, color=colour, alpha=0.5, label="90% interval" if is_alone else "")
        return
    label = "90% band" if is_alone else ""
    ax.fill_between(x, low, high, color=colour, alpha=0.25, lw=0, label=label)
    if model.pattern.has_events:
        # Of more events than a rug can show, every so many in their order keep its density.
        stride = 1 + len(model.events) // (MAX_EVENTS_SHOWN + 1)
        rug = np.sort(model.events[:, 0])[::stride]
        ax.plot(
            rug,
            np.full(len(rug), 0.02),
            "|",
            color="k" if is_alone else colour,
            alpha=float(np.clip(200 / max(len(rug), 1), 0.1, 0.5)),
            transform=ax.get_xaxis_transform(),
        )


def draw_total(model: RatePosterior, ax: Axes) -> None:
    """Draw the mean rate of all types together, and finish the axes."""

    def total(X: Array) -> Array:
        return np.sum(model.predict_intensity(X), axis=1, keepdims=True)

    draw_curves(model.domain, total, ["all types"], ax, rate_label(model))


def draw_curves(
    domain: Domain, predict: Predict, names: Sequence[Hashable], ax: Axes, label: str
) -> None:
    """Draw a named curve for each column of a prediction, and finish the axes."""
    x = _points_along(domain)
    style = "o" if isinstance(domain, Sites) else "-"
    for values, name in zip(np.transpose(predict(x[:, None])), names, strict=True):
        ax.plot(x, values, style, label=escape(name))
    finish_axes(domain, ax, label)


def finish_axes(domain: Domain, ax: Axes, label: str) -> None:
    """Set the limits and the labels, with `label` on the vertical axis, and add any legend."""
    if not isinstance(domain, Sites):
        ax.set_xlim(domain.bounds.lower[0], domain.bounds.upper[0])
    ax.set(ylim=(0, None), ylabel=label)
    label_axis(ax.xaxis, domain.axes[0])
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend()


def _points_along(domain: Domain) -> Array:
    """Return the points [N] at which a curve is drawn."""
    if isinstance(domain, Sites):
        return domain.locations[:, 0]
    return np.linspace(domain.bounds.lower[0], domain.bounds.upper[0], _POINTS_PER_CURVE)


def _fine_places(model: RatePosterior) -> Array:
    """Return the centres of the model's cells that a curve would step over, as in a short burst."""
    cells = model.integration_cells(model.pattern.measure, _POINTS_PER_CURVE)
    (edges,) = cells.edges
    assert edges is not None
    is_fine = np.diff(edges)[cells.kept] < model.domain.bounds.extent[0] / _POINTS_PER_CURVE
    return cells.centres[is_fine, 0]
