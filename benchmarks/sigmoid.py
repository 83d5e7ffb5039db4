"""The measurements of `STVB`, `SGCP` and `ConvolvedSGCP`. Each takes the data folder."""

from functools import partial
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import scipy.special
import scipy.stats

import gpflow_cox as gc
from gpflow_cox._core.checks import Array
from gpflow_cox.models import SGCP, STVB, VBPP, ConvolvedSGCP, KroneckerLaplace

from .cases import Row, timed_fit
from .data import Pattern, save_figure

DRAWS = 10
SHORT_CHAINS = {"num_chains": 2, "num_warmup": 40, "num_samples": 120}
ON_ADAMS = {
    "STVB": STVB,
    "SGCP": SGCP,
    "VBPP": VBPP,
    "KroneckerLaplace": KroneckerLaplace,
}
ON_MAPS = {
    "STVB": STVB,
    "STVB, mixture": partial(STVB, bound="mixture"),
    "STVB, offset 0": partial(STVB, offset=0),
    "VBPP": VBPP,
}


def _against_truth(model: Any, truth: Any, seed: int) -> list[float]:
    """The squared error, the log-likelihood of a test pattern, and the 90% band's coverage."""
    box = model.domain
    X = np.linspace(box.lower, box.upper, 500)
    low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()
    test = gc.evaluation.simulate(truth, box, num_observations=DRAWS, seed=1000 + seed)
    return [
        gc.evaluation.squared_error(model, truth),
        float(model.held_out_log_likelihood(test, num_observations=DRAWS)) / DRAWS,
        np.mean((low < truth(X)) & (truth(X) < high)),
    ]


def adams(folder: Path, label: str) -> list[Row]:
    """Table 2 of Aglietti et al.: means over the training draws, with their standard errors."""
    rows = []
    for number in (1, 2, 3):
        truth, figures, fits = gc.datasets.adams(number), [], []
        for seed in range(DRAWS):
            events, chains = truth.simulate(seed=seed), SHORT_CHAINS if label == "SGCP" else {}
            model, row = timed_fit(ON_ADAMS[label], events, truth.domain, settings=chains)
            figures.append(_against_truth(model, truth, seed))
            fits.append(row)
        (error, held_out, covered), errors = np.mean(figures, axis=0), scipy.stats.sem(figures)
        times = [row["seconds"] for row in fits]
        rows.append(
            {
                "case": f"{label}, λ{number}",
                "squared error": f"{error:.2f} ± {errors[0]:.2f}",
                "held out": f"{held_out:.2f}",
                "band covers": f"{covered:.0%}",
                "median, most s": f"{np.median(times):.1f}, {max(times):.1f}",
                "converged": sum(row["converged"] for row in fits),
                "median R-hat": np.median([float(row.get("R-hat", "nan")) for row in fits]),
            }
        )
    return rows


def known_knots(folder: Path) -> Row:
    """A yardstick for λ3: the maximum-likelihood fit of its own form, with the five knots known."""
    truth, x, errors = gc.datasets.adams(3), np.linspace(0, 100, 1001), []

    def hats(x: Array) -> Array:
        return np.transpose([np.interp(x, np.linspace(0, 100, 5), own) for own in np.eye(5)])

    for seed in range(DRAWS):
        at_events, heights = hats(truth.simulate(seed=seed)[:, 0]), np.ones(5)
        for _ in range(500):
            heights *= (1 / (at_events @ heights)) @ at_events / [12.5, 25, 25, 25, 12.5]
        errors.append(100 * np.mean((hats(x) @ heights - truth(x)[:, 0]) ** 2))
    return {"squared error": f"{np.mean(errors):.2f} ± {scipy.stats.sem(errors):.2f}"}


def _on_held_out(model: Any, test: Array) -> Row:
    ratio = len(test) / len(model.events)
    gain = float(model.held_out_log_likelihood(test, ratio=ratio)) / len(test)
    covered = gc.evaluation.count_coverage(model, test, ratio=ratio, num_samples=200, seed=0)
    return {
        "ELBO": f"{float(model.elbo()):.1f}",
        "at the events": f"{gain - np.log(len(test) / model.domain.volume) + 1:.3f}",
        "counts covered": f"{covered:.0%}",
    }


def real(folder: Path, name: str, label: str) -> Row:
    """Return the figures of a map, scored at its held-out events."""
    pattern = Pattern(folder, name)
    model, row = timed_fit(ON_MAPS[label], pattern.train, pattern.window)
    save_figure(gc.plotting.plot_intensity(model).figure, f"{name}-{label}")
    return row | _on_held_out(model, pattern.test)


def taxis_in_time(folder: Path, label: str) -> Row:
    """With the hours since the first pickup as a third axis."""
    pattern = Pattern(folder, "porto_taxi")
    model, row = timed_fit(ON_MAPS[label], *pattern.in_time())
    return row | _on_held_out(model, pattern.test_in_time())


def coal(folder: Path, **options: Any) -> Row:
    """The sampler on the coal mining disasters."""
    data = gc.datasets.coal_mining()
    model, row = timed_fit(SGCP, data.events, data.domain, **options)
    save_figure(
        gc.plotting.plot_intensity(model).figure, "-".join(map(str, ["coal", *options.values()]))
    )
    bounds = model.draws[".likelihood.max_rate"].mean() * model.mcmc.envelope().volumes()[0]
    rates = model.predict_intensity([1860, 1910, 1940]).numpy().ravel()
    return row | {"points": round(bounds), "rates": ", ".join(f"{x:.2f}" for x in rates)}


def convolved(folder: Path) -> list[Row]:
    """Four rates from one latent function, as in figure 2.4 of the thesis."""
    rng, box, x = np.random.default_rng(0), gc.Box(0, 100), np.linspace(0, 100, 201)
    widths, gains = np.reshape([1, 2, 4, 6], (4, 1, 1)), [[1.5], [2.0], [1.5], [2.5]]
    kernel = gc.kernels.GaussianConvolution(4, lengthscales=6, widths=widths, gains=gains)
    points, which = np.tile(x, 5)[:, None], np.repeat(range(5), len(x))
    covariance = kernel.covariance_between(points, which, points, which) + 1e-8 * np.eye(len(which))
    *logits, latent = (np.linalg.cholesky(covariance) @ rng.normal(size=len(which))).reshape(5, -1)
    rates = np.array([[1], [2], [1.5], [0.5]]) * scipy.special.expit(logits)
    truths = [lambda X, own=own: np.interp(X, x, own) for own in rates]
    events = [gc.evaluation.simulate(truth, box, seed=rng) for truth in truths]

    joint, row = timed_fit(ConvolvedSGCP, events, box)
    alone = [timed_fit(SGCP, own, box) for own in events]
    mean, variance = (np.ravel(own) for own in joint.predict_f(x))
    figure, (above, below) = plt.subplots(2, figsize=(9, 7), layout="constrained")
    gc.plotting.plot_intensity(joint, ax=above).plot(x, rates.T, "k:")
    below.fill_between(x, mean - 1.64 * variance**0.5, mean + 1.64 * variance**0.5, alpha=0.3)
    below.plot(x, mean, x, latent, "k:")
    save_figure(figure, "convolved")

    def summary(label: str, models: Any, fits: list[Row]) -> Row:
        pairs = enumerate(zip(models, truths, strict=True))
        errors, held_out, covered = np.transpose([_against_truth(*pair, p) for p, pair in pairs])
        return {
            "case": label,
            "events": ", ".join(str(len(own)) for own in events),
            "squared errors": ", ".join(f"{own:.2f}" for own in errors),
            "held out": f"{held_out.sum():.1f}",
            "band covers": f"{covered.mean():.0%}",
            "seconds in all": sum(own["seconds"] for own in fits),
            "R-hat": max(own["R-hat"] for own in fits),
            "of the rate": max(own["of the rate"] for own in fits),
            "least effective samples": min(own["least effective samples"] for own in fits),
        }

    found = {"correlation of the latent function": np.corrcoef(mean, latent)[0, 1]}
    return [
        summary("ConvolvedSGCP", map(joint.of_type, joint.types), [row]) | found,
        summary("independent SGCPs", *map(list, zip(*alone, strict=True))),
    ]
