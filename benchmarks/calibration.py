"""Whether `LGCP`'s uncertainty is honest. Each function takes the data folder and returns rows."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.stats

import gpflow_cox as gc

from . import peers
from .cases import Row, timed_fit
from .data import Pattern
from .joint_chain import sample_log_rates
from .known_rates import KnownRate
from .score import divergence
from .uncertainty import band_coverage, trial_of_one_type

# The numbers of seeds, by the name of the rate. A large map varies less between them.
SEEDS = {"few": 40, "matern": 10, "many": 2, "rounded": 8, "λ1": 60, "λ2": 60, "λ3": 60}
NUM_SWEEPS = 40_000
FORECAST_WEEKS = range(22, 34, 2)
_DISTRICTS_PER_SIDE = 3


def bands(folder: Path, name: str) -> Row:
    """Return how much of a known rate the 90% band holds."""
    trials = [trial_of_one_type(name, seed) for seed in range(SEEDS[name])]
    return {"seeds": len(trials)} | band_coverage("LGCP", trials)


def few_events(folder: Path) -> Row:
    """Return our loss on `few` beside that of mgcv, and their difference with its error."""
    truths = [KnownRate("few", seed) for seed in range(SEEDS["few"])]

    def loss_of_gam(truth: KnownRate) -> float:
        points = truth.points[::10]
        found = peers.estimate(truth.events, truth.window, points, 0, ["GAM"], one_thread=True)
        return divergence(truth.rate[::10], found["GAM"].rate) if found else np.nan

    with ThreadPoolExecutor(1) as thread:
        pending = thread.map(loss_of_gam, truths)
        ours = []
        for truth in truths:
            model, _ = timed_fit(gc.models.LGCP, truth.events, gc.Polygon(truth.window))
            rate = np.ravel(model.predict_intensity(truth.points[::10]))
            ours.append(divergence(truth.rate[::10], rate))
        theirs = list(pending)
    differences = np.subtract(ours, theirs)
    return {
        "LGCP": f"{np.mean(ours):.4f}",
        "GAM": f"{np.mean(theirs):.4f}",
        "difference": f"{differences.mean():+.4f} ± {scipy.stats.sem(differences):.4f}",
    }


def against_chain(folder: Path, name: str) -> list[Row]:
    """Return how the posterior in the cells compares with a long chain's, over four patterns."""
    figures: dict[bool, list[list[float]]] = {True: [], False: []}
    for seed in range(4):
        trial = trial_of_one_type(name, seed)
        draws = None
        for integrates, rows in figures.items():
            model, _ = timed_fit(
                gc.models.LGCP,
                trial.events,
                trial.domain,
                grid_shape=64 if trial.domain.dim == 1 else 14,
                integrate_hyperparameters=integrates,
            )
            if draws is None:
                centres, draws = sample_log_rates(model, NUM_SWEEPS // trial.domain.dim**2, seed)
            rates = np.exp(draws)
            errors = (np.ravel(model.predict_intensity(centres)) - rates.mean(0)) / rates.std(0)
            low, high = model.predict_intensity_quantiles(centres, [0.05, 0.95]).numpy()[..., 0]
            rows.append([np.mean(errors**2) ** 0.5, np.mean((low < rates) & (rates < high))])
    return [
        {
            "integrated": integrates,
            "mean off by, in deviations": f"{np.mean(rows, axis=0)[0]:.2f}",
            "draws in the 90% band": f"{np.mean(rows, axis=0)[1]:.1%}",
        }
        for integrates, rows in figures.items()
    ]


def backtest(folder: Path) -> list[Row]:
    """Return how next week's offences in Houston are forecast, in all and in nine districts."""
    pattern = Pattern(folder, "houston_crime")
    dates = pd.to_datetime(pattern.table["date"])
    days = (dates - dates.min()).dt.days.to_numpy(float)
    # A random fifth of the offences keeps the fits short.
    events = np.c_[pattern.table.iloc[:, :2].to_numpy(float), days]
    events = events[np.random.default_rng(0).random(len(events)) < 0.2]
    shares = np.linspace(0, 1, _DISTRICTS_PER_SIDE + 1)
    x, y = np.quantile(events[:, :2], shares, axis=0).T
    districts = [
        gc.Box([x[i], y[j]], [x[i + 1], y[j + 1]]) for i, j in np.ndindex(len(x) - 1, len(y) - 1)
    ]

    rows = []
    for week in FORECAST_WEEKS:
        past = events[events[:, 2] < 7 * week]
        coming = events[events[:, 2] // 7 == week]
        model, _ = timed_fit(gc.models.LGCP, past, pattern.window * gc.Box(0, 7 * week))
        for region in [pattern.box, *districts]:
            next_week = region * gc.Box(7 * week, 7 * week + 7)
            low, high = np.quantile(model.sample_counts(next_week, 60, seed=week), [0.05, 0.95])
            observed = region.contains(coming[:, :2]).sum()
            carried = region.contains(past[:, :2]).sum() / week
            forecast = float(model.expected_count(next_week)[0])
            rows.append(
                {
                    "counts": "the city" if region is pattern.box else "districts",
                    "mean count": observed,
                    "LGCP's error": (forecast - observed) ** 2,
                    "the carried mean's": (carried - observed) ** 2,
                    "90% interval covers": low <= observed <= high,
                }
            )
    table = pd.DataFrame(rows).groupby("counts", sort=False).mean()
    table[["LGCP's error", "the carried mean's"]] **= 0.5
    return table.reset_index().to_dict("records")
