"""Very many events, two workers, many fits, and the cost of a gradient beyond its transforms."""

import gc as garbage
import json
import multiprocessing
import os
import socket
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import finufft
import numpy as np
import psutil
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox._core.checks import Array

from .cases import Row, peak_gigabytes, time_gradient, timed, timed_fit
from .data import Pattern

CUBE = gc.Box([0, 0, 0], [1, 1, 1])


def _rate(X: Array) -> Array:
    """A ring that grows with time and a fixed peak, over a tilted background. It is below 12."""
    x, y, t = X.T
    ring = np.exp(-((np.hypot(x - 0.5, y - 0.5) - 0.15 - 0.2 * t) ** 2) / (2 * 0.04**2))
    peak = np.exp(-((x - 0.2) ** 2 + (y - 0.8) ** 2) / (2 * 0.03**2))
    return 0.3 + 0.7 * x + 4 * ring + 6 * peak


def simulated(count: int, seed: int = 0) -> Array:
    """Exactly so many events from `_rate`."""
    rng, parts = np.random.default_rng(seed), list[Array]()
    while sum(map(len, parts)) < count:
        X = rng.random((10**6, 3))
        parts.append(X[12 * rng.random(len(X)) < _rate(X)])
    return np.concatenate(parts)[:count]


def many_events(folder: Path, count: int) -> Row:
    """VBPP with its defaults, against the true rate."""
    model, row = timed_fit(gc.models.VBPP, simulated(count), CUBE)
    row |= {"peak GB": peak_gigabytes(), "ELBO": f"{float(model.elbo()):.1f}"}
    X = np.random.default_rng(1).random((10**6, 3))
    truth = count * _rate(X) / _rate(X).mean()
    error = model.predict_intensity(X).numpy().ravel() / truth - 1
    features = " x ".join(map(str, model.q.mean.shape))
    return {"features": features} | row | {"RMS error": f"{np.mean(error**2) ** 0.5:.1%}"}


def _on_worker(addresses: list[str], index: int, count: int) -> Row:
    task = {"type": "worker", "index": index}
    os.environ["TF_CONFIG"] = json.dumps({"cluster": {"worker": addresses}, "task": task})
    strategy = tf.distribute.MultiWorkerMirroredStrategy()
    share = simulated(count)[index :: len(addresses)].copy()
    sent = [_sent_on_loopback()]
    model, seconds = timed(lambda: gc.models.VBPP(share, CUBE, strategy=strategy))
    sent.append(_sent_on_loopback())
    result = gc.fit(model, progress=False)
    sent.append(_sent_on_loopback())
    building, fitting = np.diff(sent) / 1e6 / len(addresses)
    return {
        "seconds": seconds + result.seconds,
        "evaluations": result.num_evaluations,
        "converged": result.converged,
        "peak GB": peak_gigabytes(),
        "ELBO": f"{float(model.elbo()):.1f}",
        "parameters": sum(variable.shape.num_elements() for variable in model.trainable_variables),
        "MB sent to build": float(building),
        "MB sent for each evaluation": float(fitting / result.num_evaluations),
    }


def _sent_on_loopback() -> int:
    cards = psutil.net_io_counters(pernic=True)
    return sum(card.bytes_sent for name, card in cards.items() if name.startswith("lo"))


def workers(folder: Path, count: int) -> Row:
    """`many_events` by two worker processes on this machine. The figures are for each."""
    with socket.socket() as first, socket.socket() as second:
        for own in first, second:
            own.bind(("127.0.0.1", 0))
        addresses = [f"127.0.0.1:{own.getsockname()[1]}" for own in (first, second)]
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        chief, _ = pool.map(_on_worker, [addresses] * 2, range(2), [count] * 2)
    return chief


def thirty_fits(folder: Path, kind: str) -> Row:
    """Resident memory as one process fits and forgets new patterns, each of its own size."""
    sizes, seconds = [], []
    for seed in range(30):
        events: Any = simulated(2000 + 37 * seed, seed)[:, :2]
        events = [events[::2], events[1::2] ** 2] if kind == "LPPA" else events
        options = {"grid_shape": 32} if kind == "KroneckerLaplace" else {}
        model, row = timed_fit(getattr(gc.models, kind), events, gc.Box([0, 0], [1, 1]), **options)
        model.predict_intensity(np.random.default_rng(seed).random((100 + seed, 2)))
        del model
        garbage.collect()
        sizes.append(psutil.Process().memory_info().rss / 1e6)
        seconds.append(row["seconds"])
    return {f"MB after {count}": round(sizes[count - 1]) for count in (1, 10, 20, 30)} | {
        "seconds of fits 2 to 6": float(np.median(seconds[1:6])),
        "of the last five": float(np.median(seconds[-5:])),
    }


def transforms(folder: Path, name: str, **options: Any) -> Row:
    """
    A gradient beside FINUFFT's transforms of types 2 and 1, for the mean and for the variance,
    which has twice the degree. They are planned beforehand, at the same tolerance.
    """
    events, domain = Pattern(folder, name).in_time()
    model, seconds = gc.models.VBPP(events, domain, **options), {}
    features = model.inducing_variable.features
    start, length = np.transpose([(own.lower, own.upper - own.lower) for own in features])
    angles = np.ascontiguousarray((2 * np.pi * (events - start) / length - np.pi).T)
    sizes = np.array(model.q.mean.shape)
    for label, modes in [("mean", sizes), ("variance", 2 * sizes - 1)]:
        times = []
        for oversampling in (1.25, 2.0):
            plan = finufft.Plan(2, tuple(modes), eps=1e-7, upsampfac=oversampling)
            plan.setpts(*angles)

            def both(plan: finufft.Plan = plan, modes: Array = modes) -> None:
                plan.execute_adjoint(plan.execute(np.ones(modes, complex)))

            times.append(np.median([timed(both)[1] for _ in range(5)]))
        seconds[f"{label}'s transforms"] = float(min(times))
    gradient = time_gradient(model, 9)[2]
    return {"gradient": gradient} | seconds | {"ratio": gradient / sum(seconds.values())}
