import numpy as np
import pytest

from gpflow_cox.patterns.rounding import rounding_step

RNG = np.random.default_rng(0)
EXACT = RNG.uniform(-3, 3, 2000)
ROUNDED = np.round(EXACT, 1)


@pytest.mark.parametrize(
    ("x", "step"),
    [
        (EXACT, 0),
        (np.repeat(EXACT[:50], 40), 0),
        (ROUNDED, 0.1),
        (np.r_[ROUNDED, EXACT[:400]], 0.1),
        (np.r_[ROUNDED, np.repeat([-2.9, -1.8, -1.1, 0.3, 0.8, 1.6, 2.5], 500)], 0.1),
    ],
    ids=["exact", "ties off any lattice", "rounded", "a minority exact", "a few busy places"],
)
def test_the_step_of_rounded_values(x, step):
    assert rounding_step(x) == pytest.approx(step)
