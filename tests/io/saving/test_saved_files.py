"""The files in `saved/` stand for those that users have kept, and every release must open them."""

import json

import pytest
import tensorflow as tf

import gpflow_cox as gc
from gpflow_cox.io.saving.archive import VERSION
from tests.io import variants, zoo
from tests.io.reference import assert_same
from tests.io.variants import CUSTOM, SAVED, VARIANTS
from tests.io.zoo import BUILDERS, files_of

NAMES = [*BUILDERS, *VARIANTS]


def answers_in(path):
    """Return the answers that the model gave when its file was written."""
    return json.loads(path.with_suffix(".json").read_text())


def assert_agrees(found, expected, place):
    """Compare two pieces of JSON, whose floats may differ by rounding."""
    if isinstance(expected, dict):
        assert set(found) == set(expected), place
        for key in expected:
            assert_agrees(found[key], expected[key], f"{place}: {key}")
    elif isinstance(expected, list):
        assert len(found) == len(expected), place
        for index, pair in enumerate(zip(found, expected, strict=True)):
            assert_agrees(*pair, f"{place}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-6, abs=1e-12), place
    else:
        assert found == expected, place


def test_every_model_and_variant_has_a_current_file_and_every_file_a_builder():
    assert {path.stem.rsplit("-", 1)[0] for path in SAVED.glob("*.gpcox")} == set(NAMES)
    assert all((SAVED / f"{name}-{VERSION}.gpcox").exists() for name in NAMES)


@pytest.mark.parametrize("name", NAMES)
def test_a_file_of_any_release_gives_the_answers_that_it_gave(name, tmp_path):
    first, *later = files_of(name)
    custom = CUSTOM if name in VARIANTS else None
    model = gc.load(first, custom=custom)
    gc.save(model, tmp_path / "again", custom=custom)
    for path in [*later, tmp_path / "again"]:
        assert_same(gc.load(path, custom=custom), model)

    expected = answers_in(first)
    cls = getattr(gc.models, name.split("-")[0])
    if name in VARIANTS:
        assert isinstance(model, cls)
        found = variants.answers(model, expected["points"])
    else:
        assert type(model) is cls
        found = zoo.answers(model)
    assert_agrees(found, expected, name)


@pytest.mark.parametrize("name", ["KroneckerLaplace", "LPPA", "SGCP", "STVB", "VBPPMC"])
def test_a_tensorflow_checkpoint_of_the_first_release_restores(name):
    """Commit 9876d35 wrote each from the model in the file of format 1."""
    model = BUILDERS[name]()
    status = tf.train.Checkpoint(model=model).read(str(SAVED / "tensorflow" / name))
    status.assert_consumed()
    assert_agrees(zoo.answers(model), answers_in(files_of(name)[0]), name)
