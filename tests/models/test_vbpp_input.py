"""Ordinary input in all its forms, bad input, and life as a GPflow module."""

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from gpflow.inducing_variables import InducingPoints
from gpflow.kernels import Matern32, Periodic, SquaredExponential

import gpflow_cox as gc
from gpflow_cox import Box
from gpflow_cox.inducing_variables import FourierFeatures
from gpflow_cox.kernels import PeriodicMatern32
from gpflow_cox.models import VBPP
from tests.marks import slow
from tests.reference import perturb, uniform

LINE, PLANE = Box(0, 10), Box([0, 0], [10, 10])
EVENTS = np.array([[1, 2], [3, 3], [7, 1], [9, 8]])


@pytest.fixture(scope="module")
def model():
    return perturb(VBPP(EVENTS.astype(float), PLANE))


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.ndarray.tolist,
        np.float32,
        np.uint8,
        tf.constant,
        pd.DataFrame,
        lambda events: pd.DataFrame(events).astype({0: "Int64", 1: float}),
    ],
)
def test_any_array_like_gives_the_same(model, form):
    other = perturb(VBPP(form(EVENTS), PLANE))
    np.testing.assert_allclose(
        other.predict_intensity(form(EVENTS)), model.predict_intensity(1.0 * EVENTS)
    )


@pytest.mark.parametrize("form", [np.array, list, pd.Series, tf.constant])
def test_a_flat_sequence_in_one_dimension(form):
    expected = VBPP(EVENTS[:, :1], LINE).predict_intensity([[2.0], [5.0]])
    np.testing.assert_allclose(
        VBPP(form(EVENTS[:, 0]), LINE).predict_intensity(form([2, 5])), expected
    )


@pytest.mark.parametrize("options", [{}, slow({"grid_shape": 5})], ids=str)
@pytest.mark.parametrize(
    "events",
    [[], [[4, 5]], np.repeat(uniform(PLANE, 15), 2, axis=0), [[0, 0], [10, 10], [0, 7], [10, 0]]],
    ids=["none", "one", "ties", "boundary"],
)
@pytest.mark.filterwarnings("ignore:Many events have the very same coordinates")
def test_small_and_degenerate_patterns(events, options):
    model = VBPP(events, PLANE, **options)
    assert gc.fit(model).converged
    assert float(model.expected_count()[0]) == pytest.approx(len(events), abs=0.6)
    low, high = model.predict_intensity_quantiles(uniform(PLANE, 20), [0.05, 0.95]).numpy()
    assert np.all((low >= 0) & (high > low) & np.isfinite(high))


@pytest.mark.parametrize("options", [{}, {"grid_shape": 5}], ids=str)
def test_all_events_at_one_place_fit_with_a_warning(options):
    model = VBPP([[4, 5]] * 30, PLANE, **options)
    with pytest.warns(gc.ModelWarning, match="the very same coordinates.* 30 events at"):
        assert gc.fit(model).converged
    assert float(model.expected_count()[0]) == pytest.approx(30, abs=0.6)
    there, elsewhere = model.predict_intensity([[4, 5], [9, 1]]).numpy()[:, 0]
    assert there > 2 * elsewhere > 0


def test_shapes(model):
    for count in (0, 3):
        X = uniform(PLANE, count)
        assert [part.shape for part in model.predict_f(X)] == [(count, 1)] * 2
        assert model.predict_intensity(X).shape == (count, 1)
        assert model.predict_intensity_quantiles(X, 0.5).shape == (1, count, 1)
    assert model.predict_f(X, full_cov=True)[1].shape == (1, 3, 3)
    assert model.predict_f_samples(X, 5).shape == (5, 3, 1)
    assert model.expected_count().shape == (1,)


def test_predictions_can_be_traced_for_any_number_of_points(model):
    signature = [tf.TensorSpec([None, 2], tf.float64)]
    traced = tf.function(
        lambda X: model.predict_intensity_quantiles(X, [0.1]), input_signature=signature
    )
    X = uniform(PLANE, 7)
    np.testing.assert_allclose(traced(X), model.predict_intensity_quantiles(X, [0.1]))


def test_the_users_events_and_starting_values_are_left_alone():
    events, kernel = uniform(LINE, 30), Matern32(0.7, 3.0)
    model = VBPP(events, LINE, kernel=kernel)
    before = float(model.elbo())
    events[:] = 0
    assert float(model.elbo()) == before
    assert model.kernel is kernel
    np.testing.assert_allclose([kernel.variance.numpy(), kernel.lengthscales.numpy()], [0.7, 3.0])


def test_a_shared_lengthscale_stays_shared():
    x, y = Matern32(active_dims=[0]), Matern32(active_dims=[1])
    y.lengthscales = x.lengthscales
    VBPP(EVENTS, PLANE, kernel=x * y)
    assert y.lengthscales is x.lengthscales


def test_resolution_and_padding_are_as_asked():
    model = VBPP(EVENTS, PLANE, num_frequencies=[3, 5], padding=[1, 2])
    gc.fit(model)
    found = [
        (part.num_frequencies, part.lower, part.upper) for part in model.inducing_variable.features
    ]
    assert found == [(3, -1, 11), (5, -2, 12)]


def test_a_full_covariance_gets_a_resolution_that_it_can_afford():
    data = gc.datasets.fiji_earthquakes()
    assert VBPP(data.events, data.domain, covariance="full").inducing_variable.num_inducing <= 1000


def test_copies_and_checkpoints(tmp_path):
    data = gc.datasets.coal_mining()
    model, blank = (VBPP(data.events, data.domain, backend="nufft") for _ in range(2))
    model.kernel.lengthscales.assign(3.0)
    model.renew()
    blank.elbo()
    assert blank.inducing_variable.lower != model.inducing_variable.lower
    tf.train.Checkpoint(blank).read(tf.train.Checkpoint(model).write(str(tmp_path / "model")))
    for other in (blank, gpflow.utilities.deepcopy(model)):
        assert float(other.elbo()) == pytest.approx(float(model.elbo()), rel=1e-12)
    assert "kernel.lengthscales" in gpflow.utilities.tabulate_module_summary(model)


@pytest.mark.parametrize("options", [{}, {"grid_shape": 4}, {"inducing_variable": EVENTS}])
def test_a_frozen_model_predicts_the_same(options):
    model = perturb(VBPP(EVENTS, PLANE, **options))
    frozen = gpflow.utilities.freeze(model)
    np.testing.assert_allclose(frozen.predict_intensity(EVENTS), model.predict_intensity(EVENTS))


def test_unfreezing_everything_frees_only_the_parameters():
    model = VBPP(EVENTS[:, 0], LINE)
    before = [id(variable) for variable in model.trainable_variables]
    gpflow.set_trainable(model, False)
    gpflow.set_trainable(model, True)
    assert [id(variable) for variable in model.trainable_variables] == before


@pytest.mark.parametrize(
    ("events", "error", "message"),
    [
        (
            [[1, 1], [np.nan, 2], [3, np.inf]],
            ValueError,
            r"`events` has NaN .* 2 of 3 rows.* row 1",
        ),
        (np.ma.masked_equal(EVENTS, 7), ValueError, "`events` has NaN"),
        ([[1, 1], [None, 2]], ValueError, "`events` has NaN"),
        (pd.DataFrame([[1, pd.NA]], dtype="Int64"), (TypeError, ValueError), "`events`"),
        ([[1, 1], [11, 2], [3, -1]], ValueError, r"2 of the 3 rows of `events` .* \[11.0, 2.0\]"),
        (EVENTS.T, ValueError, r"`events` must have shape \[N, 2\], not \[2, 4\].*Transposing"),
        ([1, 2, 3], ValueError, r"`events` must have shape \[N, 2\]"),
        ([EVENTS, EVENTS[:2]], ValueError, "`num_observations`"),
        ([EVENTS, EVENTS], ValueError, "`num_observations`"),
        (pd.DataFrame({"x": [1.0], "y": ["north"]}), TypeError, "`events` must hold real numbers"),
        (np.zeros((1, 2), "datetime64[s]"), TypeError, "dates into numbers"),
    ],
)
def test_bad_events(events, error, message):
    with pytest.raises(error, match=message):
        VBPP(events, PLANE)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (
            {"kernel": SquaredExponential(), "num_frequencies": 4},
            TypeError,
            "`kernel` SquaredExponential .* `grid_shape`",
        ),
        (
            {"kernel": Matern32(), "num_frequencies": 4},
            ValueError,
            r"Matern32\(active_dims=\[0\]\) \*",
        ),
        ({"kernel": Matern32(active_dims=[2])}, ValueError, "only 2 axes"),
        (
            {"kernel": Matern32(active_dims=[0]) * Matern32(active_dims=[0])},
            ValueError,
            "different axes",
        ),
        ({"kernel": Matern32(active_dims=[-1]), "grid_shape": 3}, ValueError, "from 0 to 1"),
        (
            {"kernel": Matern32(lengthscales=[1, 1, 1]), "grid_shape": 3},
            ValueError,
            "3 lengthscales",
        ),
        ({"kernel": Matern32}, TypeError, "`kernel` must be"),
        ({"num_frequencies": 0}, ValueError, "`num_frequencies` must be a whole number"),
        ({"num_frequencies": [3, 3, 3]}, ValueError, "`num_frequencies` has 3 entries"),
        ({"num_frequencies": 3, "grid_shape": 3}, ValueError, "cannot be combined"),
        ({"padding": -1}, ValueError, "`padding`"),
        ({"num_observations": 0}, ValueError, "`num_observations`"),
        ({"covariance": "dense"}, ValueError, "`covariance` must be one of"),
        ({"backend": "gpu"}, ValueError, "`backend` must be one of"),
        ({"backend": "nufft", "grid_shape": 3}, ValueError, '`backend` "nufft" needs'),
        (
            {"inducing_variable": [[1, 1], [12, 1]]},
            ValueError,
            "1 points of `inducing_variable` lie outside",
        ),
        (
            {"inducing_variable": InducingPoints(np.ones((3, 1)))},
            ValueError,
            "`inducing_variable` must have shape",
        ),
        ({"inducing_variable": []}, ValueError, "has no points"),
        ({"inducing_variable": FourierFeatures(0, 10, 3)}, ValueError, "needs its `kernel`"),
        (
            {"inducing_variable": FourierFeatures(1, 10, 3), "kernel": Matern32(active_dims=[0])},
            ValueError,
            "does not cover",
        ),
        (
            {"num_frequencies": 10**6},
            MemoryError,
            r"would need about [\d,.]+ GB.*`num_frequencies`",
        ),
        (
            {"num_frequencies": 400, "covariance": "full"},
            MemoryError,
            '"full" covariance would need',
        ),
        ({"grid_shape": 10**6}, MemoryError, "`grid_shape`"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        VBPP(EVENTS, PLANE, **options)


def test_bad_domains():
    with pytest.raises(TypeError, match=r"`domain` must be a gpflow_cox\.Box"):
        VBPP(EVENTS, [[0, 0], [10, 10]])
    with pytest.raises(ValueError, match="at most 4"):
        VBPP([], PLANE * PLANE * LINE)


@pytest.mark.parametrize(
    "kernel",
    [
        Matern32(),
        gpflow.kernels.Linear(),
        PeriodicMatern32(7),
        Periodic(SquaredExponential(), 10.0),
    ],
)
def test_a_periodic_axis_needs_a_kernel_that_wraps(kernel):
    with pytest.raises(ValueError, match=r"PeriodicMatern32\(period=10.0"):
        VBPP(EVENTS[:, 0], Box(0, 10, periodic=[0]), kernel=kernel, grid_shape=5)


def test_single_precision_says_why_not():
    with (
        gpflow.config.as_context(gpflow.config.Config(float=np.float32)),
        pytest.raises(TypeError, match="set_default_float"),
    ):
        VBPP(EVENTS, PLANE)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: m.predict_intensity([[1, np.nan]]), ValueError, "`X` has NaN"),
        (lambda m: m.predict_intensity(tf.constant([[1, np.nan]])), ValueError, "`X` has NaN"),
        (lambda m: m.predict_f(np.ones((4, 3))), ValueError, "`X` must have shape"),
        (lambda m: m.predict_f(np.ones((10**6, 2)), full_cov=True), MemoryError, "full_cov=False"),
        (lambda m: m.predict_intensity_quantiles(EVENTS, [0, 0.5]), ValueError, "`q`"),
        (lambda m: m.expected_count(LINE), ValueError, "`region` has 1 axes"),
        (lambda m: m.expected_count([0, 1]), TypeError, "`region` must be"),
        (lambda m: m.elbo([[1, 11]]), ValueError, "`batch` lie outside"),
        (lambda m: m.elbo([]), ValueError, "`batch` is empty"),
    ],
)
def test_bad_questions(model, call, error, message):
    with pytest.raises(error, match=message):
        call(model)
