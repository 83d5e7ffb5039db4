"""Pictures of a rate."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from .._core.checks import Array, ArrayLike, as_count, as_number
from ..evaluation.arguments import as_posterior
from ..posteriors.base import RatePosterior
from ._canvas import (
    BAND,
    MAX_PANELS,
    add_colour_bar,
    add_panels,
    add_shared_colour_bar,
    as_axes,
    rate_label,
)
from ._curves import Predict, draw_band, draw_curves, finish_axes
from ._maps import Maps, as_coordinate, as_coordinates, as_fixed_axes, root_scale

_MAX_CURVES = 10
_DEFAULT_NUM_SLICES = 6


def plot_intensity(
    model: RatePosterior, *, at: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """
    Draw the mean rate: in 1-D a curve with its 90% band, otherwise a map of the first two axes.

    The map is blank outside the domain. Up to 2,000 events are drawn too. Of many types it shows
    the total, or in 1-D a curve for each of up to 10; for one, pass `model.of_type(name)`.

    This draws a model as it starts, before `fit`:

    >>> coal = gc.datasets.coal_mining()
    >>> model = gc.models.VBPP(coal.events, coal.domain, num_frequencies=5)
    >>> ax = gc.plotting.plot_intensity(model)
    >>> ax.figure.savefig("rate.png")

    :param at: a number or a date on each further axis. By default they are averaged over.
    :param ax: the axes to draw on. By default those of a new figure.
    :returns: the axes.
    """
    domain = as_posterior(model).domain
    fixed = {} if at is None else as_fixed_axes(domain, at)
    total = functools.partial(_total_rate, model)
    if domain.dim > 1:
        maps = Maps(model, total, model.pattern.num_types, fixed)
        ax = as_axes(ax)
        image = maps.draw(0, ax, model.events, norm=root_scale())
        add_colour_bar(image, ax, maps.label(_total_label(model)))
        return ax
    ax = as_axes(ax)
    if model.pattern.num_types > _MAX_CURVES:
        draw_curves(domain, total, ["all types"], ax, rate_label(model))
        return ax
    for one_type, name in zip(model.by_type(), model.pattern.type_names or [None], strict=True):
        draw_band(one_type, ax, name)
    finish_axes(domain, ax, rate_label(model))
    return ax


def plot_uncertainty(
    model: RatePosterior,
    *,
    relative: bool = False,
    at: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """
    Draw the width of the rate's 90% band, for a model of one type.

    :param relative: divide it by the mean rate.
    :param at: a number or a date on each axis after the first two. By default their middles.
    :param ax: the axes to draw on. By default those of a new figure.
    :returns: the axes.
    """
    model = as_posterior(model)

    def width(X: Array) -> tf.Tensor:
        low, high = model.predict_intensity_quantiles(X, BAND)
        return (high - low) / (model.predict_intensity(X) if relative else 1)

    if relative:
        label = "width of the 90% band, over the mean rate"
        return _plot_function(model, width, label, at, ax, cmap="magma", vmin=0)
    label = rate_label(model, "width of the 90% band, in events")
    return _plot_function(model, width, label, at, ax, cmap="magma", norm=root_scale())


def plot_exceedance(
    model: RatePosterior, threshold: float, *, at: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """
    Draw the posterior probability that the rate is above a threshold, for a model of one type.

    :param threshold: a rate, in the units of `predict_intensity`.
    :param at: a number or a date on each axis after the first two. By default their middles.
    :param ax: the axes to draw on. By default those of a new figure.
    :returns: the axes.
    """
    threshold = as_number(threshold, "threshold")
    label = rate_label(as_posterior(model), f"probability of more than {threshold:.4g} events")
    predict = functools.partial(model.predict_exceedance, threshold=threshold)
    return _plot_function(model, predict, label, at, ax, cmap="YlOrRd", vmin=0, vmax=1)


def plot_slices(
    model: RatePosterior,
    at: ArrayLike | None = None,
    *,
    axis: int | None = None,
    figure: FigureBase | None = None,
) -> Figure:
    """
    Draw maps of the mean rate at several times, on one scale of colours.

    :param at: up to 24 numbers or dates. By default six, evenly spaced.
    :param axis: the axis of the times, from 2 on. By default the last. Others are averaged over.
    :param figure: an empty figure or subfigure to draw on. By default a new one.
    :returns: the figure.
    """
    domain = as_posterior(model).domain
    axis = domain.dim - 1 if axis is None else as_count(axis, "axis")
    if not 2 <= axis < domain.dim:
        raise ValueError(
            f"Slices are maps of axes 0 and 1 along a later `axis`, and the domain has "
            f"{domain.dim} axes. Choose one of those, or use plot_intensity."
        )
    if at is None:
        box = domain.bounds
        shares = (np.arange(_DEFAULT_NUM_SLICES) + 0.5) / _DEFAULT_NUM_SLICES
        at = box.lower[axis] + box.extent[axis] * shares
        if domain.axes[axis].origin and box.extent[axis] > 12:
            # Whole days make shorter titles.
            at = np.floor(at)
    times = [as_coordinate(domain, axis, value) for value in as_coordinates(at)]
    if not 0 < len(times) <= MAX_PANELS:
        raise ValueError(f"`at` must hold 1 to {MAX_PANELS} times, not {len(times)}.")

    total = functools.partial(_total_rate, model)
    num_types = model.pattern.num_types
    slices = [Maps(model, total, num_types, {axis: time}, fineness=0.5) for time in times]
    norm = root_scale(max(maps.images[0].max() for maps in slices))
    figure, panels = add_panels(len(slices), figure)
    for maps, ax in zip(slices, panels, strict=True):
        image = maps.draw(0, ax, norm=norm)
        ax.label_outer()
    add_shared_colour_bar(image, figure, panels, maps.label(_total_label(model)))
    return figure


def _total_rate(model: RatePosterior, X: Array) -> tf.Tensor:
    """Return the mean rate [N, 1] of all types together."""
    return tf.reduce_sum(model.predict_intensity(X), axis=1, keepdims=True)


def _total_label(model: RatePosterior) -> str:
    return rate_label(model, "events" if model.pattern.num_types == 1 else "events of all types")


def _plot_function(
    model: RatePosterior,
    predict: Predict,
    label: str,
    at: ArrayLike | None,
    ax: Axes | None,
    **style: Any,
) -> Axes:
    """Draw one function of a type's posterior: as a curve, or as a map with later axes fixed."""
    if model.pattern.num_types > 1:
        raise ValueError("`model` has many types. Choose one with model.of_type(name).")
    domain = model.domain
    middle = (domain.bounds.lower + domain.bounds.upper) / 2
    fixed = as_fixed_axes(domain, middle[2:] if at is None else at)
    if domain.dim == 1:
        ax = as_axes(ax)
        draw_curves(domain, predict, [""], ax, label)
        return ax
    maps = Maps(model, predict, 1, fixed, fineness=1.0 if model.has_cheap_quantiles else 0.5)
    ax = as_axes(ax)
    add_colour_bar(maps.draw(0, ax, **style), ax, label)
    return ax
