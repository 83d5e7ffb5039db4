"""The measurements of `KroneckerLaplace`. Each takes the data folder and returns one row."""

import time
from pathlib import Path
from typing import Any

import gpflow
import numpy as np
import pandas as pd
import scipy.optimize
import scipy.stats
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox._core.checks import Array
from gpflow_cox.domains.edges import cartesian, cell_centres
from gpflow_cox.linalg.kronecker import kron_rows
from gpflow_cox.models import KroneckerLaplace

from .cases import Row, peak_gigabytes, timed
from .data import Pattern


def _fit(build: Any, *arguments: Any, **options: Any) -> tuple[KroneckerLaplace, Row]:
    """From construction to the first prediction, which computes the posterior."""
    start = time.perf_counter()
    model = build(*arguments, **options)
    result = gc.fit(model, progress=False)
    learned = time.perf_counter() - start
    expected = float(model.expected_count()[0])
    return model, {
        "cells": " x ".join(map(str, model.grid_shape)),
        "seconds": time.perf_counter() - start,
        "of which learning": learned,
        "evaluations": result.num_evaluations,
        "converged": result.converged,
        "peak GB": peak_gigabytes(),
        "expected count": f"{expected:.1f}",
    }


def fiedler(folder: Path, name: str) -> Row:
    """Return the score of a map whose hyperparameters are learned under Fiedler's bound."""
    pattern = Pattern(folder, name)
    model, row = _fit(KroneckerLaplace, pattern.train, pattern.window, log_determinant="fiedler")
    return {"score": f"{pattern.score(model.predict_intensity):.3f}", "converged": row["converged"]}


def coverage(folder: Path) -> Row:
    """How often the 90% intervals hold, over patterns from 12 log-Gaussian rates in a square."""
    rng, square, figures = np.random.default_rng(0), gc.Box([0, 0], [1, 1]), []
    X = rng.uniform(size=(2000, 2))
    for _ in range(12):
        field = _field(rng, (256, 256), gpflow.kernels.Matern32(lengthscales=40.0))
        truth = gc.Raster(1000 * np.exp(field - 0.5), square)
        events, test = (gc.evaluation.simulate(truth, square, seed=rng) for _ in range(2))
        model, _ = _fit(KroneckerLaplace, events, square)
        low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()
        counts = gc.evaluation.count_coverage(model, test, num_samples=200, seed=rng)
        figures.append([np.mean((low < truth(X)) & (truth(X) < high)), counts])
    means, errors = np.mean(figures, axis=0), scipy.stats.sem(figures)
    return {
        name: f"{mean:.1%} ± {error:.1%}"
        for name, mean, error in zip(["rate", "counts"], means, errors, strict=True)
    }


def covariates(folder: Path, field: bool = True) -> Row:
    """All of bei's trees, with elevation and slope."""
    pattern, table = Pattern(folder, "bei"), pd.read_csv(folder / "bei_covariates.csv.gz")
    rasters, options = {}, {}
    for name in ("elevation", "slope"):
        image = table.pivot(index="x", columns="y", values=name)
        ends = np.array([[x[0] - 2.5, x[-1] + 2.5] for x in (image.index, image.columns)])
        rasters[name] = gc.Raster(image.to_numpy(), gc.Box(*ends.T))
    events, start = np.r_[pattern.train, pattern.test], time.perf_counter()
    if not field:
        options["kernel"] = gpflow.kernels.Constant(1e-5)
    model = KroneckerLaplace(events, pattern.window, covariates=rasters, **options)
    if field:
        gc.fit(model, progress=False)
    posterior = model.coefficients()
    rows = zip(posterior.names, posterior.mean, posterior.std, strict=True)
    row: Row = {name: f"{mean:.3g} ± {std:.2g}" for name, mean, std in rows}
    return row | {"seconds": time.perf_counter() - start}


def _field(rng: np.random.Generator, shape: tuple[int, ...], *kernels: Any) -> Array:
    """A draw on a grid of unit cells, with one kernel for all axes or one for each."""
    roots = []
    for size, kernel in zip(shape, kernels * len(shape), strict=False):
        matrix = kernel(np.arange(size, dtype=float)[:, None]).numpy()
        roots.append(np.linalg.cholesky(matrix + 1e-9 * np.eye(size)))
    return kron_rows(roots, rng.normal(size=(1, np.prod(shape)))).numpy().reshape(shape)


def _forecast(counts: Array, box: gc.Box, split: int, components: int) -> Row:
    """Learn on the first `split` periods, and score the rest beside each cell's mean so far."""
    past, future = counts[..., :split], counts[..., split:]
    space = [
        gpflow.kernels.Matern52(lengthscales=2 * box.extent[a] / counts.shape[a], active_dims=[a])
        for a in (0, 1)
    ]
    for kernel in space:
        gpflow.set_trainable(kernel.variance, False)
    model, row = _fit(
        KroneckerLaplace.from_counts,
        past,
        box * gc.Box(0, split),
        kernel=space[0] * space[1] * gc.kernels.SpectralMixture(components, active_dims=[2]),
        likelihood=gc.likelihoods.NegativeBinomial(),
    )
    X = cartesian(cell_centres(box * gc.Box(split, counts.shape[2]), future.shape))
    score = np.sum(model.predict_log_density((X, future.ravel())))

    # The peer gets half an event for each cell, so that an empty one is not fatal, and whichever
    # dispersion suits the held-out counts best.
    mean = (past.sum(axis=2, keepdims=True) + 0.5) / split
    carried = scipy.optimize.minimize_scalar(
        lambda log: -_negative_binomial(future, mean, np.exp(log)), bounds=(-12, 3)
    )
    mixture = model.kernel.kernels[2]
    periods = 1 / mixture.frequencies.numpy()[np.argsort(-mixture.variances.numpy())]
    return row | {
        "events": int(past.sum()),
        "forecast": f"{score:.0f}",
        "mean carried forward": f"{-carried.fun:.0f}",
        "dispersion": float(model.likelihood.dispersion.numpy()),
        "strongest periods": ", ".join(f"{p:.3g}" for p in periods[periods < split][:2]),
    }


def _negative_binomial(counts: Array, mean: Array, dispersion: float) -> float:
    return scipy.stats.nbinom.logpmf(counts, 1 / dispersion, 1 / (1 + dispersion * mean)).sum()


def simulated_forecast(folder: Path) -> Row:
    """Section 8.2 of Flaxman et al. at its size: eight years of weeks, and two more to forecast."""
    rng, shape, weeks = np.random.default_rng(0), (17, 26), np.arange(520) + 0.5
    level, season, trend = (
        _field(rng, shape, gpflow.kernels.Matern52(lengthscales=scale))[..., None]
        for scale in (1.5, 4.0, 4.0)
    )
    years = 2 * np.pi * weeks / 52.18
    rate = np.exp(
        level
        + (0.25 + 0.05 * season) * np.sin(years)
        + 0.08 * np.cos(2 * years)
        + (0.15 * trend - 0.3) * weeks / 520
    )
    rate *= 233_088 / rate[..., :416].sum()
    counts = rng.poisson(rate * rng.gamma(10, 0.1, rate.shape))
    row = _forecast(counts, gc.Box([0, 0], shape), 416, 20)
    return row | {"true rate": f"{_negative_binomial(counts[..., 416:], rate[..., 416:], 0.1):.0f}"}


def real_forecast(folder: Path) -> Row:
    """All of Houston's offences by day, with the last month held out."""
    pattern = Pattern(folder, "houston_crime")
    dates = pd.to_datetime(pattern.table["date"])
    days = (dates - dates.min()).dt.days.to_numpy()
    events, length = np.c_[pattern.table.iloc[:, :2], days + 0.5], days.max() + 1
    box = pattern.box * gc.Box(0, length)
    counts = np.histogramdd(events, (24, 24, length), np.c_[box.lower, box.upper])[0]
    return _forecast(counts, pattern.box, length - dates.max().day, 6)


def scaling(folder: Path, dim: int) -> Row:
    """One marginal likelihood on ten cells an axis, under the kernel that made the counts."""
    rng, scales = np.random.default_rng(0), np.linspace(2, 5, dim)
    parts = [gpflow.kernels.SquaredExponential(lengthscales=scale) for scale in scales]
    counts = rng.poisson(np.exp(0.5 * _field(rng, (10,) * dim, *parts))).astype(np.int16)
    start = time.perf_counter()
    model = KroneckerLaplace.from_counts(
        counts,
        gc.Box([0] * dim, [10] * dim),
        kernel=gpflow.kernels.SquaredExponential(0.25, scales),
        log_determinant="fiedler",
    )
    built = time.perf_counter() - start
    value = float(model.log_marginal_likelihood())
    seconds = time.perf_counter() - start
    return {
        "seconds": seconds,
        "of which construction": built,
        "microseconds a cell": 1e6 * seconds / counts.size,
        "peak GB": peak_gigabytes(),
        "nats a cell": f"{value / counts.size:.4f}",
        "converged": not model.solver_failure(),
    }


def product_rate(folder: Path, shape: tuple[int, ...]) -> Row:
    """One Kronecker product's arithmetic, beside that of one large matrix product."""

    def best_time(function: Any, value: tf.Tensor, repeats: int) -> float:
        @tf.function(autograph=False)
        def repeat(value: tf.Tensor) -> Any:
            return tf.while_loop(
                lambda _: True,
                lambda x: [function(x)],
                [value],
                None,
                1,
                maximum_iterations=repeats,
            )

        return min(timed(lambda: repeat(value))[1] for _ in range(4)) / repeats

    rng, size = np.random.default_rng(0), int(np.prod(shape))
    *matrices, large = (
        tf.constant(np.linalg.qr(rng.normal(size=(n, n)))[0]) for n in (*shape, 2000)
    )
    vector, flops = tf.constant(rng.normal(size=(1, size))), 2 * size * sum(shape)
    seconds = best_time(lambda x: kron_rows(matrices, x), vector, max(int(1e10 / flops), 1))
    peak = 2 * 2000**3 / best_time(lambda x: x @ large, large, 2)
    return {
        "milliseconds": 1e3 * seconds,
        "GFLOP/s": flops / seconds / 1e9,
        "of a 2000 x 2000 product": peak / 1e9,
        "share": f"{flops / seconds / peak:.0%}",
    }
