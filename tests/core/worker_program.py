"""
What each process of `test_workers.py` runs. It leaves what it found in FOLDER/NAME.json.

    python -m tests.core.worker_program FOLDER NAME

NAME is "devices" for two logical devices, or a worker's index, with TF_CONFIG set.
"""

import json
import os
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import tensorflow as tf

import gpflow_cox as gc
from tests.speed import skip_stack_traces, use_graph_optimiser

WINDOW = gc.Polygon([(0, 0), (10, 0), (10, 7), (0, 10)])
_RNG = np.random.default_rng(0)
PLACES = np.round(_RNG.triangular(0, 2, 7, (600, 2)) * 4) / 4
TIMES = {"early": 10 * _RNG.beta(2, 6, 150), "late": 10 * _RNG.beta(6, 2, 200), "rare": [5.0]}


def build(kind, rows=slice(None), **options):
    if kind == "LPPA":
        events = {name: own[rows] for name, own in TIMES.items()}
        settings = {"num_frequencies": 6, "backend": "tensorflow"}
        return gc.models.LPPA(events, gc.Box(0, 10), **settings | options)
    settings = {"exposure": [[1, 2], [3, 2]], "num_frequencies": 6, "backend": "nufft"}
    return gc.models.VBPP(PLACES[rows], WINDOW, **settings | options)


def rates(model):
    return model.predict_intensity(np.linspace([1] * model.domain.dim, 6, 9)).numpy().tolist()


def figures(model):
    with tf.GradientTape() as tape:
        elbo = model.elbo()
    gradient = [np.ravel(x) for x in tape.gradient(elbo, model.trainable_variables)]
    result = gc.fit(model, tolerance=1e-4)
    found = {"elbo": float(elbo), "gradient": np.concatenate(gradient).tolist()}
    return found | {"converged": result.converged, "loss": result.loss, "rates": rates(model)}


def figures_of_both(build_model):
    """The first fit has the graph optimiser, as a user's does. All that follows is spared it."""
    found = {"VBPP": figures(build_model("VBPP"))}
    use_graph_optimiser(False)
    return found | {"LPPA": figures(build_model("LPPA"))}


def refusal(action):
    try:
        action()
    except (ValueError, ConnectionError) as error:
        return f"{type(error).__name__}: {error}"


def on_devices():
    (cpu,) = tf.config.list_physical_devices("CPU")
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    strategy = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])
    found = figures_of_both(lambda kind: build(kind, strategy=strategy))
    model = build("VBPP", strategy=strategy)
    graph = tf.function(model.elbo).get_concrete_function().graph
    found["devices"] = sorted({op.device[-5:] for op in graph.get_operations() if op.type == "Log"})
    return found | {"batch": float(model.elbo(PLACES[:51]))}


def on_worker(folder, index):
    strategy = tf.distribute.MultiWorkerMirroredStrategy()

    def own(kind="VBPP", rows=slice(index, None, 2), **options):
        return build(kind, rows, strategy=strategy, **options)

    found = figures_of_both(own)
    found["one has all"] = float(own(rows=slice(0) if index else slice(None)).elbo())
    burst = np.r_[np.arange(0.5, 200), np.linspace(80.01, 80.05, 40)][index::2]
    found["check"] = gc.fit(gc.models.VBPP(burst, gc.Box(0, 200), strategy=strategy)).warnings
    found["the same events"] = refusal(lambda: own(rows=slice(None)))
    found["another option"] = refusal(lambda: own(num_frequencies=4 + index))
    found["another window"] = refusal(lambda: own(exposure=1 + index))
    found["another fit"] = refusal(lambda: gc.fit(own(), max_iterations=5 + index))

    # Only the chief has a file, which one process wrote.
    model, path = own(), folder / f"killed-{index}.gpcox"
    renew, losses = model.renew, []

    def renew_and_die():
        renew()
        losses.append(float(model.training_loss()))
        if index:
            (folder / "1.json").write_text(json.dumps(found | {"losses": losses}))
            os.kill(os.getpid(), signal.SIGKILL)

    model.renew = renew_and_die
    found["killed"] = refusal(lambda: gc.fit(model, checkpoint=path, checkpoint_seconds=1e6))
    return found | {"losses": losses, "rates": rates(model)}


if __name__ == "__main__":
    warnings.simplefilter("error", gc.ConvergenceWarning)
    skip_stack_traces()
    folder, name = Path(sys.argv[1]), sys.argv[2]
    found = on_devices() if name == "devices" else on_worker(folder, int(name))
    (folder / f"{name}.json").write_text(json.dumps(found))
