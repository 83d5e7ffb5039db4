"""The measurements of `LPPA` and `MCPM`. Each takes the data folder and returns one row."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.special
import scipy.stats
from numpy.lib.stride_tricks import sliding_window_view

import gpflow_cox as gc
from gpflow_cox._core.checks import Array
from gpflow_cox.evaluation import KernelSmoother
from gpflow_cox.models import LPPA, MCPM

from .cases import Row, peak_gigabytes, timed, timed_fit
from .data import Pattern, centres, histogram, save_figure

PLAYERS, SHOTS, TOPICS, SPLITS = 40, 25, 3, 10
NMF_CELLS = (17, 13)
TYPE_COLUMNS = {"btb": ("spoligotype", 4), "lansing": ("marks", 6)}


def _by_type(table: pd.DataFrame, column: str, names: Any) -> dict[Any, Array]:
    return {name: table[table[column] == name].iloc[:, :2].to_numpy(float) for name in names}


def _each(estimates: Any, tests: Any, **options: Any) -> float:
    pairs = zip(estimates, tests, strict=True)
    return sum(float(own.held_out_log_likelihood(test, **options)) for own, test in pairs)


def _factorise(table: Array, templates: Array | None = None) -> tuple[Array, Array]:
    """Lee and Seung's updates under the Poisson loss, with the `templates` held if given."""
    rng, held = np.random.default_rng(0), templates is not None
    activations = rng.uniform(0.5, 1.5, (len(table), TOPICS))
    if templates is None:
        templates = table.mean(axis=0) * rng.uniform(0.5, 1.5, (TOPICS, table.shape[1]))
    for _ in range(2000):
        activations *= (table / (activations @ templates)) @ templates.T / templates.sum(axis=1)
        if not held:
            templates *= activations.T @ (table / (activations @ templates))
            templates /= activations.sum(axis=0)[:, None]
    return activations, templates


def _smoothed_nmf(box: gc.Box, patterns: list[list[Array]], smoothers: Any) -> list[float]:
    (rows, columns), scores, templates = NMF_CELLS, [], None
    fine, volume = centres(box, (8 * rows, 8 * columns)), box.volume / rows / columns
    for group, tests in zip(smoothers, patterns, strict=True):
        rates = np.array([own.predict_intensity(fine) for own in group]) + 1e-300
        table = volume * rates.reshape(-1, rows, 8, columns, 8).mean(axis=(2, 4))
        activations, templates = _factorise(table.reshape(len(table), -1), templates)
        expected = activations @ templates
        counts = np.array([histogram(test, box, NMF_CELLS) for test in tests])
        scores.append(np.sum(counts * np.log(expected / volume) - expected))
    return scores


def _shot_splits(pattern: Pattern) -> Any:
    """For each split, the training and the test shots of the known and of the new players."""
    players = _by_type(pattern.table, "player", np.unique(pattern.table["player"]))
    enough = [shots for shots in players.values() if len(shots) >= 2 * SHOTS]
    for seed in range(SPLITS):
        rng = np.random.default_rng(seed)
        chosen = [rng.permutation(enough[p]) for p in rng.permutation(len(enough))[: 2 * PLAYERS]]
        groups = chosen[:PLAYERS], chosen[PLAYERS:]
        yield [
            [[shots[part] for shots in group] for group in groups]
            for part in (slice(SHOTS), slice(SHOTS, 2 * SHOTS))
        ]


def _one_split(box: gc.Box, train: Any, test: Any, split: int) -> dict[str, list[float]]:
    """For each method, the known and the new players' log-likelihoods, and the seconds of a fit."""
    model, row = timed_fit(LPPA, train[0], box, num_topics=TOPICS)
    if not row["converged"]:
        raise RuntimeError(f"The fit to split {split} did not converge.")
    save_figure(gc.plotting.plot_topics(model), f"topics-{PLAYERS}-players-{split}")
    new, results = list(map(model.fit_new_type, train[1])), {}
    for way in ("mean", "Lp"):
        known = float(model.held_out_log_likelihood(test[0], way))
        results[f"LPPA, {way}"] = [known, _each(new, test[1], method=way), row["seconds"]]

    smoothers, seconds = timed(lambda: [[KernelSmoother(x, box) for x in own] for own in train])
    scores, more = timed(lambda: _smoothed_nmf(box, test, smoothers))
    results["smoothing and NMF"] = [*scores, (seconds + more) / 2]
    results["independent smoothing"] = [*map(_each, smoothers, test), seconds / 2]
    one, seconds = timed(lambda: KernelSmoother(np.vstack(train[0]), box, num_observations=PLAYERS))
    scores = [one.held_out_log_likelihood(np.vstack(x), num_observations=PLAYERS) for x in test]
    return results | {"one smoother for all": [*map(float, scores), seconds]}


def few_shots(folder: Path) -> list[Row]:
    """Section 4.4.3 of the thesis, in nats per test shot above a uniform rate."""
    pattern, rows = Pattern(folder, "nba_shots"), []
    splits = [_one_split(pattern.box, *own, i) for i, own in enumerate(_shot_splits(pattern))]
    for method in splits[0]:
        figures = np.array([split[method] for split in splits])
        gains = figures[:, :2] / (PLAYERS * SHOTS) - np.log(SHOTS / pattern.box.volume) + 1
        pairs = zip(gains.mean(axis=0), scipy.stats.sem(gains), strict=True)
        known, new = (f"{mean:.3f} ± {error:.3f}" for mean, error in pairs)
        times = ", ".join(f"{x:.1f}" for x in np.quantile(figures[:, 2], [0, 0.5, 1]))
        rows.append({"case": method, "known": known, "new": new, "least, median, most s": times})
    return rows


def all_shots(folder: Path) -> Row:
    """Every player's training shots, with six topics."""
    pattern = Pattern(folder, "nba_shots")
    names, table = np.unique(pattern.table["player"]), pattern.table
    train, test = (_by_type(table[table["train"] == flag], "player", names) for flag in (1, 0))
    model, row = timed_fit(LPPA, train, pattern.box, num_topics=6)
    row |= {"peak GB": peak_gigabytes(), "players": len(names), "shots": len(pattern.train)}
    save_figure(gc.plotting.plot_topics(model), "topics-all-players")
    topics, weights = model.predict_topics(np.concatenate(list(test.values()))), model.weights
    own = np.repeat(weights, list(map(len, test.values())), axis=0)
    for label, rows in [("nats a shot", own), ("with all players alike", np.sum(weights, 0)[None])]:
        densities = np.sum(topics * rows, axis=1) / rows.sum(axis=1)
        row[label] = f"{np.log(densities * pattern.box.volume).mean():.3f}"
    return row


def _crime_counts(folder: Path) -> tuple[Array, gc.Box]:
    """The counts [28, 28, 7], and a box in which each cell has unit area."""
    table = pd.read_csv(folder / "nyc_crime_counts.csv").sort_values(["lon", "lat"])
    shape = table["lon"].nunique(), table["lat"].nunique()
    return table.iloc[:, 2:].to_numpy(float).reshape(*shape, -1), gc.Box([0, 0], shape)


def _hidden_scores(counts: Array, mean: Array, draws: Array, rng: np.random.Generator) -> Array:
    """Of one type's quarter [n, n], from the mean rate and draws [S, n, n] of it."""
    logs = scipy.stats.poisson.logpmf(counts, draws)
    predictive = scipy.special.logsumexp(logs, axis=0) - np.log(len(draws))
    boxes = sliding_window_view(np.r_[[counts], draws], (4, 4), (1, 2)).sum(axis=(3, 4))
    low, high = np.quantile(rng.poisson(boxes[1:].clip(max=1e15)), [0.05, 0.95], axis=0)
    covered = np.mean((low <= boxes[0]) & (boxes[0] <= high))
    return np.array(
        [-logs.mean(), -predictive.mean(), np.mean((counts - mean) ** 2) ** 0.5, covered]
    )


def hidden_quarters(folder: Path, weights: str) -> Row:
    """Section 5.1 of Aglietti et al.: means over four folds, which hide each quarter in turn."""
    (counts, box), rng = _crime_counts(folder), np.random.default_rng(0)
    halves = slice(None, len(counts) // 2), slice(len(counts) // 2, None)
    quarters, scores, fits = list(itertools.product(halves, halves)), [], []
    X, options = centres(box, counts.shape[:2]), {} if weights == "lgcp" else {"num_latent_gps": 4}
    for fold in range(4):
        hidden = [(*quarters[(p + fold) % 4], p) for p in range(counts.shape[2])]
        seen = counts.copy()
        for cells in hidden:
            seen[cells] = np.nan
        model, row = timed_fit(MCPM.from_counts, seen, box, weights=weights, **options)
        mean = model.predict_intensity(X).numpy().reshape(counts.shape)
        draws = model.sample_intensity(X, 1000, seed=rng).numpy().reshape(-1, *counts.shape)
        scores.append(
            [_hidden_scores(counts[c], mean[c], draws[(slice(None), *c)], rng) for c in hidden]
        )
        fits.append(row)
    names = ["NLPL", "minus log density", "RMSE", "coverage"]
    return {
        "seconds of each fit": ", ".join(f"{row['seconds']:.0f}" for row in fits),
        "converged": all(row["converged"] for row in fits),
    } | {
        name: ", ".join(f"{value:.3g}" for value in values)
        for name, values in zip(names, np.mean(scores, axis=0).T, strict=True)
    }


def marked(folder: Path, name: str, kind: str) -> Row:
    """The commonest types of a marked pattern: by one model, or by one of this `kind` for each."""
    pattern, (column, count) = Pattern(folder, name), TYPE_COLUMNS[name]
    table, window = pattern.table, pattern.window
    names = sorted(table[column].value_counts().index[:count])
    train, test = (_by_type(table[table["train"] == flag], column, names) for flag in (1, 0))
    if kind in ("LPPA", "MCPM"):
        model, row = timed_fit(getattr(gc.models, kind), train, window)
        save_figure(gc.plotting.plot_type_probabilities(model), f"types-{name}-{kind}")
        estimates, row["latent functions"] = list(map(model.of_type, names)), model.num_latent_gps
    elif kind == "KernelSmoother":
        estimates, seconds = timed(lambda: [KernelSmoother(x, window) for x in train.values()])
        row = {"seconds": seconds}
    else:
        fits = [timed_fit(getattr(gc.models, kind), events, window) for events in train.values()]
        estimates = [model for model, _ in fits]
        row = {key: sum(own[key] for _, own in fits) for key in ("seconds", "evaluations")}
        row["converged"] = all(own["converged"] for _, own in fits)

    events, sizes = np.concatenate(list(test.values())), np.array(list(map(len, test.values())))
    rates = np.hstack([own.predict_intensity(events) for own in estimates])
    own = rates[np.arange(len(events)), np.repeat(np.arange(count), sizes)]
    totals = np.array([float(estimate.expected_count()[0]) for estimate in estimates])
    gain = np.log(own).mean() - sizes @ np.log(totals / window.volume) / len(events)
    return row | {
        "place, given type": f"{gain:.3f}",
        "type, given place": f"{np.log(own / rates.sum(axis=1)).mean():.3f}",
    }
