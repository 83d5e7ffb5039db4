"""Pictures of a rate."""

import functools
from typing import Any

import numpy as np
import tensorflow as tf
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.checks import Array, as_count, as_number
from ..evaluation.common import as_model
from ..posteriors.base import RatePosterior
from . import _curves
from ._canvas import MOST_PANELS, as_axes, colour_bar, panels, rate_label, wrapped
from ._maps import Maps, as_place, as_section, root_scale

_MOST_CURVES, _NUM_SLICES = 10, 6


def _total(model: RatePosterior, X: Array) -> tf.Tensor:
    return tf.reduce_sum(model.predict_intensity(X), axis=1, keepdims=True)


def _total_label(model: RatePosterior) -> str:
    return rate_label(model, "events" if model.pattern.num_types == 1 else "events of all types")


def plot_intensity(model: RatePosterior, *, at: Any = None, ax: Axes | None = None) -> Axes:
    """
    Draw the mean rate: in 1-D a curve with its 90% band, otherwise a map of the first two axes.

    The map is blank outside the domain. Up to 2,000 events are drawn too. Of many types it shows
    the total, or in 1-D a curve for each of up to 10; for one, pass `model.of_type(name)`.

    :param at: a number or a date on each further axis. By default they are averaged over.
    :param ax: the axes to draw on. By default those of a new figure.
    """
    fixed, total = (
        as_section(as_model(model).domain, at, required=False),
        functools.partial(_total, model),
    )
    if model.domain.dim > 1:
        maps, ax = Maps(model, total, model.pattern.num_types, fixed), as_axes(ax)
        image = maps.draw(maps.images[0], ax, model.events, norm=root_scale())
        colour_bar(image, ax, maps.label(_total_label(model)))
        return ax
    ax = as_axes(ax)
    if model.pattern.types is None:
        _curves.band(model, ax)
    elif model.pattern.num_types <= _MOST_CURVES:
        for name, one_type in zip(model.pattern.type_names, model.by_type(), strict=True):
            _curves.band(one_type, ax, name)
    else:
        _curves.lines(model.domain, total, ["all types"], ax)
    _curves.finish(model.domain, ax, rate_label(model))
    return ax


def _of_one_type(
    model: RatePosterior, predict: _curves.Predict, label: str, at: Any, ax: Any, **style: Any
) -> Axes:
    if model.pattern.num_types > 1:
        raise ValueError("`model` has many types. Choose one with model.of_type(name).")
    fixed = as_section(model.domain, at, required=True)
    if model.domain.dim == 1:
        _curves.lines(model.domain, predict, [""], ax := as_axes(ax))
        _curves.finish(model.domain, ax, label)
        return ax
    maps = Maps(model, predict, 1, fixed, share=1.0 if model.has_cheap_quantiles else 0.5)
    ax = as_axes(ax)
    colour_bar(maps.draw(maps.images[0], ax, **style), ax, label)
    return ax


def plot_uncertainty(
    model: RatePosterior, *, relative: bool = False, at: Any = None, ax: Axes | None = None
) -> Axes:
    """
    Draw the width of the rate's 90% band.

    :param relative: divide it by the mean rate.
    :param at: a number or a date on each axis after the first two. By default their middles.
    """

    def width(X: Array) -> tf.Tensor:
        low, high = model.predict_intensity_quantiles(X, [0.05, 0.95])
        return (high - low) / (model.predict_intensity(X) if relative else 1)

    label = "over the mean rate" if relative else rate_label(as_model(model), "in events")
    style = {"cmap": "magma"} | ({"vmin": 0} if relative else {"norm": root_scale()})
    return _of_one_type(as_model(model), width, f"width of the 90% band, {label}", at, ax, **style)


def plot_exceedance(
    model: RatePosterior, threshold: float, *, at: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw the probability that the rate is above `threshold`. `at` is as for the uncertainty."""
    threshold = as_number(threshold, "threshold")
    label = rate_label(as_model(model), f"probability of more than {threshold:.4g} events")
    predict = functools.partial(model.predict_exceedance, threshold=threshold)
    return _of_one_type(model, predict, label, at, ax, cmap="YlOrRd", vmin=0, vmax=1)


def plot_slices(
    model: RatePosterior, at: Any = None, *, axis: int | None = None, figure: Any = None
) -> Figure:
    """
    Draw maps of the mean rate at several times, on one scale of colours.

    :param at: up to 24 numbers or dates. By default six, evenly spaced.
    :param axis: that of the times, from 2 on. By default the last. Any others are averaged over.
    :param figure: an empty figure or subfigure to draw on. By default a new one.
    """
    domain, box = as_model(model).domain, model.domain.bounds
    index = domain.dim - 1 if axis is None else as_count(axis, "axis")
    if not 2 <= index < domain.dim:
        raise ValueError(
            f"Slices are maps of axes 0 and 1 along a later `axis`, and the domain has "
            f"{domain.dim} axes. Choose one of those, or use plot_intensity."
        )
    if at is None:
        shares = (np.arange(_NUM_SLICES) + 0.5) / _NUM_SLICES
        at = box.lower[index] + box.extent[index] * shares
        at = np.floor(at) if domain.axes[index].origin and box.extent[index] > 12 else at
    places = [as_place(domain, index, own, "at") for own in (at if np.ndim(at) else [at])]
    if not 0 < len(places) <= MOST_PANELS:
        raise ValueError(f"`at` must hold 1 to {MOST_PANELS} times, not {len(places)}.")
    total = functools.partial(_total, model)
    slices = [Maps(model, total, model.pattern.num_types, {index: x}, share=0.5) for x in places]
    norm = root_scale(max(maps.images[0].max() for maps in slices))
    figure, axes = panels(len(slices), figure)
    for maps, ax in zip(slices, axes, strict=True):
        image = maps.draw(maps.images[0], ax, norm=norm)
        ax.label_outer()
    figure.colorbar(image, ax=axes, label=wrapped(maps.label(_total_label(model))), shrink=0.8)
    return figure
