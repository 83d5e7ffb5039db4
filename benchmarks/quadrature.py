"""WSABI beside simple Monte Carlo, annealed importance sampling and emukit."""

import json
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.special
from threadpoolctl import threadpool_limits

import gpflow_cox as gc
from gpflow_cox._core.checks import Array

from .cases import Row, timed, timed_fit
from .data import save_figure
from .integrands import PROBLEMS, Integrand, importance_sampled

BUDGET, EMUKIT_SECONDS = 500, 20
_COUNTS = [20, 50, 100, 200, 500, 2000, 10_000]


def _wsabi(integrand: Integrand, seed: int, **options: Any) -> Array:
    prior = np.zeros(integrand.dim), 1
    result = gc.quadrature.wsabi(
        integrand.log_likelihood, prior, tolerance=None, seed=seed, progress=False, **options
    )
    return np.transpose(result.trace)


def _monte_carlo(integrand: Integrand, seed: int) -> Array:
    Z = np.random.default_rng(seed).normal(size=(_COUNTS[-1], integrand.dim))
    logs, seconds = timed(lambda: list(map(integrand.log_likelihood, Z)))
    return np.array(
        [[n, seconds * n / len(Z), scipy.special.logsumexp(logs[:n]) - np.log(n)] for n in _COUNTS]
    )


def _annealed_once(integrand: Integrand, count: int, rng: np.random.Generator) -> float:
    """About √count / 2 chains, with one Metropolis step at each temperature."""
    chains = max(round(count**0.5 / 2), 2)
    temperatures, function = np.linspace(0, 1, count // chains + 1) ** 3, integrand.log_likelihood
    Z, step = rng.normal(size=(chains, integrand.dim)), 2.4 / integrand.dim**0.5
    logs, weights = np.array(list(map(function, Z))).clip(-1e300), np.zeros(chains)
    for index, heat in enumerate(temperatures[1:]):
        weights += (heat - temperatures[index]) * logs
        if heat < 1:
            tried = Z + step * rng.normal(size=Z.shape)
            new = np.array(list(map(function, tried))).clip(-1e300)
            gains = heat * (new - logs) + np.sum(Z**2 - tried**2, axis=1) / 2
            moves = np.log(rng.random(chains)) < gains
            Z[moves], logs[moves] = tried[moves], new[moves]
            step *= np.exp((moves.mean() - 0.3) / 2)
    return scipy.special.logsumexp(weights) - np.log(chains)


def _annealed(integrand: Integrand, seed: int) -> Array:
    rng = np.random.default_rng(seed)
    runs = [timed(partial(_annealed_once, integrand, count, rng)) for count in _COUNTS]
    return np.array(
        [[n, seconds, value] for n, (value, seconds) in zip(_COUNTS, runs, strict=True)]
    )


def _emukit(name: str, runs: int) -> list[Array]:
    arguments = map(str, [name, runs, BUDGET, EMUKIT_SECONDS])
    command = [os.environ["EMUKIT_PYTHON"], "-m", "benchmarks.emukit_peer", *arguments]
    # It is quicker on one thread than on two.
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, env=settings).stdout
    return list(map(np.array, json.loads(output.splitlines()[-1])))


def _median_errors(traces: list[Array], truths: list[float], column: int, at: Any) -> Array:
    """Of the latest estimate by each of these numbers of evaluations or seconds."""
    errors = [
        np.r_[np.inf, np.abs(trace[:, 2] - truth)][np.searchsorted(trace[:, column], at, "right")]
        for trace, truth in zip(traces, truths, strict=True)
    ]
    return np.median(errors, axis=0)


def _row(traces: list[Array], truths: list[float], axes: Any, label: str) -> Row:
    ends = np.median([trace[-1, :2] for trace in traces], axis=0)
    for column, (ax, first) in enumerate(zip(axes, [10, 0.01], strict=True)):
        at = np.geomspace(first, ends[column], 200)
        ax.loglog(at, errors := _median_errors(traces, truths, column, at), label=label)
    row: Row = {"method": label}
    for count in (100, 200, BUDGET):
        reached = count <= ends[0]
        row[f"error at {count}"] = _median_errors(traces, truths, 0, count) if reached else ""
    row |= {"evaluations": round(ends[0]), "time": ends[1]}
    row["last error"] = _median_errors(traces, truths, 0, np.inf)
    worst_from = np.maximum.accumulate(errors[::-1])[::-1]
    for level in (0.1, 0.03, 0.01):
        row[f"seconds to {level}"] = at[worst_from <= level][0] if errors[-1] <= level else ""
    if traces[0].shape[1] > 3:
        pairs = zip(traces, truths, strict=True)
        hits = sum(abs(trace[-1, 2] - truth) <= 2 * trace[-1, 3] for trace, truth in pairs)
        row["within 2 sd"] = f"{hits} of {len(traces)}"
    return row


def compare(_: Path, name: str, runs: int, *, peers: bool = True) -> list[Row]:
    """Median absolute errors of the log evidence. The first run's time includes all tracing."""
    warnings.simplefilter("ignore", gc.ConvergenceWarning)
    threadpool_limits(1, "blas")
    integrands = [PROBLEMS[name](seed) for seed in range(runs)]
    truths: Any = [integrand.exact for integrand in integrands]
    if truths[0] is None:
        truth, error = importance_sampled(integrands[0])
        print(f"The reference is {truth:.3f} ± {error:.3f}.", file=sys.stderr)
        truths = [truth] * runs
    methods: dict[str, Any] = {
        f"WSABI-{method}": partial(_wsabi, method=method) for method in ("L", "M")
    }
    if peers:
        methods["WSABI-L, adapt=False"] = partial(_wsabi, method="L", adapt=False)
    methods |= {"simple Monte Carlo": _monte_carlo, "annealed importance sampling": _annealed}
    figure, axes = plt.subplots(1, 2, figsize=(13, 4), sharey=True, layout="constrained")
    traces = {label: list(map(run, integrands, range(runs))) for label, run in methods.items()}
    if peers and os.environ.get("EMUKIT_PYTHON"):
        traces["emukit's WSABI-L"] = _emukit(name, runs)
    rows = [_row(own, truths, axes, label) for label, own in traces.items()]
    axes[0].set(xlabel="evaluations", ylabel="median error of the log evidence")
    axes[1].set(xlabel="seconds")
    figure.legend(*axes[1].get_legend_handles_labels(), loc="outside right center")
    save_figure(figure, f"quadrature_{name.replace(' ', '_')}")
    return rows


def of_model(_: Path, kind: str) -> list[Row]:
    """The evidence of a default model of the coal-mining disasters, after its fit."""
    coal = gc.datasets.coal_mining()
    model = timed_fit(getattr(gc.models, kind), coal.events, coal.domain)[0]
    began, result = time.perf_counter(), gc.quadrature.evidence(model, progress=False)
    return [
        {
            "hyperparameters": len(result.names),
            "evaluations": result.num_evaluations,
            "time": time.perf_counter() - began,
            "log evidence": f"{result.log_evidence:.2f} ± {result.standard_deviation:.2f}",
        }
    ]
