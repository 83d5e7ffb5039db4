"""Making and splitting patterns by thinning."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._core.checks import Array, as_count, as_floats, as_number, as_rng
from ..domains import Domain
from ..domains.base import as_domain
from ..domains.cells import Cells, fitting_shape
from ..domains.measure import Measure, as_measure
from ..patterns.per_type import Types

_CELLS, _MARGIN = 2**14, 1.25
_COARSE_CELLS = 2**10
_MOST_ATTEMPTS = 8


def evaluate_rate(function: Callable[[Array], Any], X: Array, name: str) -> Array:
    """A user's rate at points [N, D], checked, as [N]."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function from points [N, D] to rates [N].")
    if not len(X):
        return np.zeros(0)
    rates = as_floats(function(X), name)
    if rates.shape not in ((), (len(X),), (len(X), 1)):
        raise ValueError(
            f"`{name}` returned shape {list(rates.shape)} for points of shape {list(X.shape)}. It "
            "must return one rate for each row."
        )
    rates = np.broadcast_to(rates.ravel(), len(X))
    if (bad := np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)))).size:
        raise ValueError(
            f"`{name}` is {rates[bad[0]]} at {X[bad[0]].tolist()}. A rate must be finite and at "
            "least 0 all over the domain."
        )
    return rates


def _grid(measure: Measure, size: int) -> Cells:
    return Cells(measure, fitting_shape(measure, np.full(measure.domain.dim, float(size)), size))


def simulate(
    intensity: Callable[[Array], Any],
    domain: Domain,
    *,
    max_rate: float | None = None,
    exposure: Any = None,
    num_observations: int = 1,
    seed: Any = None,
) -> Array:
    """
    The events [N, D] of a Poisson process, by thinning.

    :param intensity: takes points [N, D] of the domain to rates [N] or [N, 1].
    :param max_rate: a rate that it never exceeds. By default one is found at about 16,000 points
        and raised if a candidate exceeds it, which can miss a peak narrower than their spacing.
    :param exposure: multiplies the rate, as in the models.
    :param num_observations: how many independent patterns to pool.
    """
    measure, rng = as_measure(as_domain(domain, "domain"), exposure), as_rng(seed)
    repeats = as_count(num_observations, "num_observations")
    # Candidates are drawn only in the cells that the domain reaches.
    cells = _grid(measure, _COARSE_CELLS if measure.uneven_axes() else 1)
    if max_rate is None:
        probes = cells.scatter(_CELLS / measure.mass, rng)
        most = _MARGIN * evaluate_rate(intensity, probes, "intensity").max(initial=0)
    else:
        most = as_number(max_rate, "max_rate", positive=True)
    for _ in range(_MOST_ATTEMPTS):
        points = cells.scatter(repeats * most, rng)
        rates = evaluate_rate(intensity, points, "intensity")
        if np.all(rates <= most):
            return points[rng.uniform(0, most, len(points)) < rates]
        if max_rate is not None:
            break
        most = _MARGIN * rates.max()
    raise ValueError(
        f"`intensity` reaches {rates.max()} at {points[rates.argmax()].tolist()}, which is above "
        "the bound for thinning. Pass a `max_rate` that it never exceeds."
    )


def train_test_split(
    events: Any, test_fraction: float = 0.5, *, seed: Any = None
) -> tuple[Any, Any]:
    """
    Hold out each event with probability `test_fraction`. Returns the rest, then those held out.

    Given the rate the two are independent Poisson processes, and the second's rate over the
    first's is the `ratio` test_fraction / (1 − test_fraction). A DataFrame stays one. A dict of
    types, or a list of their arrays [N_p, D], gives two of the same.
    """
    if not 0 < as_number(test_fraction, "test_fraction") < 1:
        raise ValueError(f"`test_fraction` must lie strictly between 0 and 1; got {test_fraction}.")
    is_listed = isinstance(events, list | tuple) and any(np.ndim(own) > 1 for own in events[:1])
    if is_listed or isinstance(events, Mapping):
        types, rng = Types.of(events, "events"), as_rng(seed)
        entries = types.unpack(events, "events")
        halves = [train_test_split(own, test_fraction, seed=rng) for _, own in entries]
        return types.pack([a for a, _ in halves]), types.pack([b for _, b in halves])
    rows = events if hasattr(events, "iloc") else np.atleast_1d(as_floats(events, "events"))
    held = as_rng(seed).random(len(rows)) < test_fraction
    return rows[~held], rows[held]
