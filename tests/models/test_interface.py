"""What every model must answer, and refuse, in the same way."""

import inspect
import itertools
import warnings
from typing import NamedTuple
from unittest import mock

import gpflow
import numpy as np
import pytest
import shapely

import gpflow_cox as gc
from tests.io.zoo import BUILDERS, SAMPLED, fit_briefly

MANY = {"LPPA", "MCPM", "ConvolvedSGCP"}
COMPUTED_LIKELIHOOD = {"STVB", "LPPA", "MCPM"}
SMALL = {
    "VBPP": {"num_frequencies": 2},
    "VBPPMC": {"num_frequencies": 2},
    "KroneckerLaplace": {"grid_shape": 5},
    "LGCP": {"grid_shape": [17, 16, 3]},
    "LPPA": {"num_frequencies": 2, "num_topics": 2},
    "MCPM": {"grid_shape": 5, "num_latent_gps": 1},
    "STVB": {"num_frequencies": 2},
    "SGCP": {},
    "ConvolvedSGCP": {},
}
SHAPE = shapely.box(0, 0, 10, 8) - shapely.box(4, 5, 11, 9) - shapely.box(1, 1, 2, 3)
WINDOW = gc.Polygon(SHAPE) * gc.Box(0, 24, periodic=[0])
EVENTS = gc.evaluation.simulate(
    lambda X: (1 + X[:, 0]) * (1.2 + np.cos(X[:, 2] * np.pi / 12)) / 250, WINDOW, seed=0
)
X, REPEATS = np.array([[3, 2, 1], [9, 4, 12], [0.5, 7, 22], [6, 1, 5]]), 2
# UTM metres and seconds.
SCALE, ORIGIN = np.array([1e3, 1e3, 3600]), np.array([4e5, 5e6, 1.7e9])


def as_given(name, events):
    return {"a": events[::2], "b": events[1::2]} if name in MANY else events


def pooled(events):
    return np.concatenate(list(events.values())) if isinstance(events, dict) else events


def window(name, scale=(1, 1, 1), origin=(0, 0, 0)):
    shape = shapely.transform(SHAPE, lambda x: x * scale[:2] + origin[:2])
    periodic = [] if name == "ConvolvedSGCP" else [0]
    return gc.Polygon(shape) * gc.Box(origin[2], origin[2] + 24 * scale[2], periodic)


def build(name, events=EVENTS, **options):
    settings = SMALL[name] | {"domain": window(name), "num_observations": REPEATS} | options
    return getattr(gc.models, name)(as_given(name, events), **settings)


@pytest.fixture(autouse=True, scope="module")
def smaller_sigmoidal_samplers():
    """They visit each cell and each inducing point for each draw, which is slow in 3-D."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("gpflow_cox.samplers.thinning.rates._MAX_CELLS", 600)
        patch.setattr("gpflow_cox.defaults.thinning_start._NUM_GAPS", [None, None, (4, 4)])
        yield


@pytest.fixture(scope="module", params=BUILDERS)
def name(request):
    return request.param


class Start(NamedTuple):
    """A model, and what was seen of it before any fit."""

    model: gc.models.CoxProcess
    initialised: list
    rates: np.ndarray
    views: list


@pytest.fixture(scope="module")
def start(name):
    initialise = gpflow.models.GPModel.__init__
    with mock.patch.object(
        gpflow.models.GPModel, "__init__", autospec=True, side_effect=initialise
    ) as spy:
        model = build(name)
    initialised = [call.args[0] for call in spy.call_args_list]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This .* has no draws")
        return Start(model, initialised, model.predict_intensity(X).numpy(), model.by_type())


@pytest.fixture(scope="module")
def model(name, start):
    """A sampled model with a few draws, or another at its start."""
    if name in SAMPLED:
        fit_briefly(start.model, num_chains=1, max_iterations=1)
    return start.model


def test_the_arguments_that_models_share_have_one_name_and_default():
    signatures = [inspect.signature(getattr(gc.models, name)).parameters for name in BUILDERS]
    for own in signatures:
        positional = [key for key, x in own.items() if x.kind != x.KEYWORD_ONLY]
        assert positional == ["events", "domain"]
        assert {"kernel", "num_observations", "exposure"} <= set(own)
    for first, second in itertools.combinations(signatures, 2):
        assert all(first[key].default == second[key].default for key in set(first) & set(second))
        assert not any(f"{key}s" in {*first, *second} for key in {*first, *second})


def test_gpflows_constructor_is_called_once(start):
    model = start.model
    assert sum(other is model for other in start.initialised) == 1
    assert isinstance(model.kernel, gpflow.kernels.Kernel)
    assert isinstance(model.likelihood, gpflow.likelihoods.Likelihood)
    assert isinstance(model.mean_function, gpflow.functions.MeanFunction)


def test_a_likelihood_can_be_set_unless_it_is_computed(name, model):
    likelihood = model.likelihood
    if name in COMPUTED_LIKELIHOOD:
        with pytest.raises(AttributeError, match=f"`likelihood` of {name} is computed"):
            model.likelihood = likelihood
    else:
        model.likelihood = likelihood
        assert model.likelihood is likelihood


def test_each_types_view_from_before_the_sampling_gives_its_column(name, model, start):
    rates = model.predict_intensity(X)
    assert np.array_equal(rates, start.rates) == (name not in SAMPLED)
    columns = [view.predict_intensity(X) for view in start.views]
    np.testing.assert_allclose(np.hstack(columns), rates, rtol=1e-9)


def test_shapes(name, model):
    width = 2 if name in MANY else 1
    for points in X, X[:0]:
        count = len(points)
        assert [x.shape for x in model.predict_f(points)] == [(count, model.num_latent_gps)] * 2
        assert model.predict_intensity(points).shape == (count, width)
        assert model.predict_intensity_quantiles(points, [0.1, 0.9]).shape == (2, count, width)
        assert model.predict_exceedance(points, 0.01).shape == (count, width)
        assert model.sample_intensity(points, 3, seed=0).shape == (3, count, width)
    assert model.expected_count().shape == (width,)
    counts = model.sample_counts(None, 5, seed=0)
    assert counts.shape == (5, width) and counts.dtype.is_integer


def test_the_band_the_mean_and_the_exceedance_agree(name, model):
    low, high = model.predict_intensity_quantiles(X, [0.05, 0.95]).numpy()
    mean = model.predict_intensity(X).numpy()
    assert np.all((low > 0) & (low < mean) & (mean < high))
    chances = [model.predict_exceedance(X, level).numpy() for level in (low, high)]
    assert np.all((chances[0] > 0.5) & (chances[1] < 0.5))
    if name not in SAMPLED:  # Eight draws have no exact quantiles.
        np.testing.assert_allclose([1 - chances[0], chances[1]], 0.05, atol=0.01)


def test_rates_are_per_unit_volume_and_observation_within_the_polygon(model):
    points = gc.evaluation.simulate(lambda _: 3, WINDOW, seed=1)
    integral = WINDOW.volume * model.predict_intensity(points).numpy().mean(axis=0)
    np.testing.assert_allclose(model.expected_count(), integral, rtol=0.05)
    assert REPEATS * integral.sum() == pytest.approx(len(EVENTS), rel=0.4)
    assert not np.any(model.expected_count(gc.Box([5, 6, 0], [10, 8, 24])))


def test_the_held_out_likelihood_is_that_of_the_mean_rate(name, model):
    rates = model.predict_intensity(X).numpy()
    own = rates[np.arange(4), np.arange(4) % rates.shape[1]]
    expected = np.log(own).sum() - np.sum(model.expected_count())
    assert float(model.held_out_log_likelihood(as_given(name, X))) == pytest.approx(expected)


def test_a_periodic_axis_wraps_or_is_refused(name, model):
    if not model.domain.bounds.periodic:
        with pytest.raises(ValueError, match="`domain` has a periodic axis"):
            build(name, domain=WINDOW)
        return
    for hours in 24, -48:
        later = model.predict_intensity(X + np.array([0, 0, hours]))
        np.testing.assert_allclose(later, model.predict_intensity(X), rtol=1e-7)


def test_seeds_reproduce_and_simulations_stay_in_the_window(name, model):
    for ask in (
        lambda seed: model.sample_intensity(X, 2, seed=seed),
        lambda seed: model.sample_counts(None, 6, seed=seed),
        lambda seed: pooled(model.simulate(seed=seed)),
    ):
        first = ask(1)
        assert np.array_equal(first, ask(1)) and not np.array_equal(first, ask(2))
    assert len(first) and WINDOW.contains(first).all()


@pytest.mark.filterwarnings("ignore:This .* has no draws")
def test_other_units_and_origins_give_the_same_start(name, start):
    other = build(name, EVENTS * SCALE + ORIGIN, domain=window(name, SCALE, ORIGIN))
    rates = other.predict_intensity(X * SCALE + ORIGIN) * SCALE.prod()
    np.testing.assert_allclose(rates, start.rates, rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"events": EVENTS[:, :2]}, ValueError, r"`events.*\[N, 3\]"),
        ({"events": np.r_[EVENTS, [[np.nan, 1, 1]]]}, ValueError, "`events.*NaN"),
        ({"events": np.r_[EVENTS, [[1.5, 2, 1]]]}, ValueError, "`events.*outside"),
        ({"events": EVENTS.astype(str)}, TypeError, "`events.*numbers"),
        ({"domain": [[0, 0, 0], [10, 8, 24]]}, TypeError, "`domain`"),
        ({"num_observations": 0}, ValueError, "`num_observations`"),
        ({"exposure": -1.0}, ValueError, "`exposure`"),
        ({"kernel": "matern"}, TypeError, "`kernel`"),
    ],
    ids=["columns", "NaN", "in a hole", "text", "domain", "observations", "exposure", "kernel"],
)
def test_bad_input_is_refused_by_name(name, options, error, message):
    with pytest.raises(error, match=message):
        build(name, **options)


def test_bad_questions_are_refused_by_name(name, model):
    at_points = [
        model.predict_f,
        model.predict_intensity,
        model.sample_intensity,
        lambda X: model.predict_intensity_quantiles(X, 0.5),
        lambda X: model.predict_exceedance(X, 1),
    ]
    for ask, points in itertools.product(at_points, [X[:, :2], X * np.nan]):
        with pytest.raises(ValueError, match="`X`"):
            ask(points)
    for argument, ask in {
        "q": lambda: model.predict_intensity_quantiles(X, 95),
        "threshold": lambda: model.predict_exceedance(X, -1),
        "num_samples": lambda: model.sample_counts(None, 0),
        "seed": lambda: model.simulate(seed="one"),
        "region": lambda: model.expected_count(gc.Box(0, 1)),
        "events": lambda: model.held_out_log_likelihood(as_given(name, X + 20)),
    }.items():
        with pytest.raises(ValueError, match=f"`{argument}"):
            ask()
