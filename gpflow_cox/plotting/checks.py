"""Pictures that show whether a fit can be trusted."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from .._core.checks import Array, ArrayLike
from ..domains.cells import Cells
from ..domains.measure import Measure
from ..evaluation import Residuals, residuals
from ..evaluation.arguments import as_estimate
from ..models.base import CoxProcess
from ..patterns.per_type import PerType
from ..posteriors.base import RateEstimate
from ._canvas import MAX_PANELS, add_panels, as_axes, label_axis
from ._colour_bars import Colouring
from ._maps import draw_map
from .colours import ColourScale

_RESIDUAL_LABEL = "(observed − expected) / √expected"
# The end of the scale of colours.
_MAX_RESIDUAL = 4


def plot_residuals(
    model: RateEstimate,
    events: ArrayLike | PerType | None = None,
    *,
    grid_shape: int | Sequence[int] | None = None,
    ratio: float = 1.0,
    ax: Axes | None = None,
) -> Axes:
    """
    Draw Pearson's residuals of the counts in cells: bars in 1-D, else a map of the first two axes.

    The counts are summed over any types and further axes. Under a good model nineteen in twenty
    lie within ±2, in no pattern. The other arguments are those of `evaluation.residuals`.

    :param ax: the axes to draw on. By default those of a new figure.
    :returns: the axes.
    """
    domain = as_estimate(model).domain
    if grid_shape is None:
        num_shown = min(domain.dim, 2)
        num_cells = int(np.clip((len(model.events) / 10) ** (1 / num_shown), 8, 64))
        grid_shape = [num_cells] * num_shown + [1] * (domain.dim - num_shown)
    result = residuals(model, events, grid_shape=grid_shape, ratio=ratio)
    by_type = list(result.values()) if isinstance(result, dict) else np.atleast_1d(result).tolist()
    pearson = _pooled_pearson(by_type)
    cells = Cells(Measure(domain), by_type[0].mask.shape)
    ax = as_axes(ax)
    if domain.dim > 1:
        scale = ColourScale(-_MAX_RESIDUAL, _MAX_RESIDUAL, is_log=False)
        colouring = Colouring(scale, "RdBu_r", _RESIDUAL_LABEL, extend="both")
        colouring.add_bar(draw_map(cells, pearson, ax, colouring), ax)
        return ax
    on_sites = cells.edges[0] is None
    bar_width = domain.bounds.extent[0] / len(pearson) * (0.2 if on_sites else 0.9)
    ax.bar(cells.centres[:, 0], pearson.filled(0), bar_width)
    for level in (-2, 0, 2):
        ax.axhline(level, color="k", lw=0.6, ls="--" if level else "-")
    label_axis(ax.xaxis, domain.axes[0])
    ax.set_ylabel(_RESIDUAL_LABEL)
    return ax


def _pooled_pearson(by_type: Sequence[Residuals]) -> np.ma.MaskedArray:
    """Return the residuals of counts summed over the types and the axes after the first two."""
    observed = np.zeros(by_type[0].mask.shape)
    expected = np.zeros_like(observed)
    for counts in by_type:
        observed[counts.mask] += counts.observed
        expected[counts.mask] += counts.expected
    later_axes = tuple(range(2, observed.ndim))
    expected = expected.sum(axis=later_axes)
    return np.ma.divide(observed.sum(axis=later_axes) - expected, np.sqrt(expected))


def plot_traces(
    model: CoxProcess, *, names: Sequence[str] | None = None, figure: FigureBase | None = None
) -> Figure:
    """
    Draw each sampled hyperparameter against the number of the draw, in a colour for each chain.

    :param model: a model that `fit` has sampled, such as a `VBPPMC`.
    :param names: some keys of `model.draws`, with up to 24 numbers in all. By default all but `V`.
    :param figure: an empty figure or subfigure to draw on. By default a new one.
    :returns: the figure.
    """
    if not isinstance(model, CoxProcess) or model.mcmc is None:
        raise TypeError(f"`model` must be sampled, as VBPPMC is, not a {type(model).__name__}.")
    draws = model.mcmc.draws
    if not draws[".V"].size:
        raise ValueError("`model` has no draws yet. Call gpflow_cox.fit first.")
    hyperparameters = [name for name in draws if name != ".V"]
    if names is None:
        names = hyperparameters
    elif isinstance(names, str):
        names = [names]
    traces = _scalar_traces(draws, names)
    if set(names) - set(draws) or not 0 < len(traces) <= MAX_PANELS:
        raise ValueError(
            f"Choose `names` from {hyperparameters}, with 1 to {MAX_PANELS} numbers in all."
        )
    figure, panels = add_panels(len(traces), figure)
    for ax, (title, chains) in zip(panels, traces.items(), strict=True):
        ax.plot(chains.T, lw=0.6, alpha=0.8)
        ax.set(xlabel="draw", yscale="log" if 0 < 30 * chains.min() < chains.max() else "linear")
        ax.set_title(title, fontsize="medium")
    return figure


def _scalar_traces(draws: dict[str, Array], names: Sequence[str]) -> dict[str, Array]:
    """Return the draws [chains, samples] of each number in the named parameters, by its title."""
    traces = {}
    for name in names:
        if name in draws:
            for index in np.ndindex(draws[name].shape[2:]):
                subscript = str(list(index)) if index else ""
                traces[name.lstrip(".") + subscript] = draws[name][(..., *index)]
    return traces
