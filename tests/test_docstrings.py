"""The examples in the docstrings run as they stand, and everything public has a docstring."""

import ast
import doctest
import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import numpy as np
import pytest

import gpflow_cox as gc

ROOT = Path(__file__).parents[1]
PUBLIC_NAMES = json.loads((ROOT / "tests/public_names.json").read_text())

# Their examples run Markov chains of the default length.
SLOW = {"VBPPMC", "SGCP"}


def docstrings(node, name):
    """Yield the dotted name, the text and the line of each docstring in a node of the syntax."""
    text = ast.get_docstring(node)
    if text:
        yield name, text, node.body[0].lineno
    for child in node.body:
        if isinstance(child, ast.ClassDef | ast.FunctionDef):
            yield from docstrings(child, f"{name}.{child.name}")


def examples():
    """Yield a module's name and a doctest for each docstring that has examples."""
    parser = doctest.DocTestParser()
    for path in sorted((ROOT / "gpflow_cox").rglob("*.py")):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for name, text, line in docstrings(ast.parse(path.read_text("utf-8")), module):
            test = parser.get_doctest(text, {}, name, str(path), line)
            if test.examples:
                marks = [pytest.mark.slow] if name.rpartition(".")[2] in SLOW else []
                yield pytest.param(module, test, id=name.removeprefix("gpflow_cox."), marks=marks)


@pytest.mark.parametrize(("module", "test"), list(examples()))
def test_an_example_prints_what_it_shows(module, test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test.globs = vars(importlib.import_module(module)) | {"gc": gc, "np": np}
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    report = []
    result = runner.run(test, out=report.append)
    if result.failed:
        pytest.fail("".join(report), pytrace=False)


def has_docstring(path):
    """Return whether a class, a function or a method has a docstring or inherits one."""
    parent, name = path.rsplit(".", 1)
    owner = pkgutil.resolve_name(parent)
    value = getattr(owner, name)
    if inspect.isclass(owner):
        return any(getattr(base, name).__doc__ for base in owner.__mro__ if hasattr(base, name))
    text = inspect.getdoc(value)
    # A dataclass or a named tuple that has none is given its signature.
    return bool(text) and not text.startswith(f"{name}(")


def test_every_public_class_function_and_method_has_a_docstring():
    paths = [
        path
        for path, entry in PUBLIC_NAMES.items()
        if path.startswith("gpflow_cox.") and entry.get("member") != "attribute"
    ]
    assert {"gpflow_cox.fit", "gpflow_cox.models.VBPP", "gpflow_cox.models.VBPP.elbo"} < set(paths)
    missing = [path for path in paths if not has_docstring(path)]
    assert not missing, "\n".join(missing)


def test_every_model_has_an_example():
    classes = [getattr(gc.models, name) for name in gc.models.__all__]
    models = [cls for cls in classes if issubclass(cls, gc.models.CoxProcess)]
    concrete = [cls for cls in models if not inspect.isabstract(cls)]
    assert gc.models.VBPP in concrete
    assert not [cls.__name__ for cls in concrete if ">>> " not in cls.__doc__]


@pytest.mark.parametrize("name", ["fit", "save", "load", "read_events"])
def test_a_main_function_has_an_example(name):
    assert ">>> " in getattr(gc, name).__doc__
