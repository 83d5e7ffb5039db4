"""A fit that says it has converged is held against plain SciPy."""

import gpflow
import numpy as np
import pytest
import tensorflow_probability as tfp

import gpflow_cox as gc
from tests.marks import slow

pytestmark = pytest.mark.filterwarnings("ignore::gpflow_cox.ModelWarning")

LINE = gc.Box(0, 1)
# For each of three types, the shares of a wide hump, a narrow one and an even background.
SHARES = [[0.3, 0.5, 0.2], [0.6, 0.1, 0.3], [0.1, 0.1, 0.8]]


def three_types(count):
    """So many events of each type."""
    types = []
    for seed, shares in enumerate(SHARES):
        rng = np.random.default_rng(seed)
        wide, narrow, even = (int(count * share) for share in shares)
        types.append(np.r_[rng.beta(2, 5, wide), rng.beta(30, 12, narrow), rng.random(even)])
    return types


def large_counts():
    """The counts of three types in 32 cells, a million of each."""
    return [np.histogram(events, 32, (0, 1))[0] for events in three_types(10**6)]


def coarse(kind, data, num_frequencies):
    """A model with too few frequencies to afford the padding that its kernel asks for."""
    return kind(data.events, data.domain, num_frequencies=num_frequencies)


MODELS = {
    "coarse STVB": lambda: coarse(gc.models.STVB, gc.datasets.snow_cholera(), 8),
    "coarse VBPP": lambda: coarse(gc.models.VBPP, gc.datasets.fiji_earthquakes(), 6),
    # Topics can trade events with little change of any type's rate, which makes a long valley.
    "LPPA in a valley": lambda: gc.models.LPPA(
        three_types(1500), LINE, num_topics=2, num_frequencies=6
    ),
    "large LPPA": lambda: gc.models.LPPA(three_types(10_000), LINE, num_topics=2),
    "large STVB": lambda: gc.models.STVB(three_types(10**5)[0], LINE),
    "large MCPM": lambda: gc.models.MCPM.from_counts(large_counts(), LINE, num_latent_gps=2),
    "large KroneckerLaplace": lambda: gc.models.KroneckerLaplace.from_counts(
        large_counts()[0], LINE
    ),
}


def check_against_scipy(model):
    plain = gpflow.utilities.deepcopy(model)
    scipy = gpflow.optimizers.Scipy()
    from_start = scipy.minimize(plain.training_loss, plain.trainable_variables)

    result = gc.fit(model)
    assert result.converged
    assert result.loss == pytest.approx(float(model.training_loss()), abs=0.01)
    assert result.loss < from_start.fun + 0.5

    # The copy takes on the fitted values, so that its loss need not be traced again.
    scipy.assign_tensors(plain.variables, model.variables)
    from_end = scipy.minimize(plain.training_loss, plain.trainable_variables)
    assert result.loss - 1 < from_end.fun < result.loss + 0.01


@pytest.mark.parametrize(
    "name",
    [
        "coarse STVB",
        slow("coarse VBPP"),
        "LPPA in a valley",
        slow("large LPPA"),
        slow("large STVB"),
        slow("large MCPM"),
        "large KroneckerLaplace",
    ],
)
def test_plain_scipy_does_no_better_than_a_converged_fit(name):
    check_against_scipy(MODELS[name]())


@pytest.mark.slow
def test_going_back_on_a_renewal_keeps_to_max_iterations():
    model = coarse(gc.models.VBPP, gc.datasets.fiji_earthquakes(), 6)
    with pytest.warns(gc.ConvergenceWarning, match="`max_iterations` = 21"):
        result = gc.fit(model, max_iterations=21)
    assert result.num_iterations == 21
    assert float(model.training_loss()) == pytest.approx(result.loss, abs=1e-8)
    assert result.loss <= min(result.history)


def test_a_stall_on_a_badly_scaled_parameter_is_not_convergence():
    data = gc.datasets.snow_cholera()
    # With a set padding both fits have the same objective.
    model = gc.models.VBPP(data.events, data.domain, num_frequencies=12, padding=2)
    model.kernel.kernels[0].lengthscales.assign(0.3)
    reference = gc.fit(gpflow.utilities.deepcopy(model))
    part = model.kernel.kernels[1]
    stiff = tfp.bijectors.Exp()(tfp.bijectors.Scale(np.float64(300)))
    part.lengthscales = gpflow.Parameter(part.lengthscales, transform=stiff)
    assert gc.fit(model).loss == pytest.approx(reference.loss, abs=0.5)


def test_a_loose_tolerance_of_the_user_ends_the_fit_sooner():
    model = MODELS["large MCPM"]()
    loose = gc.fit(gpflow.utilities.deepcopy(model), tolerance=100)
    default = gc.fit(model)
    assert loose.converged
    assert loose.num_evaluations < default.num_evaluations
    assert default.loss < loose.loss < default.loss + 100
