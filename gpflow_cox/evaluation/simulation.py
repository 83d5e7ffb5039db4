"""Making and splitting patterns by thinning."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np

from .._core.checks import Array, ArrayLike, Seed, as_count, as_floats, as_number, as_rng
from ..domains import Domain
from ..domains.base import as_domain
from ..domains.cells import Cells, fitting_shape
from ..domains.exposure import Exposure
from ..domains.measure import as_measure
from ..patterns.per_type import PerType, Types

# Takes points [N, D] to rates [N] or [N, 1].
RateFunction: TypeAlias = Callable[[Array], ArrayLike]

# The default bound on a rate is a margin above its highest value at about so many random points.
_NUM_TRIAL_POINTS = 2**14
_BOUND_MARGIN = 1.25
# How often to thin, with the bound raised each time that a candidate exceeds it.
_MAX_ATTEMPTS = 8
# The cells that cover an uneven domain. Candidates are drawn only in those that it reaches.
_MAX_COVERING_CELLS = 2**10


def simulate(
    intensity: RateFunction,
    domain: Domain,
    *,
    max_rate: float | None = None,
    exposure: Exposure = None,
    num_observations: int = 1,
    seed: Seed = None,
) -> Array:
    """
    Simulate a Poisson process with a known rate, by thinning.

    A rate of 20x on [0, 10] gives about 1,000 events, at a mean of 20/3:

    >>> events = gc.evaluation.simulate(lambda X: 20 * X[:, 0], gc.Box(0, 10), seed=0)
    >>> round(len(events), -3), round(events.mean())
    (1000, 7)

    :param intensity: takes points [N, D] of the domain to rates [N] or [N, 1].
    :param domain: the window in which to simulate.
    :param max_rate: a rate that it never exceeds. By default one is found at about 16,000 points
        and raised if a candidate exceeds it, which can miss a peak narrower than their spacing.
    :param exposure: multiplies the rate, as in the models.
    :param num_observations: how many independent patterns to pool.
    :returns: the events [N, D].
    """
    measure = as_measure(as_domain(domain, "domain"), exposure)
    rng = as_rng(seed)
    num_observations = as_count(num_observations, "num_observations")
    num_cells = _MAX_COVERING_CELLS if measure.uneven_axes() else 1
    cells = Cells(measure, fitting_shape(measure, np.full(domain.dim, float(num_cells)), num_cells))
    if max_rate is None:
        trial_points = cells.scatter(_NUM_TRIAL_POINTS / measure.mass, rng)
        bound = _BOUND_MARGIN * evaluate_rate(intensity, trial_points, "intensity").max(initial=0)
    else:
        bound = as_number(max_rate, "max_rate", positive=True)
    for _ in range(_MAX_ATTEMPTS):
        candidates = cells.scatter(num_observations * bound, rng)
        rates = evaluate_rate(intensity, candidates, "intensity")
        if np.all(rates <= bound):
            return candidates[rng.uniform(0, bound, len(candidates)) < rates]
        if max_rate is not None:
            break
        bound = _BOUND_MARGIN * rates.max()
    raise ValueError(
        f"`intensity` reaches {rates.max()} at {candidates[rates.argmax()].tolist()}, which is "
        "above the bound for thinning. Pass a `max_rate` that it never exceeds."
    )


def evaluate_rate(function: object, X: Array, name: str) -> Array:
    """Return the checked rates [N] that a user's function, of this name, gives at points [N, D]."""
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
    bad = np.flatnonzero(~(np.isfinite(rates) & (rates >= 0)))
    if bad.size:
        raise ValueError(
            f"`{name}` is {rates[bad[0]]} at {X[bad[0]].tolist()}. A rate must be finite and at "
            "least 0 all over the domain."
        )
    return rates


def train_test_split(
    events: ArrayLike | PerType, test_fraction: float = 0.5, *, seed: Seed = None
) -> tuple[Any, Any]:
    """
    Split a pattern in two, by holding out each event at random.

    Given the rate the two are independent Poisson processes, and the second's rate over the
    first's is the `ratio` test_fraction / (1 − test_fraction).

    :param events: [N, D], or a dict of types, or a list of their arrays [N_p, D].
    :param test_fraction: the probability with which an event is held out.
    :returns: the events to train on, and those held out. A DataFrame, a dict or a list of types
        gives two of the same.
    """
    if not 0 < as_number(test_fraction, "test_fraction") < 1:
        raise ValueError(f"`test_fraction` must lie strictly between 0 and 1; got {test_fraction}.")
    is_list_of_types = isinstance(events, list | tuple) and events and np.ndim(events[0]) > 1
    if is_list_of_types or isinstance(events, Mapping):
        types = Types.of(events, "events")
        rng = as_rng(seed)
        entries = types.unpack(events, "events")
        splits = [train_test_split(entry, test_fraction, seed=rng) for _, entry in entries]
        return types.pack([train for train, _ in splits]), types.pack([test for _, test in splits])
    rows: Any = events if hasattr(events, "iloc") else np.atleast_1d(as_floats(events, "events"))
    is_held_out = as_rng(seed).random(len(rows)) < test_fraction
    return rows[~is_held_out], rows[is_held_out]
