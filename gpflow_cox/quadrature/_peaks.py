"""Finding the peaks of an integrand that is too narrow for points from the prior to see."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._core.checks import Array
from ._coordinates import Frame

# It takes a point z [D], and remembers its values, so that asking twice costs nothing.
_LogDensity = Callable[[Array], float]

_MAX_NEWTON_STEPS = 6
# A curvature is read from a finite difference that loses so many nats, found in a few tries.
_MIN_DROP = 0.1
_MAX_DROP = 3.0
_MAX_TRIES = 8
# A climb ends when its latest values lie within so many nats, or after so many steps for each axis.
_CLIMB_TOLERANCE = 0.3
_MAX_CLIMB_STEPS = 25
# A point within so many standard deviations of a peak belongs to it.
_PEAK_RADIUS = 3.0


class Peak(NamedTuple):
    """Laplace's approximation around a mode, at which the log density is `height`."""

    frame: Frame
    height: float

    @property
    def log_mass(self) -> float:
        """The logarithm of its integral, up to a constant."""
        return self.height + self.frame.log_volume

    def contains(self, z: Array) -> bool:
        """Return whether a point [D] is near enough to belong to the peak."""
        return bool(np.mean(self.frame.whiten(z) ** 2) * len(z) ** 0.5 < _PEAK_RADIUS**2)


def find_peak(log_density: _LogDensity, start: Array, known: Sequence[Peak]) -> Peak | None:
    """
    Return the peak above a start with a finite density, or None if it is one of those `known`.

    It is deterministic, so with the values remembered an interrupted search is replayed for free.
    """
    if any(_leads_to(log_density, start, peak) for peak in known):
        return None
    frame = Frame.standard(len(start))._replace(centre=start)
    has_climbed = False
    for _ in range(_MAX_NEWTON_STEPS):
        frame, gain, predicted_gain, is_resolved = _newton_step(log_density, frame)
        is_near = gain < 0.5 + len(start) / 4
        # Newton's method is the quicker for as long as its predictions hold.
        if not (is_near or has_climbed or abs(gain / max(predicted_gain, 1e-9) - 1) < 0.1):
            frame = frame._replace(centre=_climb(log_density, frame.centre, known))
            has_climbed = True
        if any(peak.contains(frame.centre) for peak in known):
            return None
        if is_near and is_resolved:
            break
    return Peak(frame, log_density(frame.centre))


def _leads_to(log_density: _LogDensity, start: Array, peak: Peak) -> bool:
    """Return whether no valley lies on the straight way from a start to a peak."""
    way = [start, *(start + share * (peak.frame.centre - start) for share in (0.25, 0.5, 0.75))]
    return bool(np.all(np.diff([*map(log_density, way), peak.height]) > 0))


class _NewtonStep(NamedTuple):
    """
    :ivar frame: the new centre, with the curvature that was measured.
    :ivar gain: the rise in the log density, beside the `predicted_gain` of the quadratic.
    :ivar is_resolved: whether the differences were long enough to see the least curvature.
    """

    frame: Frame
    gain: float
    predicted_gain: float
    is_resolved: bool


def _newton_step(log_density: _LogDensity, frame: Frame) -> _NewtonStep:
    """Take a step of Newton's method, by finite differences along the frame's axes."""
    centre = frame.centre
    height = log_density(centre)
    differences = [_central_difference(log_density, centre, axis) for axis in frame.root.T]
    steps, forward, back = map(np.array, zip(*differences, strict=True))
    # The precision and the move are in units of the steps.
    precision = np.diag(-forward - back)
    for i, j in combinations(range(len(centre)), 2):
        gain = log_density(centre + steps[i] + steps[j]) - height
        if gain > -math.inf:
            precision[i, j] = precision[j, i] = forward[i] + forward[j] - gain
    curvatures, axes = np.linalg.eigh(precision)
    root = axes / np.sqrt(np.maximum(np.abs(curvatures), 0.02))
    move = root @ root.T @ (forward - back) / 2

    trials = [centre, *(centre + steps), *(centre - steps)]
    trials += [centre + share * move @ steps for share in (1, 0.3)]
    best = max(trials, key=log_density)
    frame = Frame.standard(len(centre)).compose(best, steps.T @ root)
    # A likelihood seldom makes the posterior wider than the prior.
    frame = frame._replace(scales=np.minimum(frame.scales, 1.0))
    predicted_gain = move @ (forward - back) / 4
    return _NewtonStep(frame, log_density(best) - height, predicted_gain, curvatures.min() > 0.1)


def _central_difference(
    log_density: _LogDensity, centre: Array, step: Array
) -> tuple[Array, float, float]:
    """Return the step rescaled to about a standard deviation, and its gains forward and back."""
    height = log_density(centre)
    for _ in range(_MAX_TRIES):
        gains = np.array([log_density(centre + step), log_density(centre - step)]) - height
        # At the edge of the integrand's support only one side says anything.
        is_inside = np.isfinite(gains).all()
        drop = -np.mean(gains) if is_inside else abs(gains.max())
        factor = float(np.clip(math.sqrt(0.5 / max(drop, 1e-9)), 0.03, 5))
        factor = min(factor, 1 / float(np.linalg.norm(step)))
        if _MIN_DROP < drop < _MAX_DROP or 0.7 < factor < 1.4:
            break
        step = step * factor
    if is_inside:
        return step, gains[0], gains[1]
    gain = -min(drop, _MAX_DROP)
    return step, gain, gain


def _climb(log_density: _LogDensity, start: Array, known: Sequence[Peak]) -> Array:
    """Return where a search without derivatives levels off, or comes upon a known peak."""
    dim = len(start)
    values: list[float] = []

    def loss(z: Array) -> float:
        value = log_density(z)
        # A quadratic model cannot pass through −inf.
        values.append(value if value > -math.inf else min(values) - 1)
        return -values[-1]

    def stop_early(intermediate_result: scipy.optimize.OptimizeResult) -> None:
        spread = max(values) - min(values[-(dim + 2) :])
        is_level = len(values) > 2 * dim + 1 and spread < _CLIMB_TOLERANCE
        if is_level or any(peak.contains(intermediate_result.x) for peak in known):
            raise StopIteration

    options = {
        "initial_tr_radius": 0.5,
        "final_tr_radius": 1e-12,
        "maxfev": _MAX_CLIMB_STEPS * (dim + 1),
    }
    return scipy.optimize.minimize(
        loss, start, method="COBYQA", callback=stop_early, options=options
    ).x
