"""Measurements of the posterior: coverage, joint draws and MCMC."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import shapely

import gpflow_cox as gc
from gpflow_cox._core.checks import Array

from .cases import Row, peak_gigabytes, timed, timed_fit
from .data import Pattern, centres
from .known_rates import KnownRate

ISLAND = gc.Polygon(
    shapely.Polygon(
        [(0, 0), (6, 1), (10, 0), (10, 3), (4, 5), (3, 10), (0, 9), (1, 5)],
        [[(2, 2), (3.5, 2), (2.5, 3.5)]],
    )
)
NUM_PATTERNS, NUM_DISTRICTS = 100, 10
# The numbers of seeds for `bands`, by the name of the rate. A large map varies less between them.
ONE_TYPE_SEEDS = {"few": 16, "matern": 4, "λ1": 16, "λ2": 16, "λ3": 16}
NUM_SEEDS_OF_TYPES = 8
_NUM_POINTS = 2000


def _log_gaussian_rate(rng: np.random.Generator) -> Any:
    """exp(3 + g), with g a sum of 200 waves: deviation 0.7, isotropic Matérn 5/2, lengthscale 2."""
    waves = rng.normal(size=(2, 200)) / np.sqrt(rng.chisquare(5, 200) / 5) / 2
    phases = rng.uniform(0, 2 * np.pi, 200)
    return lambda X: np.exp(3 + 0.07 * np.cos(X @ waves + phases).sum(axis=1))


def coverage(folder: Path, *, uneven: bool = False, **options: Any) -> Row:
    """How often 90% intervals hold the true rate, and the counts of a second pattern."""
    rng, exposure, figures = np.random.default_rng(0), None, []
    if uneven:
        town = scipy.stats.multivariate_normal([2, 6], 2.0).pdf(centres(ISLAND.bounds, (50, 50)))
        exposure = 0.1 + 50 * town.reshape(50, 50)
    for _ in range(NUM_PATTERNS):
        truth = _log_gaussian_rate(rng)
        train, test = (
            gc.evaluation.simulate(truth, ISLAND, exposure=exposure, seed=rng) for _ in range(2)
        )
        model = gc.models.VBPP(train, ISLAND, exposure=exposure, **options)
        converged = gc.fit(model, progress=False).converged

        X = rng.permutation(gc.evaluation.simulate(lambda X: 10.0, ISLAND, seed=rng))
        low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()[..., 0]
        seeds = shapely.multipoints(X[:NUM_DISTRICTS])
        cells = shapely.voronoi_polygons(seeds, extend_to=ISLAND.geometry).geoms
        districts = [gc.Polygon(cell) for cell in cells]
        counts = gc.evaluation.count_coverage(model, test, regions=districts, seed=rng)
        figures.append(
            [len(train), converged, np.mean((low < truth(X)) & (truth(X) < high)), counts]
        )
    means, errors = np.mean(figures, axis=0), scipy.stats.sem(figures)
    return {
        "events": round(means[0]),
        "converged": f"{means[1]:.0%}",
        "rate": f"{means[2]:.1%} ± {errors[2]:.1%}",
        "district counts": f"{means[3]:.1%} ± {errors[3]:.1%}",
    }


class _Trial(NamedTuple):
    """Simulated events, with the true rates [N, P] at points [N, D] that fill the domain evenly."""

    events: Array | list[Array]
    domain: gc.domains.Domain
    points: Array
    rates: Array


def trial_of_one_type(name: str, seed: int) -> _Trial:
    """A pattern from one of Adams' rates, or from one of the designs of known maps."""
    if name.startswith("λ"):
        truth = gc.datasets.adams(int(name[1]))
        X = centres(truth.domain, (_NUM_POINTS,))
        return _Trial(truth.simulate(seed=seed), truth.domain, X, truth(X))
    known = KnownRate(name, seed)
    chosen = np.random.default_rng(seed).choice(len(known.points), _NUM_POINTS, replace=False)
    square = gc.Box([0, 0], [1, 1])
    return _Trial(known.events, square, known.points[chosen], known.rate[chosen, None])


def _of_three_types(seed: int) -> _Trial:
    """Three types that mix λ1 with λ3, which is squeezed into the same window."""
    first = gc.datasets.adams(1)
    third = gc.datasets.adams(3)
    weights = np.array([[2.7, 1.5, 0.3], [0.15, 0.75, 1.35]])

    def rates(X: Array) -> Array:
        return np.hstack([first(X), third(2 * X)]) @ weights

    rng = np.random.default_rng(seed)
    events = [
        gc.evaluation.simulate(lambda X, p=p: rates(X)[:, p], first.domain, seed=rng)
        for p in range(weights.shape[1])
    ]
    X = centres(first.domain, (_NUM_POINTS,))
    return _Trial(events, first.domain, X, rates(X))


def band_coverage(kind: str, trials: list[_Trial]) -> Row:
    """The mean shares of the area and of the events where a default fit's band holds the rate."""
    figures = []
    for trial in trials:
        model, row = timed_fit(getattr(gc.models, kind), trial.events, trial.domain)
        low, high = np.asarray(model.predict_intensity_quantiles(trial.points, [0.05, 0.95]))
        held = (low <= trial.rates) & (trial.rates <= high)
        by_events = np.average(held, weights=trial.rates)
        figures.append([held.mean(), by_events, row["converged"], model.pattern.num_events])
    means = np.mean(figures, axis=0)
    errors = scipy.stats.sem(figures)
    return {
        "events": round(means[3]),
        "converged": f"{means[2]:.0%}",
        "by area": f"{means[0]:.0%} ± {errors[0]:.0%}",
        "by events": f"{means[1]:.0%} ± {errors[1]:.0%}",
    }


def bands(folder: Path, kind: str) -> list[Row]:
    """How much of each known rate the 90% bands of one class of model hold."""
    if kind in ("LPPA", "MCPM"):
        trials = {"three types": [_of_three_types(seed) for seed in range(NUM_SEEDS_OF_TYPES)]}
    else:
        trials = {
            name: [trial_of_one_type(name, seed) for seed in range(count)]
            for name, count in ONE_TYPE_SEEDS.items()
        }
    return [{"rate": name} | band_coverage(kind, own) for name, own in trials.items()]


def draws(folder: Path, name: str) -> Row:
    """Joint draws from the default fit."""
    pattern = Pattern(folder, name)
    model = gc.models.VBPP(pattern.train, pattern.window)
    gc.fit(model, progress=False)
    X = centres(pattern.box, (256, 256))
    return {
        "100 draws on 256 x 256, seconds": timed(lambda: model.sample_intensity(X, 100))[1],
        "1,000 counts, seconds": timed(model.sample_counts)[1],
        "a pattern, seconds": timed(model.simulate)[1],
        "peak GB": peak_gigabytes(),
    }


def _chains(events: Array, domain: gc.domains.Domain, **options: Any) -> Row:
    start = time.perf_counter()
    model = gc.models.VBPPMC(events, domain, **options)
    result = gc.fit(model, seed=0, progress=False)
    seconds, sizes = time.perf_counter() - start, result.effective_sample_size
    return {
        "events": len(events),
        "features": " x ".join(map(str, model.V.shape)),
        "seconds in all": seconds,
        "ms for a kept sample": 1000 * seconds / np.prod(model.draws[".V"].shape[:2]),
        "R-hat": f"{max(result.r_hat.values()):.3f}",
        "effective samples a second, least": min(sizes.values()) / seconds,
        "of the rate": sizes["the rate"] / seconds,
    }


def mcmc_on_adams(folder: Path) -> Row:
    """The size that John and Hensman time: 100 observations of λ3, with 20 frequencies."""
    truth = gc.datasets.adams(3)
    events = truth.simulate(100, seed=0)
    return _chains(events, truth.domain, num_observations=100, num_frequencies=20)


def mcmc_in_space(folder: Path, name: str) -> Row:
    """`VBPPMC` with its defaults."""
    pattern = Pattern(folder, name)
    return _chains(pattern.train, pattern.window)
