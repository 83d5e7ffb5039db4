"""The measurements of `LGCP` with its defaults. Each takes the data folder and returns rows."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.stats
import shapely
import shapely.affinity

import gpflow_cox as gc
from gpflow_cox._core.checks import Array
from gpflow_cox.models import CoxProcess

from . import peers
from .cases import Row, peak_gigabytes, timed, timed_fit
from .data import Pattern, centres
from .known_rates import KnownRate
from .peers import Estimate
from .pictures import draw_maps
from .processes import in_new_process
from .score import divergence

MODELS = ("LGCP", "KroneckerLaplace", "VBPP")
SEEDS = (0, 1, 2)
TURN_DEGREES = 37
# The first prediction is as large as the image that spatstat makes.
_IMAGE = (256, 256)


def _first_map(
    kind: str, events: Array, domain: gc.domains.Domain, **options: Any
) -> tuple[CoxProcess, Row]:
    """Return a fitted model, and a row with the seconds from construction to first prediction."""
    box = domain.bounds
    X = centres(gc.Box(box.lower[:2], box.upper[:2]), _IMAGE)
    midtime = (box.lower[2:] + box.upper[2:]) / 2
    X = np.c_[X, np.tile(midtime, (len(X), 1))]
    X = X[domain.contains(X)]

    model, row = timed_fit(getattr(gc.models, kind), events, domain, **options)
    _, seconds = timed(lambda: model.predict_intensity(X).numpy())
    row["seconds"] += seconds
    return model, row | {"peak GB": peak_gigabytes()}


def _cells(model: CoxProcess) -> str:
    return " x ".join(map(str, model.grid_shape))


def _our_figures(truth: KnownRate) -> list[float]:
    """Return our loss, our band's coverage by area and by events, and whether the fit converged."""
    model, row = timed_fit(gc.models.LGCP, truth.events, gc.Polygon(truth.window))
    loss = divergence(truth.rate, np.ravel(model.predict_intensity(truth.points)))
    band = model.predict_intensity_quantiles(truth.points, [0.05, 0.95]).numpy()
    return [loss, *truth.coverage(*band[..., 0]), row["converged"]]


def _peer_losses(truth: KnownRate) -> dict[str, float]:
    """Return the loss of each of the peers."""
    found = peers.estimate(truth.events, truth.window, truth.points, truth.step, one_thread=True)
    return {label: divergence(truth.rate, own.rate) for label, own in found.items()}


def known_rate(folder: Path, name: str) -> Row:
    """Return the mean losses over the seeds, and ours as a share of the least of the peers'."""
    truths = [KnownRate(name, seed) for seed in SEEDS]
    # Nothing is timed here, so R may run beside our fits.
    with ThreadPoolExecutor(len(truths)) as threads:
        pending = threads.map(_peer_losses, truths)
        loss, by_area, by_events, converged = np.mean(list(map(_our_figures, truths)), axis=0)
        losses = pd.DataFrame(pending).mean().to_dict()
    row: Row = {"LGCP": loss}
    if losses:
        row["over the best peer"] = loss / min(losses.values())
    row["90% band covers, by area"] = f"{by_area:.0%}"
    row["by events"] = f"{by_events:.0%}"
    row["converged"] = bool(converged == 1)
    return row | losses


def over_known_rates(rows: list[Row]) -> list[Row]:
    """Return a last row with the geometric mean of our loss over the best peer's."""
    if "over the best peer" not in rows[0]:
        return []
    mean = scipy.stats.gmean([row["over the best peer"] for row in rows])
    return [{"case": "geometric mean", "over the best peer": float(mean)}]


def _our_estimate(folder: Path, name: str, kind: str) -> tuple[Estimate, bool]:
    """Return a model's rate at the points of the score, and whether its fit converged."""
    pattern = Pattern(folder, name)
    model, row = _first_map(kind, pattern.train, pattern.window)
    rate = pattern.blocks.read(model.predict_intensity)
    return Estimate(rate, row["seconds"]), row["converged"]


def real_map(
    folder: Path, name: str, models: Sequence[str] = MODELS, methods: Sequence[str] = peers.METHODS
) -> list[Row]:
    """
    Return a row of held-out scores and a row of seconds, and draw our map beside spatstat's.

    Each model is fitted in a new process. The column "LGCP beside R" has our lead over the best
    peer's score, and our time as a share of that of the bandwidth search and adaptive estimate.
    """
    pattern = Pattern(folder, name)
    ours = {}
    unconverged = []
    for kind in models:
        ours[kind], converged = in_new_process(_our_estimate, folder, name, kind)
        if not converged:
            unconverged.append(kind)
    window = pattern.window.geometry
    theirs = peers.estimate(pattern.train, window, pattern.blocks.points, pattern.step, methods)
    estimates = ours | theirs

    rates = {f"spatstat {label}": own.rate for label, own in theirs.items() if "adaptive" in label}
    draw_maps(pattern, {"LGCP": ours["LGCP"].rate} | rates)

    scores = {label: pattern.score_rate(own.rate) for label, own in estimates.items()}
    score_row: Row = {"figure": "score", "not converged": ", ".join(unconverged)}
    time_row: Row = {"figure": "seconds"}
    if theirs:
        lead = scores["LGCP"] - max(scores[label] for label in theirs)
        score_row["LGCP beside R"] = f"{lead:+.3f}"
        time_row["LGCP beside R"] = f"x {ours['LGCP'].seconds / theirs['adaptive'].seconds:.2f}"
    score_row |= {label: f"{score:.3f}" for label, score in scores.items()}
    time_row |= {label: own.seconds for label, own in estimates.items()}
    return [score_row, time_row]


def turned(folder: Path, name: str) -> Row:
    """Return the divergence between the map of the data, and that of the turned data."""
    pattern = Pattern(folder, name)
    window = pattern.window.geometry
    turn = partial(shapely.affinity.rotate, angle=TURN_DEGREES, origin=window.centroid)

    def turn_points(X: Array) -> Array:
        return shapely.get_coordinates(turn(shapely.multipoints(X)))

    # Without the margin, rounding errors would put events on the boundary outside it.
    turned_window = turn(window).buffer(1e-9 * window.length, join_style="mitre")
    upright, first = timed_fit(gc.models.LGCP, pattern.train, pattern.window)
    oblique, second = timed_fit(
        gc.models.LGCP, turn_points(pattern.train), gc.Polygon(turned_window)
    )
    rate = pattern.blocks.read(upright.predict_intensity)
    other = pattern.blocks.read(lambda X: oblique.predict_intensity(turn_points(X)))
    return {
        "nats an event apart": f"{divergence(rate, other):.4f}",
        "score": f"{pattern.score_rate(rate):.3f}",
        "score, turned": f"{pattern.score_rate(other):.3f}",
        "cells": _cells(upright),
        "cells, turned": _cells(oblique),
        "converged": first["converged"] and second["converged"],
    }


def with_time(folder: Path, name: str, kind: str) -> Row:
    """Return the time and the score in space and time. Only `LGCP` gets whole hours as they are."""
    pattern = Pattern(folder, name)
    model, row = _first_map(kind, *pattern.in_time(as_recorded=kind == "LGCP"))
    return row | {"score": f"{pattern.score_in_time(model.predict_intensity):.3f}"}


def large(folder: Path, count: int, **options: Any) -> Row:
    """Return the time, the memory and the loss for about so many events from a rough rate."""
    truth = KnownRate("many", 0, count)
    model, row = _first_map("LGCP", truth.events, gc.Polygon(truth.window), **options)
    loss = divergence(truth.rate, np.ravel(model.predict_intensity(truth.points)))
    return {"cells": _cells(model)} | row | {"loss": loss}
