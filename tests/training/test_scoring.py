"""The steps of Fisher scoring."""

import numpy as np
import pytest
import scipy.optimize

from gpflow_cox.training.scoring import bounded_step, secant_update

RNG = np.random.default_rng(0)
ROOT = RNG.normal(size=(4, 4))
MATRIX = ROOT @ ROOT.T
GRADIENT = RNG.normal(size=4)


@pytest.mark.parametrize("radius", [0.01, 1, 1e6])
def test_a_step_is_the_best_within_its_radius(radius):
    def change(step):
        return step @ GRADIENT + step @ MATRIX @ step / 2

    within = {"type": "ineq", "fun": lambda step: 1 - step @ step / radius**2}
    best = scipy.optimize.minimize(change, np.zeros(4), constraints=within, tol=1e-12)
    step = bounded_step(MATRIX, GRADIENT, radius)
    assert np.linalg.norm(step) < radius * (1 + 1e-6)
    assert change(step) == pytest.approx(best.fun, rel=1e-4)


def test_an_update_explains_the_step_and_stays_positive_definite():
    change = 2 * MATRIX @ GRADIENT + 0.01
    np.testing.assert_allclose(secant_update(MATRIX, GRADIENT, change) @ GRADIENT, change)
    assert np.linalg.eigvalsh(secant_update(MATRIX, GRADIENT, -change)).min() > 0
