"""What each class of model must allow: files, copies, TensorFlow's checkpoints and TensorBoard."""

import subprocess
import sys

import gpflow
import numpy as np
import pytest
import tensorflow as tf
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import gpflow_cox as gc
from tests.io.reference import assert_same
from tests.io.saving.editing import EditableFile
from tests.io.zoo import BUILDERS, SAMPLED, SAVED, answers, fit_briefly


def assert_answers(model, expected, rtol=1e-9):
    for key, values in answers(model).items():
        np.testing.assert_allclose(values, expected[key], rtol, err_msg=key)


@pytest.fixture(scope="module", params=BUILDERS)
def trained(request, tmp_path_factory):
    """The committed file's model, trained on, with its folder of logs and its answers."""
    model, folder = gc.load(SAVED / f"{request.param}-1.gpcox"), tmp_path_factory.mktemp("logs")
    before = model.draws[".V"] if request.param in SAMPLED else float(model.training_loss())
    result = fit_briefly(model, logdir=folder, seed=1)
    return model, folder, answers(model), before, result


def test_every_model_is_in_the_zoo():
    models = {name for name in gc.models.__all__ if hasattr(getattr(gc.models, name), "elbo")}
    assert models | SAMPLED | {"KroneckerLaplace", "LGCP"} == set(BUILDERS)


def test_a_loaded_model_goes_on_training(trained):
    model, _, now, before, result = trained
    if type(model).__name__ in SAMPLED:
        assert model.draws[".V"].shape == before.shape and np.isfinite(now["rate"]).all()
        assert not np.allclose(model.draws[".V"], before)
    else:
        assert result.num_evaluations and now["loss"] < before + 1e-3


def test_it_logs_to_tensorboard(trained):
    model, folder, *_ = trained
    tags = EventAccumulator(str(folder)).Reload().Tags()["tensors"]
    objective = "log_posterior_density" if type(model).__name__ in SAMPLED else model.objective_name
    assert {objective, "intensity"} <= set(tags) and any("lengthscales" in tag for tag in tags)


@pytest.mark.parametrize("name", BUILDERS)
def test_a_new_model_comes_back_whole_and_so_does_a_users_subclass(name, tmp_path):
    model = BUILDERS[name]()
    gc.save(model, tmp_path / "fresh")
    assert_same(gc.load(tmp_path / "fresh"), model)

    custom = {"Mine": type("Mine", (type(model),), {})}
    model.__class__ = custom["Mine"]
    model.remark = "mine"
    gc.save(model, tmp_path / "mine", custom=custom)
    attributes = EditableFile(tmp_path / "mine").fields("custom:Mine")["attributes"]
    assert set(dict(attributes["dict"])) - {"notes"} == {"num_data", "remark"}
    assert_same(gc.load(tmp_path / "mine", custom=custom), model)


def test_a_trained_model_comes_back_whole_and_takes_a_tensorflow_checkpoint(trained, tmp_path):
    model, _, expected, *_ = trained
    gc.save(model, tmp_path / "trained")
    path = tf.train.Checkpoint(model=model).write(str(tmp_path / "tf"))
    other = gc.load(tmp_path / "trained")
    assert_same(other, model)
    for variable in other.variables:
        variable.assign(tf.ones_like(variable))
    tf.train.Checkpoint(model=other).read(path).assert_consumed()
    assert_answers(other, expected)


def test_gpflows_utilities(trained, capsys):
    model, _, expected, *_ = trained
    gpflow.utilities.print_summary(model)
    assert "lengthscales" in capsys.readouterr().out
    copy = gpflow.utilities.deepcopy(model)
    assert not {id(own) for own in copy.variables} & {id(own) for own in model.variables}
    for variable in copy.trainable_variables:
        variable.assign(variable + 1)
    gpflow.utilities.multiple_assign(copy, gpflow.utilities.parameter_dict(model))
    assert_answers(copy, expected, 1e-7)


def test_a_new_process_needs_nothing_but_the_file(tmp_path):
    model = gc.load(SAVED / "VBPP-1.gpcox")
    gc.save(model, tmp_path / "model")
    program = (
        "import sys, gpflow_cox as gc; model = gc.load(sys.argv[1]); "
        "print(model.predict_intensity([[1, 2]]).numpy().item(), gc.fit(model).converged)"
    )
    command = [sys.executable, "-c", program, tmp_path / "model"]
    run = subprocess.run(command, cwd=SAVED.parents[2], capture_output=True)
    rate, converged = run.stdout.decode().split()
    assert float(rate) == pytest.approx(model.predict_intensity([[1, 2]]).numpy().item(), rel=1e-12)
    assert converged == "True"
