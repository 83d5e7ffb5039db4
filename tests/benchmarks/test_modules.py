"""The benchmarks are too long to run here, but the names that they import must exist."""

import importlib
import pkgutil

import pytest

import benchmarks

# It runs in an environment of its own.
ELSEWHERE = {"emukit_peer"}
MODULES = sorted({module.name for module in pkgutil.iter_modules(benchmarks.__path__)} - ELSEWHERE)


@pytest.mark.parametrize("name", MODULES)
def test_a_module_imports(name):
    importlib.import_module(f"benchmarks.{name}")
