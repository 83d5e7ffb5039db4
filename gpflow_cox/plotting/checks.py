"""Pictures that show whether a fit can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..domains.cells import Cells
from ..domains.measure import Measure
from ..evaluation import Residuals, residuals
from ..evaluation.common import as_estimate
from ..models.base import CoxProcess
from ..posteriors.base import RateEstimate
from ._canvas import MOST_PANELS, as_axes, colour_bar, label_axis, panels
from ._maps import draw

_LABEL, _LARGEST = "(observed − expected) / √expected", 4


def _totals(parts: Sequence[Residuals], name: str) -> Any:
    """Over the types, and over the axes after the first two."""
    whole = np.zeros(parts[0].mask.shape)
    for part in parts:
        whole[part.mask] += getattr(part, name)
    return whole.sum(axis=tuple(range(2, whole.ndim)))


def plot_residuals(
    model: RateEstimate,
    events: Any = None,
    *,
    grid_shape: Any = None,
    ratio: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """
    Draw Pearson's residuals of the counts in cells: bars in 1-D, else a map of the first two axes.

    The counts are summed over any types and further axes. Under a good model nineteen in twenty
    lie within ±2, in no pattern. The arguments are those of `evaluation.residuals`.
    """
    domain = as_estimate(model).domain
    if grid_shape is None:
        shown = min(domain.dim, 2)
        count = int(np.clip((len(model.events) / 10) ** (1 / shown), 8, 64))
        grid_shape = [count] * shown + [1] * (domain.dim - shown)
    found = residuals(model, events, grid_shape=grid_shape, ratio=ratio)
    parts = [*found.values()] if isinstance(found, dict) else np.atleast_1d(found).tolist()
    observed, expected = (_totals(parts, name) for name in ("observed", "expected"))
    pearson = np.ma.divide(observed - expected, np.sqrt(expected))
    cells, ax = Cells(Measure(domain), parts[0].mask.shape), as_axes(ax)
    if domain.dim > 1:
        image = draw(cells, pearson, ax, cmap="RdBu_r", vmin=-_LARGEST, vmax=_LARGEST)
        colour_bar(image, ax, _LABEL, extend="both")
        return ax
    width = domain.bounds.extent[0] / len(pearson) * (0.2 if cells.edges[0] is None else 0.9)
    ax.bar(cells.centres[:, 0], pearson.filled(0), width)
    for level in (-2, 0, 2):
        ax.axhline(level, color="k", lw=0.6, ls="--" if level else "-")
    label_axis(ax.xaxis, domain.axes[0])
    ax.set_ylabel(_LABEL)
    return ax


def plot_traces(
    model: CoxProcess, *, names: Sequence[str] | None = None, figure: Any = None
) -> Figure:
    """
    Draw each sampled hyperparameter against the number of the draw, in a colour for each chain.

    :param names: some keys of `model.draws`, with up to 24 numbers in all. By default all but `V`.
    :param figure: an empty figure or subfigure to draw on. By default a new one.
    """
    if not isinstance(model, CoxProcess) or model.mcmc is None:
        raise TypeError(f"`model` must be sampled, as VBPPMC is, not a {type(model).__name__}.")
    draws = model.mcmc.draws
    if not draws[".V"].size:
        raise ValueError("`model` has no draws yet. Call gpflow_cox.fit first.")
    own = [name for name in draws if name != ".V"]
    names = own if names is None else [names] if isinstance(names, str) else names
    traces = {
        name.lstrip(".") + (str(list(index)) if index else ""): draws[name][(..., *index)]
        for name in names
        if name in draws
        for index in np.ndindex(draws[name].shape[2:])
    }
    if set(names) - set(draws) or not 0 < len(traces) <= MOST_PANELS:
        raise ValueError(f"Choose `names` from {own}, with 1 to {MOST_PANELS} numbers in all.")
    figure, axes = panels(len(traces), figure, height=2.6)
    for ax, (name, chains) in zip(axes, traces.items(), strict=True):
        ax.plot(chains.T, lw=0.6, alpha=0.8)
        ax.set(xlabel="draw", yscale="log" if 0 < 30 * chains.min() < chains.max() else "linear")
        ax.set_title(name, fontsize="medium")
    return figure
