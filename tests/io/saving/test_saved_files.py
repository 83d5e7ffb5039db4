"""The files in `saved/` stand for those that users have kept, and every release must open them."""

import json
import shutil

import numpy as np
import pytest

import gpflow_cox as gc
from tests.io import variants, zoo
from tests.io.variants import CUSTOM, SAVED, VARIANTS, fit_quietly

FILES = sorted(SAVED.glob("*.gpcox"))


def variant_of(path):
    """Return a file's name without the version of its format."""
    return path.stem.rsplit("-", 1)[0]


def files_of(variant):
    """Return the parametrisation of a test by a variant's file in each format."""
    paths = [path for path in FILES if variant_of(path) == variant]
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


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


def test_every_variant_has_a_file_and_every_file_a_builder():
    assert set(map(variant_of, FILES)) == {*VARIANTS, *zoo.BUILDERS}


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_a_file_of_any_release_gives_the_answers_that_it_gave(path):
    expected = answers_in(path)
    cls = getattr(gc.models, path.stem.split("-")[0])
    if variant_of(path) in VARIANTS:
        model = gc.load(path, custom=CUSTOM)
        assert isinstance(model, cls)
        found = variants.answers(model, expected["points"])
    else:
        model = gc.load(path)
        assert type(model) is cls
        found = zoo.answers(model)
    assert_agrees(found, expected, path.stem)


@files_of("VBPP-checkpoint")
def test_a_model_built_again_goes_on_from_a_kept_checkpoint(path, tmp_path):
    checkpoint = shutil.copy(path, tmp_path)
    model = variants.vbpp_to_resume()
    result = fit_quietly(model, max_iterations=1, checkpoint=checkpoint)
    # One iteration from the start would not reach the loss that the file has after two.
    assert result.loss < answers_in(path)["loss"]
    assert float(gc.load(checkpoint).training_loss()) == pytest.approx(result.loss)


@files_of("SGCP-checkpoint")
def test_a_model_built_again_finishes_the_chains_of_a_kept_checkpoint(path, tmp_path):
    checkpoint = shutil.copy(path, tmp_path)
    model = variants.sgcp_to_resume()
    # The chains of another release start afresh, so their first draws need not be the file's.
    fit_quietly(model, checkpoint=checkpoint, **variants.LONGER_CHAINS)
    draws = model.draws[".V"]
    assert draws.shape[:2] == (2, variants.LONGER_CHAINS["num_samples"])
    assert np.isfinite(draws).all()
    np.testing.assert_array_equal(gc.load(checkpoint).draws[".V"], draws)
