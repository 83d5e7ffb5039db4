"""Pictures of a rate."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from .._core.checks import Array, ArrayLike, as_count, as_number
from ..domains.wording import shown_unit
from ..evaluation.arguments import as_posterior
from ..evaluation.pixels import Predict
from ..posteriors.base import RatePosterior
from ._canvas import BAND, MAX_PANELS, add_panels, as_axes, map_size, rate_label, starts_last_row
from ._colour_bars import Colouring, rate_colouring
from ._curves import draw_band, draw_curves, draw_total, finish_axes
from ._frame import Frame
from ._maps import Maps, as_coordinate, as_coordinates, as_fixed_axes, draw_lone_events
from .colours import PROBABILITY_COLOURS, UNCERTAINTY_COLOURS, ColourScale, plain_number

_MAX_CURVES = 10
_DEFAULT_NUM_SLICES = 6
# The share of a picture's budget for all its slices, which are small.
_SHARE_FOR_SLICES = 0.25


def plot_intensity(
    model: RatePosterior, *, at: ArrayLike | None = None, ax: Axes | None = None
) -> Axes:
    """
    Draw the mean rate: in 1-D a curve with its 90% band, otherwise a map of the first two axes.

    The map is blank outside the domain. Of up to 2,000 events, those that are too sparse to hide
    the rate are drawn too. Of many types it shows the total, or in 1-D a curve for each of up to
    10; for one, pass `model.of_type(name)`.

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
    if domain.dim > 1:
        maps = Maps(model, fixed)
        rate = maps.total()
        colouring = rate_colouring(model, [rate], _counted(model), maps.suffix())
        ax = as_axes(ax)
        colouring.add_bar(maps.draw(rate, ax, colouring), ax)
        if not fixed:
            draw_lone_events(domain, model.events, ax)
        return ax
    ax = as_axes(ax)
    if model.pattern.num_types > _MAX_CURVES:
        draw_total(model, ax)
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

    :param relative: divide it by the mean rate. The width itself is greatest where the rate is,
        whereas this shows where the rate is well known for its size.
    :param at: a number or a date on each axis after the first two. By default their middles.
    :param ax: the axes to draw on. By default those of a new figure.
    :returns: the axes.
    """
    model = as_posterior(model)

    def width(X: Array) -> tf.Tensor:
        low, high = model.predict_intensity_quantiles(X, BAND)
        return (high - low) / (model.predict_intensity(X) if relative else 1)

    quantity = "width of the 90% band, in events"
    label = "width of the 90% band, over the mean rate" if relative else rate_label(model, quantity)

    def colouring(values: Array) -> Colouring:
        if relative:
            scale = ColourScale(0.0, float(values.max()), is_log=False)
            return Colouring(scale, UNCERTAINTY_COLOURS, label)
        return rate_colouring(model, [values], quantity, colours=UNCERTAINTY_COLOURS)

    return _plot_function(model, width, label, colouring, at, ax)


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
    shown = plain_number(threshold * shown_unit(as_posterior(model).domain).factor, 4)
    label = rate_label(model, f"probability of more than {shown} events")
    colouring = Colouring(ColourScale(0.0, 1.0, is_log=False), PROBABILITY_COLOURS, label)
    predict = functools.partial(model.predict_exceedance, threshold=threshold)
    return _plot_function(model, predict, label, lambda _: colouring, at, ax)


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

    slices = [Maps(model, {axis: time}, share=_SHARE_FOR_SLICES / len(times)) for time in times]
    rates = [maps.total() for maps in slices]
    colouring = rate_colouring(model, rates, _counted(model), slices[0].suffix())
    figure, panels = add_panels(len(slices), figure, map_size(Frame(domain).ratio))
    for maps, rate, ax in zip(slices, rates, panels, strict=True):
        image = maps.draw(rate, ax, colouring, has_key=starts_last_row(ax))
        ax.label_outer()
    colouring.add_shared_bar(image, figure, panels)
    return figure


def _counted(model: RatePosterior) -> str:
    return "events" if model.pattern.num_types == 1 else "events of all types"


def _plot_function(
    model: RatePosterior,
    predict: Predict,
    label: str,
    colour: Callable[[Array], Colouring],
    at: ArrayLike | None,
    ax: Axes | None,
) -> Axes:
    """
    Draw one function of a type's posterior: as a curve, or as a map with later axes fixed.

    :param label: that of the curve.
    :param colour: takes the pixels of the map to their colouring.
    """
    if model.pattern.num_types > 1:
        raise ValueError("`model` has many types. Choose one with model.of_type(name).")
    domain = model.domain
    middle = (domain.bounds.lower + domain.bounds.upper) / 2
    fixed = as_fixed_axes(domain, middle[2:] if at is None else at)
    if domain.dim == 1:
        ax = as_axes(ax)
        draw_curves(domain, predict, [""], ax, label)
        return ax
    maps = Maps(model, fixed, is_for_band=True)
    (values,) = maps.images_of(predict)
    colouring = colour(values)
    ax = as_axes(ax)
    colouring.add_bar(maps.draw(values, ax, colouring), ax)
    return ax
