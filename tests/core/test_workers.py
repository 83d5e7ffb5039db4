"""Sharing the events among two logical devices, and among two processes on loopback."""

import contextlib
import json
import os
import pickle
import socket
import subprocess
import sys
from pathlib import Path

import gpflow
import numpy as np
import pytest
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox._core import workers as _workers
from tests.core.worker_program import PLACES, build, figures, rates


def free_addresses():
    with socket.socket() as first, socket.socket() as second:
        for own in first, second:
            own.bind(("127.0.0.1", 0))
        return [f"127.0.0.1:{own.getsockname()[1]}" for own in (first, second)]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("workers")


@pytest.fixture(scope="module")
def found(folder):
    """What one process, two devices and each of two workers found."""
    with pytest.warns(gc.ConvergenceWarning):
        begun = gc.fit(build("VBPP"), max_iterations=1, checkpoint=folder / "killed-0.gpcox")
    cluster, runs = {"worker": free_addresses()}, {}
    with contextlib.ExitStack() as stack:
        for name in "devices", "0", "1":
            environment = os.environ | {"no_proxy": "127.0.0.1", "CUDA_VISIBLE_DEVICES": ""}
            # Devices that wait for each other need a thread each.
            environment.pop("TF_NUM_INTEROP_THREADS", None)
            if name.isdigit():
                task = {"type": "worker", "index": int(name)}
                environment["TF_CONFIG"] = json.dumps({"cluster": cluster, "task": task})
            command = [sys.executable, "-m", "tests.core.worker_program", str(folder), name]
            runs[name] = subprocess.Popen(command, cwd=Path(__file__).parents[2], env=environment)
            stack.callback(runs[name].kill)
        alone = {kind: figures(build(kind)) for kind in ("VBPP", "LPPA")}
        assert [run.wait(600) != 0 for run in runs.values()] == [False, False, True]
    others = {name: json.loads((folder / f"{name}.json").read_text()) for name in runs}
    return others | {"alone": alone, "begun": begun}


@pytest.mark.parametrize("kind", ["VBPP", "LPPA"])
@pytest.mark.parametrize("name", ["devices", "0", "1"])
def test_the_elbo_its_gradient_and_the_fit_are_those_of_one_process(found, name, kind):
    shared, alone = found[name][kind], found["alone"][kind]
    assert shared["elbo"] == pytest.approx(alone["elbo"], rel=1e-8)
    np.testing.assert_allclose(shared["gradient"], alone["gradient"], atol=1e-5)
    assert shared["converged"] and shared["loss"] == pytest.approx(alone["loss"], abs=1e-4)
    np.testing.assert_allclose(shared["rates"], alone["rates"], rtol=1e-3)


def test_the_workers_end_with_the_very_same_model(found):
    assert found["0"]["VBPP"] == found["1"]["VBPP"] and found["0"]["LPPA"] == found["1"]["LPPA"]


def test_the_check_of_a_fit_sees_the_events_of_all_workers(found):
    assert "there are 40 events at x0 80.0" in found["0"]["check"][-1]
    assert found["1"]["check"] == found["0"]["check"]


def test_both_devices_work_and_share_a_batch(found):
    assert {"CPU:0", "CPU:1"} <= set(found["devices"]["devices"])
    assert found["devices"]["batch"] == pytest.approx(float(build("VBPP").elbo(PLACES[:51])))


def test_a_worker_may_have_no_events(found):
    assert found["1"]["one has all"] == pytest.approx(found["alone"]["VBPP"]["elbo"], rel=1e-8)


@pytest.mark.parametrize(
    ("case", "words"),
    [
        ("the same events", "same `events`"),
        ("another option", "options"),
        ("another window", "`exposure`"),
        ("another fit", "`max_iterations`"),
    ],
)
def test_workers_that_disagree_are_all_stopped(found, case, words):
    assert words in found["0"][case] and words in found["1"][case]


@pytest.fixture(scope="module")
def never_killed():
    """One process's loss at the moment of the kill, and at the end."""
    model = build("VBPP")
    with pytest.warns(gc.ConvergenceWarning):
        for iterations in 1, 8:
            gc.fit(model, max_iterations=iterations)
    model.renew()
    return float(model.training_loss()), gc.fit(model, tolerance=1e-4).loss


def test_every_worker_goes_on_from_the_chiefs_checkpoint(found, never_killed):
    assert found["0"]["losses"] == found["1"]["losses"]
    assert found["1"]["losses"] == pytest.approx([never_killed[0]], abs=1e-4)


def test_a_killed_worker_leaves_an_error_and_a_checkpoint_to_resume(found, folder, never_killed):
    chief, path = found["0"], folder / "killed-0.gpcox"
    assert chief["killed"].startswith("ConnectionError") and "`checkpoint`" in chief["killed"]
    assert not (folder / "killed-1.gpcox").exists()

    share = gc.load(path)
    np.testing.assert_allclose(rates(share), chief["rates"])
    for needs_all in gc.fit, gc.evaluation.residuals, gc.quadrature.evidence:
        with pytest.raises(ValueError, match="one worker's share"):
            needs_all(share)

    result = gc.fit(build("VBPP"), checkpoint=path, tolerance=1e-4)
    assert result.history[0] < found["begun"].loss - 1e-2
    assert result.loss == pytest.approx(never_killed[1], abs=1e-3)


def test_a_share_cannot_be_resumed_on_other_events(found, folder):
    with pytest.raises(ValueError, match="another model"):
        gc.fit(build("VBPP", slice(500)), checkpoint=folder / "killed-0.gpcox")


def test_a_start_from_a_sample_has_the_counts_of_all_events(monkeypatch):
    monkeypatch.setattr(_workers.Workers, "sample", lambda _, rows: rows[::3])
    np.testing.assert_allclose(build("LPPA").expected_count()[:2], [150, 200], rtol=0.15)


def test_a_model_with_a_strategy_can_be_copied_frozen_and_pickled():
    strategy = tf.distribute.OneDeviceStrategy("CPU:0")
    model = gc.models.VBPP(PLACES[:, 0], gc.Box(0, 10), num_frequencies=3, strategy=strategy)
    copies = gpflow.utilities.deepcopy(model), gpflow.utilities.freeze(model)
    for copy in *copies, pickle.loads(pickle.dumps(copies[0])):
        assert float(copy.elbo()) == pytest.approx(float(model.elbo()))


def test_a_wrong_strategy_or_its_scope_is_refused():
    with pytest.raises(TypeError, match="`strategy`"):
        build("VBPP", strategy="mirrored")
    with tf.distribute.OneDeviceStrategy("CPU:0").scope(), pytest.raises(ValueError, match="scope"):
        build("LPPA")
