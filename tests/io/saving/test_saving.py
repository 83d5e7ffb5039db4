import datetime
import io
import json
import os
import zipfile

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
from gpflow_cox.models import LPPA, MCPM, STVB, VBPP, KroneckerLaplace
from tests.io.reference import assert_same
from tests.io.zoo import LINE, PLACES, SAVED, TIMES, TYPES, WEDGE
from tests.reference import perturb

tfb, tfd = tfp.bijectors, tfp.distributions
SITES = gc.Sites([[0, 0], [1, 2], [3, 1]])
HOURS = gc.Box(0, 24, periodic=[0])
SPACE_TIME = np.c_[PLACES, np.linspace(0, 23, len(PLACES))]
FILE = SAVED / "VBPP-1.gpcox"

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


def rewritten(path, change=lambda description: None, **entries):
    with zipfile.ZipFile(FILE) as old, zipfile.ZipFile(path, "w") as new:
        change(description := json.loads(old.read("model.json")))
        new.writestr("model.json", json.dumps(description))
        for name in old.namelist()[1:]:
            new.writestr(name, entries.get(name) or old.read(name))
    return path


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.999])
def test_a_truncated_file(share, tmp_path):
    (path := tmp_path / "cut").write_bytes(FILE.read_bytes()[: int(share * FILE.stat().st_size)])
    with pytest.raises(ValueError, match="cut short or damaged"):
        gc.load(path)


def test_a_changed_byte_is_noticed(tmp_path):
    entry, data = zipfile.ZipFile(FILE).getinfo("arrays/0.npy"), bytearray(FILE.read_bytes())
    data[entry.header_offset + 42 + entry.compress_size - 8] ^= 4
    (path := tmp_path / "changed").write_bytes(data)
    with pytest.raises(ValueError, match="damaged"):
        gc.load(path)


def test_foreign_and_newer_files(tmp_path):
    np.savez(tmp_path / "other.npz", x=TIMES)
    (tmp_path / "text").write_text("x,y\n1,2\n")
    for name in ("other.npz", "text"):
        with pytest.raises(ValueError, match="not a model saved by gpflow_cox"):
            gc.load(tmp_path / name)
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        gc.load(rewritten(tmp_path / "newer", lambda own: own.update(version=99)))
    with pytest.raises(FileNotFoundError, match="`path`"):
        gc.load(tmp_path / "absent")
    with pytest.raises(TypeError, match="`model`"):
        gc.save(tmp_path / "swapped", gc.load(FILE))


def test_a_file_cannot_run_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    np.save(pickled := io.BytesIO(), np.array([Trap()]))
    call = {"kind": "os.mkdir", "fields": {"path": str(tmp_path / "sprung")}}
    for path in [
        rewritten(tmp_path / "pickle", **{"arrays/0.npy": pickled.getvalue()}),
        rewritten(tmp_path / "call", lambda own: own["objects"].append(call)),
    ]:
        with pytest.raises(ValueError, match="damaged"):
            gc.load(path)
    assert not (tmp_path / "sprung").exists()


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model").write_bytes(b"earlier")
    monkeypatch.setattr(np.lib.format, "write_array", full)
    with pytest.raises(OSError, match=r"No space left.*left it as it was"):
        gc.save(gc.load(FILE), path)
    assert path.read_bytes() == b"earlier" and list(tmp_path.iterdir()) == [path]
