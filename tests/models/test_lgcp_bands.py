"""The bands of `LGCP`, against known rates and against a long Markov chain of the same model."""

import gpflow
import numpy as np
import pytest

import gpflow_cox as gc
from benchmarks.joint_chain import sample_log_rates
from benchmarks.uncertainty import band_coverage, trial_of_one_type
from gpflow_cox.models import LGCP


def test_the_posterior_is_near_that_of_a_long_chain():
    truth = gc.datasets.adams(1)
    events = truth.simulate(seed=0)
    model = LGCP(events, truth.domain, grid_shape=32)
    gc.fit(model)
    centres, draws = sample_log_rates(model, 4000, seed=0)
    rates = np.exp(draws)
    errors = (np.ravel(model.predict_intensity(centres)) - rates.mean(axis=0)) / rates.std(axis=0)
    assert np.mean(errors**2) ** 0.5 < 0.25
    low, high = model.predict_intensity_quantiles(centres, [0.05, 0.95]).numpy()[..., 0]
    assert np.mean((low < rates) & (rates < high)) == pytest.approx(0.9, abs=0.04)

    known = LGCP(
        events, truth.domain, kernel=model.kernel, grid_shape=32, integrate_hyperparameters=False
    )
    assert np.all(known.predict_f(centres)[1] < model.predict_f(centres)[1])


@pytest.mark.slow
@pytest.mark.parametrize(("name", "num_seeds"), [("λ3", 20), ("rounded", 3)])
def test_the_band_holds_nine_tenths_of_a_known_rate(name, num_seeds):
    row = band_coverage("LGCP", [trial_of_one_type(name, seed) for seed in range(num_seeds)])
    for key in ("by area", "by events"):
        mean, error = (float(text.strip(" %")) for text in row[key].split("±"))
        assert abs(mean - 90) < 5 + error


@pytest.mark.slow
def test_plain_scipy_gains_under_a_nat_from_a_large_fit():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 64)
    log_rate = np.sin(9 * x)[:, None] * np.cos(14 * x) + 0.2 * rng.normal(size=(64, 64))
    model = LGCP.from_counts(rng.poisson(100 * np.exp(log_rate)), gc.Box([0, 0], [1, 1]))
    result = gc.fit(model)
    assert result.converged
    assert result.loss_error > 1 and f"± {result.loss_error:.1f} after" in repr(result)
    found = gpflow.optimizers.Scipy().minimize(
        model.training_loss, model.trainable_variables, options={"maxiter": 30}
    )
    assert result.loss - found.fun < 1
