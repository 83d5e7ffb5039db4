import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.io.saving import files as saving
from gpflow_cox.io.saving.registry import Registry
from gpflow_cox.training import checkpoint
from tests.io import variants
from tests.io.saving.editing import EditableFile
from tests.io.variants import VARIANTS, fit_quietly
from tests.io.zoo import BUILDERS, LINE, SAVED, TIMES, files_of, fit_briefly

KILLED = """
import os, sys
import gpflow_cox as gc
import tensorflow as tf
from gpflow_cox.training import checkpoint
from tests.io.zoo import BUILDERS

tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": True})
write, calls = checkpoint.Checkpoint.write, iter(range(5))
checkpoint.Checkpoint.write_if_due = lambda own: write(own) if next(calls) < 4 else os._exit(9)
gc.fit(BUILDERS["VBPP"](), checkpoint=sys.argv[1])
"""


def test_a_fit_goes_on_after_its_process_died(tmp_path):
    command = [sys.executable, "-c", KILLED, path := tmp_path / "fit"]
    assert subprocess.run(command, cwd=Path(__file__).parents[2]).returncode == 9
    whole, model = gc.fit(BUILDERS["VBPP"]()), BUILDERS["VBPP"]()
    assert float(gc.load(path).training_loss()) == pytest.approx(whole.history[3])
    resumed = gc.fit(model, checkpoint=path)
    assert resumed.converged and resumed.history[0] < whole.history[3]
    assert resumed.loss == pytest.approx(whole.loss, abs=0.05)
    assert float(gc.load(path).training_loss()) == pytest.approx(resumed.loss)


@pytest.mark.parametrize("name", ["VBPPMC", "SGCP"])
def test_chains_go_on_where_they_stood(name, tmp_path, monkeypatch):
    def interrupt(own):
        if len(own.progress.get("records", ())) == 9:
            raise KeyboardInterrupt

    options = {"checkpoint": (path := tmp_path / "chains"), "num_samples": 14, "num_warmup": 6}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint.Checkpoint, "write_if_due", interrupt)
        fit_briefly(BUILDERS[name](), **options)
    before = saving.read(path, Registry(None))
    assert before.model.draws[".V"].shape[:2] == (2, 9)
    with pytest.raises(ValueError, match="num_chains=2"):
        fit_briefly(before.model, **options, num_chains=3)

    result = fit_briefly(model := BUILDERS[name](), **options)
    draws, after = model.draws[".V"], saving.read(path, Registry(None))
    np.testing.assert_array_equal(draws[:, :9], before.model.draws[".V"])
    np.testing.assert_array_equal(after.model.draws[".V"], draws)
    assert draws.shape[:2] == (2, 14) and draws[:, 9:].std(axis=1).min() > 0 and result.r_hat
    tuned = "step" if name == "VBPPMC" else "settings"
    np.testing.assert_equal(after.progress[tuned], before.progress[tuned])


@pytest.mark.parametrize("name", ["KroneckerLaplace", "LPPA", "MCPM", "STVB"])
def test_a_model_built_again_takes_the_state_in_the_file(name, tmp_path):
    first = BUILDERS[name]()
    for variable in first.trainable_variables:
        variable.assign(variable + 0.05)
    first.renew()
    gc.save(first, tmp_path / "fit")
    checkpoint.Checkpoint(second := BUILDERS[name](), tmp_path / "fit", 30, None)
    assert float(second.training_loss()) == pytest.approx(float(first.training_loss()))


def test_writes_are_spaced_in_time(tmp_path, monkeypatch):
    now, path = [0.0], tmp_path / "fit"
    monkeypatch.setattr(checkpoint.time, "monotonic", lambda: now[0])
    file = checkpoint.Checkpoint(gc.load(SAVED / "STVB-1.gpcox"), path, 30, None)
    path.unlink()
    for now[0] in (29.0, 31.0):
        file.write_if_due()
        assert path.exists() == (now[0] > 30)


def test_another_models_file_is_refused_and_kept(tmp_path):
    gc.save(gc.models.VBPP(TIMES, LINE, num_frequencies=3), path := tmp_path / "fit")
    content = path.read_bytes()
    for events, count in [(TIMES[1:], 3), (TIMES, 4)]:
        with pytest.raises(ValueError, match=r"`checkpoint`.*holds another model"):
            gc.fit(gc.models.VBPP(events, LINE, num_frequencies=count), checkpoint=path)
    assert path.read_bytes() == content


def loss_of(name):
    """Return the loss that the model in a variant's files had."""
    return json.loads(files_of(name)[0].with_suffix(".json").read_text())["loss"]


def test_a_model_built_again_goes_on_from_a_kept_checkpoint(tmp_path):
    path = shutil.copy(SAVED / "VBPP-checkpoint-1.gpcox", tmp_path)
    result = fit_quietly(variants.vbpp_to_resume(), max_iterations=1, checkpoint=path)
    # One iteration from the start would not reach the loss that the file has after two.
    assert result.loss < loss_of("VBPP-checkpoint")
    assert float(gc.load(path).training_loss()) == pytest.approx(result.loss)


def test_a_model_built_again_finishes_the_chains_of_a_kept_checkpoint(tmp_path):
    path = Path(shutil.copy(SAVED / "SGCP-checkpoint-1.gpcox", tmp_path))
    kept = saving.read(path, Registry(None))
    # The chains of another format start afresh, so their first draws need not be the file's.
    assert not kept.progress and kept.model.draws[".V"].shape[:2] == (2, 9)
    model = variants.sgcp_to_resume()
    fit_quietly(model, checkpoint=path, **variants.LONGER_CHAINS)
    draws = model.draws[".V"]
    assert draws.shape[:2] == (2, variants.LONGER_CHAINS["num_samples"])
    assert np.isfinite(draws).all()
    np.testing.assert_array_equal(gc.load(path).draws[".V"], draws)


@pytest.mark.parametrize(
    "name",
    ["LGCP-burst", "LGCP-counts", "MCPM-counts", "SGCP-unsampled", "STVB-mixture", "VBPP-subclass"],
)
def test_a_file_of_any_format_is_a_checkpoint_of_its_model(name):
    build, _ = VARIANTS[name]
    # This file has other default priors than a new model, so it goes on with its own.
    model = gc.load(files_of(name)[0]) if name == "LGCP-counts" else build()
    for path in files_of(name):
        for variable in model.trainable_variables:
            variable.assign(variable + 0.05)
        checkpoint.Checkpoint(model, path, 30, variants.CUSTOM)
        assert float(model.training_loss()) == pytest.approx(loss_of(name))


@pytest.mark.parametrize("name", ["VBPP-checkpoint", "LPPA-ties"])
def test_one_workers_share_in_format_1_resumes_the_whole_model(name, tmp_path):
    file = EditableFile(SAVED / f"{name}-1.gpcox")
    fields = file.fields(name.split("-")[0])
    for field in {"events", "event_types"} & set(fields):
        file.assign(fields[field], file.array(fields[field])[::2])
    build, _ = VARIANTS[name]
    model = build()
    with pytest.raises(ValueError, match=r"they differ in model\.events\."):
        checkpoint.Checkpoint(model, file.write(tmp_path / "half"), 30, None)

    fields["num_elsewhere"] = len(model.events) // 2
    checkpoint.Checkpoint(model, file.write(tmp_path / "share"), 30, None)
    assert float(model.training_loss()) == pytest.approx(loss_of(name))
