import numpy as np
import pytest
import scipy.signal

from gpflow_cox.samplers.diagnostics import assess_mixing

NOISE = np.random.default_rng(0).normal(size=(4, 50_000))


def test_the_effective_size_of_an_autoregression():
    mixing = assess_mixing({"x": scipy.signal.lfilter([1], [1, -0.8], NOISE)})
    assert mixing.effective_sample_size["x"] == pytest.approx(200_000 * 0.2 / 1.8, rel=0.15)
    assert mixing.r_hat["x"] < 1.01 and mixing.complaint() is None


@pytest.mark.parametrize(
    "chains",
    [
        NOISE + np.c_[[0, 0, 0, 1]],
        NOISE * np.c_[[1, 1, 1, 4]],
        NOISE[:1] + np.linspace(0, 2, 50_000),
        np.ones((4, 100)),
    ],
    ids=["apart", "wider", "one drifting", "stuck"],
)
def test_bad_chains_are_named(chains):
    assert "R-hat" in (text := assess_mixing({"good": NOISE, "bad": chains}).complaint())
    assert "for bad" in text
