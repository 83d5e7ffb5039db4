"""However a file is damaged, loading gives the promised ValueError, or else a model that works."""

import io
import json
import os
import random
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import pytest

import gpflow_cox as gc
from gpflow_cox.io.saving import archive
from tests.io.reference import assert_same
from tests.io.saving.editing import EditableFile
from tests.io.zoo import SAVED, TIMES

FILE = SAVED / "VBPP-sites-1.gpcox"
SMALL = ["VBPP-sites", "VBPPMC", "STVB", "LPPA-ties", "KroneckerLaplace", "MCPM-fixed", "SGCP"]
ODD_VALUES = [None, True, -1, 10**12, 10**400, 0.5, "text", [], [[]], {}, {"tuple": []}]


@pytest.fixture(scope="module", params=["format 1", "current format"])
def sound_file(request, tmp_path_factory):
    """Return a function from a variant's name to its file."""
    folder = tmp_path_factory.mktemp("sound")

    def path_of(name):
        old = SAVED / f"{name}-1.gpcox"
        if request.param == "format 1":
            return old
        if not (folder / name).exists():
            gc.save(gc.load(old), folder / name)
        return folder / name

    return path_of


def assert_refused(path, match="damaged"):
    with pytest.raises(ValueError, match=match):
        gc.load(path)


def slots(holder):
    """Yield each dict or list within some JSON, with each of its keys."""
    for key in list(holder) if isinstance(holder, dict) else range(len(holder)):
        yield holder, key
        if isinstance(holder[key], dict | list):
            yield from slots(holder[key])


def nodes_of(file, *forms):
    values = (holder[key] for holder, key in slots(file.description))
    return [x for x in values if isinstance(x, dict) and len(x) == 1 and next(iter(x)) in forms]


def remove_a_field(file, rng):
    holder, key = rng.choice(list(slots(file.description)))
    del holder[key]


def retype_a_field(file, rng):
    holder, key = rng.choice(list(slots(file.description)))
    holder[key] = rng.choice(ODD_VALUES)


def misdirect_a_reference(file, rng):
    node = rng.choice(nodes_of(file, "object", "array", "scalar", "tensor"))
    (form,) = node
    count = len(file.description["objects"] if form == "object" else file.entries)
    node[form] = rng.randrange(-1, count + 1)


def reshape_an_array(file, rng):
    node = rng.choice(nodes_of(file, "array", "scalar", "tensor"))
    array = file.array(node)
    changed = [array[None], array.astype(np.float32), array.astype(str)]
    for axis in range(array.ndim):
        changed += [np.repeat(array, 2, axis), np.delete(array, slice(1), axis)]
    file.assign(node, rng.choice(changed))


DAMAGES = [remove_a_field, retype_a_field, misdirect_a_reference, reshape_an_array]


def load_or_refuse(path):
    """Return the file's model, or None if it is refused as it should be."""
    try:
        return gc.load(path)
    except ValueError as error:
        assert str(path) in str(error)
        return None


def use(model):
    """Evaluate a model. Other values than the saved ones may give any numbers, but no error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # A prior in single precision cannot be told from one that a user gave by mistake.
        if all(x.prior is None or x.prior.dtype == x.dtype for x in model.parameters):
            model.training_loss()
        model.predict_f(model.events[:2])


@pytest.mark.parametrize("name", SMALL)
def test_a_changed_description_is_refused_or_gives_a_model_that_works(name, sound_file, tmp_path):
    rng = random.Random(name)
    num_refused = 0
    for damage in 4 * DAMAGES:
        file = EditableFile(sound_file(name))
        damage(file, rng)
        model = load_or_refuse(file.write(tmp_path / "changed"))
        if model is None:
            num_refused += 1
        else:
            use(model)
    assert num_refused >= 10


def test_a_file_that_is_cut_short(sound_file, tmp_path):
    content = sound_file("VBPP-sites").read_bytes()
    for share in [0, *np.linspace(0.01, 0.999, 40)]:
        (tmp_path / "cut").write_bytes(content[: int(share * len(content))])
        assert_refused(tmp_path / "cut", "cut short or damaged")


def test_a_changed_bit_is_noticed_or_harmless(sound_file, tmp_path):
    sound = archive.read(sound_file("VBPP-sites"))
    content = sound_file("VBPP-sites").read_bytes()
    rng = random.Random(0)
    for _ in range(300):
        changed = bytearray(content)
        changed[rng.randrange(len(content))] ^= 1 << rng.randrange(8)
        (tmp_path / "changed").write_bytes(changed)
        try:
            found = archive.read(tmp_path / "changed")
        except ValueError as error:
            assert "damaged" in str(error)
            continue
        # Bits such as those of the entries' dates mean nothing.
        if len(found.arrays) == len(sound.arrays):
            assert_same(tuple(found), tuple(sound))
        else:
            assert_refused(tmp_path / "changed")


def test_a_changed_byte_of_an_array_is_noticed(tmp_path):
    entry = zipfile.ZipFile(FILE).getinfo("arrays/0.npy")
    content = bytearray(FILE.read_bytes())
    content[entry.header_offset + 42 + entry.compress_size - 8] ^= 4
    (tmp_path / "changed").write_bytes(content)
    assert_refused(tmp_path / "changed")


@pytest.mark.parametrize(
    ("name", "kinds", "field"),
    [
        ("VBPPMC", ["FourierFeatures"], "num_frequencies"),
        ("KroneckerLaplace", ["gpflow.GaussHermite"], "n_gh"),
        ("KroneckerLaplace", ["gpflow.GaussHermite"], "dim"),
        ("LPPA", ["Panels", "PiecewiseLagrangeBasis"], "degree"),
        ("LGCP", ["Cosines"], "counts"),
    ],
)
def test_a_size_is_checked_before_it_is_allocated(name, kinds, field, sound_file, tmp_path):
    for size in 10**6, 10**11:
        file = EditableFile(sound_file(name))
        fields = next(x["fields"] for x in file.description["objects"] if x["kind"] in kinds)
        fields[field] = {"tuple": [size, size]} if field == "counts" else size
        assert_refused(file.write(tmp_path / "large"), r"damaged \(Mismatch")


def test_an_array_that_claims_more_than_its_entry_holds(tmp_path):
    header = io.BytesIO()
    layout = {"descr": "<f8", "fortran_order": False, "shape": (10**12,)}
    np.lib.format.write_array_header_1_0(header, layout)
    file = EditableFile(FILE)
    file.entries["arrays/0.npy"] = header.getvalue() + bytes(8)
    assert_refused(file.write(tmp_path / "claim"), "damaged.*does not hold an array")


def test_an_entry_that_claims_more_than_the_file_holds(tmp_path):
    with zipfile.ZipFile(EditableFile(FILE).write(tmp_path / "claim"), "a") as container:
        container.writestr("note", "This makes it write the directory again.")
        container.getinfo("arrays/0.npy").file_size = 10**13
    assert_refused(tmp_path / "claim", "damaged.*cannot unpack")


def test_a_description_that_is_too_deep_or_too_long(tmp_path, monkeypatch):
    file = EditableFile(FILE)
    assert_refused(file.write(tmp_path / "deep", "[" * 100_000 + "]" * 100_000))
    file.description["model"] = "nested"
    text = json.dumps(file.description).replace('"nested"', "[" * 700 + "]" * 700)
    assert_refused(file.write(tmp_path / "deep", text))
    monkeypatch.setattr(archive, "_PARSED_BYTES", 10**12)
    assert_refused(FILE, "too large for this machine")


def test_a_sound_file_that_is_too_large_for_the_machine(monkeypatch):
    monkeypatch.setattr(archive, "capacity_in_floats", lambda: 10)
    with pytest.raises(ValueError, match="too large for this machine") as caught:
        gc.load(FILE)
    assert "damaged" not in str(caught.value)


def test_foreign_and_newer_files(tmp_path):
    np.savez(tmp_path / "other.npz", x=TIMES)
    (tmp_path / "text").write_text("x,y\n1,2\n")
    for name in ("other.npz", "text"):
        assert_refused(tmp_path / name, "not a model saved by gpflow_cox")
    file = EditableFile(FILE)
    file.description["version"] = 99
    assert_refused(file.write(tmp_path / "newer"), r"version 99.*Upgrade")
    with pytest.raises(FileNotFoundError, match="`path`"):
        gc.load(tmp_path / "absent")


def test_a_file_cannot_run_code(sound_file, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "sprung"),)

    file = EditableFile(sound_file("VBPP-sites"))
    file.assign(nodes_of(file, "array")[0], np.array([Trap()]))
    assert_refused(file.write(tmp_path / "pickle"))

    file = EditableFile(sound_file("VBPP-sites"))
    call = {"kind": "os.mkdir", "fields": {"path": str(tmp_path / "sprung")}}
    file.description["objects"].append(call)
    assert_refused(file.write(tmp_path / "call"))
    assert not (tmp_path / "sprung").exists()


def test_the_container_is_read_without_tensorflow():
    program = (
        "import pathlib, sys; from gpflow_cox.io.saving import archive; "
        "archive.read(pathlib.Path(sys.argv[1])); sys.exit('tensorflow' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program, FILE], cwd=SAVED.parents[2], check=True)
