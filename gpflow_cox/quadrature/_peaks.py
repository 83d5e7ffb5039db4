"""Finding the peaks of an integrand that is too narrow for points from the prior to see."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize

from .._core.checks import Array
from ._frames import Frame

_LogDensity = Callable[[Array], float]

_LEVEL = 0.3  # In nats: a climb ends when its latest values lie this close together.
_MOST_STEPS = 25  # Of a climb, for each axis.
_MOST_REFITS, _MOST_TRIES = 6, 8
_DROPS = 0.1, 3.0  # In nats: a curvature is read from a step that loses this much.
_SAME = 3.0  # Standard deviations.


class Peak(NamedTuple):
    """Laplace's approximation."""

    frame: Frame
    height: float

    @property
    def log_mass(self) -> float:
        """Up to a constant."""
        return self.height + self.frame.log_volume

    def holds(self, z: Array) -> bool:
        return bool(np.mean(self.frame.inward(z) ** 2) * len(z) ** 0.5 < _SAME**2)


def _climb(density: _LogDensity, start: Array, radius: float, known: Sequence[Peak]) -> Array:
    values: list[float] = []

    def loss(z: Array) -> float:
        value = density(z)
        # A quadratic model cannot pass through −inf.
        values.append(value if value > -math.inf else min(values) - 1)
        return -values[-1]

    def check(intermediate_result: Any) -> None:
        latest = values[-(len(start) + 2) :]
        is_level = len(values) > 2 * len(start) + 1 and max(values) - min(latest) < _LEVEL
        if is_level or any(peak.holds(intermediate_result.x) for peak in known):
            raise StopIteration

    options = {
        "initial_tr_radius": radius,
        "final_tr_radius": 1e-12,
        "maxfev": _MOST_STEPS * (len(start) + 1),
    }
    return scipy.optimize.minimize(loss, start, method="COBYQA", callback=check, options=options).x


def _probe(density: _LogDensity, centre: Array, step: Array) -> tuple[Array, float, float]:
    """A step of about a standard deviation along this one, with the gains forward and back."""
    height = density(centre)
    for _ in range(_MOST_TRIES):
        gains = np.array([density(centre + step), density(centre - step)]) - height
        # At the edge of the integrand's support only one side says anything.
        drop = -np.mean(gains) if np.isfinite(gains).all() else abs(gains.max())
        factor = float(np.clip(math.sqrt(0.5 / max(drop, 1e-9)), 0.03, 5))
        factor = min(factor, 1 / float(np.linalg.norm(step)))
        if _DROPS[0] < drop < _DROPS[1] or 0.7 < factor < 1.4:
            break
        step = step * factor
    if not np.isfinite(gains).all():
        return step, -min(drop, _DROPS[1]), -min(drop, _DROPS[1])
    return step, gains[0], gains[1]


class _Newton(NamedTuple):
    """
    :ivar gain: of the step to the frame's centre.
    :ivar predicted_decrease: what the quadratic expected of it.
    :ivar is_resolved: whether the steps were long enough to see the least curvature.
    """

    frame: Frame
    gain: float
    predicted_decrease: float
    is_resolved: bool


def _refit(density: _LogDensity, frame: Frame) -> _Newton:
    """A step of Newton's method, by finite differences along the frame's axes."""
    centre, height, dim = frame.centre, density(frame.centre), len(frame.centre)
    steps, forward, back = map(
        np.array, zip(*(_probe(density, centre, step) for step in frame.root.T), strict=True)
    )
    precision = np.diag(-forward - back)
    for i, j in combinations(range(dim), 2):
        gain = density(centre + steps[i] + steps[j]) - height
        if gain > -math.inf:
            precision[i, j] = precision[j, i] = forward[i] + forward[j] - gain
    values, vectors = np.linalg.eigh(precision)
    root = vectors / np.sqrt(np.maximum(np.abs(values), 0.02))
    move = root @ root.T @ (forward - back) / 2
    tried = [centre, *(centre + steps), *(centre - steps)]
    tried += [centre + share * move @ steps for share in (1, 0.3)]
    best = max(tried, key=density)
    new = Frame.standard(dim).moved(best, steps.T @ root)
    # A likelihood seldom makes the posterior wider than the prior.
    new = new._replace(scales=np.minimum(new.scales, 1.0))
    return _Newton(new, density(best) - height, move @ (forward - back) / 4, values.min() > 0.1)


def _leads_to(density: _LogDensity, start: Array, peak: Peak) -> bool:
    """Whether no valley lies on the straight way there."""
    way = [start, *(start + share * (peak.frame.centre - start) for share in (0.25, 0.5, 0.75))]
    return bool(np.all(np.diff([*map(density, way), peak.height]) > 0))


def find_peak(density: _LogDensity, start: Array, known: Sequence[Peak]) -> Peak | None:
    """
    The peak above a start with a finite density, unless that is one of those `known`.

    It is deterministic, so with the values remembered an interrupted search is replayed for free.
    """
    if any(_leads_to(density, start, peak) for peak in known):
        return None
    frame, has_climbed = Frame.standard(len(start))._replace(centre=start), False
    for _ in range(_MOST_REFITS):
        frame, gain, predicted_decrease, is_resolved = _refit(density, frame)
        is_near = gain < 0.5 + len(start) / 4
        # Newton's method is the quicker for as long as it keeps its promises.
        if not (is_near or has_climbed or abs(gain / max(predicted_decrease, 1e-9) - 1) < 0.1):
            top = _climb(density, frame.centre, 0.5, known)
            frame, has_climbed = frame._replace(centre=top), True
        if any(peak.holds(frame.centre) for peak in known):
            return None
        if is_near and is_resolved:
            break
    return Peak(frame, density(frame.centre))
