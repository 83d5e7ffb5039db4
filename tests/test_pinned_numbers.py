"""
Each model gives the numbers in `pinned_numbers.json`, so a refactoring cannot change them unseen.

The other tests say whether the numbers are right. After changing a method on purpose, rewrite the
record of the models concerned, or of all if none is named:

    python -m tests.test_pinned_numbers LGCP MCPM

The record has to hold on any processor. So no model is optimised to its end and the chains are
short, since both amplify rounding errors. The data have no symmetry, which would leave the choice
of eigenvectors to those errors.
"""

import json
import sys
import warnings
from pathlib import Path

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_cox as gc

RECORD = Path(__file__).with_name("pinned_numbers.json")

# An error is measured against the largest entry of its array.
TOLERANCE = 1e-6
# Above 512 cells, LGCP's conjugate gradients multiply in single precision.
LOOSER_TOLERANCES = {"LGCP": 1e-4}

LINE = gc.Box(0, 10)
WEDGE = gc.Polygon([(0, 0), (10, 0), (10, 4), (0, 7)])
EXPOSURE = [[1.0, 2.0], [3.0, 1.5]]
TIMES = 10 * np.random.default_rng(0).beta(2, 3, (40, 1))
PLACES = np.random.default_rng(1).beta(2, 3, (90, 2)) * [9, 4]
TYPES = {"early": TIMES[:22] * 0.7, "late": 10 - TIMES[22:]}

BUILDERS = {
    "VBPP": lambda: gc.models.VBPP(PLACES, WEDGE, num_frequencies=[3, 2], exposure=EXPOSURE),
    "VBPPMC": lambda: gc.models.VBPPMC(TIMES, LINE, num_frequencies=3, exposure=[1, 2, 1.5]),
    "STVB": lambda: gc.models.STVB(TIMES, LINE, num_frequencies=3, num_nodes=64),
    "SGCP": lambda: gc.models.SGCP(TIMES, LINE, num_levels=2),
    "ConvolvedSGCP": lambda: gc.models.ConvolvedSGCP(TYPES, LINE),
    "LPPA": lambda: gc.models.LPPA(TYPES, LINE, num_topics=2, num_frequencies=3),
    "MCPM": lambda: gc.models.MCPM(TYPES, LINE, num_latent_gps=2, grid_shape=10),
    "KroneckerLaplace": lambda: gc.models.KroneckerLaplace(
        PLACES,
        WEDGE,
        grid_shape=[7, 5],
        likelihood=gc.likelihoods.NegativeBinomial(),
        covariates={"height": gc.Raster(EXPOSURE, WEDGE.bounds)},
    ),
    "LGCP": lambda: gc.models.LGCP(PLACES, WEDGE, grid_shape=[28, 20]),
}
SAMPLED = {"VBPPMC", "SGCP", "ConvolvedSGCP"}


def parameters_of(model):
    """Return the parameters by sorted path, without the plain variables of internal state."""
    leaves = sorted(gpflow.utilities.parameter_dict(model).items())
    return {path: leaf for path, leaf in leaves if isinstance(leaf, gpflow.Parameter)}


def trainable_paths(model):
    """Return the path of each trainable variable, in the order in which optimisers see them."""
    parameters = parameters_of(model)
    paths = {id(leaf.unconstrained_variable): path for path, leaf in parameters.items()}
    return [paths[id(variable)] for variable in model.trainable_variables]


def summarise(values):
    """Return a few values as they are, and many as their norm and two random projections."""
    values = np.ravel(values)
    if values.size <= 3:
        return values
    directions = np.random.default_rng(0).normal(size=(2, values.size))
    return np.r_[np.linalg.norm(values), directions @ values]


def move_variables(model):
    """Leave the starting point, at which many terms of the loss vanish."""
    rng = np.random.default_rng(0)
    for variable in model.trainable_variables:
        variable.assign_add(rng.normal(0, 0.05, variable.shape))


def loss_and_gradient(model):
    """Return the loss, and a summary of its gradient in each variable."""
    with tf.GradientTape() as tape:
        loss = model.training_loss()
    gradients = tape.gradient(loss, model.trainable_variables, unconnected_gradients="zero")
    numbers = {"loss": loss}
    for path, gradient in zip(trainable_paths(model), gradients, strict=True):
        numbers[f"gradient {path}"] = summarise(tf.convert_to_tensor(gradient))
    return numbers


def short_chain(model):
    """Run one seeded chain, and return a summary of each parameter's draws."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", gc.ConvergenceWarning)
        warnings.simplefilter("ignore", gc.ModelWarning)
        gc.fit(model, max_iterations=1, num_chains=1, num_warmup=2, num_samples=8, seed=0)
    return {f"chain {path}": summarise(draws) for path, draws in model.draws.items()}


def predictions(model):
    """Return the answers to the common calls, with seeded draws."""
    X = np.array([[1.3, 2.1], [4.4, 0.7], [8.2, 3.3]])[:, : model.domain.dim]
    mean, variance = model.predict_f(X)
    return {
        "mean of f": mean,
        "variance of f": variance,
        "intensity": model.predict_intensity(X),
        "quantiles": model.predict_intensity_quantiles(X, [0.1, 0.9]),
        "expected count": model.expected_count(),
        "drawn intensity": model.sample_intensity(X, 2, seed=1),
    }


def compute(name):
    """Return the paths and the numbers of one model, as they are recorded."""
    model = BUILDERS[name]()
    paths = {"all": list(parameters_of(model)), "trainable": trainable_paths(model)}
    move_variables(model)
    numbers = loss_and_gradient(model)
    if name in SAMPLED:
        numbers |= short_chain(model)
    numbers |= predictions(model)
    flattened = {key: np.ravel(values).tolist() for key, values in numbers.items()}
    return {"paths": paths, "numbers": flattened}


@pytest.mark.parametrize("name", BUILDERS)
def test_the_model_gives_its_recorded_numbers(name):
    recorded = json.loads(RECORD.read_text())[name]
    found = compute(name)
    assert found["paths"] == recorded["paths"]
    assert found["numbers"].keys() == recorded["numbers"].keys()
    tolerance = LOOSER_TOLERANCES.get(name, TOLERANCE)
    for key, expected in recorded["numbers"].items():
        allowed = tolerance * np.max(np.abs(expected)) + 1e-10
        np.testing.assert_allclose(found["numbers"][key], expected, 0, allowed, err_msg=key)


def rewrite(names):
    """Record these models anew, with ten digits to a number and one line to an array."""
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    for name in names:
        record[name] = compute(name)
        numbers = record[name]["numbers"]
        for key, values in numbers.items():
            numbers[key] = [float(f"{value:.10g}") for value in values]
    text = json.dumps(record, indent=1)
    text = text.replace("[\n    ", "[").replace(",\n    ", ", ").replace("\n   ]", "]")
    RECORD.write_text(text + "\n")


if __name__ == "__main__":
    rewrite(sys.argv[1:] or BUILDERS)
