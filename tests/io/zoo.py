"""
One small model of each class, and the command that adds their files to `saved/`:

    python -m tests.io.zoo

A file that is there is never written again: it stands for one that a user has kept. The first file
of a model has its answers beside it. Those in later formats hold the very same model.
"""

import json
import warnings
from pathlib import Path

import numpy as np
from gpflow.kernels import Matern32

import gpflow_cox as gc
from gpflow_cox.io.saving.archive import VERSION

SAVED = Path(__file__).parent / "saved"
LINE = gc.Box(0, 10).with_axes([gc.Axis("date", origin="2024-03-01", timezone="Europe/Lisbon")])
WEDGE = gc.Polygon([(0, 0), (10, 0), (10, 4), (0, 10)]).with_axes([gc.Axis("x", "km"), "y"])
_RNG = np.random.default_rng(0)
TIMES = np.round(10 * _RNG.beta(2, 3, 60) * 4) / 4
PLACES = np.round(_RNG.triangular(0, 1, 6, (80, 2)))
TYPES = {"early": TIMES[:30] / 2, "late": 10 - TIMES[30:]}
CHAINS = {"num_chains": 2, "num_warmup": 2, "num_samples": 8, "seed": 0}

BUILDERS = {
    "VBPP": lambda: gc.models.VBPP(PLACES, WEDGE, num_frequencies=3, exposure=[[1, 2], [3, 2]]),
    "VBPPMC": lambda: gc.models.VBPPMC(TIMES, LINE, num_frequencies=3),
    "KroneckerLaplace": lambda: gc.models.KroneckerLaplace(
        TIMES,
        LINE,
        grid_shape=10,
        likelihood=gc.likelihoods.NegativeBinomial(),
        covariates={"rain": gc.Raster([0, 2, 1], LINE)},
    ),
    "LGCP": lambda: gc.models.LGCP(
        PLACES,
        WEDGE,
        grid_shape=18,
        rounding=1,
        covariates={"height": gc.Raster([[0, 2], [1, 3]], WEDGE.bounds)},
    ),
    "LPPA": lambda: gc.models.LPPA(TYPES, LINE, num_topics=2, num_frequencies=3),
    "MCPM": lambda: gc.models.MCPM(
        TYPES, LINE, kernel=[Matern32(1, 3)], grid_shape=10, descriptors=[0, 1]
    ),
    "STVB": lambda: gc.models.STVB(TIMES, LINE, num_frequencies=3, num_nodes=64),
    "SGCP": lambda: gc.models.SGCP(TIMES, LINE, num_levels=2),
    "ConvolvedSGCP": lambda: gc.models.ConvolvedSGCP(TYPES, LINE),
}
SAMPLED = {"VBPPMC", "SGCP", "ConvolvedSGCP"}


def fit_briefly(model, **options):
    settings = CHAINS if type(model).__name__ in SAMPLED else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return gc.fit(model, **{"max_iterations": 4} | settings | options)


def answers(model):
    X = model.events[::20]
    return {
        "rate": model.predict_intensity(X).numpy().tolist(),
        "variance": model.predict_f(X)[1].numpy().tolist(),
        "loss": float(model.training_loss()),
    }


def files_of(name):
    """Return a model's files in all formats, from the oldest to the newest."""
    paths = (SAVED / f"{name}-{version}.gpcox" for version in range(1, VERSION + 1))
    return [path for path in paths if path.exists()]


def add_missing_files():
    """Write each model that has no file of the current format."""
    for name, build in BUILDERS.items():
        path = SAVED / f"{name}-{VERSION}.gpcox"
        if not files_of(name):
            model = build()
            fit_briefly(model, max_iterations=20)
            gc.save(model, path)
            path.with_suffix(".json").write_text(json.dumps(answers(model)) + "\n")
        elif not path.exists():
            gc.save(gc.load(files_of(name)[0]), path)


if __name__ == "__main__":
    add_missing_files()
