import contextlib
import io
import os
import signal

import gpflow
import matplotlib.image
import numpy as np
import pytest
import tensorflow as tf
import tensorflow_probability as tfp
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gpflow_cox as gc
from gpflow_cox.linalg.nufft import NonUniformFFT
from tests.marks import slow

# So few frequencies cannot resolve the houses of the cholera map, as the check of the fit says.
pytestmark = pytest.mark.filterwarnings("ignore:The fitted rate misses")


@pytest.fixture(scope="module")
def original():
    data = gc.datasets.snow_cholera()
    model = gc.models.VBPP(data.events, data.domain, num_frequencies=12, backend="nufft")
    model.kernel.kernels[0].lengthscales.assign(0.3)
    return model


@pytest.fixture
def model(original):
    return gpflow.utilities.deepcopy(original)


@pytest.fixture(scope="module")
def fitted(original):
    """A fitted model, its result, and what the fit wrote to the terminal."""
    model = gpflow.utilities.deepcopy(original)
    with contextlib.redirect_stderr(io.StringIO()) as written:
        result = gc.fit(model, progress=True)
    return model, result, written.getvalue()


def test_the_result_names_the_device(fitted, monkeypatch):
    model, result, _ = fitted
    assert result.device == "CPU:0" and "CPU" not in repr(result)
    monkeypatch.setattr("gpflow_cox.training.fitting.working_device", lambda: "GPU:1")
    result = gc.fit(gpflow.utilities.deepcopy(model))
    assert result.device == "GPU:1" and " s on GPU:1." in repr(result)


def test_a_converged_result_describes_the_model(fitted, capsys):
    model, result, written = fitted
    model = gpflow.utilities.deepcopy(model)
    assert result.converged and "Converged" in str(result)
    assert result.loss == pytest.approx(float(model.training_loss()), abs=1e-8)
    assert result.num_evaluations > result.num_iterations == len(result.history)
    assert "Fitting" in written
    assert gc.fit(model, tolerance=1e-5, progress=False).loss == pytest.approx(
        result.loss, abs=0.02
    )
    assert "Fitting" not in capsys.readouterr().err


def test_running_out_of_iterations_is_said_and_can_be_continued(model):
    with pytest.warns(gc.ConvergenceWarning, match="`max_iterations` = 3"):
        stopped = gc.fit(model, max_iterations=3)
    assert not stopped.converged and stopped.num_iterations == 3
    assert float(model.training_loss()) == pytest.approx(stopped.loss, abs=1e-8)
    assert stopped.loss <= min(stopped.history)
    assert gc.fit(model).loss < stopped.loss


def test_renewals_gain_on_a_single_run(model):
    plain = gpflow.utilities.deepcopy(model)
    for other in (model, plain):
        other._repadding().apply()
        pilot = other.get_state().function.settings.pilot
        other._start_near(pilot.latent(other.latent_function().lattice().axes))
    single = gpflow.optimizers.Scipy().minimize(plain.training_loss, plain.trainable_variables)
    assert gc.fit(model).loss < single.fun - 1


@pytest.mark.parametrize("at_gradient", [1, slow(5), 13])
def test_after_ctrl_c_the_model_holds_its_best_state(model, monkeypatch, at_gradient):
    losses, calls = [float(model.training_loss())], []
    spread, eval_func = NonUniformFFT._spread, gpflow.optimizers.Scipy.eval_func

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == at_gradient:
            os.kill(os.getpid(), signal.SIGINT)
        return spread(*arguments)

    def recording(*arguments, **options):
        evaluate = eval_func(*arguments, **options)

        def record(x):
            loss, gradient = evaluate(x)
            losses.append(float(loss))
            return loss, gradient

        return record

    monkeypatch.setattr(NonUniformFFT, "_spread", interrupted)
    monkeypatch.setattr(gpflow.optimizers.Scipy, "eval_func", recording)
    # A process that was started in the background ignores the signal.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            gc.fit(model)
    finally:
        signal.signal(signal.SIGINT, handler)
    assert float(model.training_loss()) == pytest.approx(min(losses), abs=1e-8)


def test_an_interrupted_renewal_is_undone(model, monkeypatch):
    def half_done():
        losses.append(float(model.training_loss()))
        model.inducing_variable.features[0].start_and_length.assign([-50.0, 100.0])
        raise KeyboardInterrupt

    losses = []
    monkeypatch.setattr(model, "renew", half_done)
    with pytest.raises(KeyboardInterrupt):
        gc.fit(model)
    assert float(model.training_loss()) <= losses[0] + 1e-8


def test_a_step_into_nan_is_survived(model):
    # Past 1 the prior has no density, and the optimum lies beyond that.
    lengthscale = model.kernel.kernels[0].lengthscales
    lengthscale.prior = tfp.distributions.Beta(np.float64(2), np.float64(2))
    assert gc.fit(model).converged
    assert 0.8 < lengthscale.numpy() < 1


def test_a_start_that_is_not_finite_is_an_error(model):
    model.kernel.kernels[0].lengthscales.prior = tfp.distributions.Uniform(
        np.float64(2), np.float64(3)
    )
    with pytest.raises(FloatingPointError, match="priors"):
        gc.fit(model)
    assert np.isfinite(model.elbo())


def test_tensorboard_can_read_the_log(model, tmp_path):
    result = gc.fit(model, logdir=tmp_path / "run")
    log = EventAccumulator(str(tmp_path / "run"), size_guidance={"tensors": 0}).Reload()

    def series(tag):
        return [tf.make_ndarray(event.tensor_proto) for event in log.Tensors(tag)]

    elbo = series("elbo")
    assert len(elbo) == result.num_iterations
    assert elbo[0] < elbo[-1] == pytest.approx(float(model.elbo()), rel=1e-6)
    for tag, parameter in [
        ("kernel.kernels[1].lengthscales", model.kernel.kernels[1].lengthscales),
        ("likelihood.offset", model.likelihood.offset),
    ]:
        assert series(tag)[-1] == pytest.approx(parameter.numpy(), rel=1e-6)
    (tmp_path / "last.png").write_bytes(series("intensity")[-1][2])
    assert matplotlib.image.imread(tmp_path / "last.png").std() > 0.1


def test_bad_arguments(model, tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match="`logdir`"):
        gc.fit(model, logdir=tmp_path / "file")
    with pytest.raises(ValueError, match="`max_iterations`"):
        gc.fit(model, max_iterations=0)
    with pytest.raises(ValueError, match="`tolerance`"):
        gc.fit(model, tolerance=-1)
    with pytest.raises(TypeError, match="`model`"):
        gc.fit(model.kernel)
    gpflow.set_trainable(model, False)
    with pytest.raises(ValueError, match="nothing to train"):
        gc.fit(model)
