"""What the check of a fit has found, in words."""

import math

from ..domains.axes import Axis
from ..domains.base import Domain
from ..domains.sites import site_parts
from ..domains.wording import place, place_on_earth
from .misfits import Misfit

# The units in which a short time is told, each with its length in days.
_TIME_UNITS = {"days": 1.0, "hours": 1 / 24, "minutes": 1 / 1440, "seconds": 1 / 86_400}


def describe_total(observed: float, expected: float, whose: str) -> str:
    """
    Return a sentence on an expected total that is far off.

    :param whose: what follows the word "events", such as " of type 'oak'".
    """
    amount = _count(expected) if math.isfinite(expected) else "no finite number of"
    return f"The fitted rate expects {amount} events{whose} in all, but there are {observed:,.0f}."


def describe(misfit: Misfit, domain: Domain, whose: str) -> str:
    """Return sentences that say where a misfit is, at what scale, and how large."""
    where = _where(misfit, domain)
    observed = f"{misfit.observed:,.0f}"
    expected = _count(misfit.expected)
    clustering = misfit.clustering
    if clustering is None:
        text = (
            f"The fitted rate misses a {'gap' if misfit.is_gap else 'peak'}: there are {observed} "
            f"events{whose} at {where}, where it expects {expected}."
        )
    else:
        ranges = [
            _interval(domain.axes[axis], *clustering.ends[:, axis])
            for axis in _continuous_axes(misfit)
        ]
        mostly = f", mostly at {', '.join(ranges)}" if ranges else ""
        text = (
            f"The fitted rate misses structure {_scale(misfit, domain)}{mostly}. At that scale the "
            f"events{whose} have {_count(clustering.observed)} neighbours each, where it expects "
            f"{_count(clustering.expected)}. The worst place is {where}, with {observed} events "
            f"for an expected {expected}."
        )
    if not misfit.is_tied:
        return text
    steps = [
        f"{_length(axis, step)} in {axis.name}"
        for axis, step in zip(domain.axes, misfit.steps, strict=True)
        if step
    ]
    if steps:
        return f"The coordinates are rounded to {' and '.join(steps)}, but taken as exact. {text}"
    return f"Many events have the very same coordinates. {text}"


def _count(value: float) -> str:
    """Return an expected count to a few digits."""
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _unit(axis: Axis) -> str:
    """Return what follows a number on an axis, such as " km" or " (100 m)"."""
    if axis.unit in ("", axis.name):
        return ""
    return f" ({axis.unit})" if axis.unit[0].isdigit() else f" {axis.unit}"


def _length(axis: Axis, length: float) -> str:
    """Return a length along an axis with its unit."""
    if not axis.is_time:
        return f"{length:.3g}{_unit(axis)}"
    days = length / 24 if axis.cycle == "day" else length
    unit = next((unit for unit, size in _TIME_UNITS.items() if days >= 2 * size), "seconds")
    return f"{days / _TIME_UNITS[unit]:.3g} {unit}"


def _continuous_axes(misfit: Misfit) -> list[int]:
    """Return the axes along which the misfit's region is an interval within the window."""
    of_sites = [range(axes.start, axes.stop) for axes, _ in site_parts(misfit.region)]
    return sorted(set(misfit.axes).difference(*of_sites))


def _scale(misfit: Misfit, domain: Domain) -> str:
    """Return the size of the misfit's boxes."""
    extent = misfit.region.bounds.extent
    lengths = [
        f"{_length(domain.axes[axis], extent[axis])} in {domain.axes[axis].name}"
        for axis in _continuous_axes(misfit)
    ]
    return f"within about {' by '.join(lengths)}" if lengths else "from site to site"


def _where(misfit: Misfit, domain: Domain) -> str:
    """Return the misfit's region, such as "x 3 to 4 km, y 0 to 1 km"."""
    pieces = [
        f"the site {sites.locations[0].tolist()}"
        for axes, sites in site_parts(misfit.region)
        if axes.start in misfit.axes
    ]
    box = misfit.region.bounds
    for axis in _continuous_axes(misfit):
        pieces.append(_interval(domain.axes[axis], box.lower[axis], box.upper[axis]))
    text = ", ".join(pieces)
    # The km of our own maps mean nothing to a reader.
    if domain.axes[0].projection and {0, 1} <= set(misfit.axes):
        text += f" (near {place_on_earth(domain, (box.lower + box.upper)[:2] / 2)})"
    return text


def _interval(axis: Axis, low: float, high: float) -> str:
    """Return an interval on an axis, such as "x 3 to 4 km"."""
    if axis.is_time or low == high:
        return f"{axis.name} {' to '.join(dict.fromkeys([place(axis, low), place(axis, high)]))}"
    # Coordinates such as UTM metres need all the digits that tell the two ends apart.
    decimals = max(1 - math.floor(math.log10(high - low)), 0)
    return f"{axis.name} {low:.{decimals}f} to {high:.{decimals}f}{_unit(axis)}"
