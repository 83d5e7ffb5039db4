"""How often the check of a fit warns of a sound one, and how often it passes a wrong one."""

import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import gpflow
import numpy as np
import shapely
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox._core.checks import Array
from gpflow_cox.domains.cells import Cells
from gpflow_cox.patterns.pattern import PointPattern
from gpflow_cox.posteriors.log_gaussian import LogLinkRates
from gpflow_cox.training.fit_check import check_fit

from .cases import Row
from .uncertainty import ISLAND

Rate = Callable[[Array], Array]

_GRID_OF_SITES = np.argwhere(np.ones((4, 5))).astype(float)
# Each has a domain and an exposure.
WINDOWS: dict[str, tuple[gc.domains.Domain, Any]] = {
    "line": (gc.Box(0, 10), None),
    "square": (gc.Box([0, 0], [10, 10]), None),
    "polygon, exposure": (ISLAND, np.random.default_rng(0).exponential(size=(300, 300))),
    "sites by time": (gc.Sites(_GRID_OF_SITES) * gc.Box(0, 10), None),
    "polygon by hour": (ISLAND * gc.Box(0, 24, periodic=[0]), None),
    "four axes": (gc.Box([0] * 4, [1] * 4), None),
}
SIZES = (30, 300, 3000, 30_000)
_SEEDS_AT_TRUTH = 25


class KnownRate(gc.models.CoxProcess):
    """A model whose rate is given, so that the check can be tried without a fit."""

    def __init__(self, events: Array, domain: gc.domains.Domain, rate: Rate, **options: Any):
        pattern = PointPattern.from_events(events, domain, **options)
        super().__init__(pattern, gpflow.kernels.Constant(), gpflow.likelihoods.Poisson())
        self.rate = rate

    def maximum_log_likelihood_objective(self) -> tf.Tensor:
        return -tf.square(self.kernel.variance - 1)

    def predict_f(self, Xnew: Any, full_cov: bool = False, full_output_cov: bool = False) -> Any:
        mean = tf.constant(np.log(self.rate(np.asarray(Xnew)))[:, None], tf.float64)
        return mean, tf.zeros_like(mean)

    def rate_posterior(self) -> LogLinkRates:
        return LogLinkRates(self.pattern, self.predict_f, None)


def _smooth_pattern(window: str, size: int, rng: np.random.Generator) -> tuple[Array, Rate]:
    """Return about so many events and their rate, whose logarithm is like a Matérn 5/2 field."""
    domain, exposure = WINDOWS[window]
    box = domain.bounds
    # The lengthscale is a quarter of each axis, and the deviation is 0.8.
    waves = rng.normal(size=(box.dim, 32)) / np.sqrt(rng.chisquare(5, 32) / 5) * 4
    periodic = list(box.periodic)
    waves[periodic] = 2 * np.pi * np.round(waves[periodic] / (2 * np.pi))
    phases = rng.uniform(0, 2 * np.pi, 32)

    def shape(X: Array) -> Array:
        return np.exp(0.2 * np.cos(X / box.extent @ waves + phases).sum(axis=1))

    measure = PointPattern.from_events(np.zeros((0, box.dim)), domain, exposure).measure
    cells = Cells(measure, [round(4096 ** (1 / box.dim))] * box.dim)
    rates = shape(cells.centres)
    level = size / (cells.masses @ rates)
    # Candidates from a bound on the rate are thinned, so that the cells leave no trace.
    bounds = 3 * rates
    candidates = cells.scatter(level * bounds, rng)
    is_kept = rng.uniform(0, bounds[cells.index(candidates)]) < shape(candidates)
    return candidates[is_kept], lambda X: level * shape(X)


def at_truth(folder: Path, window: str) -> Row:
    """The false alarms when the true rate stands for the fit."""
    rng = np.random.default_rng(0)
    domain, exposure = WINDOWS[window]
    alarms = 0
    for size in SIZES * _SEEDS_AT_TRUTH:
        events, rate = _smooth_pattern(window, size, rng)
        result = check_fit(KnownRate(events, domain, rate, exposure=exposure))
        assert not result.notes, result.notes
        alarms += len(result.warnings)
    return {"patterns": len(SIZES) * _SEEDS_AT_TRUTH, "warned": alarms}


def _fit_and_check(model: gc.models.CoxProcess) -> tuple[tuple[str, ...], float]:
    """Return the check's warnings, and its seconds over those of the fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        seconds = gc.fit(model, seed=0, progress=False).seconds
    start = time.perf_counter()
    result = check_fit(model)
    assert not result.notes, result.notes
    return result.warnings, (time.perf_counter() - start) / seconds


# For each model, the windows, the numbers of events, and how many patterns each pair of them gets.
FITS = {
    "LGCP": (list(WINDOWS)[:5], (30, 300, 3000, 30_000), 2),
    "VBPP": (["line", "square", "sites by time"], (30, 300, 3000), 3),
    "KroneckerLaplace": (["line", "square", "polygon, exposure"], (300, 3000), 2),
    "STVB": (["line", "square"], (30, 300), 2),
    "LPPA": (["line", "square"], (100, 1000), 2),
    "MCPM": (["line", "square"], (100, 1000), 1),
    "VBPPMC": (["line"], (30, 300), 1),
}


def after_fits(folder: Path, kind: str) -> Row:
    """The false alarms after default fits. The models of many types get three types."""
    rng = np.random.default_rng(0)
    windows, sizes, repeats = FITS[kind]
    outcomes = []
    for window in windows:
        domain, exposure = WINDOWS[window]
        for size in sizes * repeats:
            events: Any = _smooth_pattern(window, size, rng)[0]
            if kind in ("LPPA", "MCPM"):
                events = [events, *(_smooth_pattern(window, size, rng)[0] for _ in range(2))]
            model = getattr(gc.models, kind)(events, domain, exposure=exposure)
            outcomes.append(_fit_and_check(model))
    return {
        "patterns": len(outcomes),
        "warned": sum(len(messages) for messages, _ in outcomes),
        "median share of the time": f"{np.median([share for _, share in outcomes]):.1%}",
    }


class Hard(NamedTuple):
    """
    Events with fine detail, and some boxes in which a fit that misses it is far off.

    :ivar unrounded: where the events really are, if not where they were recorded.
    """

    events: Array
    domain: gc.domains.Domain
    cores: list[gc.Box]
    unrounded: Array | None = None


def _around(centre: Array, radius: float) -> gc.Box:
    return gc.Box(centre - radius, centre + radius)


def _burst(rng: np.random.Generator) -> Hard:
    length = rng.uniform(100, 1000)
    middle = rng.uniform(0.1, 0.9, 1) * length
    radius = rng.uniform(0.1, 0.5)
    burst = middle + rng.uniform(-radius, radius, rng.integers(15, 60))
    events = np.r_[rng.uniform(0, length, rng.poisson(length)), burst]
    return Hard(events[:, None], gc.Box(0, length), [_around(middle, radius)])


def _cycles(rng: np.random.Generator) -> Hard:
    count = rng.integers(300, 2000)
    depth = rng.uniform(0.6, 1)
    times = rng.uniform(0, count, rng.poisson(2 * count * rng.uniform(10, 30)))
    events = times[rng.uniform(0, 2, len(times)) < 1 + depth * np.cos(2 * np.pi * times)]
    troughs = [_around(np.array([cycle + 0.5]), 0.15) for cycle in range(0, count, count // 20)]
    return Hard(events[:, None], gc.Box(0, count), troughs)


def _cluster(rng: np.random.Generator) -> Hard:
    centre = rng.uniform(10, 90, 2)
    deviation = 10 ** rng.uniform(-1.3, 0.3)
    cluster = rng.normal(centre, deviation, (rng.integers(20, 100), 2))
    events = np.r_[cluster, rng.uniform(0, 100, (rng.choice([0, 300]), 2))]
    return Hard(events, gc.Box([0, 0], [100, 100]), [_around(centre, 2 * deviation)])


def _islands(rng: np.random.Generator) -> Hard:
    centres = rng.uniform(0, 1000, (rng.integers(2, 5), 2))
    domain = gc.Polygon(shapely.MultiPoint(centres).buffer(5))
    deviation = rng.uniform(0.6, 1.3)
    peaks = [rng.normal(centre + 1, deviation, (rng.integers(80, 200), 2)) for centre in centres]
    events = np.concatenate(peaks + [centre + rng.uniform(-5, 5, (50, 2)) for centre in centres])
    cores = [_around(centre + 1, deviation) for centre in centres]
    return Hard(events[domain.contains(events)], domain, cores)


def _road(rng: np.random.Generator) -> Hard:
    start, end = rng.uniform(0.05, 0.95, 2)
    x = rng.random(rng.integers(200, 600))
    square = gc.Box([0, 0], [1, 1])
    return Hard(np.c_[x, start + (end - start) * x], square, [square])


def _address(rng: np.random.Generator) -> Hard:
    address = rng.uniform(1, 9, 2)
    events = np.r_[rng.uniform(0, 10, (300, 2)), np.tile(address, (rng.integers(50, 800), 1))]
    return Hard(events, gc.Box([0, 0], [10, 10]), [_around(address, 0.01)])


def _rounded(rng: np.random.Generator) -> Hard:
    steps = rng.integers(8, 25)
    exact = steps * rng.beta(2, 2, (rng.integers(500, 3000), 2))
    cores = [_around(np.full(2, steps // 2 + shift), 0.25) for shift in (-1, 0, 1)]
    return Hard(np.round(exact), gc.Box([0, 0], [steps] * 2), cores, exact)


HARD = {
    "a burst, VBPP": (_burst, "VBPP", 10),
    "cycles, VBPP": (_cycles, "VBPP", 10),
    "a cluster, VBPP": (_cluster, "VBPP", 10),
    "islands, VBPP": (_islands, "VBPP", 5),
    "islands, KroneckerLaplace": (_islands, "KroneckerLaplace", 5),
    "a road, KroneckerLaplace": (_road, "KroneckerLaplace", 5),
    "an address, KroneckerLaplace": (_address, "KroneckerLaplace", 5),
    "rounding, KroneckerLaplace": (_rounded, "KroneckerLaplace", 5),
}


def misses(folder: Path, name: str) -> Row:
    """How many fits of random hard patterns are far off, and how many of those pass."""
    draw, kind, count = HARD[name]
    rng = np.random.default_rng(0)
    outcomes = []
    for _ in range(count):
        events, domain, cores, unrounded = draw(rng)
        model = getattr(gc.models, kind)(events, domain)
        messages, _ = _fit_and_check(model)
        places = events if unrounded is None else unrounded
        observed = sum(core.contains(places).sum() for core in cores)
        expected = sum(float(model.expected_count(core)[0]) for core in cores)
        outcomes.append((bool(messages), not observed / 1.5 < expected < 1.5 * observed))
    has_warned, is_off = np.transpose(outcomes)
    return {
        "patterns": count,
        "warned": int(has_warned.sum()),
        "off by half or more": int(is_off.sum()),
        "of those, missed": int(np.sum(is_off & ~has_warned)),
    }
