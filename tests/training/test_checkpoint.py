import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.io.saving import files as saving
from gpflow_cox.io.saving.registry import Registry
from gpflow_cox.training import checkpoint as _checkpoint
from tests.io.zoo import BUILDERS, LINE, SAVED, TIMES, fit_briefly

KILLED = """
import os, sys
import gpflow_cox as gc
from gpflow_cox.io import _checkpoint
from tests.io.zoo import BUILDERS

write, calls = _checkpoint.Checkpoint.write, iter(range(5))
_checkpoint.Checkpoint.write_if_due = lambda own: write(own) if next(calls) < 4 else os._exit(9)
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
        if len(own.chains.get("records", ())) == 9:
            raise KeyboardInterrupt

    options = {"checkpoint": (path := tmp_path / "chains"), "num_samples": 14, "num_warmup": 6}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_checkpoint.Checkpoint, "write_if_due", interrupt)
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
    np.testing.assert_equal(after.chains[tuned], before.chains[tuned])


@pytest.mark.parametrize("name", ["KroneckerLaplace", "LPPA", "MCPM", "STVB"])
def test_a_model_built_again_takes_the_state_in_the_file(name, tmp_path):
    first = BUILDERS[name]()
    for variable in first.trainable_variables:
        variable.assign(variable + 0.05)
    first.renew()
    gc.save(first, tmp_path / "fit")
    _checkpoint.Checkpoint(second := BUILDERS[name](), tmp_path / "fit", 30, None)
    assert float(second.training_loss()) == pytest.approx(float(first.training_loss()))


def test_writes_are_spaced_in_time(tmp_path, monkeypatch):
    now, path = [0.0], tmp_path / "fit"
    monkeypatch.setattr(_checkpoint.time, "monotonic", lambda: now[0])
    file = _checkpoint.Checkpoint(gc.load(SAVED / "STVB-1.gpcox"), path, 30, None)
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
