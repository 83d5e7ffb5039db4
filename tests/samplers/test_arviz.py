"""A sampled model's draws go into ArviZ as they are, and its diagnostics agree with ours."""

import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.samplers.diagnostics import assess_mixing
from tests.io.zoo import SAVED

arviz = pytest.importorskip("arviz")


@pytest.mark.parametrize("name", ["VBPPMC", "SGCP", "ConvolvedSGCP"])
def test_draws_convert(name):
    draws = gc.load(SAVED / f"{name}-2.gpcox").draws
    posterior = arviz.from_dict(posterior=draws).posterior
    assert set(posterior) == set(draws)
    for key, values in draws.items():
        assert posterior[key].dims[:2] == ("chain", "draw")
        np.testing.assert_array_equal(posterior[key], values)


def test_the_diagnostics_agree():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(4, 1003))
    chains = sum(noise[:, lag : lag + 1000] for lag in range(4)) + 0.1 * np.arange(4)[:, None]
    ours = assess_mixing({"x": chains})
    assert ours.r_hat["x"] == pytest.approx(arviz.rhat(chains), abs=0.002)
    assert ours.effective_sample_size["x"] == pytest.approx(arviz.ess(chains), rel=0.1)
