"""The measurements. Each takes the data folder and returns one row of a table."""

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gpflow
import numpy as np
import tensorflow as tf

import gpflow_cox as gc

# The package imports its parts on first use, which must not fall within a timed fit.
from gpflow_cox import fit
from gpflow_cox._core.checks import Array

from .data import Pattern, centres, histogram

Row = dict[str, Any]
Clock = Callable[[], float]

NBA_FREQUENCIES = [35, 35, 25]


def peak_gigabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def timed(function: Callable[[], Any], clock: Clock = time.perf_counter) -> tuple[Any, float]:
    start = clock()
    return function(), clock() - start


def timed_fit(build: Any, *arguments: Any, settings: Any = None, **options: Any) -> tuple[Any, Row]:
    """From construction to convergence, with these `settings` of `fit`."""
    start = time.perf_counter()
    model = build(*arguments, **options)
    result = fit(model, progress=False, seed=0, **settings or {})
    row = {"seconds": time.perf_counter() - start, "evaluations": result.num_evaluations}
    if result.r_hat:
        size = min(result.effective_sample_size.values())
        row = {"seconds": row["seconds"], "R-hat": f"{max(result.r_hat.values()):.3f}"}
        row["of the rate"] = f"{result.r_hat['the rate']:.3f}"
        row |= {"least effective samples": round(size), "a second": size / row["seconds"]}
    return model, row | {"converged": result.converged}


def _fit(events: Array, domain: gc.domains.Domain, **options: Any) -> tuple[gc.models.VBPP, Row]:
    model, row = timed_fit(gc.models.VBPP, events, domain, **options)
    sizes = {"events": len(events), "inducing variables": " x ".join(map(str, model.q.mean.shape))}
    return model, sizes | row | {"peak GB": peak_gigabytes(), "ELBO": f"{float(model.elbo()):.1f}"}


def in_space(folder: Path, name: str, **options: Any) -> Row:
    """VBPP on the two spatial coordinates."""
    pattern = Pattern(folder, name)
    model, row = _fit(pattern.train, pattern.window, **options)
    return row | {"score": f"{pattern.score(model.predict_intensity):.3f}"}


def family(folder: Path, name: str, **options: Any) -> Row:
    """`in_space`, with the hyperparameters that the covariance family leads to."""
    pattern = Pattern(folder, name)
    model, row = _fit(pattern.train, pattern.window, **options)
    x, y = model.kernel.kernels
    return row | {
        "lengthscales": f"{x.lengthscales.numpy():.3g}, {y.lengthscales.numpy():.3g}",
        "variance over mean rate": x.variance.numpy() * pattern.window.volume / len(pattern.train),
        "score": f"{pattern.score(model.predict_intensity):.3f}",
    }


def in_space_and_time(folder: Path, name: str, **options: Any) -> Row:
    """Return the figures of VBPP with time as a third axis."""
    model, row = _fit(*Pattern(folder, name).in_time(), **options)
    return row | {"events past a nodal line": len(model.nodal_lines().events)}


def binned_svgp(folder: Path, name: str) -> Row:
    """The peer: GPflow's SVGP with a Poisson likelihood on 64 x 64 counts, in unit coordinates."""
    pattern, square, shape = Pattern(folder, name), gc.Box([0, 0], [1, 1]), (64, 64)
    start = time.perf_counter()
    counts = histogram(pattern.train, pattern.box, shape)
    model = gpflow.models.SVGP(
        gpflow.kernels.Matern32(lengthscales=[0.1, 0.1]),
        gpflow.likelihoods.Poisson(binsize=counts.mean()),
        centres(square, (24, 24)),
        mean_function=gpflow.functions.Constant(),
    )
    gpflow.set_trainable(model.inducing_variable, False)
    loss = model.training_loss_closure((centres(square, shape), counts[:, None]))
    result = gpflow.optimizers.Scipy().minimize(
        loss, model.trainable_variables, options={"maxiter": 1000}
    )
    seconds = time.perf_counter() - start
    score = pattern.score(
        lambda X: model.predict_y((X - pattern.box.lower) / pattern.box.extent)[0]
    )
    return {
        "events": len(pattern.train),
        "inducing variables": model.q_mu.shape[0],
        "seconds": seconds,
        "peak GB": peak_gigabytes(),
        "evaluations": result.nfev,
        "converged": bool(result.success),
        "score": f"{score:.3f}",
    }


def time_gradient(
    model: gc.models.VBPP,
    repeats: int,
    clock: Clock = time.perf_counter,
    batch: Array | None = None,
    jit_compile: bool = False,
) -> tuple[float, Array, float]:
    @tf.function(autograph=False, jit_compile=jit_compile)
    def evaluate() -> tuple[tf.Tensor, tf.Tensor]:
        with tf.GradientTape() as tape:
            elbo = model.elbo(batch)
        gradients = tape.gradient(elbo, model.trainable_variables)
        return elbo, gpflow.optimizers.Scipy.pack_tensors(gradients)

    elbo, gradient = evaluate()
    seconds = np.median([timed(evaluate, clock)[1] for _ in range(repeats)])
    return float(elbo), gradient.numpy(), float(seconds)


def backends(events: Array, domain: gc.domains.Domain, xla: bool = False, **options: Any) -> Row:
    """The CPU seconds of the ELBO and its gradient at the starting values, by each way."""
    model = gc.models.VBPP(events, domain, backend="tensorflow", **options)
    elbo, gradient, seconds = time_gradient(model, 3, time.process_time)
    row = {"features": " x ".join(map(str, model.q.mean.shape)), "TensorFlow": seconds}
    # A batch is always contracted, at a cost in proportion to its size.
    small, large = (
        time_gradient(model, 1, time.process_time, events[:size])[2] for size in (1000, 5000)
    )
    row["contraction"] = small + (large - small) * (len(events) - 1000) / 4000
    if xla:
        row["under XLA"] = time_gradient(model, 3, time.process_time, jit_compile=True)[2]
    if domain.dim <= 3:
        model = gc.models.VBPP(events, domain, backend="nufft", **options)
        peer = time_gradient(model, 3, time.process_time)
        row["FINUFFT"] = peer[2]
        row["ratio"] = seconds / peer[2]
        row["relative error of ELBO"] = f"{abs(elbo / peer[0] - 1):.0e}"
        row["of gradient"] = f"{np.linalg.norm(gradient - peer[1]) / np.linalg.norm(peer[1]):.0e}"
    return row


def gradient(folder: Path, name: str, **options: Any) -> Row:
    """`backends` with time as a third axis."""
    return backends(*Pattern(folder, name).in_time(), xla=True, **options)


def gradient_in_cube(folder: Path, dim: int, num_frequencies: int) -> Row:
    """`backends` for 100,000 events around the middle of a unit cube."""
    events = np.random.default_rng(0).beta(2, 2, (10**5, dim))
    return backends(events, gc.Box([0] * dim, [1] * dim), num_frequencies=num_frequencies)


def prediction(folder: Path, name: str, **options: Any) -> Row:
    """The mean and a band at a million points, from the starting values."""
    events, domain = Pattern(folder, name).in_time()
    model = gc.models.VBPP(events, domain, **options)
    X = np.random.default_rng(0).uniform(domain.lower, domain.upper, (10**6, domain.dim))
    return {
        "mean, seconds": timed(lambda: model.predict_intensity(X))[1],
        "two quantiles, seconds": timed(lambda: model.predict_intensity_quantiles(X, [0.05, 0.95]))[
            1
        ],
        "peak GB": peak_gigabytes(),
    }


def adams(folder: Path, number: int, observations: int) -> Row:
    """Section 5.1 of John and Hensman: Matérn-5/2 features beside squared-exponential points."""
    truth, draws = gc.datasets.adams(number), range(5)
    domain, test = truth.domain, truth.simulate(200, seed=1000)
    X = np.linspace(domain.lower, domain.upper, 500)

    def measure(kind: Any, **options: Any) -> Array:
        figures = []
        for seed in draws:
            events = truth.simulate(observations, seed=seed)
            kernel = kind and kind(
                len(events) / observations / domain.volume / 4, domain.volume / 10
            )
            model, row = _fit(
                events, domain, kernel=kernel, num_observations=observations, **options
            )
            if not row["converged"]:
                raise RuntimeError(f"The fit to draw {seed} did not converge.")
            events_term = np.log(model.predict_intensity(test)).sum() / 200
            low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()
            covered = np.mean((low < truth(X)) & (truth(X) < high))
            figures.append([events_term - float(model.expected_count()[0]), covered])
        return np.mean(figures, axis=0)

    features = measure(gpflow.kernels.Matern52, num_frequencies=40)[0]
    points = measure(gpflow.kernels.SquaredExponential, grid_shape=40)[0]
    default, coverage = measure(None)
    return {
        "Fourier features": f"{features:.2f}",
        "inducing points": f"{points:.2f}",
        "difference": f"{abs(features / points - 1):.2%}",
        "defaults": f"{default:.2f}",
        "their 90% band covers": f"{coverage:.0%}",
    }
