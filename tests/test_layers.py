"""The package's structure, checked from its source against the table in docs/development.md."""

import ast
import functools
import graphlib
import importlib.util
import re
import subprocess
import sys
from pathlib import Path

import pytest

import gpflow_cox as gc

ROOT = Path(__file__).parents[1]
PACKAGE = "gpflow_cox"

# Outside `models/`, only these may name a concrete model.
MAY_NAME_MODELS = ("io.saving.schema", "cli")

# What `_core.graphs` touches in TensorFlow's own objects, so that a graph is freed with its model.
PRIVATE_IN_TENSORFLOW = {
    # TensorFlow's table of custom gradients, which has no public way to drop one.
    "_registry",
    # The attribute that we add to a graph, which then owns those gradients.
    "_gpflow_cox_gradients",
    # TensorFlow's list of the Python functions that graphs call, and the attribute that owns ours.
    "_py_funcs_used_in_graph",
    "_gpflow_cox_functions",
    # TFP's cache of what its bijectors have seen, which holds on to traced tensors.
    "_cache",
}

WITHOUT_TENSORFLOW = ("domains", "patterns", "io.reading", "io.events")


def name_of(path):
    """Return a file's dotted name within the package. That of the package itself is empty."""
    parts = path.relative_to(ROOT / PACKAGE).with_suffix("").parts
    return ".".join(part for part in parts if part != "__init__")


FILES = {name_of(path): path for path in sorted((ROOT / PACKAGE).rglob("*.py"))}


def is_within(module, folder):
    """Return whether a module is this one, or lies in this folder at any depth."""
    return module == folder or module.startswith(f"{folder}.")


@functools.cache
def tree_of(module):
    return ast.parse(FILES[module].read_text("utf-8"))


def directory_of(module):
    """Return the dotted name of the directory that holds a module's file."""
    return name_of(FILES[module].with_name("__init__.py"))


def imported_by(tree, directory):
    """Return the modules of ours that some code imports, also within functions and for types."""
    package = f"{PACKAGE}.{directory}".rstrip(".")
    names = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names += [f"{base}.{alias.name}" for alias in node.names]
    ours = [name.partition(".")[2] for name in names if is_within(name, PACKAGE)]
    # A name that is no module is defined by the module before its last dot.
    return {name if name in FILES else name.rpartition(".")[0] for name in ours}


@functools.cache
def imports():
    """Return the modules that each module imports."""
    return {module: imported_by(tree_of(module), directory_of(module)) for module in FILES}


def each_import():
    """Return all pairs of a module and one that it imports."""
    return [(module, other) for module, others in imports().items() for other in sorted(others)]


@functools.cache
def folders():
    """Return the dotted names of the table's folders and files, in the order of the table."""
    page = (ROOT / "docs/development.md").read_text("utf-8")
    table = page.split("| folder | job |")[1].split("\n\n")[0]
    cells = [row.split("|")[1] for row in table.splitlines()[2:]]
    paths = re.findall(r"`([\w/.]+)`", " ".join(cells))
    return [path.removesuffix(".py").strip("/").replace("/", ".") for path in paths]


def rank_of(module):
    """Return the position in the table of the innermost folder that holds a module."""
    holders = [folder for folder in folders() if is_within(module, folder)]
    return folders().index(max(holders, key=len))


def test_every_form_of_import_is_seen():
    source = """
import os, gpflow_cox.io.events
from .. import cli, __version__
from . import cg
if TYPE_CHECKING:
    from ..domains import Box
def later():
    from ..models.base import CoxProcess
"""
    found = imported_by(ast.parse(source), "linalg")
    assert found == {"io.events", "cli", "", "linalg.cg", "domains", "models.base"}


def test_the_table_lists_every_folder_once_and_nothing_that_is_gone():
    directories = {directory_of(module) for module in FILES}
    top_level_files = {module for module in FILES if "." not in module}
    assert (directories | top_level_files) - {""} <= set(folders()) <= set(FILES)
    assert len(set(folders())) == len(folders())


def test_imports_go_only_to_earlier_folders():
    # The package's own `__init__` imports each name at its first use, so it stands outside.
    pairs = [(module, other) for module, other in each_import() if module and other]
    assert not [(module, other) for module, other in pairs if rank_of(other) > rank_of(module)]


def test_only_the_version_is_imported_from_the_package_itself():
    for module, other in each_import():
        if not other:
            names = set(names_in(tree_of(module)))
            assert "__version__" in names, module


def test_no_modules_import_each_other_in_a_circle():
    inside = {module: others - {""} for module, others in imports().items()}
    try:
        graphlib.TopologicalSorter(inside).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" imports ".join(reversed(error.args[1])))


def test_an_underscored_module_serves_only_its_own_folder():
    faults = []
    for module, other in each_import():
        folder, _, name = other.rpartition(".")
        if name.startswith("_") and other != "_core" and directory_of(module) != folder:
            faults.append((module, other))
    assert not faults


def names_in(tree):
    """Yield the names that some code imports or takes from an object. Texts do not count."""
    for node in ast.walk(tree):
        if isinstance(node, ast.alias):
            yield node.name
        elif isinstance(node, ast.Attribute):
            yield node.attr


def concrete_models():
    """Return the names of the public models that can be built."""
    values = {name: getattr(gc.models, name) for name in gc.models.__all__}
    classes = {name: value for name, value in values.items() if isinstance(value, type)}
    return {
        name
        for name, cls in classes.items()
        if issubclass(cls, gc.models.CoxProcess) and not cls.__abstractmethods__
    }


def test_other_folders_use_the_models_through_their_interface():
    models = concrete_models()
    assert {"VBPP", "LGCP", "ConvolvedSGCP"} <= models
    faults = []
    for module in FILES:
        if not any(is_within(module, folder) for folder in ("models", *MAY_NAME_MODELS)):
            faults += [(module, name) for name in models.intersection(names_in(tree_of(module)))]
    assert not faults


def is_private(name):
    # The methods of a named tuple are public in spite of their underscore.
    of_named_tuples = {"_asdict", "_field_defaults", "_fields", "_make", "_replace"}
    return name.startswith("_") and not name.endswith("__") and name not in of_named_tuples


def is_member_of(node, *owners):
    return isinstance(node, ast.Attribute) and ast.unparse(node.value) in owners


def members_of(cls):
    """Return the names that the body of a class defines, or assigns to on `self`."""
    names = set()
    for node in ast.walk(cls):
        if isinstance(node, ast.FunctionDef):
            names.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            names.add(node.id)
        elif is_member_of(node, "self") and isinstance(node.ctx, ast.Store):
            names.add(node.attr)
    return names


def private_uses(node, members=frozenset()):
    """
    Yield each `thing._name` in some code, unless the thing is of the class in which it stands.

    :param members: the names that the enclosing class defines, which it may use on its likes.
    """
    if isinstance(node, ast.ClassDef):
        members = members_of(node)
    is_foreign = isinstance(node, ast.Attribute) and node.attr not in members
    if is_foreign and is_private(node.attr) and not is_member_of(node, "self", "cls", "super()"):
        yield node
    for child in ast.iter_child_nodes(node):
        yield from private_uses(child, members)


def test_a_private_use_is_told_from_a_class_using_its_own():
    source = """
class Pair(Base):
    def add(self, other):
        self._total = self._inherited + super()._start() + other._total + other._foreign
        return other.__class__, other._replace(), self.part._hidden
Pair()._total
"""
    found = map(ast.unparse, private_uses(ast.parse(source)))
    assert set(found) == {"other._foreign", "self.part._hidden", "Pair()._total"}


def test_no_module_uses_the_private_member_of_another_object():
    uses = [(module, node) for module in FILES for node in private_uses(tree_of(module))]
    faults = [
        f"{module}, line {node.lineno}: {ast.unparse(node)}"
        for module, node in uses
        if module != "_core.graphs" or node.attr not in PRIVATE_IN_TENSORFLOW
    ]
    assert not faults, "\n".join(faults)
    assert {node.attr for _, node in uses} == PRIVATE_IN_TENSORFLOW


def test_checking_data_and_starting_the_command_line_load_no_tensorflow():
    modules = [m for m in FILES if any(is_within(m, folder) for folder in WITHOUT_TENSORFLOW)]
    program = """
import importlib, sys
for name in sys.argv[1:]:
    importlib.import_module(f"gpflow_cox.{name}")
    if "tensorflow" in sys.modules:
        sys.exit(f"{name} loads TensorFlow")
"""
    command = [sys.executable, "-c", program, *modules, "cli"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
