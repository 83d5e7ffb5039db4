"""Unusual uses of the models that worked in a release, and that a rewrite can easily change."""

import copy
import pickle
import tracemalloc

import gpflow
import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.likelihoods.mixed_counts import MixedCounts
from gpflow_cox.models import LGCP, LPPA, SGCP, VBPP, ConvolvedSGCP, KroneckerLaplace
from gpflow_cox.patterns.pattern import PointPattern
from gpflow_cox.posteriors.base import scaled_events

LINE = gc.Box(0, 10)
EVENTS = np.linspace(1, 9, 12)


def test_the_kernel_and_inducing_points_are_listed_before_the_offset():
    """This is the order of `print_summary`, and of the columns of `evidence`."""
    options = {"inducing_variable": [[2.0], [7.0]]}
    topic = LPPA([EVENTS], LINE, **options).topics[0]
    for module in (VBPP(EVENTS, LINE, **options), topic):
        owners = [name.split(".")[1] for name in gpflow.utilities.parameter_dict(module)]
        public = [owner for owner in dict.fromkeys(owners) if not owner.startswith("_")]
        assert public == ["kernel", "inducing_variable", "likelihood", "q"]


@pytest.mark.filterwarnings("ignore:This .* has no draws")
def test_a_copy_of_a_sampled_type_has_a_model_of_its_own():
    model = ConvolvedSGCP([EVENTS, EVENTS[:5]], LINE)
    view = model.of_type(1)
    copies = [copy.deepcopy(view), pickle.loads(pickle.dumps(view))]
    before = view.predict_intensity([3.0])
    model.likelihood.max_rate.assign(2 * model.likelihood.max_rate)
    np.testing.assert_allclose(view.predict_intensity([3.0]), 2 * before)
    for twin in copies:
        np.testing.assert_array_equal(twin.predict_intensity([3.0]), before)


def test_the_log_exposure_of_held_out_events_is_summed_type_by_type():
    rng = np.random.default_rng(0)
    exposure = rng.uniform(1, 9, 50)
    for _ in range(10):
        events = list(rng.uniform(0, 10, (3, 40, 1)))
        pattern = PointPattern.from_typed_events(events, LINE, exposure)
        _, constant, _ = scaled_events(pattern, events, None, ratio=1, num_observations=1)
        assert constant == sum(pattern.measure.log_exposure(part) for part in events)


def test_a_model_without_a_rate_can_be_inspected():
    likelihood = gpflow.likelihoods.Bernoulli()
    model = KroneckerLaplace.from_counts([0, 1, 1, 0], LINE, likelihood=likelihood)
    assert all(hasattr(model, name) for name in dir(model) if not name.startswith("_"))


@pytest.mark.parametrize("base", [SGCP, ConvolvedSGCP])
def test_a_refusal_of_many_events_names_the_subclass(base):
    events = np.linspace(0, 10, 2001)
    with pytest.raises(ValueError, match="Mine takes at most 2,000"):
        type("Mine", (base,), {})(events if base is SGCP else [events], LINE)


def peak_memory(function):
    """Return the most bytes that Python and NumPy hold for a call."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_the_default_model_copies_the_points_of_a_prediction_once():
    model = LGCP(EVENTS, LINE, grid_shape=4)
    X = np.linspace(0, 10, 200_000)[:, None]
    model.predict_intensity(X[:2])
    of_f = peak_memory(lambda: model.predict_f(X))
    of_rate = peak_memory(lambda: model.predict_intensity(X))
    assert of_rate < of_f + X.nbytes / 2


def test_the_counts_of_many_types_are_held_only_as_tensors():
    counts = MixedCounts(np.arange(4), np.ones((4, 3)), np.full((4, 3), 2.0))
    assert not any(
        isinstance(held, np.ndarray) and held.ndim == 2 for held in vars(counts).values()
    )
    assert (counts.counts.sum(), counts.volumes.sum()) == (12, 24)
