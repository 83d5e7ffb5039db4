import datetime
import json

import gpflow
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from gpflow import Parameter, functions, kernels, likelihoods
from gpflow.kernels import Matern12, Matern32, SquaredExponential

import gpflow_cox as gc
from gpflow_cox.io.saving.registry import Registry
from gpflow_cox.io.saving.values import Reader, Writer
from gpflow_cox.models import LPPA, MCPM, STVB, VBPP, CoxProcess, KroneckerLaplace
from gpflow_cox.patterns.pattern import PointPattern
from gpflow_cox.training.checkpoint import Checkpoint
from tests.io.reference import assert_same
from tests.io.saving.editing import EditableFile
from tests.io.zoo import LINE, PLACES, SAVED, TIMES, TYPES, WEDGE
from tests.reference import perturb

tfb, tfd = tfp.bijectors, tfp.distributions
SITES = gc.Sites([[0, 0], [1, 2], [3, 1]])
HOURS = gc.Box(0, 24, periodic=[0])
SPACE_TIME = np.c_[PLACES, np.linspace(0, 23, len(PLACES))]
FILE = SAVED / "VBPP-sites-1.gpcox"

VARIETY = {
    "space and time": lambda: VBPP(
        SPACE_TIME, WEDGE * HOURS, num_frequencies=2, covariance="kronecker", backend="nufft"
    ),
    "sites": lambda: VBPP(SITES.locations, SITES, inducing_variable=[[1, 1]], exposure=[1, 2, 3]),
    "sum": lambda: VBPP(
        TIMES,
        LINE,
        kernel=Matern32() + gc.kernels.PeriodicMatern12(7, 2),
        num_frequencies=3,
        exposure=[1, 2],
    ),
    "mixture": lambda: STVB(PLACES, WEDGE, grid_shape=3, bound="mixture", num_nodes=64, offset=0),
    "measurements": lambda: KroneckerLaplace.from_counts(
        [0.1, np.nan, 2.0, 1.5, 0.7],
        LINE,
        kernel=gc.kernels.SpectralMixture(2),
        likelihood=likelihoods.Gaussian(),
        mean_function=functions.Linear(),
    ),
    "counts": lambda: MCPM.from_counts(
        [[1, 4, np.nan], [0, 2, 5]], LINE, weights="icm", exposure=[2.0, [1, 3]], offset=0
    ),
    "points": lambda: LPPA(list(TYPES.values()), LINE, grid_shape=3, concentration=None),
}


@pytest.mark.parametrize("name", VARIETY)
def test_the_models_options_come_back_whole(name, tmp_path):
    gc.save(model := perturb(VARIETY[name](), 0.1), tmp_path / "new" / "model")
    assert_same(loaded := gc.load(str(tmp_path / "new" / "model")), model)
    assert len(loaded.trainable_variables) == len(model.trainable_variables)
    assert loaded.domain == model.domain and loaded.domain.axes == model.domain.axes
    assert float(loaded.training_loss()) == pytest.approx(float(model.training_loss()), rel=1e-10)


def through_json(value):
    node = (writer := Writer(Registry(None))).write(value, "value")
    node, objects = json.loads(json.dumps([node, writer.objects], allow_nan=False))
    return Reader(Registry(None), objects, writer.arrays).read(node)


def test_gpflows_components_come_back_whole():
    one = np.float64(1)
    bounded = Parameter(2.0, transform=tfb.Sigmoid(one, 3 * one), prior=tfd.Uniform(one, 3))
    bounded.unconstrained_variable.assign(80.0)
    for value in [
        kernels.ChangePoints([kernels.Cosine(active_dims=[1]), kernels.White()], [2.0]),
        kernels.Periodic(kernels.RationalQuadratic(active_dims=slice(0, 2))) * kernels.Constant(),
        kernels.Polynomial(2.0) + kernels.Linear() + kernels.ArcCosine(1) + kernels.Coregion(3, 2),
        gc.kernels.MaternMixture(),
        likelihoods.Bernoulli(invlink=tf.sigmoid),
        likelihoods.Gaussian(scale=functions.Polynomial(2)),
        [likelihoods.StudentT(df=5), likelihoods.Gamma(), likelihoods.Beta()],
        [likelihoods.Exponential(), likelihoods.Ordinal(np.array([0.0, 1.0]))],
        functions.Linear() * functions.Constant(2.0) + functions.Zero(),
        gpflow.inducing_variables.Multiscale(np.ones((2, 1)), np.ones((2, 1))),
        bounded,
        Parameter(2.0, prior=tfd.StudentT(4 * one, 0, 1), prior_on="unconstrained"),
        Parameter([1.0, 2.0], prior=tfd.Sample(tfd.HalfCauchy(0 * one, 1), 2), trainable=False),
        Parameter(2.0, prior=tfd.TransformedDistribution(tfd.Normal(0.0, 1.0), tfb.Exp())),
        [np.int64(3), np.str_("é"), ("a", 1), None, True, -np.inf, datetime.date(2024, 2, 29)],
    ]:
        assert_same(through_json(value), value)
    assert through_json(day := pd.Timestamp("2024-01-01", tz="UTC")) == day


def test_what_is_shared_stays_shared():
    first, second = Matern32(), Matern12()
    second.lengthscales = first.lengthscales
    a, b, again = through_json([first, second, first])
    assert a is again and a.lengthscales is b.lengthscales and a.variance is not b.variance


class Wiggle(SquaredExponential):
    def __init__(self, power, **options):
        super().__init__(**options)
        self.power, self.depth = power, Parameter(0.3)

    def K_r2(self, r2):
        return (1 + self.depth**self.power) * super().K_r2(r2)

    def K_diag(self, X):
        return (1 + self.depth**self.power) * super().K_diag(X)


def height(X):
    return np.sin(X[:, 0])


def test_custom_code_is_named_and_can_be_passed_again(tmp_path):
    path, options = tmp_path / "model", {"kernel": Wiggle(2), "covariates": {"h": height}}
    model = perturb(KroneckerLaplace(TIMES, LINE, grid_shape=8, **options))
    with pytest.raises(TypeError, match=r"model.kernel is of the class Wiggle.*height.*`custom`"):
        gc.save(model, path)
    assert not list(tmp_path.iterdir())
    gc.save(model, path, custom=(custom := {"wiggle": Wiggle, "height": height}))
    with pytest.raises(ValueError, match=r"own function or object 'height'.*custom="):
        gc.load(path, custom={"wiggle": Wiggle})
    assert_same(loaded := gc.load(path, custom=custom), model)
    np.testing.assert_allclose(loaded.predict_intensity([2, 5]), model.predict_intensity([2, 5]))


class Mine(CoxProcess):
    """A new model, with no code for saving."""

    def __init__(self, events, domain):
        super().__init__(PointPattern.from_events(events, domain), Matern32(), None)
        self.num_data = 7
        self.level = Parameter(0.5, prior=tfd.Normal(np.float64(0), 1))
        self._nodes = np.linspace(0, 10, 5)[:, None]
        self._names = {"weights": [Parameter(np.ones(5), transform=tfb.Exp())]}

    def maximum_log_likelihood_objective(self):
        return -tf.reduce_sum(self.predict_f(self.events)[0] ** 2)

    def predict_f(self, Xnew, full_cov=False, full_output_cov=False):
        weights = self._names["weights"][0][:, None]
        mean = self.level + self.kernel(Xnew, self._nodes) @ weights
        return mean, tf.zeros_like(mean)

    def rate_posterior(self):
        raise NotImplementedError


def test_a_new_model_needs_only_to_be_named(tmp_path):
    model = perturb(Mine(TIMES, LINE))
    with pytest.raises(TypeError, match="model is of the class Mine"):
        gc.save(model, tmp_path / "mine")
    gc.save(model, tmp_path / "mine", custom={"Mine": Mine})
    loaded = gc.load(tmp_path / "mine", custom={"Mine": Mine})
    assert_same(loaded, model)
    assert float(loaded.training_loss()) == float(model.training_loss())
    with pytest.raises(ValueError, match="derived from CoxProcess, and VBPP is not"):
        gc.load(tmp_path / "mine", custom={"Mine": VBPP})


def test_a_models_record_has_its_five_parts_and_draws_by_name(tmp_path):
    model = gc.load(SAVED / "SGCP-1.gpcox")
    gc.save(model, tmp_path / "model")
    file = EditableFile(tmp_path / "model")
    fields = file.fields("SGCP")
    assert set(fields) == {"pattern", "settings", "parameters", "state", "draws"}
    draws = dict(fields["draws"]["dict"])
    np.testing.assert_array_equal(file.array(draws[".V"]), model.draws[".V"])


def test_a_models_parts_share_one_measure():
    state = gc.load(FILE).get_state()
    assert state.function.whitening.rule.measure is state.pattern.measure
    state = gc.load(SAVED / "LGCP-counts-1.gpcox").get_state()
    assert state.components.grid.measure is state.pattern.measure


@pytest.mark.parametrize("name", ["VBPP-sites", "KroneckerLaplace", "LPPA-ties", "MCPM-fixed"])
def test_a_frozen_model_is_saved_too(name, tmp_path):
    model = gpflow.utilities.freeze(gc.load(SAVED / f"{name}-1.gpcox"))
    gc.save(model, tmp_path / "frozen")
    loss = float(gc.load(tmp_path / "frozen").training_loss())
    assert loss == pytest.approx(float(model.training_loss()))


@pytest.mark.parametrize(
    "value", [[2.0], np.array([2]), np.float32(2), tf.constant([[2.0]], tf.float64)]
)
def test_a_parameter_may_be_replaced_by_any_constant(value):
    kernel = kernels.Polynomial()
    kernel.variance = kernel.degree = value
    assert_same(through_json(kernel), kernel)


def test_arguments_are_stored_however_they_were_given(tmp_path):
    model = VBPP(TIMES, LINE, num_frequencies=1, avoid_nodal_lines=None, num_observations=10**19)
    gc.save(model, tmp_path / "model")
    assert_same(gc.load(tmp_path / "model"), model)


class Annotated(KroneckerLaplace):
    """A user's model, with names that the package has too."""

    def __init__(self, *arguments, **options):
        self.version = 2
        super().__init__(*arguments, **options)
        self.notes = "mine"

    def get_state(self):
        return "fitted"


def test_a_subclass_keeps_its_own_names(tmp_path):
    custom = {"Annotated": Annotated}
    model = Annotated(TIMES, LINE, grid_shape=3)
    Checkpoint(model, tmp_path / "model", 30, custom)
    assert_same(gc.load(tmp_path / "model", custom=custom), model)
    Checkpoint(model, tmp_path / "model", 30, custom)

    file = EditableFile(tmp_path / "model")
    file.fields("custom:Annotated")["attributes"]["dict"] += [["pattern", "weekly"], ["mcmc", 0]]
    with pytest.warns(UserWarning, match="loaded as `(pattern|mcmc)_`"):
        loaded = gc.load(file.write(tmp_path / "earlier"), custom=custom)
    assert (loaded.pattern_, loaded.mcmc_) == ("weekly", 0)
    assert_same(loaded.events, model.events)


class Window(gc.Box):
    """A user's domain, which a file can only name."""


def test_first_format_files_with_named_objects_and_frozen_draws(tmp_path):
    """Commit 9876d35 wrote them."""
    hyperparameter = Parameter(2.0, trainable=False)
    custom = {"line": Window(0, 10), "prior": tfd.InverseGaussian(hyperparameter, np.float64(3))}
    assert gc.load(SAVED / "unusual" / "domain.gpcox", custom=custom).domain is custom["line"]
    model = gc.load(SAVED / "unusual" / "prior.gpcox", custom=custom)
    np.testing.assert_allclose(model.draws[".kernel.lengthscales"], [[1, 2]])
    gc.save(gc.load(SAVED / "unusual" / "frozen.gpcox"), tmp_path / "frozen")
    assert np.isfinite(gc.load(tmp_path / "frozen").training_loss())


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    model = gc.load(FILE)
    with pytest.raises(TypeError, match="`model`"):
        gc.save(tmp_path / "swapped", model)
    model.kernel.variance = "large"
    with pytest.raises(TypeError, match=r"cannot be stored: at model\.kernel, in variance"):
        gc.save(model, tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model").write_bytes(b"earlier")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match=r"No space left.*left it as it was"):
        gc.save(gc.load(FILE), path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]


def test_a_coordinate_system_is_saved(tmp_path):
    world = gc.LocalProjection(150, 0, world=True)
    axes = [gc.Axis(name, "km", projection=world, crs="EPSG:4230") for name in ("east", "north")]
    domain = gc.Box([0, 0], [1, 1]).with_axes(axes)
    gc.save(gc.models.VBPP([[0.2, 0.7]], domain, num_frequencies=2), tmp_path / "model")
    again = gc.load(tmp_path / "model").domain
    assert again.axes == domain.axes and again.crs.name == "Equal Earth"
