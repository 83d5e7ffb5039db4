import numpy as np
import pytest

from gpflow_cox import Box, datasets
from tests.reference import gauss_legendre


@pytest.mark.parametrize(
    ("load", "shape"),
    [
        (datasets.coal_mining, (191, 1)),
        (datasets.snow_cholera, (578, 2)),
        (datasets.fiji_earthquakes, (1000, 3)),
    ],
)
def test_real_patterns(load, shape):
    data = load()
    assert data.events.shape == shape
    assert len(data.columns) == data.domain.dim
    assert data.domain.contains(data.events).all()


# The integrals by hand: 30(1 − e^(−10/3)) + 10√π erf(2.5); 30 + 5∫sin s²; four trapezia.
@pytest.mark.parametrize(("number", "count"), [(1, 46.6471), (2, 32.6396), (3, 225)])
def test_adams_intensities_and_their_simulation(number, count):
    truth = datasets.adams(number)
    nodes, weights = gauss_legendre(truth.domain, 20)
    density = weights * truth(nodes)[:, 0]
    assert density.sum() == pytest.approx(count, abs=1e-3)

    events = truth.simulate(400, seed=0)
    edges = np.linspace(0, truth.domain.upper[0], 21)
    expected = 400 * np.histogram(nodes[:, 0], edges, weights=density)[0]
    assert np.max(np.abs(np.histogram(events, edges)[0] - expected) / np.sqrt(expected)) < 4
    np.testing.assert_array_equal(events, truth.simulate(400, seed=0))


def test_bad_input():
    with pytest.raises(ValueError, match="`number`"):
        datasets.adams(0)
    with pytest.raises(ValueError, match="`max_rate`"):
        datasets.KnownIntensity(lambda X: 100 * X, Box(0, 1), 50).simulate(seed=0)
